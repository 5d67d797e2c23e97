"""What programs can see of chainfit, as sets of facts that a later release may only add to.

`python -m tests.released.surface` prints them. surface-0.1.0.json is its output under that
release, and is never rewritten.
"""

import inspect
import json
import re
import tempfile
from pathlib import Path

import typer
from typer.testing import CliRunner

import chainfit
from chainfit.cli.main import app
from tests.builders import chain_document, function, host, inventory_document
from tests.controller.process import write


def command(*arguments, status=0):
    """Runs a command in this process, and returns what it printed."""
    result = CliRunner().invoke(app, [str(argument) for argument in arguments])
    if isinstance(result.exception, chainfit.ChainfitError):
        assert result.exception.exit_status == status, result.exception
        return str(result.exception)
    if not isinstance(result.exception, SystemExit | None):
        raise result.exception
    assert result.exit_code == status, result.output
    return result.stdout


def _parameters(name, callee):
    for position, parameter in enumerate(inspect.signature(callee).parameters.values()):
        if parameter.kind == parameter.KEYWORD_ONLY:
            yield f"{name} takes {parameter.name} by name"
        else:
            yield f"{name} takes {parameter.name} at {position}"
        if parameter.default is not parameter.empty:
            yield f"{name} does without {parameter.name}"


def python_api():
    for name in chainfit.__all__:
        exported = getattr(chainfit, name)
        yield f"{name} is exported"
        if inspect.isfunction(exported):
            yield from _parameters(name, exported)
            continue
        if name in ("Source", "Snapshot", "Plan", "ChainKey"):
            yield from _parameters(name, exported)
        for base in exported.__mro__[1:]:
            if base.__name__ in chainfit.__all__:
                yield f"{name} is a {base.__name__}"
        own = [base for base in exported.__mro__ if base.__module__.startswith("chainfit")]
        members = {member for base in own for member in vars(base)}
        for member in members | set(getattr(exported, "model_fields", ())):
            if not member.startswith(("_", "model_")):
                yield f"{name} has {member}"
                if inspect.isfunction(method := getattr(exported, member, None)):
                    yield from _parameters(f"{name}.{member}", method)


def flags():
    program = typer.main.get_command(app)
    for name, described in {"chainfit": program, **program.commands}.items():
        arguments = [p for p in described.params if p.param_type_name == "argument"]
        yield f"{name} needs {sum(parameter.required for parameter in described.params)} arguments"
        for position, argument in enumerate(arguments):
            yield f"{name} takes {'many' if argument.nargs < 0 else 'one'} at {position}"
        for option in (p for p in described.params if p not in arguments):
            for flag in (*option.opts, *option.secondary_opts):
                yield f"{name} {flag} is a {'switch' if option.is_flag else 'value'}"
                if option.multiple:
                    yield f"{name} {flag} may be repeated"
                if option.default:
                    yield f"{name} {flag} defaults to {option.default}"
                if option.envvar:
                    yield f"{name} {flag} reads {option.envvar}"


def _shape(at, value):
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _shape(f"{at}.{key}", item)
    elif isinstance(value, list):
        yield f"{at} is a list"
        for item in value:
            yield from _shape(f"{at}[]", item)
    elif at.endswith((".apiVersion", ".kind", ".status", ".change", ".cause")):
        yield f"{at} may be {value}"
    else:
        kinds = {bool: "a boolean", int: "a number", float: "a number", str: "text"}
        yield f"{at} is {kinds.get(type(value), 'null')}"


