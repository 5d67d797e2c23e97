"""The CustomResourceDefinition, from the model.

    python -m chainfit_adapters.kubernetes.controller.crd > deploy/base/crd.yaml

Unknown fields are kept rather than pruned, so that the controller can refuse a misspelt one instead
of running a chain that means something else. The spec's defaults stay in the model alone.
"""

import sys

from chainfit.files.writing import to_yaml
from chainfit.model.chain import ServiceChain
from chainfit_adapters.kubernetes.client.api import SERVICE_CHAIN
from chainfit_adapters.kubernetes.objects import Object

_ANYTHING = {"x-kubernetes-preserve-unknown-fields": True}
_COPIED = ("type", "description", "enum", "required", "minimum", "maximum", "minItems", "maxItems")


def _structural(schema: Object, definitions: Object) -> Object:
    if reference := schema.get("$ref"):
        rest = {key: value for key, value in schema.items() if key != "$ref"}
        return _structural(definitions[reference.rpartition("/")[2]] | rest, definitions)
    described = {key: schema[key] for key in ("description",) if key in schema}
    if "anyOf" in schema:
        choices = [choice for choice in schema["anyOf"] if choice.get("type") != "null"]
        # A structural schema has no unions, and int-or-string would refuse `cpu: 1.5`.
        only = _structural(choices[0], definitions) if len(choices) == 1 else _ANYTHING
        return only | described
    result = {key: schema[key] for key in _COPIED if key in schema}
    for bound in ("Minimum", "Maximum"):
        if (limit := schema.get(f"exclusive{bound}")) is not None:
            result |= {bound.lower(): limit, f"exclusive{bound}": True}
    if "items" in schema:
        result["items"] = _structural(schema["items"], definitions)
    if fields := schema.get("properties"):
        properties = {name: _structural(field, definitions) for name, field in fields.items()}
        return result | _ANYTHING | {"properties": properties}
    return result | _ANYTHING if schema.get("type") == "object" else result


def _field(kind: str, description: str, **more: object) -> Object:
    return {"type": kind, "description": description, **more}


def _entries(description: str, **types: str) -> Object:
    properties = {name: {"type": kind} for name, kind in types.items()}
    return _field("array", description, items={"type": "object", "properties": properties})


def _status() -> Object:
    texts = dict.fromkeys(("type", "status", "reason", "message", "lastTransitionTime"), "string")
    instance = dict.fromkeys(("name", "function", "role", "host", "state"), "string")
    properties = {
        "observedGeneration": _field("integer", "The generation that this status is about."),
        "phase": _field("string", "The state of the chain, in a word."),
        "message": _field("string", "Why it is not Running, and what would help."),
        "health": _field("string", "Of what runs: healthy, degraded or down."),
        "healthReason": _field("string", "Why it is not healthy."),
        "instances": _field("string", "Ready instances, out of all."),
        "hosts": _field("integer", "How many nodes it runs on."),
        "placements": _entries("Where each instance runs.", **instance),
        "conditions": _entries(
            "Ready, Available and Stalled.", observedGeneration="integer", **texts
        ),
    }
    # Flux and others take a resource without any status for one that is ready.
    unseen = {"observedGeneration": -1}
    return _field("object", "Written by the controller.", properties=properties, default=unseen)


def definition() -> Object:
    model = ServiceChain.model_json_schema()
    spec = _structural(model["properties"]["spec"], model["$defs"])
    group, version = SERVICE_CHAIN.api_version.split("/")
    columns = (
        ("Phase", "string", ".status.phase"),
        ("Ready", "string", ".status.instances"),
        ("Hosts", "integer", ".status.hosts"),
        ("Health", "string", ".status.health"),
        ("Age", "date", ".metadata.creationTimestamp"),
        ("Message", "string", ".status.message"),
    )
    properties = {"spec": spec, "status": _status()}
    schema = _field("object", model["description"], required=["spec"], properties=properties)
    served = {
        "name": version,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": [{"name": n, "type": t, "jsonPath": p} for n, t, p in columns],
        "schema": {"openAPIV3Schema": schema},
    }
    kind, plural = SERVICE_CHAIN.name, SERVICE_CHAIN.plural
    names = {"kind": kind, "plural": plural, "singular": kind.lower(), "shortNames": ["sfc"]}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{group}"},
        "spec": {"group": group, "scope": "Namespaced", "names": names, "versions": [served]},
    }


def text() -> str:
    return f"# Generated: python -m {__spec__.name}\n{to_yaml([definition()])}"


if __name__ == "__main__":
    sys.stdout.write(text())
