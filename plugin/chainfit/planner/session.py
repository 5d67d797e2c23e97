"""Places chains one after another on a ledger, each checked by the verifier before it is booked."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.pools import Pool
from chainfit.embedding.figures import figures_of
from chainfit.embedding.partial_placement import Embedding
from chainfit.embedding.policy import Policy, Refusal, policy_named
from chainfit.embedding.request import Request
from chainfit.errors import InputError, UnsafePlanError
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.change import diff
from chainfit.model.placement import Placement
from chainfit.model.plan import ChangeKind, Decision, Plan, Rejection
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.planner.health import lost_instances
from chainfit.planner.notes import notes_on
from chainfit.planner.rejection import explain, plainly_impossible
from chainfit.planner.remedy import find_remedy
from chainfit.planner.turnover import restarted, retired
from chainfit.verifier import Verifier


class Planner:
    """With `explain` off, decisions come without notes, and without remedies, which are slow."""

    def __init__(self, snapshot: Snapshot, settings: Settings, explain: bool = True) -> None:
        self.ledger = Ledger(snapshot)
        self._start, self._settings, self._explain = snapshot, settings, explain
        self._verifier = Verifier(replace(snapshot, chains=tuple(self.ledger.running.values())))
        self._policy = policy_named(settings.policy)
        # The published methods place new chains only. Changing a running one is always adaptive.
        self._reviser = policy_named("adaptive")

    def snapshot(self) -> Snapshot:
        """The cluster once all that was decided so far is carried out."""
        ledger = self.ledger
        hosts = (
            replace(
                host, released=bool(ledger.released[i]), schedulable=bool(ledger.schedulable[i])
            )
            for i, host in enumerate(ledger.hosts)
            if (host.released, host.schedulable) != (ledger.released[i], ledger.schedulable[i])
        )
        chains = tuple(map(ledger.placement, ledger.running))
        return replace(self._start.with_hosts(hosts), chains=chains)

    def place_all(self, chains: Sequence[ServiceChain]) -> list[Decision]:
        """Running chains first, then new ones by priority. The answers keep the given order."""
        ranked = sorted(chains, key=lambda chain: -chain.spec.priority)
        new = [chain for chain in ranked if chain.key not in self.ledger.running]
        decided, started = dict[ChainKey, Decision](), set(self.ledger.pools)

        def place_each(some: list[ServiceChain]) -> None:
            for chain in some:
                decided[chain.key] = self.place(chain)
                self.ledger.unstarted = self.ledger.pools.keys() - started

        place_each([chain for chain in ranked if chain.key in self.ledger.running])
        if any(d.placement and d.change == "updated" for d in decided.values()):  # may leave room
            place_each([d.chain for d in decided.values() if d.rejection])
        self._policy.prepare(
            [Request(c, self.ledger, self._settings, self.ledger.open) for c in new]
        )
        place_each(new)
        self.ledger.unstarted = set()
        return [self._with_final_sizes(decided[chain.key]) for chain in chains]

    def place(self, chain: ServiceChain) -> Decision:
        ledger = self.ledger
        request = Request(chain, ledger, self._settings, ledger.open)
        if chain.key not in ledger.running:
            return self._decide(request, self._policy, "new")
        previous = ledger.placement(chain.key)
        lost = lost_instances(previous, ledger, self._settings)
        request = replace(request, previous=previous, lost=lost)
        if previous.chain.spec != chain.spec or previous.platform != ledger.platform.name:
            return self._decide(request, self._reviser, "updated")
        if lost:
            return self._decide(request, self._reviser, "repaired")
        drifted = any(i.state in ("missing", "drifted") for i in previous.instances)
        notes = (*notes_on(request, previous), *self._breaches(previous)) if self._explain else ()
        figures = figures_of(previous, ledger)
        return Decision(
            chain,
            previous,
            figures,
            None,
            "repaired" if drifted else "unchanged",
            notes,
            diff=diff(previous, previous, ledger.platform),
        )

    def _breaches(self, placement: Placement) -> list[str]:
        """The cluster can change under a chain. It stays all the same, since it runs."""
        hosts = self.ledger.substrate.host_named
        if any(i.host not in hosts or hosts[i.host].down for i in placement.instances):
            return []
        breach = self._verifier.breach(placement)
        return [f"it no longer runs as asked ({breach}); any edit plans it again"] if breach else []

    def remove(self, key: ChainKey) -> None:
        """As a deletion would, it also shrinks the shared instances that the chain leaves."""
        placement = self.ledger.remove(key)
        self._verifier.release(key)
        for instance in placement.instances:
            if instance.load is not None and (
                pool := self.ledger.pools.get((key.namespace, instance.name))
            ):
                self._trim(pool)

    def trim_shared(self) -> list[Placement]:
        """Shrinks shared instances that chains have left, where that is safe. One chain of each."""
        pools = self.ledger.pools  # booking one trim renews the other pools of its chain
        return [p for name in list(pools) if (p := self._trim(pools[name]))]

    def _trim(self, pool: Pool) -> Placement | None:
        ledger, (key, member) = self.ledger, next(iter(pool.members.items()))
        wanted = pool.size_for(ledger.shaper(member.chain), member)
        if not wanted or wanted == pool.resources or not pool.may_resize(ledger.platform):
            return None
        placement, host = ledger.placement(key), ledger.index.get(pool.host)
        trimmed = placement.with_instance(placement.instance(pool.name)._replace(resources=wanted))
        restartable = host is not None and ledger.schedulable[host] and placement.ready
        return trimmed if restartable and self.try_book(trimmed) else None

    def try_book(self, placement: Placement) -> bool:
        """Books a placement that was made elsewhere, if the verifier accepts it."""
        try:
            self._verifier.admit(placement)
        except UnsafePlanError:
            return False
        self.ledger.add(placement)
        return True

    def take_back(self, placement: Placement) -> None:
        """Books a version of a chain that was booked before."""
        self._verifier.assume(placement)
        self.ledger.add(placement)

    def _decide(self, request: Request, policy: Policy, change: ChangeKind) -> Decision:
        ledger, chain = self.ledger, request.chain
        if request.previous is None:
            outcome = self._attempt(request, policy)
        else:
            with ledger.revising(chain.key):
                outcome = self._attempt(request, policy)
        if isinstance(outcome, Rejection):
            return Decision(chain, rejection=outcome, change=change)
        placement = outcome.placement(request)
        self._verifier.admit(placement, ledger.unstarted)
        figures = figures_of(placement, ledger)
        restarts = restarted(request, outcome)
        notes = notes_on(request, placement, restarts) if self._explain else ()
        retiring = retired(request, outcome)
        ledger.add(placement)
        for name, resources in retiring:
            ledger.take(name, resources)
        hosts = dict.fromkeys(ledger.index[instance.host] for instance in placement.instances)
        wakes = [host for host in hosts if ledger.released[host]]
        for host in wakes:
            ledger.restore(host)
        woken = tuple(ledger.hosts[host].name for host in wakes)
        return Decision(
            chain,
            placement,
            figures,
            None,
            change,
            notes,
            woken,
            outcome.proof,
            restarts,
            diff(request.previous, placement, ledger.platform),
        )

    def _attempt(self, request: Request, policy: Policy) -> Embedding | Rejection:
        """Oversized instances and released hosts are only better than a rejection."""
        ledger, attempts = self.ledger, [request]
        if request.previous and ledger.platform.changes != "in-place":
            attempts.append(replace(request, keeps_oversized=True))
        if ledger.released.any():
            attempts.append(replace(attempts[-1], hosts=ledger.open | ledger.released))
        widest = attempts[-1]
        rejection = plainly_impossible(widest)
        try:
            for attempt in () if rejection else attempts:
                if embedding := policy.embed(attempt):
                    return embedding
        except Refusal as refusal:
            return Rejection("policy", str(refusal))
        rejection = rejection or explain(widest, policy)
        if self._explain and rejection.cause != "platform":
            return find_remedy(widest, rejection, policy)
        return rejection

    def _with_final_sizes(self, decision: Decision) -> Decision:
        if decision.placement is None or not self.ledger.pools:
            return decision
        return decision._replace(placement=self.ledger.placement(decision.chain.key))


def plan(
    snapshot: Snapshot, chains: Iterable[ServiceChain], settings: Settings | None = None
) -> Plan:
    """Decides where each chain runs, or why it cannot. Pure and repeatable."""
    settings, chains = settings or Settings(), list(chains)
    seen: set[ChainKey] = set()
    for chain in chains:
        if chain.key in seen:
            raise InputError(f"the chain {chain.key} is given twice")
        seen.add(chain.key)
    planner = Planner(snapshot, settings)
    decisions = planner.place_all(chains)
    return Plan(snapshot, planner.snapshot(), settings.scarce_band, tuple(decisions))
