"""Compiles the C code into `dibit_protocol._native`, as a step of building a wheel.

Without a compiler the wheel is plain Python, unless REQUIRE_C=1. STRICT_C=1 makes warnings errors. Run as a
script, this rebuilds the extension in a checkout, with warnings as errors.
"""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension
from setuptools.errors import BaseError, CCompilerError

ROOT = Path(__file__).parent
PACKAGE = ROOT / "protocol" / "dibit_protocol"
# -O3 vectorises loops, and the two -fno flags let it do so where they compare floats. No flag may change a
# result or name a processor: fused multiply-adds would round differently from machine to machine.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off", "-fvisibility=hidden"]
STRICT = ["-Wall", "-Wextra", "-Wshadow", "-Werror"]


def compile_into(folder: Path, more_flags: Sequence[str] = ()) -> Path:
    sources = sorted([*ROOT.glob("libdibit/*.c"), *PACKAGE.rglob("*.c")])
    extension = Extension(
        "_native",
        list(map(str, sources)),
        include_dirs=[str(ROOT / "libdibit")],
        # Microsoft's compiler has other flags, and optimises by default.
        extra_compile_args=[] if sys.platform == "win32" else [*FLAGS, *more_flags],
    )
    command: Any = Distribution({"ext_modules": [extension]}).get_command_obj("build_ext")
    command.build_lib = command.build_temp = str(folder)
    command.ensure_finalized()
    command.run()
    return Path(command.get_ext_fullpath("_native"))


def put_in_checkout(built: Path | None) -> None:
    # Removed and not overwritten, which would crash the processes that have it loaded.
    for old in [*PACKAGE.glob("_native*.so"), *PACKAGE.glob("_native*.pyd")]:
        if built is None or old.name == built.name:
            old.unlink()
    if built:
        shutil.copy(built, PACKAGE)


def announce(message: str) -> None:
    print(message, file=sys.stderr)
    # pip hides the output of a build that succeeds.
    if not sys.stderr.isatty():
        with contextlib.suppress(OSError), open("CON" if os.name == "nt" else os.ctermid(), "w") as terminal:  # noqa: PTH123
            print(f"\n{message}", file=terminal)


class NativeHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        built = None
        try:
            built = compile_into(Path(self._scratch.name), STRICT if os.environ.get("STRICT_C") else [])
        except (BaseError, CCompilerError, OSError) as error:
            if os.environ.get("REQUIRE_C"):
                raise
            announce(
                f"dibit's C code was not compiled: {str(error)[-200:]}\nPlain Python takes its place, with "
                "the same results, slowly. For speed, install a C compiler and Python's headers, and install "
                "dibit again with --no-cache-dir."
            )
        if version == "editable":
            put_in_checkout(built)
        elif built:
            build_data["force_include"][str(built)] = f"dibit_protocol/{built.name}"
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        try:
            put_in_checkout(compile_into(Path(scratch), STRICT))
        except (BaseError, CCompilerError) as failure:
            sys.exit(str(failure))
