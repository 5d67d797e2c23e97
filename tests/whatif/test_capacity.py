import json
from dataclasses import replace

import pytest

import chainfit
from chainfit import InputError, Settings
from chainfit.report.documents import capacity_document
from chainfit.whatif import capacity
from chainfit.whatif.capacity import capacity_for, expansion_for
from tests.builders import (
    chain,
    chain_document,
    cluster,
    function,
    host,
    inventory_document,
    link,
    run_chainfit,
    running,
)
from tests.whatif.mock import mock_of, random_site

WEB = chain("web", function("f", 2))


def all_apply(adapter, model, count):
    document = model.as_written()
    copies = [
        chainfit.parse_chain(document | {"metadata": {"name": f"n{i}"}}) for i in range(count)
    ]
    applied, failures = chainfit.apply(adapter, copies, Settings())
    assert not failures
    return not applied.rejected


def agrees_with_a_real_apply(seed, folder):
    snapshot, model = random_site(seed, chains=2)
    fits = capacity_for(snapshot, [model], Settings()).fits
    assert all_apply(mock_of(snapshot, folder), model, fits)
    assert not all_apply(mock_of(snapshot, folder), model, fits + 1)


@pytest.mark.parametrize("seed", [0, 2, 4, 5])
def test_that_many_can_be_applied_and_one_more_cannot(seed, tmp_path):
    agrees_with_a_real_apply(seed, tmp_path)


@pytest.mark.parametrize("seed", [0, 2])
def test_that_many_new_hosts_are_enough_and_one_fewer_is_not(seed, tmp_path):
    snapshot, model = random_site(seed, chains=3)
    want = capacity_for(snapshot, [model], Settings()).fits + 7
    needed = expansion_for(snapshot, [model], Settings(), want, "h1").hosts

    def with_hosts(count):
        def add(spec):
            spec["hosts"] += [spec["hosts"][1] | {"name": f"new-{i}"} for i in range(count)]

        return mock_of(snapshot, tmp_path, add)

    assert all_apply(with_hosts(needed), model, want)
    assert not all_apply(with_hosts(needed - 1), model, want)


@pytest.mark.parametrize("estimate", [0, 3, 6, 8, 40])
def test_the_count_is_right_however_wrong_the_estimate(estimate, monkeypatch):
    monkeypatch.setattr(capacity, "_fit_one_by_one", lambda *_: estimate)
    assert capacity_for(cluster(8, 5, 3), [WEB], Settings()).fits == 7


@pytest.mark.parametrize("resource", ["memory", "example.com/gpu"])
def test_it_names_what_runs_out(resource):
    snapshot = cluster(host("a", 64, capacity={resource: 3072}))
    hungry = chain("c", function("f", perInstance={resource: 1024}))
    answer = capacity_document(capacity_for(snapshot, [hungry], Settings()), None)
    assert (answer["fits"], resource in answer["limitedBy"]) == (3, True)


def test_copies_come_on_top_of_running_chains_whatever_their_names():
    namesakes = [chain(name, function("f", 2)) for name in ("web", "web-1", "web-2")]
    assert capacity_for(running(cluster(10), *namesakes), [WEB], Settings()).fits == 2


def test_several_chains_count_as_a_set():
    assert capacity_for(cluster(10), [WEB, chain("vpn", function("f"))], Settings()).fits == 3


def test_counting_stops_at_the_limit_and_says_so():
    answer = capacity_document(capacity_for(cluster(100), [WEB], Settings(), limit=5), None)
    assert (answer["fits"], answer["atLeast"]) == (5, True)
    assert capacity_for(cluster(10), [WEB], Settings(), limit=6).limited_by.cause == "cpu"


def test_a_new_host_lacks_the_workloads_of_its_model_but_not_its_daemons():
    def needed(**fields):
        full = cluster(host("a", 8, used={"cpu": 6}, **fields))
        return expansion_for(full, [WEB], Settings(), 5, "a").hosts

    assert (needed(), needed(occupied=False)) == (1, 4)


def test_a_new_host_is_wired_like_its_model():
    entering = chain("c", function("f", 2), ingress={"at": ["gateway"]})
    snapshot = cluster(2, links=[link("gateway", "h0")])
    assert expansion_for(snapshot, [entering], Settings(), 3, "h0").hosts == 2


def test_it_says_when_no_host_is_needed_and_when_no_number_of_hosts_would_do():
    assert expansion_for(cluster(8), [WEB], Settings(), 4, "h0").hosts == 0
    hopeless = expansion_for(cluster(8, 1), [WEB], Settings(), 5, "h1")
    assert (hopeless.hosts, hopeless.limited_by.cause) == (None, "cpu")


def test_the_model_must_be_a_host_that_works():
    snapshot = cluster(host("spare", 8))
    with pytest.raises(InputError, match="did you mean 'spare'"):
        expansion_for(snapshot, [WEB], Settings(), 1, "sparr")
    failed = snapshot.with_hosts([replace(snapshot.substrate.hosts[0], not_ready=True)])
    with pytest.raises(InputError, match="has failed"):
        expansion_for(failed, [WEB], Settings(), 1, "spare")


def test_the_command_answers_both_questions_and_needs_both_flags(tmp_path):
    (tmp_path / "web.json").write_text(json.dumps(chain_document("web", function("f", 2))))
    (tmp_path / "cluster.json").write_text(json.dumps(inventory_document(8, 5, 3)))
    command = ["capacity", "web.json", "--inventory", "cluster.json", "--want", 15]
    lines = run_chainfit(*command, "--like", "h0", cwd=tmp_path).stdout.splitlines()
    assert lines[::2] == ["Room for 7 more like web", "For 15 more, add 2 hosts like h0"]
    lacking = run_chainfit(*command, cwd=tmp_path)
    assert (lacking.returncode, "go together" in lacking.stderr) == (2, True)
