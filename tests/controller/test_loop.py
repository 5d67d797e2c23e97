import os
import shutil
from dataclasses import replace

import pytest

from chainfit import ChainKey, PlatformError, executor, parse_chain
from chainfit.controller import explaining, placing
from chainfit.executor.reservations import with_reservations
from chainfit.interfaces import Declaration, Reading
from chainfit.model.platform import Platform
from tests.builders import chain, chain_document, cluster, decide, function, host, running
from tests.controller.rig import Rig, small


def sharing(name):
    return chain_document(name, function("monitor", 1, shared=True))


def test_chains_are_placed_follow_edits_and_go_and_a_settled_cluster_is_not_written(tmp_path):
    rig = Rig(tmp_path, 4, 4)
    rig.declare(small("web"))
    other = rig.declare(small("other"))
    rig.run()
    rig.declare(small("web", 2))
    other.unlink()
    rig.run()
    assert rig.states() == {"web": "running"}
    assert rig.running()["web"].instances[0].resources["cpu"] == 2000
    rig.adapter.writes.clear()
    rig.restart()
    rig.run(400)
    assert rig.adapter.writes == []


def test_priority_and_then_age_decide_who_gets_the_room(tmp_path):
    rig = Rig(tmp_path, 2)
    for age, document in enumerate([small("vip", priority=1), small("a-young"), small("z-old")]):
        os.utime(rig.declare(document), (0, 1000 - age))
    rig.run()
    assert rig.states() == {"vip": "running", "z-old": "running", "a-young": "rejected"}


def test_a_rejected_chain_is_planned_again_only_when_room_appears(tmp_path, monkeypatch):
    planners, real = [], placing.Planner

    def counted(*arguments, explain=True):
        planners.append(explain)
        return real(*arguments, explain=explain)

    monkeypatch.setattr(placing, "Planner", counted)
    monkeypatch.setattr(explaining, "Planner", counted)
    rig = Rig(tmp_path, 2)
    rig.declare(small("big", 3))
    rig.run(100)
    assert planners == [False, True]
    assert "it fits with" in rig.message("big")
    rig.set_hosts(host("h0", 2, used={"cpu": 1}))
    rig.run()
    assert planners == [False, True]
    rig.set_hosts(2, 4)
    rig.run(2)
    assert rig.hosts() == {"big": ["h1"]}


def test_promised_room_is_not_promised_again_and_a_slow_chain_holds_up_no_other(tmp_path):
    rig = Rig(tmp_path, 4, controller={"workers": 1})
    rig.holding = True
    rig.declare(small("slow", 3))
    rig.run(3)
    rig.holding = False
    rig.declare(small("second", 3))
    rig.declare(small("third", 1))
    rig.run()
    assert rig.states() == {"slow": "deploying", "second": "rejected", "third": "running"}
    rig.let_go()
    rig.run()
    assert rig.adapter.writes == [("apply", "third"), ("apply", "slow")]


def test_the_copy_that_a_change_replaces_keeps_its_room_meanwhile():
    before = running(cluster(8, platform=Platform(changes="surge")), chain("web", function("a", 2)))
    promised = decide(before, chain("web", function("a", 3))).placement
    assert with_reservations(before, [promised]).usage["h0"]["cpu"] == 5000
    assert with_reservations(before, before.chains).usage["h0"]["cpu"] == 2000


def test_a_shared_instance_that_grows_for_a_new_chain_keeps_its_old_room_meanwhile():
    before = running(cluster(8, platform=Platform(changes="surge")), parse_chain(sharing("a")))
    promised = decide(before, parse_chain(sharing("b"))).placement
    assert promised.instances[0].resources["cpu"] == 2000
    assert with_reservations(before, [promised]).usage["h0"]["cpu"] == 3000


def test_chains_that_share_an_instance_take_turns_and_it_shrinks_when_one_leaves(tmp_path):
    rig = Rig(tmp_path, 8)
    rig.holding = True
    files = [rig.declare(sharing(name)) for name in ("a", "b", "c")]
    rig.run()
    assert len(rig.held) == 1
    rig.let_go()
    rig.run()
    assert rig.adapter.observe().usage["h0"]["cpu"] == 3000
    files[0].unlink()
    rig.run()
    assert rig.adapter.observe().usage["h0"]["cpu"] == 2000


