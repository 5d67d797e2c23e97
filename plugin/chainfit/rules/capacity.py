"""The capacity rule: an instance fits a host that has its resources free and allows its size."""

from collections.abc import Sequence

import numpy as np

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask, Vector
from chainfit.model.plan import Rejection
from chainfit.model.quantity import CPU, PODS, Resources, show_amount
from chainfit.rules import cells

_NUMBERS = ("", "", "two ", "three ", "four ", "five ", "six ")


def allowing_size(ledger: Ledger, size: Resources, among: Mask) -> Mask:
    """The hosts that allow one instance of this size, whatever is free.

    Returns `among` itself if no host limits sizes, which spares callers a look at every host.
    """
    allowed = _within_largest(ledger, size, among)
    return allowed & cells.allowing_size(ledger, size) if ledger.partitioned else allowed


def _within_largest(ledger: Ledger, size: Resources, among: Mask) -> Mask:
    for resource, largest in ledger.largest.items():
        among = among & (largest >= size.get(resource, 0))
    return among


def hosts_with_room(ledger: Ledger, size: Resources, among: Mask) -> Mask:
    """The hosts that could take one more instance of this size."""
    fitting = allowing_size(ledger, size, among).copy()
    for resource, amount in ledger.with_slot(size).items():
        if amount:
            fitting &= ledger.free(resource) >= amount
    if ledger.partitioned:
        return cells.room_within(ledger, size, fitting.astype(float)) > 0
    return fitting


def room_for(ledger: Ledger, size: Resources, among: Mask) -> Vector:
    """How many instances of this size each host could take."""
    room = _room_in_all(ledger, size, allowing_size(ledger, size, among))
    return cells.room_within(ledger, size, room) if ledger.partitioned else room


def _room_in_all(ledger: Ledger, size: Resources, among: Mask) -> Vector:
    room = np.where(among, np.inf, 0.0)
    for resource, amount in ledger.with_slot(size).items():
        if amount:
            np.minimum(room, ledger.free(resource) / amount, out=room)
    return np.floor(np.maximum(room, 0.0))


def free_in_all(ledger: Ledger, resource: str, among: Mask) -> float:
    """What these hosts have free together. An overfull one takes nothing from the others."""
    return float(np.maximum(ledger.free(resource)[among], 0.0).sum())


def has_free(ledger: Ledger, host: int, amounts: Resources) -> bool:
    """Whether one host has all these amounts free. Their sum may be that of several instances."""
    return all(n <= ledger.free(resource)[host] for resource, n in amounts.items() if n)


def is_overfull(ledger: Ledger, host: int, size: Resources) -> bool:
    """Whether the host is promised more than it has, of anything that such an instance takes."""
    return any(
        n and ledger.free(resource)[host] < 0 for resource, n in ledger.with_slot(size).items()
    )


def show(resource: str, amount: float) -> str:
    return f"{show_amount(resource, amount)} {'CPU' if resource == CPU else resource}"


def shortage_in_all(ledger: Ledger, totals: Resources, among: Mask) -> Rejection | None:
    """If the hosts together lack what a chain needs."""
    for resource, needed in totals.items():
        free = free_in_all(ledger, resource, among)
        if needed > free:
            return Rejection(
                "cpu" if resource == CPU else "resources",
                f"the chain needs {show(resource, needed)} and all hosts together have "
                f"{show_amount(resource, free)} free",
            )
    return None


def shortage_for_one(ledger: Ledger, name: str, size: Resources, among: Mask) -> Rejection | None:
    """If no host has enough of some resource for even one instance of this size."""
    for resource, amount in ledger.with_slot(size).items():
        best = ledger.free(resource)[among].max(initial=0)
        if resource == PODS and best < 1:
            return Rejection("resources", f"every host that {name} may use is at its pod limit")
        if amount > best:
            return Rejection(
                "resources",
                f"{name} needs {show(resource, amount)} for each instance; "
                f"no host it may use has more than {show_amount(resource, best)} free",
            )
    return None


def why_too_large(ledger: Ledger, size: Resources, count: int, among: Mask) -> str:
    """Why `count` instances of this size do not fit, if CPU is what they lack."""
    within = _within_largest(ledger, size, among)
    if ledger.partitioned and _room_in_all(ledger, size, within).sum() >= count:
        return cells.why_no_cell(ledger, size, among)
    if not within.any():
        resource = next(
            (r for r, most in ledger.largest.items() if most[among].max() < size.get(r, 0)), CPU
        )
        largest = ledger.largest[resource][among].max() if resource in ledger.largest else np.inf
        limit = f" (at most {show(resource, largest)})" if largest < np.inf else ""
        return f"no host allows that in one{limit}"
    usable = hosts_with_room(ledger, {**size, CPU: 0}, among)
    if not usable.any():
        return "no host has all it needs"
    free = np.sort(ledger.free(CPU)[usable].clip(min=0))[::-1][: min(count, len(_NUMBERS) - 1)]
    suited = "" if (usable == among).all() else " with all else it needs"
    return _emptiest([show_amount(CPU, amount) for amount in free], suited)


def _emptiest(amounts: Sequence[str], suited: str) -> str:
    if len(amounts) == 1:
        return f"the emptiest host{suited} has {amounts[0]} free"
    listed = f"{', '.join(amounts[:-1])} and {amounts[-1]}"
    return f"the {_NUMBERS[len(amounts)]}emptiest hosts{suited} have {listed} free"


def fragmented(ledger: Ledger, cpu: int, among: Mask) -> Rejection:
    """For functions that need `cpu` in all, and fit one by one but not together."""
    free = ledger.free(CPU)[among].clip(min=0)
    return Rejection(
        "cpu",
        f"its functions fit one by one, but no way was found to fit them all: they need "
        f"{show(CPU, cpu)}, and the {show_amount(CPU, free.sum())} free lie on "
        f"{np.count_nonzero(free)} hosts, at most {show_amount(CPU, free.max(initial=0))} on one",
    )
