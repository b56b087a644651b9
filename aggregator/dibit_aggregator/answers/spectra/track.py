"""One mode's frequency over time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.covariance.estimate import import_pandas
from dibit_aggregator.answers.display import plots
from dibit_aggregator.answers.display.notebook import Shown
from dibit_aggregator.answers.display.table import (
    Lines,
    Room,
    Table,
    about_omitted,
    formatted,
)
from dibit_aggregator.answers.shapes import (
    CountVector,
    FiniteVector,
    Vector,
)
from dibit_aggregator.answers.spectra.modes import Peak, mac
from dibit_aggregator.answers.spectra.spectrum import Spectrum
from dibit_protocol.errors import InputError
from dibit_protocol.names import public
from dibit_protocol.time_text import show_time
from dibit_protocol.values import Floats

# Damage and the weather move a structure's frequencies by a few percent.
_REACH = 0.15
# Below this assurance criterion a peak is taken for another mode.
_SAME_SHAPE = 0.7


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Track(Shown):
    """A mode in each interval that has segments, oldest first. NaN stands where it wasn't found."""

    stream: str
    start: FiniteVector
    """(intervals,), as are the other arrays. `start` and `stop` are in seconds since 1970."""
    stop: FiniteVector
    n: CountVector
    """Segments."""
    frequency: Vector
    prominence: Vector
    """dB, as a peak's."""
    mac: Vector
    """How like its shape is to that over the whole window, from 0 to 1."""
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> "Track":
        """From the route's answer."""
        return serialize.read(cls, content)

    def __repr__(self) -> str:
        return f"<Track {self.stream!r}: found in {np.isfinite(self.frequency).sum():,} of {len(self.n):,}>"

    def to_frame(self) -> Any:
        """A pandas DataFrame, indexed by each interval's start."""
        pandas = import_pandas()
        start, stop = (pandas.to_datetime(ends, unit="s", utc=True) for ends in (self.start, self.stop))
        columns = {name: getattr(self, name) for name in ("n", "frequency", "prominence", "mac")}
        return pandas.DataFrame({"stop": stop} | columns, index=start.rename("start"))

    def _table(self, room: Room) -> Table:
        lines = [
            (
                show_time(self.start[at]),
                int(self.n[at]),
                formatted(self.frequency[at], ".6g"),
                self.prominence[at],
                self.mac[at],
            )
            for at in room.ends(len(self.n))
        ]
        return Table(
            f"A mode of {self.stream} over time",
            body=Lines(["start", "segments", "frequency", "prominence (dB)", "MAC"], lines),
            below=about_omitted(len(lines), len(self.n), "intervals", room.way_out),
        )

    def _draw(self, channels: Sequence[str]) -> Any:
        plots.chosen([], channels)
        middles = (self.start + self.stop) / 2
        return plots.over_time(f"A mode of {self.stream} over time", middles, self.frequency, "frequency")


def follow(whole: Spectrum, intervals: Iterable[Spectrum], near: float, within: float | None) -> Floats:
    """(3, intervals): the frequency, prominence and assurance criterion of the mode that lies `near`.

    The peak of `whole` that lies nearest gives the shape. Each interval gives the peak of that shape that
    lies nearest to the last one found.
    """
    reach = _REACH * abs(near) if within is None else within
    if not 0 < reach < np.inf:
        raise InputError("A mode is followed near a frequency other than 0, and within a distance above 0.")
    band = max(abs(near) - reach, 0), abs(near) + reach

    def nearby(spectrum: Spectrum) -> list[Peak]:
        return [peak for peak in spectrum.peaks(band=band) if abs(peak.frequency - near) <= reach]

    peaks = nearby(whole)
    if not peaks:
        return np.full((3, sum(1 for _ in intervals)), np.nan)
    reference = min(peaks, key=lambda peak: abs(peak.frequency - near))
    # Shapes are compared in the units of the whole window, as each interval's own spreads vary.
    unit = np.sqrt((whole.power + whole.noise_floor).sum(axis=0))
    unit = np.where(unit > 0, unit, np.nan)
    found = []
    last = reference.frequency
    for spectrum in intervals:
        likened = [(peak, mac(peak.shape * (1 / unit), reference.standardized)) for peak in nearby(spectrum)]
        alike = [(peak, likeness) for peak, likeness in likened if likeness >= _SAME_SHAPE]
        if alike:
            peak, likeness = min(alike, key=lambda each: abs(each[0].frequency - last))
            found.append((peak.frequency, peak.prominence, likeness))
            last = peak.frequency
        else:
            found.append((np.nan, np.nan, np.nan))
    return np.array(found).reshape(-1, 3).T
