"""`--make-room` and `--preempt` reach the planner, and `plan` changes nothing with them."""

import json

import pytest
from typer.testing import CliRunner

from chainfit.cli.main import app
from tests.builders import chain_document, function, host, inventory_document
from tests.controller.process import write


@pytest.fixture
def ask(tmp_path):
    """Two hosts of 8 CPU, each with a chain of 3."""
    inventory = tmp_path / "cluster.json"
    source = ["--inventory", str(inventory), "--state", str(tmp_path / "state.json"), "-o", "json"]

    def ask(command, name, cpu, *flags, priority=0):
        document = chain_document(name, function("a", cpu), priority=priority)
        file = write(tmp_path / "chain.json", document)
        result = CliRunner().invoke(app, [command, str(file), *flags, *source])
        return result.exit_code, json.loads(result.stdout)

    for name in ("h0", "h1"):
        write(
            inventory,
            inventory_document(*(host(h, 8, schedulable=h == name) for h in ("h0", "h1"))),
        )
        ask("apply", f"on-{name}", 3)
    write(inventory, inventory_document(8, 8))
    return ask


def test_make_room_moves_once(ask):
    assert ask("apply", "video", 7)[0] == 3
    for command, moves in (("plan", 1), ("apply", 1), ("apply", 0)):
        status, plan = ask(command, "video", 7, "--make-room")
        assert (status, len(plan["migrations"])) == (0, moves)


def test_preempt_removes_once_and_only_where_moves_are_not_enough(ask):
    assert not ask("apply", "video", 7, "--preempt", priority=9)[1].get("preempted")
    assert ask("apply", "voice", 5, "--make-room", priority=9)[0] == 3
    for command, removed in (("plan", 1), ("apply", 1), ("apply", 0)):
        status, plan = ask(command, "voice", 5, "--preempt", priority=9)
        assert (status, [p["by"] for p in plan.get("preempted", [])]) == (0, ["voice"] * removed)
