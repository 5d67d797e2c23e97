"""What deletes a chain, and above all what does not."""

import os
import shutil
from dataclasses import replace

import pytest
import yaml

from chainfit import PlatformError
from chainfit.controller.folder import Folder
from tests.builders import chain, chain_document, cluster, decide, function
from tests.controller.rig import Rig, small

ALL = {"first", "second", "single"}


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path, 8)
    rig.declare(small("first"), small("second"), file="pair.yaml")
    rig.declare(small("single"))
    rig.run(3)
    assert rig.running().keys() == ALL
    rig.adapter.writes.clear()
    return rig


def replaced_by(make):
    def mishap(folder):
        (folder / "single.yaml").unlink()
        make(folder / "single.yaml")

    return mishap


def emptied(folder):
    shutil.rmtree(folder)
    folder.mkdir()


MISHAPS = {
    "folder missing": shutil.rmtree,
    "folder emptied": emptied,
    "file empty": replaced_by(lambda path: path.touch()),
    "only a comment": replaced_by(lambda path: path.write_text("# The chain of\n")),
    "binary": replaced_by(lambda path: path.write_bytes(b"\0\xff" * 99)),
    "dangling link": replaced_by(lambda path: path.symlink_to("nowhere")),
    "pipe": replaced_by(os.mkfifo),
    "moved to a broken file": replaced_by(lambda path: path.with_stem("new").write_text("a: [")),
}


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_mishap_deletes_nothing(rig, mishap, restart):
    MISHAPS[mishap](rig.folder)
    if restart:
        rig.restart()
    rig.run(30)
    assert rig.adapter.writes == []
    assert rig.states()["single"] == "invalid"
    assert rig.metric("source_problems") > 0


@pytest.mark.parametrize("restart", [False, True])
def test_a_file_cut_at_any_point_deletes_nothing(rig, restart):
    text = yaml.safe_dump_all([small("first"), small("second")], sort_keys=False)
    for length in range(0, len(text), 3):
        for content in (text, text[:length]):
            (rig.folder / "pair.yaml").write_text(content)
            if restart:
                rig.restart()
            for _ in range(3):
                rig.loop.cycle()
                rig.now += 20
    assert rig.running().keys() == ALL
    assert "delete" not in dict(rig.adapter.writes)


def test_a_writer_that_pauses_does_not_shorten_a_chain(rig):
    text = yaml.safe_dump(chain_document("single", function("a"), function("b")), sort_keys=False)
    for content, seconds in ((text, 5), (text[: text.index("  - name: b")], 8), (text, 30)):
        (rig.folder / "single.yaml").write_text(content)
        rig.run(seconds)
    assert rig.adapter.writes == [("apply", "single")]


def test_a_removed_file_deletes_its_chains_after_a_grace_also_across_a_restart(rig):
    (rig.folder / "pair.yaml").unlink()
    rig.restart()
    rig.run(9)
    assert rig.running().keys() == ALL
    rig.run(3)
    assert rig.running().keys() == {"single"}


def test_a_chain_leaves_a_file_if_a_later_one_stays(rig):
    rig.declare(small("second"), file="pair.yaml")
    rig.run()
    assert rig.running().keys() == ALL - {"first"}


def test_the_last_chain_of_a_file_goes_once_the_file_is_shown_to_be_whole(rig):
    file = rig.declare(small("first"), file="pair.yaml")
    rig.run(30)
    assert "end it with a line `...`" in rig.message("second")
    file.write_text(f"{file.read_text()}...\n")
    rig.run()
    assert rig.running().keys() == ALL - {"second"}


@pytest.mark.parametrize("with_its_folder", [False, True])
def test_the_only_file_takes_its_chain_along_unless_the_folder_went_too(rig, with_its_folder):
    (rig.folder / "pair.yaml").unlink()
    rig.run()
    emptied(rig.folder) if with_its_folder else (rig.folder / "single.yaml").unlink()
    rig.run()
    assert bool(rig.running()) == with_its_folder


def test_an_empty_folder_that_is_meant_deletes_all(rig):
    emptied(rig.folder)
    (rig.folder / ".keep").touch()
    rig.run()
    assert rig.running() == {}


def test_a_chain_that_moves_to_another_file_is_guarded_there(rig):
    moved = (rig.folder / "single.yaml").rename(rig.folder / "moved.yaml")
    rig.run()
    assert rig.running()["single"].origin == str(moved)
    assert rig.adapter.writes == [("apply", "single")]


def test_an_invalid_or_repeated_chain_holds_up_no_other(rig):
    rig.declare(small("bad", "lots"), small("good"), small("single", 2), file="more.yaml")
    rig.run()
    assert rig.adapter.writes == [("apply", "good")]
    assert "more.yaml:1" in rig.message("bad")
    assert "declared twice" in rig.message("single")


def test_a_file_that_returns_at_the_last_moment_stops_the_deletion(rig):
    (rig.folder / "single.yaml").unlink()
    rig.holding = True
    rig.run()
    assert rig.states()["single"] == "deleting"
    rig.declare(small("single"))
    rig.let_go()
    rig.run()
    assert rig.adapter.writes == []


def test_a_deletion_that_fails_is_tried_again(rig):
    rig.adapter.faults["delete", "single"] = PlatformError("busy")
    (rig.folder / "single.yaml").unlink()
    rig.run()
    assert (rig.states()["single"], rig.message("single")) == ("deleting", "busy")
    rig.adapter.faults.clear()
    rig.run(60)
    assert rig.running().keys() == ALL - {"single"}


def test_the_same_path_for_another_namespace_deletes_nothing(rig):
    deployed = decide(cluster(8), chain("web", function("a"), namespace="one")).placement
    one, two = (
        Folder(rig.folder, n, rig.settings.controller, lambda: rig.now) for n in ("one", "two")
    )
    running = {deployed.key: replace(deployed, origin=f"{one.name}/web.yaml")}
    for rig.now in (0, 3600):
        readings = one.read(running), two.read(running)
    assert [any(d.gone for d in reading.declarations) for reading in readings] == [True, False]
