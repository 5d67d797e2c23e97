"""Why a chain does not fit, in numbers."""

from dataclasses import replace

import numpy as np

from chainfit.embedding.adaptive.counts import fewest_that_fit
from chainfit.embedding.adaptive.packing import pack
from chainfit.embedding.policy import Policy
from chainfit.embedding.request import Request
from chainfit.model.chain import Function, Workload
from chainfit.model.eligibility import host_filter
from chainfit.model.plan import Rejection
from chainfit.model.quantity import CPU, PODS, show_amount
from chainfit.model.wording import suggest
from chainfit.planner.obstacles import obstacle
from chainfit.shaping.traffic import serial

_NUMBERS = ("", "", "two ", "three ", "four ", "five ", "six ")


def plainly_impossible(request: Request) -> Rejection | None:
    """The checks that are cheap enough to come before any search."""
    spec, ledger = request.chain.spec, request.ledger
    if error := ledger.platform.validation_error(request.chain):
        return Rejection("platform", error)
    for point in filter(None, (spec.ingress, *spec.egress)):
        if not ledger.network.places(point.at):
            name, known = point.at[0], [*ledger.network.names, *ledger.substrate.rack_named]
            if name in known:
                return Rejection("hosts", f"its traffic enters or leaves at {name}, which is down")
            reason = f"no host, rack or switch is named {name!r}; {suggest(name, known)}"
            return Rejection("platform", reason)
    if not (request.previous or request.hosts.any()):
        return Rejection("hosts", f"none of the {len(ledger.hosts)} hosts is schedulable")
    return None


def explain(request: Request, policy: Policy) -> Rejection:
    if not policy.splits:
        whole = request.chain.with_functions(lambda f: {"max_instances": f.min_instances})
        request = replace(request, chain=whole)
    composition = serial(request.orders()[0])
    demands = [
        (function, cpu)
        for function, cpu in request.shaper.demands(composition)
        if not _may_need_no_room(request, function, cpu)
    ]
    rejection = (
        _first_shortage(request, demands) or _too_spread(request) or _no_balancer(request, demands)
    )
    if rejection is None:
        packable = len(demands) < len(composition) or pack(request, composition)
        rejection = obstacle(request) if packable else _fragmented(request, demands)
    surges = request.previous and request.ledger.platform.changes != "in-place"
    if surges and rejection.cause in ("cpu", "resources"):
        beside = "; changed instances must start before the running ones stop"
        return rejection._replace(reason=rejection.reason + beside)
    return rejection


def _may_need_no_room(request: Request, function: Function, cpu: int) -> bool:
    ledger, previous = request.ledger, request.previous
    if ledger.platform.rentals and function.image in ledger.substrate.offers_of:
        return True
    if function.shared and function.per_instance and any(request.pools_for(function)):
        return True
    if (
        previous
        and ledger.platform.changes != "in-place"
        and function in previous.chain.spec.functions
    ):
        running = previous.instances_of(function.name)
        enough = sum(instance.resources.get(CPU, 0) for instance in running) >= cpu
        return enough and not any(instance.name in request.lost for instance in running)
    return False


def _first_shortage(request: Request, demands: list[tuple[Function, int]]) -> Rejection | None:
    ledger = request.ledger
    for function, cpu in sorted(demands, key=lambda demand: -demand[1]):
        if not request.hosts_for(function).any():
            return Rejection("hosts", _no_host_accepts(request, function, function.name))
        if fewest_that_fit(request, function, cpu) is None:
            return _function_too_large(request, function, cpu)
    totals = {CPU: sum(cpu for _, cpu in demands)}
    for function, _ in demands:
        for resource, amount in ledger.with_slot(function.per_instance).items():
            totals[resource] = totals.get(resource, 0) + amount * function.min_instances
    for resource, needed in totals.items():
        if needed > (free := ledger.free(resource)[request.hosts].clip(min=0).sum()):
            return Rejection(
                "cpu" if resource == CPU else "resources",
                f"the chain needs {_amount(resource, needed)} and all hosts together have "
                f"{show_amount(resource, free)} free",
            )
    return None


def _amount(resource: str, value: float) -> str:
    return f"{show_amount(resource, value)} {'CPU' if resource == CPU else resource}"


