"""What users can say about Kubernetes: the `kubernetes:` blocks of chains and of settings."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from chainfit.model.document import Document, Duration, Passthrough, Text, Timeout, matching
from chainfit.model.quantity import SECOND, kubernetes_amount
from chainfit.model.traffic import PortNumber, Traffic
from chainfit.model.wording import suggest

MAIN_CONTAINER = "function"
NETWORKS = "k8s.v1.cni.cncf.io/networks"

_HOSTS = "chainfit chooses the node; use hostSelector or spread"
_SIZE = "chainfit sets the requests; use cpu and perInstance"
_RESERVED_IN_POD = {
    **dict.fromkeys(("nodeName", "nodeSelector", "affinity", "topologySpreadConstraints"), _HOSTS),
    **dict.fromkeys(("resources", "overhead"), _SIZE),
    "tolerations": "the planner must see them; use kubernetes.tolerations",
    "schedulingGates": "the pod would never be scheduled; remove it",
    "activeDeadlineSeconds": "a Deployment's pods have no deadline; remove it",
}
_RESERVED_IN_MAIN = {
    "resources": _SIZE,
    "image": "use the function's own image",
    **{field: f"use kubernetes.{field}" for field in ("command", "args", "env", "ports")},
}


class Toleration(Document):
    key: str = Field("", description="The taint's key. Empty, with Exists, matches every taint.")
    operator: Literal["Equal", "Exists"] = Field("Equal", description="Exists takes any value.")
    value: Text = Field("", description="The taint's value.")
    effect: Literal["", "NoSchedule", "PreferNoSchedule", "NoExecute"] = Field(
        "", description="The taint's effect. Empty matches all."
    )
    toleration_seconds: int | None = Field(None, description="How long to bear a NoExecute taint.")

    @model_validator(mode="after")
    def _as_kubernetes_demands(self) -> Self:
        if not self.key and self.operator != "Exists":
            raise ValueError("needs a key, or operator: Exists to tolerate every taint")
        if self.value and self.operator == "Exists":
            raise ValueError("operator: Exists takes any value; remove one of the two")
        if self.toleration_seconds is not None and self.effect != "NoExecute":
            raise ValueError("tolerationSeconds needs effect: NoExecute")
        return self


class Port(Document):
    container_port: PortNumber = Field(description="Where the function listens.")
    protocol: Literal["TCP", "UDP", "SCTP"] = Field("TCP", description="The port's protocol.")
    name: (
        Annotated[
            str,
            matching(
                r"(?=.{1,15}\Z)(?=.*[a-z])[a-z0-9]+(-[a-z0-9]+)*",
                "up to 15 lower-case letters, digits and '-', as in gtp-u",
            ),
        ]
        | None
    ) = Field(None, description="For probes and monitoring to refer to.")
    host_port: PortNumber | None = Field(None, description="Also listen on this port of the node.")


class Variable(Document):
    name: Annotated[
        str,
        matching(
            r"(?!CHAINFIT_)[A-Za-z_.-][A-Za-z0-9_.-]*",
            "letters, digits, '_', '-' and '.', not beginning with a digit or CHAINFIT_",
        ),
    ] = Field(description="The environment variable's name.")
    value: Text | None = Field(None, description="May refer to $(CHAINFIT_NEXT_HOP) and the like.")
    value_from: Passthrough | None = Field(None, description="A source, as in a container's env.")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.value is not None and self.value_from is not None:
            raise ValueError("has both value and valueFrom; keep one of the two")
        return self


class KubernetesOptions(Document):
    """On a chain they apply to all its pods; a function's own are laid over them."""

    command: tuple[Text, ...] | None = Field(None, description="Replaces the image's entry point.")
    args: tuple[Text, ...] | None = Field(None, description="Replaces the image's arguments.")
    env: tuple[Variable, ...] = Field((), description="Environment variables.")
    ports: tuple[Port, ...] = Field(
        (), max_length=64, description="Where traffic arrives. The default is TCP and UDP 8080."
    )
    networks: tuple[
        Annotated[
            str,
            matching(
                r"([a-z0-9-]{1,63}/)?[a-z0-9.-]{1,253}(@[A-Za-z0-9_.-]{1,15})?",
                "[namespace/]name[@interface], as in sriov-n3@n3",
            ),
        ],
        ...,
    ] = Field((), description="Multus networks to attach, each [namespace/]name[@interface].")
    guaranteed: bool | None = Field(
        None, description="Set CPU and memory limits equal to the requests."
    )
    tolerations: tuple[Toleration, ...] = Field((), description="Taints that the pods may ignore.")
    pod_template: Passthrough = Field(
        default_factory=dict,
        description="Any other pod settings, under metadata and spec. "
        "The container named `function` is the function's own.",
    )
    steering: Literal["services", "transparent"] = Field(
        "services", description="Of a chain: through Services, or packets unchanged by the agent."
    )
    traffic: Traffic | None = Field(None, description="Of a transparent chain: what enters it.")
    on_failure: Literal["drop", "bypass"] = Field(
        "drop", description="Of a transparent chain: while a function has no ready instance."
    )
    police: bool = Field(False, description="Of a transparent chain: drop what exceeds bandwidth.")
    drain_timeout: Duration | None = Field(
        None, description="Of a chain: how long a leaving instance keeps its connections."
    )
    state: Literal["conntrack"] | None = Field(
        None, description="Of a routed function: its only state is the kernel's, which can move."
    )

    @field_validator("ports")
    @classmethod
    def _distinct_ports(cls, ports: tuple[Port, ...]) -> tuple[Port, ...]:
        names = [port.name for port in ports if port.name]
        numbers = {(port.container_port, port.protocol) for port in ports}
        if len(numbers) < len(ports) or len(set(names)) < len(names):
            raise ValueError("a port or a port's name is listed twice; remove one")
        return ports

    @field_validator("pod_template")
    @classmethod
    def _leaves_the_plan_alone(cls, template: dict[str, Any]) -> dict[str, Any]:
        try:
            faults = list(_template_faults(template))
        except (AttributeError, TypeError, KeyError):
            faults = ["is not shaped like a pod template; check its lists, and that all have names"]
        if faults:
            raise ValueError(". ".join(faults))
        return template


