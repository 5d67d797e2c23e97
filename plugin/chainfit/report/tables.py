"""Plans and clusters as text for a person. Lines are never wrapped, so they can be searched."""

import re
from collections.abc import Iterable, Iterator, Sequence

from rich.cells import cell_len
from rich.text import Text

from chainfit.model.placement import Placement
from chainfit.model.plan import Decision, Plan
from chainfit.model.quantity import CPU, MEMORY, show_amount, show_bandwidth
from chainfit.model.settings import ScarceBand
from chainfit.model.snapshot import Snapshot
from chainfit.report import words
from chainfit.report.documents import rack_totals

BAR_WIDTH = 10


def printable(text: str) -> str:
    """Text from a cluster or a file must not drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def line(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], indent: str = "") -> Iterator[Text]:
    """Columns that are empty throughout are left out."""
    body = [[printable(cell) for cell in row] for row in rows]
    shown = [i for i in range(len(header)) if any(row[i] for row in body)]
    widths = {i: max(cell_len(row[i]) for row in (header, *body)) for i in shown}
    for row in (header, *body) if body else ():
        cells = (row[i] + " " * (widths[i] - cell_len(row[i])) for i in shown)
        yield Text((indent + "  ".join(cells)).rstrip(), "dim" if row is header else "")


def _instances(placement: Placement, snapshot: Snapshot, restarts: Sequence[str]) -> Iterator[Text]:
    hosts, before = snapshot.substrate.host_named, snapshot.running.get(placement.key)
    rows = (
        (
            instance.name,
            instance.host,
            hosts[instance.host].rack if instance.host in hosts else "",
            show_amount(CPU, instance.resources.get(CPU, 0)),
            words.other_resources(instance),
            words.remark(instance, before, instance.name in restarts),
        )
        for instance in placement.instances
    )
    return table(("INSTANCE", "HOST", "RACK", "CPU", "ALSO", ""), rows, indent="  ")


def _decision(decision: Decision, before: Snapshot) -> Iterator[Text]:
    colour = "red" if decision.rejection else "green"
    title = line(f"{decision.chain.key}: ", "bold") + line(words.verdict(decision), colour)
    if decision.rejection:
        yield title
        yield line(f"  why: {decision.rejection.reason}")
        if decision.rejection.remedy:
            yield line(f"  what would fit: {decision.rejection.remedy}")
    elif decision.placement:
        yield title + line(f" ({words.facts(decision)})", "not bold")
        yield line(f"  {words.route(decision.placement)}")
        yield from _instances(decision.placement, before, decision.restarts)
        yield from (line(f"  {note}", "yellow") for note in decision.notes)
    yield Text()


def plan_lines(plan: Plan) -> Iterator[Text]:
    for decision in plan.decisions:
        yield from _decision(decision, plan.before)
    if plan.migrations:
        moves = (
            (str(step), str(move.chain), move.instance, move.source, move.target)
            for step, move in enumerate(plan.migrations, 1)
        )
        yield from table(("STEP", "CHAIN", "INSTANCE", "FROM", "TO"), moves)
        yield Text()
    if plan.released_hosts:
        yield line(f"Freed: {', '.join(plan.released_hosts)}")
    if plan.restored_hosts:
        yield line(f"Brought back: {', '.join(plan.restored_hosts)}")
    yield from (line(note, "yellow") for note in plan.notes)
    yield line(words.outcome(plan), "bold")
    yield line(
        f"φ {plan.phi:.2f} before, {plan.phi_after:.2f} after ({words.phi_meaning(plan.band)})"
    )


def _share(resource: str, used: int, capacity: int) -> str:
    return f"{show_amount(resource, used)} / {show_amount(resource, capacity)}" if capacity else ""


def _bar(used: int, capacity: int) -> str:
    filled = min(round(BAR_WIDTH * used / capacity), BAR_WIDTH) if capacity else 0
    return f"{'█' * filled}{'·' * (BAR_WIDTH - filled)} {used / max(capacity, 1):4.0%}"


def _hosts(snapshot: Snapshot, scarce: set[str]) -> Iterator[Text]:
    rows = []
    for host in snapshot.substrate.hosts:
        usage = snapshot.usage[host.name]
        used, capacity = usage.get(CPU, 0), host.capacity.get(CPU, 0)
        rows.append(
            (
                host.name,
                host.rack,
                _share(CPU, used, capacity),
                _bar(used, capacity),
                show_amount(CPU, max(capacity - used, 0)),
                _share(MEMORY, usage.get(MEMORY, 0), host.capacity.get(MEMORY, 0)),
                words.host_state(host, host.name in scarce),
            )
        )
    return table(("HOST", "RACK", "CPU", "", "FREE", "MEMORY", ""), rows)


def _racks(snapshot: Snapshot) -> Iterator[Text]:
    rows = (
        (
            rack["name"],
            str(rack["hosts"]),
            _share(CPU, rack["used"][CPU], rack["capacity"][CPU]),
            _bar(rack["used"][CPU], rack["capacity"][CPU]),
            "" if rack["uplinkMbps"] is None else show_bandwidth(rack["uplinkMbps"] * 10**6),
        )
        for rack in rack_totals(snapshot)
    )
    return table(("RACK", "HOSTS", "CPU", "", "UPLINK"), rows)


def _chains(snapshot: Snapshot) -> Iterator[Text]:
    rows = (
        (
            str(placement.key),
            f"{sum(map(snapshot.is_up, placement.instances))}/{len(placement.instances)}",
            words.route(placement),
            ", ".join(dict.fromkeys(instance.host for instance in placement.instances)),
        )
        for placement in snapshot.chains
    )
    return table(("CHAIN", "READY", "FUNCTIONS", "HOSTS"), rows)


def status_lines(snapshot: Snapshot, band: ScarceBand) -> Iterator[Text]:
    scarce = {host.name for host in snapshot.scarce_hosts(band)}
    for section in (_hosts(snapshot, scarce), _racks(snapshot), _chains(snapshot)):
        if lines := list(section):
            yield from (*lines, Text())
    hosts, chains = words.counted(len(snapshot.substrate.hosts), "host"), len(snapshot.chains)
    yield line(f"{hosts}, {words.counted(chains, 'chain')} running", "bold")
    yield line(f"φ {snapshot.phi(band):.2f} ({words.phi_meaning(band)})")
