"""The fast search, which places a new chain on a network of racks in about a millisecond.

It draws assignments from the segment search and from bin packing, the best and quickest first, and
takes the first that keeps the rules on paths. Those rules play no other part, so a limit that does
not bind changes no decision. If none keeps them, it searches again for the shortest paths, and
then with the functions split ever finer.
"""

from collections.abc import Iterator

from chainfit.embedding.adaptive.assignment import Assignment
from chainfit.embedding.adaptive.local_search import improved
from chainfit.embedding.adaptive.packing import Packer
from chainfit.embedding.adaptive.problem import Goal, Problem
from chainfit.embedding.adaptive.segments import Segments
from chainfit.embedding.counts import even_levels
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU
from chainfit.rules import capacity
from chainfit.shaping.layers import may_run_in_parallel
from chainfit.shaping.traffic import Composition, serial

CROSSINGS_TOLERATED = 1
"""A whole chain that changes rack more often than this is compared with a split one."""
INSTANCE_IN_CROSSINGS = 0.04
"""The crossings that an extra instance must save at φ = 0.5. Fitted on the datacenter benchmark.

It must save twice as many at φ = 1/3, and at φ = 0 no saving is enough.
"""


def suits(request: Request) -> bool:
    """Whether the fast search sees every choice that there is to make for this chain."""
    spec = request.chain.spec
    ledger = request.ledger
    offers = ledger.substrate.offers_of if ledger.platform.rentals else {}
    may_rent = offers and any(w and w.image in offers for w in (*spec.functions, spec.balancer))
    may_branch = ledger.platform.layers and may_run_in_parallel(spec)
    return ledger.network.is_tree and not (request.previous or may_rent or may_branch)


class FastSearch:
    def __init__(self, request: Request) -> None:
        self._request = request
        self.hosts_have_room = False
        """After a search that failed: whether the hosts, each as a whole, had room."""
        self.limits_bind = False
        """Whether `maxHops` or `maxDelay` alone has ruled out some assignment."""

    def run(self) -> Embedding | None:
        found = []
        for order in self._request.orders():
            for assignment in self._assignments(serial(order)):
                self.hosts_have_room = True
                embedding = assignment.embedding()
                if assignment.fits_cells() and self._paths_serve(embedding):
                    found.append((assignment, embedding))
                    break
        if len(found) > 1:
            found.sort(key=lambda pair: _burden(pair[0]))
        return found[0][1] if found else None

    def _paths_serve(self, embedding: Embedding) -> bool:
        if not self._request.ledger.network.has_room_for(embedding.links()):
            return False
        keeps_limits = embedding.keeps_limits(self._request)
        self.limits_bind |= not keeps_limits
        return keeps_limits

    def _assignments(self, composition: Composition) -> Iterator[Assignment]:
        """The caller asks for the next only if the paths so far were too long or too full."""
        request = self._request
        problem = Problem.of(request, composition)
        last = None
        for last in _best_first(problem) if problem else ():
            yield last
        if last:
            yield from _by_segments(Problem.of(request, composition, "traffic"))
        if last and self.limits_bind:
            # Neighbours that are split alike form lanes, each of which needs fewer hosts.
            spec = request.chain.spec
            goal: Goal = "traffic" if spec.max_hops is None else "hops"
            for lanes in [1] * (goal == "hops") + even_levels(request):
                yield from _by_segments(Problem.of(request, composition, goal, lanes))


def _by_segments(problem: Problem | None) -> Iterator[Assignment]:
    if problem:
        segments = Segments(problem)
        splits = (False, True) if problem.may_split else (False,)
        yield from filter(None, map(segments.search, splits))


def _best_first(problem: Problem) -> Iterator[Assignment]:
    """Each later one takes longer to find."""
    segments = Segments(problem)
    packer = None
    whole = segments.search(split=False)
    if whole is None:
        if _lacks_cpu(problem):
            return
        packer = Packer(problem, ports=True)
        whole = improved(packer.run(split=False))
    if whole and whole.traffic()[0] <= CROSSINGS_TOLERATED * problem.peak:
        yield whole
        whole = None
    split = segments.search(split=True) if problem.may_split else None
    if split and split.traffic()[0] >= problem.peak:
        split = improved(split)
    split_first = whole and split and _splitting_pays(whole, split)
    yield from filter(None, (split, whole) if split_first else (whole, split))
    if packer and (tight := improved(packer.run(split=True))):
        yield tight
    # A host whose port is nearly full can still take a piece of a function, or a whole chain.
    if packer is None or (problem.connected != problem.request.hosts).any():
        packer = Packer(problem, ports=False)
        packed = packer.run(split=False) or packer.run(split=True)
        yield from filter(None, [improved(packed, ports=False)])


def _lacks_cpu(problem: Problem) -> bool:
    request = problem.request
    needed = sum(stage.cpu for stage in problem.stages if not stage.function.shared)
    return needed > capacity.free_in_all(request.ledger, CPU, request.hosts)


def _splitting_pays(whole: Assignment, split: Assignment) -> bool:
    """The more hosts have only fragments left, the less an instance that uses one has to save."""
    problem = whole.problem
    if _licences(split) > _licences(whole):
        return False
    saved = (whole.traffic()[0] - split.traffic()[0]) / max(problem.peak, 1)
    extra = sum(split.shape.counts().values()) - sum(whole.shape.counts().values())
    phi = problem.request.ledger.phi(problem.request.settings.scarce_band)
    return phi * saved > (1 - phi) * extra * INSTANCE_IN_CROSSINGS


def _licences(assignment: Assignment) -> float:
    nodes = assignment.shape.nodes
    return sum(n.workload.licence_cost for n in nodes if n.workload and not assignment.join_of(n))


def _burden(assignment: Assignment) -> tuple[float, ...]:
    """Ranks the answers for different orders of the functions."""
    nodes = assignment.shape.nodes
    cpu = sum(assignment.takes(node).get(CPU, 0) for node in nodes)
    inbound = sum(node.inbound for node in nodes)
    return _licences(assignment), len(nodes), cpu, *assignment.traffic(), inbound
