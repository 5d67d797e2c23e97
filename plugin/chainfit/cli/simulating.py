"""`simulate`."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, TextIO

import orjson
import typer

from chainfit.cli.options import (
    POLICIES,
    Cluster,
    ConfigFile,
    Inventories,
    TopologyFile,
    settings_from,
)
from chainfit.cli.output import DATA_FORMATS, format_option, show_data, show_lines, warn_about
from chainfit.errors import InputError
from chainfit.files.text import MAX_DATA_BYTES, read_text, replacing
from chainfit.model.plan import Decision, Migration
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.report.documents import decision_entry, migration_entry
from chainfit.simulation import engine
from chainfit.simulation.experiment import Row, load_experiment
from chainfit.simulation.results import result_document, result_lines
from chainfit.simulation.scenario import Contender
from chainfit.simulation.trace import read_trace

OnDecision = Callable[[Decision], object]
Starting = Callable[[str, int], OnDecision]


def simulate(
    scenario: Annotated[
        Path | None, typer.Argument(metavar="[SCENARIO]", show_default=False)
    ] = None,
    inventory: Inventories = None,
    topology: TopologyFile = None,
    trace: Annotated[Path | None, typer.Option(metavar="FILE", help="Arrivals to replay.")] = None,
    decisions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write one JSON line for each request.")
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Repeat it to compare policies.", autocompletion=lambda: POLICIES
        ),
    ] = None,
    make_room: Annotated[
        bool, typer.Option("--make-room", help="Move up to two instances to admit a chain.")
    ] = False,
    seed: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Instead of the scenario's.")
    ] = None,
    repeats: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Instead of the scenario's.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the results: .png, .svg or .pdf.")
    ] = None,
    output: Annotated[str, format_option(("table", *DATA_FORMATS))] = "table",
    config: ConfigFile = None,
) -> None:
    """Replay a trace, or run a scenario, through the real planner and compare policies.

    With a scenario, --inventory replaces its cluster: give it a snapshot of yours.

    Example: chainfit simulate examples/scenarios/datacenter.yaml --repeats 1
    """
    if bool(scenario) == bool(trace) or (trace and not inventory):
        raise InputError("give either a SCENARIO, or --inventory FILE and --trace FILE")
    if trace and (seed is not None or repeats):
        raise InputError("--seed and --repeats go with a scenario")
    if scenario and (decisions or (config and not policy)):
        raise InputError(
            "--decisions goes with --trace"
            if decisions
            else "a scenario holds its policies' settings; use --config with --policy"
        )
    names = [name.strip() for listed in policy or () for name in listed.split(",")]
    contenders = [settings_from(config, name) for name in names] or [settings_from(config)]
    if decisions and len(contenders) > 1:
        raise InputError("--decisions takes the decisions of one policy; name only one")
    save_plot = _plotter(plot) if plot else None
    cluster = Cluster(inventory=inventory, topology=topology)
    gc.freeze()  # the collector would go over every imported module again and again
    with _progress() as starting:
        if scenario:
            overrides: dict[str, object] = {"seed": seed, "repeats": repeats}
            overrides["policies"] = (
                tuple(Contender.model_construct(**vars(c)) for c in contenders) if names else None
            )
            rows = _run_scenario(scenario, cluster, contenders[0], overrides, make_room, starting)
        else:
            assert trace is not None
            snapshot = _observe(cluster, contenders[0])
            rows = list(_replay(trace, snapshot, contenders, decisions, make_room, starting))
    if output == "table":
        show_lines(result_lines(rows))
    else:
        show_data(result_document(rows), output)
    if save_plot and plot:
        save_plot(rows, plot)


def _plotter(path: Path) -> Callable[[list[Row], Path], None]:
    """Fails before the run rather than after it."""
    try:
        from chainfit.simulation.plots import check_format, save_plot
    except ImportError:
        raise InputError("--plot needs matplotlib; install chainfit's `plots` extra") from None
    check_format(path)
    return save_plot


def _observe(cluster: Cluster, settings: Settings) -> Snapshot:
    with cluster.connected(settings) as adapter:
        return warn_about(adapter.observe())


def _run_scenario(
    path: Path,
    cluster: Cluster,
    settings: Settings,
    overrides: dict[str, object],
    make_room: bool,
    starting: Starting,
) -> list[Row]:
    experiment = load_experiment(path)
    given = {name: value for name, value in overrides.items() if value is not None}
    experiment.spec = experiment.spec.model_copy(update=given)
    if make_room:
        moving = (c.model_copy(update={"make_room": True}) for c in experiment.spec.policies)
        experiment.spec = experiment.spec.model_copy(update={"policies": tuple(moving)})
    if not cluster.inventory and experiment.inventory_file:
        cluster.inventory = [experiment.inventory_file]
    if cluster.topology and not cluster.inventory:
        raise InputError("--topology goes with --inventory")
    return list(
        experiment.run(_observe(cluster, settings) if cluster.inventory else None, starting)
    )


def _replay(
    trace: Path,
    snapshot: Snapshot,
    contenders: list[Settings],
    decisions: Path | None,
    make_room: bool,
    starting: Starting,
) -> Iterator[Row]:
    text = read_text(trace, MAX_DATA_BYTES)
    for settings in contenders:
        with ExitStack() as stack:
            on_decision = starting(settings.policy, text.content.count("\n"))
            moves: list[Migration] = []
            if decisions:
                file = stack.enter_context(replacing(decisions))
                on_decision = _also_writing(on_decision, moves, file)
            result = engine.simulate(
                snapshot,
                read_trace(text, snapshot.running),
                settings,
                on_decision,
                make_room=make_room,
                on_migration=moves.append if decisions else lambda _: None,
            )
        yield Row(settings.policy, {}, [result])


def _also_writing(advance: OnDecision, moves: list[Migration], file: TextIO) -> OnDecision:
    """`moves` holds those that made room for the decision at hand, and is emptied."""

    def on_decision(decision: Decision) -> None:
        entry = decision_entry(decision)
        if moves:
            entry["migrations"] = list(map(migration_entry, moves))
            moves.clear()
        file.write(orjson.dumps(entry, option=orjson.OPT_APPEND_NEWLINE).decode())
        advance(decision)

    return on_decision


@contextmanager
def _progress() -> Iterator[Starting]:
    if not sys.stderr.isatty():
        yield lambda _title, _length: lambda _decision: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("reading")

        def starting(title: str, length: int) -> OnDecision:
            bar.reset(task, total=length, description=escape(title))
            return lambda _: bar.advance(task)

        yield starting