def test_the_wait_for_a_chain_that_stays_unready_gives_way_to_one_that_shares_with_it(tmp_path):
    rig = Rig(tmp_path, 8)
    rig.declare(sharing("sick"))
    rig.run()
    observe, sick = rig.adapter.observe, rig.running()["sick"]
    sick = sick.with_instance(sick.instances[0]._replace(state="starting"))
    rig.adapter.observe = lambda: observe().with_chains([sick])
    rig.holding = True
    rig.run(30)
    (waiting,) = rig.context.jobs.active
    assert not waiting.interrupted
    rig.declare(sharing("new"))
    rig.run(3)
    rig.adapter.writes.clear()
    rig.let_go()
    rig.run(1)
    assert rig.adapter.writes == [("apply", "new")]


def test_failures_are_retried_ever_more_slowly_and_not_before_the_platform_wishes(tmp_path):
    rig = Rig(tmp_path, 4)
    rig.adapter.faults = {
        ("apply", "bad"): PlatformError("quota"),
        ("apply", "busy"): PlatformError("busy", retry_after=200),
        ("apply", "bug"): KeyError("surprise"),
    }
    for name in ("bad", "busy", "bug", "fine"):
        rig.declare(small(name))
    rig.run(130)
    assert 6 <= rig.adapter.writes.count(("apply", "bad")) <= 9
    assert rig.adapter.writes.count(("apply", "busy")) == 1
    assert (rig.states()["fine"], rig.states()["bad"]) == ("running", "failed")
    assert rig.message("bad") == "quota"
    rig.adapter.faults = {}
    rig.run(300)
    assert set(rig.states().values()) == {"running"}


@pytest.mark.parametrize("edit", [small("web"), small("web", 99), small("web", "lots"), None])
def test_a_failed_host_is_left_whatever_has_become_of_the_declaration(tmp_path, edit):
    rig = Rig(tmp_path, 4)
    file = rig.declare(small("web"))
    rig.run()
    rig.declare(edit) if edit else shutil.rmtree(file.parent)
    rig.run()
    rig.set_hosts(host("h0", 4, down=True), 4)
    rig.run(5)
    assert rig.hosts() == {"web": ["h1"]}


@pytest.mark.parametrize(("failover", "where"), [("auto", "h0"), ("always", "h1")])
def test_a_server_that_may_still_run_gets_no_second_copy_unless_allowed(tmp_path, failover, where):
    rig = Rig(tmp_path, 4, failover=failover)
    observe = rig.adapter.observe
    rig.adapter.observe = lambda: replace(observe(), platform=Platform(safe_failover=False))
    rig.declare(small("web"))
    rig.run()
    rig.set_hosts(host("h0", 4, down=True), 4)
    rig.run()
    assert rig.hosts() == {"web": [where]}
    assert rig.states() == {"web": "degraded" if failover == "auto" else "running"}


def test_chains_of_others_are_neither_changed_nor_deleted(tmp_path):
    rig = Rig(tmp_path, 8)
    rig.declare(small("theirs"))
    rig.run()
    executor.apply(
        rig.adapter, [parse_chain(small(name)) for name in ("manual", "same", "unnamed")]
    )
    rig.folder = tmp_path / "second"
    files = [rig.declare(d) for d in (small("theirs"), small("manual", 2), small("same"))]
    rig.restart()
    rig.run()
    assert rig.states() == {"theirs": "conflict", "manual": "conflict", "same": "running"}
    for file in files:
        file.unlink()
    (rig.folder / ".keep").touch()
    rig.run()
    assert rig.running().keys() == {"theirs", "manual", "unnamed"}


def test_a_chain_whose_file_returns_just_before_its_deletion_stays(tmp_path):
    rig = Rig(tmp_path, 4)
    rig.declare(small("other"))
    file = rig.declare(small("web"))
    rig.run()
    file.unlink()
    rig.holding = True
    rig.run()
    rig.declare(small("web"))
    rig.let_go()
    assert "web" in rig.running()


def test_a_chain_in_conflict_is_left_when_its_declaration_is_deleted(tmp_path):
    """A resource, unlike a file, reports its deletion whoever runs a chain of its name."""
    rig = Rig(tmp_path, 4)
    executor.apply(rig.adapter, [parse_chain(small("manual"))])
    rig.declare(small("other"))
    source = rig.context.source
    read = source.read
    gone = Declaration(ChainKey("", "manual"), f"{source.name}/manual.yaml", gone=True)
    source.read = lambda running: Reading([*read(running).declarations, gone])
    released = []
    source.release = released.append
    rig.run(5)
    assert gone in released
    assert "manual" in rig.running()


