"""Rows of a machine at one a second, and ways to have them judged."""

import numpy as np

from dibit_aggregator.answers.changes.detector.baseline import Baseline
from dibit_aggregator.answers.changes.detector.scoring import judge
from dibit_aggregator.answers.covariance.series import Series
from dibit_protocol import codec
from dibit_protocol.frame import Part
from dibit_sensor.framer import Framer, default_frame_rows
from support.tools import names, send

T0 = 1_700_000_000 // 86400 * 86400
BITS = [None, 2.1]
REFERENCE = T0, T0 + 600


def steady(rows, channels, seed=0, memory=0.0, shared=0.36):
    """Gaussian with variance 1, autocorrelation `memory`, and the correlation `shared` between channels."""
    random = np.random.default_rng(seed)
    found = np.sqrt(1 - shared) * random.standard_normal((rows, channels))
    found += np.sqrt(shared) * random.standard_normal((rows, 1))
    for row in range(1, rows if memory else 0):
        found[row] = memory * found[row - 1] + np.sqrt(1 - memory**2) * found[row]
    return found


def faulty(rows, *faults, seed=0):
    """Three channels, of which c1 is raised between the two rows of each fault."""
    found = steady(rows, 3, seed)
    for start, stop in faults:
        found[start:stop, 1] += 5
    return found


def replay(url, stream, rows, start=0, stop=None, **settings):
    """Rows `start` to `stop`, at their numbers' seconds after T0."""
    send(url, stream, rows[start:stop], times=T0 + np.arange(len(rows))[start:stop], **settings)


def series_of(rows, bits=None, length=30, seed=1):
    """What the aggregator's series would be, without its database."""
    width, count = rows.shape[1], len(rows) // length
    framer, step = Framer("s", names(width), seed=seed, bits=bits), default_frame_rows(width)
    frames = [frame for at in range(0, len(rows), step) for frame in framer.encode(rows[at : at + step])]
    decoded = codec.decode([Part(frame, 0, frame.rows, framer.header) for frame in frames]).to_rows()
    values, noise = (each[: count * length].reshape(count, length, width) for each in decoded[:2])
    mean = values.mean(axis=1)
    offsets = values - mean[:, None]
    error = 2 * np.sqrt(np.abs((noise * (offsets**2 - 0.8 * noise)).sum(axis=1))) / (length - 1)
    noise = noise.mean(axis=1)
    seen = offsets.mT @ offsets / (length - 1)
    start = T0 + length * np.arange(count, dtype=float)
    return Series(
        stream="s",
        scheme="adaptive",
        channels=names(width),
        centred=True,
        timezone=None,
        every=length,
        start=start,
        stop=start + length,
        span=np.column_stack([start, start + length - 1]),
        n=np.full(count, length),
        left_out=np.zeros(count, dtype=int),
        mean=mean,
        noise=noise,
        covariance=seen - noise[:, None] * np.eye(width),
        standard_error=error[:, None] * np.eye(width),
        counts=np.full(seen.shape, length),
        interval_warnings=[[]] * count,
    )


def judged(rows, reference, **coding):
    """The intervals after the first `reference` of them."""
    series = series_of(rows, **coding)
    return judge(Baseline.fit([series[:reference]]), series[reference:])
