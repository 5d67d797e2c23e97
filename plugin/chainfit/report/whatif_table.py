"""The answers of `outage` and `capacity` as text for a person."""

from collections.abc import Iterator, Sequence

from rich.text import Text

from chainfit.model.wording import some_of
from chainfit.report.text import STYLES, line, sections, table
from chainfit.report.words import counted
from chainfit.whatif.capacity import Capacity, Expansion
from chainfit.whatif.outage import Outage

_WORST_SHOWN = 20


def outage_lines(outage: Outage) -> Iterator[Text]:
    for impact in outage.impacts:
        repair = "repairable" if impact.repairable else "not repairable"
        yield Text.assemble(
            line(f"{impact.chain}: ", "bold"),
            line(impact.effect, STYLES[impact.effect]),
            f", {repair}",
        )
        if impact.reason:
            yield line(f"  why: {impact.reason}")
        if impact.obstacle:
            yield line(f"  no repair: {impact.obstacle}")
        yield Text()
    effects = (
        f"{counted(outage.count('down'), 'chain')} down, {outage.count('degraded'):,} degraded, "
        f"{outage.count('survives'):,} surviving; {outage.unrepairable:,} not repairable"
    )
    lost = f"{some_of(outage.lost)} ({counted(len(outage.hosts), 'host')})"
    yield line(f"Without {lost}: {effects if outage.impacts else 'no chain is touched'}", "bold")


def ranking_lines(outages: Sequence[Outage]) -> Iterator[Text]:
    touching = [outage for outage in outages if outage.impacts]
    rows = (
        (
            ", ".join(outage.lost),
            str(len(outage.hosts)),
            str(outage.count("down")),
            str(outage.count("degraded")),
            str(outage.count("survives")),
            str(outage.unrepairable),
            some_of([str(impact.chain) for impact in outage.impacts], 3),
        )
        for outage in touching[:_WORST_SHOWN]
    )
    header = ("LOST", "HOSTS", "DOWN", "DEGRADED", "SURVIVES", "NOT REPAIRABLE", "CHAINS")
    yield from sections(table(header, rows))
    if len(touching) > _WORST_SHOWN:
        yield line(f"These are the worst {_WORST_SHOWN} of {len(touching):,}. `-o json` has all.")
    down = sum(bool(outage.count("down")) for outage in outages)
    lasting = sum(bool(outage.unrepairable) for outage in outages)
    yield line(
        f"Of {len(outages):,} hosts and racks, {down:,} would take a chain down, "
        f"and {lasting:,} would leave one that cannot be repaired",
        "bold",
    )
    if touching:
        yield line("Name a host or a rack to see the reasons.")


def capacity_lines(
    names: Sequence[str], capacity: Capacity, expansion: Expansion | None
) -> Iterator[Text]:
    subject = names[0] if len(names) == 1 else f"each of {some_of(names)}"
    if capacity.limited_by:
        yield line(f"Room for {capacity.fits:,} more like {subject}", "bold")
        yield line(f"  the next does not fit: {capacity.limited_by.reason}")
    else:
        yield line(f"Room for at least {capacity.fits:,} more like {subject}", "bold")
        yield line("  counting stopped there; raise --limit to go on")
    if expansion is None:
        return
    goal = f"For {expansion.want:,} more"
    if expansion.limited_by:
        yield line(f"{goal}, hosts like {expansion.like} are not enough", "bold")
        yield line(f"  even with them: {expansion.limited_by.reason}")
    elif expansion.hosts:
        yield line(f"{goal}, add {counted(expansion.hosts, 'host')} like {expansion.like}", "bold")
    else:
        yield line(f"{goal}, no host is needed", "bold")
