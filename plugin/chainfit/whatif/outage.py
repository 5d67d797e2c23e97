"""What the loss of hosts or racks would do to the chains, and whether it could be repaired.

The effect comes from the health check and the repair from the planner, so both agree with what a
real failure would show. One planner and one health check serve all losses, and each loss looks only
at the chains that it touches. Trying every host and rack therefore costs about one repair for each
host and each rack of each chain.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from chainfit.errors import InputError
from chainfit.health import HealthCheck
from chainfit.model.chain import ChainKey
from chainfit.model.health import Health
from chainfit.model.plan import Decision
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Substrate
from chainfit.model.wording import some_of, suggest
from chainfit.planner import Planner

Effect = Literal["survives", "degraded", "down"]


class Impact(NamedTuple):
    """What a loss does to one chain."""

    chain: ChainKey
    effect: Effect
    reason: str
    obstacle: str
    """Why not all of the chain could be restored elsewhere. Empty if it could."""

    @property
    def repairable(self) -> bool:
        return not self.obstacle


class Outage(NamedTuple):
    lost: tuple[str, ...]
    """Hosts and racks, as they were named."""
    hosts: frozenset[str]
    impacts: tuple[Impact, ...]
    """On the chains that the loss touches, worst first."""

    def count(self, effect: Effect) -> int:
        return sum(impact.effect == effect for impact in self.impacts)

    @property
    def unrepairable(self) -> int:
        return sum(not impact.repairable for impact in self.impacts)


def outage_of(snapshot: Snapshot, names: Sequence[str], settings: Settings) -> Outage:
    """The loss of all these hosts and racks at once. A name that is both stands for both."""
    hosts_by_name = defaultdict[str, set[str]](set)
    for name, hosts in _failure_domains(snapshot.substrate):
        hosts_by_name[name] |= hosts
    for name in names:
        if name not in hosts_by_name:
            raise InputError(f"there is no host or rack {name!r}; {suggest(name, hosts_by_name)}")
    lost = frozenset(host for name in names for host in hosts_by_name[name])
    return Outage(tuple(dict.fromkeys(names)), lost, _Analysis(snapshot, settings).impacts(lost))


def single_outages(snapshot: Snapshot, settings: Settings) -> list[Outage]:
    """The loss of each host and each rack in turn, worst first."""
    analysis = _Analysis(snapshot, settings)
    outages = [
        Outage((name,), hosts, analysis.impacts(hosts))
        for name, hosts in _failure_domains(snapshot.substrate)
    ]
    return sorted(
        outages,
        key=lambda o: (o.count("down"), o.unrepairable, o.count("degraded"), len(o.impacts)),
        reverse=True,
    )


def _failure_domains(substrate: Substrate) -> list[tuple[str, frozenset[str]]]:
    racks = defaultdict(set)
    for host in substrate.hosts:
        if host.rack:
            racks[host.rack].add(host.name)
    domains = [*((host.name, {host.name}) for host in substrate.hosts), *racks.items()]
    return [(name, frozenset(hosts)) for name, hosts in domains]


class _Analysis:
    def __init__(self, snapshot: Snapshot, settings: Settings) -> None:
        self._snapshot = snapshot
        self._planner = Planner(snapshot, settings, explain=False)
        self._check = HealthCheck(snapshot)
        self._position = {key: i for i, key in enumerate(snapshot.running)}
        self._unhealthy = {k for k in snapshot.running if self._check.health(k).state != "healthy"}
        self._chains_at = defaultdict[str, set[ChainKey]](set)
        """For each host, the chains with an instance there or with traffic through it."""
        self._forwarders: set[str] = set()
        for key, placement in self._check.routed.items():
            for instance in placement.instances:
                self._chains_at[instance.host].add(key)
            for link in placement.links:
                self._forwarders.update(link.path[1:-1])
                for place in link.path:
                    self._chains_at[place].add(key)

    def impacts(self, lost: frozenset[str]) -> tuple[Impact, ...]:
        touched = {key for host in lost for key in self._chains_at.get(host, ())}
        if not touched:
            return ()
        health = self._health_without(lost, touched)
        # Chains that are already waiting for a repair would compete for the same room.
        decisions = self._repair(lost, health.keys() | self._unhealthy)
        impacts = (
            Impact(key, _effect(found), found.reason, _obstacle(decisions[key], lost))
            for key, found in health.items()
        )
        return tuple(sorted(impacts, key=_severity))

    def _health_without(
        self, lost: frozenset[str], touched: set[ChainKey]
    ) -> dict[ChainKey, Health]:
        """Of the chains that the loss touches, or harms by turning traffic onto their links."""
        if self._forwarders.isdisjoint(lost) and not self._check.overfull:
            return {key: self._check.health(key, lost) for key in touched}
        after = HealthCheck(self._snapshot.with_hosts_down(lost))
        health = {key: after.health(key) for key in (after.routed if after.overfull else touched)}
        return {
            key: found
            for key, found in health.items()
            if key in touched or (found.state != "healthy" and key not in self._unhealthy)
        }

    def _repair(self, lost: frozenset[str], keys: Iterable[ChainKey]) -> dict[ChainKey, Decision]:
        running = self._snapshot.running
        chains = [running[key].chain for key in sorted(keys, key=self._position.__getitem__)]
        with self._planner.assuming_down(lost) as planner:
            decisions = planner.place_all(chains)
        return {decision.chain.key: decision for decision in decisions}


def _effect(health: Health) -> Effect:
    if health.full_capacity:
        return "survives"
    return "down" if health.state == "down" else "degraded"


def _obstacle(decision: Decision, lost: frozenset[str]) -> str:
    if decision.rejection:
        return decision.rejection.reason
    assert decision.placement
    if stuck := [i.name for i in decision.placement.instances if i.host in lost]:
        return f"{some_of(stuck)} would be started elsewhere only with `failover: always`"
    return ""


def _severity(impact: Impact) -> tuple[int, bool, ChainKey]:
    return ("down", "degraded", "survives").index(impact.effect), impact.repairable, impact.chain
