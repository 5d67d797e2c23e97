"""`validate` and `schema`."""

from collections import Counter, defaultdict
from typing import Annotated, Any

import typer
from pydantic import TypeAdapter

from chainfit.cli.options import Files
from chainfit.cli.output import show_data
from chainfit.errors import InputError
from chainfit.files.inventory import inventories_in, is_kubernetes_object
from chainfit.files.loading import KINDS, chains_in, is_kind, settings_in
from chainfit.files.parsing import Faults, Parsed, parse
from chainfit.files.text import MAX_DATA_BYTES, Text, files_in, read_text
from chainfit.files.topology import Overlay
from chainfit.model.chain import ServiceChain
from chainfit.model.inventory import Inventory, Topology
from chainfit.model.settings import Settings, SettingsFile
from chainfit.model.wording import suggest
from chainfit.report.words import counted

DRAFT = "https://json-schema.org/draft/2020-12/schema"


def validate(files: Files) -> None:
    """Check chains, inventories, topologies, settings, scenarios and traces. Needs no cluster.

    Example: chainfit validate examples examples/clusters
    """
    faults, found = Faults(), dict[str, Counter[str]]()
    by_kind: dict[str, list[Parsed]] = defaultdict(list)
    for path in files_in(files):
        try:
            text = read_text(path, MAX_DATA_BYTES)
            found[text.name] = _sort_documents(text, by_kind, faults)
        except InputError as error:
            faults.absorb(error)
    _check(by_kind, faults)
    faults.check()
    if empty := [name for name, kinds in found.items() if not kinds] or ([] if found else files):
        raise InputError(f"no documents in {name}" for name in empty)
    for name, kinds in found.items():
        print(f"{name}: valid ({', '.join(counted(n, kind) for kind, n in kinds.items())})")


def _sort_documents(text: Text, by_kind: dict[str, list[Parsed]], faults: Faults) -> Counter[str]:
    from chainfit.simulation.trace import is_trace, read_trace

    if is_trace(text):
        return Counter({"request": sum(1 for _ in read_trace(text))})
    kinds: Counter[str] = Counter()
    for document in parse(text, faults):
        foreign = is_kubernetes_object(document)
        if foreign or is_kind(document, faults, *KINDS):
            kind = "Kubernetes object" if foreign else document.kind or _unstated_kind(document)
            by_kind[kind].append(document)
            kinds[kind] += 1
    return kinds


def _unstated_kind(document: Parsed) -> str:
    """Settings alone may go without a kind."""
    spec = document.data.get("spec")
    return (
        "Settings"
        if not isinstance(spec, dict)
        else "Inventory"
        if "hosts" in spec
        else "ServiceChain"
    )


def _check(by_kind: dict[str, list[Parsed]], faults: Faults) -> None:
    from chainfit.simulation.experiment import experiment_in

    chains_in(by_kind["ServiceChain"], faults, namespace="")
    for document in by_kind["Settings"]:
        settings_in(document, faults)
    for document in by_kind["Scenario"]:
        experiment_in(document, faults)
    clusters: dict[str, list[Parsed]] = defaultdict(list)
    for document in by_kind["Inventory"] + by_kind["Kubernetes object"]:
        clusters[document.file].append(document)
    for documents in clusters.values():
        inventories_in(documents, faults)
    for document in by_kind["Topology"]:
        Overlay([document], faults)


def schema(
    kind: Annotated[str | None, typer.Argument(metavar="[KIND]", help="One kind only.")] = None,
) -> None:
    """Print JSON Schema, for editors: of every kind of document, or of one.

    Example: chainfit schema ServiceChain > servicechain.schema.json
    """
    from chainfit.simulation.scenario import Scenario
    from chainfit.simulation.trace import TraceLine

    kinds: dict[str, Any] = {
        "ServiceChain": ServiceChain,
        "Inventory": Inventory,
        "Topology": Topology,
        "Settings": SettingsFile | Settings,
        "Scenario": Scenario,
        "Trace": TraceLine,
    }
    chosen = next((kinds[name] for name in kinds if name.lower() == str(kind).lower()), None)
    if kind and chosen is None:
        raise InputError(f"there is no kind {kind!r}; {suggest(kind, kinds)}")
    every: Any = ServiceChain | Inventory | Topology | SettingsFile | Settings | Scenario
    show_data({"$schema": DRAFT, **TypeAdapter(chosen or every).json_schema()}, "json")
