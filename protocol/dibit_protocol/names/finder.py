"""Serves the table of old names to `import` and to pickle, and imports nothing until it is asked for one.

An old module is today's module itself and not a copy, so what a program sets on either is seen in both.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from dibit_protocol.names.old import OLD_NAMES


def _old_attributes() -> dict[str, dict[str, str]]:
    """By today's module, the attributes that it has lost, with their homes. A package has lost modules."""
    found: dict[str, dict[str, str]] = {}
    for old, home in OLD_NAMES.items():
        module, _, name = old.rpartition(":" if ":" in old else ".")
        found.setdefault(OLD_NAMES.get(module, module), {})[name] = home
    return found


_ATTRIBUTES = _old_attributes()


def old_attribute(module: str, name: str) -> Any:
    """What `module.name` was in a release. A module that has a `__getattr__` of its own ends it with this."""
    home = _ATTRIBUTES.get(module, {}).get(name)
    if home is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    path, _, attribute = home.partition(":")
    found = import_module(path)
    return getattr(found, attribute) if attribute else found


class _Moved:
    """Loads a module that has moved."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # `import` gives whatever it finds in sys.modules afterwards.
        sys.modules[module.__name__] = import_module(OLD_NAMES[module.__name__])


class _WithOldAttributes:
    """Loads a module that has lost attributes. Without a `loader`, they are all that is left of it."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = ModuleType(spec.name)
        vars(module)["__getattr__"] = partial(old_attribute, spec.name)
        return module

    def exec_module(self, module: ModuleType) -> None:
        if self._loader is not None:
            self._loader.exec_module(module)

    def __getattr__(self, name: str) -> Any:
        """Tracebacks, `runpy` and `importlib.resources` ask a loader for more."""
        return getattr(self._loader, name)


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in OLD_NAMES and name not in _ATTRIBUTES:
            return None
        if name in OLD_NAMES:
            moved: Any = _Moved()
            return ModuleSpec(name, moved)
        others = (finder.find_spec(name, path, target) for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, others), None) or ModuleSpec(name, None)
        loader: Any = _WithOldAttributes(spec.loader)
        spec.loader = loader
        return spec


def install() -> None:
    # First, as a module that still exists must get its old attributes too.
    sys.meta_path.insert(0, _Finder())
