"""Picks libdibit where it was compiled, and otherwise plain Python. DIBIT_PURE=1 forces plain Python."""

import os
from importlib import import_module
from types import ModuleType


def _load() -> tuple[ModuleType | None, str]:
    if os.environ.get("DIBIT_PURE", "0") not in ("", "0"):
        return None, "plain Python, as DIBIT_PURE is set"
    try:
        return import_module("dibit_protocol._native"), "libdibit in C"
    except ModuleNotFoundError:
        return None, "plain Python, as the C code was not compiled; `pip install -v --no-cache-dir` tells why"
    except ImportError as error:
        return None, f"plain Python, as the C code does not load: {error}"


_module, DESCRIPTION = _load()
COMPILED = _module is not None
"""Whether `dibit_protocol._native` may be imported and used."""
