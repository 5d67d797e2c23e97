"""What users can say about Kubernetes: the `kubernetes:` blocks of chains and of settings."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from chainfit.model import pod_template
from chainfit.model.document import (
    Amounts,
    Document,
    Duration,
    Passthrough,
    Text,
    Timeout,
    matching,
)
from chainfit.model.pod_template import MAIN_CONTAINER as MAIN_CONTAINER
from chainfit.model.quantity import CPU, DISK, MEMORY, SECOND
from chainfit.model.traffic import PortNumber, Traffic

NETWORKS = "k8s.v1.cni.cncf.io/networks"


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

    @field_validator("value_from", mode="before")
    @classmethod
    def _as_kubernetes_reads_it(cls, source: Any) -> Any:
        return pod_template.typed_by_field(source)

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
    limits: Amounts = Field(
        default_factory=dict,
        description="The most cpu, memory and disk that each instance's own container may use.",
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

    @field_validator("limits")
    @classmethod
    def _only_what_can_burst(cls, limits: dict[str, int]) -> dict[str, int]:
        if fixed := sorted(limits.keys() - {CPU, MEMORY, DISK}):
            raise ValueError(f"{fixed[0]} cannot exceed its request; list it under perInstance")
        if not all(limits.values()):
            raise ValueError("a limit must be above zero; leave it out for none")
        return limits

    @model_validator(mode="after")
    def _limits_or_guaranteed(self) -> Self:
        if self.guaranteed and self.limits.keys() & {CPU, MEMORY}:
            raise ValueError("guaranteed sets the limits of cpu and memory; keep one of the two")
        return self

    @field_validator("pod_template", mode="before")
    @classmethod
    def _as_kubernetes_reads_it(cls, template: Any) -> Any:
        return pod_template.without_empty_fields(pod_template.typed_by_field(template))

    @field_validator("pod_template")
    @classmethod
    def _leaves_the_plan_alone(cls, template: dict[str, Any]) -> dict[str, Any]:
        if faults := pod_template.faults(template):
            raise ValueError(". ".join(faults))
        return template


class PlaceholderSettings(Document):
    """The idle pods of `controller.requestNodes`."""

    namespace: str = Field("chainfit-system", description="Where they are made.")
    priority_class: str = Field("chainfit-placeholder", description="Its value must be negative.")
    image: str = Field("busybox:1.37.0-musl", description="Any image that has `sleep`.")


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
    eviction_timeout: Duration = Field(
        180 * SECOND,
        description="How long an eviction waits for a move that does not come. 0 holds none.",
    )
    request_timeout: Timeout = Field(
        30 * SECOND, description="How long one call to the API server may take."
    )
    down_after: Duration = Field(
        300 * SECOND, description="How long a node is not Ready before its instances count as lost."
    )
    placeholders: PlaceholderSettings = Field(default_factory=PlaceholderSettings)
    expendable_below: int = Field(
        0,
        ge=-(2**31),
        le=0,
        description="Pods of a lower priority only hold room, and may be preempted for a chain.",
    )
