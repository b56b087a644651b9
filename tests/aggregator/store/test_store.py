"""The database under crashes, damage, a full disk and company."""

import resource
import signal
import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import numpy as np
import pytest
import sqlalchemy as sql

import dibit
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold import pooling
from dibit_aggregator.reads import estimates
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog
from dibit_aggregator.store.db import schema
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.store.ingest.append import Appender, Submission
from dibit_protocol.messages import unpack_message
from support.tools import eventually, gaussian, rows_in, run, send, worst_entry
from support.wire import get, post, post_all, requests_for

NO_BACKGROUND = ("--fold-interval", 3600)


def test_acknowledged_rows_survive_a_kill_folded_or_not(serve, db):
    server, bodies = serve(*NO_BACKGROUND, db=db), requests_for(gaussian(2000, 3), 200)
    post_all(server.url, "calm", bodies)
    post_all(server.url, "x", bodies[:5])
    calm = dibit.Client(server.url).estimate("calm")
    assert dibit.Client(server.url).estimate("x").n == 1000
    post_all(server.url, "x", bodies[5:])
    server.kill()
    url = serve(db=db).url
    post_all(url, "x", bodies[7:])
    estimate = dibit.Client(url).estimate("x")
    assert estimate.n == 2000
    assert worst_entry(estimate.covariance, calm.covariance) < 1e-6


def test_commits_are_synced(db):
    with closing(Database(db)) as database, database.write() as connection:
        setting = connection.exec_driver_sql(
            "PRAGMA synchronous" if database.path else "SHOW synchronous_commit"
        )
        assert setting.scalar() == (2 if database.path else "on")


def test_sigterm_lets_a_request_under_way_finish(serve):
    server, [body] = serve(), requests_for(gaussian(500, 2), 500)

    def halves():
        yield body[:50]
        assert get(f"{server.url}/healthz").status_code == 200
        server.process.send_signal(signal.SIGTERM)
        eventually(lambda: refuses_connections(server.url))
        yield body[50:]

    assert post(server.url, "x", halves()).status_code == 200
    assert server.process.wait(30) == 0
    assert dibit.Client(serve().url).estimate("x").n == 500


def refuses_connections(url):
    try:
        httpx.get(f"{url}/healthz", verify=False)
    except httpx.TransportError:
        return True
    return False


@pytest.mark.slow
def test_a_locked_database_gives_503_and_service_returns(serve, tmp_path):
    url, [body] = serve().url, requests_for(gaussian(500, 2), 500)
    with closing(sqlite3.connect(tmp_path / "dibit.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        response = post(url, "x", body)
        assert (response.status_code, response.headers["Retry-After"]) == (503, "1")
        assert "locked" in response.text
        assert get(f"{url}/healthz").status_code == 503
    post_all(url, "x", [body])
    assert get(f"{url}/healthz").status_code == 200
    assert dibit.Client(url).estimate("x").n == 500


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_gives_503_and_service_returns(serve):
    server, bodies = serve(), requests_for(gaussian(400_000, 8), 20_000)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (500_000, resource.RLIM_INFINITY))
    stored = next(
        index for index, body in enumerate(bodies) if post(server.url, "x", body).status_code == 503
    )
    assert stored > 0
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert rows_in(dibit.Client(server.url), "x") == 20_000 * stored
    post_all(server.url, "x", bodies)
    assert dibit.Client(server.url).estimate("x").n == 400_000


def append(database, settings, bodies):
    return Appender(database, settings).append(
        [Submission("x", unpack_message(body, settings), len(body)) for body in bodies]
    )


def read(database, settings):
    with database.read() as connection:
        stream = catalog.require(connection, "x")
    Folder(database, settings).catch_up(stream)
    with database.read() as connection:
        return estimates.estimate(connection, stream, Window(), None, None)


def test_the_backlog_is_bounded_while_nothing_folds(db):
    settings, bodies = Settings(max_backlog_bytes=5000), requests_for(gaussian(10_000, 4), 500)
    with closing(Database(db)) as database:
        outcomes = append(database, settings, [*bodies, bodies[0]])
        assert outcomes[:5] == [500, 1000, 1500, 2000, 2500] and outcomes[-1] == 2500
        assert {outcome.status for outcome in outcomes[5:-1]} == {429}
        assert read(database, settings).n == 2500
        assert append(database, settings, bodies[5:6]) == [3000]


@pytest.mark.slow
def test_a_sensor_rides_out_429(serve):
    url = serve("--max-backlog-bytes", 1024, *NO_BACKGROUND).url
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda name: send(url, "x", gaussian(20_000, 4), name, frame_rows=5000), "abcdef"))
    assert dibit.Client(url).estimate("x").n == 120_000
    assert 'status="429"' in get(f"{url}/metrics").text


