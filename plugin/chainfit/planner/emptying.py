"""Takes every instance off the closed hosts, in the least disruptive way that works.

Three searches are tried in turn. The first migrates the instances one by one, largest first, each
to its cheapest host. The second solves for all of them at once, and may split. The third, for when
that is too large or finds no way for all, moves what it can and reshapes the rest chain by chain.
Consolidation leaves out the second. There the solver would free only one more host in hundreds,
and loading it costs the controller 65 MB.
"""

from collections.abc import Iterator
from dataclasses import replace

from chainfit.embedding.request import Request
from chainfit.errors import UnsafePlanError
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Blocked, Decision, Migration
from chainfit.model.quantity import CPU
from chainfit.planner.bookings import Resident
from chainfit.planner.joint import solve_jointly
from chainfit.planner.moving import Mover
from chainfit.planner.placing import Placer, revising, search
from chainfit.planner.question import Answer, Question
from chainfit.rules import capacity, mobility

ORDERS_TRIED = 4
_SUGGESTED = -1e9
"""A cost that puts the suggested target before every other."""


class Emptying:
    def __init__(self, question: Question, placer: Placer, mover: Mover) -> None:
        self._question = question
        self._placer = placer
        self._mover = mover
        self._bookings = placer.bookings
        self._ledger = placer.ledger
        self._targets = self._ledger.open | self._ledger.released
        self._targets[list(question.closed)] = False
        if question.targets is not None:
            self._targets &= question.targets
        self._leaving = {self._ledger.hosts[host].name for host in question.closed}

    def run(self) -> Answer:
        """Books nothing if some instance is blocked, unless the question is `partial`."""
        question = self._question
        with self._bookings.trial() as trial:
            for host in question.closed:
                self._bookings.close(host)
            movable, pinned = self._residents()
            if pinned and not question.partial:
                return Answer(blocked=pinned)
            answer = self._move_all(movable)
            answer.blocked += pinned
            if answer.blocked and not question.partial:
                return Answer(blocked=answer.blocked)
            trial.keep()
            return answer

    def _residents(self) -> tuple[list[Resident], list[Blocked]]:
        """The instances still there: those that may move, by priority and size, and the others."""
        running = self._ledger.running
        movable = []
        pinned = []
        for host in self._question.closed:
            for resident in self._bookings.residents(host):
                if reason := self._why_immovable(resident):
                    pinned.append(_blocked(resident, f"it {reason}"))
                else:
                    movable.append(resident)
        movable.sort(key=lambda r: (-max(running[k].chain.spec.priority for k in r.chains), -r.cpu))
        return movable, pinned

    def _why_immovable(self, resident: Resident) -> str | None:
        if mobility.is_on_failed_host(self._ledger, resident.instance):
            return "is on a host that is down, from which nothing can migrate"
        return self._mover.why_immovable(resident)

    def _waiting(self) -> list[Resident]:
        return self._residents()[0]

    def _move_all(self, movable: list[Resident]) -> Answer:
        answer = self._all_by_migration(movable)
        if not answer.blocked or self._question.migrations_only:
            return answer
        if self._lacks_cpu():
            if not self._question.partial:
                return answer
        elif not self._question.packs_tightly:
            with self._bookings.trial() as trial:
                answer = self._jointly()
                if not self._waiting():
                    trial.keep()
                    return answer
        return self._as_far_as_possible()

    def _lacks_cpu(self) -> bool:
        """Whether the targets together have too little even for what cannot get any smaller."""
        ledger = self._ledger
        needed = 0
        for resident in self._waiting():
            spec = ledger.running[resident.chains[0]].chain.spec
            function = spec.function(resident.instance.function)
            if function.most_instances == 1 and not function.shared:
                needed += resident.cpu
        return needed > capacity.free_in_all(ledger, CPU, self._targets)

    def _migrate(self, resident: Resident) -> Migration | None:
        costs = self._mover.costs(resident, self._leaving, self._question.packs_tightly)
        if (suggested := self._question.suggested.get(resident.key)) is not None:
            costs[suggested] = _SUGGESTED
        return self._mover.migrate_to_cheapest(resident, costs, self._targets)

    def _all_by_migration(self, order: list[Resident]) -> Answer:
        """Books all moves or none. An instance whose place the others took goes first next time."""
        for _ in range(ORDERS_TRIED):
            with self._bookings.trial() as trial:
                migrations = []
                for resident in order:
                    if (migration := self._migrate(resident)) is None:
                        blocked = _blocked(resident, self._mover.why_stuck(resident, self._targets))
                        break
                    migrations.append(migration)
                else:
                    trial.keep()
                    return Answer(migrations=migrations)
            if not migrations or not self._mover.possible_targets(resident, self._targets).any():
                break
            order.insert(0, order.pop(len(migrations)))
        return Answer(blocked=[blocked])

    def _jointly(self) -> Answer:
        # The program moves a shared instance for each chain apart, so those go first, whole.
        shared = [resident for resident in self._waiting() if len(resident.chains) > 1]
        answer = Answer(migrations=list(filter(None, map(self._migrate, shared))))
        for request, placement in solve_jointly(list(map(self._request, self._waiting_chains()))):
            answer.extend(self._carry_over(request, placement))
        return answer

    def _as_far_as_possible(self) -> Answer:
        answer = Answer(migrations=list(filter(None, map(self._migrate, self._waiting()))))
        for key in self._waiting_chains():
            for request in self._ways_to_reshape(key):
                with revising(request):
                    found = search(request, self._placer.policy_for(request))
                if found:
                    answer.extend(self._carry_over(request, found[0]))
                    break
        for resident in self._waiting():
            answer.blocked.append(
                _blocked(resident, self._mover.why_stuck(resident, self._targets))
            )
        return answer

    def _ways_to_reshape(self, key: ChainKey) -> Iterator[Request]:
        request = self._request(key)
        yield request
        # A function that `survives` may have an instance on every host. It can then leave one only
        # by becoming fewer and larger, which a drain is worth and consolidation is not.
        survives = request.chain.spec.survives != "none"
        held = any(instance.hold for instance in self._ledger.running[key].instances)
        if survives and not held and not self._question.packs_tightly:
            yield replace(request, only_displaced=False)

    def _waiting_chains(self) -> list[ChainKey]:
        return list(dict.fromkeys(key for resident in self._waiting() for key in resident.chains))

    def _request(self, key: ChainKey) -> Request:
        placement = self._ledger.placement(key)
        ledger = self._ledger
        displaced = frozenset(r.instance.name for r in self._waiting() if key in r.chains)
        # The ledger's own mask lets the attempts take up released hosts last.
        hosts = ledger.open if self._question.targets is None else self._targets
        settings = self._bookings.settings
        return Request(placement.chain, ledger, settings, hosts, placement, displaced, True)

    def _carry_over(self, request: Request, placement: Placement) -> Answer:
        """Books a placement as migrations where instances keep their size, and else as an edit.

        If that cannot be done safely, it books nothing and the answer is empty.
        """
        key = placement.key
        answer = Answer()
        planned = {instance.name: instance for instance in placement.instances}
        with self._bookings.trial() as trial:
            for resident in self._waiting():
                new = planned.get(resident.instance.name) if key in resident.chains else None
                if new and new.resources == resident.instance.resources:
                    migration = self._mover.migrate(resident, self._ledger.index[new.host])
                    answer.migrations += filter(None, [migration])
            if key in self._waiting_chains():
                decision = self._as_edit(request, placement)
                if decision is None:
                    return Answer()
                answer.decisions.append(decision)
            trial.keep()
        return answer

    def _as_edit(self, request: Request, placement: Placement) -> Decision | None:
        """An edit starts instances anew, so it is no way out for one whose state is guarded."""
        running = self._ledger.placement(placement.key)
        for step in self._bookings.change_to(placement).steps:
            function = placement.chain.spec.function(step.instance.function)
            if step.loses_state and not function.allow_state_loss:
                return None
        try:
            decision = self._placer.book(replace(request, previous=running), placement, "updated")
        except UnsafePlanError:  # another chain's migration has taken the room since the search
            return None
        return decision if decision.placement else None


def _blocked(resident: Resident, reason: str) -> Blocked:
    return Blocked(resident.chains[0], resident.instance.name, resident.instance.host, reason)
