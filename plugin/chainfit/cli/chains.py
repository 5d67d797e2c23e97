"""`plan`, `apply` and `delete`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from chainfit import executor, planner
from chainfit.adapter import Adapter
from chainfit.cli.options import Cluster, Files, PolicyOption, on_cluster, settings_from
from chainfit.cli.output import (
    DATA_FORMATS,
    OutputDir,
    PlanFormat,
    PlanOutput,
    format_option,
    progress,
    show_data,
    warn_about,
)
from chainfit.errors import InputError, PlatformError
from chainfit.files.loading import from_data, load_chains
from chainfit.model.chain import ChainKey, Metadata, ServiceChain
from chainfit.model.settings import Settings
from chainfit.model.wording import suggest
from chainfit.report.documents import deletion_document

REJECTED = 3

MakeRoom = Annotated[
    bool, typer.Option("--make-room", help="Move running instances if a chain needs their room.")
]
Preempt = Annotated[
    bool,
    typer.Option("--preempt", help="If moves are not enough, remove chains of lower priority."),
]


@contextmanager
def _chains_on(
    cluster: Cluster, files: list[Path], settings: Settings, writing: bool
) -> Iterator[tuple[list[ServiceChain], Adapter]]:
    """Reads the chains first, so that a bad file is reported whether or not the cluster answers."""
    chains = load_chains(*files, namespace=cluster.source.namespace or "")
    with cluster.connected(settings, writing) as adapter:
        yield [chain.by_default_in(adapter.namespace) for chain in chains], adapter


@on_cluster
def plan(
    cluster: Cluster,
    files: Files,
    output: PlanFormat = "table",
    output_dir: OutputDir = None,
    policy: PolicyOption = None,
    make_room: MakeRoom = False,
    preempt: Preempt = False,
) -> None:
    """Show where chains would run, or print their manifests. Changes nothing.

    Example: chainfit plan examples/web-shield.yaml --inventory examples/clusters/fragmented.yaml
    """
    settings = settings_from(cluster.config, policy)
    printer = PlanOutput(output, output_dir, settings)
    with _chains_on(cluster, files, settings, writing=False) as (chains, adapter):
        snapshot = printer.fitted(warn_about(adapter.observe()))
        result = planner.plan(snapshot, chains, settings, make_room=make_room, preempt=preempt)
    printer.show(result)
    if result.rejected:
        raise typer.Exit(REJECTED)


@on_cluster
def apply(
    cluster: Cluster,
    files: Files,
    output: PlanFormat = "table",
    output_dir: OutputDir = None,
    policy: PolicyOption = None,
    make_room: MakeRoom = False,
    preempt: Preempt = False,
) -> None:
    """Plan chains, deploy them and wait until they run. A second run changes nothing.

    Example: chainfit apply examples/web-shield.yaml --kubernetes -n edge
    """
    settings = settings_from(cluster.config, policy)
    printer = PlanOutput(output, output_dir, settings)
    with _chains_on(cluster, files, settings, writing=True) as (chains, adapter):
        printer.require_own_platform(adapter)
        result, failures = executor.apply(
            adapter, chains, settings, progress, make_room=make_room, preempt=preempt
        )
    warn_about(result.before)
    printer.show(result)
    if failures:
        raise PlatformError("\n".join(f"{key}: {error}" for key, error in failures.items()))
    if result.rejected:
        raise typer.Exit(REJECTED)


@on_cluster
def delete(
    cluster: Cluster,
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="NAME or NAMESPACE/NAME.")],
    ignore_missing: Annotated[
        bool, typer.Option("--ignore-missing", help="Pass over chains that do not exist.")
    ] = False,
    output: Annotated[str, format_option(("table", *DATA_FORMATS))] = "table",
) -> None:
    """Remove chains and all that was made for them.

    Example: chainfit delete web-shield --kubernetes -n edge
    """
    settings = settings_from(cluster.config)
    with cluster.connected(settings, writing=True) as adapter:
        running = warn_about(adapter.observe()).running
        keys = list(dict.fromkeys(_key(name, adapter.namespace) for name in names))
        # What is not running may still have left something behind.
        remains = []
        for key in (key for key in keys if key not in running):
            if adapter.delete(key, progress):
                remains.append(key)
            elif not ignore_missing:
                raise InputError(f"there is no chain {key}; {suggest(str(key), map(str, running))}")
        deleted = executor.delete(adapter, [k for k in keys if k in running], settings, progress)
    if output != "table":
        show_data(deletion_document([*remains, *deleted]), output)
        return
    for key in remains:
        print(f"deleted what was left of {key}")
    for key in deleted:
        print(f"deleted {key}")


def _key(text: str, default_namespace: str) -> ChainKey:
    namespace, _, name = text.rpartition("/")
    metadata = from_data(Metadata, {"name": name, "namespace": namespace or default_namespace})
    return ChainKey(metadata.namespace, metadata.name)