def test_a_damaged_frame_blocks_nothing_and_is_reported(serve, db):
    server, rows = serve(*NO_BACKGROUND, db=db), gaussian(12, 2)
    post_all(server.url, "x", requests_for(rows, 4))
    with closing(Database(db)) as database, database.write() as connection:
        connection.execute(schema.frames.update().where(schema.frames.c.start_row == 4).values(body=b"rot"))
    estimate = dibit.Client(server.url).estimate("x")
    np.testing.assert_allclose(estimate.covariance, np.cov(np.delete(rows, np.s_[4:8], axis=0).T))
    assert estimate.warnings[0].startswith("4 acknowledged rows are not counted")
    assert 'dibit_failed_frames{stream="x"} 1.0' in get(f"{server.url}/metrics").text
    assert "is set aside" in server.log.read_text()


def test_a_frame_that_breaks_the_arithmetic_is_set_aside_until_the_next_start(serve, db, monkeypatch):
    pool = pooling.pool

    def choking(frames, *rest):
        if any(stored.start == 100 for stored in frames):
            raise FloatingPointError
        return pool(frames, *rest)

    monkeypatch.setattr(pooling, "pool", choking)
    with closing(Database(db)) as database:
        append(database, Settings(), requests_for(gaussian(500, 2), 100))
        estimate = read(database, Settings())
    assert (estimate.n, estimate.warnings[0][:21]) == (400, "100 acknowledged rows")
    estimate = dibit.Client(serve(db=db).url).estimate("x")
    assert (estimate.n, estimate.warnings) == (500, [])


def test_two_folders_never_count_a_frame_twice(db):
    bodies, settings = requests_for(gaussian(30_000, 3), 100), Settings()
    with closing(Database(db)) as one, closing(Database(db)) as two, ThreadPoolExecutor(2) as pool:
        for start in range(0, 300, 10):
            append(one, settings, bodies[start : start + 10])
            assert [each.n for each in pool.map(read, (one, two), (settings, settings))] == [
                100 * (start + 10)
            ] * 2


def test_storage_does_not_grow_with_rows(db):
    with closing(Database(db)) as database:
        sizes = []
        bodies = requests_for(gaussian(110_000, 4), 1000)
        for some in (bodies[:10], bodies[10:]):
            append(database, Settings(), some)
            read(database, Settings())
            with database.read() as connection:
                sizes.append(
                    [
                        connection.scalar(sql.select(sql.func.count()).select_from(table))
                        for table in (schema.frames, schema.buckets, schema.totals, schema.runs)
                    ]
                )
    assert sizes == [[0, 1, 1, 1]] * 2


def spoil_page(path):
    with path.open("r+b") as file:
        file.seek(3 * 8192)
        file.write(b"\xff" * 30_000)


