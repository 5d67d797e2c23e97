"""Brings this node to what the chains ask of it. Only the chains that have changed are touched."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from chainfit.model.chain import ChainKey
from chainfit_adapters.agent import pods
from chainfit_adapters.agent.chains import Chain
from chainfit_adapters.agent.guard import guard_tunnel
from chainfit_adapters.agent.kernel.namespaces import Host, Namespace
from chainfit_adapters.agent.kernel.netlink import netlink_in
from chainfit_adapters.agent.layout import Uplink, has_uplink_port
from chainfit_adapters.agent.switch import KERNEL_ERRORS, NodeSettings, Switch, stored_keys
from chainfit_adapters.kubernetes.steering.transparent import HOLD, STEERED

log = logging.getLogger("chainfit.agent")


class Capture(NamedTuple):
    inode: int
    uplink: Uplink
    ports: tuple[tuple[ChainKey, str], ...]
    """The chains that its traffic passes, in that order, each with its interface in the pod."""
    is_client: bool


class Signal(NamedTuple):
    pod: Namespace
    word: str

    def send(self) -> None:
        with netlink_in(self.pod) as netlink:
            pods.set_alias(netlink, "in", self.word)


class Node:
    def __init__(self, host: Host, settings: NodeSettings) -> None:
        self._host = host
        self._settings = settings
        keys = stored_keys(host, settings.folder)
        self.switches = {key: Switch(key, host, settings) for key in keys}
        """Replaced, never changed, since other threads read it."""
        self.pods: Mapping[str, Namespace] = {}
        self.failed: set[ChainKey] = set()
        self.awaits_pods = False
        """Whether some pod that is bound to this node has no network namespace yet."""
        self._applied: dict[ChainKey, tuple[Chain, dict[str, Namespace]]] = {}
        self._captures: dict[str, Capture | None] = dict.fromkeys(self._attached())
        self._signals: dict[str, Signal] = {}
        self._guarded: set[str] | None = None

    def apply(
        self, chains: Sequence[Chain], frozen: Collection[ChainKey] = (), recheck: bool = False
    ) -> None:
        """`chains` are all those of the cluster, oldest first. `frozen` ones stay as they are.

        A chain that fails is noted in `failed`, and holds up no other.
        """
        self._guard(chains, frozen, recheck)
        address = self._settings.address
        here = [chain for chain in chains if any(m.node == address for m in chain.members)]
        wanted = {m.uid for chain in here for m in chain.members if m.node == address}
        self.pods = self._host.pod_namespaces(wanted | self._attached())
        self.awaits_pods = not wanted <= self.pods.keys()
        self.failed = set()
        # A pod is let go before its port is removed, and captured after its port is ready.
        self._capture(here, frozen)
        for chain in here:
            if chain.key not in frozen:
                with self._isolating(chain.key):
                    self._apply(chain, recheck)
        self._capture(here, frozen)
        self._signal(here)
        for key in self.switches.keys() - {chain.key for chain in here} - set(frozen):
            with self._isolating(key):
                self._remove(key)

    def remove_everything(self) -> None:
        self.apply([])
        with suppress(OSError):
            self._host.path(self._settings.folder).rmdir()

    @contextmanager
    def _isolating(self, *keys: ChainKey) -> Iterator[None]:
        try:
            yield
        except KERNEL_ERRORS as error:
            log.warning("%s: %s", ", ".join(map(str, keys)), error)
            self.failed.update(keys)
        except Exception:  # not even a fault of ours in one chain may hold up the others
            log.exception("%s", ", ".join(map(str, keys)))
            self.failed.update(keys)

    def _attached(self) -> set[str]:
        return {uid for switch in self.switches.values() for uid in switch.attachments}

    def _guard(self, chains: Sequence[Chain], frozen: Collection[ChainKey], recheck: bool) -> None:
        nodes = {member.node for chain in chains for member in chain.members}
        for key in self.switches.keys() & frozen:
            nodes |= self.switches[key].nodes
        if nodes != self._guarded or recheck:
            guard_tunnel(nodes, self._settings.address, self._settings.tunnel_port)
            self._guarded = nodes

    def _apply(self, chain: Chain, recheck: bool) -> None:
        local_pods = {
            member.uid: self.pods[member.uid]
            for member in chain.members
            if member.node == self._settings.address and member.uid in self.pods
        }
        if self._applied.get(chain.key) == (chain, local_pods) and not recheck:
            return
        self._applied.pop(chain.key, None)
        if chain.key not in self.switches:
            switch = Switch(chain.key, self._host, self._settings)
            self.switches = self.switches | {chain.key: switch}
        switch = self.switches[chain.key]
        is_complete = switch.apply(chain, local_pods, recheck)
        # A pod's filters and its signal belong to its interfaces, and went with any earlier ones.
        for uid in switch.newly_attached:
            self._signals.pop(uid, None)
            if uid in self._captures:
                self._captures[uid] = None
        switch.newly_attached.clear()
        if is_complete:
            self._applied[chain.key] = chain, local_pods
        else:
            self.failed.add(chain.key)

    def _remove(self, key: ChainKey) -> None:
        switch = self.switches[key]
        for uid, attachment in switch.attachments.items():
            if attachment.is_instance and uid in self.pods:
                with netlink_in(self.pods[uid]) as netlink:
                    pods.take_down_function(netlink)
        switch.remove()
        self.switches = {other: kept for other, kept in self.switches.items() if other != key}
        self._applied.pop(key, None)

    def _wanted_captures(
        self, chains: Sequence[Chain], frozen: Collection[ChainKey]
    ) -> dict[str, Capture]:
        uids = {c.key: [m.uid for m in c.members if has_uplink_port(m)] for c in chains}
        for key in self.switches.keys() & frozen:
            attachments = self.switches[key].attachments
            uids[key] = [uid for uid, a in attachments.items() if a.is_captured]
        captures: dict[str, Capture] = {}
        for key, members in uids.items():
            switch = self.switches.get(key)
            for uid in members:
                if switch and (found := switch.attachments.get(uid)):
                    earlier = captures[uid].ports if uid in captures else ()
                    ports = (*earlier, (key, switch.pod_interface))
                    captures[uid] = Capture(found.inode, found.uplink, ports, not found.is_instance)
        return captures

    def _capture(self, chains: Sequence[Chain], frozen: Collection[ChainKey]) -> None:
        wanted = self._wanted_captures(chains, frozen)
        for uid in self._captures.keys() - wanted.keys():
            with suppress(*KERNEL_ERRORS):  # the pod is ending
                if uid in self.pods:
                    with netlink_in(self.pods[uid]) as netlink:
                        pods.release(netlink)
            del self._captures[uid]
        for uid, capture in wanted.items():
            pod = self.pods.get(uid)
            if pod and pod.inode == capture.inode and self._captures.get(uid) != capture:
                names = [name for _, name in capture.ports]
                with (
                    self._isolating(*(key for key, _ in capture.ports)),
                    netlink_in(pod) as netlink,
                ):
                    self._captures[uid] = None
                    pods.capture(netlink, capture.uplink, names, drop_ipv6=capture.is_client)
                    for name in names:
                        pods.set_alias(netlink, name, STEERED)
                    self._captures[uid] = capture

    def _signal(self, chains: Sequence[Chain]) -> None:
        """Lets the containers of connected instances start, and holds those of deleted ones."""
        signals = {}
        for chain in (chain for chain in chains if chain.key in self.switches):
            attachments = self.switches[chain.key].attachments
            for instance in chain.instances:
                pod = self.pods.get(instance.uid)
                if pod is None or instance.uid not in attachments:
                    continue
                if has_uplink_port(instance) and not self._captures.get(instance.uid):
                    continue
                signal = Signal(pod, HOLD if instance.deleted_at else STEERED)
                if self._signals.get(instance.uid) == signal:
                    signals[instance.uid] = signal
                    continue
                with self._isolating(chain.key):
                    signal.send()
                    signals[instance.uid] = signal
        self._signals = signals

    def is_held(self, uid: str) -> bool:
        signal = self._signals.get(uid)
        return signal is not None and signal.word == HOLD

    def hold_all(self) -> None:
        """For an agent that stops: a pod that is deleted meanwhile waits for the next agent."""
        for signal in self._signals.values():
            with suppress(*KERNEL_ERRORS):  # the pod has ended
                if signal.word != HOLD:
                    Signal(signal.pod, HOLD).send()
