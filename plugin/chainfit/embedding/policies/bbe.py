"""BBE and MBBE: layer by layer, search outwards for the functions, then back from each merger.

These are the published breadth-first methods for chains with parallel layers. BBE keeps every
combination, so it is exponential in the layers. MBBE bounds each step.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice, product

import networkx as nx

from chainfit.cluster.network import Path
from chainfit.embedding.candidates import Candidates
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.policies.layered import cheapest_paths, layered_shape
from chainfit.embedding.policy import Policy, Refusal
from chainfit.embedding.request import Request
from chainfit.shaping.shape import Shape

MAX_PATHS = 64
"""Equally short paths between two nodes, of which a lattice has exponentially many."""


class Bbe(Policy):
    mini = False

    def embed(self, request: Request) -> Embedding | None:
        shape = layered_shape(request)
        return _Search(request, shape, self.mini).run() if shape else None


class Mbbe(Bbe):
    """Bounds the forward search, takes cheapest paths only, and keeps few ways for each merger."""

    mini = True


class _Search:
    def __init__(self, request: Request, shape: Shape, mini: bool) -> None:
        self._request = request
        self._shape = shape
        self._mini = mini
        self._limits = request.settings.bbe
        self._network = request.ledger.network
        self._router = cheapest_paths(request)
        self._into = shape.edges_into()
        self._berths = [Candidates(request, shape, node) for node in shape.nodes]
        self._places = [set(candidates.places()) for candidates in self._berths]
        self._graph = nx.Graph(
            (a.tail, a.head) for a in self._network.arcs[: self._network.routable]
        )
        self._graph.add_nodes_from(range(len(self._network.names)))
        self._built = 0

    def run(self) -> Embedding | None:
        partials = [PartialPlacement(self._request, self._shape)]
        layers = self._layers()
        for layer in layers:
            partials = [
                done
                for partial in partials
                if not self._spent(len(layers))
                for done in self._through(partial, layer)
            ]
            partials.sort(key=_cost)
            self._built = 0 if self._mini else self._built
        return partials[0].embedding() if partials else None

    def _spent(self, layers: int) -> bool:
        """MBBE extends the cheapest first, and drops the rest past a layer's share."""
        return self._mini and self._built > self._limits.max_candidates // (10 * layers)

    def _layers(self) -> list[list[int]]:
        stage_of = {name: i for i, stage in enumerate(self._shape.stages) for name in stage}
        nodes = self._shape.nodes
        by_stage = groupby(range(len(nodes)), lambda i: stage_of.get(nodes[i].function, -1 - i))
        return [list(layer) for _, layer in by_stage]

    def _through(self, partial: PartialPlacement, layer: list[int]) -> list[PartialPlacement]:
        if self._shape.nodes[layer[0]].role == "end":
            return list(self._assignments(partial, [sorted(self._places[layer[0]])], None))
        starts = (
            [partial.candidates[-1].place] if partial.candidates else sorted(self._places[layer[0]])
        )
        found: list[PartialPlacement] = []
        for start in starts[: self._limits.max_searched]:
            most = self._limits.max_searched if self._mini else len(self._graph)
            # The first set that has every function may lack the room, so the search goes on.
            for forward in self._covering(self._graph, start, layer, most):
                if ways := self._within(partial, layer, forward):
                    found += ways
                    break
        return found

    def _covering(
        self, graph: nx.Graph, start: int, layer: list[int], most: int
    ) -> Iterator[set[int]]:
        """The nodes ever further from `start`, from when they can serve the whole layer."""
        reached: set[int] = set()
        for ring in nx.bfs_layers(graph, start):
            reached.update(ring[: most - len(reached)])
            if all(self._places[node] & reached for node in layer):
                yield reached
            if len(reached) >= most:
                return

    def _within(
        self, partial: PartialPlacement, layer: list[int], forward: set[int]
    ) -> list[PartialPlacement]:
        region = self._graph.subgraph(forward)
        found = []
        for last in sorted(self._places[layer[-1]] & forward):
            for backward in self._covering(region, last, layer, len(forward)):
                choices = [*(sorted(self._places[node] & backward) for node in layer[:-1]), [last]]
                ways = sorted(
                    self._assignments(partial, choices, None if self._mini else region), key=_cost
                )
                found += ways[: self._limits.max_kept] if self._mini else ways
                if ways or len(layer) == 1:
                    break
        return found

    def _assignments(
        self, partial: PartialPlacement, choices: Sequence[list[int]], region: nx.Graph | None
    ) -> Iterator[PartialPlacement]:
        """Every way to put the next nodes on these places, by every shortest path in `region`."""
        if not choices:
            yield partial
            return
        node = len(partial.candidates)
        for place in choices[0]:
            for candidate, paths in (
                (b, p)
                for b in self._berths[node].at(place)
                for p in self._routes(partial, place, region)
            ):
                self._built += 1
                if self._built > self._limits.max_candidates:
                    if self._mini:
                        return
                    raise Refusal(
                        f"bbe would have to build more than {self._limits.max_candidates:,} "
                        "partial solutions; use mbbe or adaptive, or raise bbe.maxCandidates"
                    )
                if extended := partial.extended(candidate, self._router, paths):
                    yield from self._assignments(extended, choices[1:], region)

    def _routes(
        self, partial: PartialPlacement, place: int, region: nx.Graph | None
    ) -> Iterable[Sequence[Path] | None]:
        sources = [
            partial.candidates[edge.source].place for edge in self._into[len(partial.candidates)]
        ]
        if region is None or not all(source in region for source in sources):
            return [None]
        names = self._network.names
        ways = (nx.all_shortest_paths(region, source, place) for source in sources)
        return product(
            *([tuple(names[n] for n in way) for way in islice(each, MAX_PATHS)] for each in ways)
        )


def _cost(partial: PartialPlacement) -> tuple[float, float]:
    return partial.money, partial.length
