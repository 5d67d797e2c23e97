"""A wheel and a git URL, each installed outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.builders import EXAMPLES, ROOT
from tests.test_docs import blocks, commands

pytestmark = pytest.mark.lab


README = ROOT / "README.md"


def run(*command, **options):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=1200, **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(params=["wheel", "git"])
def package(request, tmp_path):
    if request.param == "git":
        return f"git+{ROOT.resolve().as_uri()}"
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path / "dist", cwd=ROOT)
    return next((tmp_path / "dist").glob("*.whl"))


def run_the_readme(folder):
    """Its commands for a live cluster run on an example's inventory instead."""
    environment = {
        "PATH": f"{folder}/env/bin{os.pathsep}{os.defpath}",
        "HOME": folder,
        "LANG": "C.UTF-8",
    }
    for session in blocks(README, "console"):
        command, output = session.removeprefix("$ ").split("\n", 1)
        assert run("sh", "-c", command, cwd=folder, env=environment) == output
    source = "--inventory examples/clusters/fragmented.yaml --state state.json"
    ours = [command for command in commands(README) if command.startswith("chainfit")]
    assert ours
    for command in ours:
        offline = re.sub("--kubernetes|--openstack", source, command)
        # With a second command, bash stays the parent, from which completion learns the shell.
        run("bash", "-ec", f"{offline}\ntrue", cwd=folder, env=environment)


def test_it_installs_into_a_clean_environment_and_runs_the_readme(package, tmp_path):
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    run(
        "env/bin/pip",
        "install",
        "--no-compile",
        "-c",
        ROOT / "constraints.txt",
        package,
        cwd=tmp_path,
    )
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    run_the_readme(tmp_path)
    plan = (
        "env/bin/chainfit",
        "plan",
        "examples/web-shield.yaml",
        "--inventory",
        "examples/clusters/fragmented.yaml",
        "-o",
    )
    assert json.loads(run(*plan, "json", cwd=tmp_path))["chains"][0]["status"] == "placed"
    for output, mark in (
        ("kubernetes", "kind: Deployment"),
        ("heat", "OS::Nova::Server"),
        ("html", "<svg"),
    ):
        assert mark in run(*plan, output, cwd=tmp_path)
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    assert not {"plugin", "adapters", "tests"} & {path.name for path in packages.iterdir()}
    shutil.rmtree(tmp_path / "env")


def test_the_demo_installs_no_development_tools():
    planned = run("make", "--dry-run", "--always-make", "demo", cwd=ROOT)
    (install,) = (line for line in planned.splitlines() if "pip install" in line)
    assert install.endswith(" -e .")
