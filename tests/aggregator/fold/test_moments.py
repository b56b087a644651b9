import struct
import zlib

import numpy as np
import pandas as pd
import pytest

from dibit import StorageError
from dibit._local.pipeline import Pipeline
from dibit_aggregator.answers.covariance.readout import read_out
from dibit_aggregator.fold import accumulate, moments, retention
from dibit_aggregator.fold.from_rows import of_labelled_rows, of_rows
from dibit_protocol import codec
from dibit_protocol.decoded import Rows
from dibit_protocol.frame import Part
from dibit_protocol.kinds import adaptive, online
from dibit_sensor.framer import Framer
from support.tools import gaussian, names, worst_entry
from support.wire import header_for


def noisy(rows, gaps):
    random = np.random.default_rng(3)
    values = gaussian(rows, 4) + np.linspace(0, 5, rows)[:, None] * [1, -1, 0, 2]
    if gaps:
        values[random.random(values.shape) < 0.2] = np.nan
        values[: rows // 2, 3] = np.nan
    return Rows(values, np.where(np.isnan(values), 0, random.random(values.shape)), 1.8)


def assert_same(found, expected, tolerance):
    for centred in (True, False):
        for ours, theirs in zip(read_out(found, centred), read_out(expected, centred), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("gaps", [False, True])
def test_exact_rows_give_what_pandas_gives(gaps):
    values = noisy(500, gaps).values
    result, frame = (
        read_out(of_rows(Rows(values, np.zeros_like(values))), True),
        pd.DataFrame(values),
    )
    np.testing.assert_allclose(result.covariance, frame.cov(), rtol=1e-12)
    np.testing.assert_allclose(result.mean, frame.mean(), rtol=1e-12)
    assert (result.counts == frame.notna().astype(int).T @ frame.notna().astype(int)).all(axis=None)
    assert not result.standard_error.any()


@pytest.mark.parametrize("gaps", [False, True])
def test_merged_equals_pooled_error_bars_included(gaps):
    rows = noisy(500, gaps)
    cuts = np.split(np.arange(500), [1, 2, 40, 41, 250, 400])
    parts = [of_rows(Rows(rows.values[cut], rows.noise[cut], 1.8)) for cut in cuts]
    for order in (parts, parts[::-1], [moments.stack(parts)]):
        assert_same(moments.merge(order), of_rows(rows), 1e-11)


def test_the_error_bar_is_its_formula():
    values, noise, _ = rows = noisy(300, False)
    y = values - values.mean(axis=0)
    variance = (y**2).T @ noise + noise.T @ y**2 - noise.T @ noise
    np.fill_diagonal(variance, (4 * noise * (y**2 - noise) + 0.8 * noise**2).sum(axis=0))
    np.testing.assert_allclose(read_out(of_rows(rows), True).standard_error, np.sqrt(variance) / 299)


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
@pytest.mark.parametrize("trouble", ["none", "spikes", "gaps"])
@pytest.mark.parametrize("channels", [1, 3, 40, 70])
def test_the_float32_path_equals_the_plain_one(scheme, trouble, channels):
    values, scale = gaussian(9000, channels) + np.linspace(0, 3, 9000)[:, None], np.full(channels, 3.0)
    if trouble != "none":
        values[[5, 700, 8999], 0] = 300
    if trouble == "gaps":
        values[100:400, -1] = np.nan
    parts = []
    for cut in np.split(np.arange(9000), [10, 266, 522, 600]):
        row = int(cut[0])
        [frame] = (
            [online.encode(values[cut], scale, 4, row=row)]
            if scheme == "online"
            else adaptive.encode(values[cut], 4, row=row)
        )
        parts.append(Part(frame, 0, frame.rows, header_for(channels, 4, scale)))
    starts, labels = np.array([0, 10, 266, 300, 301, 1000, 5000, 5120]), np.array([3, 0, 1, 3, 2, 4, 0, 5])
    found, rows = accumulate.of_labelled_parts(parts, starts, labels).moments, codec.decode(parts).to_rows()
    for label in range(6):
        mine = np.repeat(labels, np.diff(starts, append=9000)) == label
        expected = of_rows(Rows(rows.values[mine], rows.noise[mine], rows.kurtosis))
        assert_same(found.take(slice(label, label + 1)), expected, 1e-11 if scheme == "online" else 1e-5)


@pytest.mark.parametrize("gaps", [False, True])
def test_short_groups_taken_together_equal_each_alone(gaps):
    rows, labels = noisy(500, gaps), np.random.default_rng(0).geometric(0.1, 500)
    found = moments.merge_labelled(of_labelled_rows(rows, labels))
    for index, label in enumerate(found.labels):
        alone = of_rows(Rows(rows.values[labels == label], rows.noise[labels == label], 1.8))
        assert_same(found.moments.take(slice(index, index + 1)), alone, 1e-9)


def estimates(values, scheme, seeds):
    for seed in range(seeds):
        pipeline = Pipeline(Framer("s", names(values.shape[1]), scheme, seed=seed))
        pipeline.add(values)
        yield pipeline.result()


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
def test_error_bars_are_the_scatter_over_dithers_on_autocorrelated_data(scheme):
    time = np.arange(3000)[:, None]
    values = np.sin(time / [7, 7.1, 3]) * (1 if scheme == "online" else 1 + time / 300)
    results = list(estimates(values, scheme, 300))
    covariances = np.array([result.covariance for result in results])
    bars = np.mean([result.standard_error for result in results], axis=0)
    truth = np.cov(values.T) if scheme == "adaptive" else values.T @ values / 3000
    np.testing.assert_allclose(covariances.std(axis=0), bars, rtol=0.14)
    assert (np.abs(covariances.mean(axis=0) - truth) < 4 * bars / 300**0.5).all()


def test_awkward_signals_are_as_accurate_as_any_other():
    base = gaussian(20_000, 6)

    def error(values):
        truth = np.cov((values - values[0]).T)
        return np.median(
            [worst_entry(result.covariance, truth) for result in estimates(values, "adaptive", 5)]
        )

    usual = error(base)
    assert usual < 0.015
    for values in (
        base + 1e9,
        base * [1e-12, 1e12, 1, 1e-130, 1e130, 1],
        np.round(3 * base),
        1.0 * (base > 0),
    ):
        assert error(values) < 1.5 * usual


@pytest.mark.parametrize("gaps", [False, True])
def test_stored_moments_leave_out_mirror_images_and_zeros_and_read_the_same_to_the_last_bit(gaps):
    values, noise, _ = rows = noisy(100, gaps)
    clipped = of_rows(rows)._replace(clipped=np.ones((1, 4, 1)))
    kinds = [clipped, of_rows(rows), of_rows(Rows(values, np.zeros_like(noise)))]
    blobs = [moments.to_blobs(each)[0] for each in kinds]
    spared = [(moments.size_in_bytes(4, gaps) - len(blob)) // 8 for blob in blobs]
    assert spared == [6, 10, 58 if gaps else 46]
    # Releases 1.0 and 1.1 stored every field whole.
    body = struct.pack("<II", 4, gaps) + b"".join(field.astype("<f8").tobytes() for field in clipped)
    found = moments.from_blobs([*blobs, struct.pack("<Q", zlib.crc32(body)) + body])
    for index, expected in enumerate([*kinds, clipped]):
        one = found.take(slice(index, index + 1))
        assert (one.clipped == expected.clipped).all()
        for ours, theirs in zip(read_out(one, True), read_out(expected, True), strict=True):
            np.testing.assert_array_equal(ours, theirs)


def test_damaged_moments_are_noticed():
    blob = bytearray(moments.to_blobs(of_rows(noisy(10, False)))[0])
    assert moments.from_blobs([bytes(blob)]).rows.item() == 10
    blob[100] ^= 1
    with pytest.raises(StorageError, match="damaged"):
        moments.from_blobs([bytes(blob)])


@pytest.mark.parametrize("length", [0, 8, 101, 104])
def test_a_blob_that_is_cut_short_is_noticed_among_whole_ones(length):
    [blob] = moments.to_blobs(of_rows(noisy(10, False)))
    with pytest.raises(StorageError, match="damaged"):
        moments.from_blobs([blob, blob[:length], blob])


@pytest.mark.parametrize("room", [4, 16, 300, 5000])
@pytest.mark.parametrize(("step", "length"), [(5e3, 2), (700, 0), (700, 4000)])
def test_coarsening_meets_its_bound_for_any_times(room, step, length):
    times = np.r_[1.7e9 + np.arange(0, 3e7, step), -6e10, 0, 2e11]
    periods = retention.Retention(room).coarsen(retention.Periods.finest(times, times + length))
    assert room // 20 <= retention.label_alike(periods.width, periods.cells()).max() + 1 <= room
