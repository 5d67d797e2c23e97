"""What a stack says about itself.

The record is one string in the template, because the template is all that Heat is sure to be
given, and because Heat would evaluate a mapping.
"""

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from chainfit.model.chain import ChainKey
from chainfit.model.names import short_name
from chainfit.model.placement import Instance, Placement
from chainfit.model.plan import Migration
from chainfit.model.record import read_record, write_record

FORMAT = 1
TAG = "chainfit"
SHARED_PREFIX = "chainfit-"
CHAIN_PREFIX = "chainfit_"

# Names within a template.
RECORD = "chainfit"
NETWORK = "network"

_PACK_ABOVE = 100_000  # Heat takes templates of at most 512 KiB.
_MOST_UNPACKED = 64 * 2**20


class Owner(NamedTuple):
    """What a stack is for: a chain, or a shared instance."""

    namespace: str
    name: str
    shared: bool = False

    @classmethod
    def of(cls, key: ChainKey) -> "Owner":
        return cls(key.namespace, key.name)

    @classmethod
    def holding(cls, key: ChainKey, instance: Instance) -> "Owner":
        return cls(key.namespace, instance.name, True) if instance.shared else cls.of(key)

    @classmethod
    def moved_by(cls, migration: Migration) -> "Owner":
        return cls.holding(migration.chain, migration.placements[0].instance(migration.instance))

    @property
    def stack_name(self) -> str:
        prefix = SHARED_PREFIX if self.shared else CHAIN_PREFIX
        return prefix + "_".join(filter(None, (self.namespace, short_name(self.name))))

    def __str__(self) -> str:
        return str(ChainKey(self.namespace, self.name))


def shared_owners(placement: Placement) -> list[Owner]:
    return [Owner.holding(placement.key, i) for i in placement.instances if i.shared]


@dataclass(frozen=True)
class ServerRecord:
    resource: str
    """The server's name in the template. Those of its ports begin with it."""
    pin: str
    """The host on which it was created. Only Nova knows where it is now."""
    fingerprint: str
    takes: dict[str, int]
    """What its flavor takes from a host."""


@dataclass(frozen=True)
class StackRecord:
    owner: Owner
    servers: Mapping[str, ServerRecord]
    """By instance name."""
    placement: Placement | None = None
    """None for a shared instance."""

    def text(self) -> str:
        data: dict[str, Any] = {
            "format": FORMAT,
            "servers": {name: vars(server) for name, server in self.servers.items()},
        }
        if self.placement:
            data["placement"] = write_record(self.placement)
        else:
            data["shared"] = {"namespace": self.owner.namespace, "name": self.owner.name}
        text = json.dumps(data, sort_keys=True)
        if len(text) > _PACK_ABOVE:
            return base64.b64encode(zlib.compress(text.encode())).decode()
        return text


def _unpacked(text: str) -> Any:
    if text.startswith("{"):
        return json.loads(text)
    return json.loads(zlib.decompressobj().decompress(base64.b64decode(text), _MOST_UNPACKED))


def record_in(template: Mapping[str, Any]) -> StackRecord | None:
    """None if the template is not ours. Raises ValueError, for the user, if it cannot be read."""
    resource = (template.get("resources") or {}).get(RECORD)
    if not isinstance(resource, dict) or resource.get("type") != "OS::Heat::Value":
        return None
    try:
        data = _unpacked(resource["properties"]["value"])
        newer = data["format"] > FORMAT
        if not newer:
            servers = TypeAdapter(dict[str, ServerRecord]).validate_python(data["servers"])
            if "shared" in data:
                shared = data["shared"]
                return StackRecord(Owner(shared["namespace"], shared["name"], True), servers)
            stored = data["placement"]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, zlib.error):
        raise ValueError("it is damaged") from None
    if newer:
        raise ValueError("it is from a newer chainfit; upgrade to read it")
    placement = read_record(stored)
    if servers.keys() != {i.name for i in placement.instances if not i.shared}:
        raise ValueError("its servers are not its instances")
    return StackRecord(Owner.of(placement.key), servers, placement)
