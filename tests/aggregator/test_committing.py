"""When a commit waits for company, on a simulated clock."""

import asyncio

import numpy as np
import pytest

from dibit_aggregator.committing import Committer, Pacing
from dibit_aggregator.store.ingest.append import Submission

COMMIT = 0.001


def commits_and_waits(arrivals):
    """For requests as (time, connection), in order, whose senders don't wait for one another."""
    pacing, commits, waits = Pacing(), 0, []
    hurried = np.array([pacing.is_in_a_hurry(connection, moment) for moment, connection in arrivals])
    moments, first = np.array([moment for moment, _ in arrivals]), 0
    while first < len(moments):
        due = moments[first] + pacing.wait(moments[first])
        now = min([due, *moments[first:][hurried[first:]][:1]])
        stop = np.searchsorted(moments, now, side="right")
        pacing.note_commit(stop - first, moments[first] < now == due, now)
        waits += list(now - moments[first:stop])
        commits, first = commits + 1, stop
    return commits, np.array(waits)


def live(sensors):
    phases = np.random.default_rng(0).uniform(0, 2, sensors)
    return sorted(
        (phase + 2 * frame, sensor) for sensor, phase in enumerate(phases) for frame in range(1, 11)
    )


@pytest.mark.parametrize(("sensors", "together"), [(30, 2.5), (300, 20)])
def test_live_sensors_share_commits_and_wait_briefly(sensors, together):
    commits, waits = commits_and_waits(live(sensors))
    assert commits - sensors < 9 * sensors / together and waits.max() <= 0.2001


def test_a_new_connection_never_waits():
    assert commits_and_waits([(1 + sensor / 100, sensor) for sensor in range(100)])[1].max() == 0


def test_a_commit_waits_no_longer_once_it_has_company(monkeypatch):
    monkeypatch.setattr(Pacing, "is_in_a_hurry", lambda *_: False)
    monkeypatch.setattr(Pacing, "wait", lambda *_: 600)
    sizes = []
    committer = Committer(lambda submissions: sizes.append(len(submissions)) or [7] * len(submissions))

    async def send():
        committer.start()
        try:
            futures = [committer.submit(Submission("pump", None, 1), sensor) for sensor in range(30)]
            return await asyncio.wait_for(futures[0], 60)
        finally:
            committer.stop()

    assert asyncio.run(send()) == 7
    assert sizes[0] >= 25 and sum(sizes) == 30


def test_a_lone_sensor_never_waits():
    assert commits_and_waits(live(1))[1].max() == 0


@pytest.mark.parametrize(("connections", "slowdown"), [(1, 1), (12, 1.02), (1000, 1.15)])
def test_whoever_sends_one_request_after_another_is_hardly_slowed(connections, slowdown):
    pacing, now, requests = Pacing(), 1.0, 10_000
    for request in range(requests):
        wait = 0 if pacing.is_in_a_hurry(request % connections, now) else pacing.wait(now)
        pacing.note_commit(1, wait > 0, now + wait)
        now += wait + COMMIT
    assert now - 1 <= slowdown * requests * COMMIT + 1e-6
