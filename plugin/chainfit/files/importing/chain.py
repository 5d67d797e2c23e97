"""The chain that a set of manifests becomes, and its text."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from chainfit.errors import InputError
from chainfit.files.importing.function import ImportedFunction, import_workload
from chainfit.files.loading import from_data, parse_chain, read_documents
from chainfit.files.parsing import Faults, Parsed
from chainfit.files.writing import to_yaml
from chainfit.model.chain import Function
from chainfit.model.document import API_VERSION, plain_data, raw_mapping
from chainfit.model.pod_template import typed_by_field
from chainfit.model.wording import some_of

_WORKLOADS = ("Deployment", "StatefulSet")
_OTHER_WORKLOADS = ("DaemonSet", "Job", "CronJob")
_RELEASE_LABEL = "app.kubernetes.io/instance"
_LONGEST_NAME = 63


class ImportedChain(NamedTuple):
    metadata: dict[str, str]
    bandwidth: str | None
    functions: list[ImportedFunction]
    to_do: list[str]
    """What the user must still decide, about the chain as a whole."""
    left_out: list[str]

    def document(self) -> dict[str, Any]:
        functions = [function.fields for function in self.functions]
        return {
            "apiVersion": API_VERSION,
            "kind": "ServiceChain",
            "metadata": self.metadata,
            "spec": {"bandwidth": self.bandwidth or "0Mbps", "functions": functions},
        }

    def warnings(self) -> list[str]:
        lines = [*self.to_do, *self.left_out]
        for function in self.functions:
            name = function.fields["name"]
            lines += [f"{name}: {line}" for line in (*function.to_do, *function.left_out)]
        return lines

    def text(self) -> str:
        """As YAML, with each warning as a comment above what it is about."""
        head = self.document()
        del head["spec"]["functions"]
        parts = [_comments(self.to_do, self.left_out), to_yaml([head]), "  functions:\n"]
        for function in self.functions:
            entry = _comments(function.to_do, function.left_out) + to_yaml([[function.fields]])
            # Blank lines are indented too, or a block of text would lose its trailing spaces.
            parts += [f"    {line}\n" for line in entry.removesuffix("\n").split("\n")]
        return "".join(parts)


def _comments(to_do: list[str], left_out: list[str]) -> str:
    marked = [*(f"TODO: {line}" for line in to_do), *(f"Note: {line}" for line in left_out)]
    printable = ("".join(c if c.isprintable() else " " for c in line) for line in marked)
    wrapped = (textwrap.wrap(line, 92, subsequent_indent="  ") for line in printable)
    return "".join(f"# {line}\n" for lines in wrapped for line in lines)


def import_chain(
    paths: Iterable[Path], name: str | None, namespace: str | None, bandwidth: str | None
) -> ImportedChain:
    """The workloads in the files, in the order given. Raises InputError unless it is valid."""
    paths = list(paths)
    faults = Faults()
    documents = read_documents(paths, faults)
    faults.check()
    workloads = [document for document in documents if document.kind in _WORKLOADS]
    functions = [found for document in workloads if (found := _function(document, faults))]
    faults.check()
    if not functions:
        raise InputError(f"no Deployment or StatefulSet in {', '.join(map(str, paths))}")
    _make_names_distinct(functions)

    to_do = []
    if bandwidth is None:
        to_do.append("set bandwidth to the traffic that enters the chain")
    if len(functions) > 1:
        to_do.append(
            "check the order of the functions, and have each send its traffic to "
            "$(CHAINFIT_NEXT_HOP), or set kubernetes.steering: transparent"
        )
    stated = {str(found) for d in workloads if (found := _metadata(d).get("namespace"))}
    if len(stated) > 1 and not namespace:
        to_do.append(f"set the one namespace of the chain; they were in {some_of(sorted(stated))}")
    metadata = {"name": name or _chain_name(workloads)}
    if namespace or len(stated) == 1:
        metadata["namespace"] = namespace or min(stated)
    chain = ImportedChain(metadata, bandwidth, functions, to_do, _other_objects(documents))
    parse_chain(chain.document())
    return chain


def _metadata(document: Parsed) -> dict[str, Any]:
    return raw_mapping(document.data, "metadata")


def _function(document: Parsed, faults: Faults) -> ImportedFunction | None:
    try:
        imported = import_workload(plain_data(typed_by_field(document.data)))
        from_data(Function, imported.fields)
    except InputError as error:
        problems = list(error.faults)
    except KeyError as error:
        problems = [f"it has no {error.args[0]}"]
    except ValueError as error:
        problems = [str(error)]
    except (TypeError, AttributeError, IndexError):
        problems = ["a field has the wrong type, or a list is empty"]
    else:
        return imported
    for problem in problems:
        document.report(faults, (), f"this {document.kind} cannot be imported: {problem}")
    return None


def _make_names_distinct(functions: list[ImportedFunction]) -> None:
    taken: set[str] = set()
    for function in functions:
        name = wanted = function.fields["name"]
        copies = 1
        while name in taken:
            copies += 1
            name = f"{wanted[: _LONGEST_NAME - 4]}-{copies}"
        taken.add(name)
        function.fields["name"] = name


def _chain_name(workloads: list[Parsed]) -> str:
    """That of the Helm release, if they all belong to one, or else that of the first workload."""
    releases = {
        str(raw_mapping(_metadata(d), "labels").get(_RELEASE_LABEL) or "") for d in workloads
    }
    release = releases.pop() if len(releases) == 1 else ""
    name = release or str(_metadata(workloads[0])["name"])
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")


def _other_objects(documents: list[Parsed]) -> list[str]:
    lines = [
        f"the {document.kind} {_metadata(document).get('name')} cannot be a function"
        for document in documents
        if document.kind in _OTHER_WORKLOADS
    ]
    kinds = Counter(document.kind or "object without a kind" for document in documents)
    if kinds.pop("HorizontalPodAutoscaler", 0):
        lines.append("a HorizontalPodAutoscaler does not scale a chain; use autoscale")
    # `kubectl get all` also lists what the workloads have made.
    for kind in (*_WORKLOADS, *_OTHER_WORKLOADS, "ReplicaSet", "Pod"):
        del kinds[kind]
    if kinds:
        lines.append(
            f"these kinds are no part of a chain, so keep applying them: {', '.join(kinds)}"
        )
    return lines
