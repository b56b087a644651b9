"""When streams are folded, and what a fold does when something is wrong."""

import time
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sql

import dibit
from dibit_aggregator.fold import pooling, segments
from dibit_aggregator.store.db.schema import buckets, frames
from dibit_aggregator.store.history.folding import Folder
from support.store import Store
from support.tools import eventually, gaussian, send
from support.welch import START, Spectral, bodies, coloured
from support.wire import backlog_of, post_all, requests_for

BOTH = {"north": ["n"], "south": ["s"]}


def send_part(store, sensor):
    store.append("x", requests_for(gaussian(100, 1), 100, sensor, channels=BOTH[sensor]))


def count(store, table):
    return store.scalar(sql.select(sql.func.count()).select_from(table))


@pytest.mark.parametrize(
    "before",
    [{"sensors": BOTH, "wait": 0}, {"sensors": BOTH, "max_waiting": 1}, {"sensors": {"north": ["n"]}}],
    ids=["wait", "max_waiting", "sensors"],
)
@pytest.mark.parametrize("moment", ["before the fold", "during it"])
def test_rows_wait_as_the_newest_declaration_says(db, before, moment, monkeypatch):
    with closing(Store(db)) as store:
        folder = Folder(store.db, store.settings)
        store.declare("x", **before)
        stale = store.stream("x")
        send_part(store, "north")

        def declare():
            store.declare("x", sensors=BOTH, wait=3600, max_waiting=10**6)

        if moment == "before the fold":
            declare()
        else:
            write = Folder._write
            monkeypatch.setattr(Folder, "_write", lambda *arguments: declare() or write(*arguments))
        folder.catch_up(stale)
        send_part(store, "south")
        folder.catch_up(stale)
        assert store.estimate("x").counts.tolist() == [[100, 100], [100, 100]]


@pytest.mark.parametrize(
    ("fails", "counted"),
    [(lambda frames: any(each.start == 200 for each in frames), 800), (lambda frames: len(frames) > 1, 0)],
    ids=["one frame", "only together"],
)
@pytest.mark.parametrize(
    ("module", "step"), [(segments, "fold"), (pooling, "pool")], ids=["spectra", "moments"]
)
def test_an_error_in_any_step_sets_frames_aside_and_spoils_no_read(
    db, monkeypatch, module, step, fails, counted
):
    real = getattr(module, step)

    def choking(frames, *rest):
        if fails(frames):
            raise FloatingPointError
        return real(frames, *rest)

    with closing(Spectral(db)) as store:
        rows = coloured(1000, 2)
        name = store.pooled(rows, 64)
        with monkeypatch.context() as patch:
            patch.setattr(module, step, choking)
            store.send(name, bodies(rows, 200))
        estimate = store.estimate(name)
        assert estimate.n == counted
        assert estimate.warnings[0].startswith(f"{1000 - counted:,} acknowledged rows are not counted")

        folder = Folder(store.db, store.settings)
        folder.retry_failed()
        folder.catch_up(store.stream(name))
        assert (store.estimate(name).n, store.estimate(name).warnings) == (1000, [])
        assert store.spectrum(name).counts.min() == 1000 // 32 - 1


def test_many_streams_are_folded_together_and_a_damaged_one_fails_alone(db):
    with closing(Store(db)) as store:
        names = [store.fresh_name() for _ in range(5)]
        for name in names:
            first, second = requests_for(gaussian(400, 2), 200)
            store.send(name, [first])
            store.append(name, [second])
        streams = [store.stream(name) for name in names]
        with store.db.write() as connection:
            connection.execute(
                sql.text(f"UPDATE totals SET moments = :rot WHERE stream_id = {streams[1].id}"),
                {"rot": b"rot" * 9},
            )
        failures = Folder(store.db, store.settings).catch_up_all(streams)
        assert list(failures) == [streams[1].id] and "damaged" in str(failures[streams[1].id])
        assert [store.estimate(name).n for name in names if name != names[1]] == [400] * 4
        assert count(store, frames) == 1


def test_a_stream_is_folded_unasked_only_when_its_backlog_is_worth_it(serve):
    url = serve("--fold-interval", 0.01).url
    send(url, "slow", gaussian(2000, 10), frame_rows=200)
    send(url, "fast", gaussian(300_000, 10))
    eventually(lambda: backlog_of(url, "fast") < 2**19)
    assert backlog_of(url, "slow") > 2000 * 10 / 4
    assert dibit.Client(url).estimate("slow").n == 2000
    assert backlog_of(url, "slow") == 0


def test_complete_rows_do_not_wait_for_a_sensor_that_is_declared_later(either_url, stream):
    client = dibit.Client(either_url)
    client.create_array(stream, {"s": ["c0"]})
    post_all(either_url, stream, requests_for(gaussian(500, 1), 100))
    client.create_array(stream, {"s": ["c0"], "later": ["c1"]})
    estimate = client.estimate(stream)
    assert (estimate.n, estimate.waiting_rows) == (500, 0)


def test_rows_that_have_waited_enough_are_folded_unasked(serve, db):
    url = serve("--fold-interval", 0.002, db=db).url
    for name, wait in (("patient", 3600), ("hasty", 0.05)):
        dibit.Client(url).create_array(name, BOTH, wait=wait)
        post_all(url, name, requests_for(gaussian(100, 1), 100, "north", channels=["n"]))
    eventually(lambda: backlog_of(url, "hasty") == 0)
    assert backlog_of(url, "patient") > 0


def test_rows_that_have_waited_enough_do_not_wait_anew_after_a_restart(tmp_path):
    with dibit.Aggregator(tmp_path / "x.db") as aggregator:
        aggregator.client.create_array("x", BOTH, wait=0.2)
        post_all(aggregator.url, "x", requests_for(gaussian(100, 1), 100, "north", channels=["n"]))
        time.sleep(0.2)
    with closing(Store(tmp_path / "x.db")) as store:
        assert store.estimate("x").n == 100


def test_a_lone_sensors_history_is_stored_once_until_another_comes(db):
    with closing(Spectral(db)) as store:
        rows, later = coloured(3000, 2), 2 * coloured(1000, 2, seed=1)
        name = store.pooled(rows, 64)
        store.send(name, bodies(rows[:2000], 500, sensor="a"), fold_every=2)
        assert store.scalar(sql.select(sql.func.count()).where(buckets.c.sensor != "")) == 0
        alone = store.spectrum(name, sensor="a")

        def assert_has(sensor, expected, since, until):
            found = store.estimate(name, START + since, START + until, sensor=sensor)
            np.testing.assert_allclose(found.covariance, np.cov(expected.T))

        assert_has("a", rows[500:1500], 5, 14.999)
        store.send(name, bodies(later, 500, sensor="b"))
        np.testing.assert_array_equal(store.spectrum(name, sensor="a").density, alone.density)
        store.send(name, bodies(rows[2000:], 500, sensor="a", first=2000))
        assert_has("a", rows[500:2500], 5, 24.999)
        assert_has("b", later[500:], 5, 24.999)
        assert_has(None, np.vstack([rows[500:2500], later[500:]]), 5, 24.999)
