"""From `parallelWith` to layers of functions that run side by side."""

from collections.abc import Iterator
from itertools import islice

from chainfit.model.chain import ChainSpec, Function
from chainfit.shaping.orders import Order
from chainfit.shaping.traffic import Composition, Stage, serial


def may_run_in_parallel(spec: ChainSpec) -> bool:
    return spec.merger is not None and any(function.parallel_with for function in spec.functions)


def _joins(function: Function, layer: Stage) -> bool:
    return not any(member.is_tap for member in (function, *layer) if layer) and all(
        (other.name in function.parallel_with or function.name in other.parallel_with)
        and other.name not in function.after
        for other in layer
    )


def may_be_layer(spec: ChainSpec, stage: Stage) -> bool:
    return spec.merger is not None and all(_joins(f, stage[:i]) for i, f in enumerate(stage))


def widest_layers(spec: ChainSpec, order: Order) -> Composition:
    """Each layer as wide as it may be. A flexible order lets partners move up to join one."""
    if not may_run_in_parallel(spec):
        return serial(order)
    stages: list[Stage] = []
    done: set[str] = set()
    while rest := [function for function in order if function.name not in done]:
        layer: Stage = (rest[0],)
        for function in rest[1:]:
            if _joins(function, layer) and done.issuperset(function.after):
                layer += (function,)
            elif spec.order == "fixed":
                break
        stages.append(layer)
        done.update(function.name for function in layer)
    return tuple(stages)


def _partitions(order: Order) -> Iterator[Composition]:
    if not order:
        yield ()
        return
    width = 1
    while width < len(order) and _joins(order[width], order[:width]):
        width += 1
    for size in range(width, 0, -1):
        for rest in _partitions(order[size:]):
            yield (order[:size], *rest)


def layerings(spec: ChainSpec, order: Order, limit: int) -> list[Composition]:
    """The serial chain, then up to `limit` ways of running parts of it in parallel."""
    if not may_run_in_parallel(spec):
        return [serial(order)]
    ways = (serial(order), widest_layers(spec, order), *islice(_partitions(order), limit))
    return list({stage_names(way): way for way in ways}.values())[: limit + 1]


def stage_names(composition: Composition) -> tuple[tuple[str, ...], ...]:
    return tuple([tuple([function.name for function in stage]) for stage in composition])
