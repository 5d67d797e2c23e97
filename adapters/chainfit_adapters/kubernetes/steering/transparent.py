"""Transparent steering: a ConfigMap that tells the agents the chain, and pods that wait for them.

The agent signals to a pod through the alias of the pod's interface `in`, which needs neither a
network nor an agent that is running. An init container waits for the first signal, and a preStop
hook for the last, so a pod drains whoever deletes it.
"""

import math
from collections.abc import Mapping
from typing import Literal

from pydantic import Field

from chainfit.model.chain import MAX_FUNCTIONS, ChainName, ChainSpec, FunctionName
from chainfit.model.document import Bandwidth, Document, Duration
from chainfit.model.names import object_name
from chainfit.model.placement import Instance
from chainfit.model.quantity import SECOND
from chainfit.model.traffic import Traffic
from chainfit_adapters.kubernetes.objects import Identity, Object, make, of_chain
from chainfit_adapters.kubernetes.steering.interface import Routes, Steering, SteeringObjects

Mode = Literal["routed", "wire", "tap"]

STEERING = "chainfit.io/steering"
"""A label with the value TRANSPARENT, on the ConfigMaps and pods that the agents act on."""
TRANSPARENT = "transparent"
MODE = "chainfit.io/mode"
CONFIG_KEY = "chain.json"

# Signals
STEERED = "steered"
"""The pod is connected."""
HOLD = "hold"
"""It must not stop yet: it has been deleted, or the agent is away and cannot tell."""
DRAINED = "drained"

WAIT_CONTAINER = "wait-for-agent"
_WAIT_IMAGE = "busybox:1.37.0-musl"
"""Statically linked, so that its copy runs in any function's image."""
_TOOLS = {"name": "chainfit-tools", "mountPath": "/.chainfit"}
_BUSYBOX = "/.chainfit/busybox"
_ALIAS = "/sys/class/net/in/ifalias"
_NOTICE_SECONDS = 15
"""How long the hook waits for HOLD. It also runs after a failed liveness probe, when none comes."""
_DISPOSABLE_VOLUMES = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes"
_DEFAULT_DRAIN_TIMEOUT = 300 * SECOND
_DEFAULT_GRACE_SECONDS = 30


class Stage(Document):
    function: FunctionName
    mode: Mode = "routed"
    state: Literal["conntrack"] | None = None


class ChainConfig(Document):
    """What the agents need to know of a chain. They learn its instances from the pods."""

    name: ChainName
    stages: tuple[Stage, ...] = Field(max_length=MAX_FUNCTIONS)
    traffic: Traffic
    on_failure: Literal["drop", "bypass"] = "drop"
    drain_timeout: Duration = _DEFAULT_DRAIN_TIMEOUT
    limit: Bandwidth | None = None


def drain_timeout(spec: ChainSpec) -> int:
    stated = spec.kubernetes.drain_timeout if spec.kubernetes else None
    return _DEFAULT_DRAIN_TIMEOUT if stated is None else stated


