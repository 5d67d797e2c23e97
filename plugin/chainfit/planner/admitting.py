"""Decides the wanted chains of one question, in the order in which they get the room.

Higher priority comes first, whether a chain is new, grows or needs repair. Among equals, repairs
come before edits, and edits before new chains. Each kind goes largest first, so that the order of
the files does not count. If that leaves some out, repairs are solved jointly and new chains are
tried smallest first.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby

from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.plan import ChangeKind, Decision
from chainfit.model.quantity import CPU
from chainfit.planner.attempts import attempts
from chainfit.planner.displacing import Displacer
from chainfit.planner.moving import Mover
from chainfit.planner.placing import Placer
from chainfit.planner.question import Answer, Question
from chainfit.planner.remedy import by_hand, diagnose
from chainfit.planner.repairing import Repairer
from chainfit.shaping.traffic import serial

_TURNS: dict[ChangeKind, int] = {"repaired": 0, "updated": 1, "new": 2, "unchanged": 3}

Outcomes = dict[ChainKey, Decision | None]
"""In the order of booking. None for a chain that found no room, and has not been told why yet."""


class Admission:
    def __init__(self, question: Question, placer: Placer, mover: Mover, explain: bool) -> None:
        self._question = question
        self._placer = placer
        self._explain = explain
        self._ledger = placer.ledger
        self._repairer = Repairer(placer, mover)
        self._displacer = Displacer(question, placer, mover)
        self._decided: dict[ChainKey, Decision] = {}
        self._edited: list[ServiceChain] = []
        self._running_pools = set(self._ledger.pools) if len(question.wanted) > 1 else None

    def run(self) -> Answer:
        """The decisions are in the order of `wanted`."""
        wanted = self._question.wanted
        kinds = {chain.key: self._kind_of(chain) for chain in wanted}
        ranked = list(wanted)
        if len(ranked) > 1:
            ranked.sort(key=lambda c: self._rank(c, kinds[c.key]))
            self._edited = [chain for chain in ranked if kinds[chain.key] == "updated"]
            # A chain whose edit is booked cannot be preempted, so `preempt` puts off shrinking.
            if self._ledger.platform.changes == "in-place" and not self._question.preempt:
                self._decided |= self._displacer.shrink(self._edited)
        try:
            for kind, chains in groupby(ranked, key=lambda chain: kinds[chain.key]):
                self._decide(self._undecided(chains), kind)
        finally:
            self._ledger.unstarted = set()
        turns = {key: turn for turn, key in enumerate(self._decided)}
        answer = self._displacer.done
        answer.decisions = [self._final(chain.key, turns[chain.key]) for chain in wanted]
        return answer

    def _kind_of(self, chain: ServiceChain) -> ChangeKind:
        is_new = chain.key not in self._ledger.running
        return "new" if is_new else self._placer.kind_of(self._placer.request_for(chain))

    def _rank(self, chain: ServiceChain, kind: ChangeKind) -> tuple[object, ...]:
        # Chains that need nothing come last, since a more urgent one may yet preempt them.
        rank = (kind == "unchanged", -chain.spec.priority, _TURNS[kind])
        if kind == "unchanged" or self._question.first_come:
            return rank
        return *rank, -self._size(chain), chain.key

    def _size(self, chain: ServiceChain) -> int:
        """The CPU that it must find room for."""
        request = self._placer.request_for(chain)
        if request.previous and request.displaced:
            lost = (i for i in request.previous.instances if i.name in request.displaced)
            return sum(instance.resources.get(CPU, 0) for instance in lost)
        return sum(cpu for _, cpu in request.shaper.demands(serial(chain.spec.functions)))

    def _undecided(self, chains: Iterable[ServiceChain]) -> list[ServiceChain]:
        return [chain for chain in chains if chain.key not in self._decided]

    def _decide(self, chains: list[ServiceChain], kind: ChangeKind) -> None:
        if kind == "repaired" and (outcomes := self._repaired_together(chains)):
            self._settle(chains, outcomes)
            return
        if kind == "new":
            placer = self._placer
            placer.policy.prepare(next(attempts(placer.request_for(chain))) for chain in chains)
        for _, group in groupby(chains, key=lambda chain: chain.spec.priority):
            equals = self._undecided(group)
            if kind == "new":
                outcomes = self._best_of(equals, self._in_turn, self._smallest_first)
            elif kind == "repaired":
                outcomes = self._best_of(equals, self._in_turn, self._repaired_jointly)
            else:
                outcomes = self._in_turn(equals)
                if any(map(_is_placed, outcomes.values())):  # one edit may make room for another
                    outcomes = self._once_more(equals, outcomes)
            self._settle(equals, outcomes)

    def _repaired_together(self, chains: list[ServiceChain]) -> Outcomes | None:
        """All priorities at once, unless one that is left out may yet displace the lower ones."""
        with self._placer.bookings.trial() as trial:
            outcomes = self._best_of(chains, self._in_turn, self._repaired_jointly)
            priorities = {chain.spec.priority for chain in chains}
            left_out = not all(map(_is_placed, outcomes.values()))
            if left_out and len(priorities) > 1 and self._question.may_displace:
                return None
            trial.keep()
            return outcomes

    def _place(self, chain: ServiceChain) -> Decision | None:
        placer = self._placer
        request = placer.request_for(chain)
        kind = placer.kind_of(request)
        if self._running_pools is not None:
            self._ledger.unstarted = self._ledger.pools.keys() - self._running_pools
        if kind == "unchanged":
            return placer.unchanged(request)
        return self._repairer.repair(request) if kind == "repaired" else placer.place(request, kind)

    def _in_turn(self, chains: Sequence[ServiceChain]) -> Outcomes:
        return {chain.key: self._place(chain) for chain in chains}

    def _smallest_first(self, chains: Sequence[ServiceChain]) -> Outcomes | None:
        alike = all(chain.spec == chains[0].spec for chain in chains)
        return None if alike else self._in_turn(sorted(chains, key=self._size))

    def _repaired_jointly(self, chains: Sequence[ServiceChain]) -> Outcomes | None:
        repaired = self._repairer.repair_jointly(chains)
        return self._once_more(chains, dict(repaired.items())) if repaired else None

    def _once_more(self, chains: Sequence[ServiceChain], outcomes: Outcomes) -> Outcomes:
        placed: Outcomes = {key: d for key, d in outcomes.items() if _is_placed(d)}
        return placed | self._in_turn([chain for chain in chains if chain.key not in placed])

    def _best_of(
        self,
        chains: Sequence[ServiceChain],
        usual: Callable[[Sequence[ServiceChain]], Outcomes],
        other: Callable[[Sequence[ServiceChain]], Outcomes | None],
    ) -> Outcomes:
        """Books the usual way, unless the other places more chains, higher priorities first."""
        bookings = self._placer.bookings
        if len(chains) == 1 and chains[0].key not in self._ledger.running:
            return usual(chains)
        with bookings.trial() as trial:
            first = usual(chains)
            if None not in first.values():
                trial.keep()
                return first
        with bookings.trial() as trial:
            second = other(chains)
            if second and _priorities_placed(second) > _priorities_placed(first):
                trial.keep()
                return second
        return usual([chain for chain in chains if _is_placed(first[chain.key])]) | {
            key: decision for key, decision in first.items() if not _is_placed(decision)
        }

    def _settle(self, chains: Sequence[ServiceChain], outcomes: Outcomes) -> None:
        """Records the outcomes. A chain left without room has room made for it, or is told why."""
        self._decided |= {key: d for key, d in outcomes.items() if d and d.placement}
        for chain in chains:
            if chain.key in self._decided:
                continue
            known = outcomes[chain.key]
            wants_room = not (known and known.rejection and known.rejection.cause != "quota")
            if wants_room and self._question.may_displace:
                request = self._placer.request_for(chain)
                self._decided |= self._displacer.admit(request, self._decided, self._edited)
            if chain.key not in self._decided:
                self._decided[chain.key] = known or self._rejected(chain)

    def _rejected(self, chain: ServiceChain) -> Decision:
        placer = self._placer
        request = placer.request_for(chain)
        rejection = diagnose(request, placer.policy_for(request), with_remedy=self._explain)
        if self._explain:
            advice = self._displacer.advice_on_moves(request, self._decided)
            remedies = filter(None, (advice, rejection.remedy))
            rejection = rejection._replace(remedy="; or ".join(remedies) or by_hand(rejection))
        return Decision(chain, rejection=rejection, change=placer.kind_of(request))

    def _final(self, key: ChainKey, turn: int) -> Decision:
        decision = self._decided[key]
        if decision.placement and self._ledger.pools:  # later chains may have grown what it shares
            return decision._replace(placement=self._ledger.placement(key), turn=turn)
        return decision._replace(turn=turn) if turn else decision


def _is_placed(decision: Decision | None) -> bool:
    return bool(decision and decision.placement)


def _priorities_placed(outcomes: Outcomes) -> list[int]:
    """Compares as more if the first priority at which two outcomes differ has more chains."""
    placed = (d.chain.spec.priority for d in outcomes.values() if d and d.placement)
    return sorted(placed, reverse=True)
