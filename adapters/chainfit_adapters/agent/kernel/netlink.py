"""What pyroute2 leaves to its callers: idempotent changes, offloads, and tc redirections."""

import ctypes
import errno
import fcntl
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink import NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST, nla, nlmsg
from pyroute2.netlink.rtnl import RTM_DELTFILTER, RTM_NEWTFILTER
from pyroute2.netlink.rtnl.tcmsg import tcmsg
from pyroute2.netlink.rtnl.tcmsg.common_act import get_tca_action, tca_act_prio

from chainfit_adapters.agent.kernel.namespaces import Namespace

INGRESS = 0xFFFFFFF2
EGRESS = 0xFFFFFFF3
PERMANENT = 0x80

_ALREADY_SO = (errno.EEXIST, errno.ENOENT, errno.ENODEV, errno.ESRCH)
_ALL_PROTOCOLS = socket.htons(3)
_PRIORITIES = (31000, 31001)
_TERMINAL = 1
_UP = 1
_ETHERNET_HEADER = 14
_SIOCGIFFLAGS = 0x8913
_SIOCSIFFLAGS = 0x8914
_SIOCETHTOOL = 0x8946
_SET_TX_CHECKSUM = 0x17
_SET_GRO = 0x2C


@contextmanager
def idempotent() -> Iterator[None]:
    """Lets the adding of what exists, and the deleting of what does not, succeed."""
    try:
        yield
    except NetlinkError as error:
        if error.code not in _ALREADY_SO:
            raise


@contextmanager
def netlink_in(namespace: Namespace) -> Iterator[IPRoute]:
    """Enters it, and opens a socket there, which takes as long as two requests."""
    with namespace.entered(), IPRoute() as netlink:
        yield netlink


def interface_names() -> set[str]:
    """With hundreds of interfaces, this file is several times quicker than a netlink dump."""
    lines = Path("/proc/thread-self/net/dev").read_bytes().splitlines()[2:]
    return {os.fsdecode(line.partition(b":")[0].strip()) for line in lines}


def find_index(name: str) -> int | None:
    with suppress(OSError):
        return socket.if_nametoindex(name)
    return None


def index_of(name: str) -> int:
    """A pod can end, or delete its interfaces, at any moment."""
    if (index := find_index(name)) is None:
        raise OSError(errno.ENODEV, f"the interface {name} is gone")
    return index


def finish_packets_on(device: str) -> None:
    """Turns checksum offload off, and with it segmentation offload.

    A program that reads raw frames then sees them as they would be on a cable.
    """
    _turn_off(device, _SET_TX_CHECKSUM)


def turn_off_gro(device: str) -> None:
    _turn_off(device, _SET_GRO)


def _turn_off(device: str, ethtool_command: int) -> None:
    command = ctypes.create_string_buffer(struct.pack("II", ethtool_command, 0))
    _control(device, _SIOCETHTOOL, "P", ctypes.addressof(command))


def bring_up(device: str) -> None:
    """pyroute2 takes over a millisecond to encode the same request."""
    _control(device, _SIOCSIFFLAGS, "H", _control(device, _SIOCGIFFLAGS, "H", 0) | _UP)


def _control(device: str, command: int, value_format: str, value: int) -> int:
    """An ioctl with a struct ifreq. Returns the value that the kernel leaves in it."""
    ifreq = struct.Struct(f"16s{value_format}")
    request = ifreq.pack(device.encode(), value).ljust(40, b"\0")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        return int(ifreq.unpack_from(fcntl.ioctl(any_socket, command, request))[1])


class Bytes(NamedTuple):
    """A test on an Ethernet frame."""

    offset: int
    value: bytes
    mask: bytes | None = None


class Filter(NamedTuple):
    tests: tuple[Bytes, ...] = ()
    came_from: str | None = None
    redirect: tuple[str, int] | None = None
    """A device and its hook. Without one, the frame goes on and no later filter sees it."""


