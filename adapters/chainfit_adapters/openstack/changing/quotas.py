"""Whether the project's quotas hold what a change creates. In doubt the cloud decides."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from chainfit.adapter import Progress
from chainfit.model.quantity import MEMORY, Resources
from chainfit_adapters.openstack.client.api import Api
from chainfit_adapters.openstack.model import hot
from chainfit_adapters.openstack.model.resources import MIB, PCPU, VCPU, with_cpu_class
from chainfit_adapters.openstack.steering.definitions import COLLECTIONS
from chainfit_adapters.transfer import ApiError

_NEUTRON_QUOTAS = {hot.PORT: "port"} | {kind: name[:-1] for kind, name in COLLECTIONS.items()}


class _Quota(NamedTuple):
    name: str
    limit: int
    used: int
    needed: int


def quota_faults(
    api: Api, servers: Sequence[Resources], new: Counter[str], progress: Progress
) -> Iterator[str]:
    """`servers` are the sizes of the new servers, and `new` counts all new resources by type.

    Servers that are replaced still count as used, since they go last.
    """
    quotas: list[_Quota] = []
    for read in (partial(_of_nova, api, servers), partial(_of_neutron, api, new)):
        try:
            quotas += read()
        except ApiError as error:
            progress(f"going on without checking a quota: {error}")
    for name, limit, used, needed in quotas:
        if needed and 0 <= limit < used + needed:
            yield f"the project's quota of {name} is {limit}: {used} used, {needed} more needed"


def _of_nova(api: Api, servers: Sequence[Resources]) -> list[_Quota]:
    if not servers:
        return []
    limits = api.get("compute", "/limits")["limits"]["absolute"]
    # With unified limits, dedicated CPUs have a limit of their own, which this call does not show.
    pinned = api.get("placement", "/usages", project_id=api.project)["usages"].get(PCPU, 0)
    cores = sum(with_cpu_class(takes).get(VCPU, 0) for takes in servers)
    ram = sum(takes.get(MEMORY, 0) for takes in servers) // MIB
    quotas = [
        _Quota(
            "instances", limits["maxTotalInstances"], limits["totalInstancesUsed"], len(servers)
        ),
        _Quota("cores", limits["maxTotalCores"], max(limits["totalCoresUsed"] - pinned, 0), cores),
        _Quota("ram", limits["maxTotalRAMSize"], limits["totalRAMUsed"], ram),
    ]
    # A unified limit that is not registered reads as 0, though Nova may not enforce it.
    return [quota for quota in quotas if quota.limit]


def _of_neutron(api: Api, new: Counter[str]) -> list[_Quota]:
    # Neutron tells usage only with its quota_details extension.
    details = api.find("network", f"/quotas/{api.project}/details") if new else None
    return [
        _Quota(name, quota["limit"], quota["used"] + quota["reserved"], new[kind])
        for kind, name in _NEUTRON_QUOTAS.items()
        if details and (quota := details["quota"].get(name))
    ]
