"""One chain's switch on this node, in the kernel. `layout` says what it is."""

import logging
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ValidationError
from pyroute2 import IPRoute, NetlinkError

from chainfit.errors import PlatformError
from chainfit.model.chain import ChainKey
from chainfit.model.names import digest
from chainfit_adapters.agent import pods
from chainfit_adapters.agent.chains import Chain, Instance, Member
from chainfit_adapters.agent.kernel import nftables
from chainfit_adapters.agent.kernel.namespaces import Host, Namespace
from chainfit_adapters.agent.kernel.netlink import (
    find_index,
    finish_packets_on,
    idempotent,
    index_of,
    interface_names,
    netlink_in,
    turn_off_gro,
)
from chainfit_adapters.agent.layout import (
    IN_PORT_MAC,
    OUT_PORT_MAC,
    TUNNEL,
    Layout,
    Side,
    Slots,
    Target,
    Uplink,
    assign_slots,
    port_names,
    tunnel_mac,
)
from chainfit_adapters.agent.routes import add_target, put_marks_first, remove_target
from chainfit_adapters.agent.ruleset import Network, Program, program
from chainfit_adapters.kubernetes.steering.transparent import Mode

KERNEL_ERRORS = (OSError, NetlinkError, PlatformError)

_TUNNEL_MTU = 65000
"""The tunnel takes a packet of any size, and the node fragments what is then too large."""
_SYSCTLS = {
    "ipv4/ip_forward": 1,
    **{f"ipv4/conf/{scope}/rp_filter": 0 for scope in ("all", "default")},
    **{f"ipv4/conf/{scope}/send_redirects": 0 for scope in ("all", "default")},
    **{f"ipv6/conf/{scope}/disable_ipv6": 1 for scope in ("all", "default")},
    "ipv4/conf/all/accept_local": 1,
    # The functions judge packets. The switch only has to recognise their flows.
    "netfilter/nf_conntrack_checksum": 0,
    "netfilter/nf_conntrack_tcp_be_liberal": 1,
    "netfilter/nf_conntrack_tcp_timeout_time_wait": 15,
}

log = logging.getLogger("chainfit.agent")


class NodeSettings(NamedTuple):
    address: str
    tunnel_port: int
    network: Network
    folder: Path
    """On the node. It holds a namespace and a record for each switch, until the node reboots."""


class Attachment(NamedTuple):
    inode: int
    uplink: Uplink
    ports: tuple[str, ...]
    is_instance: bool
    is_captured: bool


class Record(BaseModel):
    """What the next agent must know to carry on without disturbing a flow."""

    key: ChainKey
    vni: int = 0
    slots: Slots = Slots({})
    attachments: dict[str, Attachment] = {}
    targets: set[Target] = set()


def stored_keys(host: Host, folder: Path) -> list[ChainKey]:
    records = (_read_record(path) for path in sorted(host.path(folder).glob("*.json")))
    return [record.key for record in records if record]


def _read_record(path: Path) -> Record | None:
    with suppress(FileNotFoundError, ValidationError):
        return Record.model_validate_json(path.read_bytes())
    return None


