"""Parts of a spectrum, far smaller than its matrix. Routes and commands share these."""

from dataclasses import dataclass, replace

import numpy as np

from dibit_aggregator.answers.shapes import (
    ABSENT,
    Absent,
    ComplexNumber,
    ComplexVector,
    FiniteVector,
    Matrix,
    Period,
    Vector,
    field_types,
)
from dibit_aggregator.answers.spectra.delays import Delay
from dibit_aggregator.answers.spectra.modes import Peak, decibels
from dibit_aggregator.answers.spectra.spectrum import Band, Spectrum


@dataclass(frozen=True)
class _About:
    """What each view repeats of its spectrum."""

    stream: str
    channels: list[str]
    segment: int
    sample_rate: float | None
    """Without one, frequencies are in cycles per row."""
    complex: bool
    n: int
    """Segments."""
    span: Period | None
    left_out: int
    warnings: list[str]
    frequencies: FiniteVector


@dataclass(frozen=True)
class Peaks(_About):
    singular_values: Matrix
    """(curves, frequencies), in dB, of channels scaled to power 1."""
    noise_floor: Vector
    """In dB on the same scale."""
    peaks: list[Peak]


@dataclass(frozen=True)
class Pair(_About):
    pair: tuple[str, str]
    coherence: Vector
    phase: Vector
    """The radians by which b leads a."""
    density: ComplexVector
    standard_error: Vector
    power: Matrix
    """(2, frequencies): each one's own density, as is `noise_floor`."""
    noise_floor: Matrix
    delay: Delay
    covariance: ComplexNumber | Absent = ABSENT
    """Of a with b as it is `lag` later."""


def _about(spectrum: Spectrum) -> _About:
    return _About(**{name: getattr(spectrum, name) for name in field_types(_About)})


def peaks(spectrum: Spectrum, count: int | None, band: Band, curves: int) -> Peaks:
    return Peaks(
        **vars(_about(spectrum)),
        singular_values=decibels(spectrum.singular_values[:, :curves].T),
        noise_floor=decibels(spectrum.singular_floor),
        peaks=spectrum.peaks(count, band=band),
    )


def pair(spectrum: Spectrum, first: str, second: str, band: Band, lag: float | None) -> Pair:
    i, j = spectrum.index(first), spectrum.index(second)
    return Pair(
        **vars(replace(_about(spectrum), n=int(spectrum.counts[i, j]))),
        pair=(first, second),
        coherence=spectrum.coherence[:, i, j],
        phase=spectrum.phase[:, i, j],
        density=spectrum.density[:, i, j],
        standard_error=spectrum.standard_error[:, i, j],
        power=spectrum.power[:, [i, j]].T,
        noise_floor=spectrum.noise_floor[:, [i, j]].T,
        delay=spectrum.delay(first, second, band=band, warn=False),
        covariance=ABSENT if lag is None else np.complex128(spectrum.covariance(lag)[i, j]),
    )
