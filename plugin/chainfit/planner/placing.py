"""Places one chain, new or running: searches for each attempt in turn, and books what is found."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from chainfit.embedding.figures import figures_of
from chainfit.embedding.policy import Policy, Refusal, policy_named
from chainfit.embedding.request import Request
from chainfit.errors import UnsafePlanError
from chainfit.model.chain import ServiceChain
from chainfit.model.change import diff
from chainfit.model.placement import Placement
from chainfit.model.plan import ChangeKind, Decision, Proof, Rejection
from chainfit.planner.attempts import attempts, widest_attempt
from chainfit.planner.bookings import Bookings
from chainfit.planner.notes import notes_on
from chainfit.planner.rejection import plainly_impossible
from chainfit.rules import limits, mobility

Found = tuple[Placement, Proof | None]


def revising(request: Request) -> AbstractContextManager[None]:
    """While inside, the ledger shows what the request may count on from its running version."""
    if request.previous is None:
        return nullcontext()
    return request.ledger.revising(request.chain.key, request.in_place)


def search(request: Request, policy: Policy) -> Found | None:
    """The first attempt that succeeds. To be called inside `revising`.

    Failing is slow, so a chain that fails its first attempt tries the widest next. Only if that
    fits are those between worth a search. Under `survives` the widest does not cover the others.
    """
    remaining = attempts(request)
    if request.chain.spec.survives != "none":
        return next(filter(None, (_embed(request, each, policy) for each in remaining)), None)
    if found := _embed(request, next(remaining), policy):
        return found
    relaxed = list(remaining)
    widest = _embed(request, relaxed.pop(), policy) if relaxed else None
    between = (_embed(request, each, policy) for each in relaxed)
    return widest and next(filter(None, between), widest)


def fits_somehow(request: Request, policy: Policy) -> Placement | None:
    """Like `search`, for a caller to whom the chain's preferences do not matter."""
    if request.chain.spec.survives != "none":
        found = search(request, policy)
    else:
        found = _embed(request, widest_attempt(request), policy)
    return found[0] if found else None


def _embed(request: Request, attempt: Request, policy: Policy) -> Found | None:
    if (embedding := policy.embed(attempt)) is None:
        return None
    placement = embedding.placement(attempt)
    if attempt.chain is not request.chain:
        placement = replace(placement, chain=request.chain)
    return placement, embedding.proof


def refused_by_verifier(error: UnsafePlanError) -> Rejection:
    """A search has broken a rule. That must not hold up the other chains of the plan."""
    return Rejection("policy", f"{error}. This is a fault in chainfit; please report it")


class Placer:
    def __init__(self, bookings: Bookings, editor: Policy, explain: bool) -> None:
        """`editor` is the policy for chains that run already."""
        self.bookings = bookings
        self.ledger = bookings.ledger
        self.policy = policy_named(bookings.settings.policy)
        self._editor = editor
        self._explain = explain

    def policy_for(self, request: Request) -> Policy:
        return self._editor if request.previous else self.policy

    def request_for(self, chain: ServiceChain) -> Request:
        ledger = self.ledger
        settings = self.bookings.settings
        if chain.key not in ledger.running:
            return Request(chain, ledger, settings, ledger.open)
        previous = ledger.placement(chain.key)
        lost = mobility.lost_instances(ledger, settings, previous)
        return Request(chain, ledger, settings, ledger.open, previous, lost)

    def kind_of(self, request: Request) -> ChangeKind:
        """`unchanged` means that there is nothing to plan."""
        previous = request.previous
        ledger = self.ledger
        if previous is None:
            return "new"
        if previous.chain.spec != request.chain.spec or previous.platform != ledger.platform.name:
            return "updated"
        if request.displaced:
            return "repaired"
        fenced = any(mobility.is_on_failed_host(ledger, i) for i in previous.instances)
        return "unchanged" if fenced or limits.paths_serve(ledger, previous) else "repaired"

    def unchanged(self, request: Request) -> Decision:
        previous = request.previous
        assert previous is not None
        change = diff(previous, previous, self.ledger.platform)
        drifted = any(i.state in ("missing", "drifted") for i in previous.instances)
        notes = (*notes_on(request, change), *self._breaches(previous)) if self._explain else ()
        figures = figures_of(previous, self.ledger)
        kind: ChangeKind = "repaired" if drifted else "unchanged"
        return Decision(request.chain, previous, figures, None, kind, notes, diff=change)

    def _breaches(self, placement: Placement) -> list[str]:
        """The cluster can change under a chain. It stays all the same, since it runs."""
        if any(mobility.is_on_failed_host(self.ledger, i) for i in placement.instances):
            return []
        breach = self.bookings.verifier.breach(placement)
        return [f"it no longer runs as asked ({breach}); any edit plans it again"] if breach else []

    def place(self, request: Request, kind: ChangeKind) -> Decision | None:
        """None if the search finds nothing. Saying why is slow, so that is left to the caller."""
        if rejection := plainly_impossible(request):
            return Decision(request.chain, rejection=rejection, change=kind)
        try:
            with revising(request):
                found = search(request, self.policy_for(request))
        except Refusal as refusal:
            return Decision(request.chain, rejection=Rejection("policy", str(refusal)), change=kind)
        if found is None:
            return None
        try:
            return self.book(request, found[0], kind, proof=found[1])
        except UnsafePlanError as error:
            return Decision(request.chain, rejection=refused_by_verifier(error), change=kind)

    def try_to_place(self, request: Request) -> Decision | None:
        """Only a decision that places the chain."""
        decision = self.place(request, self.kind_of(request))
        return decision if decision and decision.placement else None

    def book(
        self, request: Request, placement: Placement, kind: ChangeKind, proof: Proof | None = None
    ) -> Decision:
        """Rejects it if its old and new copies cannot overlap. The verifier may raise."""
        ledger = self.ledger
        bookings = self.bookings
        change = bookings.safe_change_to(placement)
        if isinstance(change, Rejection):
            return Decision(request.chain, rejection=change, change=kind)
        placement = change.after or placement
        figures = figures_of(placement, ledger)
        notes = notes_on(request, change) if self._explain else ()
        bookings.book(change)
        hosts = dict.fromkeys([instance.host for instance in placement.instances])
        woken = tuple([host for host in hosts if ledger.released[ledger.index[host]]])
        for host in woken:
            bookings.wake(ledger.index[host])
        return Decision(
            request.chain,
            placement,
            figures,
            change=kind,
            notes=notes,
            wakes=woken,
            proof=proof,
            restarts=change.restarts,
            diff=change,
        )
