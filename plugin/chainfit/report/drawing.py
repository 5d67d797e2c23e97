"""The geometry of a chain's drawing, which shows where its traffic runs.

Each host is a row, the rows of a rack lie together, and instances follow the traffic from left to
right. A line that stays level therefore stays on its host, and a steep one leaves its rack.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Literal, NamedTuple

from chainfit.model.placement import Instance, Link, Placement
from chainfit.model.quantity import CPU, show_amount, show_bandwidth
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host, Substrate
from chainfit.report import words
from chainfit.report.utilization import usage_of

# All in pixels.
BOX_WIDTH = 108
BOX_HEIGHT = 20
GAUGE_LEFT = 122
GAUGE_WIDTH = 64
_CHART_LEFT = GAUGE_LEFT + GAUGE_WIDTH + 16
_COLUMN_WIDTH = BOX_WIDTH + 36
_LINE_HEIGHT = BOX_HEIGHT + 6
_RACK_TITLE_HEIGHT = 20
_MARGIN = 6

_LETTERS_IN_A_BOX = 16
_LETTERS_OF_A_HOST = 16


class Box(NamedTuple):
    """An instance or an end point."""

    x: int
    y: int
    style: str
    label: str
    detail: str


class Curve(NamedTuple):
    path: str
    reach: Literal["host", "rack", "far"]
    detail: str


class Row(NamedTuple):
    """A host, with its CPU in pixels of the gauge, or a switch where traffic enters or leaves."""

    y: int
    label: str
    detail: str
    gauge: tuple[int, int] | None = None
    """Where the share of other workloads ends, and where that of chains does."""
    failed: bool = False


class Band(NamedTuple):
    """The rows of one rack."""

    y: int
    height: int
    label: str


class Drawing(NamedTuple):
    width: int
    height: int
    bands: list[Band]
    rows: list[Row]
    boxes: list[Box]
    curves: list[Curve]


def draw(
    versions: Sequence[tuple[Placement, Snapshot]], changed: Collection[str] = ()
) -> list[Drawing]:
    """A drawing of each version of one chain, all with the same rows so that they can be compared.

    The instances named in `changed` stand out.
    """
    cells = [_cells(placement) for placement, _ in versions]
    lines_of = Counter[str]()
    for version in cells:
        for (place, _), names in version.items():
            lines_of[place] = max(lines_of[place], len(names))
    bands, top_of = _stack_rows(lines_of, versions[-1][1].substrate)
    height = bands[-1].y + bands[-1].height
    drawings = []
    for (placement, snapshot), version in zip(versions, cells, strict=True):
        instances = {instance.name: instance for instance in placement.instances}
        boxes = {}
        for (place, column), names in version.items():
            for line, name in enumerate(names):
                x = _CHART_LEFT + column * _COLUMN_WIDTH
                y = top_of[place] + line * _LINE_HEIGHT
                if name in instances:
                    boxes[name] = _instance_box(x, y, instances[name], snapshot, name in changed)
                else:
                    boxes[name] = Box(x, y, "end", name, f"{name} at {place}")
        width = max(box.x for box in boxes.values()) + BOX_WIDTH + 2 * _MARGIN
        rows = [_row(top, place, snapshot) for place, top in top_of.items()]
        curves = [_curve(link, boxes, snapshot.substrate) for link in placement.links]
        drawings.append(Drawing(width, height, bands, rows, list(boxes.values()), curves))
    return drawings


def _cells(placement: Placement) -> dict[tuple[str, int], list[str]]:
    """The instances and end points by place and column. Each is right of all that send to it."""
    place_of = {instance.name: instance.host for instance in placement.instances}
    column_of = Counter[str]()
    for link in placement.links:
        place_of.setdefault(link.source, link.path[0])
        place_of.setdefault(link.target, link.path[-1])
        column_of[link.target] = max(column_of[link.target], column_of[link.source] + 1)
    cells = defaultdict(list)
    for name in sorted(place_of, key=column_of.__getitem__):
        cells[place_of[name], column_of[name]].append(name)
    return cells


def _rack_of(place: str, substrate: Substrate) -> str:
    """A rack's switch counts as in that rack. Other switches are in none."""
    if host := substrate.host_named.get(place):
        return host.rack
    return place if place in substrate.rack_named else ""


