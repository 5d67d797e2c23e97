"""`chainfit.apply` on a cluster that changes under it, and on a platform that turns it down."""

import json
from dataclasses import replace

import pytest

import chainfit
from chainfit import PlatformError, Source, consolidation
from chainfit.adapter import HostRefusedError
from chainfit.errors import StalePlanError
from chainfit.executor import apply_consolidation, apply_drain
from chainfit.model.snapshot import HostRefusal
from tests.builders import chain, function, host, inventory_document, settings


class Platform:
    """The mock, one chain at a time. Like a real platform, it does not check what it is told."""

    namespace = ""

    def __init__(self, folder, *hosts):
        self._inventory = folder / "inventory.json"
        self.set_hosts(*hosts)
        self.mock = chainfit.connect(Source("mock", inventories=(self._inventory,)), settings())
        self.writes = []
        self.refusing = set()
        """Hosts on which nothing new starts."""
        self.errors = {}
        """By the name of a chain."""
        self.after_observing = []
        """Each runs once, after the next observation."""

    def set_hosts(self, *hosts):
        self._inventory.unlink(missing_ok=True)
        self._inventory.write_text(json.dumps(inventory_document(*hosts)))

    def __getattr__(self, name):
        if name == "apply_all":
            raise AttributeError(name)
        return getattr(self.mock, name)

    def observe(self):
        snapshot = self.mock.observe()
        if self.after_observing:
            self.after_observing.pop(0)()
        return snapshot

    def apply(self, placement, progress):
        self._start(placement)
        self.mock.apply(placement)

    def migrate(self, migration, progress):
        self._start(migration.placements[0])
        self.mock.migrate(migration)

    def delete(self, key, progress):
        self.writes.append((key.name, "deleted"))
        return self.mock.delete(key)

    def _start(self, placement):
        self.writes.append((placement.key.name, *(i.host for i in placement.instances)))
        if error := self.errors.get(placement.key.name):
            raise error
        refusals = [
            HostRefusal(placement.key, i.function, i.host, "TopologyAffinityError")
            for i in placement.instances
            if i.host in self.refusing
        ]
        if refusals:
            raise HostRefusedError(f"{refusals[0].host}: TopologyAffinityError", refusals)

    def hosts(self):
        return {p.key.name: [i.host for i in p.instances] for p in self.mock.observe().chains}

    def run(self, **host_of):
        """Deploys chains of one function, each given as its host, its CPU and its priority."""
        for name, (where, cpu, *priority) in host_of.items():
            snapshot = self.mock.observe()
            closed = (h for h in snapshot.substrate.hosts if h.name != where)
            snapshot = snapshot.with_hosts(replace(h, schedulable=False) for h in closed)
            self.mock.apply(chainfit.plan(snapshot, [one(name, cpu, *priority)]).placements[0])


def one(name, cpu, priority=0, **fields):
    return chain(name, function("a", cpu, **fields), priority=priority)


@pytest.mark.parametrize(
    "meanwhile", [{"used": {"cpu": 3}}, {"schedulable": False}, {"down": True}], ids=str
)
@pytest.mark.parametrize("runs_already", [False, True])
def test_a_plan_that_the_cluster_has_overtaken_is_not_applied(tmp_path, meanwhile, runs_already):
    platform = Platform(tmp_path, 4, host("h1", 8, schedulable=False), 1)
    if runs_already:
        platform.run(web=("h2", 1))
    platform.after_observing = [lambda: platform.set_hosts(host("h0", 4, **meanwhile), 8, 1)]
    outcome = chainfit.apply(platform, [one("web", 3)])
    assert platform.writes == [("web", "h1")]
    assert outcome.plan.placements[0].instances[0].host == "h1"


def test_an_edit_is_planned_again_if_its_chain_has_moved_meanwhile(tmp_path):
    platform = Platform(tmp_path, 4, 4)
    platform.run(web=("h0", 1))
    move = consolidation.drain(platform.observe(), "h0").migrations[0]
    platform.after_observing = [lambda: platform.mock.migrate(move)]
    chainfit.apply(platform, [one("web", 2)])
    assert platform.writes == [("web", "h1")]


def test_a_chain_that_must_be_planned_again_keeps_its_place_before_lower_ones(tmp_path):
    platform = Platform(tmp_path, 4, 4)
    chains = [one("low", 4), one("high", 4, priority=1)]
    first = chainfit.plan(platform.observe(), chains).placements[1].instances[0].host
    left = [host(name, 4, schedulable=name != first) for name in ("h0", "h1")]
    platform.after_observing = [lambda: platform.set_hosts(*left)]
    outcome = chainfit.apply(platform, chains)
    assert list(platform.hosts()) == ["high"]
    assert [decision.chain.key.name for decision in outcome.plan.rejected] == ["low"]


