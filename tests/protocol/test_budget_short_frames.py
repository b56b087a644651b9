"""A frame that is too short for its budget overspends, stays accurate, and says so."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dibit
from dibit_protocol import native
from dibit_protocol.kinds.budget import LEAST_BITS, MOST_BITS
from dibit_protocol.messages import pack
from dibit_sensor.delivery.outbox import Draft, Outbox, Run
from support.budgeting import decoded, framer_for
from support.tools import gaussian, names, worst_entry

pytestmark = [
    pytest.mark.skipif(not native.COMPILED, reason="these take minutes in plain Python"),
    pytest.mark.filterwarnings("ignore::dibit.DibitWarning"),
]


def send_in_frames(url, stream, rows, cuts, channels=None, **settings):
    with dibit.Sensor(url, stream, channels or names(rows.shape[1]), "s", **settings) as sensor:
        for part in np.split(rows, cuts):
            sensor.add_many(part)
            sensor.flush()


def noise_of(rows, bits, lengths):
    """The greatest noise variance in each frame."""
    framer = framer_for(rows, bits)
    parts = np.split(rows, np.cumsum(lengths)[:-1])
    return [decoded(framer.encode(part)[0], framer.header).noise.max() for part in parts]


@pytest.mark.parametrize("kind", ["real", "gaps", "complex"])
def test_five_rows_after_a_flush_do_no_harm(url, client, stream, kind):
    rows = gaussian(2005, 3)
    if kind == "gaps":
        rows[::7, 1] = np.nan
    if kind == "complex":
        rows = rows + 1j * gaussian(2005, 3, 1)
    settings = {"bits": 1, "seed": 0, "complex": kind == "complex"}
    send_in_frames(url, stream, rows, [2000], **settings)
    send_in_frames(url, f"{stream}-b", rows[:2000], [], **settings)
    found, without = client.estimate(stream), client.estimate(f"{stream}-b")
    assert found.n == 2005
    assert np.abs(found.covariance - without.covariance).max() < 0.03
    np.testing.assert_allclose(found.standard_error, without.standard_error, rtol=0.01)


def test_an_array_s_short_frames_do_no_harm(url, client, stream):
    rows = gaussian(6005, 2)
    client.create_array(stream, {"a": ["x"], "b": ["y"]})
    for column, (name, channel) in enumerate([("a", "x"), ("b", "y")]):
        with dibit.Sensor(url, stream, [channel], name, bits=1, seed=0) as sensor:
            sensor.add_many(rows[:6000, [column]])
            sensor.flush()
            sensor.add_many(rows[6000:, [column]])
    estimate = client.estimate(stream)
    assert estimate.standard_error.max() < 0.04
    assert worst_entry(estimate.covariance, np.cov(rows.T)) < 0.07


def test_frames_of_eight_rows_are_as_accurate_as_the_fixed_code(url, client, stream):
    rows = gaussian(2000, 3)
    bars = {}
    for bits in (None, 1):
        with dibit.Sensor(url, f"{stream}-{bits}", names(3), "s", bits=bits, frame_rows=8, seed=0) as sensor:
            sensor.add_many(rows)
        estimate = client.estimate(f"{stream}-{bits}")
        assert worst_entry(estimate.covariance, np.cov(rows.T)) < 0.04
        bars[bits] = estimate.standard_error.max()
    assert bars[1] < 1.2 * bars[None]


@pytest.mark.parametrize("bits", [LEAST_BITS, 0.5, 1, 2.1, 4, MOST_BITS])
def test_no_frame_is_much_noisier_than_a_long_one(bits):
    lengths = [5, 20_000, 1, 4, 5, 8, 30, 128, 300, 1000, 2400, 4097, *[8] * 20, 20_000]
    noise = noise_of(gaussian(sum(lengths), 3), bits, lengths)
    usual = noise[1]
    # Each bit that a frame's codes go without makes four times the noise, and they keep 2/3 of their bits.
    assert max(noise) < usual * max(3.2, 1.2 * 4 ** (bits / 3))
    assert all(each < 0.1 for each, rows in zip(noise, lengths, strict=True) if rows <= 8)
    assert noise[-1] < 1.3 * usual, "the short frames' overspending is no debt"


def test_a_draft_of_a_few_rows_is_recovered_accurately(url, client, stream, tmp_path):
    rows = gaussian(20, 3)
    framer = framer_for(rows, 1)
    framer.begin(rows[0])
    outbox = Outbox(tmp_path)
    body = np.column_stack([rows, np.full(20, 1.7e9)]).tobytes()
    outbox.put_draft(Run(bytes(range(16)), stream, pack(framer.header)), Draft(0, True, 1, body))
    outbox.close()
    dibit.Sensor(url, stream, names(3), spool=tmp_path).close()
    estimate = client.estimate(stream)
    assert estimate.n == 20
    assert (np.diag(estimate.standard_error) < 0.25 * rows.var(axis=0)).all()


@pytest.mark.parametrize("rows", [5, 30, 100])
def test_a_short_estimate_is_accurate_and_says_what_it_cost(rows):
    values = gaussian(rows, 3)
    found = dibit.estimate(values, bits=1, seed=0)
    assert worst_entry(found.covariance, pd.DataFrame(values).cov().to_numpy()) < 2 / rows**0.5
    assert any("where the budget is 1," in warning for warning in found.warnings)


@pytest.mark.parametrize(("cuts", "count"), [([], 0), ([59_995], 0), (list(range(8, 168, 8)), 1)])
def test_a_sensor_warns_once_if_it_is_well_over_its_budget(url, stream, cuts, count):
    with warnings.catch_warnings(record=True, action="always") as caught:
        send_in_frames(url, stream, gaussian(60_000, 3), cuts, bits=1, seed=0)
    said = [str(each.message) for each in caught if each.category is dibit.DibitWarning]
    assert len(said) == count
    assert all("where the budget is 1," in each and "Call flush less often" in each for each in said)
