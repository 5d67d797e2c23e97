"""The Scenario document: a cluster and a workload to draw at random, and policies to compare."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from chainfit.model.document import Document, Envelope, PlaceName, Share
from chainfit.model.settings import Settings

MAX_HOSTS = 100_000
MAX_REQUESTS = 10**7

Positive = Annotated[float, Field(gt=0, le=1e12)]
Template = dict[str, Any]
"""Part of another document, in which any value may be a draw such as {uniform: [1, 5]}."""


class Offers(Document):
    images: tuple[PlaceName, ...]
    share: Share = Field(description="Of the hosts that offer each image.")
    offer: Template = Field(default_factory=dict, description="Its price and bandwidth.")


class ClusterRecipe(Document):
    """One of `inventory`, `hosts` and `topohub`."""

    inventory: str | None = Field(None, description="A file, relative to the scenario.")
    hosts: int | None = Field(None, ge=1, le=MAX_HOSTS)
    topohub: str | None = Field(None, description="A real network, such as sndlib/germany50.")
    hosts_per_rack: int | None = Field(None, ge=1, description="With hosts: racks of this size.")
    degree: float | None = Field(None, ge=2, le=64, description="With hosts: a random graph.")
    host: Template | None = None
    rack: Template | None = None
    link: Template | None = None
    offers: Offers | None = None
    multicast: bool = False

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = [kind for kind in ("inventory", "hosts", "topohub") if getattr(self, kind)]
        if len(kinds) != 1:
            raise ValueError("give exactly one of inventory, hosts and topohub")
        graph = {"host", "link", "offers", "multicast"}
        allowed = {"inventory": set(), "topohub": graph, "hosts": graph | {"degree"}}[kinds[0]]
        if self.hosts and not self.degree:
            allowed = {"host", "offers", "multicast", "hosts_per_rack"} | (
                {"rack"} if self.hosts_per_rack else set()
            )
        if extra := sorted(self.model_fields_set - allowed - set(kinds)):
            field = type(self).model_fields[extra[0]].alias
            raise ValueError(f"{field} has no effect on this kind of cluster; remove it")
        if not self.inventory and self.host is None:
            raise ValueError("needs host, such as {capacity: {cpu: 16}}")
        return self


class DailyCurve(Document):
    """Rate and bandwidth fall in a straight line to `low` at mid-period, and rise again."""

    period: Positive
    steps: int = Field(24, ge=2, le=10**4)
    low: float = Field(gt=0, le=1)


class Workload(Document):
    """Poisson arrivals, until `duration` or `requests` is reached."""

    rate: Positive = Field(1, description="Arrivals in a unit of time.")
    duration: Positive | None = None
    requests: int | None = Field(None, ge=1, le=MAX_REQUESTS)
    slotted: bool = Field(False, description="Arrivals happen at whole times only.")
    lifetime: Any = Field(None, description="A number or a draw. Absent if chains stay.")
    daily: DailyCurve | None = None
    chain: Template = Field(description="The spec of a ServiceChain.")

    @model_validator(mode="after")
    def _ends(self) -> Self:
        if not self.requests and self.rate * (self.duration or float("inf")) > MAX_REQUESTS:
            raise ValueError(
                f"needs requests or a duration, within the limit of {MAX_REQUESTS:,} arrivals"
            )
        return self


class PowerCycle(Document):
    consolidate_every: float | None = Field(
        None, ge=0.01, description="Absent: only measure power."
    )
    wake_up: float = Field(0, ge=0, description="The time that a released host needs to be usable.")
    seconds_per_unit: Positive = Field(60, description="For the cooldown between moves.")


class Contender(Settings):
    """Settings, with what only a simulation can vary."""

    name: PlaceName | None = Field(None, description="The default is the policy's.")
    order: Literal["best", "worst"] | None = Field(
        None, description="Fix flexible chains to the first or last of their `maxOrders` orders."
    )
    make_room: bool = Field(False, description="Move up to two instances to admit a chain.")
    power: PowerCycle | None = None


def _as_contender(entry: Any) -> Any:
    return {"policy": entry} if isinstance(entry, str) else entry


class Sweep(Document):
    """Every combination of these values is run."""

    rate: tuple[Positive, ...] = Field((), max_length=100)
    requests: tuple[Annotated[int, Field(ge=1, le=MAX_REQUESTS)], ...] = Field((), max_length=100)
    link_scale: tuple[Positive, ...] = Field(
        (), max_length=100, description="Times every capacity."
    )


class ScenarioSpec(Document):
    seed: int = Field(1, ge=0, description="Of the first repeat. Each further one adds 1.")
    repeats: int = Field(1, ge=1, le=1000)
    policies: tuple[
        Annotated[
            Contender, BeforeValidator(_as_contender, json_schema_input_type=Contender | str)
        ],
        ...,
    ] = Field(min_length=1, max_length=100)
    cluster: ClusterRecipe
    workload: Workload
    sweep: Sweep = Field(default_factory=Sweep)


class Scenario(Envelope):
    """An experiment for `chainfit simulate`."""

    kind: Literal["Scenario"]
    spec: ScenarioSpec
