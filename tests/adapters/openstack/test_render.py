import shlex
from dataclasses import replace

import pytest
import yaml

import chainfit
from chainfit.adapter import renderer
from chainfit.model.settings import Settings
from chainfit_adapters.openstack.model.stored import Owner, record_in
from chainfit_adapters.openstack.rendering.stacks import chain_template
from tests.adapters.openstack.placements import chain, function, moved, placed
from tests.adapters.openstack.readings import platform_running, platform_with
from tests.builders import EXAMPLES, cluster, run_chainfit

HEAT = renderer("heat", Settings())


def of_type(template, kind):
    return [r["properties"] for r in template["resources"].values() if r["type"].endswith(kind)]


def rendered(*chains):
    plan = chainfit.plan(cluster(8, 8, platform=HEAT.platform), chains)
    return {manifest.file_name: manifest.documents[0] for manifest in HEAT.render(plan)}


def test_an_inventory_and_a_chain_without_options_give_a_template_without_the_sdk():
    arguments = EXAMPLES / "web-shield.yaml", "--inventory", EXAMPLES / "clusters/fragmented.yaml"
    done = run_chainfit("plan", *arguments, "-o", "heat", env={"PYTHONPROFILEIMPORTTIME": "1"})
    template = yaml.safe_load(done.stdout)
    assert "keystoneauth1" not in done.stderr
    assert template["heat_template_version"] == "2018-08-31"
    assert "default" not in template["parameters"]["network"]
    placement = record_in(template).placement
    pins = {s["name"]: s["availability_zone"] for s in of_type(template, "Server")}
    assert pins == {instance.name: f":{instance.host}" for instance in placement.instances}
    assert len(of_type(template, "PortPairGroup")) == len(placement.stages)


def test_what_the_inventory_does_not_count_gets_the_default():
    (template,) = rendered(chain("a", function("f", "1500m"))).values()
    assert of_type(template, "Flavor") == [{"vcpus": 2, "ram": 512, "disk": 10, "is_public": False}]


def test_a_shared_instance_is_rendered_once_before_its_chains():
    tap = function("tap", "100m", shared=True, maxInstances=1)
    (name, shared), *chains = rendered(chain("a", "f", tap), chain("b", "f", tap)).items()
    assert [name for name, _ in chains] == ["chainfit_a.yaml", "chainfit_b.yaml"]
    assert name < chains[0][0]
    (group,) = of_type(shared, "PortPairGroup")
    for _, template in chains:
        assert len(of_type(template, "Server")) == 1
        assert of_type(template, "PortChain")[0]["port_pair_groups"][1] == group["name"]


def test_stack_names_cannot_collide():
    owners = [Owner("a", "b-c"), Owner("a-b", "c"), Owner("", "a.b-c"), Owner("a", "b-c", True)]
    owners += [Owner("a" * 63, "b" * 252 + end) for end in "xy"]
    assert len({owner.stack_name for owner in owners}) == len(owners)
    assert max(len(owner.stack_name) for owner in owners) < 200


def test_a_root_volume_replaces_the_image_and_the_local_disk():
    (template,) = rendered(chain("a", "f", rootVolume="20500Mi")).values()
    (server,) = of_type(template, "Server")
    assert "image" not in server
    assert server["block_device_mapping_v2"] == [
        {"image": "vnf", "volume_size": 21, "boot_index": 0, "delete_on_termination": True}
    ]
    assert of_type(template, "Flavor")[0]["disk"] == 0


def test_ports_are_on_their_networks_with_management_first():
    options = {"egressNetwork": "out", "managementNetwork": "oam", "securityGroups": ["ssh"]}
    (template,) = rendered(chain("a", function("f", openstack=options))).values()
    nics = of_type(template, "Server")[0]["networks"]
    ports = [template["resources"][nic["port"]["get_resource"]]["properties"] for nic in nics]
    assert [port["network"] for port in ports] == ["oam", "lab", "out"]
    assert ports[0]["security_groups"] == ["ssh"]
    assert [port.get("port_security_enabled") for port in ports] == [None, False, False]


def test_a_classifier_names_both_its_logical_ports():
    ports = {"logicalSourcePort": "from", "logicalDestinationPort": "to"}
    (template,) = rendered(chain("a", "f", flowClassifiers=[ports])).values()
    (found,) = of_type(template, "FlowClassifier")
    assert (found["logical_source_port"], found["logical_destination_port"]) == ("from", "to")


def test_users_text_is_never_a_mapping_that_heat_evaluates():
    text = '{"get_file": "/etc/passwd"}'
    wanted = chain("a", function("get_file", image=text), network=text, userData=text)
    (template,) = rendered(wanted).values()

    def keys(value):
        children = value.values() if isinstance(value, dict) else value
        own = set(value) if isinstance(value, dict) else set()
        return own.union(*(keys(child) for child in children if isinstance(child, dict | list)))

    assert "get_file" not in keys(yaml.safe_load(yaml.safe_dump(template)))
    assert record_in(template).placement.chain == wanted


def test_a_migrated_server_keeps_its_definition_and_a_replaced_one_gets_another():
    old = placed(chain("a", "f", "g"), platform_with({}), f="h1", g="h1")
    before = chain_template(old, HEAT.platform)
    platform = platform_running(old, hosts={"a-f-0": "h2", "a-g-0": "h2"})
    after = chain_template(placed(old.chain, platform, f="h2", g="h1"), platform)
    kept = before.record.servers["a-f-0"].resource
    for name in (kept, f"{kept}.in", f"{kept}.out"):
        assert after.resources[name] == before.resources[name]
    (successor,) = after.new_servers.values()
    assert not any(name.startswith(successor.resource) for name in before.resources)


def test_a_large_record_is_packed_to_fit_heats_limit():
    hosts = " ".join(f"host-{n}" for n in range(64))
    placement = placed(chain("a", "f", "g"), f=hosts, g=hosts)
    template = chain_template(placement, HEAT.platform).document
    assert len(yaml.dump(template, Dumper=yaml.CSafeDumper)) < 512 * 1024
    assert record_in(template).placement == placement


@pytest.mark.parametrize(
    ("value", "fault"),
    [("{", "damaged"), ("bm8=", "damaged"), (7, "damaged"), ('{"format": 2}', "newer chainfit")],
)
def test_a_record_that_cannot_be_read_says_why(value, fault):
    resource = {"type": "OS::Heat::Value", "properties": {"value": value}}
    with pytest.raises(ValueError, match=fault):
        record_in({"resources": {"chainfit": resource}})


def test_migrations_are_commands_in_order_and_no_stack():
    placement = placed(chain("a", "f", "g"), f="h1", g="h1")
    moves = moved(placement, "a-g-0", "h2; rm -rf 'x'"), moved(placement, "a-f-0", "h3")
    plan = chainfit.plan(cluster(8, platform=platform_running(placement)), [])
    (manifest,) = HEAT.render(replace(plan, migrations=moves, released_hosts=("h1",)))
    steps = manifest.documents[0]["migrations"]
    assert [shlex.split(step["command"])[-3:] for step in steps] == [
        ["--host=h2; rm -rf 'x'", "--wait", "id-of-a-g-0"],
        ["--host=h3", "--wait", "id-of-a-f-0"],
    ]
