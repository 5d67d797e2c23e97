"""The `exact` policy: starts from the adaptive policy's answer, and improves or proves it.

The new chains of a plan go into one integer program. Its goals are minimised one after another,
each among the best solutions for those before it. That can take exponential time, so the policy is
bounded by the clock and by the size of the program, and says when it has no proof.
"""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ortools.sat.python import cp_model

from chainfit.cluster.ledger import Ledger
from chainfit.embedding.adaptive.policy import Adaptive
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.figures import figures_of
from chainfit.embedding.integer_program.choice import Choice
from chainfit.embedding.integer_program.formulation import Formulation, new_solver
from chainfit.embedding.integer_program.shapes import all_shapes, has_more_counts_than
from chainfit.embedding.integer_program.variables import Terms, total
from chainfit.embedding.policy import Policy, Refusal
from chainfit.embedding.request import Request
from chainfit.model.chain import ChainKey
from chainfit.model.plan import Proof
from chainfit.model.quantity import SECOND
from chainfit.model.snapshot import Snapshot
from chainfit.shaping.orders import best_orders
from chainfit.shaping.shape import Shape

MAX_VARIABLES = 150_000
"""Beyond this, building the program takes longer than solving it may."""
UNKNOWN = Proof(optimal=False, gap=1)


class Exact(Policy):
    splits = True

    def __init__(self) -> None:
        self._batch: _Batch | None = None
        self._fit_alone: set[ChainKey] = set()
        """The chains that the batch leaves out only for the sake of others."""

    def prepare(self, requests: Iterable[Request]) -> None:
        requests = list(requests)
        self._fit_alone = set()
        self._batch = batch = _Batch(requests) if len(requests) > 1 else None
        if batch and len(batch.choices) < batch.size:
            ledger = requests[0].ledger
            wider = [replace(r, hosts=ledger.open | ledger.released) for r in requests]
            if ledger.released.any():
                self._batch = batch = max(batch, _Batch(wider), key=lambda own: len(own.choices))
            left_out = (r for r in wider if r.chain.key not in batch.choices)
            self._fit_alone = {
                r.chain.key for r in left_out if Adaptive(last_resort=False).embed(r)
            }

    def embed(self, request: Request) -> Embedding | None:
        batch = self._batch
        # The batch knows each chain's first attempt only. A later one has fewer preferences.
        if batch is None or not (request.chain.key in batch.choices or batch.holds(request)):
            batch = _Batch([request])
        if (choice := batch.choices.get(request.chain.key)) is None:
            if request.chain.key in self._fit_alone:
                known = "the most" if batch.proof.optimal else "the most found"
                raise Refusal(
                    f"it is left out so that {len(batch.choices)} of the {batch.size} chains fit, "
                    f"{known} together"
                )
            return None
        if partial := choice.on(request):
            return partial.embedding()._replace(proof=batch.proof)
        if any(c.kind != "end" and not request.hosts[c.place] for c in choice.embedding.candidates):
            return None  # it needs a released host, and will be asked again with those
        fallback = Adaptive(last_resort=False).embed(request)
        return fallback and fallback._replace(proof=UNKNOWN)


