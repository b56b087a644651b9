"""Each estimator against its formula, its claimed unbiasedness, and bad input."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dibit import InputError, estimators
from dibit._simulate.signals import Signal, paper_covariance
from dibit_protocol import codec
from dibit_protocol.frame import Part
from dibit_sensor.framer import Framer, default_frame_rows

SETTINGS = {"sign_dithered": 2, "two_bit": 2, "multi_bit": 0.7, "sign_running_scale": 1}
ALL = {
    name: (lambda rows, name=name, **more: getattr(estimators, name)(rows, SETTINGS[name], **more))
    if name in SETTINGS
    else getattr(estimators, name)
    for name in estimators.__all__
} | {"quantized_warmup": partial(estimators.online, c=1, warmup_scale=2)}
UNDITHERED = {"sample", "arcsine_correlation"}
# Within ±2, and large enough throughout that no scale taken from the data clips them.
BOUNDED = np.random.default_rng(0).uniform(-1, 1, (300, 3)) @ [[1, 0.9, 0], [0, 1, -0.4], [0, 0, 0.3]]


def moment(rows):
    return rows.T @ rows / len(rows)


@pytest.mark.parametrize("name", sorted(ALL.keys() - UNDITHERED))
def test_the_mean_over_dithers_is_the_full_precision_estimate(name):
    rows, expected, estimate = BOUNDED, moment(BOUNDED), ALL[name]
    if name == "adaptive":
        rows = BOUNDED + 50
        expected = np.cov(rows.T)
    elif name == "online":
        estimate = partial(estimate, c=1.2)
    elif name == "sign_running_scale":
        # X_0 sets the scale, and X_1 meets a scale of zero.
        rows = np.vstack([[3, 3, 3], [0, 0, 0], np.sign(BOUNDED)])
        expected = moment(rows[1:])
    found = np.array([estimate(rows, seed=seed) for seed in range(400)])
    error = found.std(axis=0) / math.sqrt(len(found))
    assert (np.abs(found.mean(axis=0) - expected) < 4 * error).all()
    # Sharp enough to see a bias of a tenth of the largest variance.
    assert 4 * error.max() < 0.1 * expected.max()
    assert_array_equal(found, found.swapaxes(1, 2))


@pytest.mark.parametrize(("estimate", "most"), [(estimators.two_bit, 2), (estimators.sign_dithered, 1)])
def test_values_beyond_the_scale_are_clipped(estimate, most):
    assert estimate(np.full((10, 1), 100), 3).item() == most * 9


def test_multi_bit_is_two_bit_until_values_exceed_the_scale():
    assert_array_equal(estimators.multi_bit(BOUNDED, 2, seed=1), estimators.two_bit(BOUNDED, 2, seed=1))
    assert_allclose(estimators.multi_bit(BOUNDED, 1e-4, seed=1), moment(BOUNDED), atol=1e-4)


@pytest.mark.parametrize(
    ("free", "fixed"),
    [
        (estimators.parameter_free, estimators.two_bit),
        (estimators.sign_parameter_free, estimators.sign_dithered),
    ],
)
def test_parameter_free_scales_are_each_channels_shrunk_peak(free, fixed):
    assert_array_equal(free(BOUNDED, 0.5, seed=1), fixed(BOUNDED, np.abs(BOUNDED).max(axis=0) / 2, seed=1))


def test_the_running_scale_follows_the_earlier_rows():
    # Every value lies beyond its scale, so that each row adds ±λ_i² whatever the dither.
    rows = [[1, 0], [2, -3], [8, -5], [9, -9]]
    expected = 0.01 * (2**2 * math.log(2) + 4**2 * math.log(3)) / 3
    assert_allclose(estimators.sign_running_scale(rows, 0.1), expected * np.array([[1, -1], [-1, 1]]))


def test_signs_lose_nothing_of_binary_rows_and_four_levels_do():
    rows = np.sign(BOUNDED)
    assert_allclose(estimators.sign_dithered(rows, 1), moment(rows))
    assert np.abs(estimators.two_bit(rows, 1, seed=0) - moment(rows)).max() > 0.01


def test_the_arcsine_law_recovers_a_gaussian_correlation():
    rows = Signal(np.array([[25, -3], [-3, 1.0]]), seed=0).draw(50_000)
    assert_allclose(estimators.arcsine_correlation(rows), [[1, -0.6], [-0.6, 1]], atol=0.015)


def test_online_follows_the_papers_formula():
    # After the 23 rows of the warm-up every value lies beyond 2λ̃, and so takes an outer level.
    rows = np.vstack([BOUNDED[:23], 100 * np.sign(np.resize(BOUNDED, (1600 - 23, 3)))])
    scale = 0.7 * np.sqrt((rows[:23] ** 2).mean(axis=0) * math.log(1600))
    coded = np.vstack([rows[:23], 1.5 * scale * np.sign(rows[23:])])
    assert_allclose(estimators.online(rows), moment(coded) - (1600 - 23) / 6400 * np.diag(scale**2))


def test_rows_within_the_warmup_count_as_the_warmup_does():
    assert_allclose(estimators.online(BOUNDED[:40], horizon=10**6), moment(BOUNDED[:40]))
    assert_allclose(estimators.online(BOUNDED[:1]), moment(BOUNDED[:1]))
    found = estimators.online(BOUNDED, warmup=300, warmup_scale=2, seed=1)
    assert_array_equal(found, estimators.two_bit(BOUNDED, 2, seed=1))


def test_a_quantized_warmup_keeps_small_channels_and_beats_the_common_scale():
    truth = paper_covariance(10)
    signal = Signal(truth, seed=0)
    errors = []
    for seed in range(20):
        rows = signal.draw(1600)
        found = estimators.online(rows, warmup_scale=12, seed=seed)
        assert np.diag(found)[1:].mean() == pytest.approx(1, abs=0.4)
        errors.append(
            [np.linalg.norm(each - truth, 2) for each in (found, estimators.two_bit(rows, 12, seed=seed))]
        )
    variant, common = np.mean(errors, axis=0)
    assert variant < 0.9 * common


@pytest.mark.parametrize("scheme", ["online", "adaptive"])
def test_the_schemes_give_what_a_sensors_frames_decode_to(scheme):
    rows = Signal(paper_covariance(40), seed=0).draw(7000)
    framer = Framer("estimators", [str(index) for index in range(40)], scheme, horizon=7000, seed=5)
    frames = [frame for part in np.split(rows, [default_frame_rows(40)]) for frame in framer.encode(part)]
    decoded = [codec.decode([Part(frame, 0, frame.rows, framer.header)]).to_rows() for frame in frames]
    values = np.vstack([part.values for part in decoded])
    noise = sum(np.broadcast_to(part.noise, part.values.shape).sum(axis=0) for part in decoded) / 7000
    expected = (np.cov(values.T) if scheme == "adaptive" else moment(values)) - np.diag(noise)
    assert_allclose(getattr(estimators, scheme)(rows, seed=5), expected, atol=1e-4)


def test_the_schemes_take_gaps():
    rows = Signal(paper_covariance(2, c=1), seed=0).draw(20_000)
    rows[::3, 0] = np.nan
    assert_allclose(estimators.adaptive(rows, seed=0), pd.DataFrame(rows).cov(), atol=0.03)
    assert_allclose(estimators.online(rows, seed=0), pd.DataFrame(rows).cov(), atol=0.1)
    assert_allclose(estimators.adaptive(rows + 3, centred=False, seed=0)[1, 1], 10, atol=0.1)


@pytest.mark.parametrize("name", sorted(ALL))
def test_a_seed_fixes_the_dither_and_none_draws_it_afresh(name):
    estimate = ALL[name]
    assert_array_equal(estimate(BOUNDED, seed=1), estimate(pd.DataFrame(BOUNDED), seed=np.int64(1)))
    assert np.array_equal(estimate(BOUNDED, seed=1), estimate(BOUNDED, seed=2)) == (name in UNDITHERED)
    assert np.array_equal(estimate(BOUNDED), estimate(BOUNDED)) == (name in UNDITHERED)


@pytest.mark.parametrize("name", ["sample", "parameter_free", "sign_parameter_free", "online", "adaptive"])
def test_channels_of_any_size_keep_their_accuracy(name):
    unit = np.array([1e-100, 1e139, 1])
    rows = np.tile(BOUNDED - BOUNDED.mean(axis=0), (50, 1))
    assert_allclose(ALL[name](rows * unit, seed=0) / np.outer(unit, unit), moment(rows), atol=0.08)


@pytest.mark.parametrize("name", sorted(ALL))
def test_all_zero_rows(name):
    rows = np.zeros((20_000, 2))
    if name == "arcsine_correlation":
        with pytest.raises(InputError, match="Channel 0 is all zeros"):
            ALL[name](rows)
    else:
        # A scale that is given adds its noise to any rows. One taken from the rows is zero.
        given = name in ("sign_dithered", "two_bit", "multi_bit", "quantized_warmup")
        assert_allclose(ALL[name](rows, seed=0), 0, atol=0.1 if given else 0)


@pytest.mark.parametrize("name", sorted(ALL))
def test_unusable_rows_are_explained(name):
    cases = [
        ([], "empty"),
        (np.empty((0, 3)), "empty"),
        (np.empty((3, 0)), "empty"),
        ([1.0, 2.0, 3.0], r"reshape\(-1, 1\)"),
        (np.ones((3, 2, 2)), r"\(rows, channels\) is needed"),
        ([[1, 2], [3]], "differ in length"),
        ([[1, 2], [3, 4], [5, np.inf]], 'Row 2: inf in channel "1"'),
        ([["a"], ["b"], ["c"]], "not a number"),
        (np.full((3, 1), 1j), "is complex"),
    ]
    if name not in ("online", "adaptive"):
        cases += [([[1, 2], [3, 4], [np.nan, 6]], "Row 2 has no value in channel 0")]
        cases += [(np.ma.masked_equal([[1], [2], [3]], 2), "Row 1 has no value")]
    for rows, message in cases:
        with pytest.raises(InputError, match=message):
            ALL[name](rows)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimators.two_bit(BOUNDED, 0), "scale must be positive"),
        (lambda: estimators.multi_bit(BOUNDED, np.nan), "scale must be positive"),
        (lambda: estimators.sign_dithered(BOUNDED, [1, 2]), "each of 3 channels"),
        (lambda: estimators.parameter_free(BOUNDED, -1), "shrink must lie above 0"),
        (lambda: estimators.parameter_free(BOUNDED, seed=0.5), "seed is a whole number"),
        (lambda: estimators.sign_running_scale(BOUNDED[:2], 1), "3 rows or more"),
        (lambda: estimators.adaptive(BOUNDED[:1]), "2 rows or more"),
        (lambda: estimators.online(BOUNDED, 0), "c must lie above 0"),
        (lambda: estimators.online(BOUNDED, horizon=1), "horizon is a whole number"),
        (lambda: estimators.online(BOUNDED, warmup=0), "warmup is a whole number"),
        (lambda: estimators.online(np.vstack([np.zeros((50, 3)), BOUNDED])), "Channel 0 is zero or missing"),
    ],
)
def test_unusable_settings_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
