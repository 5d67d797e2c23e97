"""Chains and settings from files."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from chainfit.errors import InputError
from chainfit.files.parsing import Faults, Parsed, parse
from chainfit.files.text import MAX_DOCUMENT_BYTES, files_in, read_text
from chainfit.files.validation import D, validate
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.settings import Settings, SettingsFile
from chainfit.model.wording import suggest

KINDS = ("ServiceChain", "Inventory", "Topology", "Settings", "Scenario")


def read_documents(
    paths: Iterable[Path], faults: Faults, limit: int = MAX_DOCUMENT_BYTES
) -> list[Parsed]:
    documents = []
    for path in files_in(paths):
        try:
            documents += parse(read_text(path, limit), faults)
        except InputError as error:
            faults.absorb(error)
    return documents


def is_kind(document: Parsed, faults: Faults, *wanted: str) -> bool:
    """Whether it is of a wanted kind, or states none. Another kind is reported as one fault."""
    if not isinstance(document.data, dict):
        document.report(faults, (), f"expected a {wanted[0]} document, with kind and spec")
    elif not document.kind or document.kind in wanted:
        return True
    elif document.kind in KINDS:
        document.report(faults, ("kind",), f"is {document.kind}, but {wanted[0]} is needed here")
    else:
        advice = suggest(document.kind, wanted)
        document.report(faults, ("kind",), f"{document.kind[:80]!r} is not known here; {advice}")
    return False


def chains_in(documents: Iterable[Parsed], faults: Faults, namespace: str) -> list[ServiceChain]:
    chains = []
    first_seen: dict[ChainKey, Parsed] = {}
    for document in documents:
        if not is_kind(document, faults, "ServiceChain"):
            continue
        if chain := validate(ServiceChain, document, faults):
            chains.append(chain.by_default_in(namespace))
        metadata = document.data.get("metadata")
        if isinstance(metadata, dict) and "name" in metadata:
            key = ChainKey(str(metadata.get("namespace") or namespace), str(metadata["name"]))
            if (first := first_seen.setdefault(key, document)) is not document:
                where = f"{first.file}:{first.line_at(('metadata', 'name'))}"
                message = f"{str(key)!r} is already defined at {where}; rename or remove one"
                document.report(faults, ("metadata", "name"), message)
    return chains


def load_chains(*paths: str | PathLike[str], namespace: str = "") -> list[ServiceChain]:
    """The chains in files and folders; those that name no namespace get `namespace`."""
    faults = Faults()
    chains = chains_in(read_documents(map(Path, paths), faults), faults, namespace)
    faults.check()
    if not chains:
        raise InputError(f"no ServiceChain in {', '.join(map(str, paths))}")
    return chains


def from_data(kind: type[D], data: Mapping[str, Any]) -> D:
    """A document of this kind from data in memory. Raises InputError with all its faults."""
    faults = Faults()
    document = validate(kind, Parsed(dict(data), ""), faults)
    faults.check()
    assert document is not None
    return document


def parse_chain(data: Mapping[str, Any]) -> ServiceChain:
    """A chain from a document that is already in memory."""
    return from_data(ServiceChain, data)


def settings_in(document: Parsed, faults: Faults) -> Settings | None:
    """Settings may stand bare, or under `spec` like the other documents."""
    if not is_kind(document, faults, "Settings"):
        return None
    if not document.kind:
        return validate(Settings, document, faults)
    enveloped = validate(SettingsFile, document, faults)
    return enveloped.spec if enveloped else None


def load_settings(path: str | PathLike[str]) -> Settings:
    faults = Faults()
    documents = parse(read_text(Path(path)), faults)
    for extra in documents[1:]:
        extra.report(faults, (), "settings are one document; merge this into the first")
    settings = settings_in(documents[0], faults) if documents else None
    faults.check()
    return settings or Settings()
