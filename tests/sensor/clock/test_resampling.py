"""The resampler alone, before any quantization."""

import tracemalloc
from itertools import accumulate, chain

import numpy as np
import pytest

from dibit_sensor.clock import resampling
from dibit_sensor.clock.resampling import Resampler
from support.tools import recording

START = 1.7e9
TRUE = 0.003 + np.arange(4000) / 101.3
ROWS = np.arange(len(TRUE))


def noise(size, count=4000):
    return np.random.default_rng(0).normal(0, size, count)


def resample(values, stamps, rate=100, chunk=1000):
    """The grid's times from START, its values, and the resampler."""
    resampler, pieces = Resampler(rate), []
    values = values.reshape(len(values), -1)
    for start in range(0, len(values), chunk):
        pieces += resampler.feed(values[start : start + chunk], stamps[start : start + chunk])
    pieces += resampler.release("close")
    times = np.concatenate([piece.times for piece in pieces]) - START
    return times, np.vstack([piece.values for piece in pieces]).squeeze(), resampler


def stalled():
    stamps = TRUE + noise(0.001)
    stamps[1000:1300] = stamps[1300] - np.arange(300, 0, -1) * 2e-5
    stamps[2000:2030] = stamps[2030] - np.arange(30, 0, -1) * 4e-3
    return stamps


def on_a_busy_machine():
    """A third of the reads are held up, and the rows queue meanwhile."""
    random = np.random.default_rng(0)
    stalls = random.exponential(0.02, len(TRUE)) * (random.random(len(TRUE)) < 0.3)
    reads = zip(TRUE, stalls, strict=True)
    return np.array([*accumulate(reads, lambda now, row: max(now + 3e-4, row[0]) + row[1], initial=0)][1:])


