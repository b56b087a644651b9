"""When a commit waits for company, on a simulated clock."""

import numpy as np
import pytest

from dibit_aggregator.committing import Pacing

COMMIT = 0.001


def commits_and_waits(arrivals):
    """For requests as (time, connection), in order, whose senders don't wait for one another."""
    pacing, commits, waits = Pacing(), 0, []
    hurried = [pacing.is_in_a_hurry(connection, moment) for moment, connection in arrivals]
    moments, first = np.array([moment for moment, _ in arrivals]), 0
    while first < len(moments):
        wait = 0 if hurried[first] else pacing.wait(moments[first])
        now = moments[first] + wait
        stop = np.searchsorted(moments, now, side="right")
        pacing.note_commit(stop - first, wait > 0, now)
        waits += list(now - moments[first:stop])
        commits, first = commits + 1, stop
    return commits, np.array(waits)


def live(sensors):
    phases = np.random.default_rng(0).uniform(0, 2, sensors)
    return sorted(
        (phase + 2 * frame, sensor) for sensor, phase in enumerate(phases) for frame in range(1, 11)
    )


def test_many_live_sensors_share_commits_and_wait_briefly():
    commits, waits = commits_and_waits(live(300))
    assert commits < 3000 / 4 and waits.max() <= 0.0501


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
