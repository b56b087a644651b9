"""The tests of the C loops once more, under the address and undefined-behaviour sanitizers."""

import os
import sys

import pytest

from support.installing import call
from support.tools import ROOT, program

CHECKS = ["-O1", "-g", "-fno-wrapv", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
FILES = ["tests/aggregator/fold/test_compiled_fold.py", "tests/aggregator/fold/test_moments.py"]

BUILD = """
import pathlib, sys, hatch_build
print(hatch_build.compile_into(pathlib.Path(sys.argv[1]), sys.argv[2:]))
"""
RUN = """
import importlib.util, sys, pytest
spec = importlib.util.spec_from_file_location("dibit_protocol._native", sys.argv[1])
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
from dibit_protocol import _native, native
assert native.COMPILED and _native.__file__ == sys.argv[1]
sys.exit(pytest.main(sys.argv[2:]))
"""


@pytest.mark.timeout(900)
def test_the_loops_stay_in_bounds_and_do_nothing_undefined(tmp_path):
    compiler = program("gcc")
    linking = os.environ | {"CC": compiler, "LDFLAGS": "-fsanitize=address,undefined"}
    built = call(sys.executable, "-c", BUILD, tmp_path, *CHECKS, cwd=ROOT, env=linking).splitlines()[-1]
    watching = os.environ | {
        # Python itself is built without the sanitizer, whose library must be loaded first.
        "LD_PRELOAD": call(compiler, "-print-file-name=libasan.so").strip(),
        "ASAN_OPTIONS": "detect_leaks=0",
        # Python's own allocator would hide the ends of small buffers.
        "PYTHONMALLOC": "malloc",
    }
    # A sanitizer's report would be lost with the captured output, as it ends the process.
    options = ["--capture=no", "-m", "not slow", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'inner'}"]
    assert " passed" in call(sys.executable, "-c", RUN, built, *options, *FILES, cwd=ROOT, env=watching)
