"""Compiles the C code into `dibit_protocol._native`, as a step of building a wheel.

If that fails the wheel is plain Python, unless REQUIRE_C=1. STRICT_C=1 makes warnings errors. Run as a
script, this rebuilds the extension in a checkout, with warnings as errors.
"""

import contextlib
import os
import re
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError, PlatformError

ROOT = Path(__file__).parent
PACKAGE = ROOT / "protocol" / "dibit_protocol"
# -O3 vectorises loops, and the two -fno flags let it do so where they compare floats. No flag may change a
# result or name a processor: fused multiply-adds would round differently from machine to machine.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off", "-fvisibility=hidden"]
STRICT = ["-Wall", "-Wextra", "-Wshadow", "-Werror"]
# Microsoft's compiler optimises by default, but knows `restrict` only as C11, and would read the
# comments' signs in the machine's code page.
MSVC_FLAGS = ["/std:c11", "/utf-8"]

FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
# With the limited API, one build serves every CPython from 3.11 on. Free-threaded Python refuses it.
LIMITED_API = sys.implementation.name == "cpython" and not FREE_THREADED
LIMITED_VERSION, LIMITED_TAG = "0x030B0000", "cp311-abi3"


class NotCompiledError(Exception):
    """Its message names the cause, and the remedy where one is known."""


class BuildExtension(build_ext):
    def build_extension(self, ext: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            ext.extra_compile_args = MSVC_FLAGS
        elif not shutil.which(name := self.compiler.compiler_so[0]):
            raise NotCompiledError(f"The C compiler `{name}` was not found. Install it, or name one in CC.")
        super().build_extension(ext)


def macros() -> list[tuple[str, str | None]]:
    if FREE_THREADED:
        # On Windows, Python's headers leave this to the build.
        return [("Py_GIL_DISABLED", "1")]
    return [("Py_LIMITED_API", LIMITED_VERSION)] if LIMITED_API else []


@contextlib.contextmanager
def output_copied_to(log: Path) -> Iterator[None]:
    """The compiler writes to this process's descriptors: GCC to the second, and MSVC to the first."""
    originals = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        with log.open("wb") as file:
            for descriptor in originals:
                os.dup2(file.fileno(), descriptor)
        yield
    finally:
        for descriptor, original in originals.items():
            os.dup2(original, descriptor)
            os.close(original)
        sys.stderr.write(log.read_text(errors="replace"))


def cause_of(error: Exception, output: str) -> str:
    if isinstance(error, PlatformError):
        return str(error)
    lines = output.splitlines()
    complaints = [line for line in lines if re.search(r"\berror\b|\bld: ", line)]
    first = next(iter(complaints or lines), str(error))
    if re.search(r"Python\.h\W+(No such file|file not found)", first):
        return "Python's headers were not found. Install them: on Debian, they are in python3-dev."
    return f"The compiler failed: {first}"


def compile_into(folder: Path, more_flags: Sequence[str] = (), *, abi3_name: bool = False) -> Path:
    sources = sorted([*ROOT.glob("libdibit/*.c"), *PACKAGE.rglob("*.c")])
    extension = Extension(
        "_native",
        list(map(str, sources)),
        include_dirs=[str(ROOT / "libdibit")],
        define_macros=macros(),
        extra_compile_args=[*FLAGS, *more_flags],
        py_limited_api=abi3_name,
    )
    command = BuildExtension(Distribution({"ext_modules": [extension]}))
    command.build_lib = command.build_temp = str(folder)
    command.ensure_finalized()
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "compiler.log"
    try:
        with output_copied_to(log):
            command.run()
    except (BaseError, CCompilerError, OSError) as error:
        raise NotCompiledError(cause_of(error, log.read_text(errors="replace"))) from error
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
        flags = STRICT if os.environ.get("STRICT_C") else []
        # In a checkout the file's name keeps the processor, so that builds for several can lie side by side.
        abi3 = LIMITED_API and version != "editable"
        built = None
        try:
            built = compile_into(Path(self._scratch.name), flags, abi3_name=abi3)
        except NotCompiledError as error:
            if os.environ.get("REQUIRE_C"):
                raise
            announce(
                f"dibit's C code was not compiled. {error}\nPlain Python takes its place, with the same "
                "results, slowly. For speed, mend that and install dibit again with --no-cache-dir."
            )
        if version == "editable":
            put_in_checkout(built)
        elif built:
            build_data["force_include"][str(built)] = f"dibit_protocol/{built.name}"
            build_data.update(pure_python=False, infer_tag=True)
            if abi3:
                platform = self.build_config.builder.get_best_matching_tag().split("-")[-1]
                build_data["tag"] = f"{LIMITED_TAG}-{platform}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        try:
            put_in_checkout(compile_into(Path(scratch), STRICT))
        except NotCompiledError as failure:
            sys.exit(str(failure))
