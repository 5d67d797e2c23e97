import pytest

from chainfit.model.substrate import Host
from chainfit_adapters.openstack.model.tree import Provider, Tree
from chainfit_adapters.openstack.observing.hosts import Node, Nodes
from chainfit_adapters.openstack.observing.snapshot import snapshot_of
from chainfit_adapters.openstack.steering.state import SteeringState
from tests.adapters.openstack.placements import chain, placed
from tests.adapters.openstack.readings import platform_running

PLACEMENT = placed(chain("a", "f"), f="h1")
TAKES = {"VCPU": 1, "MEMORY_MB": 512, "DISK_GB": 10}
OURS = {"id-of-a-f-0": TAKES}


def observed(platform, **consumers):
    named = {
        name: Node(
            Host(name, {"cpu": 8000}), Tree(name, (Provider(name, 1, {}, frozenset(), held),))
        )
        for name, held in ({"h1": {}, "h2": {}} | consumers).items()
    }
    return snapshot_of(Nodes(named, ()), [], SteeringState(), platform)


@pytest.mark.parametrize(
    ("stack", "server", "allocated", "state", "cpu"),
    [
        ("CREATE_IN_PROGRESS", None, {}, "waiting", 1000),
        ("CREATE_IN_PROGRESS", "BUILD", {}, "waiting", 1000),
        ("CREATE_IN_PROGRESS", "BUILD", OURS, "starting", 1000),
        ("UPDATE_IN_PROGRESS", "ACTIVE", OURS, "starting", 1000),
        ("ROLLBACK_FAILED", "ACTIVE", OURS, "drifted", 1000),
        ("ROLLBACK_COMPLETE", "ACTIVE", OURS, "ready", 1000),
        ("CREATE_COMPLETE", "SHUTOFF", OURS, "starting", 1000),
        ("CREATE_FAILED", None, {}, "missing", 1000),
        ("CREATE_COMPLETE", "ERROR", OURS, "missing", 2000),  # itself and its successor
    ],
)
def test_an_instance_counts_in_every_state(stack, server, allocated, state, cpu):
    platform = platform_running(PLACEMENT, stack_status=stack, status=server)
    snapshot = observed(platform, h1=allocated)
    assert (snapshot.chains[0].instances[0].state, snapshot.usage["h1"]["cpu"]) == (state, cpu)


def test_a_migrating_server_takes_room_on_both_hosts_and_is_held():
    platform = platform_running(PLACEMENT, status="MIGRATING")
    snapshot = observed(platform, h1={"migration": TAKES}, h2=OURS)
    (instance,) = snapshot.chains[0].instances
    assert (instance.state, instance.hold) == ("ready", "its server is MIGRATING")
    assert [snapshot.usage[host]["cpu"] for host in ("h1", "h2")] == [1000, 1000]
