"""The `dibit` command in a process of its own, forked from one that has loaded the libraries already.

Loading them is nine tenths of a short command's time. The command line's own modules are loaded after the
fork, as they look at the terminal and the environment when they are imported.
"""

import atexit
import gc
import multiprocessing
import os
import runpy
import signal
import sys
import threading

_LOADED = [
    *("numpy.random", "numpy.fft", "httpx", "httpcore", "typer", "rich.progress", "rich.table", "uvloop"),
    *("sqlalchemy.dialects.sqlite", "dibit.client", "dibit_sensor.sensor", "dibit_aggregator.server"),
    # Each child imports its parent's main module.
    "pytest",
]
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(_LOADED)


def can_fork_with(variables):
    """False for variables that Python or the loaded modules have read before the fork."""
    return not any(name.startswith(("PYTHON", "LC_", "LANG", "TZ", "DIBIT_PURE")) for name in variables)


def fork(arguments, environment, output, errors, folder=None):
    """A started `multiprocessing.Process` that has no input, and appends to the two files."""
    process = _CONTEXT.Process(target=_command, args=(arguments, environment, output, errors, folder))
    process.start()
    return process


def _command(arguments, environment, output, errors, folder):
    # Looking over the inherited objects would copy every page that holds one.
    gc.freeze()
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder or ".")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number, path in ((1, output), (2, errors)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), number)
    sys.stdout = open(1, "w", closefd=False)  # noqa: SIM115
    sys.stderr = open(2, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    sys.argv = ["dibit", *arguments]
    threading.Thread(target=_die_with_parent, daemon=True).start()
    try:
        runpy.run_module("dibit", run_name="__main__")
    finally:
        # multiprocessing leaves without running them.
        atexit._run_exitfuncs()


def _die_with_parent():
    multiprocessing.parent_process().join()
    os.kill(os.getpid(), signal.SIGKILL)
