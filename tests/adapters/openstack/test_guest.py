"""What a flavor and an image together take from a host."""

import pytest

from chainfit_adapters.openstack.model.flavors import Flavor
from chainfit_adapters.openstack.model.guest import Guest
from chainfit_adapters.openstack.model.resources import numa_demand

GIB = 2**30
DEDICATED = {"hw:cpu_policy": "dedicated"}
ISOLATED = DEDICATED | {"hw:emulator_threads_policy": "isolate"}


def guest(specs, **image):
    return Guest(Flavor(4, 4096, 1, extra_specs=specs), image)


@pytest.mark.parametrize(
    ("specs", "image", "cpus"),
    [
        ({}, {}, {}),
        (DEDICATED, {}, {"PCPU": 4}),
        ({}, {"hw_cpu_policy": "dedicated"}, {"PCPU": 4}),
        (DEDICATED, {"hw_cpu_policy": "shared"}, {"PCPU": 4}),
        (ISOLATED, {}, {"PCPU": 5}),
        ({"hw:emulator_threads_policy": "isolate"}, {}, {}),
        ({"resources:PCPU": "4"}, {}, {"PCPU": 4}),
        ({"resources:PCPU": "3", "resources:VCPU": "1"}, {}, {"PCPU": 3, "VCPU": 1}),
        ({"hw:cpu_policy": "mixed", "hw:cpu_dedicated_mask": "0-3,^1"}, {}, {"PCPU": 3, "VCPU": 1}),
    ],
)
def test_cpus_are_counted_in_their_class(specs, image, cpus):
    assert guest(specs, **image).takes == {"cpu": 4000, "memory": 4 * GIB, "disk": GIB, **cpus}


@pytest.mark.parametrize(
    ("specs", "cells"),
    [
        ({}, []),
        (DEDICATED, [{"cpu": 4000, "memory": 4 * GIB}]),
        ({"hw:mem_page_size": "2048"}, [{"cpu": 0, "memory": 4 * GIB, "hugepages-2Mi": 4 * GIB}]),
        ({"hw:mem_page_size": "1GB"}, [{"cpu": 0, "memory": 4 * GIB, "hugepages-1Gi": 4 * GIB}]),
        ({"hw:mem_page_size": "large"}, [{"cpu": 0, "memory": 4 * GIB, "hugepages": 4 * GIB}]),
        ({"hw:mem_page_size": "any"}, []),
        (
            ISOLATED | {"hw:numa_nodes": "2"},
            [{"cpu": 3000, "memory": 2 * GIB}, {"cpu": 2000, "memory": 2 * GIB}],
        ),
    ],
)
def test_each_numa_node_needs_a_cell(specs, cells):
    assert list(numa_demand(guest(specs).takes)) == cells


def test_traits_come_from_the_flavor_the_image_and_the_thread_policy():
    specs = {"trait:A": "forbidden", "trait1:B": "forbidden", "hw:cpu_thread_policy": "require"}
    assert guest(specs, **{"trait:C": "required"}).traits == {
        "A": "forbidden",
        "C": "required",
        "HW_CPU_HYPERTHREADING": "required",
    }


@pytest.mark.parametrize(
    ("specs", "image", "fault"),
    [
        ({"hw:cpu_policy": "shared"}, {"hw_cpu_policy": "dedicated"}, "its image asks for"),
        ({"hw:cpu_policy": "mixed"}, {}, "without hw:cpu_dedicated_mask"),
        ({}, {"hw_mem_page_size": "1GB"}, "any or large"),
        ({"hw:mem_page_size": "huge"}, {}, "write it like 2MB"),
    ],
)
def test_what_nova_refuses_everywhere_is_a_fault(specs, image, fault):
    assert fault in guest(specs, **image).fault
