"""Takes every instance off the closed hosts, in the least disruptive way that works.

Three searches are tried in turn. The first migrates the instances one by one, largest first, each
to its cheapest host. The second solves for all of them at once, and may split. The third, for when
that is too large or finds no way for all, moves what it can and reshapes the rest chain by chain.
"""

from collections.abc import Iterator
from dataclasses import replace

from chainfit.embedding.request import Request
from chainfit.errors import UnsafePlanError
from chainfit.model.chain import ChainKey
from chainfit.model.change import Change
from chainfit.model.placement import Placement
from chainfit.model.plan import Blocked, Migration
from chainfit.model.quantity import CPU
from chainfit.planner.bookings import Resident
from chainfit.planner.joint import solve_jointly
from chainfit.planner.moving import Mover
from chainfit.planner.placing import Placer, revising, search
from chainfit.planner.question import Answer, Question
from chainfit.rules import mobility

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
        self._leaving = {self._ledger.hosts[host].name for host in question.closed}

    def run(self) -> Answer:
        """Books nothing if some instance is blocked, unless the question is `partial`."""
        question, ledger = self._question, self._ledger
        with self._bookings.trial() as trial:
            for host in question.closed:
                self._bookings.close(host)
            usable = ledger.open | ledger.released
            self._targets = usable if question.targets is None else usable & question.targets
            pinned = [
                _blocked(resident, f"it {reason}")
                for resident in self._residents()
                if (reason := self._why_immovable(resident))
            ]
            if pinned and not question.partial:
                return Answer(blocked=pinned)
            answer = self._move_all()
            answer.blocked += pinned
            if answer.blocked and not question.partial:
                return Answer(blocked=answer.blocked)
            trial.keep()
            return answer

    def _residents(self) -> list[Resident]:
        return [r for host in self._question.closed for r in self._bookings.residents(host)]

    def _why_immovable(self, resident: Resident) -> str | None:
        if mobility.is_on_failed_host(self._ledger, resident.instance):
            return "is on a host that is down, from which nothing can migrate"
        return self._mover.why_immovable(resident)

    def _waiting(self) -> list[Resident]:
        """The instances that are still there and may move, by priority and then size."""
        running = self._ledger.running
        movable = [r for r in self._residents() if not self._why_immovable(r)]
        return sorted(
            movable, key=lambda r: (-max(running[k].chain.spec.priority for k in r.chains), -r.cpu)
        )

    def _move_all(self) -> Answer:
        answer = self._all_by_migration()
        hopeless = self._lacks_cpu() and not self._question.partial
        if not answer.blocked or self._question.migrations_only or hopeless:
            return answer
        if not self._lacks_cpu():
            with self._bookings.trial() as trial:
                answer = self._jointly()
                if not self._waiting():
                    trial.keep()
                    return answer
        return self._as_far_as_possible()

    def _lacks_cpu(self) -> bool:
        """Whether the targets together have too little, even if splitting trims some oversize."""
        ledger = self._ledger
        free = ledger.free(CPU)[self._targets].clip(min=0).sum()
        whole = (
            resident.cpu
            for resident in self._waiting()
            if not resident.instance.shared
            and ledger.running[resident.chains[0]]
            .chain.spec.function(resident.instance.function)
            .most_instances
            == 1
        )
        return bool(sum(whole) > free or not free)

    def _migrate(self, resident: Resident) -> Migration | None:
        costs = self._mover.costs(resident, self._leaving, self._question.packs_tightly)
        if (suggested := self._question.suggested.get(resident.key)) is not None:
            costs[suggested] = _SUGGESTED
        return self._mover.migrate_to_cheapest(resident, costs, self._targets)

    def _all_by_migration(self) -> Answer:
        """Books all moves or none. An instance whose place the others took goes first next time."""
        order = self._waiting()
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
        pending = solve_jointly([self._request(key) for key in self._waiting_chains()])
        # One chain may need the bandwidth that another gives up, so go round until none is left.
        for _ in range(len(pending)):
            for solution in list(pending):
                placement = solution.placement()
                if placement and (done := self._carry_over(solution.request, placement)):
                    answer.extend(done)
                    pending.remove(solution)
        return answer

    def _as_far_as_possible(self) -> Answer:
        answer = Answer(migrations=list(filter(None, map(self._migrate, self._waiting()))))
        for key in self._waiting_chains():
            request = self._request(key)
            with revising(request):
                found = search(request, self._placer.policy_for(request))
            if found and (done := self._carry_over(request, found[0])):
                answer.extend(done)
        for resident in self._waiting():
            answer.blocked.append(
                _blocked(resident, self._mover.why_stuck(resident, self._targets))
            )
        return answer

    def _waiting_chains(self) -> list[ChainKey]:
        return list(dict.fromkeys(key for resident in self._waiting() for key in resident.chains))

    def _request(self, key: ChainKey) -> Request:
        placement, ledger = self._ledger.placement(key), self._ledger
        displaced = frozenset(r.instance.name for r in self._waiting() if key in r.chains)
        # The ledger's own mask lets the attempts take up released hosts last.
        hosts = ledger.open if self._question.targets is None else self._targets
        settings = self._bookings.settings
        return Request(placement.chain, ledger, settings, hosts, placement, displaced, True)

    def _carry_over(self, request: Request, placement: Placement) -> Answer | None:
        """Books a placement as migrations where instances keep their size, and else as an edit."""
        key, answer = placement.key, Answer()
        planned = {instance.name: instance for instance in placement.instances}
        with self._bookings.trial() as trial:
            for resident in self._waiting():
                new = planned.get(resident.instance.name) if key in resident.chains else None
                if new and new.resources == resident.instance.resources:
                    migration = self._mover.migrate(resident, self._ledger.index[new.host])
                    answer.migrations += filter(None, [migration])
            if key in self._waiting_chains():
                migrated = replace(request, previous=self._ledger.placement(key))
                try:
                    decision = self._placer.book(migrated, placement, "updated")
                except UnsafePlanError:  # it needed a migration that its links do not allow
                    return None
                if decision.rejection or any(_loses_guarded_state(decision.diff)):
                    return None
                answer.decisions.append(decision)
            trial.keep()
        return answer


def _loses_guarded_state(change: Change | None) -> Iterator[bool]:
    for step in change.steps if change and change.before else ():
        assert change is not None and change.before is not None
        function = change.before.chain.spec.function(step.instance.function)
        yield step.loses_state and not function.allow_state_loss


def _blocked(resident: Resident, reason: str) -> Blocked:
    return Blocked(resident.chains[0], resident.instance.name, resident.instance.host, reason)
