"""The routing of a switch: for each target a rule, a table of one route, and a neighbour entry."""

from pyroute2 import IPRoute
from pyroute2.netlink.rtnl.ndmsg import NTF_SELF

from chainfit_adapters.agent.kernel.netlink import PERMANENT, idempotent
from chainfit_adapters.agent.layout import Side, Target, tunnel_mac

_LOCAL_TABLE = 255
_LOCAL_PORT_PRIORITY = 100
_REMOTE_PRIORITY = 200
_OWN_ADDRESS_PRIORITY = 300


def put_marks_first(netlink: IPRoute) -> None:
    """The switch has its node's address, and a pod's packets for the node must still pass."""
    with idempotent():
        netlink.rule("add", table=_LOCAL_TABLE, priority=_OWN_ADDRESS_PRIORITY)
    with idempotent():
        netlink.rule("del", table=_LOCAL_TABLE, priority=0)


def _priority(target: Target) -> int:
    """Routing rules are tried in turn, and local ports are the few that are always used."""
    return _REMOTE_PRIORITY if target.node else _LOCAL_PORT_PRIORITY


def _is_agent(target: Target) -> bool:
    return bool(target.node) and target.mac == tunnel_mac(Side.AGENT, target.node)


def add_target(netlink: IPRoute, target: Target, index: int) -> None:
    if target.node:
        entry = {"lladdr": target.mac, "dst": target.node, "state": PERMANENT}
        netlink.fdb("replace", ifindex=index, flags=NTF_SELF, **entry)
    netlink.neigh("replace", ifindex=index, dst=target.gateway, lladdr=target.mac, state=PERMANENT)
    way = {"gateway": target.gateway, "oif": index, "flags": ["onlink"]}
    if _is_agent(target):
        netlink.route("replace", dst=f"{target.node}/32", **way)
        return
    if target.takes_copies:
        # A copy of a packet is routed by the gateway's address, not by a mark.
        netlink.route("replace", dst=f"{target.gateway}/32", **way)
    netlink.route("replace", dst="0.0.0.0/0", table=target.mark, **way)
    with idempotent():
        netlink.rule("add", fwmark=target.mark, table=target.mark, priority=_priority(target))


def remove_target(netlink: IPRoute, target: Target, index: int | None) -> None:
    with idempotent():
        netlink.rule("del", fwmark=target.mark, table=target.mark, priority=_priority(target))
    if index is None:
        return
    with idempotent():
        netlink.route("del", dst=f"{target.node if _is_agent(target) else target.gateway}/32")
    with idempotent():
        if not _is_agent(target):
            netlink.route("del", dst="0.0.0.0/0", table=target.mark)
    with idempotent():
        netlink.neigh("del", ifindex=index, dst=target.gateway)
    with idempotent():
        if target.node:
            netlink.fdb("del", ifindex=index, lladdr=target.mac, dst=target.node)