def _template_faults(template: dict[str, Any]) -> Iterator[str]:
    metadata, spec = template.get("metadata", {}), template.get("spec", {})
    for part, known in ((template, ("metadata", "spec")), (metadata, ("labels", "annotations"))):
        for field in sorted(part.keys() - known):
            yield f"unknown field {field!r}; {suggest(field, known)}"
    for key, value in (
        *metadata.get("labels", {}).items(),
        *metadata.get("annotations", {}).items(),
    ):
        if key.startswith("chainfit.io/") or key == "app.kubernetes.io/managed-by":
            yield f"{key} is set by chainfit; use another key"
        elif not isinstance(value, str):
            yield f"the value of {key} must be text; put it in quotes"
    for field in sorted(spec.keys() & _RESERVED_IN_POD):
        yield f"spec.{field} is not allowed: {_RESERVED_IN_POD[field]}"
    for volume in spec.get("volumes", []):
        if volume["name"].startswith("chainfit-"):
            yield f"the volume name {volume['name']} is reserved; use another"
    for container in (*spec.get("containers", []), *spec.get("initContainers", [])):
        yield from _container_faults(container)


def _container_faults(container: dict[str, Any]) -> Iterator[str]:
    name = container["name"]
    if name == MAIN_CONTAINER:
        for field in sorted(container.keys() & _RESERVED_IN_MAIN):
            yield f"{field} of the container {name!r} is not allowed: {_RESERVED_IN_MAIN[field]}"
    elif "image" not in container:
        yield f"the container {name!r} has no image; the main one is named {MAIN_CONTAINER!r}"
    for port in container.get("ports", []):
        if not all(isinstance(n, int) for n in (port["containerPort"], port.get("hostPort", 0))):
            yield f"a port of the container {name!r} is not a number"
    for kind in ("requests", "limits"):
        for resource, amount in container.get("resources", {}).get(kind, {}).items():
            try:
                kubernetes_amount(resource, str(amount))
            except ValueError as error:
                yield f"{resource} of the container {name!r}: {error}"


class KubernetesSettings(Document):
    rack_label: str = Field(
        "topology.kubernetes.io/zone", description="The node label that names a node's rack."
    )
    ready_timeout: Timeout = Field(
        300 * SECOND, description="How long pods may take to turn ready before a change is undone."
    )
    schedule_timeout: Duration = Field(
        15 * SECOND, description="How long a pod may be refused before a change is undone."
    )
    request_timeout: Timeout = Field(
        30 * SECOND, description="How long one call to the API server may take."
    )
    down_after: Duration = Field(
        300 * SECOND, description="How long a node is not Ready before its instances count as lost."
    )
