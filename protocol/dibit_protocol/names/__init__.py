"""What programs and pickles call things: the public names of today, and the old ones of each release."""

import sys
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)


def public(cls: _Class) -> _Class:
    """Make `dibit` the module of a class that `dibit` exports, so that a pickle names no internal path."""
    # Doctest passes over a class of another module, unless `__test__` lists it.
    vars(sys.modules[cls.__module__]).setdefault("__test__", {})[cls.__name__] = cls
    cls.__module__ = "dibit"
    return cls
