import json
import shlex
import subprocess

import pytest
import yaml

import chainfit
from chainfit.errors import PlatformError, StalePlanError
from tests.adapters.openstack.placements import chain, function, moved, placed
from tests.labs.openstack.cloud import eventually

pytestmark = [pytest.mark.lab, pytest.mark.openstack]


def test_a_server_moves_across_zones_or_stays_and_heat_never_moves_it_back(
    lab, open_adapter, requests_made
):
    adapter = open_adapter(steering=False)
    placement = placed(chain("a", "f"), f="cmp1")
    adapter.apply(placement)
    ids = lab.ids()

    lab.occupy("cmp2", VCPU=8)
    with pytest.raises(StalePlanError, match="cannot move to cmp2"):
        adapter.migrate(moved(placement, "a-f-0", "cmp2"))
    lab.set_metadata("a-f-0", lab_migration="fail")
    with pytest.raises(PlatformError, match="it is ACTIVE on cmp1"):
        adapter.migrate(moved(placement, "a-f-0", "cmp5"))
    assert adapter.observe().chains == (placement,)

    lab.set_metadata("a-f-0", lab_migration="work")
    adapter.migrate(moved(placement, "a-f-0", "cmp5"))
    with pytest.raises(StalePlanError, match="has moved to cmp5"):
        adapter.apply(placement)
    (running,) = adapter.observe().chains
    requests_made.clear()
    adapter.apply(running)
    assert {method for method, _ in requests_made} == {"GET"}

    adapter.apply(placed(chain("a", function("f", 2)), f="cmp5 cmp1"))
    assert lab.where() == {"a-f-0": "cmp5", "a-f-1": "cmp1"}
    assert lab.ids()["a-f-0"] == ids["a-f-0"]


def test_consolidation_survives_a_kill_in_mid_move_and_its_commands_work(lab, adapter):
    web = {"logicalSourcePort": "client"}
    placement = placed(chain("a", "f", "g", flowClassifiers=[web]), f="cmp1", g="cmp2")
    adapter.apply(placement)
    ids = lab.ids()
    for name in ids:
        lab.set_metadata(name, lab_migration_seconds="3")

    with lab.background("consolidate", "--apply"):
        eventually(lambda: "MIGRATING" in lab.where().values())

    def arrived():
        snapshot = adapter.observe()
        assert sum(usage.get("cpu", 0) for usage in snapshot.usage.values()) in (2000, 3000)
        return len({(i.host, i.hold) for i in snapshot.chains[0].instances}) == 1

    eventually(arrived)
    (host,) = set(lab.where().values())
    again = lab.chainfit("consolidate", "--apply", "-o", "json")
    assert json.loads(again.stdout)["migrations"] == []
    assert "has moved, but its traffic has not" in again.stdout + again.stderr
    assert not chainfit.apply(adapter, [placement.chain]).failures
    assert lab.path("a") == [["a-f-0"], ["a-g-0"]]

    for name in ids:
        lab.set_metadata(name, lab_migration_seconds="0")
    lab.chainfit("consolidate", "--apply", "--cordon", "--spare", "0")
    document = yaml.safe_load(lab.chainfit("drain", host, "-o", "heat").stdout)
    first, _ = document["migrations"]
    for step in (*document["restoredHosts"], first):
        program, *arguments = shlex.split(step["command"])
        subprocess.run(
            [lab.programs / program, *arguments], env=lab.environment, check=True, timeout=300
        )
    assert lab.where()[first["instance"]] == first["to"]
    assert "Apply each moved chain again" in document["afterwards"]
    assert not chainfit.apply(adapter, [placement.chain]).failures
    lab.chainfit("drain", host, "--apply")
    assert (lab.usage(host), lab.service(host)["status"]) == ({}, "disabled")
    assert (lab.ids(), lab.path("a")) == (ids, [["a-f-0"], ["a-g-0"]])
