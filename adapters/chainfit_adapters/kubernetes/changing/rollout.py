"""Waiting for pods to come and go."""

import time
from collections.abc import Collection, Iterator, Sequence

from chainfit.adapter import HostRefusedError, Progress
from chainfit.errors import PlatformError
from chainfit.model.chain import ChainKey
from chainfit.model.kubernetes import KubernetesSettings
from chainfit.model.quantity import SECOND, show_duration
from chainfit.model.snapshot import HostRefusal
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.pods import (
    current_pods,
    has_ended,
    instance_of,
    is_running,
    outdated_pods,
    pods_of,
)
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, POD, Api, Kind
from chainfit_adapters.kubernetes.objects import Object, name_of
from chainfit_adapters.kubernetes.observing.refusals import PodRefusal, refusal_of
from chainfit_adapters.kubernetes.rendering.deployment import is_rolled_out, pin_of
from chainfit_adapters.transfer import ApiError

_NAMES_A_CALL = 50
_FIRST_PAUSE = 0.03
_LONGEST_PAUSE = 1.0
_LEAST_TIME_TO_GO_BACK = 60 * SECOND
_KUBELET_SLACK = 10
"""Seconds past its deadline after which a terminating pod is taken to be on a dead node."""


class NotReadyError(PlatformError):
    """A pod did not come up."""


def _ticks(seconds: float) -> Iterator[None]:
    """Often at first, and once more when the time is up."""
    deadline = time.monotonic() + seconds
    pause = _FIRST_PAUSE
    yield
    while (left := deadline - time.monotonic()) > 0:
        time.sleep(min(pause, left))
        pause = min(pause * 1.3, _LONGEST_PAUSE)
        yield


def _is_temporary(error: ApiError) -> bool:
    return error.passing or (error.status or 0) >= 500


