"""Changes to a running chain, with the placements made by hand."""

from base64 import b64decode
from dataclasses import replace

import pytest

import chainfit
from chainfit.errors import PlatformError, StalePlanError
from tests.adapters.openstack.placements import chain, function, placed
from tests.builders import settings
from tests.labs.openstack.cloud import Killed, eventually

pytestmark = [pytest.mark.lab, pytest.mark.openstack]

WEB = {"protocol": "tcp", "destinationPorts": "80", "logicalSourcePort": "client"}


def filling(lab, host):
    """A Progress that fills the host after chainfit's last look, just before Heat begins."""

    def fill(line):
        if line.startswith(("creating", "updating")):
            lab.occupy(host, VCPU=8 - lab.usage(host).get("VCPU", 0))

    return fill


def assert_failure_leaves_it_whole(lab, adapter, new):
    """`new` replaces one server where there is room, and another on cmp5, which fills up."""
    before, hops, chains = lab.contents(), lab.steering(), adapter.observe().chains
    addresses = {name: server["addresses"] for name, server in lab.servers().items()}
    with pytest.raises(StalePlanError, match=r"No valid host.*former version stays"):
        adapter.apply(new, filling(lab, "cmp5"))
    assert lab.contents() == before | {"cmp5": {"VCPU": 8}}
    assert {name: server["addresses"] for name, server in lab.servers().items()} == addresses
    assert (lab.steering(), adapter.observe().chains) == (hops, chains)


def fail_a_check(lab, stack, instance):
    """Also sees that the stack's first version already forbids Heat to replace the server."""
    path = f"/stacks/{stack}/{lab.stacks()[stack]['id']}"
    server_id, resources = lab.ids()[instance], lab.listed("orchestration", f"{path}/resources")
    (server,) = (r["resource_name"] for r in resources if r["physical_resource_id"] == server_id)
    rules = lab.call("orchestration", "GET", f"{path}/environment")["resource_registry"]
    for name in (server, f"{server}.in", f"{server}.out"):
        assert rules["resources"][name] == {"restricted_actions": "replace"}
    lab.call("orchestration", "PATCH", f"{path}/resources/{server}", {"mark_unhealthy": True})


def states(adapter):
    return {i.name: i.state for p in adapter.observe().chains for i in p.instances}


def upload(lab, name):
    return lab.admin.image.create_image(
        name, data=bytes(8), disk_format="raw", container_format="bare", validate_checksum=False
    )


def test_what_is_missing_is_named_before_anything_is_created(lab, adapter, requests_made):
    quotas = [
        ("network", f"/quotas/{lab.project}", {"quota": {"port_pair_group": 1}}),
        ("compute", f"/os-quota-sets/{lab.project}", {"quota_set": {"cores": 2}}),
    ]
    for service, path, body in quotas:
        lab.call(service, "PUT", path, body)
    other = lab.admin.network.create_sfc_flow_classifier(
        name="theirs", protocol="tcp", logical_source_port=lab.admin.network.find_port("origin").id
    )
    functions = function("f", 2, image="in:absent"), "g"
    wanting = chain("a", *functions, network="nowhere", flowClassifiers=[WEB])
    try:
        with pytest.raises(PlatformError) as refusal:
            adapter.apply(placed(wanting, f="cmp1", g="cmp1"))
    finally:
        lab.admin.network.delete_sfc_flow_classifier(other)
        for service, path, _ in quotas:
            lab.call(service, "DELETE", path)
    for fault in (
        "no image 'in:absent'",
        "no network 'nowhere'",
        "quota of cores is 2: 0 used, 3 more needed",
        "quota of port_pair_group is 1: 0 used, 2 more needed",
        "overlaps that of the flow classifier theirs",
    ):
        assert fault in str(refusal.value)

    lab.set_service("cmp2", forced_down=True)
    lab.occupy("cmp1", VCPU=8)
    for host in ("cmp1", "cmp2"):
        with pytest.raises(StalePlanError, match=host):
            adapter.apply(placed(chain("a", "f"), f=host))
    assert {method for method, _ in requests_made} == {"GET"}
    with pytest.raises(PlatformError, match="absent-key"):
        adapter.apply(placed(chain("a", "f", keyName="absent-key"), f="cmp3"))
    assert not lab.stacks()


