"""Chooses between the fast way for plain chains on racks and the general search."""

from collections.abc import Iterator
from dataclasses import replace

from chainfit.embedding.adaptive.assignment import Assignment, connected_hosts, with_balancers
from chainfit.embedding.adaptive.local_search import improved
from chainfit.embedding.adaptive.packing import Packer, pack
from chainfit.embedding.adaptive.search import ShapeSearch
from chainfit.embedding.adaptive.segments import Segments
from chainfit.embedding.partial_placement import Embedding
from chainfit.embedding.policy import Policy
from chainfit.embedding.request import Request
from chainfit.embedding.reuse import as_it_runs
from chainfit.model.quantity import CPU
from chainfit.shaping.layers import may_run_in_parallel
from chainfit.shaping.traffic import Composition, serial

MORE_ORDERS = 5
CROSSINGS_TOLERATED = 1
"""A whole chain that changes rack more often is compared with a split one."""
INSTANCE_IN_CROSSINGS = 0.04
"""What an extra instance must save at φ = 0.5. Twice that at φ = 1/3, and no saving does at 0."""


class Adaptive(Policy):
    splits = True

    def embed(self, request: Request) -> Embedding | None:
        if request.previous and (kept := as_it_runs(request)):
            return kept
        if not _is_plain(request):
            return ShapeSearch(request).run() or _in_other_orders(request)
        found, hosts_have_room = [], False
        for order in request.orders():
            for assignment in _assignments(request, serial(order)):
                embedding, hosts_have_room = assignment.embedding(request), True
                if request.ledger.network.has_room_for(embedding.links()):
                    found.append((assignment, embedding))
                    break
        if len(found) > 1:
            found.sort(key=lambda pair: _burden(request, pair[0]))
        if found:
            return found[0][1]
        # If it is the network that lacks room, only the general search can weigh that.
        return ShapeSearch(request).run() if hosts_have_room else None


def _in_other_orders(request: Request) -> Embedding | None:
    """Orders that carry more traffic are better than a rejection."""
    limit = request.settings.max_orders
    if request.chain.spec.order == "fixed" or request.quick or limit == 1:
        return None
    settings = request.settings.model_copy(update={"max_orders": MORE_ORDERS * limit})
    return ShapeSearch(replace(request, settings=settings, quick=True)).run()


def _is_plain(request: Request) -> bool:
    """Whether all that matters is what fits and how much traffic leaves hosts and racks."""
    spec, ledger = request.chain.spec, request.ledger
    return (
        ledger.network.is_tree
        and not (ledger.network.priced or ledger.offer_free or request.previous)
        and not ledger.partitioned
        and not (spec.ingress or spec.egress or may_run_in_parallel(spec))
        and spec.spread == "none"
        and spec.max_hops is None
        and spec.max_delay is None
        and not any(function.shared for function in spec.functions)
    )


def _assignments(request: Request, composition: Composition) -> Iterator[Assignment]:
    """The best first. Each later one takes longer to find."""
    least = sum(cpu for _, cpu in request.shaper.demands(composition))
    if least > request.ledger.free(CPU).clip(min=0).sum(where=request.hosts):
        return
    runs = Segments.of(request, composition)
    peak = max(item.inbound for item in runs.items)
    connected = connected_hosts(request, peak)
    within_ports, packer = replace(request, hosts=connected), None
    whole = with_balancers(request, composition, runs.lay(connected, split=False))
    if whole is None:
        packer = Packer(within_ports, composition)
        whole = improved(within_ports, packer.run(split=False))
    if whole and whole.traffic(request)[0] <= CROSSINGS_TOLERATED * peak:
        yield whole
    split = with_balancers(request, composition, runs.lay(connected, split=True))
    if split and split.traffic(request)[0] >= peak:
        split = improved(within_ports, split)
    split_first = whole and split and _splitting_pays(request, whole, split, peak)
    yield from filter(None, (split, whole) if split_first else (whole, split))
    if packer and (tight := improved(within_ports, packer.run(split=True))):
        yield tight
    if packer is None or (connected != request.hosts).any():
        yield from filter(None, [improved(request, pack(request, composition))])


def _splitting_pays(request: Request, whole: Assignment, split: Assignment, peak: float) -> bool:
    """The more hosts have only scraps left, the less an instance that uses one up has to save."""
    saved = (whole.traffic(request)[0] - split.traffic(request)[0]) / max(peak, 1)
    extra = sum(split.shape.counts().values()) - sum(whole.shape.counts().values())
    phi = request.ledger.phi(request.settings.scarce_band)
    return phi * saved > (1 - phi) * extra * INSTANCE_IN_CROSSINGS


def _burden(request: Request, assignment: Assignment) -> tuple[int, ...]:
    nodes = assignment.shape.nodes
    cpu = sum(node.resources[CPU] for node in nodes)
    return len(nodes), cpu, *assignment.traffic(request), sum(node.inbound for node in nodes)
