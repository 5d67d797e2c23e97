"""A sound change or spread is spoiled in one way at a time."""

from dataclasses import replace

import pytest

from chainfit.cluster.network import Network
from chainfit.cluster.rerouting import reroute
from chainfit.errors import UnsafePlanError
from chainfit.model.platform import Platform
from chainfit.model.snapshot import HostRefusal, Quota
from chainfit.verifier import Verifier
from tests.builders import chain, cluster, decide, function, host, link, running
from tests.cases import COARSE, SURGING
from tests.planner.steps import edited, failed, placed_on, single


def moved(snapshot, name, target):
    (placement,) = snapshot.chains
    changed = placement.with_instance(placement.instance(name)._replace(host=target))
    return reroute(changed, Network(snapshot.substrate))


def refuses(complaint, snapshot, placement, failover="auto", migrating=False):
    with pytest.raises(UnsafePlanError, match=complaint):
        Verifier(snapshot, failover).admit(placement, migrating=migrating)


@pytest.mark.parametrize(
    "wanted", [single("c", doNotMove=True), single("c", 1, {"doNotMove": True})]
)
def test_an_instance_marked_do_not_move_leaves_only_a_failed_host(wanted):
    snapshot = placed_on(cluster(8, 8), "h0", wanted)
    refuses("doNotMove", snapshot, moved(snapshot, "c-f-0", "h1"), migrating=True)
    Verifier(failed(snapshot, "h0")).admit(moved(snapshot, "c-f-0", "h1"))


def test_state_moves_only_by_a_migration_that_keeps_it():
    surging, live = (
        placed_on(cluster(8, 8, platform=platform), "h0", single("c", stateful=True))
        for platform in (SURGING, COARSE)
    )
    refuses("lose its state", surging, moved(surging, "c-f-0", "h1"), migrating=True)
    refuses("lose its state", live, moved(live, "c-f-0", "h1"))
    Verifier(live).admit(moved(live, "c-f-0", "h1"), migrating=True)


def test_a_stateful_instance_stops_only_if_less_is_asked_for():
    wanted = single("c", 4, maxInstances=2, stateful=True)
    snapshot = replace(cluster(8, 8), chains=running(cluster(2, 2), wanted).chains)
    refuses("lose its state", snapshot, decide(cluster(8), wanted).placement)
    Verifier(snapshot).admit(decide(cluster(8), edited(wanted, "f", cpu=2000)).placement)


def test_nothing_takes_over_from_an_instance_that_the_failover_guard_holds():
    wanted = single("c", 2, maxInstances=2)
    snapshot = failed(placed_on(cluster(2, 8), "h0", wanted), "h0")
    refuses("may still be running", snapshot, moved(snapshot, "c-f-0", "h1"), "never")
    grown = decide(cluster(2, 2), edited(wanted, "f", cpu=4000)).placement
    hosts = zip(grown.instances, ["h0", "h1"], strict=True)
    grown = replace(grown, instances=tuple(i._replace(host=name) for i, name in hosts))
    refuses("may still be running", snapshot, grown, "never")
    Verifier(snapshot, "always").admit(moved(snapshot, "c-f-0", "h1"))


def test_only_recreate_lets_a_new_copy_use_the_room_of_the_old():
    snapshot = running(cluster(4, platform=SURGING), single("c", 3))
    upgraded = edited(snapshot.chains[0].chain, "f", image="v2")
    placement = replace(snapshot.chains[0], chain=upgraded, recreated=frozenset({"c-f-0"}))
    refuses("may not stop", snapshot, placement)
    Verifier(snapshot).admit(
        replace(placement, chain=upgraded.with_spec(update_strategy="recreate"))
    )


class WithFixedAddress(Platform):
    def exclusive(self, chain, function, moving):
        return frozenset({"its address"})


