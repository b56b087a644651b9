"""Parts of a spectrum as plain content, far smaller than its matrix. Routes and commands share these."""

from typing import Any

import numpy as np

from dibit_aggregator.answers.serialize import in_parts
from dibit_aggregator.answers.spectra.modes import decibels
from dibit_aggregator.answers.spectra.spectrum import Band, Spectrum

_ABOUT = ("stream", "channels", "segment", "sample_rate", "complex", "n", "span", "left_out", "warnings")


def _about(spectrum: Spectrum) -> dict[str, Any]:
    return {name: getattr(spectrum, name) for name in (*_ABOUT, "frequencies")}


def peaks(spectrum: Spectrum, count: int | None, band: Band, curves: int) -> dict[str, Any]:
    return _about(spectrum) | {
        "singular_values": decibels(spectrum.singular_values[:, :curves].T),
        "noise_floor": decibels(spectrum.singular_floor),
        "peaks": [in_parts(vars(peak)) for peak in spectrum.peaks(count, band=band)],
    }


def pair(spectrum: Spectrum, first: str, second: str, band: Band, lag: float | None) -> dict[str, Any]:
    i, j = spectrum.index(first), spectrum.index(second)
    content = {
        "pair": [first, second],
        "n": int(spectrum.counts[i, j]),
        "coherence": spectrum.coherence[:, i, j],
        "phase": spectrum.phase[:, i, j],
        "density": spectrum.density[:, i, j],
        "standard_error": spectrum.standard_error[:, i, j],
        "power": spectrum.power[:, [i, j]].T,
        "noise_floor": spectrum.noise_floor[:, [i, j]].T,
        "delay": vars(spectrum.delay(first, second, band=band, warn=False)),
    }
    if lag is not None:
        content["covariance"] = np.complex128(spectrum.covariance(lag)[i, j])
    return _about(spectrum) | in_parts(content)
