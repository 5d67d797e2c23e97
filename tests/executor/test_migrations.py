import json
import threading

import pytest

import chainfit
from chainfit import PlatformError, Source, consolidate
from chainfit.executor import apply_consolidation
from tests.builders import chain, function, host, inventory_document, settings


@pytest.fixture
def adapter(tmp_path):
    """Four hosts, each with one chain of two small instances."""
    inventory = tmp_path / "inventory.json"
    adapter = None
    for i in range(4):
        hosts = [host(f"h{j}", 8, schedulable=j == i) for j in range(4)]
        inventory.write_text(json.dumps(inventory_document(*hosts)))
        adapter = adapter or chainfit.connect(Source("mock", inventories=(inventory,)), settings())
        chainfit.apply(adapter, [chain(f"c{i}", function("a"), function("b"))])
    inventory.write_text(json.dumps(inventory_document(8, 8, 8, 8)))
    return adapter


def test_moves_are_made_hosts_marked_and_applying_again_undoes_nothing(adapter):
    done, failures = apply_consolidation(adapter, consolidate(adapter.observe()), settings())
    snapshot = adapter.observe()
    assert (len(done.migrations), failures) == (6, [])
    assert (
        {h.name for h in snapshot.substrate.hosts if h.released}
        == set(done.released_hosts)
        == {"h0", "h2", "h3"}
    )
    again = chainfit.apply(adapter, [placement.chain for placement in snapshot.chains]).plan
    assert {decision.change for decision in again.decisions} == {"unchanged"}
    assert not consolidate(snapshot).migrations


def test_a_failed_step_ends_that_hosts_evacuation_only(adapter, monkeypatch):
    migrate = adapter.migrate

    def failing(move, progress):
        if move.source == "h2":
            raise PlatformError("no luck")
        migrate(move, progress)

    monkeypatch.setattr(adapter, "migrate", failing)
    done, failures = apply_consolidation(adapter, consolidate(adapter.observe()), settings())
    assert failures == ["c2-a-0 stays on h2: no luck"]
    assert done.released_hosts == ("h0", "h3")
    assert adapter.observe().usage["h2"]["cpu"] == 2000


def test_a_stale_step_is_not_carried_out(adapter):
    planned = consolidate(adapter.observe())
    for name in ("h0", "h2", "h3"):
        adapter.set_maintenance(name, closed=True)
    chainfit.apply(adapter, [chain("late", function("f", 6))])
    done, failures = apply_consolidation(adapter, planned, settings())
    assert (done.migrations, done.released_hosts) == ((), ())
    assert [line.partition(": ")[2] for line in failures] == ["it no longer fits on h1"] * 3


def test_moves_of_different_chains_overlap_up_to_the_limit(adapter, monkeypatch):
    migrate, together, batches = adapter.migrate, threading.Barrier(2), []

    def meeting(move, progress):
        if threading.current_thread() is not threading.main_thread():
            together.wait(timeout=60)
            batches.append(move.chain)
        migrate(move, progress)

    monkeypatch.setattr(adapter, "migrate", meeting)
    done, _ = apply_consolidation(
        adapter, consolidate(adapter.observe()), settings(consolidation={"maxConcurrent": 2})
    )
    assert len(done.migrations) == 6
    assert batches
    assert all(a != b for a, b in zip(batches[::2], batches[1::2], strict=True))
