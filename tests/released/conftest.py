import os

import pytest

from tests.builders import ROOT

ENTRY_POINTS = """[chainfit.adapters]
shelf = tests.released.shelf:connect
shelf-at-once = tests.released.shelf:connect
"""


@pytest.fixture
def shelf(tmp_path, monkeypatch):
    """Installs the third-party adapter, for child processes too. Returns the file of its state."""
    site = tmp_path / "site"
    package = site / "shelf-1.0.dist-info"
    package.mkdir(parents=True)
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: shelf\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", f"{site}{os.pathsep}{ROOT}", prepend=os.pathsep)
    monkeypatch.setenv("SHELF_STATE", str(tmp_path / "shelf.json"))
    return tmp_path / "shelf.json"
