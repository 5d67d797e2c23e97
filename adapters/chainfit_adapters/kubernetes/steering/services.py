"""The Services that lead traffic along a placement's links.

Every instance sends to Services of its own, one for each next branch. Scaling, moving or replacing
what comes next changes their selectors, never their names, so the sender needs no restart.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import orjson

from chainfit.errors import PlatformError
from chainfit.model.names import digest, object_name
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import SECOND
from chainfit_adapters.kubernetes.objects import (
    FUNCTION,
    INSTANCE,
    ROLE,
    Identity,
    Object,
    instance_labels,
    make,
    of_chain,
)
from chainfit_adapters.kubernetes.pod import listening_ports
from chainfit_adapters.kubernetes.steering.interface import Routes, Steering, SteeringObjects

DRAIN_SECONDS = 5
"""Enough for every kube-proxy to drop a pod, and for the requests that it has to be answered."""

_ROUTES_PATH = "/etc/chainfit/routes"
_ROUTES_VOLUME = "chainfit-routes"
# These lie below the ports that Linux gives to outgoing connections.
_CHAIN_PORTS = range(10000, 32768)


class Hop(NamedTuple):
    service: str
    sender: Instance | None
    """None at the chain's entry."""
    receivers: list[Instance]


def _entry_name(chain: str, branch: int = 0) -> str:
    return object_name(chain, "entry", str(branch))


def _hop_name(chain: str, sender: Instance, branch: int) -> str:
    tag = str(sender.ordinal)
    if sender.role != "function":
        tag = f"{'lb' if sender.role == 'balancer' else 'm'}{sender.ordinal or ''}"
    return object_name(chain, sender.function, f"{tag}next{branch or ''}")


def _has_routes(instance: Instance) -> bool:
    """Whether it depends on things that change while it runs, and so cannot be variables."""
    return instance.shared or instance.role == "merger"


