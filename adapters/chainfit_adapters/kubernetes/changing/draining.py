"""Connection draining: a pod is taken out of the traffic a while before it stops.

Kubernetes signals a pod and updates the nodes' forwarding rules at the same time, so connections
still arrive at a process that has exited. Changing the pod's role label first avoids that race,
because steering selects pods by role and their ReplicaSet does not. It asks nothing of the image
or of the Kubernetes version, and works on pods that already run.
"""

from collections.abc import Sequence
from http import HTTPStatus

from chainfit_adapters.kubernetes.changing.pods import (
    current_pods,
    has_traffic,
    instance_of,
    is_running,
)
from chainfit_adapters.kubernetes.changing.rollout import NotReadyError, Rollouts
from chainfit_adapters.kubernetes.objects import DRAINING, ROLE, Object, labels_of, name_of
from chainfit_adapters.kubernetes.steering.interface import Steering
from chainfit_adapters.transfer import ApiError


def start_draining(pods: Sequence[Object], steering: Steering, rollouts: Rollouts) -> list[Object]:
    """Returns the pods that are draining now."""
    if not steering.drain_seconds:
        return []
    draining = []
    for pod in filter(has_traffic, pods):
        if _set_role(pod, DRAINING, rollouts):
            rollouts.progress(f"draining {instance_of(pod)} on {pod['spec']['nodeName']}")
            draining.append(pod)
    return draining


def cancel_draining(deployment: Object, pods: Sequence[Object], rollouts: Rollouts) -> None:
    """Gives traffic back to the Deployment's current pods, if a change had begun to drain them."""
    for pod in current_pods(deployment, pods):
        if labels_of(pod).get(ROLE) == DRAINING:
            _set_role(pod, labels_of(deployment)[ROLE], rollouts)


def await_drained(
    pods: Sequence[Object],
    steering: Steering,
    rollouts: Rollouts,
    successors: Sequence[Object] = (),
) -> None:
    """Raises if one of the Deployments in `successors` loses its ready pod meanwhile."""
    if not pods:
        return
    draining = set(map(name_of, pods))
    instances = {*map(instance_of, pods), *map(name_of, successors)}
    for now in rollouts.poll_pods(instances, steering.drain_seconds):
        for successor in successors:
            if not is_running(successor, now):
                raise NotReadyError(f"the new pod of {name_of(successor)} did not stay ready")
        left = (pod for pod in now if name_of(pod) in draining and has_traffic(pod))
        if all(map(steering.is_drained, left)):
            return


def _set_role(pod: Object, role: str, rollouts: Rollouts) -> bool:
    try:
        rollouts.api.merge(pod, {"metadata": {"labels": {ROLE: role}}})
    except ApiError as error:
        if error.status == HTTPStatus.FORBIDDEN:
            rollouts.progress(
                f"cannot drain {instance_of(pod)} without the permission to patch pods; "
                "it may lose requests as it stops"
            )
        elif error.status != HTTPStatus.NOT_FOUND:
            raise
        return False
    return True
