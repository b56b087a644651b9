"""A series: one estimate for each interval of time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, overload

import numpy as np

from dibit_aggregator.answers.covariance.estimate import Estimate, import_pandas
from dibit_aggregator.answers.covariance.hermitian import ComplexEstimate
from dibit_aggregator.answers.display.notebook import Shown
from dibit_protocol.names import public
from dibit_protocol.time_text import parse_zone, show_duration
from dibit_protocol.values import Floats, Indices

_COUNTS, _NUMBERS = (
    ("n", "left_out", "counts"),
    ("start", "stop", "span", "mean", "noise", "covariance", "standard_error"),
)


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Series(Shown, Sequence[Estimate]):
    """A sequence of estimates, oldest first, with their fields as arrays too. An empty interval has n = 0.

    >>> import dibit
    >>> with dibit.Sensor(url, "tower", ["w", "T"]) as sensor:
    ...     sensor.add_many([[0, 20], [1, 22], [0, 21], [2, 20]], times=[0, 900, 1800, 2700])
    >>> series = dibit.Client(url).series("tower", every="30m")
    >>> series
    <Series 'tower': 2 intervals of 30m, 2 channels, 4 rows>
    >>> series[1].start, series[1].stop, series[1].n
    (1800.0, 3600.0, 2)
    >>> series.covariance[:, 0, 1].tolist()
    [1.0, -1.0]
    """

    stream: str
    scheme: str
    channels: list[str]
    centred: bool
    every: int
    """Seconds, though a local day may have more or fewer."""
    timezone: str | None
    start: Floats
    """(intervals,), in seconds since 1970, as is `stop`, which is not included."""
    stop: Floats
    span: Floats
    """(intervals, 2): the times of each one's earliest and latest row."""
    n: Indices
    left_out: Indices
    mean: Floats
    """(intervals, channels), as is `noise`."""
    noise: Floats
    """The variance that quantization added to a value, on average. `covariance` is without it."""
    covariance: Floats
    """(intervals, channels, channels), as are `standard_error` and `counts`."""
    standard_error: Floats
    counts: Indices
    interval_warnings: list[list[str]]
    warnings: list[str] = field(default_factory=list)
    """About the series as a whole. Each estimate has its own as well."""
    complex: bool = False
    """The channels are the parts of complex ones here, and whole in each estimate."""

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> "Series":
        """From the route's answer."""
        found = {name: content[name] for name in cls.__dataclass_fields__}
        width = len(found["channels"])
        shapes = {"span": (2,), "mean": (width,), "noise": (width,)} | dict.fromkeys(
            ("counts", "covariance", "standard_error"), (width, width)
        )
        for name in _COUNTS + _NUMBERS:
            given, kind = found[name], "<i8" if name in _COUNTS else "<f8"
            values = np.array(np.frombuffer(given, kind) if isinstance(given, bytes) else given, dtype=kind)
            found[name] = values.reshape(-1, *shapes.get(name, ()))
        return cls(**found)

    def __repr__(self) -> str:
        return (
            f"<Series {self.stream!r}: {len(self):,} interval{'s' * (len(self) != 1)} of "
            f"{show_duration(self.every)}, {len(self.channels)} channel{'s' * (len(self.channels) != 1)}, "
            f"{self.n.sum():,} rows>"
        )

    def __len__(self) -> int:
        return len(self.start)

    @overload
    def __getitem__(self, index: int) -> Estimate: ...
    @overload
    def __getitem__(self, index: slice) -> "Series": ...
    def __getitem__(self, index: int | slice) -> "Estimate | Series":
        if isinstance(index, slice):
            each = (*_COUNTS, *_NUMBERS, "interval_warnings")
            return Series(**vars(self) | {name: getattr(self, name)[index] for name in each})
        earliest, latest = self.span[index].tolist()
        estimate = Estimate(
            stream=self.stream,
            scheme=self.scheme,
            channels=self.channels,
            centred=self.centred,
            warnings=self.interval_warnings[index],
            span=(earliest, latest) if self.n[index] else None,
            **{name: getattr(self, name)[index].item() for name in ("n", "left_out", "start", "stop")},
            **{
                name: getattr(self, name)[index]
                for name in ("mean", "covariance", "standard_error", "counts")
            },
        )
        return ComplexEstimate.of(estimate) if self.complex else estimate

    def local(self, seconds: float) -> datetime:
        """A time such as `start`, in the series' zone."""
        return datetime.fromtimestamp(seconds, parse_zone(self.timezone))

    def columns(self) -> list[tuple[str, Floats | Indices]]:
        """n, then `mean(x)` for each channel, then `cov(x,y)` and `se(x,y)` for each pair."""
        names, pairs = self.channels, list(zip(*np.triu_indices(len(self.channels)), strict=True))
        found: list[tuple[str, Floats | Indices]] = [("n", self.n)]
        found += [(f"mean({name})", self.mean[:, index]) for index, name in enumerate(names)]
        for title, values in (("cov", self.covariance), ("se", self.standard_error)):
            found += [(f"{title}({names[i]},{names[j]})", values[:, i, j]) for i, j in pairs]
        return found

    def to_frame(self) -> Any:
        """A pandas DataFrame of `stop` and the `columns()`, indexed by each interval's start."""
        pandas, zone = import_pandas(), parse_zone(self.timezone)
        start, stop = (
            pandas.DatetimeIndex(np.rint(1e6 * ends).astype("datetime64[us]"), tz="UTC").tz_convert(zone)
            for ends in (self.start, self.stop)
        )
        names, values = zip(("stop", stop), *self.columns(), strict=True)
        # Numbered first, as two pairs of odd names can read alike.
        return pandas.DataFrame(dict(enumerate(values)), index=start.rename("start")).set_axis(names, axis=1)
