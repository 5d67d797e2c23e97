"""The command line against the cloud."""

import json
from collections import Counter

import pytest
import yaml

import chainfit
from tests.adapters.openstack.placements import chain, document, function
from tests.builders import EXAMPLES
from tests.labs.openstack.cloud import HOSTS, eventually

pytestmark = [pytest.mark.lab, pytest.mark.openstack]

EXAMPLE = EXAMPLES / "openstack-web.yaml"
CLASSES = {"memory": ("MEMORY_MB", 2**20), "disk": ("DISK_GB", 2**30)}


def planned(lab, *arguments):
    plan = json.loads(lab.chainfit(*arguments, "-o", "json").stdout)
    return [instance for entry in plan["chains"] for instance in entry["instances"]]


def assert_runs_as_planned(lab, instances):
    assert lab.where() == {instance["name"]: instance["host"] for instance in instances}
    usage = {host: Counter() for host in HOSTS}
    for instance in instances:
        for resource, amount in instance["resources"].items():
            if resource != "cpu":  # It is the sum of VCPU and PCPU.
                resource_class, unit = CLASSES.get(resource, (resource, 1))
                usage[instance["host"]][resource_class] += amount / unit
    assert {host: lab.usage(host) for host in HOSTS} == {h: dict(u) for h, u in usage.items()}


def written(path, *documents):
    path.write_text(yaml.safe_dump_all(documents))
    return path


def test_a_function_larger_than_any_host_is_split_scaled_and_deleted(lab, tmp_path):
    empty = lab.contents()
    instances = planned(lab, "plan", EXAMPLE)
    assert lab.contents() == empty
    lab.chainfit("apply", EXAMPLE)
    assert_runs_as_planned(lab, instances)
    assert lab.steering() == {"chainfit_web": [["web-firewall-0", "web-firewall-1"], ["web-ids-0"]]}
    assert lab.path("web") == lab.steering()["chainfit_web"]

    before, stacks, ids = lab.contents(), lab.stacks(), lab.ids()
    lab.chainfit("apply", EXAMPLE)
    assert (lab.contents(), lab.stacks()) == (before, stacks)

    larger = yaml.safe_load(EXAMPLE.read_text())
    larger["spec"]["functions"][0]["cpu"] = 18
    assert_runs_as_planned(lab, planned(lab, "apply", written(tmp_path / "web.yaml", larger)))
    assert ids.items() < lab.ids().items()
    assert len(lab.path("web")[0]) == 3

    lab.chainfit("delete", "web")
    assert lab.contents() == empty


def test_templates_handed_to_heat_are_recognised_in_their_own_project_only(lab, adapter, tmp_path):
    tap = function("tap", "300m", shared=True, maxInstances=1)
    documents = [document(name, "f", tap, network=None) for name in "ab"]
    file = written(tmp_path / "chains.yaml", *documents)
    instances = planned(lab, "plan", file)
    shared, *chains = yaml.safe_load_all(lab.chainfit("plan", file, "-o", "heat").stdout)
    lab.hand_to_heat("first", shared)
    assert lab.at_rest() == {"first": "CREATE_COMPLETE"}
    for name, template in zip(("second", "third"), chains, strict=True):
        lab.hand_to_heat(name, template, network="lab")
    assert set(lab.at_rest().values()) == {"CREATE_COMPLETE"}
    assert_runs_as_planned(lab, {i["name"]: i for i in instances}.values())

    wanted = [chainfit.parse_chain(entry) for entry in documents]
    again = chainfit.plan(adapter.observe(), wanted)
    assert [(d.change, d.placement.ready) for d in again.decisions] == [("unchanged", True)] * 2

    clouds = yaml.safe_load(lab.clouds.read_text())
    clouds["clouds"]["lab"]["auth"] |= {"username": "service", "project_name": "service"}
    other = {"OS_CLIENT_CONFIG_FILE": str(written(tmp_path / "clouds.yaml", clouds))}
    seen = json.loads(lab.chainfit("status", "-o", "json", **other).stdout)
    assert (seen["chains"], sum(host["used"].get("cpu", 0) for host in seen["hosts"])) == ([], 3000)

    lab.chainfit("delete", "a", "b")
    assert not lab.stacks()


def test_a_host_filled_between_plan_and_apply_leads_to_a_new_plan(lab, adapter):
    wanted = chain("a", "f")
    first = chainfit.plan(adapter.observe(), [wanted]).placements[0].instances[0].host
    lines = []

    def fill_once(line):
        if not lines:
            lab.occupy(first, MEMORY_MB=7680)
        lines.append(line)

    result, failures = chainfit.apply(adapter, [wanted], progress=fill_once)
    assert not failures
    assert any("No valid host" in line and "planning again" in line for line in lines)
    assert lab.where() == {"a-f-0": result.placements[0].instances[0].host} != {"a-f-0": first}
    left = {kind: len(lab.contents()[kind]) for kind in ("stacks", "ports", "flavors")}
    assert left == {"stacks": 1, "ports": 4, "flavors": 2}  # Two ports and a flavor are the lab's.


def test_a_killed_apply_is_counted_and_then_finished(lab, adapter, tmp_path):
    file = written(tmp_path / "a.yaml", document("a", function("f", 2)))
    with lab.background("apply", file):
        eventually(lab.stacks)

    def ready():
        snapshot = adapter.observe()
        assert sum(usage.get("cpu", 0) for usage in snapshot.usage.values()) >= 2000
        return snapshot.chains[0].ready

    assert not ready() or lab.stacks()["chainfit_a"]["stack_status"] == "CREATE_COMPLETE"
    assert_runs_as_planned(lab, planned(lab, "apply", file))
    assert ready()


def test_a_member_gets_one_message_naming_the_missing_right(lab):
    refused = lab.chainfit("apply", EXAMPLE, "--os-cloud", "lab-member", status=1)
    assert "admin role" in refused.stderr
    assert len(refused.stderr.splitlines()) == 1