def test_a_failed_chain_holds_up_no_other_and_leaves_its_room_to_a_rejected_one(tmp_path):
    platform = Platform(tmp_path, 4)
    platform.errors["bad"] = PlatformError("no such image")
    outcome = chainfit.apply(platform, [one("bad", 3, 2), one("fine", 1, 1), one("late", 3)])
    assert platform.hosts().keys() == {"fine", "late"}
    assert {key.name: str(error) for key, error in outcome.failures.items()} == {
        "bad": "no such image"
    }
    assert [write[0] for write in platform.writes].count("bad") == 1


def test_a_chain_that_loses_every_race_is_given_up(tmp_path):
    platform = Platform(tmp_path, 4)
    platform.errors["web"] = StalePlanError("h0 is full")
    assert chainfit.apply(platform, [one("web", 1)]).failures
    assert len(platform.writes) == 3


def test_hosts_that_refuse_are_left_out_and_the_platform_is_quoted(tmp_path):
    platform = Platform(tmp_path, 2, 2, 2, 2, 2, 8)
    platform.refusing = {"h0", "h1", "h2", "h3", "h4", "h5"}
    outcome = chainfit.apply(platform, [one("web", 2)])
    assert sorted(where for _, where in platform.writes) == sorted(platform.refusing)
    assert "TopologyAffinityError" in outcome.plan.rejected[0].rejection.reason
    platform.refusing.remove(platform.writes[-1][1])
    outcome = chainfit.apply(platform, [one("web", 2)])
    assert not outcome.failures
    assert platform.hosts().keys() == {"web"}
    assert sum("TopologyAffinityError" in note for note in outcome.plan.notes) == 5


def test_refusals_without_end_do_not_keep_the_command_going(tmp_path):
    platform = Platform(tmp_path, *[4] * 30)
    platform.refusing = {f"h{i}" for i in range(30)}
    (error,) = chainfit.apply(platform, [one("web", 1)]).failures.values()
    assert "TopologyAffinityError" in str(error)
    assert len(platform.writes) == 10


def test_a_drain_tries_another_target_after_a_refusal(tmp_path):
    platform = Platform(tmp_path, 4, 4, 4)
    platform.run(web=("h0", 1))
    planned = consolidation.drain(platform.observe(), "h0")
    platform.refusing = {planned.migrations[0].target}
    done, problems = apply_drain(platform, planned, settings())
    assert (problems, done.released_hosts) == ([], ("h0",))
    assert platform.hosts()["web"] == list({"h1", "h2"} - platform.refusing)
    assert not platform.observe().substrate.host_named["h0"].released


def test_a_drain_that_every_target_refuses_says_so_and_leaves_the_host_closed(tmp_path):
    platform = Platform(tmp_path, 4, 4, 4)
    platform.run(web=("h0", 1))
    platform.refusing = {"h1", "h2"}
    done, problems = apply_drain(
        platform, consolidation.drain(platform.observe(), "h0"), settings()
    )
    assert (done.released_hosts, platform.hosts()) == ((), {"web": ["h0"]})
    assert "TopologyAffinityError" in problems[0]
    assert "stays closed" in problems[-1]


def test_a_drain_that_must_split_is_carried_out_and_the_chain_keeps_its_controller(tmp_path):
    platform = Platform(tmp_path, 4, 2, 2)
    placement = chainfit.plan(platform.observe(), [one("web", 4, maxInstances=2)]).placements[0]
    assert [instance.host for instance in placement.instances] == ["h0"]
    platform.mock.apply(replace(placement, origin="folder/web.yaml"))
    done, problems = apply_drain(
        platform, consolidation.drain(platform.observe(), "h0"), settings()
    )
    assert (problems, len(done.decisions)) == ([], 1)
    assert sorted(platform.hosts()["web"]) == ["h1", "h2"]
    assert platform.observe().chains[0].origin == "folder/web.yaml"


def test_a_move_waits_for_a_disruption_budget_that_has_run_out_since_the_plan(tmp_path):
    platform = Platform(tmp_path, 4, 4)
    platform.run(web=("h0", 1), mail=("h1", 2))
    planned = chainfit.consolidate(platform.observe())
    assert planned.migrations
    snapshot = platform.observe()
    held = (p.with_instance(p.instances[0]._replace(hold="no budget")) for p in snapshot.chains)
    snapshot = snapshot.with_chains(held)
    platform.observe = lambda: snapshot
    _, (problem,) = apply_consolidation(platform, planned, settings())
    assert platform.writes == []
    assert "no budget" in problem


def test_room_is_made_before_the_chain_starts(tmp_path):
    platform = Platform(tmp_path, 8, 8)
    platform.run(web=("h0", 3), mail=("h1", 3))
    assert chainfit.apply(platform, [one("video", 7)]).plan.rejected
    outcome = chainfit.apply(platform, [one("video", 7)], make_room=True)
    (move,) = outcome.plan.migrations
    assert platform.writes == [(move.chain.name, move.target), ("video", move.source)]


