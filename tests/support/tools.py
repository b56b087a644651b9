import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import dibit
from support.forking import can_fork_with, fork

ROOT = Path(__file__).parents[2]
DIBIT = [sys.executable, "-m", "dibit"]


def program(name, *folders):
    """The path of a program. Without it a test is skipped, except in CI, which installs them all."""
    found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], *map(str, folders)]))
    if not found:
        (pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip)(f"{name} is not installed")
    return found


def recording(name):
    path = ROOT.parent / "shared" / "recordings" / name
    if not path.exists():
        pytest.skip("the public recordings are not on this machine")
    return path


def run(*arguments, status=0, env=None, **options):
    """The `dibit` command. It is forked, unless it needs a pipe or another of `subprocess.run`'s options."""
    arguments, variables = list(map(str, arguments)), env or {}
    # pytest-xdist's workers get a COLUMNS, which would wrap the tables.
    environment = {name: value for name, value in os.environ.items() if name != "COLUMNS"} | variables
    if options.keys() <= {"cwd", "timeout"} and can_fork_with(variables):
        done = _run_forked(arguments, environment, **options)
    else:
        usual = {"text": True, "timeout": 120, "stdin": None if "input" in options else subprocess.DEVNULL}
        command = [*DIBIT, *arguments]
        done = subprocess.run(command, capture_output=True, env=environment, **usual | options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in str(done.stderr)
    return done


def _run_forked(arguments, environment, cwd=None, timeout=120):
    with tempfile.TemporaryDirectory() as folder:
        output, errors = Path(folder, "output"), Path(folder, "errors")
        process = fork(arguments, environment, output, errors, cwd)
        try:
            process.join(timeout)
            if process.exitcode is None:
                raise subprocess.TimeoutExpired(arguments, timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(
            arguments, process.exitcode, output.read_text(), errors.read_text()
        )


@contextmanager
def running(*arguments, output):
    """The `dibit` command, which prints into the file `output`, and is killed when the block ends."""
    output.write_text("")
    errors = output.with_suffix(".errors")
    process = fork(list(map(str, arguments)), dict(os.environ), output, errors)
    try:
        yield
    finally:
        process.kill()
        process.join()
    assert "Traceback" not in errors.read_text()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(condition, patience=60):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def rows_in(client, stream):
    """The stream's n, or 0 while it or its aggregator is absent."""
    try:
        return client.estimate(stream).n
    except (dibit.RefusedError, dibit.UnreachableError):
        return 0


def names(count):
    return [f"c{index}" for index in range(count)]


def gaussian(rows, channels, seed=0):
    """Correlated rows with variances near 1."""
    random = np.random.default_rng(seed)
    return 0.8 * random.standard_normal((rows, channels)) + 0.6 * random.standard_normal((rows, 1))


def send(url, stream, rows, name="s", times=None, channels=None, **settings):
    settings = {"seed": 1, "max_delay": None} | settings
    with dibit.Sensor(url, stream, channels or names(rows.shape[1]), name, **settings) as sensor:
        sensor.add_many(rows, times)
    return sensor


def worst_entry(estimate, truth):
    deviation = np.sqrt(np.diag(truth))
    return np.max(np.abs(estimate - truth) / deviation[:, None] / deviation)


def z_scores(estimate, truth):
    return np.abs(estimate.covariance - truth) / estimate.standard_error


def assert_serves(client, stream, expected, **choice):
    estimate = client.estimate(stream, **choice)
    assert (estimate.n, estimate.counts.tolist()) == (expected["n"], expected["counts"])
    for field in ("mean", "covariance", "standard_error"):
        np.testing.assert_allclose(getattr(estimate, field), expected[field], rtol=1e-5)


def peak_memory(process):
    """In bytes, so far."""
    status = Path(f"/proc/{process.pid}/status")
    if not status.exists():
        pytest.skip("needs Linux's /proc")
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
