"""Chooses steps that spend a run's budget, and makes its frames.

Invariants:

- A frame's steps never depend on its own dither. Sizes are tried under another key, since a step that was
  chosen because the real dither happened to code short would favour small values, and bias the variances.
- What the real frame takes beyond its trial is carried over. Only later frames' steps depend on that.
- All steps of a frame are 2^coarseness times their channel's spread, so that quiet spans cost little.
  An octave is a change of 1 in the coarseness, which doubles or halves every step.
- Accuracy comes before the budget. No frame is coarser than `_coarsest` allows, whatever it then costs, since
  a few rows with huge steps would drown all the others of an estimate.
"""

import math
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
from dibit_protocol.values import BLOCK, Floats

LEAST_BITS, MOST_BITS = 0.25, 8.0

# At the finest, the noise has 3e-7 of a channel's variance, which is what rounding in the fold comes to.
_COARSENESS = np.linspace(-9, 6, 15 * 256 + 1)
_MOST_TRIALS = 12
# A correction this small, in octaves, is taken on trust.
_SETTLED = 0.03
# A run may be ahead of its budget, or behind it, by this share, and by at most the bytes of two spans.
_SLACK = 0.015
# The most of its share that a frame gives up to repay what earlier ones overspent.
_REPAYMENT = 1 / 8
# The codes get this much of the budget whatever else a frame costs. With max_delay="auto" they have 3/4.
_ASSURED = 2 / 3
_GOLDEN = 0.6180339887498949


class Encoder:
    """One run's frames, at `bits` per value in all.

    `allowed` and `spent` are its bytes so far. `overspent_frames` counts those that accuracy made too large.
    """

    def __init__(self, bits: float) -> None:
        self.bits = bits
        self._surveyor = Surveyor()
        # Right for Gaussian rows. The first frame's search starts here.
        self._coarseness = 2.2 - bits
        self.allowed = 0.0
        self.spent = 0
        self.overspent_frames = 0
        self._credit = 0.0

    def encode(self, values: Floats, key: int, row: int, request_size: Callable[[Budget], int]) -> Budget:
        """A frame of `values`, shaped (rows, channels), with NaN for missing.

        `request_size` gives all the bytes that a frame is charged with.
        """
        rows, channels = values.shape
        # Spikes may take half of a channel's bits.
        most_spikes = max(int(min(rows, SPAN) * self.bits / 16 / NUMBERED.itemsize), 1)
        surveys = [self._surveyor.survey(values[at : at + SPAN], most_spikes) for at in range(0, rows, SPAN)]
        spiked = np.concatenate([survey.spikes for survey in surveys])
        spikes = pack_numbered(np.flatnonzero(spiked), values[spiked])

        def frame_of(spans: list[Span]) -> Budget:
            return Budget.model_validate(
                {"kind": "budget", "row": row, "rows": rows, "spikes": spikes, **span_fields(spans)}
            )

        bare = list(map(_without_codes, surveys))
        flags = sum(len(span.data) for span in bare)
        allowance = self.bits * values.size / 8
        self.allowed += allowance
        span_bytes = SPAN * allowance / rows
        slack = min(_SLACK * self.allowed, 2 * span_bytes)
        overhead = request_size(frame_of(bare))
        trial = draws_for(derive_key(key, "trial"), row, rows, channels)

        def code_bytes(coarseness: float) -> int:
            return max(sum(len(span.data) for span in _code(surveys, coarseness, trial)) - flags, 1)

        targets = self._targets(rows, channels, overhead, slack)
        coarsest = _coarsest(self.bits, rows, 8 * overhead / values.size)
        self._coarseness = _search(code_bytes, targets, self._coarseness, coarsest, values.size)
        frame = frame_of(_code(surveys, self._coarseness, draws_for(key, row, rows, channels)))

        size = request_size(frame)
        self.spent += size
        is_too_short = self._coarseness == coarsest or overhead > allowance
        if is_too_short and size > allowance:
            # This is no debt, or later frames would pay for it with their accuracy.
            self.overspent_frames += 1
        else:
            # More debt could not be repaid, and more credit means that the signal has no use for it.
            most_debt = max(2 * slack, span_bytes)
            self._credit = min(max(self._credit + allowance - size, -most_debt), 2 * slack)
        return frame

    def note_exact(self, entries: int, size: int) -> None:
        """Count a frame of so few rows that they went exactly, in a request of `size` bytes."""
        self.allowed += self.bits * entries / 8
        self.spent += size
        self.overspent_frames += 1

    def _targets(self, rows: int, channels: int, overhead: int, slack: float) -> Floats:
        """The bytes that the codes may take, at each coarseness.

        A short frame shares a span's budget with its neighbours: it keeps near their coarseness, and so takes
        more than its share if it is loud. The credit is then evened out over a span's worth of rows.
        """
        allowance = self.bits * rows * channels / 8
        per_octave = max(SPAN - rows, 0) * channels * min(0.6 * self.bits, 1) / 8
        is_first = self.allowed == allowance
        if is_first:
            per_octave = 0
        most_repaid = _REPAYMENT * allowance
        evened = max(self._credit * min(rows / SPAN, 1), -most_repaid)
        extra = evened + per_octave * (_COARSENESS - self._coarseness)
        spent = allowance + np.clip(extra, self._credit - slack, max(self._credit + slack, -most_repaid))
        # Where the overhead alone breaks the budget, starving the codes would lose much and save little.
        least = min(max(overhead - allowance * 3 / 4, allowance / 8), allowance)
        return np.maximum(spent - overhead, least)


