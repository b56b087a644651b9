"""The least that can be judged, and Student's limits."""

import math
from functools import lru_cache

import numpy as np

from dibit_protocol.values import Floats

FEWEST_INTERVALS = 10
"""In a reference. With fewer, the limits would be too wide to catch much."""
FEWEST_ROWS = 5
STUCK_ROWS = 15
"""With fewer, chance too often makes an interval ten times quieter than the reference's quietest."""

_FREEDOMS = np.geomspace(2, 2000, 40)


def rows_needed(usual: float) -> int:
    """To judge an interval, where a usual one has so many."""
    return math.ceil(max(usual / 2, FEWEST_ROWS))


@lru_cache(maxsize=256)
def _quantiles(chance: float) -> Floats:
    # With t = sqrt(ν)·cot θ, the chance of exceeding |t| is in proportion to the integral of sin^(ν − 1).
    edges = np.geomspace(1e-8, np.pi / 2, 4000)
    edges = np.union1d(edges[edges < 1], np.linspace(1, np.pi / 2, 3000))
    sines = np.sin((edges[1:] + edges[:-1]) / 2)
    angles = []
    for freedom in _FREEDOMS:
        mass = np.cumsum(np.exp(np.maximum((freedom - 1) * np.log(sines), -600)) * np.diff(edges))
        angles.append(np.interp(np.log(chance), np.log(mass / mass[-1]), edges[1:]))
    return np.asarray(np.sqrt(_FREEDOMS) / np.tan(angles))


def student(chance: float, freedom: Floats) -> Floats:
    """The |t| that is exceeded with this chance.

    >>> student(0.001, np.array([2, 12, 1000])).round(2).tolist()
    [31.6, 4.32, 3.3]
    """
    return np.exp(np.interp(np.log(freedom), np.log(_FREEDOMS), np.log(_quantiles(chance))))
