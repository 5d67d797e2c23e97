"""What would make Heat fail halfway, found before anything is created."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from uuid import UUID

from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.quantity import CPU, MEMORY, show_amount
from chainfit_adapters.openstack.api import Api, Json, Service
from chainfit_adapters.openstack.classifiers import overlap
from chainfit_adapters.openstack.flavors import MIB
from chainfit_adapters.openstack.hosts import Nodes
from chainfit_adapters.openstack.platform import Cloud
from chainfit_adapters.openstack.steering import COLLECTIONS
from chainfit_adapters.openstack.stored import NETWORK
from chainfit_adapters.openstack.template import Template

_NEUTRON_QUOTAS = {"OS::Neutron::Port": "port"} | {k: v[:-1] for k, v in COLLECTIONS.items()}


def check_room(templates: Sequence[Template], nodes: Nodes) -> None:
    """Heat would retry a full host for minutes, and wait for ever on one that is down."""
    needed: dict[str, Counter[str]] = {}
    for template in templates:
        for server in template.new_servers:
            needed.setdefault(server.pin, Counter()).update(server.takes)
    for name, amounts in needed.items():
        if name not in nodes.named or not nodes.named[name].host.schedulable:
            raise StalePlanError(f"{name} no longer takes servers")
        host = nodes.named[name].host
        for resource, amount in amounts.items():
            free = max(host.capacity.get(resource, 0) - host.used.get(resource, 0), 0)
            if amount > free:
                raise StalePlanError(
                    f"{name} has {show_amount(resource, free)} {resource} free, "
                    f"and the plan needs {show_amount(resource, amount)}"
                )


def check_prerequisites(api: Api, templates: Sequence[Template], cloud: Cloud) -> None:
    """Heat itself checks key pairs, security groups and image sizes before it begins."""
    new = [entry for template in templates for entry in _new_resources(template, cloud)]
    faults = [
        *_image_faults(api, templates),
        *_network_faults(api, templates),
        *_quota_faults(api, templates, Counter(definition["type"] for definition in new)),
        *_classifier_faults(api, templates, new, cloud),
    ]
    if faults:
        raise PlatformError("; ".join(faults))


def _new_resources(template: Template, cloud: Cloud) -> list[Json]:
    running = cloud.deployed.get(template.record.owner)
    return [
        definition
        for name, definition in template.resources.items()
        if not (running and running.stack.physical_id(name))
    ]


def _properties(template: Template, kind: str) -> list[Json]:
    return [r["properties"] for r in template.resources.values() if r["type"] == kind]


def _is_uuid(text: str) -> bool:
    try:
        return str(UUID(text)) == text.lower()
    except ValueError:
        return False


def _named(api: Api, service: Service, collection: str, name: str) -> list[Json]:
    # Glance reads what stands before a colon as an operator.
    query: dict[str, Any] = {"id": name} if _is_uuid(name) else {"name": name}
    if service == "image" and "name" in query:
        query["name"] = f"eq:{name}"
    return list(api.items(service, f"/{collection}", collection, **query))


def _image(server: Json) -> str:
    return str(server.get("image") or server["block_device_mapping_v2"][0]["image"])


def _image_faults(api: Api, templates: Sequence[Template]) -> Iterator[str]:
    """Heat looks up the images of servers that stay as well, but boots only new ones."""
    booted = {
        _image(template.resources[server.resource]["properties"])
        for template in templates
        for server in template.new_servers
    }
    servers = [s for template in templates for s in _properties(template, "OS::Nova::Server")]
    for name in sorted(set(map(_image, servers))):
        found = _named(api, "image", "images", name)
        if not found:
            yield f"Glance has no image {name!r}"
        elif len(found) > 1:
            yield f"Glance has {len(found)} images named {name!r}, so give its id"
        elif name in booted and found[0]["status"] != "active":
            yield f"the image {name!r} is {found[0]['status']}, not active"


def _network_faults(api: Api, templates: Sequence[Template]) -> Iterator[str]:
    names = set()
    for template in templates:
        default = template.document.get("parameters", {}).get(NETWORK, {}).get("default")
        for port in _properties(template, "OS::Neutron::Port"):
            names.add(port["network"] if isinstance(port["network"], str) else default or "")
    for name in sorted(names):
        found = _named(api, "network", "networks", name) if name else []
        if not found:
            yield f"Neutron has no network {name!r}, so set openstack.network to one that exists"
        elif len(found) > 1:
            yield f"Neutron has {len(found)} networks named {name!r}, so give its id"


def _quota_faults(api: Api, templates: Sequence[Template], new: Mapping[str, int]) -> Iterator[str]:
    """Servers that are replaced still count, as they go last."""
    servers = [server.takes for template in templates for server in template.new_servers]
    quotas: list[tuple[str, int, int, int]] = []
    if servers:
        limits = api.get("compute", "/limits")["limits"]["absolute"]
        for name, key, needed in (
            ("instances", "Instances", len(servers)),
            ("cores", "Cores", sum(takes.get(CPU, 0) for takes in servers) // 1000),
            ("ram", "RAM", sum(takes.get(MEMORY, 0) for takes in servers) // MIB),
        ):
            limit = limits["maxTotalRAMSize" if key == "RAM" else f"maxTotal{key}"]
            quotas.append((name, limit, limits[f"total{key}Used"], needed))
    # Neutron tells usage only with its quota_details extension.
    details = api.find("network", f"/quotas/{api.project}/details") if new else None
    for kind, name in _NEUTRON_QUOTAS.items():
        if details and (quota := details["quota"].get(name)):
            quotas.append(
                (name, quota["limit"], quota["used"] + quota["reserved"], new.get(kind, 0))
            )
    for name, limit, used, needed in quotas:
        if needed and 0 <= limit < used + needed:
            yield f"the project's quota of {name} is {limit}: {used} used, {needed} more needed"


def _classifier_faults(
    api: Api, templates: Sequence[Template], new: list[Json], cloud: Cloud
) -> Iterator[str]:
    wanted = [r["properties"] for r in new if r["type"] == "OS::Neutron::FlowClassifier"]
    if not wanted:
        return
    running = [cloud.deployed.get(template.record.owner) for template in templates]
    own = {r.physical_id for entry in running if entry for r in entry.stack.resources.values()}
    for other in api.items("network", "/sfc/flow_classifiers", "flow_classifiers"):
        if other["id"] not in own and any(overlap(other, classifier) for classifier in wanted):
            yield (
                f"its traffic overlaps that of the flow classifier {other['name'] or other['id']}, "
                "which networking-sfc refuses, so narrow one of them"
            )
