"""Shortest paths over the arcs that still have room. SciPy loads on first use: it is slow to."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from chainfit.cluster.network import Network, Path, Vector

Lengths = Callable[[int], Vector]
"""The length of every routable arc for a flow of so many bits a second."""


class _Graphs:
    """The network as sparse matrices, whose weights are rewritten for each search."""

    def __init__(self, network: Network) -> None:
        from scipy.sparse.csgraph import dijkstra

        self.dijkstra = dijkstra
        self.size = len(network.names)
        arcs = network.arcs[: network.routable]
        self.tails = np.array([arc.tail for arc in arcs], np.int32)
        self.heads = np.array([arc.head for arc in arcs], np.int32)
        self.forward, self.forward_order = self._matrix(self.tails, self.heads, self.size)
        # Reversed, plus one extra node with an arc to every other.
        everywhere = np.arange(self.size, dtype=np.int32)
        self.backward, self.backward_order = self._matrix(
            np.concatenate([self.heads, np.full_like(everywhere, self.size)]),
            np.concatenate([self.tails, everywhere]),
            self.size + 1,
        )

    @staticmethod
    def _matrix(
        rows: NDArray[np.int32], columns: NDArray[np.int32], size: int
    ) -> tuple[Any, NDArray[np.intp]]:
        from scipy.sparse import csr_array

        order = np.lexsort((columns, rows))
        starts = np.searchsorted(rows[order], np.arange(size + 1)).astype(np.int32)
        return csr_array((np.ones(len(rows)), columns[order], starts), shape=(size, size)), order


_GRAPHS: WeakKeyDictionary[Network, _Graphs] = WeakKeyDictionary()


class Router:
    """Remembers its searches, so it is good only while the network's free bandwidth stands."""

    def __init__(self, network: Network, lengths: Lengths | None = None) -> None:
        self.network = network
        self._lengths = lengths or (lambda _: np.ones(network.routable))
        self._usable: dict[int, Vector] = {}
        self._trees: dict[tuple[int, int], tuple[Vector, NDArray[np.int32]]] = {}

    @property
    def _graphs(self) -> _Graphs:
        if self.network not in _GRAPHS:
            _GRAPHS[self.network] = _Graphs(self.network)
        return _GRAPHS[self.network]

    def lengths(self, bps: int) -> Vector:
        """Infinite on the arcs that cannot take the flow."""
        if bps not in self._usable:
            free = self.network.free[self.network.arc_channels]
            usable = ((free >= bps) | (bps == 0)) & ~self.network.cut
            self._usable[bps] = np.where(usable, self._lengths(bps), np.inf)
        return self._usable[bps]

    def _search(self, lengths: Vector, sources: list[int]) -> tuple[Vector, NDArray[np.int32]]:
        graphs = self._graphs
        graphs.forward.data = lengths[graphs.forward_order]
        distances, before = graphs.dijkstra(
            graphs.forward, indices=sources, return_predecessors=True
        )
        return distances, before

    def explore(self, sources: Iterable[int], bps: int) -> None:
        """Searches from several sources in one call, which is much cheaper than one by one."""
        if missing := sorted({source for source in sources if (source, bps) not in self._trees}):
            for source, *tree in zip(
                missing, *self._search(self.lengths(bps), missing), strict=True
            ):
                self._trees[source, bps] = (tree[0], tree[1])

    def distances(self, source: int, bps: int) -> Vector:
        if (source, bps) not in self._trees:
            self.explore([source], bps)
        return self._trees[source, bps][0]

    def _trace(self, distances: Vector, before: NDArray[np.int32], target: int) -> Path | None:
        if distances[target] == math.inf:
            return None
        path = []
        while target >= 0:
            path.append(self.network.names[target])
            target = int(before[target])
        return tuple(reversed(path))

    def path(self, source: int, target: int, bps: int) -> Path | None:
        """On racks the one path there is, whether or not it has room."""
        names = self.network.names
        if source == target:
            return (names[source],)
        if self.network.is_tree:
            return self.network.tree_path(names[source], names[target])
        return self._trace(self.distances(source, bps), self._trees[source, bps][1], target)

    def detour(
        self,
        source: int,
        target: int,
        bps: int,
        taken: Mapping[int, int],
        paid: Iterable[int] = (),
        reply: int = 0,
    ) -> Path | None:
        """A path beside the traffic `taken` on some channels. Arcs that are `paid` come free.

        With `reply`, the way back has room for that too.
        """
        network = self.network
        if network.is_tree or source == target:
            return self.path(source, target, bps)
        free = network.free.copy()
        free[list(taken)] -= list(taken.values())
        usable = ((free[network.arc_channels] >= bps) | (bps == 0)) & ~network.cut
        if reply:
            half_duplex = network.arc_channels == network.reverse_channels
            usable &= free[network.reverse_channels] >= reply + bps * half_duplex
        lengths = np.where(usable, self._lengths(bps), np.inf)
        lengths[[arc for arc in paid if arc < network.routable]] = 1e-9
        distances, before = self._search(lengths, [source])
        return self._trace(distances[0], before[0], target)

    def cheapest_onward(self, lengths: Vector, arrival: Vector, must_leave: bool = False) -> Vector:
        """For each node, the least sum of a path from it and the `arrival` cost at its end."""
        graphs = self._graphs
        graphs.backward.data = np.concatenate([lengths, arrival])[graphs.backward_order]
        onward: Vector = graphs.dijkstra(graphs.backward, indices=graphs.size)[:-1]
        if not must_leave:
            return onward
        after_one_arc = np.full(graphs.size, np.inf)
        np.minimum.at(after_one_arc, graphs.tails, lengths + onward[graphs.heads])
        return after_one_arc
