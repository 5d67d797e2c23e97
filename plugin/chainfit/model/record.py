"""A placement as it is stored: in the mock's state, in annotations, in stacks, in snapshots.

Whatever a release has written must open in every later one. A change to what a release stores needs
a new FORMAT and a migration in `read_record`.
"""

from collections.abc import Mapping
from typing import Any

from pydantic import Field, ValidationError

from chainfit.model.chain import ServiceChain
from chainfit.model.document import Document
from chainfit.model.placement import Instance, Link, Placement, Role

FORMAT = 1


class InstanceRecord(Document):
    name: str
    function: str
    role: Role = "function"
    host: str
    resources: dict[str, int]
    ordinal: int = Field(0, ge=0)
    load: int | None = Field(None, ge=0)
    rented: bool = False
    overhead: dict[str, int] = {}  # noqa: RUF012


class LinkRecord(Document):
    source: str
    target: str
    bps: int = Field(ge=0)
    path: tuple[str, ...] = Field(min_length=1)
    multicast: bool = False
    reply: int = Field(0, ge=0)


class PlacementRecord(Document):
    format: int = Field(ge=1, le=FORMAT)
    platform: str
    chain: ServiceChain
    stages: tuple[tuple[str, ...], ...]
    instances: tuple[InstanceRecord, ...]
    links: tuple[LinkRecord, ...]
    origin: str = ""

    def placement(self) -> Placement:
        """Raises ValueError if the parts do not belong together."""
        spec = self.chain.spec
        functions = sorted(function.name for function in spec.functions)
        staged = sorted(name for stage in self.stages for name in stage)
        if not functions == staged == sorted({i.function for i in self.instances}):
            raise ValueError("its stages and instances are not those of its chain")
        for instance in self.instances:
            if instance.role != "function" and getattr(spec, instance.role) is None:
                raise ValueError(f"{instance.name} is a {instance.role}, but the chain has none")
            if min(instance.resources.values(), default=0) < 0:
                raise ValueError(f"{instance.name} has a negative amount")
        instances = tuple(Instance(**vars(instance)) for instance in self.instances)
        links = tuple(Link(**vars(link)) for link in self.links)
        return Placement(self.chain, self.stages, instances, links, self.platform, self.origin)


def _stored(value: Instance | Link, record: type[Document]) -> dict[str, Any]:
    fields = ((name, getattr(value, name), f.default) for name, f in record.model_fields.items())
    return {
        name: list(item)
        if isinstance(item, tuple)
        else dict(item)
        if isinstance(item, Mapping)
        else item
        for name, item, default in fields
        if item != default
    }


def write_record(placement: Placement) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "platform": placement.platform,
        "chain": placement.chain.as_written(),
        "stages": [list(stage) for stage in placement.stages],
        "instances": [_stored(instance, InstanceRecord) for instance in placement.instances],
        "links": [_stored(link, LinkRecord) for link in placement.links],
        **({"origin": placement.origin} if placement.origin else {}),
    }


def read_record(data: Any) -> Placement:
    """Raises ValueError, with a message for the user, if `data` is no record of ours."""
    version = data.get("format") if isinstance(data, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(f"it has format {version}, from a newer chainfit; upgrade to read it")
    try:
        return PlacementRecord.model_validate(data).placement()
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"])) or "record"
        raise ValueError(f"it is damaged ({field}: {first['msg']})") from None
