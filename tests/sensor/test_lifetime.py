"""Rows survive the ways in which a process forks, ends and is killed."""

import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import numpy as np
import pytest

import dibit
from dibit_sensor import recorder
from dibit_sensor.delivery.outbox import Outbox
from support.spools import files_of, restore
from support.tools import eventually, free_port, gaussian, names, worst_entry
from support.wire import Tap

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and signals")


def python(tmp_path, script, *arguments):
    (tmp_path / "script.py").write_text(script)
    command = [sys.executable, "-W", "ignore", tmp_path / "script.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)


FORKED = """
import os, sys, dibit
client, sensor = dibit.Client(sys.argv[1]), dibit.Sensor(*sys.argv[1:3], ["x"], spool=sys.argv[3])
sensor.add_many([[1]] * 10)
sensor.flush()
client.streams()
if not os.fork():
    for call in (lambda: sensor.add([1]), lambda: sensor.add_many([[1]]), sensor.flush):
        try:
            call()
        except dibit.InputError as error:
            print(error)
    dibit.Sensor(*sys.argv[1:3], ["x"]).add_many([[1]] * 500)
    client.streams()
    sys.exit()
assert not os.wait()[1]
assert os.path.exists(sys.argv[3] + "/spool.db-wal")
sensor.add([1])
client.streams()
"""


@pytest.mark.slow
def test_an_inherited_sensor_raises_and_leaves_the_parents_alone(url, client, stream, tmp_path):
    done = python(tmp_path, FORKED, url, stream, tmp_path / "spool")
    assert (done.stdout.count("made before a fork"), done.stderr) == (3, "")
    assert client.estimate(stream).n == 511


CHILDREN = """
import multiprocessing, sys, threading, time, dibit
from concurrent.futures import ProcessPoolExecutor

def work(url, stream):
    sensor = dibit.Sensor(url, stream, ["x"], max_delay=None)
    sensor.add_many([[1]] * 99)
    threading.Timer(0.2, sensor.add, [[1]]).start()

if __name__ == "__main__":
    for method in ("fork", "forkserver", "spawn"):
        child = multiprocessing.get_context(method).Process(target=work, args=sys.argv[1:])
        child.start()
        child.join()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pool.submit(work, *sys.argv[1:]).result()
"""


@pytest.mark.slow
def test_children_deliver_what_they_took_without_closing(url, client, stream, tmp_path):
    assert python(tmp_path, CHILDREN, url, stream).stderr == ""
    assert client.estimate(stream).n == 400


def test_rows_lost_at_exit_are_named_even_if_the_log_goes_nowhere(tmp_path):
    script = """
import dibit, logging, sys
logging.disable()
dibit.Sensor(sys.argv[1], "s", ["x"], close_timeout=0).add([1])
"""
    assert "1 rows are undelivered" in python(tmp_path, script, f"http://127.0.0.1:{free_port()}").stderr


TERMINATED = """
import os, signal, sys, time, dibit
sensor = dibit.Sensor(*sys.argv[1:3], ["x"], spool=sys.argv[3], max_delay=200)
for value in range(501):
    sensor.add([value])
# Two seconds are promised, and a loaded machine gets some more.
time.sleep(4)
os.kill(os.getpid(), signal.SIGTERM)
"""


@pytest.mark.slow
def test_a_long_delay_costs_no_row_at_sigterm(url, client, stream, tmp_path):
    with pytest.raises(subprocess.CalledProcessError, match="SIGTERM"):
        python(tmp_path, TERMINATED, url, stream, tmp_path)
    dibit.Sensor(url, stream, ["x"], spool=tmp_path).close()
    assert client.estimate(stream).n == 501


def snapshot_when_drafted(sensor, spool):
    """The spool's files as a kill would leave them, once all rows are in it."""
    state = sensor._recorder
    eventually(lambda: state.buffer.drafted == state.buffer.count)
    with state.lock, state.delivery._changed:
        return files_of(spool)


@pytest.mark.parametrize(
    ("scheme", "bits", "count"),
    [("adaptive", None, 3000), ("adaptive", 2, 3000), ("online", None, 3000), ("online", None, 30)],
)
def test_drafts_are_counted_once_and_leave_frames_as_long(
    url, client, stream, tmp_path, monkeypatch, scheme, bits, count
):
    monkeypatch.setattr(recorder, "_DRAFT_SECONDS", 0.02)
    rows, times, tap = gaussian(count, 3), 1.7e9 + np.arange(count), Tap()
    with dibit.Sensor(
        url, stream, names(3), scheme=scheme, spool=tmp_path, max_delay=None, transport=tap, bits=bits
    ) as sensor:
        for part in np.array_split(np.arange(count), 3):
            sensor.add_many(rows[part], times[part])
            left = snapshot_when_drafted(sensor, tmp_path)
    assert len(tap.bodies) == 1 + (count > sensor.warmup > 0)
    whole = client.estimate(stream)

    # Killed after its frames had gone, and then twice more before they had.
    for deleted in (False, True, False):
        if deleted and not (count > sensor.warmup > 0):
            client.delete_stream(stream)
        restore(tmp_path, left)
        dibit.Sensor(url, stream, names(3), scheme=scheme, spool=tmp_path).close()
        estimate = client.estimate(stream)
        assert (estimate.n, estimate.span) == (count, whole.span)
        assert worst_entry(estimate.covariance, whole.covariance) < (0.05 if bits else 1e-6)
    with closing(Outbox(tmp_path)) as outbox:
        assert (outbox.rows, outbox.drafts()) == ({}, [])


def test_rows_reach_the_disk_while_the_outbox_is_full(url, stream, tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_DRAFT_SECONDS", 0.02)
    released = threading.Event()
    tap = Tap(lambda number, forward: released.wait() and forward())
    with dibit.Sensor(url, stream, ["x"], spool=tmp_path, max_delay=0.01, transport=tap) as sensor:
        sensor._recorder._capacity = 0
        sensor.add([1])
        restore(tmp_path / "copy", snapshot_when_drafted(sensor, tmp_path))
        released.set()
    with closing(sqlite3.connect(tmp_path / "copy" / "spool.db")) as db:
        assert db.execute("SELECT row, length(body) FROM drafts").fetchall() == [(0, 16)]
