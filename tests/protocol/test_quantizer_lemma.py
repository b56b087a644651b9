"""The paper's Lemma 1, and its quantizers at their thresholds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dibit_protocol.coding import dither, quantizers

SCALE = 2.5
DRAWS = 100_000


@pytest.mark.parametrize(
    ("quantize", "places"),
    [
        (quantizers.multi_bit, [-40.3, -1, 0, 0.25, 0.5, 7.9]),
        (quantizers.two_bit, [-1, -0.6, 0, 0.25, 0.5, 1]),
    ],
)
def test_noise_is_bounded_centred_and_white_whatever_the_value(quantize, places):
    values = SCALE * np.array(places)
    noise = quantize(values + SCALE * dither.triangular(1, (DRAWS, len(values))), SCALE) - values
    assert 1.1 * SCALE < np.abs(noise).max() <= 1.5 * SCALE
    assert_allclose(noise.mean(axis=0), 0, atol=4 * SCALE / 2 / DRAWS**0.5)
    assert_allclose(noise.T @ noise / DRAWS, SCALE**2 / 4 * np.eye(len(values)), atol=0.02 * SCALE**2 / 4)


def test_a_threshold_belongs_to_the_level_above_it():
    thresholds = np.array([-SCALE, 0, SCALE])
    assert_array_equal(quantizers.two_bit(thresholds, SCALE) / SCALE, [-0.5, 0.5, 1.5])
    assert_array_equal(quantizers.two_bit(np.nextafter(thresholds, -9), SCALE) / SCALE, [-1.5, -0.5, 0.5])
    assert_array_equal(quantizers.multi_bit(2 * thresholds, SCALE) / SCALE, [-1.5, 0.5, 2.5])
    assert_array_equal(quantizers.multi_bit(2 * thresholds - 1e-9, SCALE) / SCALE, [-2.5, -0.5, 1.5])
    assert_array_equal(quantizers.sign(np.array([-1e-300, -0.0, 0.0])), [-1, 1, 1])


def test_two_bits_suffice_just_within_the_scale():
    dithered = SCALE * (np.array([-1, 0.3, 1, 1.2]) + dither.triangular(2, (10_000, 4)))
    same = quantizers.two_bit(dithered, SCALE) == quantizers.multi_bit(dithered, SCALE)
    assert same.all(axis=0).tolist() == [True, True, True, False]
