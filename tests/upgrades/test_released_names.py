"""Every module, name, argument, command and flag that each release has under `dibit`."""

import importlib
import inspect
import json

import pytest
import typer

from dibit.cli import app

# By dotted name, all that is public in each module under `dibit`, with the parameters of what can be called.
SURFACE = """
import ast, importlib, inspect, json, pkgutil, re, dibit, typer
from dibit.cli import app

def parameters(thing):
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    if not (inspect.isfunction(thing) or inspect.isclass(thing)):
        return []
    plain = (type(None), bool, int, float, str, tuple)
    return [[p.name, p.kind, repr(p.default) if isinstance(p.default, plain) else None] for p in found]

names, flags = {}, {}
for module in ["dibit", *(found.name for found in pkgutil.walk_packages(dibit.__path__, "dibit."))]:
    if module == "dibit.__main__":
        continue
    loaded = importlib.import_module(module)
    source, names[module + ":"] = inspect.getsource(loaded), []
    # What it only imports of dibit's own must stay importable. The parameters are its home's to promise.
    for line in ast.parse(source).body:
        if isinstance(line, ast.ImportFrom) and (line.level or line.module.startswith("dibit")):
            names |= {f"{module}:{each.asname or each.name}": None for each in line.names}
    for name in dir(loaded):
        defined = re.search(rf"^(def |class )?{name}( =|:|\\()", source, re.MULTILINE)
        if not name.startswith("_") and (defined or name in getattr(loaded, "__all__", ())):
            thing = getattr(loaded, name)
            names[f"{module}:{name}"] = parameters(thing)
            for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                if not member.startswith("_"):
                    names[f"{module}:{name}.{member}"] = parameters(value)

def walk(command, path):
    flags[path] = [flag for parameter in command.params for flag in parameter.opts + parameter.secondary_opts]
    for name, child in getattr(command, "commands", {}).items():
        walk(child, f"{path} {name}")

walk(typer.main.get_command(app), "")
print(json.dumps([names, flags]))
"""

# These show 1.0's order of parameters, and wrap a function that has 1.1's.
IN_BOTH_ORDERS = {"dibit.cli.manage:create_array", "dibit.cli.manage:send"}


@pytest.fixture(scope="module")
def surface(released):
    return json.loads(released.run(SURFACE))


def fault(name, parameters, version):
    module, _, path = name.partition(":")
    try:
        thing = importlib.import_module(module)
        for part in filter(None, path.split(".")):
            thing = getattr(thing, part)
    except (ImportError, AttributeError):
        return "is gone"
    if parameters is None:
        return None
    if version == "1.1" and name in IN_BOTH_ORDERS:
        thing = thing.__wrapped__
    today = inspect.signature(thing).parameters if parameters else {}
    for place, (parameter, kind, default) in enumerate(parameters):
        if parameter not in today:
            return f"lacks {parameter}"
        if kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD and list(today)[place] != parameter:
            return f"has {parameter} in another place"
        # None or a marker may stand for a default that depends on a new argument.
        value = today[parameter].default
        if default and value is not None and type(value).__module__ == "builtins" and repr(value) != default:
            return f"has another default for {parameter}"
    known = {parameter for parameter, _, _ in parameters}
    for new in today.values():
        if (
            new.name not in known
            and new.default is new.empty
            and new.kind not in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        ):
            return f"requires {new.name}"
    return None


def test_every_module_name_and_argument_is_still_there(surface, released):
    names, _ = surface
    assert {"dibit:Sensor.add_many", "dibit.sending:", "dibit.launch:Child"} <= set(names)
    assert names["dibit.client:Estimate"] is None, "What it imports is listed too."
    faults = [f"{name} {found}" for name in names if (found := fault(name, names[name], released.version))]
    assert not faults, "\n".join(faults)


def test_every_command_and_flag_is_still_there(surface):
    _, flags = surface
    assert "--db" in flags[" serve"]
    for path, old in flags.items():
        command = typer.main.get_command(app)
        for name in path.split():
            command = command.commands[name]
        assert set(old) <= {flag for each in command.params for flag in each.opts + each.secondary_opts}, path
