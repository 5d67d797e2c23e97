"""Chains leave the hosts that someone else is emptying."""

from dataclasses import replace

import pytest

import chainfit
from chainfit import PlatformError, parse_chain
from chainfit.controller.reporting import report_of
from tests.builders import chain_document, function, host
from tests.controller.rig import Rig, small

DRAINING = host("h0", 4, draining=True)


def on_first_host(tmp_path, *documents, **fields):
    rig = Rig(tmp_path, 4, **fields)
    for document in documents:
        rig.declare(document)
    rig.run(5)
    assert set(rig.states().values()) == {"running"}
    rig.adapter.writes.clear()
    return rig


def test_instances_leave_at_once_and_the_chains_stay_running(tmp_path):
    rig = on_first_host(
        tmp_path, chain_document("web", function("a"), function("b")), small("mail")
    )
    rig.set_hosts(DRAINING, 4)
    rig.holding = True
    rig.run(1)
    assert len(rig.held) == 2
    rig.run(20)
    assert set(rig.states().values()) == {"running"}
    rig.let_go()
    assert rig.hosts() == {"web": ["h1", "h1"], "mail": ["h1"]}
    rig.run()
    assert [method for method, _ in rig.adapter.writes] == ["migrate"] * 3


def test_a_host_that_is_only_closed_keeps_its_instances(tmp_path):
    rig = on_first_host(tmp_path, small("web"))
    rig.set_hosts(host("h0", 4, schedulable=False), 4)
    rig.run()
    assert rig.adapter.writes == []


def test_a_chain_that_fits_nowhere_whole_is_split(tmp_path):
    rig = on_first_host(tmp_path, chain_document("web", function("a", 4, maxInstances=2)))
    rig.set_hosts(DRAINING, 2, 2)
    rig.run(3)
    assert sorted(rig.hosts()["web"]) == ["h1", "h2"]
    assert rig.states() == {"web": "running"}


def test_an_instance_that_may_not_move_says_so_until_the_drain_is_called_off(tmp_path):
    rig = on_first_host(tmp_path, small("pinned", doNotMove=True), small("web"))
    rig.set_hosts(DRAINING, 4)
    rig.run()
    assert rig.hosts() == {"pinned": ["h0"], "web": ["h1"]}
    assert "pinned-a-0 cannot leave h0" in rig.message("pinned")
    assert "doNotMove" in rig.message("pinned")
    assert report_of(rig.context.chains["", "pinned"]).blocked == ("pinned-a-0",)
    rig.set_hosts(4, 4)
    rig.run(1)
    assert rig.message("pinned") == ""


def test_an_instance_waits_for_its_disruption_budget_and_then_leaves(tmp_path):
    rig = on_first_host(tmp_path, small("web"))
    observe = rig.adapter.observe
    web = rig.running()["web"]
    held = web.with_instance(web.instances[0]._replace(hold="its budget allows no disruption"))
    rig.adapter.observe = lambda: observe().with_chains([held])
    rig.set_hosts(DRAINING, 4)
    rig.run(100)
    assert rig.adapter.writes == []
    assert "its budget allows no disruption" in rig.message("web")
    rig.adapter.observe = observe
    rig.run(32)
    assert (rig.hosts(), rig.message("web")) == ({"web": ["h1"]}, "")


def test_the_chains_of_others_stay(tmp_path):
    rig = on_first_host(tmp_path, small("web"))
    chainfit.apply(rig.adapter, [parse_chain(small("manual"))])
    rig.set_hosts(DRAINING, 4)
    rig.run()
    assert rig.hosts() == {"web": ["h1"], "manual": ["h0"]}


def test_a_shared_instance_moves_once_for_all_its_chains(tmp_path):
    sharing = [chain_document(name, function("tap", shared=True)) for name in "ab"]
    rig = on_first_host(tmp_path, *sharing)
    rig.set_hosts(DRAINING, 4)
    rig.run()
    assert rig.hosts() == {"a": ["h1"], "b": ["h1"]}
    assert len(rig.adapter.writes) == 1


def test_a_move_that_fails_is_shown_and_tried_ever_more_slowly(tmp_path):
    rig = on_first_host(tmp_path, small("web"))
    rig.adapter.faults["migrate", "web"] = PlatformError("the image cannot be pulled")
    rig.set_hosts(DRAINING, 4)
    rig.run(130)
    assert 6 <= len(rig.adapter.writes) <= 9
    assert "the image cannot be pulled" in rig.message("web")


def test_the_next_leader_finishes_a_move_and_the_rest_of_the_drain(tmp_path):
    rig = on_first_host(tmp_path, chain_document("web", function("a"), function("b")))
    rig.set_hosts(DRAINING, 4)
    observe = rig.adapter.observe
    move = chainfit.consolidation.evacuate(observe(), ["h0"], rig.settings).migrations[0]
    (web,) = move.placements
    half_moved = web.with_instance(web.instance(move.instance)._replace(state="starting"))
    half_moved = replace(half_moved, serving=True)
    rig.adapter.observe = lambda: observe().with_chains([] if rig.adapter.writes else [half_moved])
    rig.restart()
    rig.run(12)
    assert rig.hosts() == {"web": ["h1", "h1"]}
    assert (rig.states(), rig.message("web")) == ({"web": "running"}, "")


def test_a_move_to_a_host_that_fails_is_given_up(tmp_path):
    rig = on_first_host(tmp_path, small("web"))
    rig.set_hosts(DRAINING, 4)
    rig.holding = True
    rig.run(5)
    rig.set_hosts(DRAINING, host("h1", 4, down=True), 4)
    rig.run(1)
    assert [job.interrupted for job in rig.context.jobs.active] == [True]
    rig.let_go()
    rig.run(3)
    assert rig.hosts() == {"web": ["h2"]}


@pytest.mark.parametrize("dry_run", [False, True])
def test_evictions_are_held_for_its_own_chains_except_in_a_dry_run(tmp_path, dry_run):
    rig = on_first_host(tmp_path, small("web"))
    chainfit.apply(rig.adapter, [parse_chain(small("manual"))])
    asked = []
    rig.adapter.hold_evictions = lambda own, hosts: asked.append(([p.key.name for p in own], hosts))
    rig.dry_run = dry_run
    rig.restart()
    rig.run(2)
    rig.set_hosts(DRAINING, 4)
    rig.run(1)
    assert asked[-1:] == ([] if dry_run else [(["web"], ["h0"])])
    assert rig.hosts()["web"] == ["h0" if dry_run else "h1"]


def test_a_leader_that_is_deposed_between_two_moves_makes_no_more(tmp_path):
    rig = on_first_host(tmp_path, chain_document("web", function("a"), function("b")))
    migrate = rig.adapter.migrate

    def then_deposed(migration, progress):
        migrate(migration, progress)
        rig.term = None

    rig.adapter.migrate = then_deposed
    rig.set_hosts(DRAINING, 4)
    rig.run()
    assert sorted(rig.hosts()["web"]) == ["h0", "h1"]
