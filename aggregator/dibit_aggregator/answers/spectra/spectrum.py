"""A spectrum, and what can be done with it. Routes, commands and the client all use this one class."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.display import plots
from dibit_aggregator.answers.display.notebook import Shown
from dibit_aggregator.answers.display.table import (
    Lines,
    Room,
    Table,
    about_omitted,
    counted,
)
from dibit_aggregator.answers.shapes import (
    ComplexMatrices,
    CountMatrix,
    FiniteVector,
    Matrices,
    Matrix,
    Period,
)
from dibit_aggregator.answers.spectra import delays, modes, rates
from dibit_aggregator.answers.spectra.delays import Delay
from dibit_aggregator.answers.spectra.modes import Peak
from dibit_aggregator.fold.spectra import Complexes, taper
from dibit_protocol.errors import DibitWarning, InputError
from dibit_protocol.names import public
from dibit_protocol.values import Flags, Floats, listing

Band: TypeAlias = tuple[float | None, float | None] | None

# A density within this many standard errors of zero is noise, and dividing by it would make up coherence.
_DROWNED = 3
# The channels of a shape that a table shows.
_SHOWN_CHANNELS = 6


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spectrum(Shown):
    """Welch's cross-spectral matrix, as `scipy.signal.csd` gives it. NaN stands for what is undefined.

    >>> import dibit
    >>> client = dibit.Client(url)
    >>> client.create_stream("hall", ["near", "far"], sample_rate=1000, segment=256)
    >>> sound = np.random.default_rng(1).standard_normal(20_003) + np.sin(np.pi * np.arange(20_003) / 10)
    >>> with dibit.Sensor(url, "hall", ["near", "far"], seed=1) as sensor:
    ...     sensor.add_many(np.column_stack([sound[3:], sound[:-3]]))
    >>> spectrum = client.spectrum("hall")
    >>> spectrum
    <Spectrum 'hall': 2 channels, 129 frequencies, 155 segments>
    >>> [round(peak.frequency) for peak in spectrum.peaks()]
    [50]
    >>> round(spectrum.delay("near", "far", band=(100, 500)).seconds, 4)
    0.003
    """

    stream: str
    channels: list[str]
    segment: int
    """Rows in a segment."""
    sample_rate: float | None
    """Without one, a row counts as a second."""
    complex: bool = False
    frequencies: FiniteVector
    """(frequencies,), rising: from 0, or for complex channels from minus half the sample rate."""
    density: ComplexMatrices
    """(frequencies, channels, channels): conj(X_i)·X_j per Hz, with the noise floor taken off."""
    standard_error: Matrices
    """Of the same shape: the root of the mean squared size of what quantization adds to each entry."""
    noise_floor: Matrix
    """(frequencies, channels): the density of the quantization noise."""
    counts: CountMatrix
    """(channels, channels): segments in which neither channel has a gap."""
    span: Period | None = None
    """The times of the middles of its earliest and latest segment, in seconds since 1970."""
    left_out: int = 0
    """Segments that a window leaves out at its edges, as they are stored together with others outside it."""
    warnings: list[str] = field(default_factory=list)

    _sent_too = ("n",)

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> "Spectrum":
        """From the route's answer."""
        return serialize.read(cls, content)

    def to_content(self) -> dict[str, Any]:
        return serialize.members(self)

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves out what is cached, which is large and of internal types."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __repr__(self) -> str:
        sizes = [
            counted(len(self.channels), "channel"),
            f"{len(self.frequencies):,} frequencies",
            counted(self.n, "segment"),
        ]
        if self.warnings:
            sizes.append(counted(len(self.warnings), "warning"))
        return f"<Spectrum {self.stream!r}: {', '.join(sizes)}>"

    @property
    def n(self) -> int:
        """The segments of the channel that has most."""
        return int(self.counts.max())

    @property
    def power(self) -> Floats:
        """(frequencies, channels): each channel's own density, which noise can take a little below 0."""
        return np.diagonal(self.density, 0, 1, 2).real

    @cached_property
    def coherence(self) -> Floats:
        """|S_ij|² / (S_ii·S_jj), from 0 to 1. It errs low where the noise hides a channel's density."""
        size = np.sqrt(np.maximum(self.power, _DROWNED * np.diagonal(self.standard_error, 0, 1, 2)))
        size = np.where(size > 0, size, np.nan)
        shared, error = (
            each / size[:, :, None] / size[:, None] for each in (np.abs(self.density), self.standard_error)
        )
        # An error adds its own square to that of an entry's size, on average.
        found: Floats = np.clip(shared**2 - error**2, 0, 1)
        each = np.arange(len(self.channels))
        found[:, each, each] = size / size
        return found

    @cached_property
    def phase(self) -> Floats:
        """The radians by which channel j leads channel i, from −π to π."""
        return np.angle(self.density)

    @cached_property
    def singular_values(self) -> Floats:
        """(frequencies, channels that vary), the largest first, with each channel scaled to a power of 1."""
        found: Floats = np.maximum(np.linalg.eigvalsh(self._standardized.density)[:, ::-1], 0)
        return found

    @property
    def singular_floor(self) -> Floats:
        """(frequencies,): the first singular value that the quantization noise would have on that scale."""
        found: Floats = self._standardized.noise_floor.max(axis=1, initial=0)
        return found

    def covariance(self, lag: float = 0.0) -> Floats | Complexes:
        """Entry [i, j] is the covariance of channel i with channel j as it is `lag` seconds later.

        The lag may be any fraction of a row, up to a quarter of a segment. Whatever is slower than a segment
        is missing, since each segment's mean is removed.
        """
        longest = self.segment / 4 / self._rate
        if not isinstance(lag, Real) or not abs(float(lag)) <= longest:
            raise InputError(
                f"lag is a number within ±{longest:g}, a quarter of a segment, not {lag!r}. A longer one "
                "needs a longer segment."
            )
        turn = np.exp(2j * np.pi * self.frequencies * lag) * self._rate / self.segment
        # The window overlaps less with itself as it is shifted, which scales the covariance down.
        own = np.abs(np.fft.fft(taper(self.segment), 2 * self.segment)) ** 2
        overlap = np.mean(own * np.cos(2 * np.pi * np.fft.fftfreq(len(own)) * lag * self._rate))
        found: Complexes = np.tensordot(turn / overlap, self.density, 1)
        return found.conj() if self.complex else found.real

    def peaks(self, count: int | None = None, *, band: Band = None) -> list[Peak]:
        """The `count` most prominent peaks, or all that stand clear of chance, by rising frequency."""
        if count is not None and (not isinstance(count, Integral) or count < 1):
            raise InputError(f"count is a number of peaks, 1 or more, not {count!r}.")
        return modes.find(self.frequencies, self._standardized, self.n, self._inside(band), count)

    def delay(self, first: str, second: str, *, band: Band = None, warn: bool = True) -> Delay:
        """How much later `second` hears what `first` does. Its warnings are also raised as DibitWarning."""
        i, j = self.index(first), self.index(second)
        # With the noise left in, since it scatters the phase like anything else that the two don't share.
        size = np.sqrt(np.maximum(self.power + self.noise_floor, 0))
        bins = np.rint(self.frequencies * self.segment / self._rate).astype(np.int64)
        # Taking out the mean disturbs the lowest bins, and a real signal has no phase at half the rate.
        used = self._inside(band) & (size[:, i] > 0) & (size[:, j] > 0) & bool(self.counts[i, j])
        used &= (np.abs(bins) > 1) & (2 * np.abs(bins) < self.segment)
        coherency = self.density[used, i, j] / size[used, i] / size[used, j]
        found = delays.find(
            bins[used], coherency, self.segment, int(self.counts[i, j]), self._rate, self.complex
        )
        found = replace(found, warnings=found.warnings + rates.about_delays(self.warnings))
        for warning in found.warnings if warn else ():
            warnings.warn(f'From "{first}" to "{second}": {warning}', DibitWarning, stacklevel=2)
        return found

    def index(self, channel: str) -> int:
        """A channel's place in the matrices."""
        if channel not in self.channels:
            raise InputError(f"There is no channel {channel!r:.200} among {listing(self.channels, 20)}.")
        return self.channels.index(channel)

    def _table(self, room: Room, band: Band = None) -> Table:
        """The most prominent peaks."""
        peaks = self.peaks(band=band)
        prominent = sorted(peaks, key=lambda peak: -peak.prominence)[: room.lines]
        lines = [
            (f"{peak.frequency:.6g}", self._show_shape(peak), f"{peak.prominence:.1f}")
            for peak in sorted(prominent, key=lambda peak: peak.frequency)
        ]
        if not lines:
            return Table(self._title(self.n), below=["No peak stands clear of chance."] if self.n else [])
        headings = [self._unit, "shape, in units of each channel's spread", "prominence (dB)"]
        below = about_omitted(len(lines), len(peaks), "peaks")
        return Table(self._title(self.n), body=Lines(headings, lines, left=2), below=below)

    def _title(self, segments: int) -> str:
        return (
            f"{self.stream}: {segments:,} segments of {self.segment:,} rows, "
            f"with frequencies {self._rate / self.segment:.4g} {self._unit} apart"
        )

    def _show_shape(self, peak: Peak) -> str:
        shape = np.nan_to_num(peak.standardized)
        largest = np.sort(np.argsort(-np.abs(shape))[:_SHOWN_CHANNELS])
        return ", ".join(
            f"{self.channels[at]} {abs(shape[at]):.2f}∠{np.angle(shape[at], deg=True):z.0f}°"
            for at in largest
        )

    def _draw(self, channels: Sequence[str]) -> Any:
        """The singular values with their peaks, or the named channels' own densities."""
        at = plots.chosen(self.channels, channels)[: plots.MOST_LINES]
        if channels:
            curves, floor = self.power[:, at], self.noise_floor[:, at].max(axis=1)
            labels = [self.channels[index] for index in at]
        else:
            curves, floor = self.singular_values[:, :3], self.singular_floor
            labels = [f"singular value {index + 1}" for index in range(curves.shape[1])]
        title = f"Spectrum of {self.stream}"
        axes = plots.levels(
            title, self.frequencies, self._unit, modes.decibels(curves), labels, modes.decibels(floor)
        )
        if not channels:
            peaks = sorted(self.peaks(), key=lambda peak: -peak.prominence)
            plots.mark_peaks(axes, [(peak.frequency, peak.level) for peak in peaks], np.ptp(self.frequencies))
        return axes

    @property
    def _unit(self) -> str:
        return "Hz" if self.sample_rate else "cycles per row"

    @property
    def _rate(self) -> float:
        return self.sample_rate or 1.0

    @cached_property
    def _standardized(self) -> modes.Standardized:
        return modes.standardize(self.density, self.noise_floor, self._rate / self.segment)

    def _inside(self, band: Band) -> Flags:
        try:
            low, high = (None, None) if band is None else band
            low = 0.0 if low is None else float(low)
            high = np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not 0 <= low < high:
            sides = " It applies to both sides of a complex spectrum." if self.complex else ""
            raise InputError(f"band is a lower and a higher frequency, from 0 upward, not {band!r}.{sides}")
        size = np.abs(self.frequencies)
        inside: Flags = (size >= low) & (size <= high)
        if not inside.any():
            raise InputError(
                f"No frequency lies from {low:g} to {high:g}. They reach {size.max():g} in steps of "
                f"{self._rate / self.segment:g} {self._unit}."
            )
        return inside