def _stack_rows(lines_of: Counter[str], substrate: Substrate) -> tuple[list[Band], dict[str, int]]:
    """The band of each rack, and the top of each place's row, in the order that traffic takes."""
    places_in = defaultdict(list)
    for place in lines_of:
        places_in[_rack_of(place, substrate)].append(place)
    bands = []
    top_of = {}
    y = 0
    for rack, places in places_in.items():
        top = y
        y += _RACK_TITLE_HEIGHT if rack else _MARGIN
        for place in places:
            top_of[place] = y
            y += lines_of[place] * _LINE_HEIGHT
        bands.append(Band(top, y - top, _shortened(rack, 2 * _LETTERS_OF_A_HOST)))
        y += _MARGIN
    return bands, top_of


def cpu_shares(snapshot: Snapshot, host: Host) -> tuple[float, float]:
    """The share of its CPU that other workloads take, and the share taken in all. At most 1."""
    cpu = usage_of(snapshot, host, CPU)
    return min(cpu._replace(used=host.used.get(CPU, 0)).share, 1), min(cpu.share, 1)


def _row(y: int, place: str, snapshot: Snapshot) -> Row:
    label = _shortened(place, _LETTERS_OF_A_HOST)
    host = snapshot.substrate.host_named.get(place)
    if host is None:
        return Row(y, label, place)
    others, total = cpu_shares(snapshot, host)
    free = f"{show_amount(CPU, usage_of(snapshot, host, CPU).free)} CPU free"
    detail = _listed([place, free, words.host_state(host, scarce=False)])
    gauge = (round(others * GAUGE_WIDTH), round(total * GAUGE_WIDTH))
    return Row(y, label, detail, gauge, host.failed)


def _instance_box(x: int, y: int, instance: Instance, snapshot: Snapshot, changed: bool) -> Box:
    size = "rented" if instance.rented else words.cpu_of(instance)
    name = instance.function if instance.role == "function" else instance.role
    label = f"{_shortened(name, max(_LETTERS_IN_A_BOX - len(size) - 3, 5))} · {size}"
    style: str = instance.role
    if changed:
        style += " changed"
    if not snapshot.is_up(instance):
        style += " broken"
    where = f"{instance.name} on {instance.host}"
    detail = _listed([where, f"{words.cpu_of(instance)} CPU", words.kind_of(instance)])
    return Box(x, y, style, label, detail)


def _curve(link: Link, boxes: dict[str, Box], substrate: Substrate) -> Curve:
    source = boxes[link.source]
    target = boxes[link.target]
    x1 = source.x + BOX_WIDTH
    y1 = source.y + BOX_HEIGHT // 2
    y2 = target.y + BOX_HEIGHT // 2
    middle = (x1 + target.x) // 2
    path = f"M{x1} {y1}C{middle} {y1} {middle} {y2} {target.x} {y2}"
    back = f", {show_bandwidth(link.reply)} back" if link.reply else ""
    detail = f"{show_bandwidth(link.bps)}{back}: {' → '.join(link.path)}"
    if len(link.path) == 1:
        return Curve(path, "host", detail)
    same_rack = _rack_of(link.path[0], substrate) == _rack_of(link.path[-1], substrate)
    # Two hosts of one rack are at most one switch apart.
    return Curve(path, "rack" if same_rack and len(link.path) <= 3 else "far", detail)


def _listed(parts: Iterable[str]) -> str:
    return ", ".join(filter(None, parts))


def _shortened(text: str, letters: int) -> str:
    """Cuts the middle out, since names mostly differ at their end."""
    if len(text) <= letters:
        return text
    head = (letters - 1) // 2
    return f"{text[:head]}…{text[head + 1 - letters :]}"
