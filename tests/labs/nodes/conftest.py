import os
import warnings
from pathlib import Path

import pytest

from tests.labs.nodes.building import IN_CI
from tests.labs.nodes.cluster import running_nodes, why_it_cannot_run


@pytest.fixture(scope="session")
def nodes_lab(tmp_path_factory):
    """NODES_LAB names a folder whose lab is used, or started, and left running."""
    if reason := why_it_cannot_run():
        message = f"NOTHING WAS TESTED ON REAL NODES. This machine cannot run their lab: {reason}"
        if IN_CI:
            pytest.fail(message)
        warnings.warn(message, stacklevel=1)
        pytest.skip(message)
    kept = os.environ.get("NODES_LAB")
    folder = Path(kept).resolve() if kept else tmp_path_factory.mktemp("nodes")
    with running_nodes(folder, keep=bool(kept)) as lab:
        yield lab


@pytest.fixture
def nodes(nodes_lab, monkeypatch):
    """Three empty nodes and a new namespace. The test runs inside the lab's network."""
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("NO_PROXY", "*")
    with nodes_lab.network():
        nodes_lab.reset()
        yield nodes_lab