def _no_host_accepts(request: Request, workload: Workload, name: str) -> str:
    rules, hosts = host_filter(request.chain.spec, workload), request.ledger.hosts
    selected = [i for i, host in enumerate(hosts) if rules.selects(host)]
    if not selected:
        labels = ", ".join(f"{key}={value}" for key, value in rules.selector)
        return f"{name} needs a host with {labels}, and none of the {len(hosts)} has that"
    taints = sorted(
        {t.key for i in selected if request.hosts[i] for t in rules.repelled_by(hosts[i])}
    )
    if taints:
        return f"{name} does not tolerate the taints of its hosts: {', '.join(taints[:5])}"
    return f"none of the {len(selected)} hosts that {name} may use is schedulable"


def _function_too_large(request: Request, function: Function, cpu: int) -> Rejection:
    ledger, hosts, most = request.ledger, request.hosts_for(function), function.most_instances
    instances = "one instance" if most == 1 else f"at most {most} instances"
    needs = f"{function.name} needs {_amount(CPU, cpu)} in {instances}"
    finest = request.shaper.size(function, cpu, most)
    if finest is None:
        return Rejection("cpu", f"{needs}, and {ledger.platform.name} offers no size that large")
    for resource, amount in ledger.with_slot(finest).items():
        best = ledger.free(resource)[hosts].max()
        if resource == PODS and best < 1:
            return Rejection(
                "resources", f"every host that {function.name} may use is at its pod limit"
            )
        if resource != CPU and amount > max(best, 0):
            return Rejection(
                "resources",
                f"{function.name} needs {_amount(resource, amount)} for each instance; "
                f"no host it may use has more than {show_amount(resource, max(best, 0))} free",
            )
    if not (hosts & ledger.within_largest(finest)).any():
        largest = max(ledger.hosts[i].largest.get(CPU, 0) for i in np.flatnonzero(hosts))
        return Rejection(
            "cpu", f"{needs}; no host allows that in one (at most {_amount(CPU, largest)})"
        )
    return Rejection("cpu", f"{needs}; {_emptiest(request, function, most)}")


def _emptiest(request: Request, workload: Workload, count: int) -> str:
    ledger, hosts = request.ledger, request.hosts_for(workload)
    usable = ledger.room_for(workload.per_instance, hosts) >= 1
    free = np.sort(ledger.free(CPU)[usable].clip(min=0))[::-1][: min(count, 6)]
    amounts = [show_amount(CPU, amount) for amount in free]
    suited = "" if (usable == request.hosts).all() else " with all else it needs"
    if len(amounts) < 2:
        return (
            f"the emptiest host{suited} has {amounts[0]} free"
            if amounts
            else "no host has all it needs"
        )
    listed = f"{', '.join(amounts[:-1])} and {amounts[-1]}"
    return f"the {_NUMBERS[len(amounts)]}emptiest hosts{suited} have {listed} free"


def _no_balancer(request: Request, demands: list[tuple[Function, int]]) -> Rejection | None:
    ledger, balancer = request.ledger, request.shaper.balancer
    if not balancer or all(fewest_that_fit(request, *demand) == 1 for demand in demands):
        return None
    if not (hosts := request.hosts_for(balancer)).any():
        return Rejection("hosts", _no_host_accepts(request, balancer, "the balancer"))
    for resource, amount in {CPU: balancer.cpu or 0, **balancer.per_instance}.items():
        if amount > (best := max(ledger.free(resource)[hosts].max(), 0)):
            return Rejection(
                "resources",
                f"the balancer needs {_amount(resource, amount)}; "
                f"no host it may use has more than {show_amount(resource, best)} free",
            )
    return None


def _too_spread(request: Request) -> Rejection | None:
    spec, ledger = request.chain.spec, request.ledger
    if spec.spread == "none":
        return None
    needed = sum(function.min_instances for function in spec.functions)
    there = (
        len(set(ledger.rack_of[request.hosts]))
        if spec.spread == "rack"
        else int(request.hosts.sum())
    )
    if needed <= there:
        return None
    return Rejection(
        "spread", f"spread: {spec.spread} needs {needed} {spec.spread}s, and there are {there}"
    )


def _fragmented(request: Request, demands: list[tuple[Function, int]]) -> Rejection:
    cpu = sum(cpu for _, cpu in demands)
    free = request.ledger.free(CPU)[request.hosts].clip(min=0)
    return Rejection(
        "cpu",
        f"its functions fit one by one, but no way was found to fit them all: they need "
        f"{_amount(CPU, cpu)}, and the {show_amount(CPU, free.sum())} free lie on "
        f"{np.count_nonzero(free)} hosts, at most {show_amount(CPU, free.max(initial=0))} on one",
    )
