"""The parts that a switch's rules are made of: tests on packets, and choices among chains.

A new flow goes to an instance by a hash of its addresses and ports, over ranges as wide as the
instances are large. Consistent hashing would add nothing, since the choice is then remembered.
"""

from collections.abc import Sequence
from ipaddress import IPv4Network
from itertools import accumulate, pairwise

from chainfit.model.traffic import Destination
from chainfit_adapters.agent.kernel.nftables import (
    ACCEPT,
    Json,
    Rule,
    assign,
    ct,
    header,
    match,
    meta,
    one_of,
    verdict_map,
)
from chainfit_adapters.agent.layout import (
    TUNNEL,
    Field,
)

_BUCKETS = 4096

SOURCE = header("ip", "saddr")
DESTINATION = header("ip", "daddr")
SOURCE_MAC = header("ether", "saddr")
DESTINATION_MAC = header("ether", "daddr")
SOURCE_AND_MARK = {"concat": [SOURCE, meta("mark")]}
IS_INVALID = match(ct("state"), "invalid", "in")
IS_REPLY = match(ct("direction"), "reply")
FROM_TUNNEL = match(meta("iifname"), TUNNEL)
HAS_PORTS = match(meta("l4proto"), one_of(["tcp", "udp", "sctp"]))
IS_ICMP_ERROR = match(
    header("icmp", "type"),
    one_of(["destination-unreachable", "time-exceeded", "parameter-problem"]),
)


def mark_bits(mask: int) -> Json:
    return {"&": [ct("mark"), mask]}


IS_STEERED = match(mark_bits(Field.SENDER.mask | Field.RECEIVER.mask), 0, "!=")


def send_to(mark: int) -> Rule:
    return [assign(meta("mark"), mark), ACCEPT]


def remember(field: Field, slot: int) -> Rule:
    others = mark_bits(0xFFFFFFFF ^ field.mask)
    return [assign(ct("mark"), {"|": [others, field.holding(slot)]})]


def by_hash(seed: int, weights: Sequence[tuple[int, Json]], reply: bool = False) -> list[Rule]:
    """Gives each verdict its share of the flows. A reply hashes as its request does."""
    if len(weights) <= 1:
        return [[verdict] for _, verdict in weights]
    total = sum(weight for weight, _ in weights)
    ends = [_BUCKETS * part // total for part in accumulate(weight for weight, _ in weights)]
    ranges = [
        ({"range": [start, end - 1]} if end - start > 1 else start, verdict)
        for (start, end), (_, verdict) in zip(pairwise([0, *ends]), weights, strict=True)
        if start < end
    ]
    order = -1 if reply else 1
    addresses = [SOURCE, DESTINATION][::order]
    ports = [header("th", "sport"), header("th", "dport")][::order]

    def hashed(fields: list[Json]) -> Rule:
        key = {"jhash": {"mod": _BUCKETS, "seed": seed + 1, "expr": {"concat": fields}}}
        return verdict_map(key, ranges)

    return [[HAS_PORTS, *hashed(addresses + ports)], hashed(addresses)]


def going_to(destination: Destination) -> Rule:
    network = IPv4Network(destination.cidr)
    rule = []
    if network.prefixlen:
        prefix = {"addr": str(network.network_address), "len": network.prefixlen}
        rule.append(match(DESTINATION, {"prefix": prefix}))
    if destination.protocol:
        rule.append(match(meta("l4proto"), destination.protocol.lower()))
    if destination.ports:
        rule.append(match(header("th", "dport"), one_of(sorted(set(destination.ports)))))
    return rule
