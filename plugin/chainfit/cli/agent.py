"""`agent`."""

from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Literal

import typer

from chainfit.adapter import AgentOptions, run_agent
from chainfit.errors import InputError


def agent(
    node_name: Annotated[str, typer.Option(metavar="NAME", help="This node, in Kubernetes.")],
    node_address: Annotated[
        str, typer.Option(metavar="IP", help="This node's address, as its pods' hostIP has it.")
    ],
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="For /metrics, /healthz, /readyz.")
    ] = ":9751",
    tunnel_port: Annotated[
        int, typer.Option(min=1, max=65535, help="The tunnel's UDP port, the same on all nodes.")
    ] = 4799,
    cluster_dns: Annotated[
        list[str] | None,
        typer.Option(metavar="IP", help="The cluster's DNS. The default is the agent's own."),
    ] = None,
    kubeconfig: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Instead of the pod's service account.")
    ] = None,
    remove: Annotated[
        bool, typer.Option("--remove", help="Remove all steering from this node, and exit.")
    ] = False,
    log_format: Annotated[Literal["text", "json"], typer.Option(help="text or json.")] = "text",
) -> None:
    """Steer packets through transparent chains on this node. A DaemonSet runs it.

    Example: chainfit agent --node-name node-1 --node-address 10.0.0.11
    """
    from chainfit.controller import logs
    from chainfit.metrics_server import parse_address

    try:
        dns_servers = tuple(str(IPv4Address(address)) for address in cluster_dns or ())
    except ValueError as error:
        raise InputError(f"--cluster-dns: {error}") from None
    address = parse_address(listen)
    logs.log_to_stderr(as_json=log_format == "json")
    run_agent(
        AgentOptions(node_name, node_address, address, tunnel_port, dns_servers, kubeconfig, remove)
    )
