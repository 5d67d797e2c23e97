import json
import subprocess
import sys
from random import Random

import pytest

from chainfit import InputError, Source, connect
from chainfit.simulation.draws import Drawer
from chainfit.simulation.engine import simulate
from chainfit.simulation.experiment import load_experiment
from chainfit.simulation.scenario import PowerCycle
from chainfit.simulation.trace import Arrival
from tests.builders import (
    EXAMPLES,
    ROOT,
    chain,
    chain_document,
    cluster,
    function,
    host,
    inventory_document,
    run_chainfit,
    settings,
)

JUDGE = ROOT / "tests/benchmarks/judge"
SCENARIOS = EXAMPLES / "scenarios"


def script(name, *arguments):
    command = [sys.executable, JUDGE / name, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("policy", ["adaptive", "sfc-gt", "baseline"])
def test_an_independent_replay_accepts_the_decisions_and_agrees_on_the_figures(tmp_path, policy):
    script("workload.py", tmp_path, "--hosts", 40, "--intervals", 40, "--continuous")
    files = [tmp_path / name for name in ("inventory.json", "trace.jsonl", "out.jsonl")]
    flags = [
        part
        for pair in zip(("--inventory", "--trace", "--decisions"), files, strict=True)
        for part in pair
    ]
    (ours,) = json.loads(run_chainfit("simulate", *flags, "--policy", policy, "-o", "json").stdout)[
        "results"
    ]
    theirs = json.loads(script("replay.py", *files))
    assert 0.5 < theirs["accepted"] < 1
    assert theirs == pytest.approx(
        {
            "accepted": ours["accepted"],
            "accepted_pooled": ours["acceptedIfPooled"],
            "cpu_admitted": ours["cpuAdmitted"],
            "cpu_admitted_pooled": ours["cpuAdmittedIfPooled"],
            "instances_per_function": ours["instancesPerFunction"],
            "mbps_between_hosts_per_chain": ours["mbpsWithinRacks"] + ours["mbpsBetweenRacks"],
            "mbps_between_racks_per_chain": ours["mbpsBetweenRacks"],
        },
        abs=1e-3,
    )
    if policy == "baseline":
        files[2].write_text(script("greedy.py", *files[:2]))
        assert json.loads(script("replay.py", *files)) == theirs


def test_departures_at_a_time_come_before_its_arrivals():
    arrivals = [
        Arrival(*times, chain(f"c{i}", function("f")))
        for i, times in enumerate([(0, 5), (4, 9), (5, 9)])
    ]
    placed = []
    simulate(
        cluster(1), arrivals, settings(), lambda decision: placed.append(bool(decision.placement))
    )
    assert placed == [True, False, True]


def test_the_pooled_yardstick_counts_every_resource():
    gpus = [host(name, 8, capacity={"example.com/gpu": 1}) for name in "ab"]
    wanted = function("f", perInstance={"example.com/gpu": 1})
    times = [(0, 3), (1, 9), (2, 9), (3, 9)]
    arrivals = [Arrival(*own, chain(f"c{i}", wanted)) for i, own in enumerate(times)]
    assert simulate(cluster(*gpus), arrivals, settings()).figures["acceptedIfPooled"] == 0.75


def test_making_room_admits_more_and_its_moves_are_counted_and_replayed(tmp_path):
    def request(name, cpu, arrive, depart):
        wanted = chain_document(name, function("f", cpu))
        return json.dumps({"arrive": arrive, "depart": depart, "chain": wanted}) + "\n"

    files = [tmp_path / name for name in ("inventory.json", "trace.jsonl", "out.jsonl")]
    files[0].write_text(json.dumps(inventory_document(8, 8)))
    requests = [("a", 3, 0, 9), ("gone", 5, 0, 1), ("b", 3, 0, 9), ("large", 7, 2, 9)]
    files[1].write_text("".join(request(*own) for own in requests))
    flags = ("--inventory", files[0], "--trace", files[1], "--decisions", files[2])
    result = run_chainfit("simulate", *flags, "--make-room", "-o", "json")
    (figures,) = json.loads(result.stdout)["results"]
    assert (figures["accepted"], figures["movesPerChain"]) == (1, 0.25)
    assert len(json.loads(files[2].read_text().splitlines()[-1])["migrations"]) == 1
    assert json.loads(script("replay.py", *files))["accepted"] == 1


def test_a_scenario_makes_room_for_the_policies_that_ask_for_it(tmp_path):
    scenario = {
        "policies": ["adaptive", {"name": "moving", "makeRoom": True}],
        "cluster": {"hosts": 3, "host": {"capacity": {"cpu": 8}}},
        "workload": {
            "requests": 80,
            "lifetime": {"exponential": 6},
            "chain": {"bandwidth": "1Mbps", "functions": [function("f", {"uniform": [1, 7]})]},
        },
    }
    document = {"apiVersion": "chainfit.io/v1alpha1", "kind": "Scenario", "spec": scenario}
    (tmp_path / "s.json").write_text(json.dumps(document))
    still, moving = (row.figures for row in rows_of(load_experiment(tmp_path / "s.json")))
    assert still["movesPerChain"] == 0 < moving["movesPerChain"]


def test_a_sleeping_host_saves_power_and_blocks_until_it_is_awake():
    arrivals = [Arrival(time, 99, chain(f"c{time}", function("f"))) for time in (0, 15, 17, 18)]
    chosen = settings(
        consolidation={"cordon": True, "spare": 0, "power": {"idle": 100, "peak": 100}}
    )
    placed = []
    cycle = PowerCycle.model_validate({"consolidateEvery": 10, "wakeUp": 3})
    result = simulate(
        cluster(1, 1), arrivals, chosen, lambda d: placed.append(bool(d.placement)), cycle
    )
    assert placed == [True, False, False, True]
    assert result.figures["watts"] == pytest.approx(200 - 100 * 5 / 18)


def shortened(path):
    experiment = load_experiment(path)
    spec = experiment.spec
    sweep = spec.sweep.model_copy(
        update={
            "requests": (3,),
            "rate": spec.sweep.rate[:1],
            "link_scale": spec.sweep.link_scale[:1],
        }
    )
    experiment.spec = spec.model_copy(update={"repeats": 1, "sweep": sweep})
    return experiment


def rows_of(experiment):
    given = None
    if experiment.inventory_file:
        given = connect(
            Source("mock", inventories=(experiment.inventory_file,)), settings()
        ).observe()
    return list(experiment.run(given, lambda _title, _length: lambda _decision: None))


@pytest.mark.parametrize("path", sorted(SCENARIOS.iterdir()), ids=lambda path: path.stem)
def test_every_example_scenario_runs(path):
    rows = rows_of(shortened(path))
    assert len({row.policy for row in rows}) == len(rows) > 1
    assert all(row.figures["requests"] == 3 and row.figures["accepted"] > 0 for row in rows)


def test_a_seed_repeats_and_another_differs():
    def timelines(seed):
        experiment = shortened(SCENARIOS / "foreign-load.yaml")
        experiment.spec = experiment.spec.model_copy(update={"seed": seed})
        return [row.repeats[0].timeline for row in rows_of(experiment)]

    assert timelines(1) == timelines(1) != timelines(2)


def test_a_scenario_runs_on_the_users_cluster_and_is_drawn(tmp_path):
    scenario = (
        (SCENARIOS / "foreign-load.yaml").read_text().replace("duration: 300", "requests: 30")
    )
    (tmp_path / "s.yaml").write_text(scenario)
    flags = ("--inventory", "examples/clusters/fragmented.yaml", "--seed", 5, "--repeats", 2)
    result = run_chainfit(
        "simulate",
        tmp_path / "s.yaml",
        *flags,
        "--policy",
        "baseline,adaptive",
        "--plot",
        tmp_path / "p.svg",
    )
    assert (result.returncode, result.stderr) == (0, "")
    baseline, adaptive = (
        float(line.split()[2].rstrip("%")) for line in result.stdout.splitlines()[1:3]
    )
    assert baseline < adaptive < 50
    assert "Instances a function" in (tmp_path / "p.svg").read_text()


def test_draws():
    drawer = Drawer(Random(1), ["only"])

    def values(template):
        return {json.dumps(drawer.draw(template, ())) for _ in range(60)}

    assert values({"uniform": ["720m", "2160m"], "step": 720}) == {'"720m"', '"1440m"', '"2160m"'}
    assert len(values({"uniform": ["1.0", "2"]})) == 60
    assert values({"repeat": 2, "of": {"name": "f{i}", "at": {"oneOf": "hosts"}}}) == {
        json.dumps([{"name": "f0", "at": "only"}, {"name": "f1", "at": "only"}])
    }
    pair = [{"name": "a"}, {"name": "b", "after": ["a"]}]
    assert values({"sample": 1, "of": pair}) == {'[{"name": "a"}]', '[{"name": "b", "after": []}]'}


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        (
            "[50Mbps, 200Mbps]",
            "[50Mbps, 2Gbps]",
            ":18: spec.workload.chain.bandwidth.uniform: .*one unit",
        ),
        ("maxInstances: 5", "maxInstance: 5", ":26: spec.workload.chain.functions.*'maxInstances'"),
        (
            "bandwidth: 1Gbps",
            "bandwidth: 1GB/s",
            ":10: spec.cluster.host.bandwidth: .*bytes or bits",
        ),
        ("hostsPerRack: 20", "degree: 3", "rack has no effect"),
        ("    duration: 500\n", "", "needs requests or a duration"),
        ("sfc-gt", "sfc", "did you mean 'sfc-gt'"),
    ],
)
def test_a_fault_in_a_scenario_points_at_its_template(tmp_path, old, new, fault):
    (tmp_path / "s.yaml").write_text((SCENARIOS / "datacenter.yaml").read_text().replace(old, new))
    with pytest.raises(InputError, match=fault):
        load_experiment(tmp_path / "s.yaml")
