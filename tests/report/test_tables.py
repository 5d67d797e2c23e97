"""What the table, the JSON and the page say of plans and clusters."""

import re
from dataclasses import replace

import pytest

from chainfit import Settings, plan
from chainfit.model.change import diff
from chainfit.model.plan import Blocked, Migration, Preemption
from chainfit.report.documents import plan_document, status_document
from chainfit.report.page import plan_page, status_page
from chainfit.report.plan_table import plan_lines
from chainfit.report.status_table import status_lines
from tests.builders import chain, cluster, function, host, running
from tests.cases import SURGING

BAND = Settings().scarce_band


def text(lines):
    """With one space between columns."""
    return "\n".join(" ".join(line.plain.split()) for line in lines)


def page_text(page):
    return " ".join(re.sub(r"<[^>]*>", " ", page).split())


def test_names_neither_style_the_text_nor_drive_the_terminal():
    snapshot = cluster(host("[bold]x[/]", 4, taints=[{"key": "\x1b[2J"}]))
    assert "[bold]x[/]" in text(status_lines(snapshot, BAND))
    assert r"\x1b[2J" in text(plan_lines(plan(snapshot, [chain("c", function("f"))])))


@pytest.fixture
def edit():
    def on(side, name, cpu=1, **fields):
        return function(name, cpu, hostSelector={"side": side}, **fields)

    hosts = (host(side, 16, labels={"side": side}) for side in ("left", "right"))
    before = chain("c", *(on("left", name) for name in ("same", "grows", "moves", "goes")))
    after = chain(
        "c", on("left", "same"), on("left", "grows", 2), on("right", "moves"), on("left", "new")
    )
    return plan(running(cluster(*hosts), before), [after])


def test_an_edit_shows_what_changes_and_not_the_whole_chain(edit):
    rows = [
        "c-grows-0 restart left 1 → 2",
        "c-moves-0 move left → right 1",
        "c-new-0 start left 1",
        "c-goes-0 stop left 1",
        "1 instance untouched; 2 restarts",
    ]
    table = text(plan_lines(edit))
    assert table.splitlines()[3:8] == rows
    assert "c-same-0" not in table
    assert " ".join(rows) in page_text(plan_page(edit))


def test_the_json_of_an_edit_lists_what_is_removed_and_each_step(edit):
    (entry,) = plan_document(edit)["chains"]
    assert [(i["name"], i["host"]) for i in entry["removed"]] == [("c-goes-0", "left")]
    assert entry["steps"][1:] == [
        {"name": "c-moves-0", "action": "move", "from": "left", "to": "right"},
        {"name": "c-new-0", "action": "start", "to": "left"},
        {"name": "c-goes-0", "action": "stop", "from": "left"},
    ]
    (new,) = plan_document(plan(cluster(4), [chain("c", function("f"))]))["chains"]
    assert (new["removed"], "steps" in new) == ([], False)


def test_the_page_draws_an_edit_before_and_after_with_the_changes_marked(edit):
    before, after = re.findall(r"<svg.*?</svg>", plan_page(edit), re.DOTALL)
    marked = r'changed"[^>]*><title>c-(\w+)-0 on (\w+)'
    assert re.findall(marked, before) == [("grows", "left"), ("moves", "left"), ("goes", "left")]
    assert re.findall(marked, after) == [("grows", "left"), ("moves", "right"), ("new", "left")]


def test_an_edit_says_what_state_and_capacity_it_loses():
    def version(cpu):
        return chain("c", function("a", cpu, stateful=True), function("b", cpu, minInstances=2))

    result = plan(running(cluster(16, 16, platform=SURGING), version(2)), [version(3)])
    (decision,) = result.decisions
    recreated = replace(decision.placement, recreated=frozenset(["c-a-0", "c-b-0"]))
    change = diff(decision.diff.before, recreated, SURGING)
    result = replace(result, decisions=(decision._replace(diff=change),))
    table = text(plan_lines(result))
    assert "2 → 3 stops first, loses its state" in table
    assert (
        "3 restarts; the state of c-a-0 is lost; a carries no traffic meanwhile; "
        "b runs on 1 of 2 instances meanwhile"
    ) in table
    step = plan_document(result)["chains"][0]["steps"][0]
    assert (step["stopsFirst"], step["losesState"]) == (True, True)


def test_leaving_a_shared_instance_removes_nothing():
    shared = function("dpi", shared=True)
    snapshot = running(cluster(8), *(chain(name, shared, function("f")) for name in "xy"))
    result = plan(snapshot, [chain("x", function("f"))])
    assert plan_document(result)["chains"][0]["removed"] == []
    assert " leave h0 " in text(plan_lines(result))


def test_preempted_chains_blocked_instances_and_moves_appear_in_every_format():
    chains = [chain("batch", function("f")), chain("vpn", function("f", stateful=True))]
    result = plan(running(cluster(4, platform=SURGING), *chains), [chain("web", function("f"))])
    batch, vpn = result.before.chains
    result = replace(
        result,
        preempted=(Preemption(batch, result.decisions[0].chain.key),),
        blocked=(Blocked(vpn.key, "vpn-f-0", "h0", "it says doNotMove"),),
        migrations=(Migration(vpn.key, "vpn-f-0", "h0", "h1", (vpn,)),),
    )
    document = plan_document(result)
    assert document["preempted"] == [{"name": "batch", "namespace": "", "by": "web"}]
    assert document["blocked"] == [
        {"chain": "vpn", "instance": "vpn-f-0", "host": "h0", "reason": "it says doNotMove"}
    ]
    assert document["migrations"][0]["losesState"]
    table = text(plan_lines(result))
    page = page_text(plan_page(result))
    assert "batch: preempted by web" in table
    assert "preempted by batch 0 web" in page
    for view in (table, page):
        assert "vpn-f-0 vpn h0 it says doNotMove" in view
        assert "1 vpn vpn-f-0 h0 h1 loses its state" in view
        assert "1 of 1 chain placed, 1 move to make room, 1 chain preempted" in view


def test_status_shows_the_memory_devices_and_links_that_bind():
    offers = {"memory": "10Gi", "example.com/gpu": 2}
    snapshot = cluster(
        host("a", 16, capacity=offers, bandwidth="1Gbps"),
        host("gateway", 0, bandwidth="125Mbps"),
        host("dead", 16, capacity=offers, down=True),
    )
    needs = {"memory": "9Gi", "example.com/gpu": 1}
    web = chain("web", function("f", perInstance=needs), ingress={"at": ["gateway"]})
    snapshot = running(snapshot, web)
    document = status_document(snapshot, BAND)
    shares = {
        r["name"]: (r["used"] / r["capacity"], r["nearlyFullHosts"]) for r in document["resources"]
    }
    assert shares == {"cpu": (1 / 16, 0), "memory": (0.9, 1), "example.com/gpu": (0.5, 0)}
    assert document["fullestLinks"] == [
        {"from": "gateway", "to": "", "mbps": 100, "capacityMbps": 125},
        {"from": "", "to": "a", "mbps": 100, "capacityMbps": 1000},
    ]
    page = page_text(status_page(snapshot, BAND))
    for view in (text(status_lines(snapshot, BAND)), page):
        for row in ("memory 9Gi / 10Gi", "example.com/gpu 1 / 2", "gateway, out 100Mbps / 125Mbps"):
            assert row in view
    assert "memory 90%" in page
