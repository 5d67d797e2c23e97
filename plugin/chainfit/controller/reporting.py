"""Puts what the controller knows of a chain into a state and a message, for status and log."""

from collections.abc import Iterator

from chainfit.controller.attempt import Attempt
from chainfit.controller.chain_state import ChainState
from chainfit.interfaces import Report, State
from chainfit.model.quantity import show_bandwidth

_MOST_BLOCKED = 3


def report_of(chain: ChainState) -> Report:
    state, message = _state_of(chain)
    if chain.conflict or chain.running is None:
        return Report(chain.declaration, state, message)
    health = chain.health
    if state in ("running", "degraded"):
        message = _joined(message, *_notes_on(chain))
    return Report(
        chain.declaration,
        state,
        message,
        chain.running,
        serving=_serves(chain),
        blocked=tuple(blocked.instance for blocked in chain.blocked),
        health=health,
    )


def _serves(chain: ChainState) -> bool:
    if chain.running is None or chain.stranded or (chain.health and chain.health.state == "down"):
        return False
    return chain.running.ready or chain.running.serving


def _state_of(chain: ChainState) -> tuple[State, str]:
    change = chain.change
    if chain.declaration.gone:
        return ("planned", change.planned) if change.planned else ("deleting", change.error)
    if chain.conflict:
        return "conflict", chain.conflict
    if chain.declaration.fault:
        return "invalid", chain.declaration.fault
    if chain.differs and change.planned:
        return "planned", change.planned
    if change.trouble and (chain.differs or chain.job):
        return "rejected" if change.rejection else "failed", _trouble_with_change(chain)
    if chain.differs:
        return "deploying" if chain.job else "pending", ""
    return _state_of_running(chain)


def _trouble_with_change(chain: ChainState) -> str:
    change = chain.change
    return _joined(
        f"it was preempted by {chain.preempted_by}" if chain.preempted_by else "",
        change.trouble,
        "it failed in the room that was made for it, so it displaces no more until it is edited"
        if change.has_displaced and change.rejection
        else "",
        "the former version stays" if chain.running and not chain.job else "",
    )


def _state_of_running(chain: ChainState) -> tuple[State, str]:
    if not chain.fault:
        # It can suffer before there is anything to repair, as on a host that has just failed.
        if chain.health and chain.health.state != "healthy":
            return "degraded", chain.health.reason
        return "running", ""
    if (chain.moving or chain.resizing) and _serves(chain):
        return "running", ""
    if chain.settling or (chain.job and not chain.repair):
        return "deploying", ""
    repair = chain.repair or Attempt()
    return "degraded", _joined(chain.fault, repair.trouble, repair.planned)


def _notes_on(chain: ChainState) -> Iterator[str]:
    assert chain.running is not None
    for blocked in chain.blocked[:_MOST_BLOCKED]:
        where = f"{blocked.host}, which is being drained"
        yield f"{blocked.instance} cannot leave {where}: {blocked.reason}"
    if chain.evacuation.error:
        yield f"a move off a host that is being drained has failed: {chain.evacuation.error}"
    yield chain.evacuation.planned
    if (spec := chain.running.chain.spec).is_scaled:
        yield f"autoscale has sized it for {show_bandwidth(spec.bandwidth)}"
    yield chain.autoscale_note
    if chain.resize.error:
        yield f"resizing it has failed: {chain.resize.error}"
    yield chain.resize.planned


def _joined(*parts: str) -> str:
    return "; ".join(filter(None, parts))