def _coarsest(bits: float, rows: int, overhead_bits: float) -> float:
    """The greatest coarseness for a frame that costs `overhead_bits` per value besides its codes."""
    step = _white_step(_ASSURED * bits)
    if overhead_bits > bits:
        # The budget is lost, and beside such an overhead good codes add little. They may add as much as it
        # overspends, until they are as fine as the fixed code's: a third of a block's Gaussian range.
        fixed_step = 0.4 + 0.19 * math.log2(min(rows, BLOCK))
        step = min(step, max(_white_step(overhead_bits - bits), fixed_step))
    return math.log2(step)


def _white_step(bits: float) -> float:
    """The step, in spreads, at which white Gaussian rows take `bits` per value. No rows are harder to code.

    They take log2(4.3 / step) bits at fine steps, and 3.1 / step at coarse ones. This joins the two.
    """
    return 4.3 / (2 * math.sinh(min(bits, MOST_BITS) * math.log(2)))


def _search(
    size_at: Callable[[float], int], targets: Floats, coarseness: float, coarsest: float, entries: int
) -> float:
    """The coarseness at which the size meets its target, taking size ∝ exp(−decay·coarseness)."""
    ends = low, high = _COARSENESS[0], coarsest
    coarseness = min(max(coarseness, low), high)
    before = None
    for _ in range(_MOST_TRIALS):
        size = size_at(coarseness)
        if size > np.interp(coarseness, _COARSENESS, targets):
            low = coarseness
        else:
            high = coarseness
        # An octave saves a bit a value, or nearly half of the size where that is less.
        decay = min(entries / 8 / size, 0.6)
        if before and abs(coarseness - before[0]) > 0.1:
            decay = min(max(np.log(before[1] / size) / (coarseness - before[0]), 0.02), 2)
        before = coarseness, size
        too_large = int((size * np.exp(decay * (coarseness - _COARSENESS)) > targets).sum())
        coarseness = float(min(max(_COARSENESS[min(too_large, len(_COARSENESS) - 1)], low), high))
        if abs(coarseness - before[0]) <= _SETTLED:
            break
        if coarseness in (low, high) and coarseness not in ends:
            coarseness = (low + high) / 2
    return coarseness


def _without_codes(survey: Survey) -> Span:
    """All that a span costs whatever its steps are. Scattered gaps can make that most of a budget."""
    steps = np.zeros_like(survey.origins)
    data = b""
    if survey.absent.any():
        codes = np.ascontiguousarray(np.where(survey.absent, ABSENT, 0), dtype=np.int16)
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
