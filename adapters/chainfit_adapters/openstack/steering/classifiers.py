"""Flow classifiers in the terms of networking-sfc, which refuses two that overlap."""

from collections.abc import Mapping
from ipaddress import ip_network
from typing import Any

from chainfit.model.openstack import FlowClassifier, port_bounds

_ENDS = ("source", "destination")


def properties(classifier: FlowClassifier) -> dict[str, Any]:
    """Heat and Neutron use the same names."""
    addresses = classifier.source or classifier.destination or ""
    found: dict[str, Any] = {
        "ethertype": "IPv6" if ":" in addresses else "IPv4",
        "protocol": classifier.protocol,
        "source_ip_prefix": classifier.source,
        "destination_ip_prefix": classifier.destination,
        "logical_source_port": classifier.logical_source_port,
        "logical_destination_port": classifier.logical_destination_port,
    }
    for end, ports in zip(
        _ENDS, (classifier.source_ports, classifier.destination_ports), strict=True
    ):
        if ports:
            found[f"{end}_port_range_min"], found[f"{end}_port_range_max"] = port_bounds(ports)
    return {name: value for name, value in found.items() if value is not None}


def overlap(a: Mapping[str, Any], b: Mapping[str, Any]) -> bool:
    """Whether some packet matches both. Between port chains, logical ports make no difference."""
    for name in ("ethertype", "protocol"):
        if a.get(name) and b.get(name) and a[name] != b[name]:
            return False
    for end in _ENDS:
        first, second = (c.get(f"{end}_ip_prefix") for c in (a, b))
        if first and second and not ip_network(first, False).overlaps(ip_network(second, False)):
            return False
        low = max(c.get(f"{end}_port_range_min") or 0 for c in (a, b))
        if low > min(c.get(f"{end}_port_range_max") or 65535 for c in (a, b)):
            return False
    return True
