"""Calls from Python to the two commands whose parameters stand in another order in 1.1 than in 1.0."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

Command = Callable[..., None]


def in_both_orders(
    first: Sequence[str], is_later: Callable[[Sequence[Any]], bool]
) -> Callable[[Command], Command]:
    """Lets a command whose parameters stand as in 1.1 take them by position as in 1.0, which `first` lists.

    A call is 1.1's if 1.0 could not have taken it, or if `is_later` says so of its positional arguments.
    """

    def decorate(command: Command) -> Command:
        later = inspect.signature(command)
        added = [each for name, each in later.parameters.items() if name not in first]
        added_names = {each.name for each in added}

        @wraps(command)
        def either(*arguments: Any, **keywords: Any) -> None:
            named = dict(zip(first, arguments, strict=False))
            fits_first = len(arguments) <= len(first) and not named.keys() & keywords.keys()
            # Where only 1.1's order would give a parameter twice, a keyword that 1.0 lacked settles nothing.
            fits_later = not set(list(later.parameters)[: len(arguments)]) & keywords.keys()
            looks_later = bool(added_names & keywords.keys()) or is_later(arguments)
            if not fits_first or (fits_later and looks_later):
                command(*arguments, **keywords)
            else:
                command(**named, **keywords)

        reordered = [*(later.parameters[name] for name in first), *added]
        either.__signature__ = later.replace(parameters=reordered)  # type: ignore[attr-defined]
        return either

    return decorate