class _Batch:
    """Most chains first, by priority; then revenue less cost; then few instances and hops."""

    def __init__(self, requests: Sequence[Request]) -> None:
        self._requests = requests
        self.size = len(requests)
        ledger = requests[0].ledger
        self._limits = requests[0].settings.exact
        self._deadline = time.monotonic() + self._limits.time_limit / SECOND
        shared = [f.name for r in requests for f in r.chain.spec.functions if f.shared]
        may_pool = len(shared) > len(set(shared))
        self._pooled = may_pool and ledger.platform.changes == "in-place"
        self._complete = self._pooled or not may_pool
        """Whether the program holds every solution there is."""
        self.choices: dict[ChainKey, Choice] = {}
        cost = self._warm_start(ledger)
        self.proof = UNKNOWN
        if shapes := self._shapes():
            self._solve(ledger, shapes, cost)
        if len(self.choices) == self.size and not cost:
            self.proof = Proof(optimal=True, gap=0)

    def holds(self, request: Request) -> bool:
        """Whether the batch was asked just this, released hosts aside."""
        return any(_terms(own) == _terms(request) for own in self._requests)

    def _warm_start(self, ledger: Ledger) -> float:
        """Takes the adaptive policy's answers as the first choices, and returns their cost."""
        running = tuple(map(ledger.placement, ledger.running))
        scratch = Ledger(Snapshot(ledger.substrate, running, ledger.platform))
        cost = 0.0
        for request in self._requests:
            on_scratch = replace(request, ledger=scratch if self.size > 1 else ledger)
            if not ledger.platform.validation_error(request.chain) and (
                embedding := Adaptive(last_resort=False).embed(on_scratch)
            ):
                placement = embedding.placement(on_scratch)
                cost += figures_of(placement, scratch).cost
                scratch.add(placement)
                self.choices[request.chain.key] = Choice(embedding)
        return cost

    def _shapes(self) -> list[list[Shape]] | None:
        """For each chain, as many as the program can hold. None if not even one each."""
        network = self._requests[0].ledger.network
        allowance = MAX_VARIABLES / self.size
        found = []
        for request in self._requests:
            shapes = list[Shape]()
            size = 0
            for shape in self._all_shapes(request):
                size += len(shape.edges) * network.routable + len(shape.nodes) * len(request.hosts)
                if size > allowance or len(shapes) == self._limits.max_shapes:
                    self._complete = False
                    if not shapes:
                        return None
                    break
                shapes.append(shape)
            found.append(shapes)
        return found

    def _all_shapes(self, request: Request) -> Iterator[Shape]:
        if request.ledger.platform.validation_error(request.chain):
            return
        known = self.choices.get(request.chain.key)
        if known:
            yield known.embedding.shape
        if has_more_counts_than(request, self._limits.max_shapes):
            self._complete = False
        # One more than is allowed, so that the caller sees when there are too many.
        most = self._limits.max_shapes + 1
        compositions = request.compositions(best_orders(request.chain.spec, most), most)
        for shape in all_shapes(request, compositions, self._limits.max_shapes):
            if not (known and shape == known.embedding.shape):
                yield shape

    def _solve(self, ledger: Ledger, shapes: list[list[Shape]], warm_cost: float) -> None:
        program = Formulation(ledger, self._pooled)
        refusals = dict[int, Terms]()
        for request, options in zip(self._requests, shapes, strict=True):
            spec = request.chain.spec
            refused = program.model.new_bool_var("")
            program.model.add_exactly_one([refused, *program.add(request, options)])
            refusals.setdefault(spec.priority, []).append((1, refused))
            program.money.append((spec.revenue, refused))
        program.close()
        money, scale = program.whole_money()
        left_out = [r.chain.spec for r in self._requests if r.chain.key not in self.choices]
        priorities = sorted(refusals, reverse=True)
        goals = [*(refusals[priority] for priority in priorities), money]
        to_beat = [sum(spec.priority == priority for spec in left_out) for priority in priorities]
        to_beat.append(
            math.ceil((warm_cost + sum(spec.revenue for spec in left_out)) * scale) + len(money)
        )
        gap = 0.0
        improved = False
        for goal, known in zip(goals, to_beat, strict=True):
            value, bound = self._minimise(program, goal, math.inf if improved else known)
            gap = gap or (value - bound) / max(value, 1)
            if value == math.inf:
                return
            improved |= value < known
            program.model.add(total(goal) <= int(value))
        self.proof = Proof(gap == 0, gap) if self._complete else UNKNOWN
        # The last goal only breaks ties, so it gets at most a fifth of the time.
        self._deadline = min(
            self._deadline, time.monotonic() + self._limits.time_limit / SECOND / 5
        )
        self._minimise(program, program.burden, math.inf)

    def _minimise(self, program: Formulation, goal: Terms, known: float) -> tuple[float, float]:
        """The value reached and its lower bound. `known` is that of the present choices."""
        if not goal or known == 0:
            return 0, 0
        program.model.clear_hints()  # type: ignore[no-untyped-call]
        program.hint({key: choice.embedding for key, choice in self.choices.items()})
        program.model.minimize(total(goal))
        solver = new_solver()
        solver.parameters.max_time_in_seconds = max(self._deadline - time.monotonic(), 0)
        if solver.solve(program.model) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
            return known, 0
        bound = max(solver.best_objective_bound, 0)
        if solver.objective_value > known:
            return known, min(bound, known)
        self.choices = {
            r.chain.key: Choice(found, self._pooled) for r, found in program.solution(solver)
        }
        return solver.objective_value, bound


def _terms(request: Request) -> tuple[object, ...]:
    return request.chain, request.replicas, request.spare, request.despite_soft_taints
