"""The nftables chains that belong to one local pod. `ruleset` joins them with the shared ones.

They are most of a large switch's rules and follow from a `LocalPod` alone, so they are cached, and
a change compiles only those of the pods that it concerns.
"""

from functools import lru_cache
from typing import NamedTuple

from chainfit_adapters.agent.chains import Client, Instance, Member
from chainfit_adapters.agent.expressions import (
    DESTINATION_MAC,
    IS_ICMP_ERROR,
    IS_INVALID,
    IS_REPLY,
    IS_STEERED,
    SOURCE,
    remember,
    send_to,
)
from chainfit_adapters.agent.kernel.nftables import (
    ACCEPT,
    DROP,
    Json,
    Rule,
    assign,
    goto,
    jump,
    match,
    meta,
)
from chainfit_adapters.agent.layout import (
    Field,
    Hop,
    Side,
    Target,
    Uplink,
    has_uplink_port,
    local_target,
    port_name,
)

SELECT = "select"

_CACHED_PODS = 1024
_POLICER_BURST_SECONDS = 0.1
_LARGEST_PACKET = 2**16


class LocalPod(NamedTuple):
    member: Member
    slot: int
    uplink: Uplink
    hop_in: Hop | None
    """None for a client, a tap, and a function that is bypassed."""
    hop_out: Hop | None
    last_hop: Hop | None
    limit: int | None
    """The bytes a second that it admits, if it is policed."""


def counter_name(function: str, direction: str) -> str:
    return f"{direction}.{function}"


# The names of chains that one module makes and the other leads to


def zone_chain(hop: Hop) -> str:
    return f"zone_{hop.zone}"


def forward_chain(hop: Hop) -> str:
    return f"forward_{hop.number}"


def reply_chain(hop: Hop) -> str:
    return f"reply_{hop.number}"


def tap_chain(function: str, direction: str) -> str:
    return f"tap_{direction}.{function}"


def to_in_chain(slot: int) -> str:
    return f"to_in_{slot}"


def back_to_chain(slot: int) -> str:
    return f"back_to_{slot}"


def to_network_chain(slot: int) -> str:
    return f"to_network_{slot}"


class PodRules:
    """Read only, once made."""

    def __init__(self, pod: LocalPod) -> None:
        self._pod = pod
        self.chains: dict[str, list[Rule]] = {}
        self.counters: set[str] = set()
        self.targets: set[Target] = set()
        self.shared: set[str] = set()
        """The chains that these lead to, which the switch must have."""
        self.zones: dict[str, str] = {}
        """By port, the chain that gives a packet its zone."""
        self.ports: dict[str, str] = {}
        """By port, the chain that steers a packet."""
        if has_uplink_port(pod.member):
            self._add_uplink()
        if pod.hop_in:
            self._add_receiver(pod.hop_in)
        if pod.hop_out:
            self._add_sender(pod.hop_out)

    def _add_uplink(self) -> None:
        pod = self._pod
        port = port_name(Side.POD, pod.slot)
        inbound = match(DESTINATION_MAC, pod.uplink.mac)
        onward = self._deliver(Side.NETWORK)
        rules = [[inbound, goto(self._inbound())]]
        if isinstance(pod.member, Client):
            rules += [
                [IS_REPLY, *onward],
                remember(Field.OWNER, pod.slot),
                [assign(meta("mark"), pod.slot)],
                [jump(self._shared(SELECT))],
            ]
        elif hop := pod.hop_in:
            # The resets and ICMP errors that a routed function's kernel sends by itself take the
            # pod's default route, and belong on the way back through the chain.
            answers = (match(SOURCE, pod.uplink.address, "!="), IS_ICMP_ERROR)
            rules += [[kind, jump(self._shared(reply_chain(hop)))] for kind in answers]
            if hop.zone:
                to_zone = ([kind, goto(zone_chain(hop))] for kind in answers)
                name = f"zone_of_pod_{pod.slot}"
                self.zones[port] = self._chain(name, [inbound, ACCEPT], *to_zone)
        self.ports[port] = self._chain(f"from_pod_{pod.slot}", *rules, onward)
        self._chain(to_network_chain(pod.slot), remember(Field.OWNER, pod.slot), onward)

    def _inbound(self) -> str:
        """Replies to steered flows go back through the chain, and the rest to the pod."""
        rules = [[IS_INVALID, DROP]]
        if hop := self._pod.last_hop:
            if hop.sender:
                rules.append([IS_REPLY, IS_STEERED, goto(self._shared(reply_chain(hop)))])
            else:
                rules += [[IS_REPLY, IS_STEERED, copy] for copy in self._reply_copies(hop)]
        return self._chain(f"to_pod_{self._pod.slot}", *rules, self._deliver(Side.POD))

    def _add_receiver(self, hop: Hop) -> None:
        pod = self._pod
        assert isinstance(pod.member, Instance)
        port = port_name(Side.IN, pod.slot)
        self.ports[port] = self._shared(reply_chain(hop))
        if hop.zone:
            self.zones[port] = zone_chain(hop)
        self._chain(
            to_in_chain(pod.slot),
            remember(Field.RECEIVER, pod.slot),
            _police(pod.limit) if pod.limit else [],
            [self._count(pod.member.function, "forward")],
            self._deliver(Side.IN),
        )

    def _add_sender(self, hop: Hop) -> None:
        pod = self._pod
        copies = ([copy] for copy in self._reply_copies(hop))
        if hop.sender is None:
            self._chain(back_to_chain(pod.slot), *copies, self._deliver(Side.POD))
            return
        count = [self._count(hop.sender, "reply")]
        self._chain(back_to_chain(pod.slot), *copies, count, self._deliver(Side.OUT))
        rules = [remember(Field.SENDER, pod.slot), [jump(self._shared(forward_chain(hop)))]]
        if hop.receiver is None and has_uplink_port(pod.member):
            # No pod owns the source address, so the last function has made it up.
            rules.append(self._deliver(Side.NETWORK))
        port = port_name(Side.OUT, pod.slot)
        self.ports[port] = self._chain(f"from_out_{pod.slot}", *rules)
        if hop.zone:
            self.zones[port] = zone_chain(hop)

    def _reply_copies(self, hop: Hop) -> list[Json]:
        return [jump(self._shared(tap_chain(function, "reply"))) for function in hop.taps]

    def _chain(self, name: str, *rules: Rule) -> str:
        self.chains[name] = [rule for rule in rules if rule]
        return name

    def _shared(self, name: str) -> str:
        self.shared.add(name)
        return name

    def _count(self, function: str, direction: str) -> Json:
        name = counter_name(function, direction)
        self.counters.add(name)
        return {"counter": name}

    def _deliver(self, side: Side) -> Rule:
        target = local_target(side, self._pod.slot, self._pod.uplink)
        self.targets.add(target)
        return send_to(target.mark)


@lru_cache(_CACHED_PODS)
def rules_of(pod: LocalPod) -> PodRules:
    return PodRules(pod)


def _police(rate: int) -> Rule:
    burst = max(int(rate * _POLICER_BURST_SECONDS), _LARGEST_PACKET)
    limit = {"rate": rate, "rate_unit": "bytes", "per": "second", "inv": True}
    return [{"limit": limit | {"burst": burst, "burst_unit": "bytes"}}, DROP]