class TransparentSteering(Steering):
    def objects(self, existing: Mapping[str, Routes]) -> SteeringObjects:
        namespace, chain = self.placement.key
        labels = of_chain(chain) | {STEERING: TRANSPARENT}
        data = {CONFIG_KEY: self._config().model_dump_json(by_alias=True, exclude_defaults=True)}
        return SteeringObjects([], [make("ConfigMap", namespace, self._name, labels, data=data)])

    @property
    def _name(self) -> str:
        return object_name(self.placement.key.name, "chain", "steering")

    def _config(self) -> ChainConfig:
        spec = self.placement.chain.spec
        options = spec.kubernetes
        assert options and options.traffic
        functions = [spec.function(name) for stage in self.placement.stages for name in stage]
        stages = [
            Stage(function=f.name, mode=f.mode, state=f.kubernetes.state if f.kubernetes else None)
            for f in functions
        ]
        return ChainConfig.model_construct(
            name=self.placement.key.name,
            stages=tuple(stages),
            traffic=options.traffic,
            on_failure=options.on_failure,
            drain_timeout=drain_timeout(spec),
            limit=spec.bandwidth if options.police else None,
        )

    def entry_names(self) -> list[Identity]:
        return [("ConfigMap", self._name)]

    def switch_names(self) -> list[Identity]:
        return self.entry_names()

    def variables(self, instance: Instance) -> dict[str, str]:
        return {}

    def add_to_pod(self, instance: Instance, template: Object) -> None:
        spec = self.placement.chain.spec
        mode = spec.function(instance.function).mode
        template["metadata"]["labels"] |= {STEERING: TRANSPARENT, MODE: mode}
        pod = template["spec"]
        pod["volumes"] = [*pod.get("volumes", ()), {"name": _TOOLS["name"], "emptyDir": {}}]
        annotations = template["metadata"].setdefault("annotations", {})
        disposable = (annotations.get(_DISPOSABLE_VOLUMES), _TOOLS["name"])
        annotations[_DISPOSABLE_VOLUMES] = ",".join(filter(None, disposable))
        _wait_before_start(pod)
        _drain_before_stop(pod, math.ceil(drain_timeout(spec) / SECOND))

    @property
    def drain_seconds(self) -> float:
        """The pod drains after it has been deleted, so nothing is gained by waiting before."""
        return 0


def _wait_before_start(pod: Object) -> None:
    """The user's own container of that name is laid over ours, to set its image for instance."""
    others = {container["name"]: container for container in pod.get("initContainers", ())}
    script = (
        f"trap 'exit 1' TERM; cp -f /bin/busybox {_BUSYBOX} && "
        f"until grep -qs . {_ALIAS}; do sleep 0.2; done"
    )
    waiting = {
        "name": WAIT_CONTAINER,
        "image": _WAIT_IMAGE,
        "command": ["sh", "-c", script],
        "volumeMounts": [dict(_TOOLS)],
        # The main container's requests are larger, so these add nothing to the pod's.
        "resources": pod["containers"][0].get("resources", {}),
        "securityContext": {
            "runAsUser": 65532,
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
        },
    }
    pod["initContainers"] = [waiting | others.pop(WAIT_CONTAINER, {}), *others.values()]


def _drain_before_stop(pod: Object, seconds: int) -> None:
    """Every container waits, since a function may need its sidecars to the end."""
    script = (
        f"n=0; while [ $n -lt {seconds} ] && read signal <{_ALIAS}; do case $signal in "
        f"{HOLD}) ;; {STEERED}) [ $n -lt {_NOTICE_SECONDS} ] || break ;; *) break ;; esac; "
        f'{_BUSYBOX} sleep 1; n=$((n + 1)); done; exec "$@"'
    )
    for container in pod["containers"]:
        lifecycle = container.setdefault("lifecycle", {})
        own_command = lifecycle.get("preStop", {}).get("exec", {}).get("command", [])
        command = [_BUSYBOX, "sh", "-c", script, "drain", *own_command]
        lifecycle["preStop"] = {"exec": {"command": command}}
        mount = _TOOLS | {"readOnly": True}
        container["volumeMounts"] = [*(container.get("volumeMounts") or ()), mount]
    grace = pod.get("terminationGracePeriodSeconds", _DEFAULT_GRACE_SECONDS)
    pod["terminationGracePeriodSeconds"] = seconds + grace


def pod_fault(pod: Object) -> str | None:
    """Why a pod, as its owner describes it, cannot be an instance of a transparent chain."""
    if pod.get("hostNetwork"):
        return "uses the node's network, where it cannot get interfaces of its own"
    for container in pod["containers"]:
        if set(container.get("lifecycle", {}).get("preStop", ())) - {"exec"}:
            return "has a preStop hook that is no command, and so cannot follow the draining"
    return None
