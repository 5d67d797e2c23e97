"""The Inventory document, a cluster in a file, and the Topology laid over a live one."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from chainfit.model.document import (
    Amounts,
    Bandwidth,
    Cpu,
    Document,
    Duration,
    Envelope,
    Labels,
    PlaceName,
    Price,
    Text,
)
from chainfit.model.quantity import CPU, HUGE_PAGES
from chainfit.model.record import PlacementRecord

MAX_CELLS = 32
_PAGES = re.compile(rf"{HUGE_PAGES}-[1-9][0-9]*[KMG]i")
_Pools = Annotated[tuple[Annotated[int, Field(ge=0)], ...], Field(min_length=1)]


class PowerEntry(Document):
    idle: Price = Field(description="Watts with no load.")
    peak: Price = Field(description="Watts at full load.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.idle > self.peak:
            raise ValueError("idle is above peak; swap them")
        return self


class TaintEntry(Document):
    key: str
    value: Text = ""
    effect: Literal["NoSchedule", "PreferNoSchedule", "NoExecute"] = "NoSchedule"


class WiredHost(Document):
    """What a platform does not know about a host."""

    name: PlaceName
    rack: PlaceName | None = None
    bandwidth: Bandwidth | None = Field(None, description="Each way. Unlimited if absent.")
    labels: Labels = Field(default_factory=dict)
    max_instances: int | None = Field(None, ge=0, le=10**9, description="Of chainfit's.")
    power: PowerEntry | None = None
    numa_cells: tuple[Amounts, ...] = Field(
        (), max_length=MAX_CELLS, description="What each cell has for instances that must fit one."
    )

    @field_validator("numa_cells")
    @classmethod
    def _pages_have_a_size(cls, cells: tuple[dict[str, int], ...]) -> tuple[dict[str, int], ...]:
        for cell in cells:
            if not cell:
                raise ValueError("a cell is empty; write it like {cpu: 16, hugepages-1Gi: 32Gi}")
            for name in cell:
                if name.lower().startswith(HUGE_PAGES) and not _PAGES.fullmatch(name):
                    raise ValueError(f"{name!r} is no size of page; write it like hugepages-1Gi")
        return cells


class HostEntry(WiredHost):
    capacity: Amounts
    used: Amounts = Field(default_factory=dict, description="By workloads that are not chainfit's.")
    largest: Amounts = Field(default_factory=dict, description="The most for one instance.")
    device_pools: dict[str, _Pools] = Field(
        default_factory=dict, description="Of devices that an instance takes from one pool."
    )
    taints: tuple[TaintEntry, ...] = ()
    schedulable: bool = True
    down: bool = Field(False, description="Failed: its instances are placed elsewhere.")
    not_ready: bool = Field(False, description="Failed, but its instances are not replaced yet.")
    draining: bool = Field(False, description="Closed, and the controller moves its chains away.")
    occupied: bool | None = Field(
        None, description="Whether other workloads need it. The default is whether any is used."
    )
    reschedulable: bool = Field(False, description="Its other workloads could start elsewhere.")
    released: bool = Field(False, description="Emptied by chainfit, and used last.")

    @field_validator("capacity")
    @classmethod
    def _has_cpu(cls, capacity: dict[str, int]) -> dict[str, int]:
        if CPU not in capacity:
            raise ValueError("needs cpu, as in {cpu: 16}")
        return capacity


class RackEntry(Document):
    name: PlaceName
    uplink: Bandwidth | None = Field(None, description="To the core, each way.")
    delay: Duration = Field(0, description="Of the uplink.")
    price: Price = Field(0, description="Of the uplink, for each Mbps.")


class LinkEntry(Document):
    between: tuple[PlaceName, PlaceName] = Field(description="A name that is no host is a switch.")
    bandwidth: Bandwidth | None = Field(None, description="Unlimited if absent.")
    reverse_bandwidth: Bandwidth | None = Field(
        None, description="From the second end to the first, if it differs."
    )
    duplex: Literal["full", "half"] = "full"
    delay: Duration = 0
    price: Price = Field(0, description="For each Mbps.")

    @model_validator(mode="after")
    def _one_capacity_if_half(self) -> Self:
        if self.duplex == "half" and self.reverse_bandwidth is not None:
            raise ValueError("a half-duplex link has one capacity; remove reverseBandwidth")
        return self


class OfferEntry(Document):
    host: PlaceName
    image: PlaceName = Field(description="Functions and mergers with this image may rent it.")
    price: Price = Field(0, description="For each Mbps that it receives.")
    bandwidth: Bandwidth | None = Field(None, description="The most that it can receive.")


class NetworkSpec(Document):
    racks: tuple[RackEntry, ...] = ()
    links: tuple[LinkEntry, ...] = Field((), description="Any graph.")
    switches: tuple[PlaceName, ...] = Field(
        (), description="Needed only for a dead end whose name looks like a host's."
    )


class TopologySpec(NetworkSpec):
    hosts: tuple[WiredHost, ...] = ()


class InventorySpec(NetworkSpec):
    cpu_step: Cpu | None = Field(None, description="Instance CPU is rounded up to this.")
    platform: Literal["kubernetes", "openstack"] | None = Field(
        None, description="Plan within what this platform can express."
    )
    hosts: tuple[HostEntry, ...] = ()
    offers: tuple[OfferEntry, ...] = ()
    multicast: bool = Field(False, description="The network copies traffic into parallel layers.")
    running: tuple[PlacementRecord, ...] = Field((), description="Written by `chainfit snapshot`.")

    @field_validator("cpu_step")
    @classmethod
    def _positive(cls, step: int | None) -> int | None:
        if step == 0:
            raise ValueError("must be above zero; the default is 1m")
        return step


class Inventory(Envelope):
    """A cluster for the mock adapter and the simulator."""

    kind: Literal["Inventory"]
    spec: InventorySpec


class Topology(Envelope):
    """Racks, links, power figures and prices for a cluster that is read from elsewhere."""

    kind: Literal["Topology", "Inventory"]
    spec: TopologySpec
