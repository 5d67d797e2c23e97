"""Reads the transparent chains from the cluster's objects, through watches. It writes nothing."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from pydantic import ValidationError

from chainfit.errors import PlatformError
from chainfit.model.chain import ChainKey
from chainfit.model.names import digest
from chainfit.model.quantity import CPU
from chainfit_adapters.agent.chains import Chain, Client, Instance
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.client.api import CONFIG_MAP, POD, Api
from chainfit_adapters.kubernetes.client.reflector import Reflector
from chainfit_adapters.kubernetes.objects import Object, labels_of
from chainfit_adapters.kubernetes.requests import pod_requests
from chainfit_adapters.kubernetes.steering.transparent import (
    CONFIG_KEY,
    MODE,
    STEERING,
    TRANSPARENT,
    ChainConfig,
)

_TRANSPARENT = f"{objects.OURS},{STEERING}={TRANSPARENT}"
_UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
_LIST_SECONDS = 10
_VNIS = 2**24

log = logging.getLogger("chainfit.agent")


class ThisNode(NamedTuple):
    name: str
    address: str

    def address_of_node(self, pod: Object) -> str:
        """Empty if the pod has no node yet, or no network of its own that could be steered."""
        if pod["spec"].get("hostNetwork"):
            return ""
        if pod["spec"].get("nodeName") == self.name:
            return self.address
        return _ipv4((pod.get("status") or {}).get("hostIP"))


class Declared(NamedTuple):
    key: ChainKey
    created: str
    config: ChainConfig | None
    """None if this agent cannot read it."""


class Candidate(NamedTuple):
    """A pod that a chain may select."""

    client: Client
    labels: Mapping[str, str]


class View(NamedTuple):
    chains: list[Chain]
    """Oldest first."""
    frozen: set[ChainKey]
    """Chains about which too little is known to change anything."""


def _ipv4(address: str | None) -> str:
    return address if address and ":" not in address else ""


def _pod_address(pod: Object) -> str:
    status = pod.get("status") or {}
    addresses = [status.get("podIP"), *(entry["ip"] for entry in status.get("podIPs") or ())]
    return next(filter(None, map(_ipv4, addresses)), "")


def _chain_key(item: Object) -> ChainKey | None:
    name = labels_of(item).get(objects.CHAIN)
    return ChainKey(item["metadata"]["namespace"], name) if name else None


def read_config(item: Object) -> Declared | None:
    if not (objects.is_ours(item) and (key := _chain_key(item))):
        return None
    try:
        config = ChainConfig.model_validate_json((item.get("data") or {}).get(CONFIG_KEY, ""))
    except ValidationError as error:
        fault = error.errors()[0]
        log.warning("%s stays as it is: %s at %s", key, fault["msg"], fault["loc"])
        config = None
    return Declared(key, item["metadata"]["creationTimestamp"], config)


def read_instance(pod: Object, here: ThisNode) -> tuple[ChainKey, Instance] | None:
    labels = labels_of(pod)
    metadata = pod["metadata"]
    key = _chain_key(pod)
    node = here.address_of_node(pod)
    mode = labels.get(MODE)
    if not (key and node and mode in ("routed", "wire", "tap")):
        return None
    deleted_at = None
    if objects.is_terminating(pod):
        grace = metadata.get("deletionGracePeriodSeconds", 0)
        deleted_at = objects.seconds(metadata["deletionTimestamp"]) - grace
    is_leaving = deleted_at is not None or labels.get(objects.ROLE) == objects.DRAINING
    return key, Instance(
        metadata["uid"],
        node,
        _pod_address(pod),
        labels.get(objects.INSTANCE, metadata["name"]),
        labels.get(objects.FUNCTION, ""),
        mode,  # type: ignore[arg-type]
        max(pod_requests(pod["spec"]).get(CPU, 0), 1),
        "unready" if not objects.holds(pod, "Ready") else "leaving" if is_leaving else "ready",
        deleted_at,
    )


def read_candidate(pod: Object, here: ThisNode) -> Candidate | None:
    """An instance of a transparent chain is never a client, so chains cannot form a loop."""
    labels = labels_of(pod)
    node = here.address_of_node(pod)
    if not node or (objects.is_labelled(pod) and labels.get(STEERING) == TRANSPARENT):
        return None
    return Candidate(Client(pod["metadata"]["uid"], node, _pod_address(pod)), labels)


def assemble(
    declared: Iterable[Declared],
    instances: Iterable[tuple[ChainKey, Instance]],
    candidates: Mapping[str, Iterable[Candidate]],
) -> View:
    """`candidates` are by namespace, and lack a namespace whose pods are not known yet."""
    pods_of: dict[ChainKey, list[Instance]] = defaultdict(list)
    for key, instance in instances:
        pods_of[key].append(instance)
    configs: dict[ChainKey, ChainConfig | None] = {}
    frozen = set()
    for key, _, config in sorted(declared, key=lambda entry: (entry.created, entry.key)):
        if key not in configs:
            configs[key] = config
            if config is None or key.namespace not in candidates:
                frozen.add(key)
    configs |= dict.fromkeys(sorted(pods_of.keys() - configs.keys()))
    chains = []
    vnis: set[int] = set()
    for key, config in configs.items():
        # An older chain keeps its network when the digests of two are the same.
        vni = int(digest(*key), 16) % _VNIS
        while vni in vnis or not vni:
            vni = (vni + 1) % _VNIS
        vnis.add(vni)
        neighbours = candidates.get(key.namespace, ())
        clients = [
            c.client for c in neighbours if config and config.traffic.clients.selects(c.labels)
        ]
        own = sorted(pods_of[key], key=lambda instance: (instance.name, instance.uid))
        chains.append(Chain(key, vni, config, tuple(sorted(clients)), tuple(own)))
    return View(chains, frozen)


class Watcher:
    """All pods are watched only in the namespaces that have a transparent chain."""

    def __init__(self, api: Api, here: ThisNode, wake: Callable[[], None]) -> None:
        self._api = api
        self._here = here
        self._changed: Callable[[object, object], None] = lambda before, after: wake()
        self._configs = Reflector(
            api, (CONFIG_MAP,), read_config, self._changed, labelSelector=_TRANSPARENT
        )
        self._instances = Reflector(
            api,
            (POD,),
            lambda pod: read_instance(pod, here),
            self._changed,
            labelSelector=_TRANSPARENT,
            fieldSelector=_UNFINISHED,
        )
        self._namespaces: dict[str, Reflector[Candidate]] = {}
        self._configs.restart()
        self._instances.restart()

    def view(self) -> View:
        """Raises PlatformError rather than answer with what may be out of date."""
        declared = list(self._configs.values(_LIST_SECONDS).values())
        instances = list(self._instances.values(_LIST_SECONDS).values())
        # Watching from the first instance on has the clients known when traffic is let in.
        self._watch(
            {entry.key.namespace for entry in declared} | {k.namespace for k, _ in instances}
        )
        candidates = {}
        for namespace, reflector in self._namespaces.items():
            try:
                candidates[namespace] = reflector.values(_LIST_SECONDS).values()
            except PlatformError as error:
                log.warning("the chains of %s stay as they are: %s", namespace, error)
        return assemble(declared, instances, candidates)

    def _watch(self, namespaces: set[str]) -> None:
        for namespace in self._namespaces.keys() - namespaces:
            self._namespaces.pop(namespace).stop()
        for namespace in namespaces - self._namespaces.keys():
            self._namespaces[namespace] = Reflector(
                self._api,
                (POD,),
                lambda pod: read_candidate(pod, self._here),
                self._changed,
                fieldSelector=f"metadata.namespace={namespace},{_UNFINISHED}",
            )
            self._namespaces[namespace].restart()

    def close(self) -> None:
        self._watch(set())
        self._configs.stop()
        self._instances.stop()
