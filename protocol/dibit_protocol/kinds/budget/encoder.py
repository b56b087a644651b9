"""Chooses steps that spend a run's budget, and makes its frames.

Invariants:

- A frame's steps never depend on its own dither. Sizes are tried under another key, since a step that was
  chosen because the real dither happened to code short would favour small values, and bias the variances.
- What the real frame takes beyond its trial is carried over. Only later frames' steps depend on that.
- All steps of a frame are 2^coarseness times their channel's spread, so that quiet spans cost little.
  An octave is a change of 1 in the coarseness, which doubles or halves every step.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dibit_protocol.coding.dither import derive_key
from dibit_protocol.coding.packing import NUMBERED, pack_numbered
from dibit_protocol.kinds.budget.frame import (
    SPAN,
    STEP_SHIFT,
    Budget,
    Span,
    draws_for,
    encode_span,
    span_fields,
)
from dibit_protocol.kinds.budget.plain import ABSENT, MAX_CODE
from dibit_protocol.kinds.budget.survey import Survey, Surveyor
from dibit_protocol.values import Floats

LEAST_BITS, MOST_BITS = 0.25, 8.0

# At the finest, the noise has 3e-7 of a channel's variance, which is what rounding in the fold comes to.
_COARSENESS = np.linspace(-9, 6, 15 * 256 + 1)
_MOST_TRIALS = 12
# A correction this small, in octaves, is taken on trust.
_SETTLED = 0.03
# A run may be ahead of its budget, or behind it, by this share, and by at most the bytes of two spans.
_SLACK = 0.015
_GOLDEN = 0.6180339887498949


class Encoder:
    """One run's frames, at `bits` per entry in all."""

    def __init__(self, bits: float) -> None:
        self._bits = bits
        self._surveyor = Surveyor()
        # Right for Gaussian rows. The first frame's search starts here.
        self._coarseness = 2.2 - bits
        self._allowed = 0.0
        self._credit = 0.0

    def encode(self, values: Floats, key: int, row: int, request_size: Callable[[Budget], int]) -> Budget:
        """A frame of `values`, shaped (rows, channels), with NaN for missing.

        `request_size` gives all the bytes that a frame is charged with.
        """
        rows, channels = values.shape
        # Spikes may take half of a channel's bits.
        most_spikes = max(int(min(rows, SPAN) * self._bits / 16 / NUMBERED.itemsize), 1)
        surveys = [self._surveyor.survey(values[at : at + SPAN], most_spikes) for at in range(0, rows, SPAN)]
        spiked = np.concatenate([survey.spikes for survey in surveys])
        spikes = pack_numbered(np.flatnonzero(spiked), values[spiked])

        def frame_of(spans: list[Span]) -> Budget:
            return Budget.model_validate(
                {"kind": "budget", "row": row, "rows": rows, "spikes": spikes, **span_fields(spans)}
            )

        bare = list(map(_without_codes, surveys))
        flags = sum(len(span.data) for span in bare)
        allowance = self._bits * values.size / 8
        self._allowed += allowance
        slack = min(_SLACK * self._allowed, 2 * SPAN * allowance / rows)
        targets = self._targets(rows, channels, request_size(frame_of(bare)), slack)
        trial = draws_for(derive_key(key, "trial"), row, rows, channels)
        self._coarseness = _search(
            lambda coarseness: max(
                sum(len(span.data) for span in _code(surveys, coarseness, trial)) - flags, 1
            ),
            targets,
            self._coarseness,
            values.size,
        )
        frame = frame_of(_code(surveys, self._coarseness, draws_for(key, row, rows, channels)))
        # More debt means that frames are too short, and more credit that the signal has no use for it.
        most_debt = max(2 * slack, SPAN * allowance / rows)
        self._credit = min(max(self._credit + allowance - request_size(frame), -most_debt), 2 * slack)
        return frame

    def _targets(self, rows: int, channels: int, overhead: int, slack: float) -> Floats:
        """The bytes that the codes may take, at each coarseness.

        A short frame shares a span's budget with its neighbours: it keeps near their coarseness, and so takes
        more than its share if it is loud. The credit is then evened out over a span's worth of rows.
        """
        allowance = self._bits * rows * channels / 8
        per_octave = max(SPAN - rows, 0) * channels * min(0.6 * self._bits, 1) / 8
        if self._allowed == allowance:
            per_octave = 0
        extra = self._credit * min(rows / SPAN, 1) + per_octave * (_COARSENESS - self._coarseness)
        spent = allowance + np.clip(extra, self._credit - slack, self._credit + slack)
        # Where the overhead alone breaks the budget, starving the codes would lose much and save little.
        least = min(max(overhead - allowance * 3 / 4, allowance / 8), allowance)
        return np.maximum(spent - overhead, least)


