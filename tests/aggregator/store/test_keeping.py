"""For how long a declared resolution is kept."""

from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sql

import dibit
from dibit_aggregator.store.db.schema import buckets
from support.store import Store
from support.tools import gaussian, names, run
from support.welch import START, bodies


@pytest.mark.parametrize("resolution", [1, 60, 7])
@pytest.mark.parametrize("sensors", ["a", "ab"])
@pytest.mark.slow
def test_buckets_stop_growing_and_the_kept_time_stays_exact(tmp_path, resolution, sensors):
    """A row for each bucket of the resolution, of which the newest 200 are to be kept."""
    rows, room = gaussian(3000, 2), 100
    with closing(Store(str(tmp_path / "dibit.db"), history_bytes=room * 176)) as store:
        store.declare("x", channels=names(2), resolution=resolution, keep=200 * resolution)
        runs = [bodies(rows, 100, rate=1 / resolution, sensor=sensor) for sensor in sensors]
        for some in zip(*runs, strict=True):
            store.send("x", list(some))
            of_stream = store.scalar(sql.select(sql.func.count()).where(buckets.c.sensor == ""))
            assert of_stream <= 200 + 2 * room
        assert store.scalar(sql.select(sql.func.count()).select_from(buckets)) <= 3 * (200 + 2 * room)

        for sensor in (None, "a"):
            copies = 1 if sensor else len(sensors)
            for row in (2800, 2900, 2990):
                kept = store.estimate(
                    "x", START + (row - 0.5) * resolution, START + 3000 * resolution, sensor=sensor
                )
                assert (kept.n, kept.left_out) == (copies * (3000 - row), 0)
                np.testing.assert_allclose(kept.covariance, np.cov(np.tile(rows[row:].T, copies)))
            everything = store.estimate("x", 0, sensor=sensor)
            np.testing.assert_allclose(everything.covariance, np.cov(np.tile(rows.T, copies)))


def test_history_that_was_kept_for_good_merges_once_a_time_is_declared(db):
    with closing(Store(db, history_bytes=20 * 176)) as store:
        store.declare("x", channels=names(2), resolution=60)
        sent = bodies(gaussian(1000, 2), 100, rate=1 / 60)
        store.send("x", sent[:9])
        assert store.scalar(sql.select(sql.func.count()).select_from(buckets)) == 900
        store.declare("x", channels=names(2), keep="1h")
        store.send("x", sent[9:])
        assert store.scalar(sql.select(sql.func.count()).select_from(buckets)) <= 61 + 20
        assert store.estimate("x", 0).n == 1000


def test_a_repeated_declaration_shortens_it_only_when_asked(client, stream):
    def keep_after(**options):
        client.create_stream(stream, ["x"], **options)
        return next(each["keep"] for each in client.streams() if each["stream"] == stream)

    with pytest.raises(dibit.RefusedError, match="Declare one too"):
        keep_after(keep="1d")
    assert keep_after(resolution="1m") is None
    assert [keep_after(keep="1h"), keep_after(), keep_after(keep="2h"), keep_after(keep="1h")] == [
        3600,
        3600,
        7200,
        7200,
    ]
    assert [keep_after(keep=0), keep_after(keep="1h")] == [None, None]
    run("streams", "create", stream, "x", "--keep", "30m", "--shorten", "--url", client.url)
    assert keep_after() == 1800
