from itertools import permutations
from random import Random

import pytest

from chainfit.shaping.layers import layerings, stage_names, widest_layers
from chainfit.shaping.orders import best_orders
from chainfit.shaping.traffic import serial, traffic_through
from tests.builders import chain, function
from tests.cases import some

MERGER = {"image": "merger"}


def total_traffic(spec, order):
    traffic = traffic_through(spec, serial(order))
    return sum(traffic.inbound.values()) + traffic.leaving


def honours_after(order):
    return all(set(f.after) <= {earlier.name for earlier in order[:i]} for i, f in enumerate(order))


@pytest.mark.parametrize("seed", range(40))
def test_the_best_orders_are_those_of_enumeration(seed):
    chance = Random(seed)
    functions = [
        function(
            f"f{i}",
            trafficRatio=chance.choice([0.3, 0.5, 0.9, 1, 1.2, 2]),
            after=[f"f{j}" for j in range(i) if chance.random() < 0.2],
            **some(chance, 0.15, bandwidth=f"{chance.randint(10, 300)}Mbps"),
        )
        for i in range(chance.randint(1, 6))
    ]
    spec = chain("c", *functions, order="flexible").spec
    every = sorted(total_traffic(spec, o) for o in permutations(spec.functions) if honours_after(o))
    found = best_orders(spec, 5)
    assert all(map(honours_after, found))
    assert [total_traffic(spec, order) for order in found] == pytest.approx(every[:5])


def test_the_longest_chain_still_gets_its_best_order():
    ratios = [1.2 - i / 300 for i in range(128)]
    spec = chain(
        "c", *(function(f"f{i}", trafficRatio=r) for i, r in enumerate(ratios)), order="flexible"
    ).spec
    assert [f.traffic_ratio for f in best_orders(spec, 5)[0]] == sorted(ratios)


def test_layers_need_a_merger_and_every_pairs_permission():
    functions = function("a", parallelWith=["b"]), function("b"), function("c", parallelWith=["b"])
    spec = chain("c", *functions, merger=MERGER).spec
    assert {stage_names(way) for way in layerings(spec, spec.functions, 16)} == {
        (("a",), ("b",), ("c",)),
        (("a", "b"), ("c",)),
        (("a",), ("b", "c")),
    }
    assert layerings(chain("c", *functions).spec, spec.functions, 16) == [serial(spec.functions)]


def test_only_a_flexible_order_brings_partners_together():
    functions = function("a", parallelWith=["c"]), function("b"), function("c")
    fixed, flexible = (
        chain("c", *functions, merger=MERGER, order=o).spec for o in ("fixed", "flexible")
    )
    assert len(widest_layers(fixed, fixed.functions)) == 3
    assert stage_names(widest_layers(flexible, flexible.functions)) == (("a", "c"), ("b",))
