"""hatch_build.py where the build fails, and what can be tried of compilers and Pythons that are absent."""

import importlib.util
import os
import subprocess
import sys
import sysconfig

import pytest

from support.installing import call
from support.tools import ROOT, program

pytestmark = pytest.mark.slow
C_FILES = [*ROOT.glob("libdibit/*.c"), *ROOT.glob("protocol/**/*.c")]


def load_hook():
    pytest.importorskip("hatchling")
    spec = importlib.util.spec_from_file_location("hatch_build", ROOT / "hatch_build.py")
    spec.loader.exec_module(hook := importlib.util.module_from_spec(spec))
    return hook


def failure(folder, flags=(), **environment):
    program("gcc")
    script = "import hatch_build as h, pathlib, sys; h.compile_into(pathlib.Path(sys.argv[1]), sys.argv[2:])"
    command = [sys.executable, "-c", script, folder, "-O0", *flags]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)
    return done.stderr.split("NotCompiledError: ")[-1]


def test_a_compiler_that_fails_is_quoted_and_not_asked_for(tmp_path):
    assert "-fno-such-flag" in failure(tmp_path / "compiling", ["-fno-such-flag"])
    said = failure(tmp_path / "linking", LDFLAGS="-lno-such-library")
    assert "cannot find -lno-such-library" in said
    assert "Install" not in said


def test_missing_headers_are_named(tmp_path):
    compiler = tmp_path / "gcc-without-python"
    compiler.write_text(
        '#!/bin/sh\nfor each; do shift; case $each in -I*python3*) ;; *) set -- "$@" "$each";; esac; done\n'
        'exec gcc "$@"\n'
    )
    compiler.chmod(0o755)
    assert failure(tmp_path / "build", CC=str(compiler)).startswith("Python's headers were not found")


def test_free_threaded_python_is_not_given_the_limited_api(monkeypatch):
    assert "Py_LIMITED_API" in dict(load_hook().macros())
    monkeypatch.setitem(sysconfig.get_config_vars(), "Py_GIL_DISABLED", 1)
    assert load_hook().macros() == [("Py_GIL_DISABLED", "1")]
    assert not [file for file in C_FILES if "Py_LIMITED_API" in file.read_text()]


def test_the_code_is_iso_c11_without_what_msvc_lacks():
    includes = [f"-I{ROOT / 'libdibit'}", "-isystem", sysconfig.get_path("include")]
    checks = ["-std=c11", "-pedantic-errors", "-Werror=vla", "-fsyntax-only"]
    call(program("gcc"), *checks, *includes, *C_FILES)
