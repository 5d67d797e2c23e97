"""What the cluster has of one chain, read afresh before a change."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import CPU
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.pods import is_ready, pods_of, revision_of_pod
from chainfit_adapters.kubernetes.changing.rollout import Rollouts
from chainfit_adapters.kubernetes.client.api import CONFIG_MAP
from chainfit_adapters.kubernetes.objects import Identity, Object, identity, labels_of, name_of
from chainfit_adapters.kubernetes.rendering.deployment import (
    is_rolled_out,
    pin_of,
    revision_of,
    runs_as,
    size_of,
)
from chainfit_adapters.kubernetes.rendering.manifests import (
    anchor_name,
    unrecorded_objects,
    way_back,
)
from chainfit_adapters.kubernetes.rendering.records import decode
from chainfit_adapters.kubernetes.requests import pod_requests

_READERS = 8


def stored_versions(rollouts: Rollouts) -> list[Placement]:
    """The chain's record, and that of its former version while a change is unfinished."""
    anchor = rollouts.api.get(CONFIG_MAP, rollouts.namespace, anchor_name(rollouts.chain.name))
    found = (_stored(anchor, key) for key in (objects.RECORD, objects.FORMER) if anchor)
    return [version for version in found if version and version.key == rollouts.chain]


def _stored(holder: Object, annotation: str) -> Placement | None:
    with suppress(KeyError, ValueError):
        return decode(objects.annotations_of(holder)[annotation], holder["metadata"]["namespace"])
    return None


class Deployed:
    """The live objects and pods of some versions of a chain."""

    def __init__(self, versions: Iterable[Placement], rollouts: Rollouts) -> None:
        self._chain = rollouts.chain
        wanted = {
            identity(item): item
            for version in versions
            for item in unrecorded_objects(version, {}).all()
        }
        with ThreadPoolExecutor(_READERS) as readers:
            found = list(filter(None, readers.map(rollouts.api.refreshed, wanted.values())))
        self.live: dict[Identity, Object] = {identity(item): item for item in found}
        instances = [name for kind, name in wanted if kind == "Deployment"]
        # With no object, the chain has at most leftover pods, so a list that lags does no harm.
        self.pods = rollouts.pods(instances, may_lag=not self.live)

    def deployment(self, instance: str) -> Object | None:
        return self.live.get(("Deployment", instance))

    def check_may_write(self, version: Placement) -> None:
        """Raises if one of its objects' names is taken by something else."""
        for wanted in unrecorded_objects(version, {}).all():
            if live := self.live.get(identity(wanted)):
                self._check_may_replace(live, wanted)

    def _check_may_replace(self, live: Object, wanted: Object) -> None:
        what = f"{live['kind']} {self._chain.namespace}/{name_of(live)}"
        same_chain = labels_of(live).get(objects.CHAIN) == labels_of(wanted).get(objects.CHAIN)
        if not (objects.is_ours(live) and same_chain):
            raise PlatformError(
                f"{what} exists and was not made for this chain; remove it or rename the chain"
            )
        if objects.is_terminating(live):
            raise StalePlanError(f"{what} is still being deleted")

    @property
    def exists(self) -> bool:
        return any(objects.CHAIN in labels_of(item) for item in self.live.values())

    def recorded(self) -> Placement | None:
        """The version that was last applied, from the anchor or else from a copy."""
        copies = (_stored(item, objects.RECORD) for item in self.live.values())
        return next((copy for copy in copies if copy and copy.key == self._chain), None)

    def unfinished_from(self) -> str | None:
        """The former record, or NONE, if a change was cut short and has not come up by itself."""
        former = way_back(self.live, self._chain)
        return former if former and not self._has_come_up() else None

    def _has_come_up(self) -> bool:
        if (recorded := self.recorded()) is None:
            return False
        for wanted in unrecorded_objects(recorded, {}).deployments:
            live = self.live.get(identity(wanted))
            if not (live and is_rolled_out(live)):
                return False
            if not (objects.is_shared(live) or runs_as(live, wanted)):
                return False
        return True

    def as_it_runs(self, version: Placement) -> Placement:
        """With the hosts that its instances have now, and the sizes of the shared ones."""
        sized = replace(version, instances=tuple(map(self._with_shared_size, version.instances)))
        return self.where_it_runs(sized, or_pinned=True)

    def _with_shared_size(self, instance: Instance) -> Instance:
        live = self.deployment(instance.name)
        if not (instance.shared and live):
            return instance
        size = size_of(live)
        oldest = next(filter(is_ready, pods_of(live, self.pods)), None)
        # While a resize is unfinished, the pod that serves has the size to go back to.
        if oldest and revision_of_pod(oldest) != revision_of(live):
            size = pod_requests(oldest["spec"])
        return instance._replace(resources=dict.fromkeys([CPU, *instance.resources], 0) | size)

    def where_it_runs(self, version: Placement, or_pinned: bool = False) -> Placement:
        """Each instance on the node of its oldest ready pod, so that no serving pod is given up.

        One without such a pod keeps its host, or with `or_pinned` takes that of its Deployment.
        """
        instances = []
        deployments = unrecorded_objects(version, {}).deployments
        for instance, wanted in zip(version.instances, deployments, strict=True):
            hosts = [
                pod["spec"]["nodeName"]
                for pod in pods_of(wanted, self.pods)
                if is_ready(pod) and revision_of_pod(pod) == revision_of(wanted)
            ]
            live = self.deployment(instance.name)
            if or_pinned and live and revision_of(live) == revision_of(wanted):
                hosts.append(pin_of(live))
            instances.append(instance._replace(host=next(filter(None, hosts), instance.host)))
        return replace(version, instances=tuple(instances))
