"""The building blocks of a Heat template."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from chainfit.model.names import digest

Definition = dict[str, Any]
"""One resource of a template."""

SERVER = "OS::Nova::Server"
FLAVOR = "OS::Nova::Flavor"
PORT = "OS::Neutron::Port"


def resource(kind: str, after: Sequence[str] = (), **properties: Any) -> Definition:
    definition: Definition = {"type": kind}
    if after:
        definition["depends_on"] = list(after)
    definition["properties"] = {k: v for k, v in properties.items() if v not in (None, [], {})}
    return definition


def ref(name: str) -> dict[str, str]:
    return {"get_resource": name}


def referred(value: Any) -> str | None:
    """The resource that a property refers to, or None if it names something outside the stack."""
    return value.get("get_resource") if isinstance(value, dict) else None


def content_name(kind: str, definition: Definition) -> str:
    """A name that changes with the definition, so that Heat never has to update the resource."""
    return f"{kind}.{digest(json.dumps(definition, sort_keys=True))}"


def of_type(definitions: Mapping[str, Definition], kind: str) -> dict[str, Definition]:
    return {name: found for name, found in definitions.items() if found["type"] == kind}


def properties_of(definitions: Mapping[str, Definition], kind: str) -> list[dict[str, Any]]:
    return [definition["properties"] for definition in of_type(definitions, kind).values()]
