"""The `chainfit` program: its commands, and how failures become a message and an exit status."""

import io
import os
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from chainfit.cli import agent, chains, checking, inspecting, moving, running, simulating, whatif
from chainfit.cli.output import say
from chainfit.errors import ChainfitError

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in (
    inspecting.status,
    inspecting.snapshot,
    chains.plan,
    chains.apply,
    chains.delete,
    moving.consolidate,
    moving.drain,
    whatif.outage,
    whatif.capacity,
    running.run,
    agent.agent,
    simulating.simulate,
    checking.validate,
    checking.schema,
):
    app.command()(command)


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
