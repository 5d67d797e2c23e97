"""`status` and `snapshot`."""

import sys
from typing import Annotated

from chainfit.cli.options import Cluster, on_cluster, settings_from
from chainfit.cli.output import (
    DATA_FORMATS,
    VIEWS,
    format_option,
    show_data,
    show_lines,
    warn_about,
)
from chainfit.files.snapshots import write_inventory
from chainfit.report.documents import status_document
from chainfit.report.status_table import status_lines


@on_cluster
def status(cluster: Cluster, output: Annotated[str, format_option(VIEWS)] = "table") -> None:
    """Show hosts, racks, utilization, φ and the running chains.

    Example: chainfit status --inventory examples/clusters/fragmented.yaml
    """
    settings = settings_from(cluster.config)
    with cluster.connected(settings) as adapter:
        observed = warn_about(adapter.observe())
    if output == "table":
        show_lines(status_lines(observed, settings.scarce_band))
    elif output == "html":
        from chainfit.report.page import status_page

        sys.stdout.write(status_page(observed, settings.scarce_band))
    else:
        show_data(status_document(observed, settings.scarce_band), output)


@on_cluster
def snapshot(
    cluster: Cluster, output: Annotated[str, format_option(DATA_FORMATS)] = "yaml"
) -> None:
    """Print the cluster as an Inventory, to plan against offline.

    Example: chainfit snapshot --kubernetes > cluster.yaml
    """
    with cluster.connected(settings_from(cluster.config)) as adapter:
        show_data(write_inventory(warn_about(adapter.observe())), output)