def _search(size_at: Callable[[float], int], targets: Floats, coarseness: float, entries: int) -> float:
    """The coarseness at which the size meets its target, taking size ∝ exp(−decay·coarseness)."""
    low, high = _COARSENESS[0], _COARSENESS[-1]
    coarseness, before = min(max(coarseness, low), high), None
    for _ in range(_MOST_TRIALS):
        size = size_at(coarseness)
        if size > np.interp(coarseness, _COARSENESS, targets):
            low = coarseness
        else:
            high = coarseness
        # An octave saves a bit an entry, or nearly half of the size where that is less.
        decay = min(entries / 8 / size, 0.6)
        if before and abs(coarseness - before[0]) > 0.1:
            decay = min(max(np.log(before[1] / size) / (coarseness - before[0]), 0.02), 2)
        before = coarseness, size
        too_large = int((size * np.exp(decay * (coarseness - _COARSENESS)) > targets).sum())
        coarseness = float(min(max(_COARSENESS[min(too_large, len(_COARSENESS) - 1)], low), high))
        if abs(coarseness - before[0]) <= _SETTLED:
            break
        if coarseness in (low, high) and coarseness not in _COARSENESS[[0, -1]]:
            coarseness = (low + high) / 2
    return coarseness


def _without_codes(survey: Survey) -> Span:
    """All that a span costs whatever its steps are. Scattered gaps can make that most of a budget."""
    steps, data = np.zeros_like(survey.origins), b""
    if survey.absent.any():
        codes = np.ascontiguousarray(survey.absent * np.int16(ABSENT))
        data = encode_span(codes, np.zeros(codes.shape, dtype=np.uint16), steps)
    return Span(0, len(survey.absent), steps, survey.origins, data)


def _code(surveys: list[Survey], coarseness: float, draws: NDArray[np.uint16]) -> list[Span]:
    spans = []
    for index, survey in enumerate(surveys):
        start = index * SPAN
        own = draws[start : start + SPAN]
        steps = _steps(survey, coarseness, index)
        places = survey.deviations / np.where(steps > 0, steps, 1)
        places += (own + 0.5) * (1 / 65536)
        codes = np.floor(places, out=places).astype(np.int16, order="C")
        codes[survey.absent] = ABSENT
        spans.append(Span(start, start + len(own), steps, survey.origins, encode_span(codes, own, steps)))
    return spans


def _steps(survey: Survey, coarseness: float, index: int) -> Floats:
    # Rounding may take 3% off a step, and the codes must still be in range.
    wanted = np.maximum(survey.spread * 2.0**coarseness, survey.reach / (0.95 * MAX_CODE))
    wanted = np.maximum(wanted, np.finfo(np.float64).tiny)
    # Each rounds up at a point of its own, so that alike channels don't all change their size at once.
    points = (np.arange(len(wanted)) + index * len(wanted) + 0.5) * _GOLDEN % 1
    bits = wanted.view(np.uint64) + (points * 2.0 ** int(STEP_SHIFT)).astype(np.uint64)
    return np.where(survey.reach > 0, (bits >> STEP_SHIFT << STEP_SHIFT).view(np.float64), 0)
