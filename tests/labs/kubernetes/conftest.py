import pytest

from tests.labs.kubernetes.cluster import running_cluster


@pytest.fixture(scope="session")
def kubernetes_lab(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("kubernetes")) as lab:
        yield lab


@pytest.fixture
def cluster(kubernetes_lab):
    """Without nodes, in a namespace of its own."""
    kubernetes_lab.reset()
    return kubernetes_lab
