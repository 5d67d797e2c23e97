"""Chooses between the fast way for plain chains on racks and the general search."""

from chainfit.embedding.adaptive.packing import Packing, pack
from chainfit.embedding.adaptive.runs import lay_runs
from chainfit.embedding.adaptive.search import ShapeSearch
from chainfit.embedding.berths import Berth
from chainfit.embedding.draft import Embedding
from chainfit.embedding.policy import Policy
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU
from chainfit.shaping.layers import may_run_in_parallel
from chainfit.shaping.traffic import Composition, serial


class Adaptive(Policy):
    splits = True

    def embed(self, request: Request) -> Embedding | None:
        if not _is_plain(request):
            return ShapeSearch(request).run()
        packings = [p for order in request.orders() if (p := _pack(request, serial(order)))]
        if len(packings) > 1:
            packings.sort(key=lambda packing: _burden(request, packing))
        for packing in packings:
            embedding = _embedding(request, packing)
            if request.ledger.network.has_room_for(embedding.links()):
                return embedding
        # The hosts have room and the network has not, which only the general search can weigh.
        return ShapeSearch(request).run() if packings else None


def _is_plain(request: Request) -> bool:
    """Whether all that matters is what fits and how much traffic leaves hosts and racks."""
    spec, ledger = request.chain.spec, request.ledger
    return (
        ledger.network.is_tree
        and not (ledger.network.priced or ledger.offer_free or request.previous)
        and not (spec.ingress or spec.egress or may_run_in_parallel(spec))
        and spec.spread == "none"
        and spec.max_hops is None
        and spec.max_delay is None
        and not any(function.shared for function in spec.functions)
    )


def _pack(request: Request, composition: Composition) -> Packing | None:
    whole = request.shaper.shape(composition, {})
    if whole and (hosts := lay_runs(request, whole)):
        return Packing(whole, hosts)
    packing = pack(request, composition)
    if packing and (hosts := lay_runs(request, packing.shape)):
        return min(packing, Packing(packing.shape, hosts), key=lambda p: _burden(request, p))
    return packing


def _burden(request: Request, packing: Packing) -> tuple[int, int, int, int]:
    (_, nodes, edges), hosts, rack_of = packing.shape, packing.hosts, request.ledger.rack_of
    traffic = sum(
        bps * (1 + 2 * bool(rack_of[hosts[a]] != rack_of[hosts[b]]))
        for a, b, bps, _ in edges
        if hosts[a] != hosts[b]
    )
    cpu = sum(node.resources[CPU] for node in nodes)
    return len(nodes), cpu, traffic, sum(node.inbound for node in nodes)


def _embedding(request: Request, packing: Packing) -> Embedding:
    shape, hosts = packing
    network = request.ledger.network
    names = [network.names[host] for host in hosts]
    berths = [Berth(h, "start", node.resources) for h, node in zip(hosts, shape.nodes, strict=True)]
    paths = [network.tree_path(names[edge.source], names[edge.target]) for edge in shape.edges]
    return Embedding(shape, berths, paths)