def json_output():
    """The fields that each command prints in the life of two chains on the mock."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        roomy = {"capacity": {"memory": "8Gi"}, "rack": "rack-a"}
        hosts = [host(f"h{n}", 8, labels={"site": "x"}, **roomy) for n in range(4)]
        racks = [{"name": "rack-a", "uplink": "10Gbps"}]
        cluster = write(folder / "cluster.json", inventory_document(*hosts, racks=racks))
        source = ["--inventory", cluster, "--state", folder / "state.json", "-n", "edge"]
        firewall = function("firewall", 10, maxInstances=2, perInstance={"memory": "1Gi"})
        web = chain_document("web", firewall, function("nat", 1, shared=True), revenue=5)
        large = chain_document("web", function("firewall", 99))
        edited = chain_document("web", firewall | {"image": "b"}, function("nat", 1, shared=True))
        trace = write(folder / "trace.jsonl", {"arrive": 1, "depart": 2, "chain": web})

        def printed(label, *arguments, status=0):
            document = json.loads(command(*arguments, "-o", "json", status=status))
            facts.extend(_shape(label, document))
            return document

        facts = []
        chains = write(folder / "web.json", web)
        printed("plan", "plan", chains, *source)
        applied = printed("apply", "apply", chains, *source)
        printed("apply", "apply", chains, *source)
        printed("plan", "plan", write(folder / "large.json", large), *source, status=3)
        printed("plan", "plan", write(folder / "edited.json", edited), *source)
        printed("status", "status", *source)
        printed("snapshot", "snapshot", *source)
        printed("drain", "drain", applied["chains"][0]["instances"][0]["host"], *source)
        printed("consolidate", "consolidate", *source)
        printed("delete", "delete", "web", *source)
        replay = ["--inventory", cluster, "--trace", trace, "--decisions", folder / "decisions"]
        printed("simulate", "simulate", *replay)
        return [*facts, *_shape("decisions", json.loads((folder / "decisions").read_text()))]


def file_fields():
    """Each field that users may write, by its path in the document."""

    def walk(at, part, definitions):
        if "$ref" in part:
            yield from walk(at, definitions[part["$ref"].rpartition("/")[2]], definitions)
        for choice in part.get("anyOf", ()):
            yield from walk(at, choice, definitions)
        if isinstance(part.get("items"), dict):
            yield from walk(f"{at}[]", part["items"], definitions)
        for value in part.get("enum", ()):
            yield f"{at} may be {value}"
        for name, field in part.get("properties", {}).items():
            yield f"{at}.{name} is a field"
            if name not in part.get("required", ()):
                yield f"{at}.{name} is optional"
            if name not in ("running", "spec") or not at.startswith(("Inventory.spec", "Settings")):
                yield from walk(f"{at}.{name}", field, definitions)

    for kind in ("ServiceChain", "Inventory", "Topology", "Settings"):
        schema = json.loads(command("schema", kind))
        yield from walk(kind, schema, schema["$defs"])


def metric_series(exposition):
    """The name, type and label names of each of chainfit's metrics in a scrape."""
    for name, kind in re.findall(r"^# TYPE (chainfit_\w+) (\w+)", exposition, re.MULTILINE):
        yield f"{name} is a {kind}"
    for name, labels in re.findall(r"^(chainfit_\w+)(\{.*\})? ", exposition, re.MULTILINE):
        yield f"{name} has the labels {sorted(re.findall(r'[{,]([a-z_]+)=', labels))}"


def metrics():
    from tests.controller.process import controllers
    from tests.labs.waiting import eventually

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        offers = {"memory": "8Gi", "disk": "8Gi"}
        hosts = [host(f"h{n}", 4, capacity=offers, bandwidth="1Gbps") for n in range(2)]
        cluster = write(folder / "cluster.json", inventory_document(*hosts))
        web = chain_document("web", function("firewall", 3), function("nat", 3))
        write(folder / "chains" / "web.json", web)
        with controllers(folder, "--inventory", cluster, "--chains", folder / "chains") as start:
            controller = start("--interval", "100ms")
            eventually(lambda: controller.metric("chains", state="running"))
            routes = ("/healthz", "/readyz", "/metrics")
            facts = [f"{route} answers {controller.get(route).status}" for route in routes]
            facts += [f"the log has {key}" for entry in controller.log() for key in entry]
            return [*facts, *metric_series(controller.get("/metrics").data.decode())]


PARTS = {part.__name__: part for part in (python_api, flags, json_output, file_fields, metrics)}

if __name__ == "__main__":
    print(json.dumps({name: sorted(set(part())) for name, part in PARTS.items()}, indent=0))