class Switch:
    def __init__(self, key: ChainKey, host: Host, settings: NodeSettings) -> None:
        """Takes over the switch that an earlier agent has left, or makes a new one."""
        self._host = host
        self._settings = settings
        self._path = settings.folder / f"{key.namespace}_{key.name}"
        self._record_path = host.path(Path(f"{self._path}.json"))
        self.pod_interface = f"chainfit{digest(*key)[:7]}"
        """The name, within a pod, of the interface that leads its uplink's traffic here."""
        self.layout: Layout | None = None
        self.newly_attached: set[str] = set()
        """The pods that have got new interfaces. Whoever has dealt with them empties it."""
        self._rules = nftables.Loader()
        self._devices_in_rules: set[str] = set()
        self._saved = ""
        record = _read_record(self._record_path)
        namespace = host.find_namespace(self._path)
        self._record = record if record and namespace else Record(key=key)
        self.namespace = namespace if record and namespace else self._create()

    @property
    def attachments(self) -> Mapping[str, Attachment]:
        return self._record.attachments

    @property
    def nodes(self) -> set[str]:
        """Those that it exchanges packets with, and its own."""
        return {self._settings.address} | {t.node for t in self._record.targets if t.node}

    def _create(self) -> Namespace:
        self._record_path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._host.delete_namespace(self._path)
        self._save()
        return self._host.create_namespace(self._path)

    def _save(self) -> None:
        text = self._record.model_dump_json()
        if text != self._saved:
            draft = self._record_path.with_suffix(".new")
            draft.write_text(text)
            draft.replace(self._record_path)
            self._saved = text

    def apply(self, chain: Chain, local_pods: Mapping[str, Namespace], recheck: bool) -> bool:
        """False if some pod could not be attached. `recheck` reads the pods' gateways anew."""
        record = self._record
        if record.vni != chain.vni:
            self._create_tunnel(chain.vni)
        with self.namespace.entered():
            # The node's own interface has merged the tunnel's packets already, where it can.
            turn_off_gro(TUNNEL)
            present = interface_names()
        members = [member for member in chain.members if member.uid in local_pods]
        self._detach_all_but({member.uid: local_pods[member.uid] for member in members}, present)
        record.slots = assign_slots(chain, self._settings.address, record.slots)
        self._save()
        complete = True
        for member in members:
            try:
                if member.uid not in record.attachments:
                    self._attach(member, local_pods[member.uid], present)
                elif recheck:
                    self._reread_uplink(member.uid, local_pods[member.uid])
            except KERNEL_ERRORS as error:
                log.warning("%s: cannot connect the pod %s: %s", chain.key, member.uid, error)
                complete = False
        uplinks = {uid: attachment.uplink for uid, attachment in record.attachments.items()}
        layout = Layout(chain, self._settings.address, record.slots.by_name, uplinks)
        self._load(program(layout, self._settings.network))
        self.layout = layout
        return complete

    def _load(self, wanted: Program) -> None:
        """Routes come before the rules that use them, and go after."""
        record = self._record
        with netlink_in(self.namespace) as netlink:
            for target in wanted.targets - record.targets:
                add_target(netlink, target, index_of(target.device))
                record.targets.add(target)
            self._rules.load(wanted.tables)
            self._devices_in_rules = {TUNNEL, *(target.device for target in wanted.targets)}
            marks = {target.mark for target in wanted.targets}
            for target in record.targets - wanted.targets:
                if target.mark not in marks:
                    remove_target(netlink, target, find_index(target.device))
        record.targets &= wanted.targets
        self._save()

    def _note_new_device(self, name: str) -> None:
        """Rules that read the same may be bound to an earlier device, so all are loaded anew."""
        if name in self._devices_in_rules:
            self._rules = nftables.Loader()

    def _create_tunnel(self, vni: int) -> None:
        """A VXLAN device keeps its socket in the namespace that it was made from: the node's."""
        address = self._settings.address
        self._delete_ports([TUNNEL])
        with netlink_in(self.namespace) as netlink:
            self._host.set_sysctls(_SYSCTLS)
            put_marks_first(netlink)
        with self.namespace.opened() as descriptor, IPRoute() as netlink:
            netlink.link(
                "add",
                ifname=TUNNEL,
                kind="vxlan",
                net_ns_fd=descriptor,
                address=tunnel_mac(Side.AGENT, address),
                mtu=_TUNNEL_MTU,
                vxlan_id=vni,
                vxlan_local=address,
                vxlan_port=self._settings.tunnel_port,
                vxlan_learning=0,
            )
        with netlink_in(self.namespace) as netlink:
            index = index_of(TUNNEL)
            netlink.link("set", index=index, state="up")
            netlink.addr("add", index=index, address=address, prefixlen=32)
        self._note_new_device(TUNNEL)
        self._record.vni = vni

    def _attach(self, member: Member, pod: Namespace, present: set[str]) -> None:
        ports = port_names(member, self._record.slots.by_name[member.uid])
        if leftovers := present & set(ports.values()):  # an earlier attempt was cut short
            self._delete_ports(leftovers)
        mode = member.mode if isinstance(member, Instance) else None
        with netlink_in(pod) as netlink:
            uplink = pods.read_uplink(netlink)
            self._add_ports(pod, ports, mode, uplink)
            pods.set_up_interfaces(self._host, [self._name_in_pod(side) for side in ports])
            if mode:
                pods.set_up_function(netlink, self._host, mode, uplink)
        self.newly_attached.add(member.uid)
        self._record.attachments[member.uid] = Attachment(
            pod.inode, uplink, tuple(ports.values()), mode is not None, Side.POD in ports
        )

    def _add_ports(
        self, pod: Namespace, ports: Mapping[Side, str], mode: Mode | None, uplink: Uplink
    ) -> None:
        port_macs = {Side.POD: uplink.mac, Side.IN: IN_PORT_MAC, Side.OUT: OUT_PORT_MAC}
        with pod.opened() as descriptor, netlink_in(self.namespace) as netlink:
            for side, port in ports.items():
                peer = {
                    "ifname": self._name_in_pod(side),
                    "net_ns_fd": descriptor,
                    "mtu": uplink.mtu,
                }
                if side == Side.POD:
                    # A frame for the pod counts as foreign unless this end has its address.
                    peer["address"] = uplink.mac
                elif mode == "routed":
                    # It takes the frames that a wire would pass on to the far port.
                    peer["address"] = OUT_PORT_MAC if side == Side.IN else IN_PORT_MAC
                own = {"ifname": port, "address": port_macs[side], "mtu": uplink.mtu}
                netlink.link("add", kind="veth", peer=peer, state="up", **own)
                self._note_new_device(port)
                if mode in ("wire", "tap"):
                    finish_packets_on(port)

    def _name_in_pod(self, side: Side) -> str:
        return {Side.POD: self.pod_interface, Side.IN: "in", Side.OUT: "out"}[side]

    def _reread_uplink(self, uid: str, pod: Namespace) -> None:
        with netlink_in(pod) as netlink:
            uplink = pods.read_uplink(netlink)
        self._record.attachments[uid] = self.attachments[uid]._replace(uplink=uplink)

    def _detach_all_but(self, kept: Mapping[str, Namespace], present: set[str]) -> None:
        """Also detaches a pod that has got a new namespace, or has deleted an interface."""
        for uid, attachment in list(self.attachments.items()):
            is_same = uid in kept and kept[uid].inode == attachment.inode
            if not (is_same and present >= set(attachment.ports)):
                self._delete_ports(attachment.ports)
                del self._record.attachments[uid]

    def _delete_ports(self, names: Collection[str]) -> None:
        """Their routes go with them, so their targets must be added anew."""
        with netlink_in(self.namespace) as netlink:
            for name in interface_names() & set(names):
                with idempotent():
                    if index := find_index(name):
                        netlink.link("del", index=index)
            for target in [target for target in self._record.targets if target.device in names]:
                remove_target(netlink, target, None)
                self._record.targets.remove(target)

    def counters(self) -> dict[str, nftables.Count]:
        with self.namespace.entered():
            return nftables.counters()

    def remove(self) -> None:
        """The devices are deleted first, since the kernel ends a namespace in its own time."""
        with self.namespace.entered():
            self._delete_ports(interface_names() - {"lo"})
        self._host.delete_namespace(self._path)
        self._record_path.unlink(missing_ok=True)
