"""The agent's only rules in the node's own namespace: they keep pods out of the tunnel."""

from collections.abc import Collection

from chainfit_adapters.agent.kernel import nftables
from chainfit_adapters.agent.kernel.nftables import DROP, NOTRACK, Table, header, match, one_of

_FAMILY = "ip"
_NAME = "chainfit"
_RAW_PRIORITY = -300


def guard_tunnel(nodes: Collection[str], port: int) -> None:
    """`nodes` are those that have a part in any chain. With none, the rules are removed."""
    if not nodes:
        nftables.delete(_FAMILY, _NAME)
        return
    peers = one_of(sorted(nodes))
    to_tunnel = [match(header("udp", "dport"), port), match(header("ip", "daddr"), peers)]
    from_peer = match(header("ip", "saddr"), peers)
    from_stranger = match(header("ip", "saddr"), peers, "!=")
    forged = match({"fib": {"result": "oif", "flags": ["saddr", "iif"]}}, False)
    table = Table(_FAMILY, _NAME)
    # The tunnel's socket listens on all of the node's addresses.
    table.base_chain(
        "input", "input", 0, [to_tunnel[0], from_stranger, DROP], [to_tunnel[0], forged, DROP]
    )
    # A pod's packet to another node may get its own node's address on the way out.
    table.base_chain("forward", "forward", 0, [*to_tunnel, DROP])
    # Each flow has its own outer source port, which would fill the node's connection table.
    for hook in ("prerouting", "output"):
        table.base_chain(hook, hook, _RAW_PRIORITY, [*to_tunnel, from_peer, NOTRACK])
    nftables.replace([table])
