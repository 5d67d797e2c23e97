"""The connection tracking table of the calling thread's network namespace."""

import errno
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pyroute2 import NetlinkError, NFCTSocket

_SEEN_REPLY = 0x2
_ASSURED = 0x4
_CONFIRMED = 0x8
_OPEN_TCP_STATES = range(2, 7)
"""From SYN_RECV to LAST_ACK."""
_LIBERAL_WITH_SACK = 0x0A
"""A copied connection's sequence numbers are unknown, so its window must not be checked."""

Attributes = tuple[tuple[str, int | str], ...]


class Tuple(NamedTuple):
    addresses: Attributes
    protocol: Attributes


class Connection(NamedTuple):
    original: Tuple
    reply: Tuple
    zone: int
    mark: int
    status: int
    timeout: int
    tcp_state: int | None

    @property
    def is_open(self) -> bool:
        """A connection without a handshake is open until its entry expires."""
        if dict(self.original.protocol)["CTA_PROTO_NUM"] != socket.IPPROTO_TCP:
            return True
        return self.tcp_state in _OPEN_TCP_STATES and bool(self.status & _SEEN_REPLY)


def _read_tuple(message: Any) -> Tuple:
    parts = (message.get_attr(name)["attrs"] for name in ("CTA_TUPLE_IP", "CTA_TUPLE_PROTO"))
    return Tuple(*(tuple((attribute[0], attribute[1]) for attribute in part) for part in parts))


def _written_tuple(value: Tuple) -> dict[str, Any]:
    return {
        "attrs": [
            ["CTA_TUPLE_IP", {"attrs": list(value.addresses)}],
            ["CTA_TUPLE_PROTO", {"attrs": list(value.protocol)}],
        ]
    }


def _written_tcp(state: int) -> dict[str, Any]:
    flags = (_LIBERAL_WITH_SACK, _LIBERAL_WITH_SACK)
    tcp = [
        ["CTA_PROTOINFO_TCP_STATE", state],
        ["CTA_PROTOINFO_TCP_FLAGS_ORIGINAL", flags],
        ["CTA_PROTOINFO_TCP_FLAGS_REPLY", flags],
    ]
    return {"attrs": [["CTA_PROTOINFO_TCP", {"attrs": tcp}]]}


class ConntrackTable:
    def __init__(self, netlink: NFCTSocket) -> None:
        self._netlink = netlink

    def open_connections(self, mark: int = 0, mask: int = 0) -> list[Connection]:
        """Those whose mark has these bits under the mask, or all."""
        found = (
            Connection(
                _read_tuple(message.get_attr("CTA_TUPLE_ORIG")),
                _read_tuple(message.get_attr("CTA_TUPLE_REPLY")),
                message.get_attr("CTA_ZONE") or 0,
                message.get_attr("CTA_MARK") or 0,
                message.get_attr("CTA_STATUS"),
                message.get_attr("CTA_TIMEOUT"),
                message.get_nested("CTA_PROTOINFO", "CTA_PROTOINFO_TCP", "CTA_PROTOINFO_TCP_STATE"),
            )
            for message in self._netlink.dump(mark=mark, mark_mask=mask)
        )
        return [connection for connection in found if connection.is_open]

    def add(self, connection: Connection) -> bool:
        """False if the table has it already."""
        state = connection.tcp_state
        return self._change(
            "add",
            connection,
            errno.EEXIST,
            tuple_reply=_written_tuple(connection.reply),
            mark=connection.mark,
            status=connection.status & (_SEEN_REPLY | _ASSURED) | _CONFIRMED,
            timeout=max(connection.timeout, 1),
            protoinfo=None if state is None else _written_tcp(state),
        )

    def set_mark(self, connection: Connection, mark: int, mask: int) -> bool:
        """Changes the bits under the mask. False if the table lacks the connection."""
        return self._change("set", connection, errno.ENOENT, mark=mark, mark_mask=mask)

    def _change(self, command: str, connection: Connection, harmless: int, **more: Any) -> bool:
        original = _written_tuple(connection.original)
        try:
            self._netlink.entry(command, tuple_orig=original, zone=connection.zone or None, **more)
        except NetlinkError as error:
            if error.code != harmless:
                raise
            return False
        return True


@contextmanager
def conntrack_table() -> Iterator[ConntrackTable]:
    with NFCTSocket() as netlink:
        yield ConntrackTable(netlink)
