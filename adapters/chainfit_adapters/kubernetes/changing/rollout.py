"""Waiting for pods to come and go."""

import time
from collections.abc import Collection, Iterator

from chainfit.adapter import Progress
from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.kubernetes import KubernetesSettings
from chainfit.model.quantity import SECOND, show_duration
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, POD, Api, Kind
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.rendering.deployment import is_rolled_out, pin_of, revision_of
from chainfit_adapters.transfer import ApiError

_NAMES_A_CALL = 50
_LONGEST_PAUSE = 2.0
_LEAST_TIME_TO_UNDO = 60 * SECOND
_KUBELET_SLACK = 10
"""Seconds past its deadline after which a terminating pod is taken to be on a dead node."""


class NotReadyError(PlatformError):
    """A pod did not come up."""


class NoRoomError(NotReadyError, StalePlanError):
    """The scheduler refuses a pod its node."""


def _ticks(seconds: float) -> Iterator[None]:
    """Often at first, and once more when the time is up."""
    deadline, pause = time.monotonic() + seconds, 0.03
    yield
    while (left := deadline - time.monotonic()) > 0:
        time.sleep(min(pause, left))
        pause = min(pause * 1.3, _LONGEST_PAUSE)
        yield


class Rollouts:
    """Those of one namespace. An API server that is away for a while fails no wait."""

    def __init__(
        self, api: Api, namespace: str, settings: KubernetesSettings, progress: Progress
    ) -> None:
        self.api, self.namespace, self.progress = api, namespace, progress
        self._settings = settings

    def patient(self) -> "Rollouts":
        """For undoing, which a timeout chosen to fail fast must not cut short."""
        timeout = max(self._settings.ready_timeout, _LEAST_TIME_TO_UNDO)
        settings = self._settings.model_copy(update={"ready_timeout": timeout})
        return Rollouts(self.api, self.namespace, settings, self.progress)

    def _of(self, kind: Kind, instances: Collection[str]) -> Iterator[Object]:
        names = sorted(instances)
        for start in range(0, len(names), _NAMES_A_CALL):
            some = ",".join(names[start : start + _NAMES_A_CALL])
            selector = f"{objects.OURS},{objects.INSTANCE} in ({some})"
            yield from self.api.items(kind, self.namespace, labelSelector=selector)

    def pods(self, instances: Collection[str]) -> list[Object]:
        found = self._of(POD, instances)
        return [pod for pod in found if pod["status"].get("phase") not in ("Succeeded", "Failed")]

    def await_ready(self, instances: Collection[str]) -> None:
        """Until each has one pod, of its present template, and that is ready."""
        pending, refused_since = set(instances), dict[str, float]()
        reason = ""
        for _ in _ticks(self._settings.ready_timeout / SECOND):
            try:
                late = self._late(pending)
                if not late:
                    return
                if (pending := set(late)) and not reason:
                    self.progress(f"waiting for {', '.join(sorted(pending))}")
                pods = self.pods(pending)
            except ApiError as error:
                if not error.passing:
                    raise
                reason = str(error)
                continue
            for name, live in late.items():
                newest = _newest_pod(live, pods)
                reason = f"{name} on {pin_of(live)}: {_what_holds_up(newest)}"
                if refusal := _refusal(live, newest):
                    waited = time.monotonic() - refused_since.setdefault(name, time.monotonic())
                    if waited >= self._settings.schedule_timeout / SECOND:
                        raise refusal
                    reason = str(refusal)
                else:
                    refused_since.pop(name, None)
        raise NotReadyError(
            f"not ready after {show_duration(self._settings.ready_timeout)}: {reason}"
        )

    def _late(self, instances: set[str]) -> dict[str, Object]:
        found = {item["metadata"]["name"]: item for item in self._of(DEPLOYMENT, instances)}
        if gone := instances - found.keys():
            raise NotReadyError(f"the Deployment {min(gone)} was deleted meanwhile")
        return {name: live for name, live in found.items() if not is_rolled_out(live)}

    def await_departures(self, removed: Collection[str], replaced: Collection[str] = ()) -> None:
        """Until the pods of `removed` and the former pods of `replaced` have given up their room.

        Running out of time is no failure: what lingers is counted as foreign usage.
        """
        for _ in _ticks(self._settings.ready_timeout / SECOND):
            try:
                pods = self.pods({*removed, *replaced})
            except ApiError as error:
                if not error.passing:
                    raise
                continue
            if not any(_is_leaving(pod, removed) for pod in pods):
                return
        self.progress("some pods are still terminating")


def instance_of(pod: Object) -> str:
    return objects.labels_of(pod)[objects.INSTANCE]


def _is_leaving(pod: Object, removed: Collection[str]) -> bool:
    if deadline := pod["metadata"].get("deletionTimestamp"):
        return time.time() < objects.seconds(deadline) + _KUBELET_SLACK
    return instance_of(pod) in removed


def pods_of(live: Object, pods: list[Object]) -> list[Object]:
    """Those that differ from the Deployment's present template in the pin at most."""
    return [
        pod
        for pod in pods
        if instance_of(pod) == live["metadata"]["name"]
        and objects.annotations_of(pod).get(objects.REVISION) == revision_of(live)
        and not objects.is_terminating(pod)
    ]


def _newest_pod(live: Object, pods: list[Object]) -> Object | None:
    pinned = (p for p in pods_of(live, pods) if pin_of({"spec": {"template": p}}) == pin_of(live))
    return max(pinned, key=lambda pod: pod["metadata"]["creationTimestamp"], default=None)


def _refusal(live: Object, pod: Object | None) -> NotReadyError | None:
    """What waiting is unlikely to cure."""
    name = live["metadata"]["name"]
    if pod is None:
        if objects.holds(live, "ReplicaFailure"):
            cause = objects.condition(live, "ReplicaFailure").get("message")
            return NotReadyError(f"{name} cannot have a pod: {cause}")
        return None
    verdict = objects.condition(pod, "PodScheduled")
    if verdict.get("reason") != "Unschedulable" or pod["status"].get("nominatedNodeName"):
        return None
    message = verdict.get("message", "")
    if "volume" in message.lower() or "resourceclaim" in message.lower():
        return None  # storage may yet be provisioned, and another plan would not help
    return NoRoomError(f"{pin_of(live)} does not take {name}: {message}")


def _what_holds_up(pod: Object | None) -> str:
    if pod is None:
        return "it has no pod yet"
    status = pod["status"]
    for entry in (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ())):
        if waiting := entry.get("state", {}).get("waiting"):
            return ": ".join(filter(None, (waiting.get("reason"), waiting.get("message"))))
    if not pod["spec"].get("nodeName"):
        return str(objects.condition(pod, "PodScheduled").get("message") or "it is not scheduled")
    return "its pod is not ready"