def test_two_copies_never_hold_what_only_one_may_have():
    wanted = single("c", 1, {"updateStrategy": "recreate"})
    snapshot = placed_on(cluster(8, 8, platform=WithFixedAddress(changes="surge")), "h0", wanted)
    placement = moved(snapshot, "c-f-0", "h1")
    refuses("two copies of c-f-0 would have its address", snapshot, placement, migrating=True)
    Verifier(snapshot).admit(replace(placement, recreated=frozenset({"c-f-0"})), migrating=True)


RACKS = cluster(*(host(name, 8, rack=name[0]) for name in ("a0", "a1", "b0")))


@pytest.mark.parametrize(
    ("wanted", "complaint"),
    [
        (single("c", 2, {"spread": "rack"}, minInstances=2), "two instances share a rack"),
        (single("c", 2, minInstances=2, spread="rack"), "two instances of f share a rack"),
        (single("c", 2, {"survives": "rack"}, minInstances=2), "nothing takes over"),
    ],
)
def test_instances_that_must_be_in_different_racks_are_checked(wanted, complaint):
    snapshot = placed_on(RACKS, "a0 b0", wanted)
    name = next(i.name for i in snapshot.chains[0].instances if i.host == "b0")
    refuses(complaint, snapshot, moved(snapshot, name, "a1"))


def test_the_instances_that_are_left_must_have_the_whole_cpu():
    halves = decide(RACKS, single("c", 2, minInstances=2, spread="host")).placement
    refuses("too little cpu", RACKS, replace(halves, chain=halves.chain.with_spec(survives="host")))


@pytest.mark.parametrize(
    ("edit", "complaint"),
    [({"per_instance": {"cpu": 1}}, "too little cpu"), ({"cpu_sizes": (4000,)}, "cpuSizes")],
)
def test_an_instance_has_its_own_cpu_and_a_listed_size(edit, complaint):
    placement = decide(RACKS, single("c", 2)).placement
    refuses(complaint, RACKS, replace(placement, chain=edited(placement.chain, "f", **edit)))


def test_a_function_comes_after_those_that_it_names():
    placement = decide(RACKS, chain("c", function("a"), function("b"), order="flexible")).placement
    first, second = (name for (name,) in placement.stages)
    reversed_rule = edited(placement.chain, first, after=(second,))
    refuses("does not come after", RACKS, replace(placement, chain=reversed_rule))


def test_replies_and_half_duplex_links_are_charged():
    def line(**fields):
        return cluster(8, links=[link("west", "h0", **fields)])

    wanted = single("c", 1, {"ingress": {"at": ["west"]}, "returnBandwidth": "100Mbps"})
    placement = decide(line(), wanted).placement
    Verifier(line(bandwidth="100Mbps")).admit(placement)
    refuses("out of bandwidth", line(reverseBandwidth="99Mbps"), placement)
    refuses("out of bandwidth", line(bandwidth="199Mbps", duplex="half"), placement)
    unanswered = replace(placement, links=(placement.links[0]._replace(reply=0),))
    refuses("replies", line(), unanswered)


def test_quotas_refusals_and_the_last_millicore_are_checked():
    placement = decide(cluster(2), single("c", 2)).placement
    refuses("out of cpu", cluster("1999m"), placement)
    refuses(
        "quota /q is out of", replace(cluster(2), quotas=(Quota("", "q", {"pods": 0}),)), placement
    )
    refusal = HostRefusal(placement.key, "f", "h0", "no")
    refuses("does not accept", replace(cluster(2), refusals=(refusal,)), placement)


def test_a_stateful_shared_instance_is_not_traded_for_another_without_an_edit():
    snapshot = running(cluster(8), single("c", shared=True, stateful=True))
    (placement,) = snapshot.chains
    other = placement.instances[0]._replace(name="other")
    refuses("lose its state", snapshot, replace(placement, instances=(other,)))


def test_a_shared_instance_keeps_to_cpu_sizes():
    placement = decide(cluster(8), single("c", shared=True, cpuSizes=[1, 4])).placement
    unlisted = placement.instances[0]._replace(resources={"cpu": 2000})
    refuses("cpuSizes", cluster(8), placement.with_instance(unlisted))
