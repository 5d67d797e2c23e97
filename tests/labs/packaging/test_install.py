"""A wheel and a git URL, each installed outside the checkout."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.builders import EXAMPLES, ROOT

pytestmark = pytest.mark.lab


def run(*command, cwd):
    result = subprocess.run(
        list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=1200, check=False
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(params=["wheel", "git"])
def package(request, tmp_path):
    if request.param == "git":
        return f"git+{ROOT.resolve().as_uri()}"
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path / "dist", cwd=ROOT)
    return next((tmp_path / "dist").glob("*.whl"))


def test_it_installs_into_a_clean_environment_and_plans(package, tmp_path):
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
