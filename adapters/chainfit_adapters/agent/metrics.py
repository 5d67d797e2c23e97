"""The agent's /metrics. The kernel holds the counters, so they outlast a restart of the agent."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from chainfit.model.chain import ChainKey
from chainfit.model.traffic import Traffic
from chainfit_adapters.agent.chains import Chain
from chainfit_adapters.agent.draining import Drainer
from chainfit_adapters.agent.node import Node
from chainfit_adapters.agent.pod_rules import counter_name
from chainfit_adapters.agent.ruleset import ENTERED
from chainfit_adapters.agent.switch import KERNEL_ERRORS
from chainfit_adapters.kubernetes.steering.counting import INGRESS_BYTES

_CHAIN = ["namespace", "chain"]
_FUNCTION = [*_CHAIN, "function", "direction"]


def contested_pods(chains: list[Chain], node: str) -> dict[ChainKey, set[str]]:
    """By chain, the clients on the node of which another chain takes some of the same packets."""
    takers: dict[str, list[tuple[ChainKey, Traffic]]] = defaultdict(list)
    for chain in chains:
        for client in chain.clients:
            if chain.config and client.node == node:
                takers[client.uid].append((chain.key, chain.config.traffic))
    contested: dict[ChainKey, set[str]] = defaultdict(set)
    for uid, selections in takers.items():
        for (key, ours), (_, theirs) in permutations(selections, 2):
            if ours.shares_destinations(theirs):
                contested[key].add(uid)
    return contested


class AgentMetrics(Collector):
    def __init__(self, node: Node, drainer: Drainer, address: str) -> None:
        self._node = node
        self._drainer = drainer
        self._address = address

    def collect(self) -> Iterator[Metric]:
        sizes = CounterMetricFamily(
            "chainfit_chain_bytes", "Bytes handed to a function.", labels=_FUNCTION
        )
        packets = CounterMetricFamily(
            "chainfit_chain_packets", "Packets handed to a function.", labels=_FUNCTION
        )
        entered = CounterMetricFamily(
            INGRESS_BYTES, "Bytes that this node's clients sent into a chain.", labels=_CHAIN
        )
        conflicts = GaugeMetricFamily(
            "chainfit_chain_conflicting_pods",
            "Clients of which another chain selects the same traffic.",
            labels=_CHAIN,
        )
        draining = GaugeMetricFamily(
            "chainfit_chain_draining_flows", "Flows that leaving instances keep.", labels=_CHAIN
        )
        switches = self._node.switches
        chains = [switch.layout.chain for switch in switches.values() if switch.layout]
        contested = contested_pods(chains, self._address)
        open_flows = self._drainer.open_flows
        for chain in chains:
            if chain.config is None:
                continue
            labels = [chain.key.namespace, chain.config.name]
            conflicts.add_metric(labels, len(contested.get(chain.key, ())))
            draining.add_metric(labels, open_flows.get(chain.key, 0))
            with suppress(*KERNEL_ERRORS):  # the chain is being removed
                counters = switches[chain.key].counters()
                if ENTERED in counters:
                    entered.add_metric(labels, counters[ENTERED].bytes)
                for stage in chain.config.stages:
                    for direction in ("forward", "reply"):
                        if count := counters.get(counter_name(stage.function, direction)):
                            packets.add_metric([*labels, stage.function, direction], count.packets)
                            sizes.add_metric([*labels, stage.function, direction], count.bytes)
        yield from (sizes, packets, entered, conflicts, draining)
        yield GaugeMetricFamily(
            "chainfit_agent_failing_chains",
            "Chains that this node could not be programmed for. The log says why.",
            len(self._node.failed),
        )
