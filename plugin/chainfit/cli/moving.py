"""`consolidate` and `drain`."""

from dataclasses import replace
from typing import Annotated

import typer

from chainfit import consolidation
from chainfit.adapter import Adapter
from chainfit.cli.chains import REJECTED
from chainfit.cli.options import Cluster, on_cluster, settings_from
from chainfit.cli.output import OutputDir, PlanFormat, PlanOutput, progress, warn_about
from chainfit.errors import InputError, PlatformError
from chainfit.executor import Moved, apply_consolidation, apply_drain
from chainfit.files.loading import from_data
from chainfit.model.consolidation import ConsolidationSettings
from chainfit.model.settings import Settings
from chainfit.model.wording import suggest

Apply = Annotated[bool, typer.Option("--apply", help="Carry the migrations out.")]
MaxMoves = Annotated[int | None, typer.Option(metavar="N", help="The budget of moves.")]
MaxConcurrent = Annotated[int | None, typer.Option(metavar="N", help="Moves under way at once.")]


def _settings(cluster: Cluster, **flags: object) -> Settings:
    settings = settings_from(cluster.config)
    given = {name: value for name, value in flags.items() if value is not None}
    merged = from_data(ConsolidationSettings, settings.consolidation.as_written() | given)
    return settings.model_copy(update={"consolidation": merged})


def _show(moved: Moved, printer: PlanOutput) -> None:
    done, problems = moved
    printer.show(replace(done, notes=(*done.notes, *problems)))
    if problems:
        raise PlatformError("\n".join(problems))


@on_cluster
def consolidate(
    cluster: Cluster,
    apply: Apply = False,
    output: PlanFormat = "table",
    output_dir: OutputDir = None,
    strategy: Annotated[str | None, typer.Option(metavar="NAME", help="scatter or eta.")] = None,
    max_moves: MaxMoves = None,
    max_concurrent: MaxConcurrent = None,
    spare: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Capacity to keep free, from 0 to 1.")
    ] = None,
    cordon: Annotated[
        bool | None, typer.Option(help="Close emptied and idle hosts to new workloads.")
    ] = None,
) -> None:
    """Empty lightly used hosts by migrating instances. A dry run without --apply.

    Example: chainfit consolidate --kubernetes --max-moves 10 --apply
    """
    settings = _settings(
        cluster,
        strategy=strategy,
        maxMoves=max_moves,
        maxConcurrent=max_concurrent,
        spare=spare,
        cordon=cordon,
    )
    printer = PlanOutput(output, output_dir, settings)
    with cluster.connected(settings, writing=apply) as adapter:
        if apply:
            printer.require_own_platform(adapter)
        snapshot = printer.fitted(warn_about(adapter.observe()))
        plan = consolidation.consolidate(snapshot, settings, split=True)
        if apply:
            _show(apply_consolidation(adapter, plan, settings, progress), printer)
        else:
            printer.show(plan)


@on_cluster
def drain(
    cluster: Cluster,
    host: Annotated[str, typer.Argument(metavar="HOST")],
    apply: Apply = False,
    undo: Annotated[
        bool, typer.Option("--undo", help="Open a drained host again, at once.")
    ] = False,
    output: PlanFormat = "table",
    output_dir: OutputDir = None,
    max_moves: MaxMoves = None,
    max_concurrent: MaxConcurrent = None,
) -> None:
    """Close a host for maintenance and move every instance off it. A dry run without --apply.

    Example: chainfit drain node-7 --kubernetes --apply
    """
    settings = _settings(cluster, maxMoves=max_moves, maxConcurrent=max_concurrent)
    printer = PlanOutput(output, output_dir, settings)
    if undo and (output != "table" or max_moves is not None or max_concurrent is not None):
        raise InputError("--undo moves nothing and prints no plan; leave out the other flags")
    with cluster.connected(settings, writing=apply or undo) as adapter:
        if undo:
            _open_again(adapter, host)
            return
        if apply:
            printer.require_own_platform(adapter)
        plan = consolidation.drain(printer.fitted(warn_about(adapter.observe())), host, settings)
        if apply and plan.released_hosts:
            _show(apply_drain(adapter, plan, settings, progress), printer)
        else:
            printer.show(plan)
    if not plan.released_hosts:
        raise typer.Exit(REJECTED)


def _open_again(adapter: Adapter, host: str) -> None:
    if host not in (hosts := adapter.observe().substrate.host_named):
        raise InputError(f"there is no host {host!r}; {suggest(host, hosts)}")
    adapter.set_maintenance(host, closed=False)
    is_open = adapter.observe().substrate.host_named[host].schedulable
    print(f"{host} is open" if is_open else f"{host} stays closed, but not by `chainfit drain`")
