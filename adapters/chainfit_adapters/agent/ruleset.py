"""The nftables rules of a switch, and the targets that they lead to. `layout` has the design.

The chains that a switch's pods share are made here, and each pod's own in `pod_rules`. Together
they cost a packet a few hash table lookups, however many instances there are.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from chainfit_adapters.agent.chains import Client, Instance, Member
from chainfit_adapters.agent.expressions import (
    DESTINATION,
    DESTINATION_MAC,
    FROM_TUNNEL,
    HAS_PORTS,
    SOURCE,
    SOURCE_AND_MARK,
    SOURCE_MAC,
    by_hash,
    going_to,
    mark_bits,
    remember,
    send_to,
)
from chainfit_adapters.agent.kernel.nftables import (
    ACCEPT,
    DROP,
    NOTRACK,
    Json,
    Rule,
    Table,
    assign,
    assign_by_map,
    ct,
    goto,
    header,
    jump,
    match,
    meta,
    one_of,
    verdict_map,
)
from chainfit_adapters.agent.layout import (
    NO_INSTANCE,
    TUNNEL,
    Field,
    Hop,
    Layout,
    Side,
    Target,
    has_uplink_port,
    tunnel_mac,
)
from chainfit_adapters.agent.pod_rules import (
    SELECT,
    LocalPod,
    back_to_chain,
    counter_name,
    forward_chain,
    reply_chain,
    rules_of,
    tap_chain,
    to_in_chain,
    to_network_chain,
    zone_chain,
)

ENTERED = "entered"
"""The counter of what this node's clients send into the chain."""

_TAP_SEED = 0xFFFF
"""The same at every hop, and unlike the seed of any hop."""
_RAW_PRIORITY = -300
_MANGLE_PRIORITY = -150
_DNS_PORT = 53
_ANNOUNCE_EVERY_SECONDS = 2
_OWNER_KEPT_SECONDS = 10
_MOST_FORWARDED_SOURCES = 2**18


class Network(NamedTuple):
    """What the rules need to know of the cluster's network."""

    dns_servers: tuple[str, ...]
    largest_segment: int
    """The most TCP payload that fits the tunnel in one piece."""


class Program(NamedTuple):
    tables: tuple[Table, ...]
    targets: frozenset[Target]


def program(layout: Layout, network: Network) -> Program:
    return _Compiler(layout, network).compile()


