"""A sound placement is spoiled in one way at a time."""

from dataclasses import replace

import pytest

from chainfit.errors import UnsafePlanError
from chainfit.model.platform import Platform
from chainfit.verifier import Verifier
from tests.builders import chain, cluster, decide, function, host, link, running
from tests.cases import COARSE, SURGING
from tests.planner.steps import failed

WANTED = chain(
    "c",
    function("a", 2, perInstance={"memory": "1Gi"}, hostSelector={"is": "left"}, delay="1ms"),
    function("b", 2, minInstances=2, hostSelector={"is": "right"}),
    balancer={"image": "lb", "cpu": "10m"},
    ingress={"at": ["left"]},
)


def sites(left=None, right=None, uplink="1Gbps", **spec):
    hosts = [
        host(
            name,
            4,
            **{"rack": f"{name}-rack", "labels": {"is": name}, "capacity": {"memory": "2Gi"}}
            | (own or {}),
        )
        for name, own in (("left", left), ("right", right))
    ]
    return cluster(
        *hosts, racks=[{"name": "left-rack", "uplink": uplink}, {"name": "right-rack"}], **spec
    )


SOUND = decide(sites(), WANTED).placement


def changed(name, **fields):
    return SOUND.with_instance(SOUND.instance(name)._replace(**fields))


def asked(**spec):
    return replace(SOUND, chain=WANTED.with_spec(**spec))


def relinked(**fields):
    return replace(SOUND, links=(*SOUND.links[:-1], SOUND.links[-1]._replace(**fields)))


def test_a_sound_placement_is_admitted_until_the_room_is_gone():
    copies = [replace(SOUND, chain=WANTED.in_namespace(name)) for name in "xy"]
    verifier = Verifier(sites(left={"used": {"cpu": 1}}))
    verifier.admit(copies[0])
    with pytest.raises(UnsafePlanError, match="left is out of cpu"):
        verifier.admit(copies[1])
    verifier.release(copies[0].key)
    verifier.admit(copies[1])


@pytest.mark.parametrize(
    ("placement", "complaint"),
    [
        (changed("c-a-0", resources={"cpu": 1999, "memory": 2**30}), "too little cpu"),
        (changed("c-a-0", resources={"cpu": 2000}), "too little memory"),
        (changed("c-a-0", host="right"), "does not accept"),
        (changed("c-a-0", host="moon"), "no host moon"),
        (changed("c-a-0", load=2000), "may not be shared"),
        (changed("c-a-0", rented=True), "no offer"),
        (replace(SOUND, instances=SOUND.instances[:-1]), "b has 1 instances"),
        (
            replace(SOUND, instances=tuple(i for i in SOUND.instances if i.role == "function")),
            "needs one balancer",
        ),
        (replace(SOUND, stages=(("b",), ("a",))), "are not the functions"),
        (replace(SOUND, stages=(("a", "b"),)), "in parallel"),
        (replace(SOUND, links=SOUND.links[:-1]), "is missing"),
        (relinked(bps=1), "does not send"),
        (relinked(path=("left",)), "does not join"),
        (relinked(path=(SOUND.links[-1].path[0], "wormhole", "right")), "no path"),
        (relinked(multicast=True), "no copy"),
        (asked(spread="host"), "share a host"),
        (asked(max_hops=3), "4 hops"),
        (asked(max_delay=999_999), "1000000 ns"),
        (asked(ingress=WANTED.spec.ingress.model_copy(update={"at": ("right",)})), "not at right"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_placement_that_is_not_the_chain_is_refused(placement, complaint):
    with pytest.raises(UnsafePlanError, match=complaint):
        Verifier(sites()).admit(placement)


@pytest.mark.parametrize(
    ("snapshot", "complaint"),
    [
        (sites(left={"used": {"memory": "1500Mi"}}), "out of memory"),
        (sites(right={"maxInstances": 1}), "out of pods"),
        (sites(right={"bandwidth": "99Mbps"}), "out of incoming bandwidth"),
        (sites(uplink="99Mbps"), "out of bandwidth to core"),
        (sites(right={"schedulable": False}), "does not accept"),
        (sites(right={"taints": [{"key": "k"}]}), "does not accept"),
        (sites(left={"largest": {"cpu": 1}}), "more cpu than left allows"),
        (sites(cpuStep="500m"), "whole steps"),
        (sites(platform=COARSE), "does not call for"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_placement_that_the_cluster_cannot_carry_is_refused(snapshot, complaint):
    with pytest.raises(UnsafePlanError, match=complaint):
        Verifier(snapshot).admit(SOUND)


def test_a_restart_needs_room_for_both_copies_where_the_platform_surges():
    old, new = (chain("c", function("a", 3, image=image)) for image in ("v1", "v2"))
    in_place, surging = running(cluster(4), old), running(cluster(4, platform=SURGING), old)
    Verifier(in_place).admit(replace(in_place.chains[0], chain=new))
    with pytest.raises(UnsafePlanError, match="out of cpu"):
        Verifier(surging).admit(replace(surging.chains[0], chain=new))


def test_a_shared_instance_must_cover_all_its_chains():
    first, second = (chain(name, function("a", shared=True)) for name in ("first", "second"))
    snapshot = running(cluster(4), first)
    with pytest.raises(UnsafePlanError, match="too small for its chains"):
        Verifier(snapshot).admit(replace(snapshot.chains[0], chain=second))


def test_no_path_leads_through_a_host_that_is_down():
    hosts = host("in", 0), host("between", 0), host("out", 4)
    snapshot = cluster(*hosts, links=[link("in", "between"), link("between", "out")])
    placement = decide(snapshot, chain("c", function("a"), ingress={"at": ["in"]})).placement
    Verifier(snapshot).admit(placement)
    with pytest.raises(UnsafePlanError, match="through between, which is down"):
        Verifier(failed(snapshot, "between")).admit(placement)


class OneAddress(Platform):
    def exclusive(self, chain, function, moving):
        return frozenset(["the address"])


def test_what_one_pod_alone_may_have_goes_to_one_chain_at_a_time():
    snapshot = cluster(4, platform=OneAddress())
    first, second = (decide(snapshot, chain(name, function("a"))).placement for name in "xy")
    verifier = Verifier(snapshot)
    verifier.admit(first)
    verifier.admit(first)
    with pytest.raises(UnsafePlanError, match="x has the address too"):
        verifier.admit(second)
    verifier.release(first.key)
    verifier.admit(second)
