"""What a budget costs and what it buys."""

import re

import numpy as np
import pandas as pd
import pytest

import dibit
from dibit import estimators
from dibit._send.comparison import Outcome, advice
from dibit._simulate.scoring import operator_error
from dibit._simulate.signals import Signal, paper_covariance
from dibit_protocol import native
from dibit_protocol.kinds.budget import encoder
from dibit_sensor.framer import Framer
from dibit_sensor.recordings import ReadOptions, open_recording
from support.budgeting import awkward, decoded, framer_for, one_frame, through
from support.tools import gaussian, recording, worst_entry

pytestmark = pytest.mark.skipif(not native.COMPILED, reason="these take minutes in plain Python")


def bursty(rows, channels, seed=0):
    loudness = np.where(np.arange(rows) % 3000 // 300 == 4, 30, 1)
    return gaussian(rows, channels, seed) * loudness[:, None]


@pytest.mark.parametrize("bits", [0.25, 1, 2.1, 8])
@pytest.mark.parametrize(("signal", "length"), [(gaussian, None), (gaussian, 2400), (bursty, 2400)])
@pytest.mark.parametrize("channels", [3, 10])
def test_whole_requests_keep_to_the_budget(bits, signal, length, channels):
    rows = signal(12_000, channels)
    estimate, spent = through(rows, bits, length=length)
    if length and length * channels * bits / 8 < 250:
        # The request's own fields take over half of these frames' bytes, and the rest would drown the rows.
        assert bits < spent < 1.6 * bits
        assert worst_entry(estimate.covariance, np.cov(rows.T)) < 0.5
    else:
        assert spent == pytest.approx(bits, rel=0.03)


def test_the_budget_pays_for_times_gaps_and_spikes_too():
    rows = awkward(12_000)
    times = 1.7e9 + np.random.default_rng(0).exponential(1, len(rows)).cumsum()
    assert through(rows, 1.5, length=600, times=times)[1] == pytest.approx(1.5, rel=0.03)


def test_a_signal_that_needs_less_uses_less_and_saves_nothing_up():
    assert through(np.ones((20_000, 4)), 2)[1] < 0.05
    assert through(np.sin(np.arange(20_000) / 500)[:, None], 8)[1] < 4
    framer = framer_for(np.ones((1, 4)), 2)
    framer.encode(np.ones((60_000, 4)))
    assert len(framer.encode(gaussian(20_000, 4))[0].data) < 1.1 * 20_000


def test_frames_too_short_for_the_budget_stay_accurate():
    rows = gaussian(4000, 3)
    estimate, bits = through(rows, 2, length=20)
    assert bits > 10
    assert worst_entry(estimate.covariance, np.cov(rows.T)) < 0.03


def test_gaps_that_cost_more_than_the_budget_do_not_starve_the_values():
    rows = gaussian(20_000, 3)
    rows[np.random.default_rng(1).random(rows.shape) < 0.3] = np.nan
    estimate, bits = through(rows, 0.5)
    assert bits < 1.5
    assert worst_entry(estimate.covariance, pd.DataFrame(rows).cov().to_numpy()) < 0.15


@pytest.mark.parametrize(("bits", "length", "count"), [(2.1, 4096, 100), (0.5, 4096, 100), (3.5, 100, 1000)])
@pytest.mark.slow
def test_choosing_steps_leaves_no_bias(bits, length, count):
    rows = gaussian(length * count, 4)
    estimate, _ = through(rows, bits, length=length)
    scores = np.diag((estimate.covariance - np.cov(rows.T)) / estimate.standard_error)
    assert abs(scores.mean()) < 1.5


def test_steps_do_not_depend_on_the_dither_that_codes_the_frame(monkeypatch):
    monkeypatch.setattr(encoder, "derive_key", lambda *parts: 5)
    frames = [one_frame(gaussian(200, 8), seed=seed)[0] for seed in range(20)]
    assert len({len(frame.data) for frame in frames}) > 1
    assert len({frame.steps for frame in frames}) == 1


@pytest.mark.slow
def test_gaussian_rows_are_nearly_as_good_as_full_precision():
    truth, errors = paper_covariance(10), []
    for seed in range(150):
        rows = Signal(truth, seed=seed).draw(1600)
        found = estimators.adaptive(rows, bits=2.1, seed=seed), np.cov(rows.T)
        errors.append([operator_error(each, truth) for each in found])
    ours, exact = np.mean(errors, axis=0)
    assert ours <= 1.15 * exact


def test_error_bars_cover_and_the_budget_beats_fixed_codes_on_a_smooth_signal():
    rows = gaussian(5000, 8).cumsum(axis=0)
    truth, upper = np.cov(rows.T), np.triu_indices(8)
    results = [through(rows, 1, seed)[0] for seed in range(25)]
    inside = [(np.abs(each.covariance - truth) <= 1.96 * each.standard_error)[upper] for each in results]
    assert 0.92 <= np.mean(inside) <= 0.98
    error = np.median([worst_entry(each.covariance, truth) for each in results])
    assert error < np.median([worst_entry(estimators.adaptive(rows, seed=seed), truth) for seed in range(9)])


@pytest.mark.parametrize("length", [None, 400])
def test_awkward_channels_are_as_accurate_as_any(length):
    rows = awkward(12_000)[:, :7]
    estimate, truth = through(rows, 2, length=length)[0], pd.DataFrame(rows).cov().to_numpy()
    assert not estimate.covariance[3].any()
    varying = np.ix_(*[[0, 1, 2, 4, 5, 6]] * 2)
    assert worst_entry(estimate.covariance[varying], truth[varying]) < 0.02


def test_a_budget_beats_fixed_codes_on_real_recordings():
    gains = []
    for name in ("imu_fusion.csv", "pump_skab.csv", "tep_d00_te.dat", "vibration_oma.npy", "mic_array.wav"):
        with open_recording(recording(name), ReadOptions()) as opened:
            rows = np.concatenate([chunk.rows for chunk in opened.chunks()])[:20_000]
        fixed, *budgets = (
            np.median(
                [
                    worst_entry(estimators.adaptive(rows, seed=seed, bits=bits), np.cov(rows.T))
                    for seed in range(9)
                ]
            )
            for bits in (None, 2.1, 1)
        )
        gains.append(fixed / np.array(budgets))
    assert np.min(gains, axis=0)[0] > 1
    assert (np.exp(np.log(gains).mean(axis=0)) > [5, 1.3]).all()


def noise_by_row(rows, length):
    framer = framer_for(rows, 2)
    frames = [framer.encode(rows[at : at + length])[0] for at in range(0, len(rows), length)]
    return np.vstack([decoded(frame, framer.header).noise for frame in frames])


@pytest.mark.parametrize("length", [300, 30_000])
def test_a_burst_raises_the_noise_only_near_itself(length):
    rows = gaussian(30_000, 4)
    rows[12_300:12_900] *= 1e9
    noise = noise_by_row(rows, length)
    assert noise[1000:12_288].max() < 1
    assert noise[18_000:].max() < 1


def test_short_frames_spend_more_on_loud_rows_than_on_quiet_ones():
    rows = bursty(150_000, 4)
    noise = noise_by_row(rows, 300)[-30_000:, 0]
    loud = np.arange(30_000) % 3000 // 300 == 4
    # Two bits for each frame alone would leave over a tenth of the loud rows' variance of 900.
    assert noise[loud].mean() < 15


@pytest.mark.parametrize("bits", [0, 0.2, 8.5, float("nan"), "2", True])
def test_a_budget_out_of_range_is_refused(bits):
    with pytest.raises(dibit.InputError, match=r"from 0\.25 to 8"):
        estimators.adaptive(gaussian(10, 2), bits=bits)


def test_online_takes_no_budget():
    with pytest.raises(dibit.InputError, match="always takes two bits"):
        Framer("s", ["a"], "online", bits=2)


@pytest.mark.parametrize(
    ("two", "one", "spent", "said"),
    [
        (0.9, 3, 2, "The default suits"),
        (0.3, 2, 2, r"--bits 2 suits.*default's\.$"),
        (0.1, 0.5, 2, "--bits 1 is still"),
        (0.1, 0.5, 9, "too few rows"),
    ],
)
def test_compare_says_which_setting_suits(two, one, spent, said):
    outcomes = Outcome("adaptive", 2.1, 1), Outcome("--bits 2", spent, two), Outcome("--bits 1", 1, one)
    assert re.search(said, advice(*outcomes))
