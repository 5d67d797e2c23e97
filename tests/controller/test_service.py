"""The whole program, on the mock."""

import logging
import socket
import threading

import pytest
from typer.testing import CliRunner

from chainfit import InputError, Source, connect
from chainfit.cli.main import app
from chainfit.controller import logs, service
from tests.builders import host, inventory_document, settings
from tests.controller.process import controllers, write
from tests.controller.rig import small
from tests.labs.waiting import eventually


@pytest.fixture
def inventory(tmp_path):
    write(tmp_path / "chains/web.yaml", small("web", 3))
    return write(tmp_path / "cluster.json", inventory_document(4, host("h1", 8, schedulable=False)))


def test_replicas_elect_one_leader_and_hand_over_on_sigterm(inventory, tmp_path):
    config = {"settle": "0s", "leaseDuration": "3s", "coordination": f"file://{tmp_path}/locks"}
    links = {"hosts": [{"name": "h0", "bandwidth": "8Gbps"}]}
    topology = {**inventory_document(), "kind": "Topology", "spec": links}
    arguments = [
        *("--inventory", inventory, "--state", tmp_path / "state", "--chains", tmp_path / "chains"),
        *("--config", write(tmp_path / "settings.json", {"controller": config})),
        *("--topology", write(tmp_path / "topology.json", topology), "--policy", "baseline"),
    ]
    with controllers(tmp_path, *arguments) as start:
        replicas = [start(), start()]
        first = eventually(lambda: [r for r in replicas if r.metric("chains", state="running")])[0]
        (second,) = set(replicas) - {first}
        eventually(lambda: second.said("standing by"))
        assert (first.metric("leader"), second.metric("leader")) == (1, 0)
        assert first.metric("host_cpu_usage_cores", host="h0") == 3
        assert first.metric("link_capacity_bytes_per_second", to="h0") == 1e9
        assert [first.get(path).status for path in ("/healthz", "/readyz", "/")] == [200, 200, 404]
        first.process.terminate()
        assert first.process.wait(60) == 0
        write(tmp_path / "chains/more.yaml", small("more"))
        eventually(lambda: second.metric("chains", state="running") == 2)
        assert second.metric("decisions_total") == 1


def test_probes_fail_on_stale_data_and_on_a_stuck_loop(inventory, tmp_path):
    adapter, now = connect(Source("mock", inventories=(inventory,)), settings()), [0.0]
    observe, free, stuck = adapter.observe, threading.Event(), threading.Event()

    def hanging():
        if not free.is_set():
            stuck.set()
        free.wait()
        return observe()

    adapter.observe = hanging
    options = service.Options(tmp_path / "chains", ("127.0.0.1", 0), interval=0.01)
    subject = service.Service(settings(controller={"stuckAfter": "200s"}), options, lambda: now[0])
    assert subject.unready()
    free.set()
    (thread := threading.Thread(target=subject.run, args=(adapter,))).start()
    try:
        eventually(lambda: not subject.unready())
        free.clear()
        assert stuck.wait(60)
        now[0] += 100
        assert (bool(subject.unready()), subject.unhealthy()) == (True, None)
        now[0] += 150
        assert "250 s" in subject.unhealthy()
    finally:
        free.set()
        subject.stop()
        thread.join()


@pytest.fixture
def refusal(inventory, monkeypatch):
    monkeypatch.setattr(logs, "log_to_stderr", lambda as_json: None)
    monkeypatch.setattr(service, "run", lambda a, s, options: service.Service(s, options).run(a))

    def of(*arguments):
        usual = ["run", "--inventory", inventory, "--listen", "127.0.0.1:0"]
        error = CliRunner().invoke(app, list(map(str, [*usual, *arguments]))).exception
        assert isinstance(error, InputError), error
        return str(error)

    return of


def test_bad_arguments_are_named(refusal, tmp_path):
    chains = ("--chains", tmp_path / "chains")
    assert "--chains" in refusal()
    assert "not a folder" in refusal("--chains", tmp_path / "typo")
    assert "--interval" in refusal(*chains, "--interval", "0s")
    assert "HOST:PORT" in refusal(*chains, "--listen", "9750")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "cannot listen" in refusal(*chains, "--listen", address)
    config = write(tmp_path / "s.json", {"controller": {"coordination": "mysql://u:secret@db/x"}})
    message = refusal(*chains, "--config", config)
    assert ("redis" in message, "secret" in message) == (True, False)


def test_users_text_cannot_forge_a_log_line():
    record = logging.makeLogRecord({"msg": "a\nb\x1b[2J", "levelname": "INFO", "chain": "web"})
    assert logs._Formatter(as_json=False).format(record).endswith(r"web: a\nb\x1b[2J")