class _FilterMessage(nlmsg):  # type: ignore[misc]
    """pyroute2's own u32 selector cannot reach back into the Ethernet header."""

    fields = tcmsg.fields
    nla_map = (("TCA_UNSPEC", "none"), ("TCA_KIND", "asciiz"), ("TCA_OPTIONS", "options"))

    class options(nla):  # type: ignore[misc]
        nla_map = (
            (1, "TCA_U32_CLASSID", "uint32"),
            (5, "TCA_U32_SEL", "hex"),
            (7, "TCA_U32_ACT", "actions"),
            (8, "TCA_U32_INDEV", "asciiz"),
        )
        actions = tca_act_prio


def _selector(tests: Sequence[Bytes]) -> bytes:
    """A struct tc_u32_sel. Its keys are aligned words, counted from the end of the header."""
    words: dict[int, list[int]] = {0: [0, 0]}
    for test in tests:
        mask = test.mask or b"\xff" * len(test.value)
        for i, (value_byte, mask_byte) in enumerate(zip(test.value, mask, strict=True)):
            word, place = divmod(test.offset + i - _ETHERNET_HEADER, 4)
            mask_and_value = words.setdefault(4 * word, [0, 0])
            mask_and_value[0] |= mask_byte << 8 * (3 - place)
            mask_and_value[1] |= value_byte << 8 * (3 - place)
    keys = (struct.pack(">II", *word) + struct.pack("ii", at, 0) for at, word in words.items())
    return struct.pack("BBB13x", _TERMINAL, 0, len(words)) + b"".join(keys)


def _request(netlink: IPRoute, kind: int, index: int, hook: int, priority: int, *more: Any) -> None:
    message = _FilterMessage()
    message.update(index=index, parent=hook, info=priority << 16 | _ALL_PROTOCOLS)
    message["attrs"] = list(more)
    flags = NLM_F_REQUEST | NLM_F_ACK | (NLM_F_CREATE if kind == RTM_NEWTFILTER else 0)
    message["header"].update(type=kind, flags=flags)
    netlink.nlm_request_batch([message])


def _priorities_in_use(netlink: IPRoute, index: int, hook: int) -> set[int]:
    return {found["info"] >> 16 for found in netlink.get_filters(index=index, parent=hook)}


def set_filters(netlink: IPRoute, device: str, hook: int, filters: Sequence[Filter]) -> None:
    """Replaces our filters on the hook. The new are in place before the old go."""
    index = index_of(device)
    with idempotent():
        netlink.tc("add", "clsact", index)
    former = _priorities_in_use(netlink, index, hook) & set(_PRIORITIES)
    priority = _PRIORITIES[1] if _PRIORITIES[0] in former else _PRIORITIES[0]
    if priority in former:  # a replacement was cut short
        _request(netlink, RTM_DELTFILTER, index, hook, priority)
    for entry in filters:
        options: list[Any] = [("TCA_U32_CLASSID", 1), ("TCA_U32_SEL", _selector(entry.tests))]
        if entry.came_from:
            options.append(("TCA_U32_INDEV", entry.came_from))
        if entry.redirect:
            target, target_hook = entry.redirect
            direction = "ingress" if target_hook == INGRESS else "egress"
            action = {"kind": "mirred", "action": "redirect", "direction": direction}
            mirred = get_tca_action({"action": action | {"ifindex": index_of(target)}})
            options.append(("TCA_U32_ACT", mirred))
        attributes = ("TCA_KIND", "u32"), ("TCA_OPTIONS", {"attrs": options})
        _request(netlink, RTM_NEWTFILTER, index, hook, priority, *attributes)
    for old in former - {priority}:
        _request(netlink, RTM_DELTFILTER, index, hook, old)


def remove_filters(netlink: IPRoute, device: str) -> None:
    """Ours, and then their queueing discipline unless someone else's filters need it."""
    index = index_of(device)
    for hook in (EGRESS, INGRESS):
        set_filters(netlink, device, hook, ())
    if not any(_priorities_in_use(netlink, index, hook) for hook in (EGRESS, INGRESS)):
        netlink.tc("del", "clsact", index)
