"""The planner raises if the verifier refuses a plan, so planning is itself the first check."""

from random import Random

import pytest

from chainfit import plan
from chainfit.cli.options import POLICIES
from chainfit.verifier import Verifier
from tests.builders import settings
from tests.cases import COARSE, SURGING, random_chain, random_cluster
from tests.planner.steps import assert_within_capacity, without_advice


@pytest.mark.parametrize("policy", POLICIES)
def test_no_plan_is_refused_by_the_verifier_and_all_are_stable(policy):
    chosen, placed = settings(policy=policy, exact={"timeLimit": "1s", "maxShapes": 4}), 0
    for seed in range(9 if policy == "exact" else 30):
        chance = Random(seed)
        empty = random_cluster(chance, platform=[None, SURGING, COARSE][seed % 3])
        chains = [random_chain(chance, f"c{i}", empty) for i in range(3)]
        result = (plan if seed < 6 else without_advice)(empty, chains, chosen)
        verifier = Verifier(empty)
        for placement in result.placements:
            verifier.admit(placement)
        assert_within_capacity(result.after)
        again = plan(result.after, [placement.chain for placement in result.placements], chosen)
        assert again.placements == result.placements
        assert {decision.change for decision in again.decisions} <= {"unchanged"}
        assert all(d.rejection.reason for d in result.rejected)
        placed += len(result.placements)
    assert placed >= 9


@pytest.mark.parametrize("platform", [None, SURGING, COARSE], ids=["in-place", "surge", "replace"])
def test_any_change_to_running_chains_is_safe(platform):
    updated = 0
    for seed in range(20):
        chance = Random(seed)
        snapshot = empty = random_cluster(chance, hosts=6, platform=platform)
        for _ in range(3):
            chains = [random_chain(chance, f"c{i}", empty) for i in range(2)]
            result = (plan if seed < 4 else without_advice)(snapshot, chains)
            for decision in result.rejected:
                key = decision.chain.key
                assert (key in snapshot.running) == (key in result.after.running)
            updated += sum(d.change == "updated" and bool(d.placement) for d in result.decisions)
            assert_within_capacity(snapshot := result.after)
    assert updated > 20


@pytest.mark.parametrize("policy", ["adaptive", "ranv"])
def test_a_plan_repeats(policy):
    def once():
        chance = Random(4)
        empty = random_cluster(chance, hosts=6)
        return plan(
            empty, [random_chain(chance, f"c{i}", empty) for i in range(4)], settings(policy=policy)
        )

    assert once().decisions == once().decisions
