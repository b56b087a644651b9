"""Help that reads well at 80 columns, and `--stream` for every command that names a stream."""

import inspect
from enum import Enum, EnumType
from pathlib import Path
from typing import Any, get_args

from rich.padding import Padding
from rich.table import Table
from rich.text import Text
from typer.core import TyperCommand, TyperGroup

from dibit.cli._shared.terminal import out

_NAME_WIDTH = 24
_VALUES = {int: "N", float: "NUMBER", Path: "PATH"}


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """A stream that is named by position may be named by `--stream` instead."""
        if any(_is_argument(each) and each.name == "stream" for each in self.params):
            for at, word in enumerate(args):
                flag, equals, name = word.partition("=")
                if flag == "--stream" and (equals or args[at + 1 :]):
                    args = [name or args[at + 1], *args[:at], *args[at + (1 if equals else 2) :]]
                    break
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        arguments = " ".join(_placeholder(each) for each in self.params if _is_argument(each))
        _show(f"{ctx.command_path} {arguments}".strip() + " [OPTIONS]", self.help, _parameters(self))


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            summary = " ".join((command.help or "").split()).partition(". ")[0].removesuffix(".")
            sections.setdefault(_section(command, "Commands"), []).append((name, f"{summary}."))
        _show(f"{ctx.command_path} COMMAND [OPTIONS]", self.help, sections | _parameters(self))
        out.print(f"\n`{ctx.command_path} COMMAND --help` tells more.")


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _section(item: Any, default: str) -> str:
    return title if isinstance(title := getattr(item, "rich_help_panel", None), str) else default


def _placeholder(parameter: Any) -> str:
    return str(parameter.metavar or parameter.name.upper())


def _plain_type(annotation: Any) -> Any:
    """`int` of `Annotated[list[int] | None, …]`. Typer's own record of it differs between its versions."""
    return _plain_type(inner[0]) if (inner := get_args(annotation)) else annotation


def _parameters(command: Any) -> dict[str, list[tuple[str, str]]]:
    sections: dict[str, list[tuple[str, str]]] = {}
    signature: Any = command.callback and inspect.signature(command.callback).parameters
    for each in command.params:
        name, notes, kind = (
            _placeholder(each),
            [each.help or ""],
            _plain_type(signature[each.name].annotation),
        )
        choices = [choice.value for choice in list[Any](kind)] if isinstance(kind, EnumType) else []
        if not _is_argument(each):
            value = each.metavar or ("CHOICE" if choices else _VALUES.get(kind, "TEXT"))
            name = ", ".join([*each.opts, *each.secondary_opts]) + f" {value}" * (not each.is_flag)
        if choices:
            notes.append(f"One of {', '.join(choices)}.")
        default = each.show_default if isinstance(each.show_default, str) else each.default
        if each.required:
            notes.append("Required." * (not _is_argument(each)))
        elif isinstance(default, str | int | float) and default is not False:
            notes.append(f"Default: {default.value if isinstance(default, Enum) else default}.")
        if each.envvar:
            notes.append(f"Variable: {each.envvar}.")
        title = _section(each, "Arguments" if _is_argument(each) else "Options")
        sections.setdefault(title, []).append((name, " ".join(filter(None, notes))))
    return sections


def _show(usage: str, description: str | None, sections: dict[str, list[tuple[str, str]]]) -> None:
    out.print(Text.assemble(("Usage: ", "bold"), usage))
    for paragraph in inspect.cleandoc(description or "").split("\n\n"):
        out.print(f"\n{' '.join(paragraph.split())}")
    width = min(max(len(name) for lines in sections.values() for name, _ in lines), _NAME_WIDTH)
    for title, lines in sections.items():
        grid = Table.grid(padding=(0, 2))
        grid.add_column(style="cyan", width=width)
        for name, text in lines:
            grid.add_row(Text(name), Text(text))
        out.print(f"\n{title}", style="bold")
        out.print(Padding(grid, (0, 0, 0, 2), expand=False))