def test_a_change_succeeds_around_the_servers_that_stay_or_changes_nothing(lab, adapter):
    """Neutron scrambles the order on such an update, and refuses the wider classifier."""
    adapter.apply(placed(chain("a", "f", "g", flowClassifiers=[WEB]), f="cmp1", g="cmp1"))
    ids = lab.ids()
    wider = chain("a", "g", function("f", 2), flowClassifiers=[WEB | {"destinationPorts": None}])
    assert_failure_leaves_it_whole(lab, adapter, placed(wider, g="cmp5", f="cmp2"))

    new = placed(wider, g="cmp1", f="cmp2")
    adapter.apply(new)
    assert lab.steering() == {"chainfit_a": [["a-g-0"], ["a-f-0"]]}
    assert lab.path("a") == [["a-g-0"], ["a-f-0"]]
    assert [name for name, server in lab.ids().items() if server != ids[name]] == ["a-f-0"]
    assert (lab.usage("cmp1")["VCPU"], lab.usage("cmp2")["VCPU"]) == (1, 2)
    (classifier,) = lab.listed("network", "/sfc/flow_classifiers")
    (port_chain,) = lab.listed("network", "/sfc/port_chains")
    assert classifier["destination_port_range_min"] is None
    assert port_chain["flow_classifiers"] == [classifier["id"]]
    assert adapter.observe().chains == (new,)


def test_a_server_is_recreated_in_its_own_room_and_comes_back_if_that_fails(lab, adapter):
    def version(cpu, **options):
        entry = function("f", cpu, maxInstances=1, updateStrategy="recreate", openstack=options)
        entry["hostSelector"] = {"availability_zone": "az2"}
        return chain("a", entry, flowClassifiers=[WEB])

    adapter.apply(placed(version(6), f="cmp5"))
    assert not chainfit.apply(adapter, [version(7)]).failures
    assert (lab.usage("cmp5")["VCPU"], lab.path("a")) == (7, [["a-f-0"]])

    def recreate(wanted, progress):
        placement = placed(wanted, f="cmp5")
        adapter.apply(replace(placement, recreated=frozenset({"a-f-0"})), progress)

    def take_the_last_cpu(line):
        if line.startswith("deleting"):
            lab.occupy("cmp5", VCPU=1)

    ids = lab.ids()
    with pytest.raises(PlatformError, match="absent-key"):
        recreate(version(8, keyName="absent-key"), take_the_last_cpu)
    assert lab.ids() == ids
    with pytest.raises(StalePlanError, match="No valid host"):
        recreate(version(8), take_the_last_cpu)
    assert (lab.usage("cmp5")["VCPU"], lab.path("a")) == (7 + 1, [["a-f-0"]])
    assert [(p.chain, p.ready) for p in adapter.observe().chains] == [(version(7), True)]


def test_drift_is_seen_and_repaired_without_harm_to_other_servers(lab, adapter):
    """After a failed check Heat would recreate the stopped server; a new image would rebuild it."""
    image = upload(lab, "mine")
    placement = placed(chain("a", function("f", image="mine"), "g"), f="cmp1", g="cmp2")
    adapter.apply(placement)
    ids, stack = lab.ids(), lab.stacks()["chainfit_a"]
    lab.admin.network.delete_sfc_port_chain(lab.listed("network", "/sfc/port_chains")[0]["id"])
    assert states(adapter) == {"a-f-0": "drifted", "a-g-0": "drifted"}

    lab.admin.image.delete_image(image)
    newer = upload(lab, "mine")
    try:
        lab.admin.compute.stop_server(ids["a-f-0"])
        lab.admin.compute.delete_server(ids["a-g-0"])
        eventually(lambda: lab.where() == {"a-f-0": "SHUTOFF"})
        lab.call(
            "orchestration", "POST", f"/stacks/chainfit_a/{stack['id']}/actions", {"check": None}
        )
        eventually(lambda: lab.at_rest() == {"chainfit_a": "CHECK_FAILED"})
        assert states(adapter) == {"a-f-0": "starting", "a-g-0": "missing"}
        lab.admin.image.deactivate_image(newer)
        with pytest.raises(PlatformError, match="'mine' is deactivated"):
            adapter.apply(placed(placement.chain, f="cmp3", g="cmp2"))
        adapter.apply(placement)
    finally:
        lab.admin.image.delete_image(newer)
    assert lab.where() == {"a-f-0": "cmp1", "a-g-0": "cmp2"}
    kept = lab.servers()["a-f-0"]
    assert (kept["id"], kept["image"]["id"]) == (ids["a-f-0"], image.id)
    assert lab.steering() == {"chainfit_a": [["a-f-0"], ["a-g-0"]]}
    assert len(lab.contents()["ports"]) == 4 + 2  # The lab has two of its own.
    assert adapter.observe().chains == (placement,)


