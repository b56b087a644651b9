"""What each kind of result shows of itself in a notebook."""

from functools import singledispatch

import numpy as np

from dibit_aggregator.answers.changes.results import Changes
from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.display.notebook import Cell, card, number
from dibit_aggregator.answers.spectra.spectrum import Spectrum
from dibit_aggregator.answers.spectra.track import Track
from dibit_protocol.time_text import show_duration, show_time

# More would not be read, and would swell the notebook's file.
_MOST_CHANNELS, _MOST_LINES, _MOST_PAIRS = 12, 12, 6


@singledispatch
def card_of(result: object) -> str:
    return card(repr(result), [], [], [], [])


def _span(span: tuple[float, float] | None) -> str:
    return f"From {show_time(span[0])} to {show_time(span[1])}." if span else ""


def _some(shown: int, count: int, what: str) -> str:
    return f"{shown:,} of {count:,} {what} are shown." * (shown < count)


def _ends(count: int) -> list[int]:
    half = _MOST_LINES // 2
    return list(range(count)) if count <= _MOST_LINES else [*range(half), *range(count - half, count)]


@card_of.register
def _(estimate: Estimate) -> str:
    names, shades = estimate.channels[:_MOST_CHANNELS], estimate.correlation.real
    lines = [
        [name, number(estimate.mean[i])]
        + [
            Cell(number(estimate.covariance[i, j], estimate.standard_error[i, j]), shades[i, j])
            for j in range(len(names))
        ]
        for i, name in enumerate(names)
    ]
    what = "Covariance" if estimate.centred else "Second moment about zero"
    cost = f", at {estimate.bits_per_entry:.2f} bits per entry" if estimate.bits_per_entry else ""
    notes = [
        f"Each entry ± its standard error from quantization, coloured by correlation. {_span(estimate.span)}",
        _some(len(names), len(estimate.channels), "channels"),
    ]
    title = f"{what} of {estimate.stream}: {estimate.n:,} rows{cost}"
    return card(title, ["", "mean", *names], lines, notes, estimate.warnings)


@card_of.register
def _(series: Series) -> str:
    names = series.channels
    every_pair = list(zip(*np.triu_indices(len(names)), strict=True))
    pairs = every_pair[:_MOST_PAIRS]
    lines = [
        [f"{series.local(series.start[at]):%Y-%m-%d %H:%M:%S}", f"{series.n[at]:,}"]
        + [number(series.covariance[at, i, j], series.standard_error[at, i, j]) for i, j in pairs]
        for at in _ends(len(series))
    ]
    headings = [
        f"start ({series.timezone or 'UTC'})",
        "n",
        *(f"cov({names[i]},{names[j]})" for i, j in pairs),
    ]
    notes = [_some(len(lines), len(series), "intervals"), _some(len(pairs), len(every_pair), "covariances")]
    title = f"{series.stream}: {len(series):,} intervals of {show_duration(series.every)}"
    return card(title, headings, lines, [*notes, "to_frame() has them all." * any(notes)], series.warnings)


@card_of.register
def _(spectrum: Spectrum) -> str:
    peaks = spectrum.peaks() if spectrum.n else []
    shown = sorted(
        sorted(peaks, key=lambda peak: -peak.prominence)[:_MOST_LINES], key=lambda peak: peak.frequency
    )
    lines = [
        [
            f"{peak.frequency:.5g}",
            f"{peak.prominence:.1f}",
            ", ".join(
                spectrum.channels[at] for at in np.argsort(-np.nan_to_num(np.abs(peak.standardized)))[:3]
            ),
        ]
        for peak in shown
    ]
    headings = [
        f"peak at ({'Hz' if spectrum.sample_rate else 'cycles per row'})",
        "prominence (dB)",
        "strongest in",
    ]
    title = f"Spectrum of {spectrum.stream}: {spectrum.n:,} segments of {spectrum.segment:,} rows"
    notes = [
        "No peak stands clear of chance." * (not peaks),
        _some(len(shown), len(peaks), "peaks"),
        _span(spectrum.span),
    ]
    return card(title, headings, lines, notes, spectrum.warnings)


@card_of.register
def _(track: Track) -> str:
    lines = [
        [show_time(track.start[at]), number(track.frequency[at]), number(track.mac[at])]
        for at in _ends(len(track.n))
    ]
    notes = [_some(len(lines), len(track.n), "intervals")]
    return card(
        f"A mode of {track.stream} over time", ["start", "frequency", "MAC"], lines, notes, track.warnings
    )


@card_of.register
def _(changes: Changes) -> str:
    alarms, unknown = (
        [each for each in changes if each.alarm],
        sum(each.state == "unknown" for each in changes),
    )
    lines: list[list[Cell | str]] = [
        [show_time(each.start), Cell(f"{each.score:.2f}", min(each.score / 8, 1)), "; ".join(each.causes[:3])]
        for each in (alarms[at] for at in _ends(len(alarms)))
    ]
    title = (
        f"{changes.stream}: {len(alarms):,} of {len(changes):,} intervals of {show_duration(changes.every)} "
        f"changed{f', and {unknown:,} are unknown' * bool(unknown)}"
    )
    notes = ["A score above 1 is a change.", _some(len(lines), len(alarms), "changed intervals")]
    return card(title, ["start", "score", "causes"], lines, notes, changes.warnings)
