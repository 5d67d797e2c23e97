"""The `chainfit` program: its commands, and how failures become a message and an exit status."""

import gc
import io
import os
import signal
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from chainfit.cli import (
    agent,
    chains,
    checking,
    importing,
    inspecting,
    moving,
    running,
    simulating,
    whatif,
)
from chainfit.cli.help import Command, Group
from chainfit.cli.output import say
from chainfit.errors import ChainfitError

app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_COMMANDS_BY_TASK: dict[str, tuple[Callable[..., None], ...]] = {
    "Write chains": (importing.import_, checking.validate, checking.schema),
    "Deploy chains": (chains.plan, chains.apply, chains.delete),
    "Look at a cluster": (inspecting.status, inspecting.snapshot),
    "Empty hosts": (moving.drain, moving.consolidate),
    "Ask what would happen": (whatif.outage, whatif.capacity, simulating.simulate),
    "Run as a service": (running.run, agent.agent),
}

for task, commands in _COMMANDS_BY_TASK.items():
    for command in commands:
        # A command that is named like a Python keyword has a trailing underscore.
        app.command(command.__name__.rstrip("_"), cls=Command, rich_help_panel=task)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"chainfit {version('chainfit')}")
        raise typer.Exit


@app.callback()
def chainfit(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Place service function chains on Kubernetes or OpenStack, splitting them to fit.

    Exit status: 0 done, 1 the platform failed, 2 bad input, 3 a chain was rejected.
    """


def main() -> None:
    # At Python's default of 700, collecting garbage takes an eighth of the time on a large cluster.
    gc.set_threshold(10_000)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    # As for Ctrl-C, so that an apply that is told to stop can take back what it made.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        try:
            app(prog_name="chainfit")
        finally:
            sys.stdout.flush()
    except ChainfitError as error:
        for line in str(error).splitlines():
            say(f"error: {line}")
        sys.exit(error.exit_status)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + signal.SIGPIPE)
