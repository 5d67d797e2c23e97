import pytest
from pydantic import ValidationError

from chainfit.model.openstack import FlowClassifier, OpenStackOptions, OpenStackSettings
from chainfit_adapters.openstack.model.cloud import Cloud, Image
from chainfit_adapters.openstack.model.flavors import Flavor
from chainfit_adapters.openstack.model.resources import GIB, MIB
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.steering.classifiers import overlap, properties
from tests.adapters.openstack.placements import chain, function
from tests.builders import cluster, decide

FLAVORS = {
    flavor.name: flavor
    for flavor in (
        Flavor(4, 8192, 40, 11, name="large"),
        Flavor(2, 2048, 20, name="small"),
        Flavor(2, 2048, 20, 0, {"resources:VGPU": "1"}, "gpu"),
        Flavor(1, 512, 1, 0, {"hw:cpu_policy": "dedicated"}, "pinned"),
        Flavor(1, 512, 1, 0, {"trait:CUSTOM_DPDK": "required"}, "dpdk"),
    )
}
LIVE = OpenStackPlatform(cloud=Cloud("project", flavors=FLAVORS, has_dedicated_cpus=False))
NFV = OpenStackPlatform(cloud=Cloud("project", flavors=FLAVORS))


def size(platform, wanted, **asked):
    return platform.size(wanted, wanted.spec.functions[0], asked)


def test_a_private_flavor_rounds_up_to_whole_units():
    taken = size(LIVE, chain("a", "f"), cpu=0, memory=MIB + 1, VGPU=1)
    assert taken == {"cpu": 1000, "memory": 2 * MIB, "disk": 10 * GIB, "VGPU": 1}


def test_the_smallest_usable_named_flavor_is_charged_in_full():
    named = OpenStackPlatform(settings=OpenStackSettings(flavors=tuple(FLAVORS)), cloud=LIVE.cloud)
    plain, on_volume = chain("a", "f"), chain("a", "f", rootVolume="9Gi")
    assert size(named, plain, cpu=1000) == {"cpu": 2000, "memory": 2 * GIB, "disk": 20 * GIB}
    assert size(named, plain, cpu=1000, memory=3 * GIB)["disk"] == 51 * GIB
    assert size(named, on_volume, cpu=3000)["disk"] == 11 * GIB
    assert size(named, plain, cpu=1000, VGPU=1)["VGPU"] == 1
    assert size(named, plain, cpu=5000) is None
    selecting = chain("a", function("f", hostSelector={"CUSTOM_DPDK": "true"}))
    assert size(named, selecting, cpu=1000)["cpu"] == 1000


def test_a_function_can_opt_in_or_out_of_dedicated_cpus():
    def cpus(of_chain, own, platform=NFV):
        wanted = chain("a", function("f", openstack={"dedicatedCpus": own}), dedicatedCpus=of_chain)
        return {k: n for k, n in size(platform, wanted, cpu=1000).items() if k.endswith("CPU")}

    assert cpus(True, None) == cpus(False, True) == {"PCPU": 1}
    assert cpus(True, False) == cpus(None, None) == {"VCPU": 1}
    named = OpenStackPlatform(settings=OpenStackSettings(flavors=tuple(FLAVORS)), cloud=NFV.cloud)
    assert (cpus(True, None, named), cpus(None, None, named)) == ({"PCPU": 1}, {"VCPU": 2})


def test_a_private_flavor_divides_into_whole_pages_on_each_numa_node():
    image = Image("id", "active", {"hw_mem_page_size": "1GB", "hw_numa_nodes": "2"})
    platform = OpenStackPlatform(cloud=Cloud("project", images={"vnf": [image]}))
    taken = size(platform, chain("a", "f"), cpu=3000, memory=2 * GIB + 1)
    assert (taken["cpu"], taken["memory"]) == (4000, 4 * GIB)


@pytest.mark.parametrize(
    ("mask", "cpu", "shared", "pinned"), [("^0", 1, 1, 1), ("^0", 4, 1, 3), ("0-1", 1, 1, 2)]
)
def test_a_private_flavor_that_mixes_cpus_has_both_kinds(mask, cpu, shared, pinned):
    wanted = chain("a", "f", extraSpecs={"hw:cpu_policy": "mixed", "hw:cpu_dedicated_mask": mask})
    taken = size(NFV, wanted, cpu=cpu * 1000)
    assert (taken["VCPU"], taken["PCPU"]) == (shared, pinned)


