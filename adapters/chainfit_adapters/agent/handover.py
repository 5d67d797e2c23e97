"""Carries a leaving instance's connections over to its successor, for `state: conntrack`.

The agent of the leaving instance sends the function's connection table to the successor's agent,
and then has every switch of the chain point the flows at the successor. Agents talk through the
chain's own tunnel, which no pod can reach. The cost is linear in the flows, on each of the nodes.
"""

import socket
import socketserver
import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

from pydantic import BaseModel, ValidationError

from chainfit.errors import PlatformError
from chainfit_adapters.agent.chains import Instance
from chainfit_adapters.agent.kernel.conntrack import Connection, conntrack_table
from chainfit_adapters.agent.kernel.namespaces import Namespace
from chainfit_adapters.agent.layout import Field, Layout
from chainfit_adapters.agent.switch import KERNEL_ERRORS, Switch

_PORT = 9752
_CONNECT_SECONDS = 3
_ANSWER_SECONDS = 120
_LARGEST_MESSAGE = 2**28
_DONE = b"done"


class Flow(NamedTuple):
    connection: Connection
    """An entry of the leaving instance's switch."""
    field: Field
    """The part of its mark that names the leaving instance."""
    peers: dict[Field, str]
    """The whole mark, by uid or node address, since slots differ from node to node."""


class Handover(BaseModel):
    successor: str
    flows: list[Flow]
    state: list[Connection] = []
    """The function's own table. Only the successor's node gets it."""


def flows_into(switch: Switch, layout: Layout, instance: Instance) -> list[Connection]:
    """The open connections that are steered to a local instance."""
    hop = layout.hop_into(instance.function)
    if hop is None:
        return []
    return _flows(switch, hop.zone, Field.RECEIVER, layout.slots[instance.uid])


def _flows(switch: Switch, zone: int, field: Field, slot: int) -> list[Connection]:
    with switch.namespace.entered(), conntrack_table() as table:
        found = table.open_connections(field.holding(slot), field.mask)
    return [connection for connection in found if connection.zone == zone]


def hand_over(
    switch: Switch,
    layout: Layout,
    pods: Mapping[str, Namespace],
    leaving: Instance,
    successor: Instance,
) -> int:
    """Returns how many flows went. One that the function has translated stays.

    Its replies come to the leaving pod's own address, which cannot move.
    """
    onward = layout.hop_out_of(leaving.function)
    assert onward is not None
    sent = _flows(switch, onward.zone, Field.SENDER, layout.slots[leaving.uid])
    departures = {connection.original: connection for connection in sent}
    names = {slot: name for name, slot in layout.slots.items()}
    flows = []
    for arrival in flows_into(switch, layout, leaving):
        if departure := departures.get(arrival.original):
            for entry, field in ((arrival, Field.RECEIVER), (departure, Field.SENDER)):
                flows.append(Flow(entry, field, _peers(entry.mark, names, layout)))
    if not flows:
        return 0
    with pods[leaving.uid].entered(), conntrack_table() as table:
        state = [c for c in table.open_connections() if c.original in departures]
    _send(
        switch,
        layout,
        pods,
        successor.node,
        Handover(successor=successor.uid, flows=flows, state=state),
    )
    # A packet on its way through the leaving instance can undo the first round, hence a second.
    # This node is last, so that after a failure the flows still count here and are sent again.
    redirection = Handover(successor=successor.uid, flows=flows)
    for node in (*layout.other_nodes, *layout.other_nodes, layout.node):
        _send(switch, layout, pods, node, redirection)
    return len(flows) // 2


def _peers(mark: int, names: Mapping[int, str], layout: Layout) -> dict[Field, str]:
    peers = {field: names[slot] for field in Field if (slot := field.slot_in(mark)) in names}
    # Other nodes know a sender on this node by the node alone.
    return {
        field: layout.node if field != Field.RECEIVER and name in layout.uplinks else name
        for field, name in peers.items()
    }


def _send(
    switch: Switch, layout: Layout, pods: Mapping[str, Namespace], node: str, handover: Handover
) -> None:
    if node == layout.node:
        take_over(switch, pods, handover)
        return
    with switch.namespace.entered():
        channel = socket.socket()
    with channel:
        channel.settimeout(_CONNECT_SECONDS)
        channel.connect((node, _PORT))
        channel.settimeout(_ANSWER_SECONDS)
        channel.sendall(handover.model_dump_json().encode())
        channel.shutdown(socket.SHUT_WR)
        with channel.makefile("rb") as stream:
            answer = stream.read(1000)
    if answer != _DONE:
        raise PlatformError(f"the agent on {node} refuses: {answer.decode(errors='replace')}")


def take_over(switch: Switch, pods: Mapping[str, Namespace], handover: Handover) -> None:
    layout = switch.layout
    instances = layout.chain.instances if layout else ()
    successor = next((i for i in instances if i.uid == handover.successor), None)
    if layout is None or successor is None or successor.state != "ready":
        raise PlatformError("the successor is not ready")
    is_here = successor.node == layout.node
    if handover.state:
        if successor.uid not in pods:
            raise PlatformError("the successor does not run here")
        with pods[successor.uid].entered(), conntrack_table() as table:
            for connection in handover.state:
                table.add(connection)
    slots = {
        Field.RECEIVER: layout.slots[successor.uid],
        Field.SENDER: layout.slots[successor.uid if is_here else successor.node],
    }
    with switch.namespace.entered(), conntrack_table() as table:
        for connection, field, peers in handover.flows:
            if is_here:
                mark = sum(part.holding(layout.slots.get(name, 0)) for part, name in peers.items())
                table.add(connection._replace(mark=mark))
            table.set_mark(connection, field.holding(slots[field]), field.mask)


class Listener:
    """Takes the handovers of one chain, in a thread of its own."""

    def __init__(self, switch: Switch, pods: Callable[[], Mapping[str, Namespace]]) -> None:
        class Handler(socketserver.StreamRequestHandler):
            timeout = _ANSWER_SECONDS

            def handle(self) -> None:
                try:
                    message = self.rfile.read(_LARGEST_MESSAGE)
                    take_over(switch, pods(), Handover.model_validate_json(message))
                except (*KERNEL_ERRORS, ValidationError) as error:
                    self.wfile.write(str(error).encode())
                else:
                    self.wfile.write(_DONE)

        class Server(socketserver.TCPServer):
            allow_reuse_address = True

        self.switch = switch
        with switch.namespace.entered():
            self._server = Server(("0.0.0.0", _PORT), Handler)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
