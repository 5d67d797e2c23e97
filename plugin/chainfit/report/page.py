"""`-o html` and `-o svg`: one file with no scripts and nothing to fetch. Every value is escaped."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from chainfit.health import HealthCheck
from chainfit.model.chain import ChainKey
from chainfit.model.change import diff
from chainfit.model.placement import Placement
from chainfit.model.plan import Decision, Plan
from chainfit.model.quantity import CPU, show_amount, show_bandwidth
from chainfit.model.settings import ScarceBand
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host
from chainfit.report import changes, drawing, utilization, words
from chainfit.report.changes import StepRow
from chainfit.report.drawing import Drawing

_MOST_HOSTS_BY_NAME = 120
"""Past this, hosts are thin columns, and only those that change are also listed by name."""


class Gauge(NamedTuple):
    """One host at one moment."""

    others: float
    """The CPU of other workloads, in percent of the host's."""
    ours: float
    free: str
    style: str
    remarks: str
    """Its state, and the resource that is fuller than its CPU if there is one."""


class HostRow(NamedTuple):
    name: str
    capacity: str
    gauges: list[Gauge]
    """Now, or before and after."""


class ChainCard(NamedTuple):
    placement: Placement
    summary: str
    drawings: list[Drawing]
    """Now, or before and after."""
    steps: list[StepRow]
    notes: tuple[str, ...] = ()
    style: str = ""
    urgent: bool = False
    """It is not healthy, or the plan alters it while it runs. Such chains are shown first."""


class Moment:
    """The cluster now, or before or after a plan, with the figures that the page shows of it."""

    def __init__(self, snapshot: Snapshot, band: ScarceBand) -> None:
        self.snapshot = snapshot
        check = HealthCheck(snapshot)
        self.health = check.of_all()
        self.phi = snapshot.phi(band)
        self.resources = utilization.resource_totals(snapshot)
        self.links = utilization.fullest_links(check.network)
        self._scarce = {host.name for host in snapshot.scarce_hosts(band)}

    @cached_property
    def unhealthy(self) -> list[ChainKey]:
        """The chains that are not healthy, those that are down first."""
        keys = (key for key, health in self.health.items() if health.state != "healthy")
        return sorted(keys, key=lambda key: (self.health[key].state != "down", key))

    def gauge(self, host: Host) -> Gauge:
        others, total = drawing.cpu_shares(self.snapshot, host)
        scarce = host.name in self._scarce
        remarks = [words.host_state(host, scarce)]
        usage = utilization.host_usage(self.snapshot, host)
        fullest = max(usage, key=lambda name: usage[name].share, default=CPU)
        if fullest != CPU:
            remarks.append(f"{fullest} {usage[fullest].share:.0%}")
        styles = {
            "failed": host.failed,
            "closed": host.released or not host.schedulable,
            "scarce": scarce,
            "bound": fullest != CPU and usage[fullest].share >= utilization.NEARLY_FULL,
        }
        return Gauge(
            others=round(100 * others, 1),
            ours=round(100 * (total - others), 1),
            free=show_amount(CPU, utilization.usage_of(self.snapshot, host, CPU).free),
            style=next((style for style, holds in styles.items() if holds), ""),
            remarks=", ".join(filter(None, remarks)),
        )


def status_page(snapshot: Snapshot, band: ScarceBand) -> str:
    now = Moment(snapshot, band)
    cards = [_running_card(key, now) for key in sorted(snapshot.running)]
    return _page([now], title="Status", band=band, cards=cards, plan=None)


def plan_page(plan: Plan) -> str:
    moments = [Moment(plan.before, plan.band), Moment(plan.after, plan.band)]
    title = "Plan" if plan.watts_saved is None else "Migrations"
    return _page(moments, title=title, band=plan.band, cards=list(_plan_cards(plan)), plan=plan)


def plan_picture(plan: Plan) -> str:
    """The chains that the plan places or moves, as they will run, in one SVG image."""
    return _render("picture.svg", cards=list(_plan_cards(plan)), outcome=words.outcome(plan))


def _running_card(key: ChainKey, now: Moment) -> ChainCard:
    placement = now.snapshot.running[key]
    health = now.health[key]
    return ChainCard(
        placement,
        f"{health.state}: {words.route(placement)}",
        drawing.draw([(placement, now.snapshot)]),
        steps=[],
        notes=(health.reason,) if health.reason else (),
        style=health.state,
        urgent=health.state != "healthy",
    )


def _plan_cards(plan: Plan) -> Iterator[ChainCard]:
    decided = {placement.key for placement in plan.placements}
    moved = {placement.key for move in plan.migrations for placement in move.placements}
    yield from (_decision_card(decision, plan) for decision in plan.decisions if decision.placement)
    for key in sorted((moved - decided) & plan.after.running.keys()):
        after = plan.after.running[key]
        steps = changes.step_rows(
            diff(plan.before.running[key], after, plan.before.platform, migrating=True)
        )
        summary = words.counted(len(steps), "move")
        yield ChainCard(after, summary, _before_and_after(after, plan, steps), steps, urgent=True)


def _decision_card(decision: Decision, plan: Plan) -> ChainCard:
    placement = decision.placement
    assert placement
    summary = f"{words.verdict(decision)}: {words.facts(decision)}"
    edit = changes.edit_in(decision)
    if edit is None:
        drawings = drawing.draw([(placement, plan.after)])
        return ChainCard(placement, summary, drawings, [], decision.notes)
    steps = changes.step_rows(edit)
    notes = (changes.summary(edit), *decision.notes)
    drawings = _before_and_after(placement, plan, steps)
    return ChainCard(placement, summary, drawings, steps, notes, urgent=True)


def _before_and_after(after: Placement, plan: Plan, steps: list[StepRow]) -> list[Drawing]:
    versions = [(plan.before.running[after.key], plan.before), (after, plan.after)]
    return drawing.draw(versions, changed={step.instance for step in steps})


def _page(moments: list[Moment], **values: Any) -> str:
    hosts = moments[-1].snapshot.substrate.hosts
    racks = defaultdict(list)
    for host in hosts:
        gauges = [m.gauge(m.snapshot.substrate.host_named[host.name]) for m in moments]
        capacity = show_amount(CPU, host.capacity.get(CPU, 0))
        racks[host.rack].append(HostRow(host.name, capacity, gauges))
    changed = [row for rows in racks.values() for row in rows if row.gauges[0] != row.gauges[-1]]
    compact = len(hosts) > _MOST_HOSTS_BY_NAME
    return _render(
        "page.html", moments=moments, racks=racks, changed=changed, compact=compact, **values
    )


def _render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("chainfit.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals |= {
        "words": words,
        "changes": changes,
        "geometry": drawing,
        "nearly_full": utilization.NEARLY_FULL,
        "show_amount": show_amount,
        "show_bandwidth": show_bandwidth,
    }
    return environment.get_template(template).render(**values)
