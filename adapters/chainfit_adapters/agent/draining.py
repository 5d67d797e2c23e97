"""Lets a deleted instance stop once its flows have ended, have been handed over, or time is up."""

import logging
import time
from collections import Counter

from chainfit.model.chain import ChainKey
from chainfit.model.quantity import SECOND
from chainfit_adapters.agent.chains import Chain, Instance
from chainfit_adapters.agent.handover import Listener, flows_into, hand_over
from chainfit_adapters.agent.layout import Layout
from chainfit_adapters.agent.node import Node, Signal
from chainfit_adapters.agent.switch import KERNEL_ERRORS, Switch
from chainfit_adapters.kubernetes.steering.transparent import DRAINED

SETTLE_SECONDS = 2
"""The time that the other nodes get to learn that an instance takes no new flows."""

log = logging.getLogger("chainfit.agent")


def _hands_over(chain: Chain, function: str | None = None) -> bool:
    stages = chain.config.stages if chain.config else ()
    return any(stage.state and function in (None, stage.function) for stage in stages)


def _successor(chain: Chain, leaving: Instance) -> Instance | None:
    """Its own replacement, or else the ready instance with the lowest name."""
    ready = [i for i in chain.working(leaving.function) if i.state == "ready"]
    return min(ready, key=lambda i: (i.name != leaving.name, i.name), default=None)


class Drainer:
    """`check` may take long, so it runs beside the thread that programs the node."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._listeners: dict[ChainKey, Listener] = {}
        self._first_seen: dict[str, float] = {}
        self._drained: set[str] = set()
        self.open_flows: Counter[ChainKey] = Counter()
        """Of the leaving instances."""

    def check(self) -> None:
        switches = self._node.switches
        layouts = {key: switch.layout for key, switch in switches.items() if switch.layout}
        self._listen({k: switches[k] for k, found in layouts.items() if _hands_over(found.chain)})
        leaving = {
            member.uid: (member, layout)
            for layout in layouts.values()
            for member in layout.local
            if isinstance(member, Instance) and member.deleted_at and self._node.is_held(member.uid)
        }
        self._first_seen = {uid: self._first_seen.get(uid, time.monotonic()) for uid in leaving}
        self._drained &= leaving.keys()
        open_flows: Counter[ChainKey] = Counter()
        for uid in leaving.keys() - self._drained:
            instance, layout = leaving[uid]
            key = layout.chain.key
            if time.monotonic() < self._first_seen[uid] + SETTLE_SECONDS:
                continue
            try:
                open_flows[key] += self._drain(switches[key], layout, instance)
            except KERNEL_ERRORS as error:
                log.warning("%s: cannot drain %s yet: %s", key, instance.name, error)
        self.open_flows = open_flows

    def _drain(self, switch: Switch, layout: Layout, instance: Instance) -> int:
        """Returns how many flows it still has."""
        chain = layout.chain
        local_pods = self._node.pods
        if instance.uid not in local_pods:
            return 0
        assert instance.deleted_at is not None
        timeout = chain.config.drain_timeout / SECOND if chain.config else 0
        is_late = time.time() >= instance.deleted_at + timeout
        flows = len(flows_into(switch, layout, instance)) if instance.state == "leaving" else 0
        if flows and not is_late:
            successor = _successor(chain, instance)
            if successor and _hands_over(chain, instance.function):
                moved = hand_over(switch, layout, local_pods, instance, successor)
                if moved:
                    log.info("%s: %s handed %d flows over", chain.key, instance.name, moved)
            return flows
        Signal(local_pods[instance.uid], DRAINED).send()
        self._drained.add(instance.uid)
        log.info("%s: %s may stop, with %d flows left", chain.key, instance.name, flows)
        return flows

    def _listen(self, switches: dict[ChainKey, Switch]) -> None:
        for key, listener in list(self._listeners.items()):
            if switches.get(key) is not listener.switch:
                self._listeners.pop(key).close()
        for key in switches.keys() - self._listeners.keys():
            try:
                self._listeners[key] = Listener(switches[key], lambda: self._node.pods)
            except OSError as error:
                log.warning("%s: cannot listen for handovers: %s", key, error)

    def close(self) -> None:
        self._listen({})
