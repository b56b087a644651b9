"""A picture of each kind of result. The only module of the aggregator that needs matplotlib."""

from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib import dates, pyplot

from dibit_aggregator.answers.changes.results import Changes
from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.display.notebook import colours
from dibit_aggregator.answers.spectra.spectrum import Spectrum
from dibit_aggregator.answers.spectra.track import Track
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import parse_zone
from dibit_protocol.values import Floats, listing, printable

# Beyond these, numbers in the cells, names on the axes and lines in one panel can't be read.
_NUMBERED, _NAMED, _LINES = 12, 40, 10
# The share of an axis that a peak's label takes.
_LABEL_SHARE = 0.07
_ALARM = "#b2182b"


@singledispatch
def draw(result: object, channels: Sequence[str]) -> Any:
    raise InputError(f"{result!r} has no picture.")


def _plain(text: str) -> str:
    """matplotlib would read what lies between dollar signs as mathematics."""
    return printable(text).replace("$", r"\$")


def _chosen(names: list[str], channels: Sequence[str]) -> list[int]:
    if unknown := [str(name) for name in channels if name not in names]:
        raise InputError(f"There is no channel {listing(unknown)} among {listing(names, 20)}.")
    return [names.index(name) for name in channels or names]


def _panels(count: int, title: str, size: tuple[float, float] = (8, 3.5)) -> Any:
    _, axes = pyplot.subplots(count, figsize=size, sharex=True, layout="constrained", squeeze=False)
    axes[0, 0].set_title(_plain(title), loc="left")
    for each in axes[:, 0]:
        each.spines[["top", "right"]].set_visible(False)
    return axes[:, 0]


def _dated(axes: Any, seconds: Floats, zone: tzinfo = UTC) -> Any:
    locator = dates.AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
    return [datetime.fromtimestamp(each, zone) for each in seconds]


def _legend(axes: Any, lines: list[Any], labels: list[str]) -> None:
    # Given outright, as matplotlib would hide a name that begins with an underscore.
    axes.legend(lines, map(_plain, labels), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


@draw.register
def _(estimate: Estimate, channels: Sequence[str]) -> Any:
    at = _chosen(estimate.channels, channels)
    values = estimate.correlation[np.ix_(at, at)]
    what = "Size of the correlation" if np.iscomplexobj(values) else "Correlation"
    values = np.abs(values) if np.iscomplexobj(values) else values
    [axes] = _panels(1, f"{what}: {estimate.stream}, {estimate.n:,} rows", (7, 5.5))
    axes.figure.colorbar(axes.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1), ax=axes)
    if len(at) <= _NAMED:
        names = [_plain(estimate.channels[index]) for index in at]
        axes.set_xticks(range(len(at)), names, rotation=45, ha="right")
        axes.set_yticks(range(len(at)), names)
    for (row, column), value in np.ndenumerate(values) if len(at) <= _NUMBERED else ():
        if not np.isnan(value):
            axes.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colours(value)[0], size=8)
    return axes


@draw.register
def _(series: Series, channels: Sequence[str]) -> Any:
    """Of two channels, their covariance. Otherwise each one's mean and spread."""
    at, names = _chosen(series.channels, channels)[:_LINES], series.channels
    if len(channels) == 2:
        labels = [f"cov({names[at[0]]},{names[at[1]]})"]
        bands = [(series.covariance[:, at[0], at[1]], 1.96 * series.standard_error[:, at[0], at[1]])]
        title = f"{series.stream}: covariance, ±1.96 standard errors"
    else:
        labels, title = [names[i] for i in at], f"{series.stream}: means, ±1 standard deviation"
        bands = [(series.mean[:, i], np.sqrt(np.maximum(series.covariance[:, i, i], 0))) for i in at]
    panels = _panels(len(bands), title, (8, 2 + 1.1 * len(bands)))
    moments = _dated(panels[-1], (series.start + series.stop) / 2, parse_zone(series.timezone))
    for axes, label, (middle, reach) in zip(panels, labels, bands, strict=True):
        axes.fill_between(moments, middle - reach, middle + reach, alpha=0.25, linewidth=0)
        axes.plot(moments, middle, marker=".", markersize=3)
        axes.set_ylabel(_plain(label))
    return panels if len(panels) > 1 else panels[0]


def _decibels(power: Floats) -> Floats:
    found: Floats = 10 * np.log10(np.where(power > 0, power, np.nan))
    return found


@draw.register
def _(spectrum: Spectrum, channels: Sequence[str]) -> Any:
    """The singular values with their peaks, or the named channels' own densities."""
    at = _chosen(spectrum.channels, channels)[:_LINES]
    if channels:
        curves, floor = spectrum.power[:, at], spectrum.noise_floor[:, at].max(axis=1)
        labels = [spectrum.channels[index] for index in at]
    else:
        curves, floor = spectrum.singular_values[:, :3], spectrum.singular_floor
        labels = [f"singular value {index + 1}" for index in range(curves.shape[1])]
    [axes] = _panels(1, f"Spectrum of {spectrum.stream}")
    lines = axes.plot(spectrum.frequencies, _decibels(curves), linewidth=1)
    lines += axes.plot(spectrum.frequencies, _decibels(floor), color="grey", linestyle="--", linewidth=1)
    _legend(axes, lines, [*labels, "noise floor"])
    peaks = sorted(spectrum.peaks(), key=lambda peak: -peak.prominence) if spectrum.n and not channels else []
    axes.plot([peak.frequency for peak in peaks], [peak.level for peak in peaks], "k.", markersize=4)
    labelled: list[float] = []
    for peak in peaks:
        if all(
            abs(peak.frequency - other) > _LABEL_SHARE * np.ptp(spectrum.frequencies) for other in labelled
        ):
            labelled.append(peak.frequency)
            place = (peak.frequency, peak.level)
            axes.annotate(
                f"{peak.frequency:.4g}", place, (0, 4), textcoords="offset points", ha="center", size=8
            )
    axes.set(xlabel="Hz" if spectrum.sample_rate else "cycles per row", ylabel="dB")
    return axes


@draw.register
def _(track: Track, channels: Sequence[str]) -> Any:
    _chosen([], channels)
    [axes] = _panels(1, f"A mode of {track.stream} over time")
    axes.plot(_dated(axes, (track.start + track.stop) / 2), track.frequency, marker=".")
    axes.set_ylabel("frequency")
    return axes


@draw.register
def _(changes: Changes, channels: Sequence[str]) -> Any:
    """The scores. With `channels`, only changes that involve one of them are marked."""
    [axes] = _panels(1, f"{changes.stream}: changes against the reference")
    moments = np.array(_dated(axes, np.array([(each.start + each.stop) / 2 for each in changes])))
    scores = np.array([each.score for each in changes])
    involved = [
        not channels or any(set(channels) & set(found.channels) for found in each.findings)
        for each in changes
    ]
    marked = (scores > 1) & np.array(involved, dtype=bool)
    lines = axes.plot(moments, scores, marker=".", markersize=3, linewidth=1)
    lines += axes.plot(moments[marked], scores[marked], "o", color=_ALARM, markersize=4)
    lines.append(axes.axhline(1, color="grey", linestyle="--", linewidth=1))
    _legend(axes, lines, ["score", "changed", "limit"])
    axes.set_yscale("symlog", linthresh=1)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(ylabel="score", ylim=(0, None))
    return axes