class ServiceSteering(Steering):
    def __init__(self, placement: Placement) -> None:
        super().__init__(placement)
        self._chain = placement.key.name
        self._groups: dict[tuple[str, str], list[Instance]] = {}
        for instance in placement.instances:
            self._groups.setdefault((instance.function, instance.role), []).append(instance)
        self._entries = [
            Hop(_entry_name(self._chain, branch), None, self._front_of(function))
            for branch, function in enumerate(sorted(placement.stages[0]))
        ]
        self._hops_from = self._hops_by_sender()

    def objects(self, existing: Mapping[str, Routes]) -> SteeringObjects:
        namespace, chain = self.placement.key
        routes = {}
        config_maps = []
        for instance in filter(_has_routes, self.placement.instances):
            before = existing.get(instance.name, {})
            data = {**before, chain: self._route(instance, before)}
            routes[instance.name] = data
            labels = instance_labels(chain, instance)
            config_maps.append(make("ConfigMap", namespace, instance.name, labels, data=data))
        return SteeringObjects(config_maps, [self._service(hop, routes) for hop in self._hops])

    def entry_names(self) -> list[Identity]:
        return [("Service", hop.service) for hop in self._entries]

    def switch_names(self) -> list[Identity]:
        return [("Service", hop.service) for hop in self._hops]

    def variables(self, instance: Instance) -> dict[str, str]:
        values = {}
        if not instance.shared:
            next_hops = self._next_hops(instance)
            values["NEXT_HOP"] = next_hops[0] if next_hops else ""
            values["NEXT_HOPS"] = ",".join(next_hops)
        if _has_routes(instance):
            values["ROUTES"] = _ROUTES_PATH
        return values

    def add_to_pod(self, instance: Instance, template: Object) -> None:
        if _has_routes(instance):
            pod = template["spec"]
            main = pod["containers"][0]
            volume = {"name": _ROUTES_VOLUME, "configMap": {"name": instance.name}}
            mount = {"name": _ROUTES_VOLUME, "mountPath": _ROUTES_PATH, "readOnly": True}
            pod["volumes"] = [*pod.get("volumes", ()), volume]
            main["volumeMounts"] = [*(main.get("volumeMounts") or ()), mount]

    @property
    def drain_seconds(self) -> float:
        options = self.placement.chain.spec.kubernetes
        if options is None or options.drain_timeout is None:
            return DRAIN_SECONDS
        return options.drain_timeout / SECOND

    def _front_of(self, function: str) -> list[Instance]:
        return self._groups.get((function, "balancer")) or self._groups[function, "function"]

    def _hops_by_sender(self) -> dict[str, list[Hop]]:
        named = {instance.name: instance for instance in self.placement.instances}
        branches: dict[str, dict[str, list[Instance]]] = {name: {} for name in named}
        for link in self.placement.links:
            if link.source in named and (receiver := named.get(link.target)):
                branches[link.source].setdefault(receiver.function, []).append(receiver)
        return {
            name: [
                Hop(_hop_name(self._chain, named[name], branch), named[name], receivers[function])
                for branch, function in enumerate(sorted(receivers))
            ]
            for name, receivers in branches.items()
        }

    @property
    def _hops(self) -> list[Hop]:
        return [*self._entries, *(hop for hops in self._hops_from.values() for hop in hops)]

    def _next_hops(self, instance: Instance) -> list[str]:
        return [hop.service for hop in self._hops_from[instance.name]]

    def _ports(self, receiver: Instance) -> tuple[tuple[str, int], ...]:
        """A balancer takes those of its function, so that senders need not know of it."""
        spec = self.placement.chain.spec
        stands_for = receiver._replace(role="function") if receiver.role == "balancer" else receiver
        return listening_ports(spec, stands_for.workload(spec))

    def _selector(self, hop: Hop) -> dict[str, str]:
        """It always includes the role, which a draining pod loses."""
        first = hop.receivers[0]
        whole = len(hop.receivers) == len(self._groups[first.function, first.role])
        if whole and not any(receiver.shared for receiver in hop.receivers):
            return of_chain(self._chain) | {FUNCTION: first.function, ROLE: first.role}
        if len(hop.receivers) == 1:
            return {INSTANCE: first.name, ROLE: first.role}
        raise PlatformError(
            f"no Service can select just these instances of {first.function} in "
            f"{self.placement.key}: {', '.join(receiver.name for receiver in hop.receivers)}"
        )

    def _service(self, hop: Hop, routes: Mapping[str, Routes]) -> Object:
        """`routes` has this chain's route through each shared instance, by instance."""
        receiver = hop.receivers[0]
        moved = _listening(routes[receiver.name][self._chain]) if receiver.shared else {}
        spec: Object = {
            "selector": self._selector(hop),
            "ports": [
                {
                    "name": f"{protocol.lower()}-{port}",
                    "protocol": protocol,
                    "port": port,
                    "targetPort": moved.get((protocol, port), port),
                }
                for protocol, port in self._ports(receiver)
            ],
        }
        if hop.sender and hop.sender.role == "balancer":
            # A balancer chooses among the instances itself, so DNS must list them.
            spec["clusterIP"] = "None"
        labels = of_chain(self._chain) | {FUNCTION: receiver.function}
        return make("Service", self.placement.key.namespace, hop.service, labels, spec=spec)

    def _route(self, instance: Instance, existing: Routes) -> str:
        """This chain's file for the instance. Ports that `existing` has given out stay so."""
        ports = self._ports(instance)
        next_hops = self._next_hops(instance)
        listening = {port: port[1] for port in ports}
        if instance.shared and next_hops:
            listening = self._own_ports(ports, existing)
        route: Object = {
            "listen": [
                {"protocol": protocol, "port": listening[protocol, port], "servicePort": port}
                for protocol, port in ports
            ],
            "nextHops": next_hops,
        }
        if instance.role == "merger":
            stages = self.placement.stages
            route["branches"] = next(sorted(s) for s in stages if instance.function in s)
        return orjson.dumps(route).decode()

    def _own_ports(
        self, ports: Iterable[tuple[str, int]], existing: Routes
    ) -> dict[tuple[str, int], int]:
        """The port that traffic arrives on tells a shared instance whose it is."""
        given = {chain: _listening(route) for chain, route in existing.items()}
        kept = given.pop(self._chain, {})
        taken = {number for listening in given.values() for number in listening.values()}
        taken |= {number for _, number in ports}
        own = {}
        for protocol, port in ports:
            start = int(digest(self._chain, str(port)), 16) % len(_CHAIN_PORTS)
            wishes = (
                *_CHAIN_PORTS[start : start + len(taken) + 1],
                *_CHAIN_PORTS[: len(taken) + 1],
            )
            number = next(n for n in (kept.get((protocol, port), port), *wishes) if n not in taken)
            own[protocol, port] = number
            taken.add(number)
        return own


def _listening(route: str) -> dict[tuple[str, int], int]:
    try:
        entries = orjson.loads(route)["listen"]
        return {(entry["protocol"], entry["servicePort"]): int(entry["port"]) for entry in entries}
    except (ValueError, LookupError, TypeError):
        # A route that was edited by hand gives out no ports, and is written anew.
        return {}
