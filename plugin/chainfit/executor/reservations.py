"""Room that is set aside for changes under way, which an observation shows only in part."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import PODS
from chainfit.model.snapshot import Snapshot


def with_reservations(observed: Snapshot, reservations: Sequence[Placement]) -> Snapshot:
    """As if the placements ran already, while the copies that they replace still hold room."""
    if not reservations:
        return observed
    hosts = observed.substrate.host_named
    retiring: dict[str, Counter[str]] = defaultdict(Counter)
    for reserved in reservations:
        for old in _replaced_by(reserved, observed):
            if old.state not in ("waiting", "missing") and old.host in hosts and not old.rented:
                retiring[old.host].update(old.resources)
                if PODS in hosts[old.host].capacity:
                    retiring[old.host][PODS] += 1
    fuller = (
        replace(hosts[name], used=dict(extra + Counter(hosts[name].used)))
        for name, extra in retiring.items()
    )
    return (observed.with_hosts(fuller) if retiring else observed).with_chains(reservations)


def _replaced_by(reserved: Placement, observed: Snapshot) -> Iterator[Instance]:
    running = observed.running.get(reserved.key)
    former = {i.name: i for i in running.instances} if running else {}
    # A shared instance that runs for other chains may be resized as this one joins it.
    if shared := {i.name for i in reserved.instances if i.shared}:
        namespace = reserved.key.namespace
        neighbours = (i for p, i in observed.instances() if p.key.namespace == namespace)
        former |= {i.name: i for i in neighbours if i.name in shared}
    same_spec = running is not None and running.chain.spec == reserved.chain.spec
    kept = {i.name: (i.host, i.resources) for i in reserved.instances if same_spec or i.shared}
    return (i for i in former.values() if kept.get(i.name) != (i.host, i.resources))
