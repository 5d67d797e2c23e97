import pytest

from chainfit import Settings, Source, connect, load_chains, plan
from tests.builders import EXAMPLES

CLUSTER_FOR = {
    "edge-video.yaml": "edge-backbone.yaml",
    "mobile-user-plane.yaml": "sriov.yaml",
    "openstack-web.yaml": "cloud.yaml",
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.name)
def test_every_example_chain_is_placed_on_its_example_cluster(path):
    inventory = EXAMPLES / "clusters" / CLUSTER_FOR.get(path.name, "fragmented.yaml")
    snapshot = connect(Source("mock", inventories=(inventory,)), Settings()).observe()
    result = plan(snapshot, load_chains(path))
    assert result.placements
    assert not result.rejected, result.rejected[0].rejection