def test_an_edit_ends_the_wait_for_the_version_that_it_corrects(tmp_path):
    rig = Rig(tmp_path, 4)
    rig.holding = True
    rig.declare(small("web"))
    rig.run(5)
    rig.declare(small("web", 2))
    rig.run(5)
    rig.let_go()
    rig.run(3)
    assert rig.adapter.writes == [("apply", "web")]
    assert rig.running()["web"].instances[0].resources["cpu"] == 2000


def test_a_deposed_leader_drops_the_work_that_it_had_begun(tmp_path):
    rig = Rig(tmp_path, 4)
    rig.holding = True
    rig.declare(small("web"))
    rig.run(3)
    rig.term = None
    rig.let_go()
    rig.run()
    assert (rig.adapter.writes, rig.metric("chains", state="running")) == ([], None)
    rig.term = 1
    rig.run()
    assert rig.states() == {"web": "running"}


def spread_out(tmp_path, **fields):
    rig = Rig(tmp_path, 4, 4, 4, **fields)
    for cpu in (3, 1):
        for name in ("a", "b", "c"):
            rig.declare(small(name, cpu))
        rig.run(5)
    assert len({where[0] for where in rig.hosts().values()}) == 3
    return rig


def test_hosts_are_emptied_only_on_a_schedule_and_come_back_when_spare_runs_low(tmp_path):
    fields = {"controller": {"consolidateEvery": "60s"}, "consolidation": {"cordon": True}}
    rig = spread_out(tmp_path, **fields)
    rig.run(40)
    assert rig.metric("released_hosts") == 0
    watts = rig.metric("estimated_power_watts")
    rig.run(30)
    assert (rig.metric("released_hosts"), rig.metric("migrations_total", result="done")) == (2, 2)
    assert rig.metric("estimated_power_watts") < watts
    assert set(rig.states().values()) == {"running"}
    rig.declare(small("d", "900m"))
    rig.run(5)
    assert rig.metric("released_hosts") == 1


def splittable(tmp_path):
    """One host can be emptied only by splitting its instance over the other two."""
    rig = Rig(tmp_path, 4, controller={"consolidateEvery": "60s"})
    rig.declare(chain_document("web", function("a", 4, maxInstances=2)))
    rig.run(5)
    rig.set_hosts(4, *(host(name, 4, used={"cpu": 2}) for name in ("h1", "h2")))
    return rig


def test_a_consolidation_may_split_a_function_to_empty_a_host(tmp_path):
    rig = splittable(tmp_path)
    rig.run(70)
    assert sorted(rig.hosts()["web"]) == ["h1", "h2"]
    assert (rig.metric("released_hosts"), rig.states()) == (1, {"web": "running"})


def test_a_split_that_the_cluster_has_overtaken_is_not_carried_out(tmp_path):
    rig = splittable(tmp_path)
    rig.holding = True
    rig.run(70)
    rig.set_hosts(4, *(host(name, 4, used={"cpu": 3}) for name in ("h1", "h2")))
    rig.adapter.writes.clear()
    rig.let_go()
    rig.run()
    assert rig.adapter.writes == []


def test_nothing_is_consolidated_unless_that_is_switched_on(tmp_path):
    rig = spread_out(tmp_path)
    rig.now += 10**6
    rig.run()
    assert {method for method, _ in rig.adapter.writes} == {"apply"}


def test_a_dry_run_reports_everything_and_writes_nothing(tmp_path, caplog):
    rig = spread_out(tmp_path, controller={"consolidateEvery": "60s"})
    rig.dry_run = True
    rig.adapter.writes.clear()
    rig.restart()
    (rig.folder / "a.yaml").unlink()
    rig.declare(small("new", 2))
    rig.declare(small("big", 9))
    with caplog.at_level("INFO", "chainfit"):
        rig.run(80)
    assert rig.adapter.writes == []
    assert [rig.states()[name] for name in ("a", "new", "b", "big")] == [
        *("planned", "planned", "running", "rejected")
    ]
    assert caplog.text.count("would be placed") == caplog.text.count("would be deleted") == 1
    assert "would release" in caplog.text
    assert rig.metric("decisions_total", result="placed", cause="") == 1


def test_chains_that_wait_together_get_one_instance_where_it_cannot_grow_later(tmp_path):
    rig = Rig(tmp_path, 8)
    rig.set_hosts(8, platform="openstack")
    for name in "abc":
        rig.declare(chain_document(name, function("own"), function("tap", "600m", shared=True)))
    rig.run()
    assert set(rig.states().values()) == {"running"}
    shared = [i for _, i in rig.adapter.observe().instances() if i.shared]
    assert [instance.resources["cpu"] for instance in shared] == [2000]
