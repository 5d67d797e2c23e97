"""`outage` and `capacity`."""

from typing import Annotated

import typer

from chainfit.cli.options import Cluster, Files, PolicyOption, on_cluster, settings_from
from chainfit.cli.output import DATA_FORMATS, format_option, show_data, show_lines, warn_about
from chainfit.errors import InputError
from chainfit.files.loading import load_chains
from chainfit.report.documents import capacity_document, outage_document
from chainfit.report.whatif_table import capacity_lines, outage_lines, ranking_lines
from chainfit.whatif.capacity import DEFAULT_LIMIT, capacity_for, expansion_for
from chainfit.whatif.outage import outage_of, single_outages

Format = Annotated[str, format_option(("table", *DATA_FORMATS))]


@on_cluster
def outage(
    cluster: Cluster,
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[HOST_OR_RACK...]",
            help="Lost together. Without any, each host and rack in turn, worst first.",
        ),
    ] = None,
    output: Format = "table",
) -> None:
    """Show what losing hosts or racks would do to the chains. Changes nothing.

    Example: chainfit outage rack-a --kubernetes
    """
    settings = settings_from(cluster.config)
    with cluster.connected(settings) as adapter:
        snapshot = warn_about(adapter.observe())
    if names:
        outages = [outage_of(snapshot, names, settings)]
    else:
        outages = single_outages(snapshot, settings)
    if output == "table":
        show_lines(outage_lines(outages[0]) if names else ranking_lines(outages))
    else:
        show_data(outage_document(outages), output)


@on_cluster
def capacity(
    cluster: Cluster,
    files: Files,
    want: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="With --like: how many hosts N more chains need."),
    ] = None,
    like: Annotated[
        str | None, typer.Option(metavar="HOST", help="The host that new ones would be like.")
    ] = None,
    limit: Annotated[
        int, typer.Option(metavar="N", min=1, help="Stop counting at this many.")
    ] = DEFAULT_LIMIT,
    output: Format = "table",
    policy: PolicyOption = None,
) -> None:
    """Count how many more such chains fit, and show what runs out. Changes nothing.

    Example: chainfit capacity examples/web-shield.yaml --kubernetes --want 20 --like node-1
    """
    if (want is None) != (like is None):
        raise InputError("--want and --like go together, as in --want 20 --like node-1")
    if want and want > limit:
        raise InputError(f"--want: {want} is above --limit, which is {limit}; raise that too")
    settings = settings_from(cluster.config, policy)
    chains = load_chains(*files, namespace=cluster.source.namespace or "")
    with cluster.connected(settings) as adapter:
        chains = [chain.by_default_in(adapter.namespace) for chain in chains]
        snapshot = warn_about(adapter.observe())
    expansion = None
    if want is not None and like is not None:
        expansion = expansion_for(snapshot, chains, settings, want, like)
    room = capacity_for(snapshot, chains, settings, limit)
    if output == "table":
        show_lines(capacity_lines([str(chain.key) for chain in chains], room, expansion))
    else:
        show_data(capacity_document(room, expansion), output)