def test_cpu_sizes_and_the_cpu_of_each_instance_choose_the_flavor():
    named = OpenStackPlatform(settings=OpenStackSettings(flavors=tuple(FLAVORS)), cloud=LIVE.cloud)

    def vcpus(platform, **fields):
        decision = decide(cluster(16, platform=platform), chain("a", function("f", 1, **fields)))
        return [i.resources["cpu"] // 1000 for i in decision.placement.instances]

    assert vcpus(named, cpuSizes=[1, 4]) == [4]  # The flavor of 2 would be smaller.
    assert vcpus(LIVE, perInstance={"cpu": "1500m"}) == [3]


def test_a_trait_cannot_pin_a_server_of_an_existing_flavor():
    platform = OpenStackPlatform(settings=OpenStackSettings(pin="trait"), cloud=LIVE.cloud)
    assert "set pin: zone" in platform.validation_error(chain("a", "f", flavor="small"))


def test_the_fingerprint_covers_the_server_and_not_the_chain():
    def mark(wanted):
        return LIVE.fingerprint(wanted, wanted.spec.functions[0])

    base = mark(chain("a", "f", keyName="k"))
    assert base == mark(chain("b", function("f", 9), keyName="k", flowClassifiers=[{}]))
    assert base == mark(chain("a", function("f", openstack={"keyName": "k"}), keyName="other"))
    assert base != mark(chain("a", function("f", image="other"), keyName="k"))
    assert base != mark(chain("a", "f", keyName="k", userData="x"))
    assert base == mark(chain("a", "f", keyName="k", dedicatedCpus=False))
    assert base != mark(chain("a", "f", keyName="k", dedicatedCpus=True))


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"shared": True, "maxInstances": 1}, "a function of its own"),
        ({"perInstance": {"intel.com/sriov": 1}}, "no flavor can"),
        ({"openstack": {"flavor": "smal"}}, "did you mean 'small'"),
        ({"openstack": {"flavor": "pinned"}}, "dedicated CPUs"),
        ({"openstack": {"flavor": "small", "dedicatedCpus": True}}, "no flavor with hw:cpu_policy"),
        ({"openstack": {"symmetric": True}}, "move it to the chain"),
        ({"perInstance": {"hugepages-1Gi": "1Gi"}}, "hw:mem_page_size"),
        ({"perInstance": {"PCPU": 1}}, "dedicatedCpus"),
        ({"cpuSizes": ["1500m"]}, "whole vCPUs"),
        ({"mode": "tap"}, "only through routed functions"),
        ({"openstack": {"flavor": "small", "extraSpecs": {"a": "b"}}}, "keep one of the two"),
        ({"openstack": {"securityGroups": ["ssh"]}}, "set managementNetwork"),
        ({"openstack": {"flowClassifiers": [{}]}}, "move them to the chain"),
    ],
)
def test_what_cannot_run_as_written_is_refused(fields, error):
    assert error in LIVE.validation_error(chain("a", function("f", **fields)))


def test_what_only_a_cloud_can_tell_is_judged_by_the_cloud():
    offline, unattached = OpenStackPlatform(), chain("a", "f", network=None)
    assert "use --openstack" in offline.validation_error(chain("a", "f", flavor="small"))
    assert offline.validation_error(unattached) is None
    assert "set openstack.network" in LIVE.validation_error(unattached)
    bare = OpenStackPlatform(
        settings=OpenStackSettings(steering=False), cloud=Cloud("project", sole_network="net")
    )
    assert bare.validation_error(unattached) is None
    steering, network = bare.notes(unattached)
    assert "steering is left out, as the settings say so" in steering
    assert network.endswith("attaches to net")


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"extraSpecs": {"get_file": "/etc/passwd"}}, "for an instruction"),
        ({"metadata": {"Fn::Select": "x"}}, "for an instruction"),
        ({"metadata": {"type": "nested.yaml"}}, "for an instruction"),
        ({"metadata": {"chainfit:moved": "1"}}, "not allowed"),
        ({"extraSpecs": {"resources:VCPU": "9"}}, "use perInstance"),
        ({"userData": "x" * 50_000}, "longer than"),
        ({"flowClassifiers": [{"destinationPorts": 80}]}, "need a protocol"),
        ({"flowClassifiers": [{"protocol": "tcp", "sourcePorts": "9-1"}]}, "lower one first"),
        ({"flowClassifiers": [{"source": "10.0.0.1/8"}]}, "host bits"),
        ({"flowClassifiers": [{"source": "::/0", "destination": "10.0.0.0/8"}]}, "mix IPv4"),
    ],
)
def test_bad_options_are_refused(options, fault):
    with pytest.raises(ValidationError, match=fault):
        OpenStackOptions.model_validate(options)


@pytest.mark.parametrize(
    ("other", "overlapping"),
    [
        ({}, True),
        ({"protocol": "udp"}, False),
        ({"source": "::/0"}, False),
        ({"source": "10.1.0.0/16", "logicalSourcePort": "p"}, True),
        ({"source": "11.0.0.0/8"}, False),
        ({"protocol": "tcp", "destinationPorts": 90}, True),
        ({"protocol": "tcp", "destinationPorts": "91-99"}, False),
    ],
)
def test_classifiers_overlap_if_a_packet_matches_both(other, overlapping):
    web = {"protocol": "tcp", "source": "10.0.0.0/8", "destinationPorts": "80-90"}
    a, b = (properties(FlowClassifier.model_validate(entry)) for entry in (web, other))
    assert overlap(a, b) == overlap(b, a) == overlapping
