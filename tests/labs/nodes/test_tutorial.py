"""The sessions in docs/tutorial.md print what it says, on real nodes."""

import os
import re
import subprocess
import time

import pytest

from tests.builders import ROOT
from tests.labs.clients import client
from tests.labs.kubernetes.cluster import CHAINFIT
from tests.labs.nodes.cluster import NODES
from tests.labs.nodes.oci import full_name

pytestmark = [pytest.mark.lab, pytest.mark.nodes]

TUTORIAL = (ROOT / "docs/tutorial.md").read_text()


def sessions():
    """The commands of each console block, and a pattern for its output."""
    for block in re.findall(r"^```console\n(.*?)^```", TUTORIAL, re.MULTILINE | re.DOTALL):
        lines = block.splitlines()
        commands = [line.removeprefix("$ ") for line in lines if line.startswith("$ ")]
        output = squeezed(" ".join(line for line in lines if not line.startswith("$ ")))
        yield commands, ".*".join(re.escape(part.strip()) for part in output.split("..."))


def squeezed(text):
    return " ".join(text.split())


def only_looks(commands):
    return all(command.startswith(("kubectl exec", "kubectl get")) for command in commands)


def test_from_nothing_to_a_firewall_that_is_moved(nodes, tmp_path):
    # This stands for the first step, in which the reader builds and loads the image.
    (tag,) = re.findall(r"podman build .* -t (\S+)", TUTORIAL)
    if (built := full_name(nodes.chainfit_image())) != tag:
        for node in NODES:
            nodes.containerd(node, "images", "tag", "--force", built, tag)
    kubeconfig = tmp_path / "kubeconfig"
    kubeconfig.write_text(nodes.kubeconfig.read_text())
    path = os.pathsep.join(map(str, (CHAINFIT.parent, client("kubectl").parent, os.defpath)))
    environment = {"PATH": path, "KUBECONFIG": str(kubeconfig), "HOME": str(tmp_path)}

    def shell(commands):
        script = "\n".join(["exec 2>&1", *commands]).replace("/tmp/", f"{tmp_path}/")
        result = subprocess.run(
            ["bash", "-ec", script], cwd=ROOT, env=environment, capture_output=True, timeout=900
        )
        assert result.returncode == 0, result.stdout.decode()
        return squeezed(result.stdout.decode())

    shell([f"kubectl config set-context --current --namespace={nodes.namespace}"])
    for commands, expected in sessions():
        # A reader is slower than a script, so a look at the cluster may be repeated.
        deadline = time.monotonic() + (120 if only_looks(commands) else 0)
        while not re.fullmatch(expected, printed := shell(commands)):
            assert time.monotonic() < deadline, f"{commands} printed: {printed}"
            time.sleep(1)
