"""What the sensors measure: a function of time, so that a sensor with any clock can sample it."""

import zlib

import numpy as np
from scipy.special import ndtr

_TONES = 96
# In cycles per row, well inside the pass band of resampling.
_HIGHEST = 0.38
FAULT = 60
"""The standard deviations by which a fault lifts its channel."""


class Signal:
    """Nearly white and strongly correlated, so that rows which are paired one apart lose their covariance.

    With `signs`, each channel is ±1 times its scale. The online scheme's λ̃ is then known, and nothing clips.
    """

    def __init__(self, seed, signs):
        self._seed, self._signs = seed, signs
        random = np.random.default_rng(seed)
        self._frequencies = 2 * np.pi * random.uniform(0, _HIGHEST, _TONES)
        self._common = np.exp(2j * np.pi * random.random(_TONES))
        self.faults = []
        """Each is (part, first tick, tick after the last)."""

    def _random(self, name):
        return np.random.default_rng([self._seed, zlib.crc32(name.encode())])

    def scale(self, part):
        """The standard deviation, which both parts of a complex channel share."""
        return 10 ** self._random(part.partition(".")[0]).uniform(-2, 3)

    def sample(self, parts, ticks, lead=0):
        """(rows, parts). A tick is a period of the stream's rate. Another `lead` gives unrelated rows."""
        waves = np.exp(1j * np.outer(ticks + lead, self._frequencies)) * np.sqrt(2 / _TONES)
        return np.column_stack([self._part(part, ticks, waves) for part in parts])

    def _part(self, part, ticks, waves):
        random = self._random(f"{part} alone")
        own, turn = np.exp(2j * np.pi * random.random(_TONES)), np.exp(1j * random.uniform(-0.6, 0.6))
        values = (waves @ (0.9 * turn * self._common + 0.44 * own)).real
        if self._signs:
            return self.scale(part) * np.sign(values)
        for faulty, start, stop in self.faults:
            if faulty == part:
                # Over a few rows, since a step would lie beyond the pass band.
                values += FAULT * (ndtr((ticks - start) / 2) - ndtr((ticks - stop) / 2))
        return self.scale(part) * (values + random.choice([0, 3, -500]))
