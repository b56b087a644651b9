"""Picks libdibit where it was compiled, and otherwise plain Python. DIBIT_PURE=1 forces plain Python."""

import os
from importlib import import_module
from types import ModuleType


def _load() -> tuple[ModuleType | None, str]:
    if os.environ.get("DIBIT_PURE", "0") not in ("", "0"):
        return None, "plain Python, as DIBIT_PURE is set"
    try:
        return import_module("dibit_protocol._native"), "libdibit in C"
    except ImportError:
        return None, "plain Python; install again with a C compiler for full speed"


_module, DESCRIPTION = _load()
COMPILED = _module is not None
"""Whether `dibit_protocol._native` may be imported and used."""
