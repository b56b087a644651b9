"""The fold in C, with each instruction set that this processor has, against the same in NumPy."""

from functools import cache

import numpy as np
import pytest

from dibit_aggregator.answers.covariance.readout import read_all
from dibit_aggregator.fold import moments, pooling
from dibit_aggregator.fold.arrays import pairing
from dibit_aggregator.fold.arrays.record import Record
from dibit_aggregator.fold.batch import Stored
from dibit_aggregator.fold.from_rows import of_rows
from dibit_aggregator.fold.retention import Retention
from dibit_protocol import codec, native
from dibit_protocol.decoded import Rows
from dibit_protocol.frame import Part
from dibit_sensor.framer import Framer
from support.tools import gaussian, names

ROWS, START = 1500, 1_700_000_040


@pytest.fixture(params=["numpy", "baseline", "avx2", "avx512"])
def variant(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(native, "COMPILED", False)
        yield
        return
    if not native.COMPILED:
        pytest.skip("the C code is not compiled")
    from dibit_protocol import _native

    _native.limit_instructions(wanted := request.param_index - 1)
    try:
        if _native.instructions() != wanted:
            pytest.skip(f"this processor has no {request.param}")
        yield
    finally:
        _native.limit_instructions(2)


def frames_of(values, channels, length, row=0, **settings):
    """At 10 rows a second. Rows 400 and 401 are a frame by themselves, which adaptive sends exactly."""
    framer = Framer(channels[0], channels, seed=0, **settings)
    framer.row, frames = row, []
    for cut in np.split(np.arange(row, len(values)), [400, *range(402, len(values) - row, length)]):
        frames += framer.encode(values[cut], START + cut / 10, detailed=True)
    return [Stored(0, 0, framer.header, frame, frame.row) for frame in frames]


def troubled(channels):
    values = gaussian(ROWS, channels) + np.linspace(0, 3, ROWS)[:, None]
    values[[205, 700, ROWS - 1], 0] = 300
    values[900:1000:3, -1] = np.nan
    return values


@cache
def pooled(scheme, channels):
    return frames_of(troubled(channels), names(channels), 517, scheme=scheme)


@cache
def paired(scheme):
    """Sensors of three widths, with channels out of order, a late start, and for adaptive a budget."""
    values, frames = troubled(19), []
    owners = [[0, 1, 2, 3], [7, 5, 6, 4], [8, 10, 12], [9, 11], [13, 14, 15, 16, 17, 18]]
    for index, columns in enumerate(owners):
        bits = 3 if scheme == "adaptive" and index == 3 else None
        channels = [names(19)[column] for column in columns]
        frames += frames_of(
            values[:, columns], channels, 150 + 97 * index, 333 * (index == 2), scheme=scheme, bits=bits
        )
    return [stored._replace(id=index) for index, stored in enumerate(frames)]


def table_of(frames, channels):
    """Values and noise as NumPy decodes them, one frame at a time."""
    values, noise = np.full((ROWS, len(channels)), np.nan), np.zeros((ROWS, len(channels)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "COMPILED", False)
        for stored in frames:
            header, frame = stored.header, stored.frame
            at = slice(frame.row, frame.end), [channels.index(name) for name in header.channels]
            values[at], noise[at], _ = codec.decode([Part(frame, 0, frame.rows, header)]).to_rows()
    return values, noise


def assert_is_the_formula(found, values, noise, tolerance):
    """The covariance, and the error bars off the diagonal, over the rows that each pair has."""
    present = ~np.isnan(values)
    both = (present[:, :, None] & present[:, None, :]).astype(float)
    n, x, v = both.sum(axis=0), np.nan_to_num(values)[:, :, None] * both, noise[:, :, None] * both
    y = (x - x.sum(axis=0) / n) * both
    covariance = (y * y.mT).sum(axis=0) / (n - 1) - np.diag(noise.sum(axis=0) / present.sum(axis=0))
    half = (v.mT * (y * y - v / 2)).sum(axis=0)
    result, apart = read_all(found, True).at(0), ~np.eye(len(n), dtype=bool)
    assert (result.counts == n).all()
    spread = np.nanstd(values, axis=0)
    assert (np.abs(result.covariance - covariance) < tolerance * np.outer(spread, spread)).all()
    least = np.sqrt(v.sum(axis=0) * v.sum(axis=0).T) / n * (1.96 + np.sqrt(1.96**2 + n))
    bars = np.maximum(np.sqrt((half + half.T)[apart]), least[apart]) / (n[apart] - 1)
    np.testing.assert_allclose(result.standard_error[apart], bars, rtol=tolerance)


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
@pytest.mark.parametrize("channels", [1, 10, 35, 70])
def test_a_pool_is_the_formula_in_every_bucket(variant, scheme, channels):
    frames = pooled(scheme, channels)
    batch = pooling.pool(frames, names(channels), Retention(room=1, resolution=60))
    values, noise = table_of(frames, names(channels))
    assert len(batch.moments.rows) >= 3
    for index, (earliest, latest, _) in enumerate(zip(*batch.periods, strict=True)):
        rows = slice(round(earliest - START) * 10, int(latest - START + 1) * 10)
        found = batch.moments.take(slice(index, index + 1))
        assert_is_the_formula(found, values[rows], noise[rows], 1e-12 if scheme == "online" else 1e-5)


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
@pytest.mark.parametrize("limits", [[ROWS], [1, 401, 777, 778, 1200, ROWS]])
def test_an_array_is_the_formula_however_it_is_batched(variant, scheme, limits):
    frames, record, found = paired(scheme), Record(), []
    values, noise = table_of(frames, names(19))
    for limit in limits:
        batch, record = pairing.pair(frames, limit, names(19), Retention(room=1024), record)
        frames = [each._replace(start=max(each.start, limit)) for each in frames if each.frame.end > limit]
        found.append(batch.moments)
    assert_is_the_formula(moments.merge(found), values, noise, 1e-11)


@pytest.mark.parametrize("table", [100, 401])
def test_an_array_is_the_formula_in_every_bucket_of_a_batch_of_many_tables(monkeypatch, table):
    frames, kept = paired("adaptive"), Retention(room=1, resolution=60)
    monkeypatch.setattr(pairing, "table_rows", lambda _: table)
    batch, record = pairing.pair(frames, ROWS, names(19), kept, Record())
    values, noise = table_of(frames, names(19))
    assert len(batch.moments.rows) >= 3 and batch.moments.rows.sum() == ROWS and not record.troubles
    for index, (earliest, latest, _) in enumerate(zip(*batch.periods, strict=True)):
        rows = slice(round(earliest - START) * 10, int(latest - START + 1) * 10)
        found = batch.moments.take(slice(index, index + 1))
        assert_is_the_formula(found, values[rows], noise[rows], 1e-11)


def test_groups_merge_to_their_rows_with_constants_exact_and_no_trace_of_a_spike(variant):
    random = np.random.default_rng(0)
    values = gaussian(900, 4) * [1, 0, 1e139, 1] + [0, 0.1, 0, 1e3]
    values[0, 0] = 1e30
    noise = random.random(values.shape) * [1, 0, 1e278, 1]
    pieces = np.split(np.arange(900), [1, *range(5, 900, 20)])
    labels = 3 * random.integers(0, 3, len(pieces))
    parts = [of_rows(Rows(values[piece], noise[piece], 1.8)) for piece in pieces]
    nothing = moments.Moments(*(np.zeros_like(field) for field in parts[0]))
    merged = moments.merge_groups(moments.stack([nothing, *parts]), np.append(3, labels))
    for index, label in enumerate((0, 3, 6)):
        mine = np.concatenate([piece for piece, own in zip(pieces, labels, strict=True) if own == label])
        found = read_all(merged, True).at(index)
        expected = read_all(of_rows(Rows(values[mine], noise[mine], 1.8)), True).at(0)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)
        assert found.mean[1] == 0.1 and not found.covariance[1].any()


@pytest.mark.skipif(not native.COMPILED, reason="the C code is not compiled")
def test_the_loops_refuse_what_would_take_them_outside_an_array():
    from dibit_protocol._native import (
        merge_groups,
        multiply_groups,
        put_rows,
        sum_levels,
        sum_runs,
        unpack_levels,
    )

    def floats(*shapes):
        return [np.zeros(shape) for shape in shapes]

    def indices(*shapes):
        return [np.zeros(shape, dtype=np.int64) for shape in shapes]

    coded = [np.zeros((2, 3, 32), np.uint8), np.zeros((2, 1), np.uint64), np.ones((2, 128), bool)]
    fields = [(1, 1), (3, 1), (1, 1), (3, 1), (1, 3), (3, 3), (3, 3), (3, 3)]
    two, one = (floats(*[(count, *field) for field in fields]) for count in (2, 1))
    calls = {
        merge_groups: two + indices(2, 1) + one,
        unpack_levels: [*coded, np.zeros((2, 128, 3), np.float32)],
        sum_levels: coded + floats((2, 3)) + indices(2) + floats((2, 3), (2, 3), (1, 3, 3)),
        put_rows: coded + floats(*[(2, 3)] * 3) + indices(2, (2, 3), 2, 128) + floats((128, 4), (1, 4)),
        sum_runs: floats((9, 3), (2, 3))
        + indices(2, 2)
        + floats((1, 3), *[(2, 3)] * 3, *[(1, 3)] * 3, (0, 3, 3), (9, 3)),
        multiply_groups: floats((9, 3), (9, 3)) + indices(2) + floats((2, 3, 3)),
    }
    for loop, arrays in calls.items():
        loop(*arrays)
        for at, array in enumerate(arrays):
            faults = [np.zeros(array.shape, np.int16), array[None], *[array[:0]] * bool(len(array))]
            if array.dtype == np.int64:
                faults += [array - 1, array + 10]
            for fault in faults:
                with pytest.raises(ValueError, match="array"):
                    loop(*arrays[:at], fault, *arrays[at + 1 :])
