"""The paths of the integer program: each edge is one unit of flow between the hosts of its ends."""

import math
from collections import defaultdict
from collections.abc import Iterable

import networkx as nx
from ortools.sat.python.cp_model import CpModel, IntVar

from chainfit.cluster.network import Network, Path
from chainfit.embedding.integer_program.variables import Option, Terms, total
from chainfit.model.quantity import MBPS
from chainfit.shaping.shape import Edge

HEAVIEST_HOP = 10
"""The burden of all a chain's traffic on one arc. An arc that carries next to nothing counts 1."""


class Flows:
    def __init__(self, model: CpModel, network: Network, money: Terms, burden: Terms) -> None:
        """What the paths cost is added to `money` and `burden`."""
        self._model = model
        self._network = network
        self._money = money
        self._burden = burden
        self.carried: dict[int, Terms] = defaultdict(list)
        """By channel, the traffic that is put on it."""
        self._copies: dict[tuple[int, int], IntVar] = {}
        """By sender and arc, the multicast traffic of the present option, which pays only once."""

    def add(self, option: Option) -> None:
        self._copies = {}
        option.arcs = [self._route(option, edge) for edge in option.shape.edges]
        spec = option.request.chain.spec
        if spec.max_hops is not None:
            self._limit(option, spec.max_hops, timed=False)
        if spec.max_delay is not None:
            self._limit(option, spec.max_delay, timed=True)

    def _arcs_for(self, option: Option, edge: Edge) -> Iterable[int]:
        """On racks only the arcs up from a possible sender and down to a possible receiver."""
        network = self._network
        if not network.is_tree:
            return [arc for arc in range(network.routable) if not network.cut[arc]]
        core = network.substrate.switch_of[""]
        senders, receivers = (
            {network.names[candidate.place] for candidate, _ in option.candidates[node]}
            for node in (edge.source, edge.target)
        )
        paths = [network.tree_path(sender, core) for sender in senders]
        paths += [network.tree_path(core, receiver) for receiver in receivers]
        return sorted({arc for path in paths for arc in network.arcs_of(path)})

    def _route(self, option: Option, edge: Edge) -> dict[int, IntVar]:
        network = self._network
        model = self._model
        arcs = {
            i: model.new_bool_var("")
            for i in self._arcs_for(option, edge)
            if edge.bps <= max(network.free[network.arcs[i].channel], 0)
        }
        surplus: dict[int, Terms] = defaultdict(list)
        for node, sign in ((edge.source, 1), (edge.target, -1)):
            for candidate, used in option.candidates[node]:
                surplus[candidate.place].append((sign, used))
        ports = {} if network.is_tree else self._ports(surplus)
        for i, crossed in arcs.items():
            model.add_implication(crossed, option.chosen)
            surplus[network.arcs[i].tail].append((-1, crossed))
            surplus[network.arcs[i].head].append((1, crossed))
        for terms in surplus.values():
            model.add(total(terms) == 0)
        for i, crossed in (arcs | ports).items():
            self._charge(option, edge, i, crossed)
        return arcs

    def _ports(self, surplus: dict[int, Terms]) -> dict[int, IntVar]:
        """On a graph, a host's port is crossed only by flows that begin or end at the host."""
        network = self._network
        ports = {}
        for host in surplus:
            if host < len(network.substrate.hosts) and network.free[2 * host] < math.inf:
                for channel, sign in ((2 * host, 1), (2 * host + 1, -1)):
                    port = ports[network.routable + channel] = self._model.new_bool_var("")
                    self._model.add(port >= sign * total(surplus[host]))
        return ports

    def _charge(self, option: Option, edge: Edge, arc: int, crossed: IntVar) -> None:
        share = edge.bps / max(option.request.chain.spec.bandwidth, edge.bps, 1)
        self._burden.append((1 + round((HEAVIEST_HOP - 1) * share), crossed))
        if edge.reply:
            self._load(arc ^ 1, edge.reply, crossed)  # opposite arcs are numbered in pairs
        if not edge.multicast:
            self._load(arc, edge.bps, crossed)
            return
        rates = {e.bps for e in option.shape.edges if e.multicast and e.source == edge.source}
        unit = math.gcd(*rates) or 1
        if (edge.source, arc) not in self._copies:
            self._copies[edge.source, arc] = self._model.new_int_var(0, max(rates) // unit, "")
            self._load(arc, unit, self._copies[edge.source, arc])
        self._model.add(self._copies[edge.source, arc] >= edge.bps // unit * crossed)

    def _load(self, arc: int, bps: int, times: IntVar) -> None:
        self.carried[self._network.arcs[arc].channel].append((bps, times))
        self._money.append((self._network.arcs[arc].price * bps / MBPS, times))

    def _limit(self, option: Option, limit: int, timed: bool) -> None:
        """Each node is done no sooner than all its senders, plus the way and its own work."""
        _, nodes, edges = option.shape
        work = [n.workload.latency if timed and n.workload and not n.is_tap else 0 for n in nodes]
        done = [self._model.new_int_var(0, limit, "") for _ in nodes]
        for own, finished in zip(work, done, strict=True):
            self._model.add(finished >= own * option.chosen)
        for edge, arcs in zip(edges, option.arcs, strict=True):
            if not nodes[edge.target].is_tap:
                travel = [(self._network.arcs[i].delay if timed else 1, v) for i, v in arcs.items()]
                arrival = done[edge.source] + total(travel)
                self._model.add(done[edge.target] >= arrival + work[edge.target] * option.chosen)

    def path(self, source: int, target: int, arcs: list[int]) -> Path:
        """A flow may hold loops that cost nothing. The path leaves them out."""
        graph = nx.DiGraph(self._network.arcs[i][:2] for i in arcs)
        graph.add_node(source)
        return tuple(self._network.names[node] for node in nx.shortest_path(graph, source, target))
