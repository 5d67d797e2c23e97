"""Results as one figure. Importing this needs the `plots` extra."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from chainfit.errors import InputError
from chainfit.simulation.experiment import Row

_PANELS = {
    "accepted": "Accepted",
    "instancesPerFunction": "Instances a function",
    "mbpsWithinRacks": "Mbps a chain within racks",
    "mbpsBetweenRacks": "Mbps a chain between racks",
    "costPerChain": "Cost a chain",
    "watts": "Mean power, W",
    "decisionMsP50": "Median decision, ms",
}
_DASHES = ("-", "--", ":", "-.")


def check_format(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"--plot: cannot draw {path.name}; end the name in .png, .svg or .pdf")


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _timelines(accepted: Axes, phi: Axes, rows: Sequence[Row]) -> None:
    for row in rows:
        requests, shares, phis = np.array(row.repeats[0].timeline).reshape(-1, 3).T
        if not len(requests):
            continue
        window = max(len(phis) // 40, 1)
        accepted.plot(requests, shares, label=_literal(row.policy))
        phi.plot(requests[window - 1 :], np.convolve(phis, np.ones(window) / window, "valid"))
    accepted.set(title="Accepted so far", xlabel="requests")
    accepted.yaxis.set_major_formatter(PercentFormatter(1))
    phi.set(title="φ, smoothed", xlabel="requests")


def _bars(axes: Axes, rows: Sequence[Row], figure: str) -> None:
    values = [row.figures.get(figure, 0) for row in rows]
    bars = axes.barh(range(len(rows)), values, color=[f"C{i}" for i in range(len(rows))])
    axes.bar_label(bars, fmt="{:.1%}" if figure == "accepted" else "{:,.4g}", padding=3)
    axes.set_yticks(range(len(rows)), [_literal(row.policy) for row in rows])
    axes.invert_yaxis()
    axes.margins(x=0.2)


def _sweep(axes: Axes, rows: Sequence[Row], figure: str, labelled: bool) -> None:
    along = max(rows[0].point, key=lambda name: len({row.point[name] for row in rows}))
    series = defaultdict(list)
    for row in rows:
        fixed = "".join(f", {name} {value:g}" for name, value in row.point.items() if name != along)
        series[row.policy, fixed].append((row.point[along], row.figures.get(figure, 0)))
    policies, others = (list(dict.fromkeys(part)) for part in zip(*series, strict=True))
    for (policy, fixed), points in series.items():
        style = {
            "color": f"C{policies.index(policy)}",
            "linestyle": _DASHES[others.index(fixed) % 4],
        }
        label = _literal(policy + fixed) if labelled else None
        axes.plot(*zip(*points, strict=True), marker=".", label=label, **style)  # type: ignore[arg-type]
    axes.set_xlabel(along)


def save_plot(rows: Sequence[Row], path: Path) -> None:
    swept = bool(rows[0].point)
    panels = [name for name in _PANELS if any(row.figures.get(name) for row in rows)] or [
        "accepted"
    ]
    count = len(panels) + (0 if swept else 2)
    lines = -(-count // 3)
    figure = Figure(figsize=(13, 3.4 * lines + 0.6), layout="constrained")
    axes = [figure.add_subplot(lines, 3, i + 1) for i in range(count)]
    if not swept:
        _timelines(axes.pop(0), axes.pop(0), rows)
    for own, name in zip(axes, panels, strict=True):
        own.set_title(_PANELS[name])
        if swept:
            _sweep(own, rows, name, labelled=own is axes[0])
        else:
            _bars(own, rows, name)
        if name == "accepted":
            (own.yaxis if swept else own.xaxis).set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
