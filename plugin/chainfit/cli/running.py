"""`run`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated, Literal

import typer

from chainfit.adapter import connect
from chainfit.cli.options import Cluster, PolicyOption, on_cluster, settings_from
from chainfit.errors import InputError
from chainfit.model.quantity import SECOND, parse_duration

_INTERVALS = range(SECOND // 100, 86400 * SECOND + 1)


def _seconds(interval: str) -> float:
    try:
        duration = parse_duration(interval)
    except ValueError as error:
        raise InputError(f"--interval: {error}") from None
    if duration not in _INTERVALS:
        raise InputError("--interval: must be from 10ms to 24h")
    return duration / SECOND


@on_cluster
def run(
    cluster: Cluster,
    chains: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder of chains, instead of custom resources."),
    ] = None,
    listen: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT", envvar="CHAINFIT_LISTEN", help="For /metrics, /healthz, /readyz."
        ),
    ] = "127.0.0.1:9750",
    interval: Annotated[
        str, typer.Option(metavar="DURATION", help="The longest time between two cycles.")
    ] = "30s",
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only report and export metrics.")
    ] = False,
    log_format: Annotated[Literal["text", "json"], typer.Option(help="text or json.")] = "text",
    policy: PolicyOption = None,
) -> None:
    """Keep the declared chains running, as a controller.

    Example: chainfit run --openstack --chains /etc/chainfit/chains
    """
    from chainfit.controller import logs, service
    from chainfit.metrics_server import parse_address

    settings = settings_from(cluster.config, policy)
    source = cluster.source
    if chains and not chains.is_dir():
        raise InputError(f"--chains: {chains} is not a folder")
    address = parse_address(listen)
    options = service.Options(
        chains, address, _seconds(interval), dry_run, cluster.overlay, cluster.namespace
    )
    logs.log_to_stderr(as_json=log_format == "json")
    with closing(connect(source, settings)) as adapter:
        service.run(adapter, settings, options)
