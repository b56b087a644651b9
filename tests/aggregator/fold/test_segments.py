"""Each segment counts once, as scipy would count it, however its rows come."""

import random

import numpy as np
import pytest
import sqlalchemy as sql

import dibit
from dibit_aggregator.fold import pooling, segments, spectra
from dibit_aggregator.fold.batch import Stored
from dibit_aggregator.fold.retention import Retention
from dibit_aggregator.store.db.schema import buckets, frames, halves, totals
from dibit_aggregator.store.history import halves as halves_module
from dibit_protocol.messages import Limits, unpack_message
from support.welch import START, Spectral, assert_close, bodies, coloured, coverage, csd, with_gaps


def count(spectral, table, *where):
    return spectral.scalar(sql.select(sql.func.count()).select_from(table).where(*where))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("segment", "length", "fold_every"), [(64, 4096, 1), (64, 23, 7), (51, 100, 3)])
def test_exact_rows_agree_with_scipy_whatever_the_frames_and_folds(
    spectral, segment, length, fold_every, is_complex
):
    rows = coloured(1000, 3, is_complex=is_complex) * [1e-100, 1, 1e100]
    name = spectral.pooled(rows, segment)
    spectral.send(name, bodies(rows, length), fold_every)
    for found in (spectral.spectrum(name), spectral.spectrum(name, START, START + 60)):
        assert_close(found.density, csd(rows, segment))
        assert (found.counts == (1000 - segment) // (segment - segment // 2) + 1).all()
        assert not found.standard_error.any() and not found.noise_floor.any() and not found.warnings
    grid = np.fft.fftfreq(segment, 0.01) if is_complex else np.fft.rfftfreq(segment, 0.01)
    np.testing.assert_allclose(found.frequencies, np.sort(grid))


def test_a_gap_leaves_out_only_the_pairs_that_it_touches(db):
    spectral, rows = Spectral(db), coloured(1000, 4)
    rows[100, 0] = rows[500:620, 1] = rows[::40, 3] = np.nan
    name = spectral.pooled(rows, 64)
    spectral.send(name, bodies(rows, 150), 2)
    found, (truth, counts) = spectral.spectrum(name), with_gaps(rows, 64)
    assert found.counts.tolist() == counts.tolist() and counts[0].tolist() == [28, 22, 28, 0]
    assert_close(found.density[:, :3, :3], truth[:, :3, :3])
    assert np.isnan(found.density[:, 3]).all() and '"c3"' in found.warnings[0]
    assert count(spectral, halves) == 2
    spectral.close()


@pytest.mark.parametrize("seed", range(3))
def test_short_frames_count_once_in_any_order_and_with_losses(seed):
    rows, shuffler, shape = coloured(1500, 2), random.Random(seed), spectra.Shape(64, 2, False)
    messages = [unpack_message(body, Limits()) for body in bodies(rows, 20)]
    shuffler.shuffle(messages)
    for lost in messages[-5:]:
        rows[lost.frames[0].row : lost.frames[0].end] = np.nan
    stored = [
        Stored(at, 1, each.header, each.frames[0], each.frames[0].row)
        for at, each in enumerate(messages[:-5])
    ]
    held, total, kept = {}, spectra.Spectra.zeros(1, shape), Retention(16)
    while some := stored[: shuffler.randint(1, 9)]:
        del stored[: len(some)]
        batch = pooling.pool(some, ["c0", "c1"], kept)
        near = {key: held[key] for key in segments.touched(some, batch, shape.hop, 1) if held.get(key)}
        folded = segments.fold(some, batch, near, ["c0", "c1"], shape, kept)
        held |= folded.halves
        for index in range(len(folded.spectra.pairs)):
            total.add(0, folded.spectra, index)
    truth, counts = with_gaps(rows, 64)
    assert total.pairs[0].tolist() == counts.tolist()
    assert_close(spectra.hermitian(total.cross[0])[1:-1] * 2 / 100 / counts, truth[1:-1])
    assert sum(map(bool, held.values())) <= 5 * 4 + 2


def test_pooled_runs_add_their_segments_and_keep_them_apart(spectral):
    first, second = coloured(700, 2, 1), coloured(400, 2, 2)
    name = spectral.pooled(first, 64)
    mixed = zip(
        bodies(first, 70, sensor="a"),
        bodies(second[:, ::-1], 40, sensor="b", channels=["c1", "c0"]),
        strict=True,
    )
    spectral.send(name, [body for both in mixed for body in both], 5)
    assert_close(spectral.spectrum(name).density, (20 * csd(first, 64) + 11 * csd(second, 64)) / 31)
    assert_close(spectral.spectrum(name, sensor="b").density, csd(second, 64))


@pytest.mark.parametrize("wait", [0, 300])
def test_an_array_pairs_its_segments_even_if_a_sensor_is_late(spectral, wait):
    rows, name = coloured(1000, 3), spectral.fresh_name()
    spectral.declare(name, sensors={"a": ["c0", "c1"], "b": ["c2"]}, sample_rate=100, segment=64, wait=wait)
    spectral.send(name, bodies(rows[:, 1::-1], 170, sensor="a", channels=["c1", "c0"]), 2)
    assert spectral.spectrum(name).counts[0].tolist() == ([0, 0, 0] if wait else [30, 30, 0])
    spectral.send(name, bodies(rows[90:, 2:], 130, sensor="b", channels=["c2"], first=90), 3)
    rows[:90, 2] = np.nan
    found, (truth, counts) = spectral.spectrum(name), with_gaps(rows, 64)
    assert found.counts.tolist() == counts.tolist()
    assert_close(found.density, truth)


def test_a_stream_gains_spectra_and_then_a_channel(spectral):
    rows, name = coloured(1200, 3), spectral.fresh_name()
    spectral.declare(name, sensors={"a": ["c0", "c1"]}, sample_rate=100)
    early = bodies(rows[:, :2], 100, sensor="a")
    spectral.send(name, early[:2])
    with pytest.raises(dibit.RefusedError, match="keeps no spectra"):
        spectral.spectrum(name)
    with spectral.reading(name) as (_, stream):
        assert not count(spectral, halves, halves.c.stream_id == stream.id)
    spectral.declare(name, sensors={"a": ["c0", "c1"]}, sample_rate=100, segment=64)
    spectral.send(name, early[2:5])
    spectral.declare(name, sensors={"a": ["c0", "c1"], "b": ["c2"]}, sample_rate=100)
    assert spectral.spectrum(name).counts[0].tolist() == [7, 7, 0]
    spectral.send(name, early[5:] + bodies(rows[500:, 2:], sensor="b", channels=["c2"], first=500))
    rows[:200] = rows[:500, 2] = np.nan
    for found in (spectral.spectrum(name), spectral.spectrum(name, START, START + 60)):
        assert_close(found.density, with_gaps(rows, 64)[0])


@pytest.mark.parametrize(("array", "length"), [(False, 1024), (False, 64), (True, 1024)])
def test_a_batch_too_large_for_memory_is_folded_in_pieces(tmp_path, monkeypatch, array, length):
    spectral, rows = Spectral(str(tmp_path / "dibit.db")), coloured(3000, 2)
    layout = {"sensors": {"s": ["c0", "c1"]}} if array else {"channels": ["c0", "c1"]}
    sent, found = bodies(rows, length, coded=True), []
    for name in ("whole", "pieces"):
        spectral.declare(name, **layout, segment=128, sample_rate=100, resolution=1)
        spectral.send(name, sent)
        found.append(spectral.spectrum(name, START + 5, START + 25))
        monkeypatch.setattr(segments, "_WORKING_BYTES", 6 * spectra.Shape(128, 2, False).size)
    assert spectral.scalar(sql.select(sql.func.max(totals.c.revision))) > 6 and not count(spectral, frames)
    assert found[0].n == found[1].n == 32
    for field in ("density", "standard_error"):
        np.testing.assert_allclose(*(getattr(each, field) for each in found), rtol=1e-9)


def test_a_failed_commit_changes_nothing(spectral, monkeypatch):
    rows = coloured(600, 2)
    name, sent, save = spectral.pooled(rows, 64), bodies(rows, 200), halves_module.save
    spectral.send(name, sent[:1])

    def crash(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(halves_module, "save", crash)
        spectral.send(name, sent[1:2])
    assert spectral.spectrum(name).n == 5
    spectral.send(name, sent)
    assert_close(spectral.spectrum(name).density, csd(rows, 64))


def test_history_and_unfinished_segments_are_bounded(tmp_path):
    spectral, rows = Spectral(str(tmp_path / "dibit.db"), history_bytes=2**14), coloured(12_000, 2)
    name, sent = spectral.pooled(rows, 64, rate=1), bodies(rows, 96, rate=1)
    spectral.send(name, [body for index, body in enumerate(sent) if index % 4], 8)
    assert count(spectral, halves) == 16
    assert 8 <= count(spectral, buckets, buckets.c.content == "spectra", buckets.c.sensor == "") <= 16
    whole, windowed = spectral.spectrum(name), spectral.spectrum(name, START, START + 86400)
    assert whole.n == windowed.n == 31 * 8
    assert_close(windowed.density, whole.density)
    cut = spectral.spectrum(name, START + 1000, START + 86400)
    assert cut.left_out and f"{cut.left_out} segments are left out" in cut.warnings[0]


def test_windows_share_out_the_segments_by_their_middle_rows(spectral):
    rows = coloured(3000, 2)
    name = spectral.pooled(rows, 100)
    spectral.send(name, bodies(rows, 777))
    found = [spectral.spectrum(name, START + since, START + since + 10) for since in (0, 10, 20)]
    assert [each.n for each in found] == [19, 20, 20]
    assert_close(found[1].density, csd(rows[950:2000], 100))
    assert found[1].span == (START + 10, START + 19.5)
    assert spectral.spectrum(name, START - 20, START - 10).n == 0


@pytest.mark.parametrize(
    ("settings", "is_complex"),
    [({}, False), ({}, True), ({"bits": 1.5}, False), ({"scheme": "online"}, False)],
)
def test_the_noise_is_taken_off_and_the_error_bars_cover(spectral, settings, is_complex):
    rows = coloured(30_000, 3, is_complex=is_complex) - 5
    if not settings:
        rows *= 1 + 2 * (np.arange(len(rows))[:, None] // 3000 % 2)
    found, truth = spectral.spectrum_of(rows, 512, coded=True, **settings), csd(rows, 512)
    covered, errors = coverage(found, truth), (found.density - truth) / found.standard_error
    assert 0.92 < np.diagonal(covered, 0, 1, 2).mean() < 0.98 and 0.92 < covered.mean() < 0.98
    assert 0.9 < np.sqrt(np.mean(np.abs(errors) ** 2)) < 1.1
    assert abs(np.diagonal(errors, 0, 1, 2).mean()) < 0.15
    assert (found.noise_floor / np.diagonal(found.standard_error, 0, 1, 2)).mean() > 2


def test_the_lowest_bins_lose_only_the_noise_that_the_mean_leaves(spectral):
    rows = np.tile([[1.0], [-1.0], [0.3], [-0.3]], (10_000, 1)) * [1, 1e120]
    found = spectral.spectrum_of(rows, 16, coded=True)
    assert (np.abs(found.power[:3]) < 0.1 * found.noise_floor[:3]).all()
    np.testing.assert_allclose(found.noise_floor[:2, 0] / found.noise_floor[2, 0], [1 / 6, 5 / 6])
    assert np.isfinite(found.standard_error).all()


def test_declarations_that_cannot_be_kept_are_refused(spectral):
    wide = [f"c{index}" for index in range(100)]
    with pytest.raises(dibit.RefusedError, match="Use segment=256 or less, or keep at most 34 channels"):
        spectral.declare("wide", channels=wide, segment=4096)
    spectral.declare("wide", channels=wide[:34], segment=4096)
    for declaration, words in [
        ({"channels": wide}, "takes 328 MB"),
        ({"channels": wide[:34], "segment": 512}, "exists with segment=4096"),
        ({"channels": wide[:34], "complex": True}, "exists with real channels"),
    ]:
        with pytest.raises(dibit.RefusedError, match=words):
            spectral.declare("wide", **declaration)


def test_damage_is_never_taken_for_rows(tmp_path, caplog):
    spectral, rows = Spectral(str(tmp_path / "dibit.db")), coloured(640, 2)
    name, sent = spectral.pooled(rows, 64), bodies(rows, 320)
    spectral.send(name, sent[:1])
    with spectral.db.write() as connection:
        connection.execute(halves.update().values(body=bytes(1040)))
    spectral.send(name, sent[1:])
    assert spectral.spectrum(name).n == 18 and "damaged" in caplog.text
    with spectral.db.write() as connection:
        connection.execute(totals.update().values(spectra=bytes(100)))
    with pytest.raises(dibit.StorageError, match="damaged"):
        spectral.spectrum(name)