def test_a_preempted_chain_goes_before_its_successor_starts(tmp_path):
    platform = Platform(tmp_path, 4)
    platform.run(batch=("h0", 4))
    outcome = chainfit.apply(platform, [one("voice", 4, 9)], preempt=True)
    assert platform.writes == [("batch", "deleted"), ("voice", "h0")]
    assert [preemption.placement.key.name for preemption in outcome.plan.preempted] == ["batch"]


def test_nothing_is_preempted_for_a_chain_that_no_longer_fits_anyway(tmp_path):
    platform = Platform(tmp_path, 4)
    platform.run(batch=("h0", 2))
    platform.after_observing = [lambda: platform.set_hosts(host("h0", 4, used={"cpu": 1}))]
    outcome = chainfit.apply(platform, [one("voice", 4, 9)], preempt=True)
    assert (platform.writes, outcome.plan.preempted) == ([], ())


@pytest.mark.parametrize("error", [PlatformError("no such image"), StalePlanError("h0 is full")])
def test_a_chain_that_was_preempted_in_vain_is_brought_back(tmp_path, error):
    platform = Platform(tmp_path, 4, 4)
    platform.run(batch=("h0", 4), backup=("h1", 4))
    platform.errors["voice"] = error
    outcome = chainfit.apply(platform, [one("voice", 4, 9)], preempt=True)
    assert platform.hosts().keys() == {"batch", "backup"}
    assert sum(write[1] == "deleted" for write in platform.writes) == 1
    assert outcome.plan.preempted == ()


def test_ctrl_c_brings_back_what_was_preempted(tmp_path):
    platform = Platform(tmp_path, 4)
    platform.run(batch=("h0", 4))
    platform.errors["voice"] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        chainfit.apply(platform, [one("voice", 4, 9)], preempt=True)
    assert platform.hosts() == {"batch": ["h0"]}


def test_moves_that_keep_failing_end_in_a_rejection_that_says_why(tmp_path):
    platform = Platform(tmp_path, 8, 8)
    platform.run(web=("h0", 3), mail=("h1", 3))
    platform.errors = dict.fromkeys(("web", "mail"), PlatformError("no such image"))
    plan = chainfit.apply(platform, [one("video", 7)], make_room=True).plan
    assert (len(plan.rejected), plan.migrations, len(platform.writes)) == (1, (), 3)
    assert any("no such image" in note for note in plan.notes)


def test_a_shared_instance_is_sized_again_if_a_chain_has_joined_it_meanwhile(tmp_path):
    platform = Platform(tmp_path, 8)
    first, second, third = (one(name, 1, shared=True) for name in "abc")
    chainfit.apply(platform, [first])
    platform.after_observing = [lambda: chainfit.apply(platform.mock, [second])]
    chainfit.apply(platform, [third])
    assert platform.observe().usage["h0"]["cpu"] == 3000


def test_a_shared_instance_is_not_grown_for_a_chain_that_has_left_it_meanwhile(tmp_path):
    platform = Platform(tmp_path, 8)
    first, second, third = (one(name, 1, shared=True) for name in "abc")
    chainfit.apply(platform, [first, second])
    platform.after_observing = [lambda: chainfit.delete(platform.mock, [second.key])]
    chainfit.apply(platform, [third])
    assert platform.observe().usage["h0"]["cpu"] == 2000


@pytest.mark.parametrize("moves", [0, 1])
def test_a_host_that_others_have_begun_to_use_is_not_released(tmp_path, moves):
    platform = Platform(tmp_path, 4, 4)
    platform.run(web=("h0", 1), mail=("h1", 2))
    planned = chainfit.consolidate(platform.observe())
    assert planned.released_hosts == ("h0",)
    # The other workload comes before the move is checked, or just after.
    platform.after_observing = [lambda: platform.set_hosts(host("h0", 4, used={"cpu": 1}), 4)]
    if not moves:
        platform.observe()
    done, _ = apply_consolidation(platform, planned, settings())
    assert (len(done.migrations), done.released_hosts) == (moves, ())


def test_a_chain_that_a_later_round_preempts_is_not_reported_as_running(tmp_path):
    platform = Platform(tmp_path, 4, 4)
    platform.run(batch=("h0", 4))
    platform.refusing = {"h1"}
    chains = [one("voice", 4, 9), one("batch", 4)]
    plan = chainfit.apply(platform, chains, preempt=True).plan
    assert platform.hosts().keys() == {placement.key.name for placement in plan.placements}
    assert [preemption.placement.key.name for preemption in plan.preempted] == ["batch"]
