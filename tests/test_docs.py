"""The commands, files and links in the docs."""

import importlib.util
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml

from chainfit import ServiceChain, Settings, load_settings
from chainfit.cli.main import app
from chainfit.model.inventory import Inventory
from chainfit.simulation.scenario import Scenario
from tests.builders import EXAMPLES, ROOT, run_chainfit

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line.removeprefix(".venv/bin/") for line in lines if line.strip()]


def runs_offline_and_ends(command):
    return "--inventory" in command or re.match("chainfit (validate|schema|--version)", command)


@pytest.fixture
def shell(tmp_path):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def shell(command):
        result = subprocess.run(
            command,
            shell=True,
            cwd=tmp_path,
            env={"PATH": path},
            capture_output=True,
            encoding="utf-8",
            check=False,
        )
        assert result.returncode == 0, (command, result.stderr)
        return result.stdout

    return shell


@every_page
def test_commands_run_or_if_they_need_a_cluster_or_minutes_at_least_parse(page, shell):
    program = typer.main.get_command(app)
    for command in commands(page):
        words = shlex.split(re.split(r" [|>#]", command)[0])
        if words[0] == "chainfit" and words[1] in program.commands:
            program.commands[words[1]].make_context(words[1], words[2:])
            own_files = all(
                (ROOT / w).exists() for w in words if w.startswith(("examples", "deploy"))
            )
            assert own_files, command
            if (
                runs_offline_and_ends(command)
                and words[1] != "run"
                and "cluster.json" not in command
            ):
                shell(command)
        elif words[:2] == ["python", "-m"]:
            assert importlib.util.find_spec(words[2]), command
        elif words[0] == "make":
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()


def test_the_readme_shows_real_output(shell):
    (block,) = blocks(ROOT / "README.md", "console")
    command, output = block.split("\n", 1)
    assert shell(command.removeprefix("$ ")) == output


def test_the_python_example_runs():
    (code,) = blocks(ROOT / "docs/architecture.md", "python")
    assert "web-shield-ids-0 node-" in subprocess.check_output(
        [sys.executable, "-c", code], cwd=ROOT, text=True
    )


def test_the_yaml_in_the_docs_is_valid_and_the_stated_defaults_are_the_real_ones(tmp_path):
    found = [
        block for page in PAGES for block in blocks(page, "yaml") if "kustomization" not in block
    ]
    for number, block in enumerate(found):
        (tmp_path / f"{number}.yaml").write_text(block)
        if yaml.safe_load(block).keys() & {"scarceBand", "kubernetes"}:
            assert load_settings(tmp_path / f"{number}.yaml") == Settings()
    result = run_chainfit("validate", tmp_path)
    assert result.stdout.count(": valid") == len(found), result.stderr


def test_every_field_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    for kind in (ServiceChain, Inventory, Settings, Scenario):
        schema = kind.model_json_schema()
        for name, part in {kind.__name__: schema, **schema["$defs"]}.items():
            if not name.endswith("Record") and name != "Toleration":
                assert [
                    f for f in part.get("properties", ()) if not re.search(rf"\b{f}\b", text)
                ] == []


@every_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
