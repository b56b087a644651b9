"""A spectrum, and what can be done with it. Routes, commands and the client all use this one class."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from dibit_aggregator.answers.display.notebook import Shown
from dibit_aggregator.answers.serialize import from_parts, in_parts
from dibit_aggregator.answers.spectra import delays, modes
from dibit_aggregator.answers.spectra.delays import Delay
from dibit_aggregator.answers.spectra.modes import Peak
from dibit_aggregator.fold.spectra import Complexes, taper
from dibit_protocol.errors import DibitWarning, InputError
from dibit_protocol.names import public
from dibit_protocol.values import Flags, Floats, Indices, listing

Band: TypeAlias = tuple[float | None, float | None] | None

# A density within this many standard errors of zero is noise, and dividing by it would make up coherence.
_DROWNED = 3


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
    frequencies: Floats
    """(frequencies,), rising: from 0, or for complex channels from minus half the sample rate."""
    density: Complexes
    """(frequencies, channels, channels): conj(X_i)·X_j per Hz, with the noise floor taken off."""
    standard_error: Floats
    """Of the same shape: the root of the mean squared size of what quantization adds to each entry."""
    noise_floor: Floats
    """(frequencies, channels): the density of the quantization noise."""
    counts: Indices
    """(channels, channels): segments in which neither channel has a gap."""
    span: tuple[float, float] | None = None
    """The times of the middles of its earliest and latest segment, in seconds since 1970."""
    left_out: int = 0
    """Segments that a window leaves out at its edges, as they are stored together with others outside it."""
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> "Spectrum":
        """From the route's answer."""
        found = {each.name: content[each.name] for each in fields(cls) if each.name != "density"}
        for name in ("frequencies", "standard_error", "noise_floor", "counts"):
            found[name] = np.array(found[name], dtype=np.int64 if name == "counts" else np.float64)
        found["span"] = found["span"] and tuple(found["span"])
        return cls(**found, density=from_parts(content, "density"))

    def to_content(self) -> dict[str, Any]:
        return in_parts({each.name: getattr(self, each.name) for each in fields(self)} | {"n": self.n})

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves out what is cached, which is large and of internal types."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __repr__(self) -> str:
        sizes = [(len(self.channels), "channel"), (self.n, "segment")]
        sizes += [(len(self.warnings), "warning")] * bool(self.warnings)
        first, *rest = (f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in sizes)
        return (
            f"<Spectrum {self.stream!r}: {first}, {len(self.frequencies):,} frequencies, {', '.join(rest)}>"
        )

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
        for warning in found.warnings if warn else ():
            warnings.warn(f'From "{first}" to "{second}": {warning}', DibitWarning, stacklevel=2)
        return found

    def index(self, channel: str) -> int:
        """A channel's place in the matrices."""
        if channel not in self.channels:
            raise InputError(f"There is no channel {channel!r:.200} among {listing(self.channels, 20)}.")
        return self.channels.index(channel)

    @property
    def _rate(self) -> float:
        return self.sample_rate or 1.0

    @cached_property
    def _standardized(self) -> modes.Standardized:
        return modes.standardize(self.density, self.noise_floor, self._rate / self.segment)

    def _inside(self, band: Band) -> Flags:
        try:
            low, high = (None, None) if band is None else band
            low, high = 0.0 if low is None else float(low), np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not 0 <= low < high:
            sides = " It applies to both sides of a complex spectrum." * self.complex
            raise InputError(f"band is a lower and a higher frequency, from 0 upward, not {band!r}.{sides}")
        size = np.abs(self.frequencies)
        inside: Flags = (size >= low) & (size <= high)
        if not inside.any():
            raise InputError(
                f"No frequency lies from {low:g} to {high:g}. They reach {size.max():g} in steps of "
                f"{self._rate / self.segment:g}{' Hz' if self.sample_rate else ' cycles per row'}."
            )
        return inside
