"""Gives the chains that have lost instances or paths new ones, leaving room for one another."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from chainfit.embedding.request import Request
from chainfit.errors import UnsafePlanError
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.plan import Decision
from chainfit.planner.attempts import widest_attempt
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

    def repair_jointly(self, chains: Sequence[ServiceChain]) -> dict[ChainKey, Decision]:
        """Books those that the joint search finds a way for."""
        requests = (replace(self._placer.request_for(c), only_displaced=True) for c in chains)
        return {
            placement.key: self._placer.book(request, placement, "repaired")
            for request, placement in solve_jointly(list(filter(_might_fit, requests)))
        }


def _might_fit(request: Request) -> bool:
    """False if its lost instances would lack room even with no other chain to repair."""
    with revising(request):
        return bool(request.displaced) and shortage(widest_attempt(request)) is None
