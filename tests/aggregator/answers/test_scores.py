"""The arithmetic of scores, on simulated rows. CHANGES_LONG=1 takes more cases, and -s prints the rates."""

import dataclasses
import itertools
import os

import numpy as np
import pytest

from dibit_aggregator.answers.changes.detector.baseline import Baseline
from dibit_aggregator.answers.changes.detector.scoring import judge
from dibit_aggregator.answers.changes.results import Finding
from support.machines import BITS, judged, series_of, steady

LONG = bool(os.environ.get("CHANGES_LONG"))
CHANNELS, REFERENCES = ((1, 2, 8, 32), (10, 16, 60)) if LONG else ((1, 4, 16), (10, 40))


def first_causes(changes):
    return [each.causes[0] if each.alarm else "" for each in changes]


@pytest.mark.parametrize("memory", [0, 0.9])
@pytest.mark.parametrize("bits", BITS)
def test_steady_rows_seldom_alarm(bits, memory):
    rates, seeds = {}, itertools.count()
    for channels, reference in itertools.product(CHANNELS, REFERENCES):
        runs = (
            steady(30 * (reference + 60), channels, next(seeds), memory, shared)
            for shared in (0, 0.36, 0.9) * (20 if LONG else 1)
        )
        rates[channels, reference] = np.mean(
            [each.alarm for rows in runs for each in judged(rows, reference, bits=bits)]
        )
    print(f"\n{np.mean(list(rates.values())):.2%}", {case: f"{rate:.2%}" for case, rate in rates.items()})
    assert (max if LONG else np.mean)(list(rates.values())) <= 0.01


@pytest.mark.parametrize(("length", "memory"), [(6, 0), (6, 0.9), (600, 0.9)])
@pytest.mark.slow
def test_the_limits_hold_for_other_lengths_of_interval(length, memory):
    runs = (
        steady(length * (100 if length > 30 else 300), 4, seed, memory) for seed in range(40 if LONG else 3)
    )
    rate = np.mean([each.alarm for rows in runs for each in judged(rows, 40, length=length)])
    print(f"\n{rate:.2%}")
    assert rate <= 0.01


@pytest.mark.parametrize("channels", [2, 4, 8, 16] if LONG else [4])
@pytest.mark.parametrize("length", [30, 60])
@pytest.mark.parametrize("bits", BITS)
def test_a_lost_correlation_is_caught_and_its_pair_named(bits, length, channels):
    causes = []
    for seed in range(20 if LONG else 4):
        rows = steady(length * 50, channels, seed, shared=0)
        rows[: length * 20, 1] = rows[: length * 20, :2] @ [0.8, 0.6]
        causes += first_causes(judged(rows, 20, bits=bits, length=length))
    named = np.mean([cause.startswith("c0 and c1: correlation fell from 0.") for cause in causes])
    print(f"\n{np.mean([bool(cause) for cause in causes]):.0%} alarm, {named:.0%} name the pair first")
    # Each further pair needs a wider limit.
    assert named >= (0.5 if length == 30 else 0.9) - 0.15 * (channels > 4)


def shifted(rows):
    rows[:, 2] -= 3


def louder(rows):
    rows[:, 2] *= 10


def stuck(rows):
    rows[:, 2] = 0.1


@pytest.mark.parametrize("memory", [0, 0.5])
@pytest.mark.parametrize("bits", BITS)
@pytest.mark.parametrize(
    ("fault", "cause"),
    [(shifted, "c2: mean fell from"), (louder, "c2: variance rose from"), (stuck, "c2 is stuck")],
)
def test_a_fault_is_named_first(fault, cause, bits, memory):
    rows = steady(1800, 5, 3, memory)
    fault(rows[1200:])
    changes = judged(rows, 30, bits=bits)
    assert not any(each.alarm for each in changes[:10])
    # The codes' ranges take up to a block to close in on a stuck value.
    assert np.mean([each.startswith(cause) for each in first_causes(changes[13:])]) >= 0.9
    assert all(sorted(each.findings, key=lambda one: -one.score) == each.findings for each in changes)
    assert all(each.score == each.findings[0].score for each in changes if each.alarm)


