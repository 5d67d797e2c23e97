"""All the objects of one placement."""

from collections.abc import Mapping
from typing import NamedTuple

from chainfit.model.chain import ChainKey
from chainfit.model.names import object_name
from chainfit.model.placement import Placement
from chainfit_adapters.kubernetes.objects import (
    FORMER,
    INSTANCE,
    NONE,
    RECORD,
    ROLE,
    Identity,
    Object,
    annotate,
    annotations_of,
    is_shared,
    make,
    of_chain,
)
from chainfit_adapters.kubernetes.rendering import records
from chainfit_adapters.kubernetes.rendering.deployment import (
    deployment,
    pin_of,
    runs_as,
)
from chainfit_adapters.kubernetes.steering.interface import Routes
from chainfit_adapters.kubernetes.steering.selection import steering_of


class ChainObjects(NamedTuple):
    anchor: Object
    """Written first and deleted last, so its record is the one that counts."""
    routes: list[Object]
    deployments: list[Object]
    """In the order of the instances."""
    switches: list[Object]
    """What sends traffic to the pods, the entries first."""

    def all(self) -> list[Object]:
        return [self.anchor, *self.routes, *self.deployments, *self.switches]

    def record_holders(self) -> list[Object]:
        """One of each kind, so that neither a lost object nor a partial dump loses the chain."""
        own = [item for item in self.deployments if not is_shared(item)]
        return [self.anchor, self.switches[0], *own[:1]]


def anchor_name(chain: str) -> str:
    return object_name(chain, "chain", "plan")


def routes_among(live: Mapping[Identity, Object], placement: Placement) -> dict[str, Routes]:
    """What the placement's shared instances have mounted now."""
    shared = (instance.name for instance in placement.instances if instance.shared)
    return {name: live.get(("ConfigMap", name), {}).get("data") or {} for name in shared}


def unrecorded_objects(placement: Placement, existing: Mapping[str, Routes]) -> ChainObjects:
    """`existing` has the routes of shared instances, which keep those of other chains."""
    namespace, chain = placement.key
    steering = steering_of(placement)
    routes, switches = steering.objects(existing)
    return ChainObjects(
        make("ConfigMap", namespace, anchor_name(chain), of_chain(chain)),
        routes,
        [deployment(steering, instance) for instance in placement.instances],
        switches,
    )


def chain_objects(placement: Placement, existing: Mapping[str, Routes]) -> ChainObjects:
    """As `unrecorded_objects`, with the placement's record in their annotations."""
    made = unrecorded_objects(placement, existing)
    record = records.encode(placement)
    for holder in made.record_holders():
        annotate(holder, RECORD, record)
    return made


def is_headless(service: Object) -> bool:
    return bool(service["spec"].get("clusterIP") == "None")


def _steering_of(service: Object) -> object:
    spec = service["spec"]
    ports = {(p.get("protocol"), p["port"], p.get("targetPort")) for p in spec.get("ports") or ()}
    selector = dict(spec.get("selector") or {})
    if INSTANCE in selector:  # Release 0.1.0 selected a single instance without its role.
        selector.pop(ROLE, None)
    return selector, ports, is_headless(service)


def acts_as(live: Object, wanted: Object) -> bool:
    """Whether the two do the same, their labels and annotations aside."""
    if wanted["kind"] == "Deployment":
        return runs_as(live, wanted) and pin_of(live) == pin_of(wanted)
    if wanted["kind"] == "Service":
        return _steering_of(live) == _steering_of(wanted)
    return bool((live.get("data") or {}) == wanted.get("data", {}))


def way_back(live: Mapping[Identity, Object], key: ChainKey) -> str | None:
    """The former record beside an unfinished change, if it is safe to go back to it."""
    anchor = live.get(("ConfigMap", anchor_name(key.name)))
    former = annotations_of(anchor).get(FORMER) if anchor else None
    try:
        # A first version that has its entry may be carrying traffic, so it is not removed.
        if anchor and former == NONE:
            first = records.decode(annotations_of(anchor).get(RECORD, ""), key.namespace)
            return None if steering_of(first).entry_names()[0] in live else former
        return former if former and records.decode(former, key.namespace).key == key else None
    except ValueError:
        return None
