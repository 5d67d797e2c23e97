"""The preStop hook that keeps a terminating pod running until kube-proxy has dropped it.

The hook covers the stops that chainfit does not make itself, such as a `kubectl rollout restart`.
It is no part of a pod's revision, and a Deployment gains or changes it only when its pod is
replaced anyway. So an upgrade of chainfit or of Kubernetes restarts nothing.
"""

import re
from collections.abc import Iterable

from chainfit_adapters.kubernetes.objects import STOP_HOOK, Object, annotate, annotations_of

SLEEP_ACTION = "sleep"
"""The kubelet sleeps, so it works with any image."""
SLEEP_COMMAND = "exec"
"""The container runs `sleep`. If its image has none, the hook fails and the pod stops at once."""

_FIRST_WITH_SLEEP_ACTION = (1, 30)
_SECONDS = 5
_DEFAULT_GRACE_SECONDS = 30


def stop_hook_for(versions: Iterable[str]) -> str:
    """The best hook that all these versions of Kubernetes, such as v1.31.2-eks, accept."""
    numbers = (tuple(map(int, re.findall(r"\d+", version)[:2])) for version in versions)
    return SLEEP_ACTION if min(numbers, default=()) >= _FIRST_WITH_SLEEP_ACTION else SLEEP_COMMAND


def stop_hook_of(pod: Object) -> str | None:
    """The hook that chainfit gave this pod or pod template."""
    return annotations_of(pod).get(STOP_HOOK)


def add_stop_hook(template: Object, hook: str | None) -> None:
    """A container with a preStop hook of its own keeps that."""
    grace = template["spec"].get("terminationGracePeriodSeconds")
    if not isinstance(grace, int):
        grace = _DEFAULT_GRACE_SECONDS
    # The hook's time counts against the grace period, so half is left for the shutdown itself.
    seconds = min(_SECONDS, grace // 2)
    if hook is None or seconds < 1:
        return
    annotate(template, STOP_HOOK, hook)
    for container in template["spec"]["containers"]:
        handler: Object = {"exec": {"command": ["sleep", str(seconds)]}}
        if hook == SLEEP_ACTION:
            handler = {"sleep": {"seconds": seconds}}
        container["lifecycle"] = {"preStop": handler} | (container.get("lifecycle") or {})