def test_a_server_is_woken_and_when_broken_leaves_a_down_host_only_by_failover(lab, open_adapter):
    adapter = open_adapter(steering=False)
    placement = placed(chain("a", "f"), f="cmp1")
    adapter.apply(placement)
    ids = lab.ids()
    for action, status in (("pause", "PAUSED"), ("suspend", "SUSPENDED")):
        lab.call("compute", "POST", f"/servers/{ids['a-f-0']}/action", {action: None})
        eventually(lambda status=status: lab.where() == {"a-f-0": status})
        assert states(adapter) == {"a-f-0": "starting"}
        adapter.apply(placement)
        assert (lab.where(), lab.ids()) == ({"a-f-0": "cmp1"}, ids)

    lab.admin.compute.reset_server_state(ids["a-f-0"], "error")
    assert states(adapter) == {"a-f-0": "missing"}
    lab.set_service("cmp1", forced_down=True)
    snapshot = adapter.observe()
    stays, leaves = (
        chainfit.plan(snapshot, [placement.chain], settings(failover=mode)).decisions[0].placement
        for mode in ("auto", "always")
    )
    assert stays.instances[0].host == "cmp1" != leaves.instances[0].host
    adapter.apply(leaves)
    assert lab.where() == {"a-f-0": leaves.instances[0].host}
    assert not lab.usage("cmp1")


def test_without_steering_options_reach_the_servers_and_a_change_is_as_safe(lab, open_adapter):
    adapter = open_adapter(steering=False)
    text = "#cloud-config\n{get_file: /etc/passwd}\n"
    plain = function("f", "500m", openstack={"flavor": "small", "userData": text})
    magic = function("g", perInstance={"CUSTOM_MAGIC": 2, "memory": "700Mi", "disk": "1500Mi"})
    magic["openstack"] = {"extraSpecs": {"hw:watchdog_action": "reset"}, "managementNetwork": "lab"}
    wanted = chain("a", plain, magic, namespace="edge", metadata={"owner": "get_file"})
    adapter.apply(placed(wanted, adapter.observe().platform, f="cmp1", g="cmp3"))
    f, g = (lab.servers()[name] for name in ("a-f-0", "a-g-0"))
    assert f["flavor"]["original_name"] == "small"
    assert b64decode(f["OS-EXT-SRV-ATTR:user_data"]).decode() == text
    assert f["metadata"]["owner"] == "get_file"
    assert g["flavor"]["extra_specs"]["hw:watchdog_action"] == "reset"
    assert len(g["addresses"]["lab"]) == 3
    assert lab.usage("cmp3") == {"VCPU": 1, "MEMORY_MB": 700, "DISK_GB": 2}
    assert lab.usage("cmp3-child") == {"CUSTOM_MAGIC": 2}
    snapshot = adapter.observe()
    assert snapshot.usage["cmp1"] == {"cpu": 1000, "VCPU": 1, "memory": 512 * 2**20, "disk": 2**30}
    assert snapshot.usage["cmp3"]["CUSTOM_MAGIC"] == 2
    assert not any(host.used or host.occupied for host in snapshot.substrate.hosts)
    assert not lab.listed("network", "/sfc/port_pairs")

    fail_a_check(lab, "chainfit_edge_a", "a-g-0")  # which the rollback must not act on
    plainer = chain("a", "f", "g", namespace="edge")
    assert_failure_leaves_it_whole(lab, adapter, placed(plainer, f="cmp5", g="cmp2"))


def test_the_shell_of_a_failed_stack_is_cleared_and_slow_work_is_undone(lab, open_adapter):
    adapter = open_adapter(steering=False)
    impatient = open_adapter(steering=False, readyTimeout="1ms")
    ports = lab.contents()["ports"]
    fill, placement = filling(lab, "cmp5"), placed(chain("a", "f"), f="cmp1")

    def die_before_clearing_up(line):
        fill(line)
        if line.startswith("deleting"):
            raise Killed

    with pytest.raises(Killed):
        adapter.apply(placed(placement.chain, f="cmp5"), die_before_clearing_up)
    snapshot = adapter.observe()
    assert not snapshot.chains
    assert "chainfit_a is left over" in snapshot.warnings[0]
    with pytest.raises(PlatformError, match="did not finish"):
        impatient.apply(placement)
    assert not (lab.stacks() or lab.servers())
    assert lab.contents()["ports"] == ports

    adapter.apply(placement)
    before = lab.contents()
    with pytest.raises(PlatformError, match=r"did not finish.*former version stays"):
        impatient.apply(placed(placement.chain, f="cmp2"))
    assert (lab.contents(), adapter.observe().chains) == (before, (placement,))
