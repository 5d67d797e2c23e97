"""The agent's only rules in the node's own namespace: they keep pods out of the tunnel."""

from collections.abc import Collection

from chainfit_adapters.agent.kernel import nftables
from chainfit_adapters.agent.kernel.nftables import (
    ACCEPT,
    DROP,
    NOTRACK,
    Table,
    header,
    match,
    one_of,
)

_FAMILY = "ip"
_NAME = "chainfit"
_RAW_PRIORITY = -300


def guard_tunnel(nodes: Collection[str], own_address: str, port: int) -> None:
    """`nodes` are those that have a part in any chain. With none, the rules are removed."""
    if not nodes:
        nftables.delete(_FAMILY, _NAME)
        return
    peers = one_of(sorted(nodes))
    to_port = match(header("udp", "dport"), port)
    to_tunnel = [to_port, match(header("ip", "daddr"), peers)]
    from_peer = match(header("ip", "saddr"), peers)
    is_genuine = match({"fib": {"result": "oif", "flags": ["saddr", "iif"]}}, True)
    table = Table(_FAMILY, _NAME)
    # The tunnel's socket listens on all of the node's addresses.
    admit = [to_port, from_peer, is_genuine, ACCEPT]
    table.base_chain("input", "input", 0, admit, [to_port, DROP])
    # A pod's packet to another node may get its own node's address on the way out.
    table.base_chain("forward", "forward", 0, [*to_tunnel, DROP])
    # Each flow has its own outer source port, which would fill the node's connection table.
    to_here = match(header("ip", "daddr"), own_address)
    table.base_chain("prerouting", "prerouting", _RAW_PRIORITY, [to_port, to_here, NOTRACK])
    table.base_chain("output", "output", _RAW_PRIORITY, [*to_tunnel, NOTRACK])
    nftables.replace([table])
