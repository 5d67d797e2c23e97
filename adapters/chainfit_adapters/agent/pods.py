"""What the agent does inside a pod's network namespace. Each function runs within it.

A pod's traffic is captured by tc filters on its uplink, below its routes and its own netfilter
rules, and is put back at the same place. Neither the pod nor the CNI sees a difference.
"""

import socket
import time
from collections.abc import Sequence

from pyroute2 import IPRoute

from chainfit.errors import PlatformError
from chainfit_adapters.agent.kernel.namespaces import Host
from chainfit_adapters.agent.kernel.netlink import (
    EGRESS,
    INGRESS,
    PERMANENT,
    Bytes,
    Filter,
    bring_up,
    find_index,
    idempotent,
    index_of,
    remove_filters,
    set_filters,
)
from chainfit_adapters.agent.layout import IN_PORT_MAC, OUT_PORT_MAC, Uplink
from chainfit_adapters.kubernetes.steering.transparent import Mode

_UPLINK = "eth0"
"""Every container runtime asks the CNI for this name."""
_UNREACHABLE_MAC = "02:ff:00:00:00:00"
_MAIN_TABLE = 254
_RESOLVE_NOW = 0x1
_ARP_ATTEMPTS = 20
_ARP_PAUSE_SECONDS = 0.01
_NEXT_HOP = "169.254.99.1"
_RULE_PRIORITY = 100
_ROUTED_SIDES = (("in", "out", 101, OUT_PORT_MAC), ("out", "in", 102, IN_PORT_MAC))
"""What arrives on one interface leaves by the other, through this table, to this port."""

_IPV4 = Bytes(12, b"\x08\x00")
_IPV6 = Bytes(12, b"\x86\xdd")
_NOT_UNICAST = Bytes(30, b"\xe0", b"\xe0")


def read_uplink(netlink: IPRoute) -> Uplink:
    if (index := find_index(_UPLINK)) is None:
        raise PlatformError(f"the pod has no {_UPLINK} yet")
    (link,) = netlink.get_links(index)
    addresses = [a.get("address") for a in netlink.get_addr(socket.AF_INET, index=index)]
    return Uplink(
        _UPLINK,
        addresses[0] if addresses else "0.0.0.0",
        link.get("address"),
        _gateway_mac(netlink, index),
        link.get("mtu"),
    )


def _gateway_mac(netlink: IPRoute, index: int) -> str:
    """A pod without an IPv4 gateway is captured all the same, so that nothing gets round."""
    routes = netlink.get_routes(family=socket.AF_INET, table=_MAIN_TABLE, oif=index)
    gateways = sorted((r["dst_len"], r.get("gateway")) for r in routes if r.get("gateway"))
    if not gateways:
        return _UNREACHABLE_MAC
    _, gateway = gateways[0]
    for attempt in range(_ARP_ATTEMPTS):
        for neighbour in netlink.get_neighbours(socket.AF_INET, ifindex=index, dst=gateway):
            if mac := neighbour.get("lladdr"):
                return str(mac)
        netlink.neigh("replace", ifindex=index, dst=gateway, state=0, flags=_RESOLVE_NOW)
        # A gateway on the node has answered by the time that the request returns.
        time.sleep(_ARP_PAUSE_SECONDS if attempt else 0)
    raise PlatformError(f"the pod's gateway {gateway} does not answer ARP")


def set_up_interfaces(host: Host, names: Sequence[str]) -> None:
    """The pod's kernel neither speaks nor forwards on them, unless `set_up_function` says so."""
    for name in names:
        host.set_sysctls({f"ipv6/conf/{name}/disable_ipv6": 1, f"ipv4/conf/{name}/forwarding": 0})
        bring_up(name)


def set_up_function(netlink: IPRoute, host: Host, mode: Mode, uplink: Uplink) -> None:
    """Both sides of a routed function have the pod's address, which `masquerade` then uses."""
    if mode != "routed":
        return
    host.set_sysctls({"ipv4/ip_forward": 1, "ipv4/conf/all/rp_filter": 0})
    host.set_sysctls({f"ipv4/conf/{uplink.name}/forwarding": 0})
    for arrival, departure, table, port_mac in _ROUTED_SIDES:
        settings = {"forwarding": 1, "rp_filter": 0, "accept_local": 1}
        host.set_sysctls({f"ipv4/conf/{arrival}/{k}": v for k, v in settings.items()})
        index = index_of(departure)
        netlink.addr("replace", index=index, address=uplink.address, prefixlen=32)
        netlink.neigh("replace", ifindex=index, dst=_NEXT_HOP, lladdr=port_mac, state=PERMANENT)
        netlink.route(
            "replace",
            dst="0.0.0.0/0",
            gateway=_NEXT_HOP,
            oif=index,
            table=table,
            flags=["onlink"],
        )
        with idempotent():
            netlink.rule("add", iifname=arrival, table=table, priority=_RULE_PRIORITY)


def take_down_function(netlink: IPRoute) -> None:
    """Everything else goes with the interfaces."""
    for arrival, _, table, _ in _ROUTED_SIDES:
        with idempotent():
            netlink.rule("del", iifname=arrival, table=table, priority=_RULE_PRIORITY)


def set_alias(netlink: IPRoute, name: str, alias: str) -> None:
    netlink.link("set", index=index_of(name), ifalias=alias)


def capture(netlink: IPRoute, uplink: Uplink, switches: Sequence[str], drop_ipv6: bool) -> None:
    """Leads the pod's IPv4 through these interfaces in turn, and what comes in the other way.

    A switch has the uplink's MAC address as its own, which marks the frames that it hands back.
    It drops IPv6.
    """
    mac = bytes.fromhex(uplink.mac.replace(":", ""))
    outward = [*((name, EGRESS) for name in switches), (uplink.name, EGRESS)]
    inward = [(uplink.name, INGRESS), *((name, EGRESS) for name in switches)]
    not_unicast = Filter((_IPV4, _NOT_UNICAST))
    for place, name in enumerate(switches):
        to_pod = Filter((Bytes(0, mac),), redirect=inward[place])
        set_filters(netlink, name, INGRESS, [to_pod, Filter(redirect=outward[place + 1])])
    inbound = [Filter((Bytes(6, mac),)), not_unicast]
    inbound.append(Filter((_IPV4, Bytes(0, mac)), redirect=inward[-1]))
    set_filters(netlink, uplink.name, INGRESS, inbound)
    outbound = [Filter(came_from=switches[-1]), not_unicast]
    captured = (_IPV4, _IPV6) if drop_ipv6 else (_IPV4,)
    outbound += [Filter((kind,), redirect=outward[0]) for kind in captured]
    set_filters(netlink, uplink.name, EGRESS, outbound)


def release(netlink: IPRoute) -> None:
    remove_filters(netlink, _UPLINK)
