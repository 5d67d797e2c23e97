"""All that release 0.1.0 offered to programs is still there."""

import json
from pathlib import Path

import pytest

from tests.released.surface import PARTS

RELEASED = json.loads(Path(__file__).with_name("surface-0.1.0.json").read_text())


@pytest.mark.parametrize("part", RELEASED)
def test_nothing_released_is_gone(part):
    assert sorted(set(RELEASED[part]) - set(PARTS[part]())) == []
