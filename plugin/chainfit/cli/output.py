"""Results go to standard output in the chosen format, everything else to standard error."""

import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.text import Text

from chainfit.adapter import Adapter, Manifest, renderer
from chainfit.errors import InputError
from chainfit.files.text import replacing
from chainfit.files.writing import to_json, to_yaml
from chainfit.model.plan import Plan
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import suggest
from chainfit.report import words
from chainfit.report.documents import plan_document
from chainfit.report.plan_table import plan_lines
from chainfit.report.text import printable

DATA_FORMATS = ("json", "yaml")
VIEWS = ("table", *DATA_FORMATS, "html")
PLAN_VIEWS = (*VIEWS, "svg")
PLAN_FORMATS = (*PLAN_VIEWS, "kubernetes", "heat")


def format_option(choices: tuple[str, ...]) -> Any:
    def check(chosen: str) -> str:
        if chosen not in choices:
            raise InputError(
                f"-o: {chosen!r} is no format of this command; {suggest(chosen, choices)}"
            )
        return chosen

    return typer.Option(
        "--output",
        "-o",
        metavar="FORMAT",
        help=f"{', '.join(choices)}.",
        callback=check,
        autocompletion=lambda: choices,
    )


PlanFormat = Annotated[str, format_option(PLAN_FORMATS)]
OutputDir = Annotated[
    Path | None,
    typer.Option(
        "--output-dir", metavar="DIR", help="Write one manifest file for each chain or stack."
    ),
]


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def progress(message: str) -> None:
    if sys.stderr.isatty():
        say(message)


def warn_about(snapshot: Snapshot) -> Snapshot:
    for warning in snapshot.warnings:
        say(f"warning: {warning}")
    return snapshot


def show_lines(lines: Iterable[Text]) -> None:
    if sys.stdout.isatty():
        Console(soft_wrap=True).print(Text("\n").join(lines))
    else:
        sys.stdout.writelines(f"{line.plain}\n" for line in lines)


def show_data(document: Any, output: str) -> None:
    sys.stdout.write(to_json(document) if output == "json" else to_yaml([document]))


class PlanOutput:
    def __init__(self, output: str, directory: Path | None, settings: Settings) -> None:
        self._output = output
        self._directory = directory
        self._renderer = None if output in PLAN_VIEWS else renderer(output, settings)
        if directory and self._renderer is None:
            raise InputError("--output-dir goes with -o kubernetes or -o heat")

    def fitted(self, snapshot: Snapshot) -> Snapshot:
        """Manifests are planned by the rules of their platform, where nothing runs as yet."""
        if self._renderer is None or self._renderer.platform.name == snapshot.platform.name:
            return snapshot
        return replace(snapshot, platform=replace(self._renderer.platform, changes="in-place"))

    def require_own_platform(self, adapter: Adapter) -> None:
        """What really runs can only be shown as manifests of the platform that it runs on."""
        if self._renderer and self._renderer.platform.name != adapter.observe().platform.name:
            raise InputError(f"-o {self._output} does not describe this source; use it with `plan`")

    def show(self, plan: Plan) -> None:
        if self._renderer:
            self._write(self._renderer.render(plan))
            _say_what_manifests_omit(plan)
        elif self._output == "table":
            show_lines(plan_lines(plan))
        elif self._output in ("html", "svg"):
            # Jinja is slow to load, and only these formats need it.
            from chainfit.report.page import plan_page, plan_picture

            sys.stdout.write(plan_page(plan) if self._output == "html" else plan_picture(plan))
        else:
            show_data(plan_document(plan), self._output)

    def _write(self, manifests: list[Manifest]) -> None:
        if self._directory is None:
            sys.stdout.write(to_yaml(d for manifest in manifests for d in manifest.documents))
            return
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write to {self._directory}: {error.strerror}") from None
        for manifest in manifests:
            with replacing(self._directory / manifest.file_name) as file:
                file.write(to_yaml(manifest.documents))
            say(f"wrote {self._directory / manifest.file_name}")


def _say_what_manifests_omit(plan: Plan) -> None:
    for decision in plan.decisions:
        for note in decision.notes:
            say(f"{decision.chain.key}: {note}")
        if rejection := decision.rejection:
            why = "; ".join(filter(None, (rejection.reason, rejection.remedy)))
            say(f"{decision.chain.key}: {words.verdict(decision)}: {why}")
    for placement, by in plan.preempted:
        say(f"{placement.key}: preempted by {by}; delete it first")
    for blocked in plan.blocked:
        say(f"{blocked.instance} cannot leave {blocked.host}: {blocked.reason}")
    hosts = plan.before.substrate.host_named
    if closed := [name for name in plan.restored_hosts if not hosts[name].schedulable]:
        say(f"open these released hosts before the moves: {', '.join(closed)}")
    for note in plan.notes:
        say(note)
