import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import dibit
from support.tools import gaussian, peak_memory, send, worst_entry, z_scores
from support.wire import get, post_all, requests_for

NOON = datetime(2025, 6, 1, 12, tzinfo=UTC).timestamp()


@pytest.fixture
def client(either_url):
    return dibit.Client(either_url)


@pytest.fixture
def changed(client, stream):
    """Ten rows a second for two hours. At 13:00 a channel turns over and triples; a spike came before."""
    rows = gaussian(72_000, 4)
    rows[36_000:, 1] *= -3
    rows[35_990, 0] = 1e12
    send(client.url, stream, rows, times=NOON + np.arange(72_000) / 10)
    return rows


def test_a_window_after_a_change_shows_only_the_new_covariance(client, stream, changed):
    estimate = client.estimate(stream, since="2025-06-01T13:00Z")
    assert (estimate.n, estimate.left_out, estimate.warnings) == (36_000, 0, [])
    assert estimate.span == pytest.approx((NOON + (72_000 - estimate.n) / 10, NOON + 7199.9), abs=1e-3)
    assert z_scores(estimate, np.cov(changed[-estimate.n :].T)).max() < 3.5
    assert estimate.standard_error.max() < 0.1
    assert client.estimate(stream).covariance[0, 0] == pytest.approx(1e24 / 72_000, rel=1e-4)


def test_a_window_can_be_said_in_several_ways(client, stream, changed):
    start, end = datetime.fromtimestamp(NOON + 600, UTC), NOON + 1800
    periods = {
        client.estimate(stream, since=start, until=end).span,
        client.estimate(stream, since="2025-06-01T14:10+02:00", until="2025-06-01 12:30").span,
        client.estimate(stream, last="20m", until=end).span,
        client.estimate(stream, last=timedelta(minutes=20), until=end).span,
    }
    [(first, last)] = periods
    assert (first, last) == (NOON + 600, end - 0.1)


def test_an_empty_window_says_where_the_rows_are(client, stream, changed):
    estimate = client.estimate(stream, last="15m")
    assert (estimate.n, estimate.span) == (0, None)
    assert np.isnan(estimate.covariance).all()
    extras = "include=components&include=psd&include=correlation"
    assert (
        get(f"{client.url}/v1/streams/{stream}/estimate?last=1m&{extras}").json()["components"]["variances"]
        == []
    )
    assert "They run from 2025-06-01T12:00:00Z" in estimate.warnings[0]


def test_a_window_off_the_kept_edges_says_what_it_left_out(client, stream, changed):
    estimate = client.estimate(stream, since=NOON + 30, until=NOON + 150)
    assert (estimate.n, estimate.left_out) == (600, 1200)
    assert "1,200 rows are left out" in estimate.warnings[0] and "kept by 1m" in estimate.warnings[0]


def test_history_shows_the_change(client, stream, changed):
    points = client.history(stream, points=8, reference=(NOON, NOON + 3000))["points"]
    assert len(points) == 8
    assert sum(point["n"] for point in points) == 72_000
    assert [point["distance"] < 0.1 for point in points] == [True] * 3 + [False] * 5
    alone = client.estimate(stream, since=points[-1]["span"][0])
    np.testing.assert_allclose(points[-1]["variance"], np.diag(alone.covariance))
    np.testing.assert_allclose(points[-1]["eigenvalues"], np.linalg.eigvalsh(alone.covariance)[:0:-1])


def test_late_rows_land_where_they_were_measured_and_sensors_stay_apart(client, stream):
    send(client.url, stream, gaussian(2000, 2), "live")
    send(client.url, stream, 10 * gaussian(3000, 2), "late", time.time() - 7200 + np.arange(3000) / 10)
    counts = [
        client.estimate(stream, **choice).n for choice in ({"last": "1h"}, {"last": "3h"}, {"sensor": "late"})
    ]
    assert counts == [2000, 5000, 3000]
    assert client.estimate(stream, sensor="late").covariance[0, 0] == pytest.approx(100, rel=0.1)
    assert client.estimate(stream, sensor="late", last="1h").n == 0
    with pytest.raises(dibit.RefusedError, match='has "late", "live"'):
        client.estimate(stream, sensor="other")


@pytest.mark.parametrize(
    "choice", [{"since": "yesterday"}, {"since": 5, "until": 4}, {"since": 1, "last": 1}, {"until": "nan"}]
)
def test_a_bad_window_is_refused(client, stream, choice):
    send(client.url, stream, gaussian(5, 1))
    with pytest.raises(dibit.RefusedError) as caught:
        client.estimate(stream, **choice)
    assert caught.value.status == 400


@pytest.mark.slow
def test_merging_old_buckets_bounds_storage_and_loses_nothing(serve, db):
    client = dibit.Client(serve("--history-bytes", 40_000, db=db).url)
    rows = gaussian(4 * 4380, 5) + np.linspace(0, 9, 4 * 4380)[:, None]
    rows[5000:5004, 2] = np.nan
    # Four exact rows every two hours for a year.
    times = NOON + np.repeat(np.arange(4380) * 7200.0, 4)
    for start in range(0, len(rows), 1460):
        cut = slice(start, start + 1460)
        send(client.url, "year", rows[cut], times=times[cut], frame_rows=4, seed=start)
        client.estimate("year")
    whole = client.estimate("year")
    for merged in (client.estimate("year", since=0), client.estimate("year", sensor="s")):
        assert (merged.counts == whole.counts).all()
        assert worst_entry(merged.covariance, whole.covariance) < 1e-12
    assert whole.covariance[0, 1] == pytest.approx(np.cov(rows[:, :2].T)[0, 1], rel=1e-12)
    assert 10 < len(client.history("year", points=1000)["points"]) <= 50
    assert client.estimate("year", since=times[-1] - 86400).n >= 24


@pytest.mark.slow
def test_scattered_times_on_a_wide_stream_stay_within_memory(serve):
    server = serve()
    rows = gaussian(400, 300)
    post_all(server.url, "wide", requests_for(rows, 1, times=NOON + 100.0 * np.arange(400)))
    estimate = dibit.Client(server.url).estimate("wide", since=0)
    assert worst_entry(estimate.covariance, np.cov(rows.T)) < 1e-12
    # A bucket for each of these rows would take 860 MB.
    assert peak_memory(server.process) < 700e6
