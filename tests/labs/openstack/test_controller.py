"""`chainfit run` from a folder against the cloud."""

import pytest

from chainfit import plan
from chainfit.interfaces import Interrupted
from tests.adapters.openstack.placements import chain, document
from tests.controller.process import controllers, write
from tests.labs.openstack.cloud import eventually

pytestmark = [pytest.mark.lab, pytest.mark.openstack]


def test_a_folder_runs_through_a_change_of_leader_and_leaves_nothing(lab, tmp_path):
    empty, folder = lab.contents(), tmp_path / "chains"
    file = write(folder / "web.yaml", document("web", "a", "b"))
    (folder / ".keep").touch()
    block = {"removeAfter": "1s", "coordination": f"file://{tmp_path}/locks"}
    config = write(tmp_path / "settings.json", {"controller": block})
    arguments = ["--openstack", "--chains", folder, "--config", config, "--interval", "3s"]
    with controllers(tmp_path, *arguments, environment=lab.environment) as start:
        first = start()
        eventually(lambda: first.said("leading"))
        second = start()
        eventually(lambda: lab.stacks() and second.said("standing by"))
        first.kill()
        eventually(lambda: second.metric("chains", state="running"))
        ids = lab.ids()
        assert sorted(ids) == ["web-a-0", "web-b-0"]
        assert lab.steering() == {"chainfit_web": [["web-a-0"], ["web-b-0"]]}

        file = file.rename(folder / "renamed.yaml")
        eventually(lambda: second.metric("decisions_total", result="adopted"))
        cycles, stacks = second.metric("loop_duration_seconds_count"), lab.stacks()
        eventually(lambda: second.metric("loop_duration_seconds_count") >= cycles + 3)
        assert (lab.ids(), lab.stacks()) == (ids, stacks)
        assert second.metric("decisions_total", result="adopted") == 1

        file.unlink()
        eventually(lambda: second.said("deleted"))
        assert lab.contents() == empty


def test_a_deposed_leader_writes_nothing(lab, adapter):
    def deposed(writing):
        if writing:
            raise Interrupted

    adapter.guard(deposed)
    (placement,) = plan(adapter.observe(), [chain("web", "a")]).placements
    with pytest.raises(Interrupted):
        adapter.apply(placement)
    assert not lab.stacks()