class Rollouts:
    """The rollouts of one chain. An API server that is away for a while fails no wait."""

    def __init__(
        self, api: Api, chain: ChainKey, settings: KubernetesSettings, progress: Progress
    ) -> None:
        self.api = api
        self.chain = chain
        self.namespace = chain.namespace
        self.settings = settings
        self.progress = progress

    def patient(self) -> "Rollouts":
        """For going back, which a timeout that was chosen to fail fast must not cut short."""
        timeout = max(self.settings.ready_timeout, _LEAST_TIME_TO_GO_BACK)
        settings = self.settings.model_copy(update={"ready_timeout": timeout})
        return Rollouts(self.api, self.chain, settings, self.progress)

    def _of(self, kind: Kind, instances: Collection[str], **query: str) -> Iterator[Object]:
        names = sorted(instances)
        for start in range(0, len(names), _NAMES_A_CALL):
            some = ",".join(names[start : start + _NAMES_A_CALL])
            selector = f"{objects.OURS},{objects.INSTANCE} in ({some})"
            yield from self.api.items(kind, self.namespace, labelSelector=selector, **query)

    def pods(self, instances: Collection[str], may_lag: bool = False) -> list[Object]:
        """With `may_lag` from the server's cache, which spares it reading every pod from etcd."""
        query = {"resourceVersion": "0"} if may_lag else {}
        return list(self._of(POD, instances, **query))

    def poll_pods(self, instances: Collection[str], seconds: float) -> Iterator[list[Object]]:
        """The pods of these instances, again and again until the time is up."""
        for _ in _ticks(seconds):
            try:
                yield self.pods(instances)
            except ApiError as error:
                if not _is_temporary(error):
                    raise

    def await_ready(
        self,
        deployments: Sequence[Object],
        earlier_pods: Sequence[Object],
        edited: Collection[str] = (),
    ) -> None:
        """Until each Deployment has a ready pod of its revision on its node.

        Those of `earlier_pods` that have failed belong to an earlier attempt, and are ignored. The
        `edited` instances have a pod that only looks current, so their whole rollout is awaited.
        """
        ignored = {name_of(pod) for pod in earlier_pods if has_ended(pod)}
        pending = list(deployments)
        refused_since: dict[str, float] = {}
        reason = ""
        for _ in _ticks(self.settings.ready_timeout / SECOND):
            names = set(map(name_of, pending))
            try:
                live = {name_of(item): item for item in self._of(DEPLOYMENT, names)}
                pods = [pod for pod in self.pods(names) if name_of(pod) not in ignored]
            except ApiError as error:
                if not _is_temporary(error):
                    raise
                reason = str(error)
                continue
            if gone := names - live.keys():
                raise NotReadyError(f"the Deployment {min(gone)} was deleted meanwhile")
            pending = [
                item
                for item in pending
                if not is_running(item, pods)
                or (name_of(item) in edited and not is_rolled_out(live[name_of(item)]))
            ]
            if not pending:
                return
            if not reason:
                self.progress(f"waiting for {', '.join(map(name_of, pending))}")
            for item in pending:
                reason = self._check_progress(item, live[name_of(item)], pods, refused_since)
        raise NotReadyError(
            f"not ready after {show_duration(self.settings.ready_timeout)}: {reason}"
        )

    def _check_progress(
        self, wanted: Object, live: Object, pods: list[Object], refused_since: dict[str, float]
    ) -> str:
        """Says what the instance waits for. Raises if waiting is unlikely to help."""
        name = name_of(wanted)
        current = current_pods(wanted, pods)
        refusals = filter(None, map(refusal_of, current))
        refusal = max(refusals, key=lambda found: found.final, default=None)
        error: PlatformError
        if refusal:
            error = self._host_refused(wanted, refusal)
            if refusal.final:
                raise error
        elif not current and objects.holds(live, "ReplicaFailure"):
            cause = objects.condition(live, "ReplicaFailure").get("message")
            error = NotReadyError(f"{name} cannot have a pod: {cause}")
        else:
            refused_since.pop(name, None)
            return f"{name} on {pin_of(wanted)}: {_what_holds_up(current)}"
        # A former pod that is still stopping may hold the room, the port or the quota.
        if any(map(_is_stopping, pods_of(wanted, pods))):
            refused_since.pop(name, None)
        else:
            waited = time.monotonic() - refused_since.setdefault(name, time.monotonic())
            if waited >= self.settings.schedule_timeout / SECOND:
                raise error
        return str(error)

    def _host_refused(self, wanted: Object, refusal: PodRefusal) -> HostRefusedError:
        host = pin_of(wanted) or ""
        function = objects.labels_of(wanted)[objects.FUNCTION]
        return HostRefusedError(
            f"{host} does not take {name_of(wanted)}: {refusal.message}",
            [HostRefusal(self.chain, function, host, refusal.message)],
        )

    def await_departures(
        self, removed: Collection[str] = (), replaced: Sequence[Object] = ()
    ) -> None:
        """Until the pods of `removed` and the former pods of `replaced` have given up their room.

        Running out of time is no failure: what lingers is counted as foreign usage.
        """
        names = {*removed, *map(name_of, replaced)}
        stopping = True
        while stopping:  # A pod's grace period may be longer than the timeout.
            stopping = False
            for pods in self.poll_pods(names, self.settings.ready_timeout / SECOND):
                leaving = [p for p in pods if instance_of(p) in removed and not has_ended(p)]
                leaving += [pod for item in replaced for pod in outdated_pods(item, pods)]
                stopping = any(map(_is_stopping, leaving))
                if not stopping and all(map(objects.is_terminating, leaving)):
                    return
        self.progress("some pods are still terminating")


def _is_stopping(pod: Object) -> bool:
    """Whether it is terminating, and its kubelet can still be expected to finish that."""
    deadline = pod["metadata"].get("deletionTimestamp")
    return bool(deadline) and time.time() < objects.seconds(deadline) + _KUBELET_SLACK


def _what_holds_up(pods: list[Object]) -> str:
    if not pods:
        return "it has no pod yet"
    pod = pods[-1]
    status = pod["status"]
    for entry in status.get("initContainerStatuses", ()):
        if "running" in entry.get("state", {}) and not entry.get("ready"):
            return f"its init container {entry['name']} has not finished"
    for entry in (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ())):
        if waiting := entry.get("state", {}).get("waiting"):
            return ": ".join(filter(None, (waiting.get("reason"), waiting.get("message"))))
    if not pod["spec"].get("nodeName"):
        return str(objects.condition(pod, "PodScheduled").get("message") or "it is not scheduled")
    return "its pod is not ready"
