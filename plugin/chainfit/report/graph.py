"""Where the boxes and lines of a chain's drawing go."""

from collections import Counter
from typing import NamedTuple

from chainfit.model.placement import Placement
from chainfit.model.quantity import CPU, show_amount, show_bandwidth
from chainfit.model.substrate import Substrate

WIDTH, HEIGHT = 132, 44
COLUMN, ROW = WIDTH + 44, HEIGHT + 12
LETTERS = 18


class Box(NamedTuple):
    x: int
    y: int
    kind: str
    title: str
    place: str
    detail: str


class Curve(NamedTuple):
    path: str
    reach: str
    """`host`, `rack` or `far`: how far the traffic travels."""
    detail: str


class Drawing(NamedTuple):
    width: int
    height: int
    boxes: list[Box]
    curves: list[Curve]


def _shortened(text: str, letters: int = LETTERS) -> str:
    """Names mostly differ at their end."""
    head = letters // 2 - 1
    return text if len(text) <= letters else f"{text[:head]}…{text[head + 1 - letters :]}"


def _labels(placement: Placement) -> dict[str, tuple[str, str, str, str]]:
    labels = {}
    for link in placement.links:
        for name, place in ((link.source, link.path[0]), (link.target, link.path[-1])):
            labels[name] = ("end", name, _shortened(place), f"{name} at {place}")
    for instance in placement.instances:
        cpu = show_amount(CPU, instance.resources.get(CPU, 0))
        title = _shortened(instance.function, 12) if instance.role == "function" else instance.role
        size = "rented" if instance.rented else f"{cpu} CPU"
        detail = (
            f"{instance.name} on {instance.host}, {size}{', shared' if instance.shared else ''}"
        )
        labels[instance.name] = (
            instance.role,
            f"{title} · {size}",
            _shortened(instance.host),
            detail,
        )
    return labels


def draw(placement: Placement, substrate: Substrate) -> Drawing:
    labels = _labels(placement)
    column = dict.fromkeys((*(i.name for i in placement.instances), *labels), 0)
    for link in placement.links:
        column[link.target] = max(column[link.target], column[link.source] + 1)
    sizes, filled = Counter(column.values()), Counter[int]()
    tallest, boxes = max(sizes.values()), {}
    for name, at in column.items():
        y = (2 * filled[at] + tallest - sizes[at]) * ROW // 2
        boxes[name] = Box(at * COLUMN + 1, y + 1, *labels[name])
        filled[at] += 1
    curves = []
    for source, target, bps, path, *_ in placement.links:
        a, b = boxes[source], boxes[target]
        x1, y1, y2 = a.x + WIDTH, a.y + HEIGHT // 2, b.y + HEIGHT // 2
        middle = (x1 + b.x) // 2
        ends = [substrate.host_named.get(name) for name in (path[0], path[-1])]
        same_rack = ends[0] and ends[1] and ends[0].rack == ends[1].rack
        curves.append(
            Curve(
                f"M{x1} {y1}C{middle} {y1} {middle} {y2} {b.x} {y2}",
                "host" if len(path) == 1 else "rack" if same_rack else "far",
                f"{show_bandwidth(bps)}: {' → '.join(path)}",
            )
        )
    width, height = (len(sizes) - 1) * COLUMN + WIDTH + 2, (tallest - 1) * ROW + HEIGHT + 2
    return Drawing(width, height, list(boxes.values()), curves)