DRIFTING = TRUE + 0.02 * np.sin(TRUE / 20)
# When the rows were sampled, their stamps, and the root-mean-square error to allow in seconds.
CLOCKS = {
    "clean": (TRUE, TRUE, 1e-5),
    "2 ms of jitter": (TRUE, TRUE + noise(0.002), 2e-4),
    "jitter of two periods": (TRUE, TRUE + noise(0.02), 2e-3),
    "milliseconds": (TRUE, TRUE.round(3), 2e-5),
    "whole seconds": (TRUE, np.floor(TRUE), 2e-3),
    "bursts of 2": (TRUE, TRUE[ROWS | 1] + noise(0.001, 2000).repeat(2), 2e-4),
    "bursts of 32": (TRUE, TRUE[ROWS | 31] + noise(0.001, 125).repeat(32) + ROWS % 32 * 1e-5, 8e-4),
    "dated back in batches": (TRUE, TRUE + noise(0.003, 200).repeat(20), 1e-3),
    "stalls": (TRUE, stalled(), 2e-4),
    "a busy machine": (TRUE, on_a_busy_machine(), 5e-4),
    "a rate that drifts by 0.1%": (DRIFTING, DRIFTING, 5e-5),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_rows_are_timed_by_the_fit(clock):
    true, stamps, allowed = CLOCKS[clock]
    # Each row's value is its true time, so the values show the error.
    times, values, resampler = resample(true, START + stamps)
    assert np.diff(times) == pytest.approx(0.01, abs=1e-6)
    assert len(times) == pytest.approx(100 * np.ptp(true), abs=4)
    assert np.sqrt(np.mean((values - times)[40:-40] ** 2)) < allowed
    assert not resampler.incidents


@pytest.mark.parametrize("jitter", [0, 0.002])
def test_gaps_stay_gaps(jitter):
    kept = np.setdiff1d(ROWS, np.r_[500, 900:903, 1500:1520, 2000:3000])
    times, values, _ = resample(TRUE[kept], START + (TRUE + noise(jitter))[kept])
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    assert np.abs(values - times).max() < 0.004
    assert times[:-1][np.diff(times) > 0.015] == pytest.approx(TRUE[[499, 899, 1499, 1999]], abs=0.02)


def test_the_result_does_not_depend_on_how_rows_come():
    stamps = START + TRUE + noise(0.002) + (ROWS > 2000)
    first, *others = (resample(noise(1), stamps, chunk=chunk)[:2] for chunk in (1, 37, 4000))
    for other in others:
        np.testing.assert_array_equal(other, first)


@pytest.mark.parametrize(
    ("rate", "frequency", "gain"), [(101.3, 46, 1), (50, 23, 1), (400, 46, 1), (400, 54, 0), (4000, 1030, 0)]
)
def test_the_pass_band(rate, frequency, gain):
    true = np.arange(int(10 * rate)) / rate
    times, values, _ = resample(np.sin(2 * np.pi * frequency * true), START + true)
    assert np.abs(values - gain * np.sin(2 * np.pi * frequency * times))[70:-70].max() < 1e-3


def test_missing_values_constants_and_offsets():
    wave = np.sin(TRUE * 9)
    values = np.column_stack([wave, np.full(4000, 0.1), wave + 1e9, np.full(4000, np.nan)])
    values[[700, 1800], 0] = np.nan
    times, found, _ = resample(values, START + TRUE)
    assert np.isnan(found).sum(axis=0).tolist() == [4, 0, 0, len(times)]
    assert (found[:, 1] == 0.1).all()
    assert np.nanmax(np.abs(found[:, [0, 2]] - [0, 1e9] - np.sin(times * 9)[:, None])[40:-40]) < 2e-3


def test_stamps_that_show_no_steady_clock_are_reported():
    irregular = np.cumsum(np.random.default_rng(0).exponential(0.01, 4000))
    assert "stray from a steady clock" in resample(irregular, START + irregular)[2].incidents["wander"]
    stuck = Resampler(100)
    assert not [*stuck.feed(np.ones((99, 1)), np.full(99, START)), *stuck.release("close")]
    assert (stuck.left_out, stuck.held) == (99, 0)


@pytest.mark.parametrize("seed", range(60))
def test_no_stamps_make_up_rows(seed):
    random = np.random.default_rng(seed)
    count = random.choice([1, 2, 3, 5, 9, 40, 150])
    stamps = START + np.arange(count) / 101.3
    for share in random.choice([0.02, 0.1, 0.5], 2):
        jumps = random.choice([-3e7, 3e7]) * (random.random(count) < share)
        stamps += random.choice([jumps, np.cumsum(jumps) / 10, random.normal(0, 0.01, count)])
    resampler = Resampler(100)
    pieces = chain(resampler.feed(np.ones((count, 1)), stamps), resampler.release("close"))
    for made in accumulate(np.count_nonzero(piece.values == 1) for piece in pieces):
        assert made <= 4 * count
    assert resampler.held == 0


def test_the_delay_and_the_memory_are_bounded():
    resampler, held = Resampler(100), []
    tracemalloc.start()
    for rows in np.arange(8000).reshape(-1, 20):
        for _ in resampler.feed(np.ones((20, 64)), START + rows / 101.3):
            pass
        held.append(resampler.held)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert max(held) <= 1.7 * 101.3 + 33
    assert kept < 8000 * 64 * 8 / 3


def test_a_pause_releases_the_last_rows(monkeypatch):
    resampler = Resampler(100)
    assert not [*resampler.feed(np.ones((50, 1)), START + ROWS[:50] / 100), *resampler.release("timer")]
    monkeypatch.setattr(resampling, "monotonic", lambda now=resampling.monotonic: now() + 6)
    assert sum(len(piece.values) for piece in resampler.release("timer")) == 50


@pytest.mark.parametrize(("jitter", "allowed"), [(0, 1e-6), (1e-4, 3e-6)])
def test_a_radio_receiver_is_timed_to_microseconds(jitter, allowed):
    stamped = np.load(recording("radio/dcf77_DF0KL.npz"))
    true = np.interp(np.arange(120_000), stamped["stamp_rows"], stamped["stamp_seconds"])
    times, values, _ = resample(true, START + true + noise(jitter, len(true)), 12_000, 50_000)
    assert np.abs(values - times)[40:-40].max() < allowed
