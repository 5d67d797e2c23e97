import pytest

from chainfit.cluster.ledger import Ledger
from chainfit.embedding.fragmentation import Fragmentation, stranded_capacity
from tests.builders import chain, cluster, function, host, running

GPU = "example.com/gpu"
TWO_CORES = {"cpu": 2000}


def costs(snapshot, size):
    ledger = Ledger(snapshot)
    return dict(zip(ledger.index, Fragmentation(ledger, [size]).host_costs(size), strict=True))


def test_cpu_beside_a_device_costs_more_the_fewer_such_hosts_there_are():
    def premium(with_devices):
        special = [host(f"gpu{i}", 8, capacity={GPU: 2}) for i in range(with_devices)]
        found = costs(cluster(*special, *[8] * (20 - with_devices)), TWO_CORES)
        return found["gpu0"] - found["h19"]

    assert premium(1) > 5 * premium(10) > 0


def test_like_hosts_cost_the_same_whatever_they_offer():
    hosts = [host(name, 8, capacity={GPU: 2, "memory": "8Gi"}) for name in "ab"]
    found = costs(cluster(*hosts), TWO_CORES)
    assert found["a"] == found["b"]


def test_stranded_capacity_is_what_its_users_cannot_reach():
    hosts = host("full", 4, capacity={GPU: 3}), host("roomy", 9, capacity={GPU: 1})
    wanted = chain("c", function("f", 4, perInstance={GPU: 1}, hostSelector={"at": "full"}))
    empty = cluster({**hosts[0], "labels": {"at": "full"}}, hosts[1], host("plain", 5))
    assert stranded_capacity(Ledger(empty)) == {"cpu": 0, GPU: 0}
    assert stranded_capacity(Ledger(running(empty, wanted))) == {"cpu": 5000, GPU: 2}


@pytest.mark.parametrize("hosts", [(host("a", 0),), (host("a", 1, maxInstances=1), 2)])
def test_odd_clusters_give_finite_figures(hosts):
    snapshot = cluster(*hosts)
    assert all(cost < float("inf") for cost in costs(snapshot, {"cpu": 0}).values())
    assert not any(stranded_capacity(Ledger(snapshot)).values())
