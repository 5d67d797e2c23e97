"""Gives the chains that have lost instances or paths new ones, leaving room for one another."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from chainfit.embedding.request import Request
from chainfit.errors import UnsafePlanError
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.plan import Decision
from chainfit.planner.joint import solve_jointly
from chainfit.planner.moving import Mover
from chainfit.planner.placing import Placer, revising
from chainfit.planner.rejection import shortage


class Repairer:
    def __init__(self, placer: Placer, mover: Mover) -> None:
        self._placer = placer
        self._mover = mover

    def repair(self, request: Request) -> Decision | None:
        """Instances that still run are moved only if the lost ones fit no other way."""
        placer = self._placer
        if request.displaced and (placement := self._mover.with_lost_replaced(request)):
            with suppress(UnsafePlanError):  # the quick way leaves the links to be checked here
                return placer.book(request, placement, "repaired")
        decision = placer.place(replace(request, only_displaced=True), "repaired")
        return decision or placer.place(request, "repaired")

    def might_fit(self, chain: ServiceChain) -> bool:
        """False if its lost instances would lack room even with no other chain to repair."""
        request = self._only_lost(chain)
        with revising(request):
            return bool(request.displaced) and shortage(request) is None

    def repair_jointly(self, chains: Sequence[ServiceChain]) -> dict[ChainKey, Decision]:
        """Those that the joint search has found a way for."""
        done = {}
        pending = solve_jointly([self._only_lost(c) for c in chains if self.might_fit(c)])
        # One chain may need the bandwidth that another gives up, so go round until none is left.
        for _ in range(len(pending)):
            for solution in list(pending):
                if placement := solution.placement():
                    pending.remove(solution)
                    done[placement.key] = self._placer.book(solution.request, placement, "repaired")
        return done

    def _only_lost(self, chain: ServiceChain) -> Request:
        return replace(self._placer.request_for(chain), only_displaced=True)
