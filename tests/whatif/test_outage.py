import json
from dataclasses import replace

import pytest

import chainfit
from chainfit import InputError, Settings
from chainfit.files.snapshots import write_inventory
from chainfit.health import health_of_chains
from chainfit.report.whatif_table import outage_lines, ranking_lines
from chainfit.whatif.outage import outage_of, single_outages
from tests.builders import chain, cluster, function, host, link, run_chainfit, running, settings
from tests.whatif.mock import mock_of, random_site


def verdicts(outage):
    return {impact.chain.name: (impact.effect, impact.repairable) for impact in outage.impacts}


def really_lose(snapshot, hosts, folder):
    """The health of each chain once the hosts are marked down, and the chains that apply heals."""

    def mark_down(spec):
        for entry in spec["hosts"]:
            entry["down"] = entry["name"] in hosts

    adapter = mock_of(snapshot, folder, mark_down)
    health = health_of_chains(adapter.observe())
    applied, failures = chainfit.apply(adapter, [p.chain for p in snapshot.chains], Settings())
    assert not failures
    rejected = {decision.chain.key for decision in applied.rejected}
    afterwards = health_of_chains(adapter.observe())
    return health, {key for key in health if afterwards[key].full_capacity} - rejected


def agrees_with_a_real_loss(seed, folder):
    snapshot, _ = random_site(seed, chains=3)
    outages = [*single_outages(snapshot, Settings()), outage_of(snapshot, ["h0", "r1"], Settings())]
    for outage in outages:
        health, healed = really_lose(snapshot, outage.hosts, folder)
        predicted = {impact.chain: impact for impact in outage.impacts}
        for key, found in health.items():
            if impact := predicted.get(key):
                effect = "survives" if found.full_capacity else found.state
                assert (impact.effect, impact.repairable) == (effect, key in healed), outage.lost
            else:
                assert found.state == "healthy", outage.lost


@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_marking_the_hosts_down_and_applying(seed, tmp_path):
    agrees_with_a_real_loss(seed, tmp_path)


@pytest.fixture
def two_racks():
    hosts = [
        host("a-1", 8, rack="a"),
        host("a-2", 8, rack="a", labels={"role": "dmz"}),
        host("b-1", 8, rack="b"),
        host("idle", 0, rack="c"),
    ]
    first = running(cluster(hosts[0]), chain("loose", function("f", 2)))
    return running(
        replace(first, substrate=cluster(*hosts).substrate),
        chain("tied", function("f", 2, hostSelector={"role": "dmz"})),
        chain("pair", function("f", 2, minInstances=2), spread="rack"),
    )


def test_it_tells_each_effect_and_why_a_chain_cannot_be_repaired(two_racks):
    outage = outage_of(two_racks, ["a"], Settings())
    assert list(verdicts(outage).items()) == [
        ("tied", ("down", False)),
        ("loose", ("down", True)),
        ("pair", ("degraded", False)),
    ]
    text = "\n".join(line.plain for line in outage_lines(outage))
    assert f"no repair: {outage.impacts[0].obstacle}" in text
    assert text.endswith("2 chains down, 1 degraded, 0 surviving; 2 not repairable")


def test_without_names_every_host_and_rack_is_listed_worst_first(two_racks):
    outages = single_outages(two_racks, Settings())
    order = [name for outage in outages for name in outage.lost]
    assert order[:3] == ["a", "a-2", "a-1"]
    assert (sorted(order[3:5]), sorted(order[5:])) == (["b", "b-1"], ["c", "idle"])
    assert "Of 7 hosts and racks, 3 would" in str([x.plain for x in ranking_lines(outages)])


def test_chains_compete_for_the_room_that_is_left_with_those_that_already_wait():
    snapshot = running(cluster(2, 2), *(chain(name, function("f", 2)) for name in "xy"))
    snapshot = replace(snapshot, substrate=cluster(2, 2, 2).substrate)
    first, second = (snapshot.substrate.host_named[p.instances[0].host] for p in snapshot.chains)
    assert verdicts(outage_of(snapshot, [second.name], Settings())) == {"y": ("down", True)}
    waiting = snapshot.with_hosts([replace(first, down=True, schedulable=False)])
    assert verdicts(outage_of(waiting, [second.name], Settings())) == {"y": ("down", False)}


def test_nothing_is_repairable_where_failover_is_off(two_racks):
    impacts = outage_of(two_racks, ["a-1"], settings(failover="never")).impacts
    assert not any(impact.repairable for impact in impacts)
    assert "failover: always" in impacts[0].obstacle


def test_traffic_that_takes_another_way_survives_or_harms_the_chains_there():
    def between(name, start, **spec):
        ends = {"ingress": {"at": [start]}, "egress": {"at": ["east"]}}
        return chain(name, function("f"), **ends, **spec)

    def site(detour):
        short = [link("west", "relay"), link("relay", "east")]
        long = [link("west", "x"), link("x", "y"), link("y", "east", bandwidth=detour)]
        empty = cluster(host("relay", 0), host("east", 4), links=short + long)
        return running(empty, between("through", "west"), between("beside", "y", maxHops=1))

    roomy = outage_of(site("1Gbps"), ["relay"], Settings())
    assert verdicts(roomy) == {"through": ("survives", True)}
    narrow = outage_of(site("150Mbps"), ["relay"], Settings())
    assert [impact.effect for impact in narrow.impacts] == ["degraded", "degraded"]


def test_an_unknown_name_is_an_error_with_a_suggestion(two_racks):
    with pytest.raises(InputError, match="no host or rack 'idel'; did you mean 'idle'"):
        outage_of(two_racks, ["idel"], Settings())


def test_the_command_prints_json_and_writes_nothing(two_racks, tmp_path):
    (tmp_path / "cluster.json").write_text(json.dumps(write_inventory(two_racks)))
    source = ["--inventory", "cluster.json", "--state", "state.json"]
    result = run_chainfit("outage", "a-2", "idle", *source, "-o", "json", cwd=tmp_path)
    (outage,) = json.loads(result.stdout)["outages"]
    assert (result.returncode, outage["lost"]) == (0, ["a-2", "idle"])
    assert outage["chains"][0].items() >= {"name": "tied", "effect": "down"}.items()
    assert outage["chains"][0]["repairable"] is False
    assert [path.name for path in tmp_path.iterdir()] == ["cluster.json"]


def test_a_repair_takes_no_path_through_the_lost_host():
    links = [link("gate", "old"), link("old", "near"), link("gate", "x"), link("x", "far")]
    web = chain("web", function("f"), ingress={"at": ["gate"]})
    snapshot = running(cluster(host("old", 1), host("near", 1), host("far", 0), links=links), web)
    assert verdicts(outage_of(snapshot, ["old"], Settings())) == {"web": ("down", False)}


def test_a_chain_that_loses_its_only_ingress_with_an_instance_cannot_be_repaired():
    snapshot = running(cluster(1, 1), chain("web", function("f"), ingress={"at": ["h0"]}))
    assert verdicts(outage_of(snapshot, ["h0"], Settings())) == {"web": ("down", False)}
