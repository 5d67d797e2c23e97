"""The ServiceChain document: a file for the command line, and a custom resource."""

from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    PlainSerializer,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
    field_validator,
    model_validator,
)

from chainfit.model import chain_rules
from chainfit.model.autoscale import Autoscale
from chainfit.model.document import (
    Amounts,
    ApiVersion,
    Bandwidth,
    Cpu,
    Document,
    Duration,
    Fault,
    PlaceName,
    Price,
    Text,
    matching,
)
from chainfit.model.kubernetes import KubernetesOptions
from chainfit.model.openstack import OpenStackOptions
from chainfit.model.quantity import CPU, PODS

MAX_FUNCTIONS = 128
MAX_INSTANCES = 128
MAX_INSTANCES_IN_ALL = 1024
MAX_EGRESS_POINTS = 32

_DNS_LABEL = r"[a-z0-9]([a-z0-9-]*[a-z0-9])?"
ChainName = Annotated[
    str,
    matching(
        rf"(?=.{{1,253}}\Z){_DNS_LABEL}(\.{_DNS_LABEL})*",
        "up to 253 lower-case letters, digits, '-' and '.', as in web-shield",
    ),
]
Namespace = Annotated[
    str,
    matching(rf"((?=.{{1,63}}\Z){_DNS_LABEL})?", "up to 63 lower-case letters, digits and '-'"),
]
FunctionName = Annotated[
    str,
    matching(
        r"[A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?",
        "up to 63 letters, digits, '-', '_' and '.', as in firewall",
    ),
]
InstanceCount = Annotated[int, Field(ge=1, le=MAX_INSTANCES)]
Domain = Literal["none", "host", "rack"]
"""What fails as one, or `none` where a rule about that is not in use."""
UpdateStrategy = Literal["surge", "recreate"]

_SERVER_METADATA = frozenset(
    [
        "creationTimestamp",
        "deletionGracePeriodSeconds",
        "deletionTimestamp",
        "finalizers",
        "generateName",
        "generation",
        "managedFields",
        "ownerReferences",
        "resourceVersion",
        "selfLink",
        "uid",
    ]
)


class ChainKey(NamedTuple):
    namespace: str
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}" if self.namespace else self.name


def _label_values(value: Any, read_list: ValidatorFunctionWrapHandler) -> str | tuple[str, ...]:
    """Reads one value as a list of one, so that a fault is not reported for both forms."""
    if value in ([], ()):
        raise ValueError("an empty list matches no host; name at least one value")
    if isinstance(value, list | tuple):
        return tuple(read_list(value))
    return str(read_list([value])[0])


LabelValues = Annotated[
    str | tuple[str, ...],
    GetPydanticSchema(lambda _, handler: handler(tuple[Text, ...])),
    WrapValidator(_label_values),
    PlainSerializer(lambda value: value if isinstance(value, str) else list(value)),
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}}]}),
]


class Workload(Document):
    """What functions, balancers and mergers have in common: something that runs on a host."""

    image: PlaceName = Field(description="A container image, or a Glance image on OpenStack.")
    cpu: Cpu | None = Field(None, description="Total CPU, divided equally among the instances.")
    per_instance: Amounts = Field(
        default_factory=dict,
        description="What every instance needs whole: memory, disk, devices, cpu beside its share.",
    )
    host_selector: dict[str, LabelValues] = Field(
        default_factory=dict, description="Labels that a host must have. A list means any of them."
    )
    delay: Duration | None = Field(None, description="Time that a packet spends in it.")
    licence_cost: Price = Field(0, description="Paid for each new instance.")
    kubernetes: KubernetesOptions | None = None
    openstack: OpenStackOptions | None = None

    @field_validator("per_instance")
    @classmethod
    def _only_whole_resources(cls, amounts: dict[str, int]) -> dict[str, int]:
        if PODS in amounts:
            raise ValueError("every instance takes one pod; remove pods")
        return amounts

    @property
    def latency(self) -> int:
        return self.delay or 0

    @property
    def own_cpu(self) -> int:
        """What each instance needs on top of its share of `cpu`."""
        return self.per_instance.get(CPU, 0)

    @property
    def is_tap(self) -> bool:
        """Whether it only receives copies, beside the path of the traffic."""
        return False


class Function(Workload):
    name: FunctionName
    packet_time: Duration | None = Field(
        None, description="CPU time a packet. Instead of cpu, which then follows from the traffic."
    )
    min_instances: InstanceCount = 1
    max_instances: InstanceCount | None = Field(
        None, description="How far it may be split. The default is minInstances."
    )
    cpu_sizes: tuple[Cpu, ...] = Field(
        (), max_length=128, description="The only amounts of CPU that an instance may have."
    )
    spread: Domain = Field("none", description="No two of its instances share one of these.")
    update_strategy: UpdateStrategy | None = Field(None, description="In place of the chain's.")
    stateful: bool = False
    mode: Literal["routed", "wire", "tap"] = Field(
        "routed", description="An IP hop, a bump in the wire, or a receiver of copies."
    )
    traffic_ratio: float = Field(1, ge=0, le=1000, description="Traffic out over traffic in.")
    bandwidth: Bandwidth | None = Field(None, description="Inbound traffic, if not derived.")
    after: tuple[str, ...] = Field((), description="Functions that traffic must visit earlier.")
    parallel_with: tuple[str, ...] = Field((), description="Functions it may run beside.")
    shared: bool = Field(False, description="One instance may serve many chains of a namespace.")
    do_not_move: bool = False
    allow_state_loss: bool = Field(False, description="Move it even where that loses its state.")

    @property
    def most_instances(self) -> int:
        return self.max_instances or self.min_instances

    @property
    def latency(self) -> int:
        return (self.packet_time or 0) if self.delay is None else self.delay

    @property
    def is_tap(self) -> bool:
        return self.mode == "tap"