@pytest.mark.parametrize("bits", BITS)
def test_a_slow_channel_is_stuck_and_one_that_often_rests_is_not(bits):
    rows = steady(3000, 3, memory=0.9)
    rows[:, 1] = rows[:, 1] > 1
    rows[2400:, :2] = 0
    changes = judged(rows, 60, bits=bits)
    assert np.mean([each.causes == ["c0 is stuck"] for each in changes[23:]]) >= 0.9


@pytest.mark.parametrize("memory", [0, 0.9])
def test_a_louder_channel_scores_higher_though_its_noise_grows_with_it(memory):
    scores = []
    for gain in (10, 100, 1000):
        rows = steady(1500, 3, memory=memory)
        rows[1200:, 0] *= gain
        scores.append(np.median([each.score for each in judged(rows, 40)]))
    assert 1.3 < scores[0] < scores[1] < scores[2]


def test_a_channel_that_parts_from_its_twin_is_caught_within_its_usual_range():
    rows = steady(2400, 3, 1, memory=0.9, shared=0)
    rows[:, 1] = rows[:, 0] + 0.05 * rows[:, 1]
    rows[1800:, 1] += 0.5
    changes = judged(rows, 60, bits=4)
    assert all(each.alarm and set(each.findings[0].channels) == {"c0", "c1"} for each in changes)
    assert any("c1: mean is" in cause and "above all c0, imply" in cause for cause in changes[0].causes)


def test_the_noise_of_a_coming_fault_raises_no_alarm():
    """Blocks begin at multiples of 128 rows, so two rows of the first interval are as noisy as the fault."""
    alarms = []
    for seed in range(20):
        rows = steady(1530, 8, seed)
        rows[1470:] *= 1000
        alarms += [each.alarm for each in judged(rows, 46, seed=seed)[:3]]
    assert sum(alarms) <= 1


@pytest.mark.parametrize(("before", "after"), [(6, 0.5), (0.5, 6), (None, 1)])
def test_another_amount_of_quantization_noise_is_no_change(before, after):
    alarms = []
    for seed in range(4):
        baseline = Baseline.fit([series_of(steady(900, 4, seed), before)])
        alarms += [each.alarm for each in judge(baseline, series_of(steady(4500, 4, seed + 10), after))]
    assert np.mean(alarms) <= 0.01


@pytest.mark.parametrize("bits", BITS)
@pytest.mark.parametrize("level", [0, 32.1, -1e30])
def test_a_constant_channel_is_healthy_until_it_moves(level, bits):
    rows = steady(1800, 3)
    rows[:, 0] = level
    rows[1500:, 0] += 0.01 * (abs(level) or 1)
    changes = judged(rows, 30, bits=bits)
    assert not any(each.alarm for each in changes[:20])
    assert all(cause.startswith("c0: mean rose") for cause in first_causes(changes[22:]))


def test_units_and_storing_make_no_difference_and_sensitivity_scales():
    series = series_of(steady(1200, 4))
    baseline = Baseline.fit([series[:20]])
    scores = np.array([each.score for each in judge(baseline, series[20:])])
    assert judge(Baseline.from_blob(baseline.to_blob()), series[20:]) == judge(baseline, series[20:])
    np.testing.assert_allclose([each.score for each in judge(baseline, series[20:], 0.5)], scores / 2)
    units = np.array([1e-60, 1, 1e3, 1e60])
    other = dataclasses.replace(
        series,
        mean=(series.mean + 1000) * units,
        noise=series.noise * units**2,
        **{name: getattr(series, name) * np.outer(units, units) for name in ("covariance", "standard_error")},
    )
    np.testing.assert_allclose(
        [each.score for each in judge(Baseline.fit([other[:20]]), other[20:])], scores, rtol=1e-6
    )


def test_a_drifting_channel_is_warned_of():
    rows = steady(450, 2)
    rows[:, 1] += np.linspace(0, 8, 450)
    [warning] = Baseline.fit([series_of(rows)]).warnings(["level", "heat"], 1)
    assert "heat" in warning and "level" not in warning and "longer reference" in warning


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        (1013.21, 1013.26, "rose from 1013.21 to 1013.26"),
        (45012.0, 21987.0, "fell from 45000 to 22000"),
        (2e-9, 0, "fell from 2e-09 to 0"),
    ],
)
def test_numbers_have_the_digits_that_tell_them_apart(before, after, words):
    assert Finding("mean", ["p"], before, after, 2).words == f"p: mean {words}"
