import gzip
import sqlite3
import subprocess
import sys
import threading
import time
import warnings
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np
import pytest

import dibit
from dibit._simulate.simulation import Simulation
from dibit_sensor.delivery.outbox import Outbox
from support.spools import files_of, restore
from support.tools import eventually, free_port, gaussian, names, run, send, worst_entry
from support.wire import Tap, unplugged


def lost_answer(forward):
    forward()
    raise httpx.ReadTimeout("no answer")


def untrusted(forward):
    raise httpx.ConnectError("[SSL: CERTIFICATE_VERIFY_FAILED] self-signed certificate")


FAULTS = {
    "no connection": lambda forward: unplugged(0, forward),
    "lost answer": lost_answer,
    "429": lambda forward: httpx.Response(429),
    "502": lambda forward: httpx.Response(502, text="<html>"),
    "a login page": lambda forward: httpx.Response(200, text="<html>Welcome"),
    "another service": lambda forward: httpx.Response(200, json={"ok": True}),
    "a redirect": lambda forward: httpx.Response(302, headers={"Location": "http://portal.invalid/"}),
    "a reloading proxy": lambda forward: httpx.Response(404, text="<title>404 Not Found</title>"),
    "a FastAPI gateway": lambda forward: httpx.Response(404, json={"detail": "Not Found"}),
    "a Django gateway": lambda forward: httpx.Response(401, json={"detail": "Invalid token."}),
    "a proxy's login": lambda forward: httpx.Response(407, json={"message": "no"}),
    "a portal's certificate": untrusted,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_passing_fault_costs_no_row_and_repeats_none(url, client, stream, fault):
    tap = Tap(lambda number, forward: FAULTS[fault](forward) if number in (0, 2) else forward())
    with dibit.Sensor(url, stream, names(2), transport=tap) as sensor:
        for _ in range(3):
            sensor.add_many(gaussian(300, 2))
            sensor.flush()
    assert (client.estimate(stream).n, len(tap.bodies)) == (900, 5)


def test_retry_after_is_honoured(url, stream):
    moments = []

    def script(number, forward):
        moments.append(time.monotonic())
        return forward() if number else httpx.Response(503, headers={"Retry-After": "1"})

    send(url, stream, gaussian(9, 2), transport=Tap(script))
    assert moments[1] - moments[0] >= 1


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
@pytest.mark.parametrize("limit", [("--max-body-bytes", 1500), ("--max-frame-rows", 300)])
def test_what_is_too_large_is_split(serve, url, client, stream, scheme, limit):
    narrow, rows = serve(*limit).url, gaussian(20_000, 5)
    rows[900:1300, 1] = np.nan
    for each in (url, narrow):
        send(each, stream, rows, scheme=scheme, frame_rows=4000)
    whole, split = client.estimate(stream), dibit.Client(narrow).estimate(stream)
    assert (split.counts == whole.counts).all()
    assert worst_entry(split.covariance, whole.covariance) < 1e-6


def test_refused_frames_are_kept_and_go_once_the_cause_is_gone(url, client, stream):
    send(url, stream, gaussian(9, 3))
    sensor = dibit.Sensor(url, stream, ["x"])
    sensor.add_many(gaussian(500, 1))
    for call in (sensor.flush, lambda: sensor.add([1])):
        with pytest.raises(dibit.RefusedError, match=r"doesn't fit.*500 rows are undelivered"):
            call()
    client.delete_stream(stream)
    sensor.flush()
    sensor.add([1])
    sensor.close()
    assert client.estimate(stream).n == 501


def test_a_proxys_413_shrinks_requests(url, client, stream):
    tap = Tap(
        lambda n, forward: httpx.Response(413, text="<html>") if len(tap.bodies[n]) > 2000 else forward()
    )
    send(url, stream, gaussian(5000, 4), transport=tap)
    assert client.estimate(stream).n == 5000


def test_refused_rows_can_go_to_another_stream(url, client, stream, tmp_path):
    for name, rows in ((stream, 77), (f"{stream}-b", 33)):
        send(url, name, gaussian(10, 2))
        with pytest.raises(dibit.RefusedError), warnings.catch_warnings(action="ignore"):
            send(url, name, gaussian(rows, 3), spool=tmp_path)
    command = ["spool", "send", tmp_path, "--url", url, "--stream", f"{stream}-new"]
    assert "--from" in run(*command, status=1).stderr
    run(*command, "--from", f"{stream}-b")
    assert client.estimate(f"{stream}-new").n == 33
    run(*command)
    assert (client.estimate(f"{stream}-new").n, client.estimate(stream).n) == (110, 10)


def test_a_simulated_array_carries_on_after_what_its_spool_holds(url, client, stream, tmp_path):
    client.create_array(stream, {"a": ["x1"], "b": ["x2"]})
    for name, channel, rows in (("a", "x1", 500), ("b", "x2", 400)):
        with pytest.raises(dibit.UndeliveredError):
            settings = {"spool": tmp_path / name, "transport": Tap(unplugged), "close_timeout": 0}
            send(url, stream, gaussian(rows, 1), name, channels=[channel], **settings)
    Simulation(url, stream, np.eye(2), "ab", "adaptive", array=True, settings={"spool": tmp_path}).run(300)
    assert client.estimate(stream).counts.tolist() == [[800, 700], [700, 700]]


def test_a_full_outbox_blocks(url, client, stream):
    released = threading.Event()
    tap = Tap(lambda number, forward: released.wait() and forward())
    with dibit.Sensor(url, stream, names(4), frame_rows=1000, outbox_bytes=3000, transport=tap) as sensor:
        adding = threading.Thread(target=sensor.add_many, args=[gaussian(20_000, 4)])
        adding.start()
        eventually(lambda: sensor.pending_rows >= 3000)
        adding.join(0.3)
        held = adding.is_alive(), sensor.pending_rows
        released.set()
        adding.join()
    assert held == (True, 3000)
    assert client.estimate(stream).n == 20_000


def test_a_full_outbox_may_drop_the_oldest_and_says_so(url, client, stream):
    tap = Tap()
    sensor = dibit.Sensor(
        url, stream, ["x"], frame_rows=1000, outbox_bytes=1200, when_full="drop", transport=tap
    )
    sensor.add_many(np.zeros((1000, 1)))
    sensor.flush()
    tap.script = unplugged
    with pytest.warns(dibit.DibitWarning) as caught, sensor:
        sensor.add_many(np.repeat(np.arange(1.0, 11), 1000)[:, None])
        # A request that was put together before the last drop must fail too.
        tried = len(tap.bodies)
        eventually(lambda: len(tap.bodies) > tried + 1)
        tap.script = lambda number, forward: forward()
    estimate = client.estimate(stream)
    assert (sensor.dropped_rows, estimate.n, estimate.mean[0]) == (7000, 4000, (8 + 9 + 10) / 4)
    assert "7,000 rows were dropped" in str(caught[-1].message)
    assert "7,000 rows never arrived" in estimate.warnings[0]


def test_closing_against_a_dead_aggregator_says_what_is_where(url, client, stream, tmp_path):
    sensor = dibit.Sensor(f"http://127.0.0.1:{free_port()}", stream, names(2), close_timeout=0.3)
    sensor.add_many(gaussian(1234, 2))
    with pytest.raises(dibit.UndeliveredError, match="1,234 rows are undelivered, kept in memory") as caught:
        sensor.close()
    assert caught.value.rows == sensor.save(tmp_path) == 1234
    assert "1,234" in run("spool", "show", tmp_path).stdout
    run("spool", "send", tmp_path, "--url", url)
    assert client.estimate(stream).n == 1234


KILLED = """
import sys, dibit, numpy as np
sensor = dibit.Sensor(sys.argv[1], sys.argv[2], list("abcd"), scheme=sys.argv[4], seed=1, spool=sys.argv[3],
                      frame_rows=1000, max_delay=None, outbox_bytes=300_000)
sensor.add_many(np.random.default_rng(1).standard_normal((sensor.warmup, 4)))
for rows in np.split(np.random.default_rng(0).standard_normal((1_000_000, 4)), 1000):
    sensor.add_many(rows)
    print(sensor.pending_rows, flush=True)
    if sensor._delivery.outbox.size >= 300_000:
        print("full", flush=True)
"""


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
@pytest.mark.slow
def test_a_sensor_killed_with_a_full_spool_delivers_every_spooled_row_once(
    url, client, stream, tmp_path, scheme
):
    arguments = [f"http://127.0.0.1:{free_port()}", stream, tmp_path / "spool", scheme]
    with subprocess.Popen(
        [sys.executable, "-c", KILLED, *arguments], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            spooled = [int(line) for line in iter(child.stdout.readline, "full\n")][-1]
            with pytest.raises(dibit.StorageError, match="in use"):
                dibit.Sensor(url, stream, list("abcd"), spool=tmp_path / "spool")
        finally:
            child.kill()
    spool = tmp_path / "spool"
    full = files_of(spool)
    # The second round is a crash between the acknowledgement and the spool's own commit.
    for _ in range(2):
        restore(spool, full)
        dibit.Sensor(url, stream, list("abcd"), spool=tmp_path / "spool").close()
        estimate = client.estimate(stream)
        assert estimate.n == spooled > 200_000
        assert worst_entry(estimate.covariance, np.eye(4)) < 0.04
        assert sum(map(len, files_of(spool).values())) < 30_000


def test_ctrl_c_just_after_a_sync_loses_and_repeats_nothing(url, client, stream, tmp_path, monkeypatch):
    def interrupted(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    with (
        pytest.raises(KeyboardInterrupt),
        dibit.Sensor(url, stream, names(2), frame_rows=100, spool=tmp_path) as sensor,
    ):
        monkeypatch.setattr(Outbox, "_count", interrupted)
        sensor.add_many(gaussian(250, 2))
    assert (client.estimate(stream).n, sensor.next_row, sensor.pending_rows) == (100, 100, 0)


def test_refused_rows_of_an_earlier_run_do_not_hold_up_a_new_one(url, client, stream, tmp_path):
    send(url, stream, gaussian(10, 2))
    with pytest.raises(dibit.RefusedError, match="kept in the spool"):
        send(url, stream, gaussian(77, 3), spool=tmp_path)
    sensor = dibit.Sensor(url, stream, names(2), spool=tmp_path)
    with pytest.warns(dibit.DibitWarning, match="77 rows from an earlier run"):
        sensor.add([1, 2])
        sensor.flush()
    with pytest.raises(dibit.RefusedError, match="77 rows are undelivered"):
        sensor.close()
    assert client.estimate(stream).n == 11
    assert "Discarded 77 rows" in run("spool", "discard", tmp_path, "--stream", stream).stdout
    send(url, stream, gaussian(10, 2), spool=tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on file size")
def test_a_spool_on_a_full_disk_raises_and_loses_nothing(url, client, stream, tmp_path):
    script = f"""
import resource, dibit, numpy as np
sensor = dibit.Sensor({url!r}, {stream!r}, ["x"], spool={str(tmp_path)!r}, frame_rows=60_000)
resource.setrlimit(resource.RLIMIT_FSIZE, (15_000, -1))
try:
    sensor.add_many(np.arange(600_000.0)[:, None])
except dibit.StorageError:
    print(sensor.next_row)
sensor.close()
"""
    taken = int(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)
    assert client.estimate(stream).n == taken == 60_000


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on file size")
def test_a_spool_with_no_room_to_delete_frames_still_delivers_each_once(url, client, stream, tmp_path):
    script = f"""
import resource, dibit, numpy as np
sensor = dibit.Sensor({url!r}, {stream!r}, ["x"], spool={str(tmp_path)!r}, frame_rows=60_000)
with sensor._delivery._changed:
    sensor.add_many(np.arange(600_000.0)[:, None])
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, -1))
sensor.add_many(np.ones((7, 1)))
sensor.close()
"""
    subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert client.estimate(stream).n == 600_007
    dibit.Sensor(url, stream, ["x"], spool=tmp_path).close()
    assert client.estimate(stream).n == 600_007


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_release_s_spool_gets_small_pages_once_it_is_empty(tmp_path, version):
    def held():
        with closing(Outbox(tmp_path)) as outbox:
            return sum(outbox.rows.values())

    path = tmp_path / "spool.db"
    path.write_bytes(
        gzip.decompress((Path(__file__).parents[2] / "data" / version / "spool.db.gz").read_bytes())
    )
    assert held() == held() > 0
    with closing(Outbox(tmp_path)) as outbox:
        while found := outbox.oldest(2**20, 100):
            outbox.acknowledge(found[0].id, found[1])
    assert held() == 0
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("SELECT * FROM pragma_page_size, pragma_journal_mode").fetchone() == (512, "wal")
