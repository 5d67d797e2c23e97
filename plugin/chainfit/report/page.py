"""`-o html`: one page with no scripts and nothing to fetch. Every value is escaped."""

from collections import defaultdict
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from chainfit.model.plan import Plan
from chainfit.model.quantity import CPU, show_amount
from chainfit.model.settings import ScarceBand
from chainfit.model.snapshot import Snapshot
from chainfit.report import graph, words

MOST_HOSTS_BY_NAME = 120
"""Past this, hosts are thin columns, and only those that change are also listed by name."""
HOSTS_IN_A_STRIP = 20


class Gauge(NamedTuple):
    """One host at one moment, in percent of its CPU."""

    others: float
    ours: float
    free: str
    scarce: bool
    closed: bool
    state: str


class HostRow(NamedTuple):
    name: str
    capacity: str
    gauges: list[Gauge]
    """Now, or before and after."""


def _gauges(snapshot: Snapshot, band: ScarceBand) -> dict[str, Gauge]:
    scarce, gauges = {host.name for host in snapshot.scarce_hosts(band)}, {}
    for host in snapshot.substrate.hosts:
        capacity, used = host.capacity.get(CPU, 0), snapshot.usage[host.name].get(CPU, 0)
        others, total = (
            min(100 * n / max(capacity, 1), 100) for n in (host.used.get(CPU, 0), used)
        )
        gauges[host.name] = Gauge(
            round(others, 1),
            round(total - others, 1),
            show_amount(CPU, max(capacity - used, 0)),
            host.name in scarce,
            host.released or not host.schedulable,
            words.host_state(host, host.name in scarce),
        )
    return gauges


def _render(moments: list[Snapshot], band: ScarceBand, **values: Any) -> str:
    gauges = [_gauges(snapshot, band) for snapshot in moments]
    hosts, racks = moments[-1].substrate.hosts, defaultdict(list)
    for host in hosts:
        own = [moment.get(host.name, gauges[-1][host.name]) for moment in gauges]
        racks[host.rack].append(
            HostRow(host.name, show_amount(CPU, host.capacity.get(CPU, 0)), own)
        )
    environment = Environment(
        loader=PackageLoader("chainfit.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        racks=racks,
        changed=[row for rows in racks.values() for row in rows if row.gauges[0] != row.gauges[-1]],
        compact=len(hosts) > MOST_HOSTS_BY_NAME,
        strip=HOSTS_IN_A_STRIP,
        moments=moments,
        band=band,
        words=words,
        graph=graph,
        **values,
    )


def status_page(snapshot: Snapshot, band: ScarceBand) -> str:
    return _render([snapshot], band, title="Status", plan=None)


def plan_page(plan: Plan) -> str:
    title = "Plan" if plan.watts_saved is None else "Migrations"
    return _render([plan.before, plan.after], plan.band, title=title, plan=plan)
