"""What a test can reach, read from its code: its own, its fixtures', and that of the helpers they name."""

import inspect
from functools import cache
from pathlib import Path
from types import CodeType

_TESTS = str(Path(__file__).parents[1])


def names_reached(item):
    """The globals and attributes that the test's code and its helpers' code mention."""
    fixtures = item._fixtureinfo.name2fixturedefs.values()
    functions = [definition.func for definitions in fixtures for definition in definitions]
    # The shared fixtures adapt to the test, so what they mention says nothing about it.
    functions = [function for function in functions if function.__module__ != "support.fixtures"]
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else []
    starts = [getattr(item, "function", None), *functions, *parameters]
    return set().union(*(_names_from(function) for start in starts for function in _functions_of(start)))


@cache
def _names_from(start):
    names, seen, waiting = set(), {start}, [start]
    while waiting:
        function = waiting.pop()
        mentioned = _names_in(function.__code__)
        names |= mentioned
        helpers = {helper for name in mentioned for helper in _functions_of(function.__globals__.get(name))}
        waiting += helpers - seen
        seen |= helpers
    return names


def _names_in(code):
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*map(_names_in, inner))


def _functions_of(thing):
    """A function, or the methods of a class, as far as they are written under tests/."""
    members = vars(thing).values() if inspect.isclass(thing) else [thing]
    functions = [inspect.unwrap(member) for member in members if inspect.isroutine(member)]
    return [
        function
        for function in functions
        if inspect.isfunction(function) and function.__code__.co_filename.startswith(_TESTS)
    ]
