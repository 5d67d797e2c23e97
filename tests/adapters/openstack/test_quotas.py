"""Quotas that the lab's Nova does not have, from a scripted cloud."""

from collections import Counter

import pytest

from chainfit_adapters.openstack.changing.quotas import quota_faults
from chainfit_adapters.openstack.client.api import Api

SHARED = {"cpu": 2000, "memory": 2**30}


@pytest.fixture
def faults(cloud, monkeypatch):
    monkeypatch.setattr(Api, "project", "p")

    def check(server, cores, used=0, pinned=0):
        limits = {"maxTotalCores": cores, "totalCoresUsed": used}
        limits |= {"maxTotalInstances": -1, "totalInstancesUsed": 0}
        limits |= {"maxTotalRAMSize": -1, "totalRAMUsed": 0}
        cloud.script.setdefault("/limits", [{"limits": {"absolute": limits}}])
        cloud.script["/usages?project_id=p"] = [{"usages": {"PCPU": pinned}}]
        return list(quota_faults(cloud.api, [server], Counter(), cloud.said.append))

    cloud.said = []
    return check


def test_an_exhausted_quota_is_named(faults):
    assert faults(SHARED, 3, used=2) == ["the project's quota of cores is 3: 2 used, 2 more needed"]


def test_a_unified_limit_that_is_not_registered_blocks_nothing(faults):
    assert faults(SHARED, 0) == []


def test_dedicated_cpus_are_left_to_nova(faults):
    assert faults(SHARED | {"PCPU": 2}, 1) == []


def test_dedicated_cpus_in_use_do_not_count_against_shared_ones(faults):
    assert faults(SHARED, 3, used=8, pinned=8) == []


def test_a_quota_that_cannot_be_read_is_a_warning(cloud, faults):
    cloud.script["/limits"] = [(500, {}, {})]
    assert faults(SHARED, 1) == []
    assert "without checking a quota: Nova answered 500" in cloud.said[0]
