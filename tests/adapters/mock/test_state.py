import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

import chainfit
from chainfit import InputError, PlatformError, Settings, Source
from chainfit.errors import StalePlanError
from chainfit.files.snapshots import write_inventory
from tests.builders import ROOT, chain, cluster, function, inventory_document, running

STORED = ROOT / "tests/stored"


@pytest.fixture
def connect(tmp_path):
    (tmp_path / "inventory.json").write_text(json.dumps(inventory_document(4, 4)))

    def connect(inventory=tmp_path / "inventory.json"):
        return chainfit.connect(
            Source("mock", inventories=(inventory,), state=tmp_path / "state"), Settings()
        )

    return connect


def test_writers_at_the_same_time_lose_nothing_and_overfill_nothing(connect):
    def deploy(number):
        return chainfit.apply(connect(), [chain(f"c{number}", function("f"))]).plan.placements

    with ThreadPoolExecutor(6) as pool:
        placed = {p.key for placements in pool.map(deploy, range(12)) for p in placements}
    snapshot = connect().observe()
    assert placed == set(snapshot.running)
    assert len(placed) >= 4
    assert max(usage["cpu"] for usage in snapshot.usage.values()) <= 4000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"kind": "MockState", "format": 2}', "newer chainfit"),
        ('{"kind": "MockSt', "damaged"),
        ("[]", "not a state file"),
    ],
)
def test_a_state_that_cannot_be_read_is_refused_and_left_as_it_is(
    connect, tmp_path, content, message
):
    (tmp_path / "state").write_text(content)
    with pytest.raises(InputError, match=message):
        connect().delete(chain("c", function("f")).key)
    assert (tmp_path / "state").read_text() == content


def test_a_write_that_fails_leaves_the_former_state(connect, tmp_path, monkeypatch):
    chainfit.apply(connect(), [chain("first", function("f"))])
    before = (tmp_path / "state").read_bytes()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        chainfit.apply(connect(), [chain("second", function("f"))])
    assert (tmp_path / "state").read_bytes() == before


def test_a_chain_of_a_snapshot_can_be_deleted(connect, tmp_path):
    wanted = chain("c", function("f"))
    (tmp_path / "inventory.json").write_text(
        json.dumps(write_inventory(running(cluster(4), wanted)))
    )
    assert connect().delete(wanted.key)
    assert not connect().observe().chains


def test_deleting_a_chain_shrinks_what_it_shared(connect):
    functions = [function(name, shared=True) for name in "fg"]
    first, second = (chain(name, *functions) for name in ("first", "second"))
    chainfit.apply(connect(), [first, second])
    assert [i.resources["cpu"] for _, i in connect().observe().instances()] == [2000] * 2
    assert chainfit.delete(connect(), [first.key]) == [first.key]
    assert [i.resources["cpu"] for _, i in connect().observe().instances()] == [1000] * 2


def test_a_kubectl_dump_is_a_cluster(connect, tmp_path):
    node = {
        "metadata": {"name": "n"},
        "status": {
            "allocatable": {"cpu": "4", "pods": "9"},
            "conditions": [{"type": "Ready", "status": "True"}],
        },
    }
    pod = {
        "kind": "Pod",
        "metadata": {"name": "p"},
        "spec": {"nodeName": "n", "containers": [{"resources": {"requests": {"cpu": "3600m"}}}]},
    }
    (tmp_path / "dump.json").write_text(
        json.dumps({"kind": "NodeList", "items": [node]})
        + json.dumps({"kind": "List", "items": [pod]})
    )
    snapshot = connect(tmp_path / "dump.json").observe()
    assert (snapshot.usage["n"]["cpu"], snapshot.phi(Settings().scarce_band)) == (3600, 1)


def test_format_1_opens_whole(connect, tmp_path):
    """The files in tests/stored stand for what users have. They are never rewritten."""
    shutil.copy(STORED / "state-1.json", tmp_path / "state")
    from_state = connect(STORED / "inventory-1.yaml").observe()
    assert {h.name for h in from_state.substrate.hosts if h.released} == {"south-edge"}
    (tmp_path / "state").unlink()
    chains = chainfit.load_chains(STORED / "chains-1.yaml")
    for snapshot in (from_state, connect(STORED / "snapshot-1.yaml").observe()):
        assert [placement.chain for placement in snapshot.chains] == chains
        assert {d.change for d in chainfit.plan(snapshot, chains).decisions} == {"unchanged"}


def test_a_plan_is_stored_in_one_write_unless_another_writer_came_between(connect, monkeypatch):
    adapter, writes = connect(), []
    monkeypatch.setattr("os.fsync", writes.append)
    chains = [chain(f"c{i}", function("f")) for i in range(4)]
    stale = chainfit.plan(adapter.observe(), [chain("late", function("f"))])
    assert len(chainfit.apply(adapter, chains).plan.placements) == 4
    with pytest.raises(StalePlanError):
        adapter.apply_all(stale.decisions, stale.before)
    assert (len(writes), len(connect().observe().chains)) == (1, 4)


def test_a_host_that_was_brought_back_in_vain_is_released_again(connect, monkeypatch):
    def refuse(*_):
        raise PlatformError("no such image")

    adapter = connect()
    for name in ("h0", "h1"):
        adapter.release_host(name, cordon=True)
    before = adapter.observe()
    monkeypatch.delattr(type(adapter), "apply_all")
    monkeypatch.setattr(adapter, "apply", refuse)
    assert chainfit.apply(adapter, [chain("c", function("f"))]).failures
    assert adapter.observe() == before
