"""Fleets of pumps that differ a little, and a way to have them judged without a database."""

import numpy as np

from dibit_aggregator.answers.peers import scoring
from dibit_aggregator.answers.peers.fleet import Fleet
from dibit_aggregator.fold import accumulate
from dibit_aggregator.fold.moments import stack
from dibit_protocol.frame import Part
from dibit_sensor.framer import Framer, default_frame_rows

CHANNELS = ["flow", "pressure", "current", "heat"]
_MEANS = np.array([120.0, 4.0, 30.0, 60.0])
_DEVIATIONS = np.array([3.0, 0.2, 1.0, 0.5])


def pump(random, rows=600, memory=0.0, tail=None, correlation=0.6):
    """Its means are off by 2%, its deviations by 5%, and Fisher's z of flow and pressure by 0.05.

    Those differences are Gaussian, or Student's with `tail` degrees of freedom.
    """
    off = random.standard_t(tail, 9) if tail else random.standard_normal(9)
    found = random.standard_normal((rows, 4))
    if memory:
        # Filtered on a circle, so that the first row is as any other.
        length = rows + int(10 / (1 - memory))
        response = np.fft.rfft(np.sqrt(1 - memory**2) * memory ** np.arange(length))
        white = np.fft.rfft(random.standard_normal((length, 4)), axis=0)
        found = np.fft.irfft(white * response[:, None], length, axis=0)[:rows]
    rho = np.tanh(np.arctanh(correlation) + 0.05 * off[8])
    found[:, 1] = rho * found[:, 0] + np.sqrt(1 - rho**2) * found[:, 1]
    return _MEANS * (1 + 0.02 * off[:4]) + found * _DEVIATIONS * np.exp(0.05 * off[4:8])


def pumps(count, seed=0, **how):
    random = np.random.default_rng(seed)
    return {f"P{number:02}": pump(random, **how) for number in range(count)}


def _moments(name, rows, channels, bits):
    framer, step = Framer(name, channels, seed=1, bits=bits), default_frame_rows(len(channels))
    frames = [frame for at in range(0, len(rows), step) for frame in framer.encode(rows[at : at + step])]
    parts = [Part(frame, 0, frame.rows, framer.header) for frame in frames]
    first = np.zeros(1, dtype=np.int64)
    return accumulate.of_labelled_parts(parts, first, first).moments


def judged(fleet, channels=CHANNELS, bits=None):
    """Each sensor's rows are encoded, folded and judged. `bits` has the budgets of those that have one."""
    moments = stack([_moments(name, rows, channels, (bits or {}).get(name)) for name, rows in fleet.items()])
    found = scoring.judge(Fleet.of(moments, with_pairs=True), list(fleet), channels)
    return {each.sensor: each for each in found}


def alarming(peers):
    return {name for name, each in peers.items() if each.alarm}
