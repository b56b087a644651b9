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
            args = _with_stream_first(args)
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


def _with_stream_first(args: list[str]) -> list[str]:
    for at, word in enumerate(args):
        before, after = args[:at], args[at + 1 :]
        if word.startswith("--stream="):
            return [word.removeprefix("--stream="), *before, *after]
        if word == "--stream" and after:
            return [after[0], *before, *after[1:]]
    return args


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _section(item: Any, default: str) -> str:
    title = getattr(item, "rich_help_panel", None)
    return title if isinstance(title, str) else default


def _placeholder(parameter: Any) -> str:
    return str(parameter.metavar or parameter.name.upper())


def _plain_type(annotation: Any) -> Any:
    """`int` of `Annotated[list[int] | None, …]`. Typer's own record of it differs between its versions."""
    inner = get_args(annotation)
    return _plain_type(inner[0]) if inner else annotation


def _parameters(command: Any) -> dict[str, list[tuple[str, str]]]:
    sections: dict[str, list[tuple[str, str]]] = {}
    signature: Any = command.callback and inspect.signature(command.callback).parameters
    for each in command.params:
        kind = _plain_type(signature[each.name].annotation)
        title = _section(each, "Arguments" if _is_argument(each) else "Options")
        sections.setdefault(title, []).append((_name(each, kind), _description(each, kind)))
    return sections


def _name(parameter: Any, kind: Any) -> str:
    """Such as `--out, -o PATH`."""
    if _is_argument(parameter):
        return _placeholder(parameter)
    flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
    if parameter.is_flag:
        return flags
    by_type = "CHOICE" if isinstance(kind, EnumType) else _VALUES.get(kind, "TEXT")
    return f"{flags} {parameter.metavar or by_type}"


def _description(parameter: Any, kind: Any) -> str:
    sentences = [parameter.help] if parameter.help else []
    if isinstance(kind, EnumType):
        sentences.append(f"One of {', '.join(choice.value for choice in list[Any](kind))}.")
    default = parameter.show_default if isinstance(parameter.show_default, str) else parameter.default
    if parameter.required:
        if not _is_argument(parameter):
            sentences.append("Required.")
    elif isinstance(default, str | int | float) and default is not False:
        sentences.append(f"Default: {default.value if isinstance(default, Enum) else default}.")
    if parameter.envvar:
        sentences.append(f"Variable: {parameter.envvar}.")
    return " ".join(sentences)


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
