"""One mode's frequency over time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from dibit_aggregator.answers.covariance.estimate import import_pandas
from dibit_aggregator.answers.display.notebook import Shown
from dibit_aggregator.answers.spectra.modes import mac
from dibit_aggregator.answers.spectra.spectrum import Spectrum
from dibit_protocol.errors import InputError
from dibit_protocol.names import public
from dibit_protocol.values import Floats, Indices

# Damage and the weather move a structure's frequencies by a few percent.
_REACH = 0.15
# Below this assurance criterion a peak is taken for another mode.
_SAME_SHAPE = 0.7


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Track(Shown):
    """A mode in each interval that has segments, oldest first. NaN stands where it wasn't found."""

    stream: str
    start: Floats
    """(intervals,), as are the other arrays. `start` and `stop` are in seconds since 1970."""
    stop: Floats
    n: Indices
    """Segments."""
    frequency: Floats
    prominence: Floats
    """dB, as a peak's."""
    mac: Floats
    """How like its shape is to that over the whole window, from 0 to 1."""
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> "Track":
        """From the route's answer."""
        found = {each.name: content[each.name] for each in fields(cls)}
        for name in ("start", "stop", "n", "frequency", "prominence", "mac"):
            found[name] = np.array(found[name], dtype=np.int64 if name == "n" else np.float64)
        return cls(**found)

    def __repr__(self) -> str:
        return f"<Track {self.stream!r}: found in {np.isfinite(self.frequency).sum():,} of {len(self.n):,}>"

    def to_frame(self) -> Any:
        """A pandas DataFrame, indexed by each interval's start."""
        pandas = import_pandas()
        start, stop = (pandas.to_datetime(ends, unit="s", utc=True) for ends in (self.start, self.stop))
        columns = {name: getattr(self, name) for name in ("n", "frequency", "prominence", "mac")}
        return pandas.DataFrame({"stop": stop} | columns, index=start.rename("start"))


def follow(whole: Spectrum, intervals: Iterable[Spectrum], near: float, within: float | None) -> Floats:
    """(3, intervals): the frequency, prominence and assurance criterion of the mode that lies `near`.

    The peak of `whole` that lies nearest gives the shape. Each interval gives the peak of that shape that
    lies nearest to the last one found.
    """
    reach = _REACH * abs(near) if within is None else within
    if not 0 < reach < np.inf:
        raise InputError("A mode is followed near a frequency other than 0, and within a distance above 0.")
    band = max(abs(near) - reach, 0), abs(near) + reach
    if not (peaks := [peak for peak in whole.peaks(band=band) if abs(peak.frequency - near) <= reach]):
        return np.full((3, sum(1 for _ in intervals)), np.nan)
    reference = min(peaks, key=lambda peak: abs(peak.frequency - near))
    # Shapes are compared in the units of the whole window, as each interval's own spreads vary.
    unit = np.sqrt((whole.power + whole.noise_floor).sum(axis=0))
    unit = np.where(unit > 0, unit, np.nan)
    found, last = [], reference.frequency
    for spectrum in intervals:
        alike = [
            (peak.frequency, peak.prominence, likeness)
            for peak in spectrum.peaks(band=band)
            if abs(peak.frequency - near) <= reach
            and (likeness := mac(peak.shape * (1 / unit), reference.standardized)) >= _SAME_SHAPE
        ]
        found.append(min(alike, key=lambda peak: abs(peak[0] - last), default=(np.nan,) * 3))
        last = found[-1][0] if alike else last
    return np.array(found).reshape(-1, 3).T
