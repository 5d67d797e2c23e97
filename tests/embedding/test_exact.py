from itertools import product
from random import Random

import networkx as nx
import pytest

from chainfit import Settings, plan
from chainfit.cluster.ledger import Ledger
from chainfit.cluster.routing import Router
from chainfit.embedding.candidates import Candidates
from chainfit.embedding.integer_program.formulation import Formulation
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.request import Request
from tests.benchmarks.optimality import compare
from tests.builders import chain, cluster, decide, function, host, link, settings
from tests.cases import random_chain, random_cluster


def cheapest_by_enumeration(snapshot, wanted):
    """Every shape, every candidate for every node, and every simple path for every edge."""
    ledger = Ledger(snapshot)
    request, network = Request(wanted, ledger, Settings(), ledger.open), ledger.network
    graph = nx.Graph(
        (network.names[a.tail], network.names[a.head]) for a in network.arcs[: network.routable]
    )
    router, best = Router(network), [float("inf")]

    def extend(partial, options, into):
        if partial.complete:
            best[0] = partial.money
            return
        node = len(partial.candidates)
        for place in options[node].places():
            ends = [
                (network.names[partial.candidates[e.source].place], network.names[place])
                for e in into[node]
            ]
            ways = [
                [(a,)] if a == b else list(map(tuple, nx.all_simple_paths(graph, a, b)))
                for a, b in ends
            ]
            for candidate, paths in product(options[node].at(place), product(*ways)):
                if (
                    extended := partial.extended(candidate, router, paths)
                ) and extended.money < best[0]:
                    extend(extended, options, into)

    ranges = {f.name: range(f.min_instances, f.most_instances + 1) for f in wanted.spec.functions}
    for composition, counts in product(request.compositions(), product(*ranges.values())):
        shape = request.shaper.shape(composition, dict(zip(ranges, counts, strict=True)))
        extend(
            PartialPlacement(request, shape),
            [Candidates(request, shape, n) for n in shape.nodes],
            shape.edges_into(),
        )
    return best[0]


@pytest.mark.parametrize("seed", range(30))
def test_it_agrees_with_enumeration_on_tiny_cases(seed):
    chance = Random(seed)
    snapshot = random_cluster(chance, hosts=3)
    wanted = random_chain(chance, "c", snapshot, most_functions=2, splitting=seed % 3 == 0)
    decision = decide(snapshot, wanted, policy="exact", exact={"timeLimit": "5m"})
    cost = decision.figures.cost if decision.placement else float("inf")
    assert cost == pytest.approx(cheapest_by_enumeration(snapshot, wanted))
    assert decision.rejection or decision.proof == (True, 0)


def test_adaptive_is_never_better_and_seldom_worse():
    pairs = [
        pair for pair in map(compare, range(1000, 1025)) if pair[0].placement or pair[1].placement
    ]
    excess = [(a.figures.cost if a.placement else 1e9) - e.figures.cost for a, e in pairs]
    assert min(excess) > -1e-6
    assert sum(more > 1e-6 for more in excess) <= 2


def admitted(snapshot, chains, **fields):
    return {
        placement.key.name for placement in plan(snapshot, chains, settings(**fields)).placements
    }


def test_a_batch_is_admitted_jointly():
    chains = [
        chain("big", function("f", 3)),
        chain("a", function("f", 2)),
        chain("b", function("f", 2)),
    ]
    result = plan(cluster(4), chains, settings(policy="exact"))
    assert [bool(decision.placement) for decision in result.decisions] == [False, True, True]
    assert result.decisions[1].proof.optimal
    assert "2 of the 3 chains fit" in result.decisions[0].rejection.reason


def test_priority_comes_before_numbers_and_revenue_after():
    small = [chain(name, function("f", 2)) for name in "ab"]
    assert admitted(
        cluster(4), [*small, chain("big", function("f", 3), priority=1)], policy="exact"
    ) == {"big"}
    assert admitted(
        cluster(2), [*small, chain("rich", function("f", 2), revenue=9)], policy="exact"
    ) == {"rich"}


def test_a_batch_shares_cores_and_licences():
    chains = [
        chain(f"c{i}", function("f", cpu, shared=True, licenceCost=10))
        for i, cpu in enumerate(["1500m", "300m", "300m", "300m"])
    ]
    result = plan(cluster(1, cpuStep=1), chains, settings(policy="exact"))
    assert [d.figures.cost for d in result.decisions if d.placement] == [10, 0, 0]
    assert result.after.usage["h0"]["cpu"] == 1000


def test_out_of_time_it_keeps_the_warm_start_and_admits_the_gap():
    wanted = chain("c", function("a", licenceCost=1), function("b", licenceCost=1))
    decision = decide(cluster(1, 1), wanted, policy="exact", exact={"timeLimit": "1ns"})
    assert (decision.figures.cost, decision.proof.optimal) == (2, False)
    assert decision.proof.gap > 0


def test_an_order_with_more_traffic_is_found_when_it_suits_the_cluster():
    hosts = [host(f"h{i}", 1, labels={"n": str(i)}) for i in range(4)]
    line = cluster(*hosts, links=[link(f"h{i}", f"h{i + 1}", price=1) for i in range(3)])
    functions = [
        function(f"f{i}", trafficRatio=1 - i / 100, hostSelector={"n": str(i)})
        for i in (1, 0, 2, 3)
    ]
    wanted = chain("c", *functions, order="flexible", ingress={"at": ["h0"]})
    assert decide(line, wanted, policy="exact").figures.hops == 3
    assert decide(line, wanted.with_spec(max_hops=3)).placement


def test_a_batch_wakes_a_host_only_to_admit_more():
    snapshot = cluster(host("asleep", 8, released=True), 4, 4)
    chains = [chain("a", function("f", 3), function("g", 3)), chain("b", function("f", 1))]
    assert [d.wakes for d in plan(snapshot, chains, settings(policy="exact")).decisions] == [(), ()]
    assert len(admitted(snapshot, [*chains, chain("c", function("f", 4))], policy="exact")) == 3


@pytest.mark.parametrize(("back", "hops"), [("1Gbps", 1), ("500Mbps", 2)])
def test_the_program_counts_replies_and_does_not_wait_for_a_tap(back, hops):
    links = [
        link("in", "h0", bandwidth="1Gbps", reverseBandwidth=back),
        link("in", "round"),
        link("round", "h0"),
        link("h0", "far"),
        link("far", "h1"),
    ]
    snapshot = cluster(2, 1, links=links)
    functions = function("a", 2), function("tap", 1, mode="tap")
    wanted = chain("c", *functions, returnBandwidth="800Mbps", ingress={"at": ["in"]}, maxHops=hops)
    request = Request(wanted, ledger := Ledger(snapshot), settings(), ledger.open)
    program = Formulation(ledger, pooled=False)
    shape = request.shaper.shape(request.compositions()[0], {})
    program.model.add_exactly_one(program.add(request, [shape]))
    program.close()
    ((_, embedding),), _ = program.cheapest(work=1)
    assert [len(path) - 1 for path in embedding.paths] == [hops, 2]
