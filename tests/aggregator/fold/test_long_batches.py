"""What makes a backlog quick to fold changes none of its results."""

import numpy as np
import pytest

from dibit_aggregator.fold.arrays import consensus, pairing, waiting
from dibit_aggregator.fold.arrays.record import Record
from dibit_aggregator.fold.batch import Stored
from dibit_aggregator.fold.retention import Retention
from dibit_aggregator.store.history.folding import Folder
from dibit_protocol.kinds.budget import frame as budget
from dibit_sensor.framer import Framer
from support.tools import gaussian
from support.welch import bodies, coloured

ROWS = 600


def frames_of(sensor, times, length):
    framer, values = Framer(sensor, [sensor], seed=0), gaussian(ROWS, 1)
    cuts = np.split(np.arange(ROWS), range(length, ROWS, length))
    frames = [frame for cut in cuts for frame in framer.encode(values[cut], times[cut], detailed=True)]
    return [Stored(0, 0, framer.header, frame, frame.row) for frame in frames]


@pytest.mark.parametrize("rate", [0.3, 1, 100])
@pytest.mark.parametrize("fault", ["none", "late", "late in one frame", "slow"])
def test_clocks_that_agree_settle_as_if_they_had_been_compared(monkeypatch, rate, fault):
    row = np.arange(ROWS)
    behind = {"none": 0, "late": 5, "late in one frame": 5 * (row // 70 == 3), "slow": row / 50}[fault]
    times = 1_700_000_000.3 + row / rate
    frames = (
        frames_of("a", times, 300) + frames_of("b", times + behind, 70) + frames_of("c", times + behind, 10)
    )
    frames = [each._replace(id=index) for index, each in enumerate(frames)]
    found, record = pairing.pair(frames, ROWS, list("abc"), Retention(4096), Record())
    monkeypatch.setattr(consensus, "_without_echoes", lambda frames, _: frames)
    expected, expected_record = pairing.pair(frames, ROWS, list("abc"), Retention(4096), Record())
    assert record == expected_record and bool(record.troubles) == (fault != "none")
    assert found.moments.rows.tolist() == expected.moments.rows.tolist()
    np.testing.assert_allclose(found.periods, expected.periods, rtol=0, atol=2e-6)


@pytest.mark.parametrize(
    ("channels", "frame_rows", "long", "rows"),
    [
        (64, 4096, False, 2**15),
        (64, 4096, True, 2**19),
        (2048, 4096, True, 2**14),
        (2, 4096, True, 2**20),
        (64, 10, True, 81_920),
        (64, 1, True, 2**15),
    ],
)
def test_a_long_batch_is_bounded_in_values_rows_and_frames(channels, frame_rows, long, rows):
    held = [waiting.Waiting(at, at * frame_rows, (at + 1) * frame_rows, 0, 0) for at in range(40_000)]
    assert waiting.fitting(held, range(held[-1].stop), channels, long=long) == range(rows)


def test_a_budget_frame_is_decoded_once_for_moments_and_spectra(spectral, monkeypatch):
    rows = coloured(2048, 2)
    name = spectral.pooled(rows, 64)
    spectral.append(name, bodies(rows, 256, coded=True, bits=3))
    decoded, decode = [], budget._decode_span
    monkeypatch.setattr(budget, "_decode_span", lambda *span: decoded.append(span) or decode(*span))
    Folder(spectral.db, spectral.settings).catch_up(spectral.stream(name))
    assert (spectral.spectrum(name).counts == 63).all()
    assert len(decoded) == len(set(decoded)) == 8
