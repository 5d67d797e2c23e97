"""`controller.makeRoom` and `controller.preempt`."""

import pytest

import chainfit
from chainfit import PlatformError, parse_chain
from tests.builders import host
from tests.controller.rig import Rig, small

VOICE = small("voice", 4, priority=9)


def deletions(rig):
    return [name for method, name in rig.adapter.writes if method == "delete"]


def full(tmp_path, **controller):
    rig = Rig(tmp_path, 4, controller=controller)
    rig.declare(small("batch", 4))
    rig.run(5)
    return rig


@pytest.mark.parametrize(("make_room", "state"), [(False, "rejected"), (True, "running")])
def test_an_instance_moves_for_a_chain_only_if_that_is_switched_on(tmp_path, make_room, state):
    rig = Rig(tmp_path, 8, controller={"makeRoom": make_room})
    rig.declare(small("web", 3))
    rig.run(5)
    rig.set_hosts(host("h0", 8, schedulable=False), 8)
    rig.declare(small("mail", 3))
    rig.run(5)
    rig.set_hosts(8, 8)
    rig.declare(small("video", 7))
    rig.run(60)
    assert rig.states() == {"web": "running", "mail": "running", "video": state}
    assert rig.metric("migrations_total", result="done") == make_room


def test_nothing_is_preempted_unless_that_is_switched_on(tmp_path):
    rig = full(tmp_path, makeRoom=True)
    rig.declare(VOICE)
    rig.run()
    assert rig.states() == {"batch": "running", "voice": "rejected"}


def test_a_preempted_chain_says_by_whom_and_returns_with_the_room(tmp_path):
    rig = full(tmp_path, preempt=True)
    voice = rig.declare(VOICE)
    rig.run(700)
    assert rig.states() == {"batch": "rejected", "voice": "running"}
    assert rig.message("batch").startswith("it was preempted by voice")
    assert deletions(rig) == ["batch"]
    assert rig.metric("decisions_total", result="preempted", cause="") == 1
    voice.unlink()
    rig.run()
    assert (rig.states(), rig.message("batch")) == ({"batch": "running"}, "")


def test_a_chain_that_never_starts_preempts_only_once(tmp_path):
    rig = full(tmp_path, preempt=True)
    rig.adapter.faults["apply", "voice"] = PlatformError("no such image")
    rig.declare(VOICE)
    rig.run(1000)
    assert deletions(rig) == ["batch"]
    assert rig.states()["batch"] == "running"
    assert "until it is edited" in rig.message("voice")
    rig.adapter.faults.clear()
    rig.declare(small("voice", 3, priority=9))
    rig.run()
    assert rig.states() == {"batch": "rejected", "voice": "running"}


def test_a_chain_that_is_still_starting_is_preempted_once_it_has(tmp_path):
    rig = Rig(tmp_path, 4, controller={"preempt": True})
    rig.holding = True
    rig.declare(small("batch", 4))
    rig.run(5)
    rig.declare(VOICE)
    rig.run()
    rig.let_go()
    rig.run()
    assert rig.states() == {"batch": "rejected", "voice": "running"}


def test_the_chains_of_others_are_neither_preempted_nor_moved(tmp_path):
    rig = Rig(tmp_path, 4, controller={"preempt": True, "makeRoom": True})
    chainfit.apply(rig.adapter, [parse_chain(small("manual", 2))])
    rig.set_hosts(4, 2)
    rig.adapter.writes.clear()
    rig.declare(small("voice", 4, priority=2**31 - 1))
    rig.run()
    assert (rig.adapter.writes, rig.states()) == ([], {"voice": "rejected"})


def test_a_dry_run_only_says_what_it_would_preempt(tmp_path, caplog):
    rig = full(tmp_path, preempt=True)
    rig.dry_run = True
    rig.restart()
    rig.declare(VOICE)
    with caplog.at_level("INFO", "chainfit"):
        rig.run()
    assert (deletions(rig), caplog.text.count("would preempt batch")) == ([], 1)


def test_a_chain_that_could_not_be_placed_again_is_not_preempted(tmp_path):
    rig = full(tmp_path, preempt=True)
    rig.declare(small("batch", "lots"))
    rig.run(3)
    rig.declare(VOICE)
    rig.run()
    assert (deletions(rig), rig.states()["batch"]) == ([], "invalid")
