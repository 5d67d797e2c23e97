"""`import`."""

import sys
from typing import Annotated

import typer

from chainfit.cli.options import Files
from chainfit.cli.output import say
from chainfit.files.importing.chain import import_chain


def import_(
    files: Files,
    name: Annotated[
        str | None,
        typer.Option(
            "--name", metavar="NAME", help="The chain's name. By default the Helm release's."
        ),
    ] = None,
    namespace: Annotated[
        str | None,
        typer.Option("--namespace", "-n", metavar="NAME", help="By default the workloads' own."),
    ] = None,
    bandwidth: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="The traffic that enters the chain, such as 200Mbps."),
    ] = None,
) -> None:
    """Print Deployments and StatefulSets as one ServiceChain.

    Its functions are in the order given. Comments mark what is left to fill in, and what could not
    be kept.

    Example: helm template edge ./chart | chainfit import - --bandwidth 200Mbps > edge.yaml
    """
    chain = import_chain(files, name, namespace, bandwidth)
    sys.stdout.write(chain.text())
    for warning in chain.warnings():
        say(f"warning: {warning}")
