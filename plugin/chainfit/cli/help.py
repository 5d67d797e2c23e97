"""`--help` in the usual plain layout, with commands and flags under headings.

Typer's own layouts show Python types, such as `<bool>` on a switch, or have no headings.
"""

import inspect
from collections import defaultdict
from typing import Any

from typer.core import TyperCommand, TyperGroup

_EXAMPLE = "Example: "

Rows = list[tuple[str, str]]


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (p for p in self.get_params(ctx) if p.param_type_name == "argument")
        return ["[OPTIONS]", *map(_placeholder, arguments)]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_help(self, ctx, formatter, {})


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, Rows] = defaultdict(list)
        width = max(map(len, self.commands))
        for name, command in self.commands.items():
            summary = (command.help or "").partition("\n")[0].partition(". ")[0].rstrip(".")
            sections[_heading(command, "Commands")].append((name.ljust(width), summary))
        _write_help(self, ctx, formatter, sections)


def _write_help(command: Any, ctx: Any, formatter: Any, commands: dict[str, Rows]) -> None:
    paragraphs = inspect.cleandoc(command.help or "").split("\n\n")
    command.format_usage(ctx, formatter)
    for paragraph in paragraphs:
        if not paragraph.startswith(_EXAMPLE):
            formatter.write_paragraph()
            formatter.write_text(paragraph)
    sections: dict[str, Rows] = defaultdict(list, {**commands, "Arguments": [], "Options": []})
    for parameter in command.get_params(ctx):
        if parameter.param_type_name == "option":
            sections[_heading(parameter, "Options")].append(_option_row(parameter))
        elif parameter.help:
            sections["Arguments"].append((_placeholder(parameter), parameter.help))
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows)
    for paragraph in paragraphs:
        if paragraph.startswith(_EXAMPLE):
            # Not wrapped, so that it can be copied.
            formatter.write(f"\nExample:\n  {' '.join(paragraph.removeprefix(_EXAMPLE).split())}\n")


def _heading(item: Any, default: str) -> str:
    heading = getattr(item, "rich_help_panel", None)
    return heading if isinstance(heading, str) else default


def _placeholder(parameter: Any) -> str:
    return str(parameter.metavar or parameter.name.rpartition("_")[2].upper())


def _option_row(option: Any) -> tuple[str, str]:
    flags = ", ".join(sorted([*option.opts, *option.secondary_opts], key=len))
    indent = "    " if flags.startswith("--") else ""
    words = [option.help or ""]
    if option.is_flag:
        return indent + flags, words[0]
    if option.default is not None:
        words.append(f"Default: {option.default}.")
    if option.envvar:
        words.append(f"Also read from ${option.envvar}.")
    return f"{indent}{flags} {_placeholder(option)}", " ".join(words).strip()
