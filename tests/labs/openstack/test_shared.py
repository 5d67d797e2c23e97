from concurrent.futures import ThreadPoolExecutor

import pytest

from chainfit.errors import StalePlanError
from tests.adapters.openstack.placements import chain, function, moved, placed
from tests.labs.openstack.cloud import Killed

pytestmark = [pytest.mark.lab, pytest.mark.openstack]

TAP = function("tap", "300m", shared=True, maxInstances=1)


def test_a_shared_instance_serves_all_its_chains_and_goes_with_the_last(lab, adapter):
    before = lab.contents()
    a, b = (
        placed(chain(name, "f", TAP, flowClassifiers=[traffic]), f="cmp1", tap="cmp2")
        for name, protocol in (("a", "tcp"), ("b", "udp"))
        for traffic in [{"protocol": protocol, "logicalSourcePort": "client"}]
    )
    tap = a.instances[1].name
    with ThreadPoolExecutor() as pool:
        list(pool.map(adapter.apply, (a, b)))
    assert lab.steering() == {f"chainfit_{name}": [[f"{name}-f-0"], [tap]] for name in "ab"}
    snapshot = adapter.observe()
    assert (snapshot.chains, snapshot.usage["cmp2"]["cpu"]) == ((a, b), 1000)
    with pytest.raises(StalePlanError, match="already serves a"):
        adapter.apply(placed(chain("c", "f", TAP), f="cmp1", tap="cmp3"))

    adapter.migrate(moved(a, tap, "cmp3"))
    assert [lab.path(name) for name in "ab"] == [[[f"{name}-f-0"], [tap]] for name in "ab"]

    ids = lab.ids()
    assert adapter.delete(a.key)
    assert lab.ids() == {name: ids[name] for name in ("b-f-0", tap)}
    assert lab.steering() == {"chainfit_b": [["b-f-0"], [tap]]}
    assert [(p.key, p.ready) for p in adapter.observe().chains] == [(b.key, True)]

    def die_before_the_shared_stack(line):
        if tap in line:
            raise Killed

    with pytest.raises(Killed):
        adapter.delete(b.key, die_before_the_shared_stack)
    snapshot = adapter.observe()
    assert snapshot.substrate.host_named["cmp3"].used["cpu"] == 1000
    assert "serves no chain" in snapshot.warnings[0]
    assert not adapter.delete(b.key)
    assert lab.contents() == before
