"""Hosts and servers in states that the lab cannot show, from a scripted cloud."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

import chainfit
from chainfit.errors import PlatformError
from chainfit.model.openstack import OpenStackSettings
from chainfit_adapters.openstack.model.service import Service
from chainfit_adapters.openstack.observing.hosts import Hosts
from chainfit_adapters.openstack.observing.servers import Servers
from chainfit_adapters.openstack.observing.snapshot import snapshot_of
from chainfit_adapters.openstack.rendering.stacks import chain_template
from chainfit_adapters.openstack.steering.state import SteeringState
from tests.adapters.openstack.placements import chain, placed
from tests.adapters.openstack.readings import platform_running, platform_with
from tests.builders import settings

HYPERVISORS = "/os-hypervisors/detail"
PLACEMENT = placed(chain("a", "f"), platform_with({}), f="h1")
SERVER = "/servers/id-of-a-f-0"


def silent(seconds, **fields):
    reported = datetime.now(UTC).replace(tzinfo=None) - timedelta(seconds=seconds)
    return {"state": "down", "updated_at": reported.isoformat(), **fields}


def hypervisor(name):
    kind = "ironic" if name == "metal" else "QEMU"
    return {"id": name, "hypervisor_type": kind, "service": {"host": name}}


def script_hosts(cloud, **services):
    """A page of hypervisors for each host, none with a link to the next."""
    up = {"id": "id", "status": "enabled", "state": "up", "zone": "az1", "forced_down": False}
    listed = [up | {"host": name} | fields for name, fields in services.items()]
    providers = [{"uuid": name, "root_provider_uuid": name, "generation": 1} for name in services]
    cloud.script |= {
        "/os-services?binary=nova-compute": [{"services": listed}],
        "/os-aggregates": [{"aggregates": []}],
        "/resource_providers": [{"resource_providers": providers}],
    }
    vcpu = {"total": 9, "reserved": 2, "allocation_ratio": 1.5}
    vcpu |= {"min_unit": 1, "max_unit": 9, "step_size": 1}
    ample = vcpu | {"total": 9000, "max_unit": 9000}
    inventories = {"VCPU": vcpu, "MEMORY_MB": ample, "DISK_GB": ample}
    page = HYPERVISORS
    for name in services:
        cloud.script[page] = [{"hypervisors": [hypervisor(name)]}]
        page = f"{HYPERVISORS}?marker={name}"
        for part, value in {"allocations": {}, "inventories": inventories, "traits": []}.items():
            answer = (404, {}, {}) if name == "gone" else {part: value}
            cloud.script[f"/resource_providers/{name}/{part}"] = [answer]
    cloud.script[page] = [{"hypervisors": []}]


def read_hosts(cloud, **options):
    return Hosts(cloud.api, OpenStackSettings.model_validate(options)).read()


def server(status, vcpus=1, name="a-f-0"):
    entry = {"id": f"id-of-{name}", "status": status, "OS-EXT-SRV-ATTR:host": "h1"}
    return entry | {"metadata": {}, "flavor": {"vcpus": vcpus, "ram": 512}}


def stack_of(placement):
    (running,) = platform_running(placement).cloud.deployed.values()
    return replace(running.stack, id=placement.key.name)


def observed(cloud, servers, placements=(PLACEMENT,)):
    cloud.script["/servers/detail"] = [{"servers": servers}]
    stacks = [stack_of(placement) for placement in placements]
    deployed = Servers(cloud.api, 60).observed(stacks)
    return snapshot_of(read_hosts(cloud), stacks, SteeringState(), platform_with(deployed))


def planned_host(snapshot, failover):
    plan = chainfit.plan(snapshot, [PLACEMENT.chain], settings(failover=failover))
    return plan.decisions[0].placement.instances[0].host


def test_bare_metal_and_vanished_providers_are_no_hosts(cloud):
    script_hosts(cloud, kvm={}, metal={}, gone={})
    nodes = read_hosts(cloud)
    assert {name: node.host.capacity["cpu"] for name, node in nodes.named.items()} == {"kvm": 10000}
    assert [warning.split()[1] for warning in nodes.warnings] == ["gone"]


def test_hosts_after_a_page_without_a_link_are_found_once(cloud):
    script_hosts(cloud, h1={}, metal={}, h2={})
    assert list(read_hosts(cloud).named) == ["h1", "h2"]
    cloud.script[f"{HYPERVISORS}?marker=h2"] = [{"hypervisors": [hypervisor("h2")]}]
    assert list(read_hosts(cloud).named) == ["h1", "h2"]


def test_the_rack_key_chooses_the_metadata_that_names_a_rack(cloud):
    script_hosts(cloud, h1={}, h2={})
    aggregate = {"id": 1, "hosts": ["h1"], "metadata": {"rack": "r1", "row": "w9"}}
    cloud.script["/os-aggregates"] = [{"aggregates": [aggregate]}]
    nodes = read_hosts(cloud, rackKey="row")
    assert [node.host.rack for node in nodes.named.values()] == ["w9", "az1"]


@pytest.mark.parametrize(
    ("seconds", "fields", "options", "down"),
    [
        (70, {}, {}, False),
        (310, {}, {}, True),
        (70, {}, {"downAfter": "1m"}, True),
        (0, {"forced_down": True}, {}, True),
        (0, {"updated_at": None}, {}, True),
    ],
)
def test_a_silent_host_is_closed_at_once_and_down_later(cloud, seconds, fields, options, down):
    script_hosts(cloud, h1=silent(seconds, **fields))
    host = read_hosts(cloud, **options).named["h1"].host
    assert (host.schedulable, host.down, host.not_ready) == (False, down, not down)


@pytest.mark.parametrize("entry", [server("ERROR"), server("SHELVED"), server("ACTIVE", vcpus=2)])
@pytest.mark.parametrize(
    ("seconds", "failover", "host"),
    [(70, "always", "h1"), (310, "auto", "h1"), (310, "always", "h2")],
)
def test_a_guest_that_may_run_on_a_silent_host_goes_only_by_failover(
    cloud, entry, seconds, failover, host
):
    script_hosts(cloud, h1=silent(seconds), h2={})
    snapshot = observed(cloud, [entry])
    assert snapshot.chains[0].instances[0].state == "starting"
    assert planned_host(snapshot, failover) == host
    assert not chain_template(PLACEMENT, snapshot.platform).new_servers


@pytest.mark.parametrize("status", [None, "SOFT_DELETED", "SHELVED_OFFLOADED"])
def test_a_server_that_is_gone_from_a_down_host_is_replaced(cloud, status):
    script_hosts(cloud, h1=silent(310), h2={})
    cloud.script[SERVER] = [(404, {}, {})]
    assert planned_host(observed(cloud, [server(status)] if status else []), "auto") == "h2"


@pytest.mark.parametrize("status", ["ERROR", "SHELVED", "SHELVED_OFFLOADED"])
def test_a_broken_or_shelved_server_of_a_live_host_gets_a_successor(cloud, status):
    script_hosts(cloud, h1={})
    snapshot = observed(cloud, [server(status)])
    assert snapshot.chains[0].instances[0].state == "missing"
    assert len(chain_template(PLACEMENT, snapshot.platform).new_servers) == 1


def test_a_server_that_nova_fails_to_show_holds_its_own_chain_only(cloud):
    script_hosts(cloud, h1={})
    cloud.script[SERVER] = [(500, {}, {})]
    placements = PLACEMENT, placed(chain("b", "f"), f="h1")
    snapshot = observed(cloud, [server("ACTIVE", name="b-f-0")], placements)
    assert [p.instances[0].state for p in snapshot.chains] == ["starting", "ready"]
    assert snapshot.warnings == ("a-f-0 of stack stack is held: Nova fails to show its server",)
    with pytest.raises(PlatformError, match="500"):  # what every change reads first
        Servers(cloud.api, 60).of_stacks([stack_of(PLACEMENT)])


def test_a_drained_host_stays_down_until_it_has_reported_again():
    dead = Service("id", "h1", "az1", True, "", up=False, forced_down=False, updated_at=1000)
    reason = dead.reason_for_draining(now=2000)
    drained = replace(dead, enabled=False, disabled_reason=reason, updated_at=2001)
    assert drained.drained
    assert drained.is_down(now=2002, grace=300)
    assert not replace(drained, updated_at=5000).is_down(now=5100, grace=300)