class Ingress(Document):
    at: tuple[PlaceName, ...] = Field(
        min_length=1, description="Hosts, racks or network nodes; one of them is chosen."
    )


class Egress(Ingress):
    share: float | None = Field(None, gt=0, le=1, description="The default is an equal share.")


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


class ChainSpec(Document):
    bandwidth: Bandwidth = Field(description="Traffic entering the chain.")
    return_bandwidth: Bandwidth = Field(
        0, description="Replies, which pass the same instances in reverse."
    )
    packet_size: int = Field(1500, ge=1, le=2**20, description="In bytes.")
    order: Literal["fixed", "flexible"] = "fixed"
    spread: Domain = Field("none", description="No two of its instances share one of these.")
    survives: Domain = Field(
        "none", description="Every function keeps its whole cpu after the loss of one of these."
    )
    update_strategy: UpdateStrategy = Field(
        "surge", description="recreate lets an instance stop first if nothing else fits."
    )
    max_hops: int | None = Field(None, ge=0, le=10**6, description="Over the longest branch.")
    max_delay: Duration | None = Field(None, description="Over the longest branch.")
    ingress: Ingress | None = None
    egress: Annotated[
        tuple[Egress, ...],
        Field(max_length=MAX_EGRESS_POINTS),
        BeforeValidator(_listed, json_schema_input_type=Egress | list[Egress]),
    ] = ()
    balancer: Workload | None = Field(None, description="Stands before a split function.")
    merger: Workload | None = Field(None, description="Closes a layer of parallel functions.")
    functions: tuple[Function, ...] = Field(min_length=1, max_length=MAX_FUNCTIONS)
    priority: int = Field(0, ge=-(2**31), lt=2**31, description="Higher is placed first.")
    revenue: Price = Field(0, description="What the chain earns if it is placed.")
    do_not_move: bool = False
    kubernetes: KubernetesOptions | None = None
    openstack: OpenStackOptions | None = None
    autoscale: Autoscale | None = Field(
        None, description="Lets the controller resize the chain from measured traffic."
    )

    @field_validator("autoscale")
    @classmethod
    def _has_a_scale(cls, autoscale: Autoscale | None, info: ValidationInfo) -> Autoscale | None:
        if autoscale and info.data.get("bandwidth") == 0:
            raise ValueError("needs a bandwidth above zero, to which the stated cpu belongs")
        return autoscale

    @property
    def is_scaled(self) -> bool:
        """Whether `autoscale` has resized it. Its instances then keep their size if they can."""
        return self.autoscale is not None and self.autoscale.scaled_from is not None

    @property
    def is_transparent(self) -> bool:
        """Whether it asks Kubernetes for transparent steering."""
        return self.kubernetes is not None and self.kubernetes.steering == "transparent"

    def function(self, name: str) -> Function:
        for function in self.functions:
            if function.name == name:
                return function
        raise KeyError(name)

    def may_recreate(self, workload: Workload) -> bool:
        own = workload.update_strategy if isinstance(workload, Function) else None
        return (own or self.update_strategy) == "recreate"

    def egress_shares(self) -> list[float]:
        unstated = [point for point in self.egress if point.share is None]
        rest = 1 - sum(point.share or 0 for point in self.egress)
        return [point.share or rest / len(unstated) for point in self.egress]


def _allow_labels(schema: dict[str, Any]) -> None:
    schema["properties"] |= {"labels": {"type": "object"}, "annotations": {"type": "object"}}


class Metadata(Document):
    model_config = ConfigDict(json_schema_extra=_allow_labels)

    name: ChainName
    namespace: Namespace = ""

    @model_validator(mode="before")
    @classmethod
    def _without_kubernetes_bookkeeping(cls, raw: Any) -> Any:
        """Labels and the like describe the resource, not the chain."""
        if not isinstance(raw, dict) or len(raw) == 1:
            return raw
        skipped = _SERVER_METADATA | {"labels", "annotations"}
        return {key: value for key, value in raw.items() if key not in skipped}


class ServiceChain(Document):
    """An ordered set of network functions and the traffic through them."""

    api_version: ApiVersion
    kind: Literal["ServiceChain"]
    metadata: Metadata
    spec: ChainSpec

    @model_validator(mode="before")
    @classmethod
    def _without_status(cls, raw: Any) -> Any:
        if isinstance(raw, dict) and "status" in raw:
            return {key: value for key, value in raw.items() if key != "status"}
        return raw

    @classmethod
    def cross_check(cls, raw: dict[str, Any]) -> Iterator[Fault]:
        return chain_rules.faults(raw, MAX_FUNCTIONS, MAX_INSTANCES_IN_ALL)

    @property
    def key(self) -> ChainKey:
        return ChainKey(self.metadata.namespace, self.metadata.name)

    def in_namespace(self, namespace: str) -> "ServiceChain":
        metadata = self.metadata.model_copy(update={"namespace": namespace})
        return self.model_copy(update={"metadata": metadata})

    def by_default_in(self, namespace: str) -> "ServiceChain":
        return self if self.metadata.namespace or not namespace else self.in_namespace(namespace)

    def with_spec(self, **changes: Any) -> "ServiceChain":
        return self.model_copy(update={"spec": self.spec.model_copy(update=changes)})

    def with_functions(self, changes: Callable[[Function], dict[str, Any]]) -> "ServiceChain":
        functions = (
            function.model_copy(update=changes(function)) for function in self.spec.functions
        )
        return self.with_spec(functions=tuple(functions))
