"""The planner: it answers questions about one cluster, and books its answers as it goes."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from chainfit.cluster.pools import Pool
from chainfit.errors import InputError, UnsafePlanError
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.placement import Placement
from chainfit.model.plan import Decision, Migration, Plan
from chainfit.model.scaling import at_running_size
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.planner.admitting import Admission
from chainfit.planner.bookings import Bookings
from chainfit.planner.editing import Editor
from chainfit.planner.emptying import Emptying
from chainfit.planner.move_costs import MoveCosts
from chainfit.planner.moving import Mover
from chainfit.planner.notes import notes_on_migrations
from chainfit.planner.placing import Placer
from chainfit.planner.question import MOVES_TO_MAKE_ROOM, Answer, Question


class Planner:
    def __init__(
        self, snapshot: Snapshot, settings: Settings, explain: bool = True, now: float | None = None
    ) -> None:
        """With `explain` off, decisions come without notes and remedies, which are slow.

        With `now`, in seconds since the epoch, instances that moved within the cooldown stay.
        """
        self.bookings = Bookings(snapshot, settings)
        self.ledger = self.bookings.ledger
        costs = MoveCosts(self.ledger)
        self.mover = Mover(self.bookings, costs, now)
        self._placer = Placer(self.bookings, Editor(costs), explain)
        self._start = snapshot
        self._explain = explain

    def answer(self, question: Question) -> Answer:
        """The closed hosts are emptied first, and then the wanted chains are decided."""
        answer = Emptying(question, self._placer, self.mover).run() if question.closed else Answer()
        if any(chain.spec.autoscale for chain in question.wanted):
            question = replace(question, wanted=list(map(self._as_scaled, question.wanted)))
        if question.wanted:
            answer.extend(Admission(question, self._placer, self.mover, self._explain).run())
        return answer

    def _as_scaled(self, chain: ServiceChain) -> ServiceChain:
        running = self.ledger.running.get(chain.key)
        return at_running_size(chain, running.chain if running else None)

    def place_all(self, chains: Sequence[ServiceChain], first_come: bool = False) -> list[Decision]:
        """The decisions keep the given order. `first_come` is that of `Question`."""
        return self.answer(Question(chains, first_come=first_come)).decisions

    def place(self, chain: ServiceChain) -> Decision:
        return self.place_all([chain])[0]

    def snapshot(self) -> Snapshot:
        """The cluster once all that was decided so far is carried out."""
        return self.bookings.snapshot()

    def plan_of(self, answer: Answer) -> Plan:
        """`answer` must hold all that was decided so far."""
        ledger = self.ledger
        targets = dict.fromkeys(migration.target for migration in answer.migrations)
        woken = (name for name in targets if ledger.substrate.host_named[name].released)
        return Plan(
            self._start,
            self.snapshot(),
            self.bookings.settings.scarce_band,
            decisions=tuple(answer.decisions),
            migrations=tuple(answer.migrations),
            restored_hosts=tuple(woken),
            notes=notes_on_migrations(self._start, answer.migrations) if self._explain else (),
            preempted=tuple(answer.preempted),
            blocked=tuple(answer.blocked),
        )

    @contextmanager
    def assuming_down(self, hosts: Iterable[str]) -> Iterator["Planner"]:
        """A planner for the cluster with these hosts down. All that it books is undone after."""
        names = sorted(hosts)
        with self.bookings.trial():
            for name in names:
                self.bookings.fail(self.ledger.index[name])
            if not self.ledger.network.uses_cut_arcs():
                yield self
                return
        # Other traffic passes those hosts, so every chain must be routed afresh.
        snapshot = self.snapshot().with_hosts_down(names)
        yield Planner(snapshot, self.bookings.settings, self._explain)

    def try_book(self, placement: Placement) -> bool:
        """Books a placement that was made elsewhere, if the verifier accepts it."""
        try:
            self.bookings.book(self.bookings.change_to(placement))
        except UnsafePlanError:
            return False
        return True

    def recheck(self, migration: Migration) -> Migration:
        """Books a move that was planned earlier. Raises StalePlanError if it no longer holds."""
        return self.mover.recheck(migration)

    def remove(self, key: ChainKey) -> None:
        """As a deletion would, it also shrinks the shared instances that the chain leaves."""
        for instance in self.bookings.remove(key).instances:
            if instance.shared and (pool := self.ledger.pools.get((key.namespace, instance.name))):
                self._trim(pool)

    def trim_shared(self) -> list[Placement]:
        """Shrinks shared instances that chains have left, where that is safe. One chain of each."""
        pools = self.ledger.pools  # booking one trim renews the other pools of its chain
        return [p for name in list(pools) if (p := self._trim(pools[name]))]

    def _trim(self, pool: Pool) -> Placement | None:
        ledger = self.ledger
        key, member = next(iter(pool.members.items()))
        wanted = pool.size_for(ledger.shaper(member.chain), member)
        if not wanted or wanted == pool.resources or not pool.may_resize(ledger.platform):
            return None
        placement = ledger.placement(key)
        host = ledger.index.get(pool.host)
        if host is None or not (ledger.schedulable[host] and placement.ready):
            return None
        trimmed = placement.with_instance(placement.instance(pool.name)._replace(resources=wanted))
        try:
            with self.bookings.finishing_first():
                self.bookings.book(self.bookings.change_to(trimmed))
        except UnsafePlanError:
            return None
        return trimmed


def plan(
    snapshot: Snapshot,
    chains: Iterable[ServiceChain],
    settings: Settings | None = None,
    *,
    make_room: bool = False,
    preempt: bool = False,
) -> Plan:
    """Decides where each chain runs, or why it cannot. Pure and repeatable.

    With `make_room`, running instances may move to admit a chain. With `preempt` they may too, and
    if that is not enough, chains of lower priority are removed.
    """
    wanted: dict[ChainKey, ServiceChain] = {}
    for chain in chains:
        if chain.key in wanted:
            raise InputError(f"the chain {chain.key} is given twice")
        wanted[chain.key] = chain
    moves = MOVES_TO_MAKE_ROOM if make_room or preempt else 0
    planner = Planner(snapshot, settings or Settings())
    return planner.plan_of(planner.answer(Question(list(wanted.values()), moves, preempt)))
