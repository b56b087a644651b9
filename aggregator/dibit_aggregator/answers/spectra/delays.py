"""The delay between two channels, by generalized cross-correlation with maximum-likelihood weights.

A delay of τ rows turns the phase of the coherency γ by −ωτ. The scatter of that phase is least where |γ| is
near 1, so each frequency has the weight |γ|²/(1 − |γ|²) in

    R(τ) = Σ weight·exp(i·(phase + ωτ))

The delay is where the real part of R is greatest. Complex channels also differ by the phase of their
carriers, which is unknown, so for them it is where |R| is greatest.
"""

from dataclasses import dataclass, field

import numpy as np

from dibit_aggregator.answers.shapes import (
    Number,
)
from dibit_aggregator.fold.spectra import Complexes
from dibit_protocol.names import public
from dibit_protocol.values import Floats, Indices

# Bins per independent value. Through a Hann window, neighbouring bins correlate by 2/3 and the next by 1/6.
_BINS_PER_VALUE = 1 + 2 * (2 / 3) ** 2 + 2 * (1 / 6) ** 2
# Leakage and echoes, and not noise, limit a frequency whose |γ|² is higher. It must not outweigh all others.
_MOST_COHERENCE = 0.99
_POINTS_PER_ROW = 8
# Standard deviations of R between unrelated channels. The weights favour chance coherence, hence so many.
_CLEAR = 7.5
# Another peak of this relative height may be the true one.
_RIVAL = 0.85


@public
@dataclass(frozen=True)
class Delay:
    seconds: Number
    """Positive if the second channel hears it later."""
    standard_error: Number
    samples: Number
    """The same delay in rows."""
    warnings: list[str] = field(default_factory=list)


def find(
    bins: Indices, coherency: Complexes, segment: int, segments: int, rate: float, is_complex: bool
) -> Delay:
    """`bins` and `coherency` are shaped (frequencies,). The coherency is an average over `segments`."""
    coherence = np.minimum(np.abs(coherency) ** 2, _MOST_COHERENCE)
    weight = coherence / (1 - coherence)
    if np.count_nonzero(weight) < 3:
        return Delay(np.nan, np.nan, np.nan, ["There is no delay: the channels share nothing in this band."])
    omega = 2 * np.pi * bins / segment
    phasors = weight * np.exp(1j * np.angle(coherency))
    padded = np.zeros(_POINTS_PER_ROW * segment, dtype=np.complex128)
    padded[bins] = phasors
    curve = np.abs(np.fft.ifft(padded)) if is_complex else np.fft.ifft(padded).real
    top = int(np.argmax(curve))
    rows = (top / _POINTS_PER_ROW + segment / 2) % segment - segment / 2
    if is_complex:
        omega = omega - np.average(omega, weights=weight)

    def turned(rows: float) -> Complexes:
        found: Complexes = phasors * np.exp(1j * omega * rows)
        return found * np.exp(-1j * np.angle(found.sum())) if is_complex else found

    for _ in range(4):
        aligned = turned(rows)
        curvature = float(omega**2 @ aligned.real)
        if curvature > 0:
            rows -= float(np.clip(omega @ aligned.imag / curvature, -0.5, 0.5))
    aligned = turned(rows)
    # The phases' own scatter about the line takes in echoes. A few bins may fit by luck, so what their
    # coherence allows is the least.
    scatter = np.linalg.norm(omega * aligned.imag) / curvature if curvature > 0 else np.inf
    least = 1 / np.sqrt(2 * segments * (omega**2 @ weight))
    error = float(max(scatter, least) * np.sqrt(_BINS_PER_VALUE))

    warnings = []
    clarity = np.abs(coherency) @ aligned.real / np.linalg.norm(weight) * np.sqrt(segments / _BINS_PER_VALUE)
    if clarity < _CLEAR:
        warnings.append(
            "There is no clear peak: chance could give this delay. Choose a band in which the channels are "
            "coherent, or a longer window. A delay near half a segment or beyond needs a longer segment."
        )
    elif _rival(curve, top) > _RIVAL:
        warnings.append(
            "There is no clear peak: another delay fits nearly as well, as it does for a tone or an echo. "
            "Choose a band that is wider, or has no tone in it."
        )
    elif abs(rows) > segment / 4:
        warnings.append(
            f"The delay is over a quarter of a segment, and may be off by a whole one of {segment} rows. "
            "Use a longer segment."
        )
    return Delay(rows / rate, error / rate, rows, warnings)


def _rival(curve: Floats, top: int) -> float:
    """The height of the second highest peak, or of the far side of the circle, relative to the highest."""
    others = (curve > np.roll(curve, 1)) & (curve >= np.roll(curve, -1))
    others[top] = False
    others[top - len(curve) // 2] = True
    return float(curve[others].max() / curve[top])