def execute(statement):
    def change(path):
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(statement)

    return change


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_text("time,x\n" * 500), "damaged"),
        (spoil_page, "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:40_000]), "damaged"),
        (execute("UPDATE dibit SET version = 99"), "newer dibit"),
        (execute("DROP TABLE dibit"), "not dibit's"),
    ],
    ids=["text", "overwritten", "cut short", "newer", "foreign"],
)
def test_a_database_that_cannot_be_used_is_named_and_left_untouched(tmp_path, spoil, cause):
    path = tmp_path / "plant.db"
    Database(path).close()
    spoil(path)
    before = path.read_bytes()
    said = run("serve", "--port", 0, "--db", path, status=1).stderr
    assert "plant.db" in said and cause in said
    assert path.read_bytes() == before


def test_a_newer_postgres_database_is_refused_without_its_password(postgres):
    address = postgres.create_database().replace("dibit@", "dibit:hunter2@")
    with closing(Database(address)) as database, database.write() as connection:
        connection.execute(schema.meta.update().values(version=99))
    said = run("serve", "--port", 0, "--db", address, status=1).stderr
    assert "newer dibit" in said and "hunter2" not in said


def test_a_backup_of_a_live_database_is_whole(serve, db, tmp_path):
    url, done = serve(db=db).url, threading.Event()

    def keep_sending():
        with dibit.Sensor(url, "x", ["a", "b"]) as sensor:
            while not done.is_set():
                sensor.add_many(gaussian(200, 2))
                sensor.flush()

    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(keep_sending)
        try:
            least = eventually(lambda: rows_in(dibit.Client(url), "x"))
            run("backup", tmp_path / "copy.db", "--db", db)
        finally:
            done.set()
        sending.result()
    copy = dibit.Client(serve(db=tmp_path / "copy.db").url)
    assert copy.estimate("x").n == copy.estimate("x", since=0).n == copy.sensors("x")[0]["rows"] >= least
    assert "exists already" in run("backup", tmp_path / "copy.db", "--db", db, status=1).stderr


def test_migrating_to_postgres_moves_everything(serve, postgres, tmp_path):
    server, rows, target = (
        serve("--token", "t", *NO_BACKGROUND),
        gaussian(3000, 2),
        postgres.create_database(),
    )
    client, bodies = dibit.Client(server.url, "t"), requests_for(rows, 1000)
    secret = client.create_token("kept", "read-write")
    client.create_array("array", {"a": ["c0"], "b": ["c1"]})
    send(server.url, "array", rows[:, :1], "a", token="t")
    assert [post(server.url, "x", body, "t").status_code for body in bodies[:2]] == [200, 200]
    before, command = client.estimate("x"), ["migrate", "--db", tmp_path / "dibit.db", "--to", target]
    assert "Stop its aggregator" in run(*command, status=1).stderr
    server.stop()
    run(*command)
    assert "empty one" in run(*command, status=1).stderr

    client = dibit.Client(serve("--token", "t", db=target).url, secret)
    assert (client.estimate("x", sensor="s").covariance == before.covariance).all()
    assert [post(client.url, "x", body, secret).status_code for body in bodies] == [200] * 3
    send(client.url, "array", rows[:, 1:], "b", channels=["c1"], token=secret)
    send(client.url, "new", rows, token=secret)
    assert [client.estimate(name).counts[0, 1] for name in ("x", "array", "new")] == [3000] * 3


def test_a_stream_that_another_aggregator_holds_delays_no_other(serve, postgres):
    address = postgres.create_database()
    url, (first, second) = serve(db=address).url, requests_for(gaussian(200, 2), 100)
    post_all(url, "held", [first])
    with closing(Database(address)) as database, ThreadPoolExecutor(1) as pool:
        with database.write() as connection:
            database.lock(connection, Lock.STREAM, ["held"])
            stuck = pool.submit(post, url, "held", second)
            post_all(url, "free", requests_for(gaussian(1000, 2), 100))
            assert not stuck.done() and get(f"{url}/healthz").status_code == 200
        assert stuck.result().json() == {"next_row": 200}
