import re

import pytest
from typer.main import get_command

from chainfit.cli.main import app
from tests.released.surface import command

COMMANDS = get_command(app).commands


def test_commands_are_grouped_by_task():
    text = command("--help")
    assert re.search(r"Deploy chains:\n  plan .*\n  apply .*\n  delete ", text)
    assert all(f"\n  {name} " in text for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_flag_and_no_python_type(name):
    text = command(name, "--help")
    assert not re.search(r"<\w+|\{[A-Z]|\bNone\b", text)
    for option in COMMANDS[name].params:
        if option.param_type_name == "option":
            takes_value = re.search(
                rf"{max(option.opts, key=len)} [A-Za-z]", text.split("Options:")[1]
            )
            assert option.opts[0] in text
            assert option.is_flag or takes_value
    assert re.search(rf"\nExample:\n  .*chainfit {name}", text)


def test_a_switch_has_no_placeholder_and_a_choice_lists_its_values():
    text = command("run", "--help")
    assert re.search(r"--dry-run {2,}Only", text)
    assert re.search(r"--log-format FORMAT +text or json", text)
    assert "[OPTIONS] FILE...\n" in command("plan", "--help")