class _Compiler:
    """Most methods add one nftables chain, and those that it leads to, and return its name."""

    def __init__(self, layout: Layout, network: Network) -> None:
        self._layout = layout
        self._network = network
        self._slots = layout.slots
        self._table = Table("ip", "chainfit")
        self._targets = set(layout.agent_targets())
        self._pods = [rules_of(pod) for pod in self._local_pods()]

    def compile(self) -> Program:
        self._add_dynamic_set("announced", "ipv4_addr", _ANNOUNCE_EVERY_SECONDS)
        self._add_dynamic_set("owners", ["ipv4_addr", "mark"], _OWNER_KEPT_SECONDS)
        self._add_pod_chains()
        self._add_zones()
        self._table.base_chain(
            "steer",
            "prerouting",
            _MANGLE_PRIORITY,
            [FROM_TUNNEL, *self._from_tunnel()],
            self._by_port("ports", (port for pod in self._pods for port in pod.ports.items())),
            policy="drop",
        )
        self._add_filters()
        return Program((self._table, self._frame_table()), frozenset(self._targets))

    def _local_pods(self) -> Iterator[LocalPod]:
        layout = self._layout
        last_hop = layout.hops[-1] if layout.hops else None
        limits = self._limits()
        for function in layout.functions:
            hop_in = layout.hop_into(function) if function else None
            hops = hop_in, layout.hop_out_of(function), last_hop
            for member in layout.local_of(function):
                uid = member.uid
                limit = limits.get(uid)
                yield LocalPod(member, self._slots[uid], layout.uplinks[uid], *hops, limit)

    def _limits(self) -> dict[str, int]:
        """Each instance of the first function admits its share, in bytes a second, by uid."""
        chain = self._layout.chain
        if chain.config is None or chain.config.limit is None:
            return {}
        first = self._layout.hops[0].receiver
        total = sum(instance.weight for instance in chain.accepting(first)) if first else 0
        return {
            i.uid: max(chain.config.limit // 8 * i.weight // max(total, i.weight), 1)
            for i in chain.instances
            if i.function == first
        }

    def _add_pod_chains(self) -> None:
        makers: dict[str, Callable[[], str]] = {SELECT: self._select}
        for hop in self._layout.hops:
            makers[forward_chain(hop)] = partial(self._forward, hop)
            makers[reply_chain(hop)] = partial(self._reply, hop)
            for tap in hop.taps:
                makers[tap_chain(tap, "reply")] = partial(self._tap, tap, "reply")
        for pod in self._pods:
            self._table.chains |= pod.chains
            self._table.counters |= pod.counters
            self._targets |= pod.targets
        for name in sorted({name for pod in self._pods for name in pod.shared}):
            makers[name]()

    def _frame_table(self) -> Table:
        """Frames on these ports are not addressed to the port, and the router must take them."""
        table = Table("netdev", "chainfit")
        uplinked = filter(has_uplink_port, self._layout.local)
        take = [assign(meta("pkttype"), "host")]
        for device in (TUNNEL, *(self._layout.port(member, Side.POD) for member in uplinked)):
            table.base_chain(device, "ingress", 0, take, dev=device)
        return table

    def _add_filters(self) -> None:
        unmarked = match(meta("mark"), 0)
        clamp = [
            match(header("tcp", "flags"), "syn", "in"),
            match(meta("oifname"), "pod*", "!="),
            assign(
                {"tcp option": {"name": "maxseg", "field": "size"}}, self._network.largest_segment
            ),
        ]
        # The tunnel would route by a mark that is left on, and the node has its own uses for marks.
        unmark = [assign(meta("mark"), 0)]
        self._table.base_chain("forwarded", "forward", 0, [unmarked, DROP], unmark, clamp)
        self._table.base_chain(
            "to_agent", "input", 0, [FROM_TUNNEL, unmarked, ACCEPT], policy="drop"
        )
        copies = [match(ct("state"), "untracked", "in"), *unmark, ACCEPT]
        handovers = [match(meta("l4proto"), "tcp"), ACCEPT]
        self._table.base_chain("from_switch", "output", 0, copies, handovers, policy="drop")

    def _add_zones(self) -> None:
        layout = self._layout
        by_port = (port for pod in self._pods for port in pod.zones.items())
        by_mac: list[tuple[str, str]] = []
        for hop in (hop for hop in layout.hops if hop.zone):
            zone = self._table.chain(zone_chain(hop), [assign(ct("zone"), hop.zone)])
            by_mac.append((tunnel_mac(Side.REPLY + hop.number, layout.node), zone))
            by_mac += [(tunnel_mac(Side.IN, m.uid), zone) for m in layout.local_of(hop.receiver)]
        untracked = self._table.chain("untracked", [NOTRACK])
        by_mac.append((tunnel_mac(Side.ANNOUNCEMENT, layout.node), untracked))
        by_mac += [(tunnel_mac(Side.IN, tap.uid), untracked) for tap in self._local_taps()]
        self._table.base_chain(
            "zones",
            "prerouting",
            _RAW_PRIORITY,
            [FROM_TUNNEL, *self._by_mac("tunnel_zones", by_mac)],
            self._by_port("zones", by_port),
        )

    def _local_taps(self) -> list[Member]:
        taps = (tap for hop in self._layout.hops for tap in hop.taps)
        return [member for tap in taps for member in self._layout.local_of(tap)]

    # Where packets come from

    def _select(self) -> str:
        """Returns if the chain does not take the packet. The packet's mark is the client's slot."""
        config = self._layout.chain.config
        assert config is not None
        enter = goto(self._enter())
        # An ICMP error about a steered flow has no ports to be selected by.
        rules = [[match(mark_bits(Field.RECEIVER.mask), 0, "!="), enter]]
        if config.traffic.to:
            rules += [[*going_to(destination), enter] for destination in config.traffic.to]
            return self._table.chain(SELECT, *rules)
        if servers := self._network.dns_servers:
            to_dns = [match(DESTINATION, one_of(servers)), HAS_PORTS]
            rules.append([*to_dns, match(header("th", "dport"), _DNS_PORT), {"return": None}])
        return self._table.chain(SELECT, *rules, [enter])

    def _enter(self) -> str:
        hop = self._layout.hops[0]
        self._table.counters.add(ENTERED)
        count = [{"counter": ENTERED}]
        if hop.receiver is None:
            selected = remember(Field.RECEIVER, NO_INSTANCE)
            return self._table.chain("enter", count, selected, *self._copies(hop))
        known = sorted({client.address for client in self._layout.local_of(None)} - {""})
        unknown = [match(SOURCE, one_of(known), "!=")] if known else []
        announce = [*unknown, jump(self._announce())]
        return self._table.chain("enter", count, announce, [jump(self._forward(hop))], [DROP])

    def _announce(self) -> str:
        """Tells the last function's nodes whose a source address is, with a copy of the packet.

        The cluster's objects do not show which addresses a pod forwards for.
        """
        nodes = self._layout.other_nodes_of(self._layout.hops[-1].sender)
        return self._table.chain(
            "announce",
            self._note_owner(),
            [match(SOURCE, "@announced"), {"return": None}],
            [{"set": {"op": "add", "elem": SOURCE, "set": "@announced"}}],
            *([self._copy(self._layout.node_target(node, Side.ANNOUNCEMENT))] for node in nodes),
        )

    def _note_owner(self) -> Rule:
        return [{"set": {"op": "update", "elem": SOURCE_AND_MARK, "set": "@owners"}}]

    def _add_dynamic_set(self, name: str, key: Json, seconds: int) -> None:
        self._table.sets[name] = {
            "type": key,
            "flags": ["timeout"],
            "timeout": seconds,
            "size": _MOST_FORWARDED_SOURCES,
        }

    def _from_tunnel(self) -> Rule:
        """Leads to local ports only."""
        layout = self._layout
        chains = {tunnel_mac(Side.AGENT, layout.node): self._table.chain("for_agent", [ACCEPT])}
        for tap in self._local_taps():
            name = self._table.chain(f"to_tap_{self._slots[tap.uid]}", self._deliver(tap, Side.IN))
            chains[tunnel_mac(Side.IN, tap.uid)] = name
        for hop in (hop for hop in layout.hops if hop.sender or hop.receiver):
            chains[tunnel_mac(Side.REPLY + hop.number, layout.node)] = self._local_reply(hop)
            if arrivals := dict(self._arrivals(hop)):
                chains |= dict.fromkeys(arrivals, self._arrived(hop, arrivals))
        slots = ((tunnel_mac(Side.AGENT, n), self._slots[n]) for n in layout.other_nodes_of(None))
        if to_slot := assign_by_map(meta("mark"), SOURCE_MAC, slots):
            name = self._table.chain("announced_here", to_slot + self._note_owner())
            chains[tunnel_mac(Side.ANNOUNCEMENT, layout.node)] = name
        return self._by_mac("from_tunnel", chains.items())

    def _arrivals(self, hop: Hop) -> Iterator[tuple[str, str]]:
        if hop.receiver is None:
            yield tunnel_mac(Side.NETWORK, self._layout.node), self._leave(remote=False)
        for instance in self._layout.local_of(hop.receiver) if hop.receiver else ():
            yield tunnel_mac(Side.IN, instance.uid), to_in_chain(self._slots[instance.uid])

    def _arrived(self, hop: Hop, arrivals: dict[str, str]) -> str:
        name = f"arrived_{hop.number}"
        first, *others = arrivals.values()
        onward = self._by_mac(name, arrivals.items()) if others else [goto(first)]
        return self._table.chain(name, self._remember_sending_node(hop), onward)

    def _remember_sending_node(self, hop: Hop) -> Rule:
        nodes = self._layout.other_nodes_of(hop.sender)
        if len(nodes) == 1:
            is_sender = match(SOURCE_MAC, tunnel_mac(Side.AGENT, nodes[0]))
            return [is_sender, *remember(hop.sender_field, self._slots[nodes[0]])]
        verdicts = []
        for node in nodes:
            slot = self._slots[node]
            name = f"{hop.sender_field.name.lower()}_is_{slot}"
            self._table.chain(name, remember(hop.sender_field, slot))
            verdicts.append((tunnel_mac(Side.AGENT, node), jump(name)))
        return verdict_map(SOURCE_MAC, verdicts)

    # Where packets go

    def _forward(self, hop: Hop) -> str:
        """Returns if there is nowhere to go."""
        name = forward_chain(hop)
        copies = self._copies(hop)
        if hop.receiver is None:
            return self._table.chain(name, *copies, [goto(self._leave(remote=True))])
        working = filter(self._layout.is_reachable, self._layout.chain.working(hop.receiver))
        chains = {instance: self._to_instance(instance) for instance in working}
        slots = ((self._slots[instance.uid], chain) for instance, chain in chains.items())
        weights = [(i.weight, goto(chains[i])) for i in self._accepting(hop.receiver)]
        # A sole instance that takes new flows gets the known ones too, without a lookup.
        is_sole = len(chains) == len(weights) == 1
        known = [] if is_sole else self._by_field(name, Field.RECEIVER, slots)
        return self._table.chain(name, *copies, known, *by_hash(hop.number, weights))

    def _accepting(self, function: str) -> list[Instance]:
        return list(filter(self._layout.is_reachable, self._layout.chain.accepting(function)))

    def _to_instance(self, instance: Instance) -> str:
        slot = self._slots[instance.uid]
        if instance.node == self._layout.node:
            return to_in_chain(slot)
        rules = remember(Field.RECEIVER, slot), self._deliver(instance, Side.IN)
        return self._table.chain(to_in_chain(slot), *rules)

    def _leave(self, remote: bool) -> str:
        """Out of the chain, through the pod that owns the source address. Returns if none does."""
        layout = self._layout
        name = "leave" if remote else "leave_here"
        exits: dict[int, str] = {}
        by_address: dict[str, str] = {}
        client_slots: set[int] = set()
        for member in filter(has_uplink_port, layout.chain.members):
            if member.uid in layout.uplinks:
                slot = self._slots[member.uid]
                exits[slot] = to_network_chain(slot)
            elif remote and member.node != layout.node:
                slot = self._slots[member.node]
                exits[slot] = exits.get(slot) or self._to_network_of(member.node)
            else:
                continue
            if member.address:
                by_address[member.address] = exits[slot]
            if isinstance(member, Client):
                client_slots.add(slot)
        announced = match(SOURCE_AND_MARK, "@owners")
        return self._table.chain(
            name,
            self._by_field(name, Field.OWNER, exits.items()),
            self._table.named_map(f"{name}_by_source", "ipv4_addr", SOURCE, by_address.items()),
            *([assign(meta("mark"), s), announced, goto(exits[s])] for s in sorted(client_slots)),
        )

    def _to_network_of(self, node: str) -> str:
        slot = self._slots[node]
        send = self._send(self._layout.node_target(node, Side.NETWORK))
        return self._table.chain(to_network_chain(slot), remember(Field.OWNER, slot), send)

    def _reply(self, hop: Hop) -> str:
        name = reply_chain(hop)
        senders = self._local_senders(hop)
        for node in self._layout.other_nodes_of(hop.sender):
            target = self._layout.node_target(node, Side.REPLY + hop.number)
            slot = self._slots[node]
            senders.append((slot, self._table.chain(f"{name}_to_{slot}", self._send(target))))
        return self._table.chain(name, self._by_field(name, hop.sender_field, senders))

    def _local_reply(self, hop: Hop) -> str:
        name = f"reply_{hop.number}_here"
        rule = self._by_field(name, hop.sender_field, self._local_senders(hop))
        return self._table.chain(name, rule)

    def _local_senders(self, hop: Hop) -> list[tuple[int, str]]:
        slots = (self._slots[member.uid] for member in self._layout.local_of(hop.sender))
        return [(slot, back_to_chain(slot)) for slot in slots]

    def _copies(self, hop: Hop) -> list[Rule]:
        return [[jump(self._tap(function, "forward"))] for function in hop.taps]

    def _tap(self, function: str, direction: str) -> str:
        """Both directions are copied on the sender's node, and hash to the same tap."""
        name = tap_chain(function, direction)
        weights = []
        for tap in self._accepting(function):
            copy = [
                self._count(function, direction),
                self._copy(self._layout.pod_target(tap, Side.IN)),
            ]
            to_tap = self._table.chain(f"copy_{direction}_{self._slots[tap.uid]}", copy)
            weights.append((tap.weight, goto(to_tap)))
        return self._table.chain(name, *by_hash(_TAP_SEED, weights, reply=direction == "reply"))

    # Parts of rules

    def _by_port(self, name: str, chains: Iterable[tuple[str, str]]) -> Rule:
        return self._table.named_map(name, "ifname", meta("iifname"), chains)

    def _by_mac(self, name: str, chains: Iterable[tuple[str, str]]) -> Rule:
        return self._table.named_map(name, "ether_addr", DESTINATION_MAC, chains)

    def _by_field(self, name: str, field: Field, chains: Iterable[tuple[int, str]]) -> Rule:
        marks = ((field.holding(slot), chain) for slot, chain in chains)
        return self._table.named_map(name, "mark", mark_bits(field.mask), marks)

    def _count(self, function: str, direction: str) -> Json:
        name = counter_name(function, direction)
        self._table.counters.add(name)
        return {"counter": name}

    def _deliver(self, member: Member, side: Side) -> Rule:
        return self._send(self._layout.pod_target(member, side))

    def _send(self, target: Target) -> Rule:
        self._targets.add(target)
        return send_to(target.mark)

    def _copy(self, target: Target) -> Json:
        self._targets.add(target)
        return {"dup": {"addr": target.gateway, "dev": target.device}}
