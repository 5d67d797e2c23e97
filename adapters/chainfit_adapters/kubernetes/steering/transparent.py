"""Transparent steering: a ConfigMap that tells the agents the chain, and pods that wait for them.

The agent and a pod talk through the alias of the pod's interface `in`. It reads STEERED from the
moment that the pod is connected until a leaving pod has no flows left. An init container waits for
the first, and a preStop hook for the second, so a pod drains whoever deletes it.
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
STEERED = "steered"

WAIT_CONTAINER = "wait-for-agent"
_WAIT_IMAGE = "busybox:1.37.0-musl"
"""Statically linked, so that its copy runs in any function's image."""
_TOOLS = {"name": "chainfit-tools", "mountPath": "/.chainfit"}
_BUSYBOX = "/.chainfit/busybox"
_IS_STEERED = f"{_BUSYBOX} grep -qs {STEERED} /sys/class/net/in/ifalias"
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
        _wait_before_start(pod)
        _drain_before_stop(pod, math.ceil(drain_timeout(spec) / SECOND))

    @property
    def drain_seconds(self) -> float:
        """The pod drains after it has been deleted, so nothing is gained by waiting before."""
        return 0


def _wait_before_start(pod: Object) -> None:
    """The user's own container of that name is laid over ours, to set its image for instance."""
    others = {container["name"]: container for container in pod.get("initContainers", ())}
    script = f"cp /bin/busybox {_BUSYBOX} && until {_IS_STEERED}; do sleep 0.2; done"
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
    # The loop has its own limit for the case that the agent is away.
    script = (
        f"n={seconds}; while [ $n -gt 0 ] && {_IS_STEERED}; "
        f'do {_BUSYBOX} sleep 1; n=`{_BUSYBOX} expr $n - 1`; done; exec "$@"'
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
