"""Moves chains off the hosts that someone else is emptying, as `kubectl drain` does.

All such chains are planned together, and each then moves in a job of its own, so that a slow one
holds up no other. Nothing is stored: a new leader sees the same hosts, and plans what is left.
"""

from collections import defaultdict
from dataclasses import replace
from typing import cast

from chainfit import consolidation
from chainfit.backoff import backoff
from chainfit.controller.attempt import Attempt
from chainfit.controller.chain_state import ChainState
from chainfit.controller.context import Context
from chainfit.controller.jobs import Claim, claims_of
from chainfit.controller.launching import claims_for, launch, plan_of
from chainfit.controller.pacing import Timer
from chainfit.controller.shielding import shielded
from chainfit.executor import Result
from chainfit.interfaces import EvictionHolding
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Blocked, Plan
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of

_LONGEST_PAUSE = 30
"""Seconds between two looks at an instance that cannot leave. Someone is waiting for it."""


def follow_drains(context: Context, observed: Snapshot, timer: Timer) -> None:
    hosts = [host.name for host in observed.substrate.hosts if host.draining and not host.down]
    managed = [placement for placement in observed.chains if context.manages(placement.key)]
    if not context.dry_run and hasattr(context.adapter, "hold_evictions"):
        cast(EvictionHolding, context.adapter).hold_evictions(managed, hosts)
    due = {}
    for placement in managed:
        chain = context.chains[placement.key]
        if any(instance.host in hosts for instance in placement.instances):
            if _may_move(context, placement) and timer.reached(chain.evacuation.not_before):
                due[chain.key] = chain
        elif not chain.moving:
            chain.blocked = ()
            chain.evacuation = Attempt()
    if due and context.has_free_worker(timer):
        with context.containing(f"cannot plan to leave {some_of(hosts)}"):
            _evacuate(context, context.expected(observed), hosts, due, timer)


def _may_move(context: Context, placement: Placement) -> bool:
    """A job that only waits is no obstacle, since it can be stopped."""
    claims = claims_of(placement.key, placement)
    holders = (job for job in context.jobs.active if job.claims & claims)
    return context.manages(placement.key) and all(job.only_waits for job in holders)


def _evacuate(
    context: Context,
    expected: Snapshot,
    hosts: list[str],
    due: dict[ChainKey, ChainState],
    timer: Timer,
) -> None:
    for chain in due.values():
        # This holds unless a job starts for the chain, or is about to.
        chain.evacuation.not_before = timer.now + backoff(
            chain.evacuation.tries + 1, longest=_LONGEST_PAUSE
        )
    movable = shielded(expected, lambda placement: _may_move(context, placement))
    plan = replace(consolidation.evacuate(movable, hosts, context.settings), before=expected)
    _note_blocked(plan.blocked, due)
    for part in _independent_parts(context, plan):
        chains = [due[key] for key in _chains_of(part) if key in due]
        if not chains:
            continue
        if context.dry_run:
            for chain in chains:
                chain.evacuation.planned = "it would leave the hosts that are being drained"
                chain.evacuation.tries += 1
        elif context.jobs.are_free(claims_for(part)) and context.has_free_worker(timer):
            _start(context, part)
        else:
            context.jobs.make_way(claims_for(part), timer)
    for chain in due.values():
        timer.reached(chain.evacuation.not_before)


def _note_blocked(blocked: tuple[Blocked, ...], due: dict[ChainKey, ChainState]) -> None:
    # A shared instance is listed once, but blocks each of its chains.
    by_name = defaultdict(list)
    for entry in blocked:
        by_name[entry.chain.namespace, entry.instance].append(entry)
    for key, chain in due.items():
        assert chain.running is not None
        found = (by_name.get((key.namespace, i.name)) for i in chain.running.instances)
        chain.blocked = tuple(entries[0] for entries in found if entries)
        chain.evacuation.tries += bool(chain.blocked)


def _independent_parts(context: Context, plan: Plan) -> list[Plan]:
    """The plan cut into parts that have no chain and no shared instance in common."""
    steps = [plan_of(context, plan.before, migrations=[move]) for move in plan.migrations]
    steps += [plan_of(context, plan.before, [d]) for d in plan.decisions if d.placement]
    groups: dict[frozenset[Claim], list[int]] = {}
    for index, step in enumerate(steps):
        claims = claims_for(step)
        members = [index]
        for other in [other for other in groups if other & claims]:
            claims |= other
            members += groups.pop(other)
        groups[claims] = sorted(members)
    parts = []
    for members in groups.values():
        migrations = [move for index in members for move in steps[index].migrations]
        decisions = [decision for index in members for decision in steps[index].decisions]
        part = plan_of(context, plan.before, decisions, migrations)
        used = {move.target for move in migrations}
        used |= {instance.host for p in part.placements for instance in p.instances}
        restored = tuple(host for host in plan.restored_hosts if host in used)
        parts.append(replace(part, restored_hosts=restored))
    return parts


def _chains_of(plan: Plan) -> set[ChainKey]:
    moved = {placement.key for move in plan.migrations for placement in move.placements}
    return moved | {placement.key for placement in plan.placements}


def _start(context: Context, part: Plan) -> None:
    chains = [context.chains[key] for key in _chains_of(part)]

    def ended(result: Result, error: Exception | None) -> None:
        context.count("apply", error)
        for chain in chains:
            if error is None:
                chain.evacuation = Attempt()
            else:
                chain.evacuation.ended(error, context.clock())

    launch(context, part, ended)
