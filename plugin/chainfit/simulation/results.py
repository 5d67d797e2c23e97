"""Results side by side, as a table and as data."""

from collections.abc import Iterator, Sequence
from typing import Any

from rich.text import Text

from chainfit.model.document import API_VERSION
from chainfit.report.text import line, table
from chainfit.simulation.experiment import Row

_ALWAYS = (
    ("accepted", "ACCEPTED", "{:.1%}"),
    ("cpuAdmitted", "CPU ADMITTED", "{:.1%}"),
    ("phi", "φ", "{:.2f}"),
    ("instancesPerFunction", "INSTANCES", "{:.2f}"),
    ("rulesPerChain", "RULES", "{:.1f}"),
    ("mbpsWithinRacks", "IN RACKS", "{:,.0f}"),
    ("mbpsBetweenRacks", "BETWEEN RACKS", "{:,.0f}"),
    ("decisionMsP50", "P50 MS", "{:.2f}"),
    ("decisionMsP99", "P99 MS", "{:.2f}"),
)
_IF_ANY = (
    ("costPerChain", "COST", "{:,.2f}"),
    ("profit", "PROFIT", "{:,.0f}"),
    ("delayMs", "DELAY MS", "{:.2f}"),
    ("movesPerChain", "MOVES A CHAIN", "{:.3f}"),
    ("watts", "WATTS", "{:,.0f}"),
    ("moves", "MOVES", "{:,.0f}"),
)


def result_lines(rows: Sequence[Row]) -> Iterator[Text]:
    figures = [row.figures for row in rows]
    columns = [*_ALWAYS, *(c for c in _IF_ANY if any(f.get(c[0]) for f in figures))]
    yield from table(
        [*(name.upper() for name in rows[0].point), "POLICY", *(title for _, title, _ in columns)],
        (
            [
                *(f"{value:g}" for value in row.point.values()),
                row.policy,
                *(form.format(own[name]) if name in own else "" for name, _, form in columns),
            ]
            for row, own in zip(rows, figures, strict=True)
        ),
    )
    yield Text()
    yield line("Instances a function; forwarding rules, Mbps and cost a placed chain.", "dim")
    if not rows[0].point and figures[0]["acceptedIfPooled"]:
        first = figures[0]
        repeats = len(rows[0].repeats)
        runs = f" in each of {repeats} runs" if repeats > 1 else ""
        yield line(
            f"{first['requests']:,.0f} requests{runs}. One host with all that is free would accept "
            f"{first['acceptedIfPooled']:.1%} and admit {first['cpuAdmittedIfPooled']:.1%} of CPU.",
            "dim",
        )


def result_document(rows: Sequence[Row]) -> dict[str, Any]:
    def rounded(figures: dict[str, float]) -> dict[str, float]:
        return {name: round(value, 6) for name, value in figures.items()}

    results = [
        {
            "policy": row.policy,
            **({"sweep": row.point} if row.point else {}),
            **rounded(row.figures),
            "rejections": row.rejections,
            "repeats": [rounded(result.figures) for result in row.repeats],
        }
        for row in rows
    ]
    return {"apiVersion": API_VERSION, "kind": "Simulation", "results": results}
