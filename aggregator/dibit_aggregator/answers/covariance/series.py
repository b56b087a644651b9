"""A series: one estimate for each interval of time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import combinations_with_replacement
from typing import Any, overload

import numpy as np

from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.covariance.estimate import Estimate, import_pandas
from dibit_aggregator.answers.covariance.hermitian import ComplexEstimate
from dibit_aggregator.answers.display import plots
from dibit_aggregator.answers.display.notebook import Shown
from dibit_aggregator.answers.display.table import (
    Lines,
    Room,
    Table,
    about_omitted,
    counted,
    with_error,
)
from dibit_aggregator.answers.shapes import (
    CountMatrices,
    CountVector,
    FiniteVector,
    Matrices,
    Matrix,
)
from dibit_protocol.header import Scheme
from dibit_protocol.names import public
from dibit_protocol.time_text import parse_zone, show_clock, show_duration
from dibit_protocol.values import Floats, Indices

_PER_INTERVAL = (
    *("start", "stop", "span", "n", "left_out", "mean", "noise"),
    *("covariance", "standard_error", "counts", "interval_warnings"),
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
    scheme: Scheme
    channels: list[str]
    centred: bool
    every: int
    """Seconds, though a local day may have more or fewer."""
    timezone: str | None
    start: FiniteVector
    """(intervals,), in seconds since 1970, as is `stop`, which is not included."""
    stop: FiniteVector
    span: Matrix
    """(intervals, 2): the times of each one's earliest and latest row."""
    n: CountVector
    left_out: CountVector
    mean: Matrix
    """(intervals, channels), as is `noise`."""
    noise: Matrix
    """The variance that quantization added to a value, on average. `covariance` is without it."""
    covariance: Matrices
    """(intervals, channels, channels), as are `standard_error` and `counts`."""
    standard_error: Matrices
    counts: CountMatrices
    interval_warnings: list[list[str]]
    warnings: list[str] = field(default_factory=list)
    """About the series as a whole. Each estimate has its own as well."""
    complex: bool = False
    """The channels are the parts of complex ones here, and whole in each estimate."""

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> "Series":
        """From the route's answer."""
        found = serialize.read(cls, content)
        # Neither a packed array nor an empty one says what its axes are.
        vectors = (-1, len(found.channels))
        matrices = (*vectors, len(found.channels))
        return replace(
            found,
            span=found.span.reshape(-1, 2),
            mean=found.mean.reshape(vectors),
            noise=found.noise.reshape(vectors),
            covariance=found.covariance.reshape(matrices),
            standard_error=found.standard_error.reshape(matrices),
            counts=found.counts.reshape(matrices),
        )

    def __repr__(self) -> str:
        return (
            f"<Series {self.stream!r}: {counted(len(self), 'interval')} of {show_duration(self.every)}, "
            f"{counted(len(self.channels), 'channel')}, {self.n.sum():,} rows>"
        )

    def __len__(self) -> int:
        return len(self.start)

    @overload
    def __getitem__(self, index: int) -> Estimate: ...
    @overload
    def __getitem__(self, index: slice) -> "Series": ...
    def __getitem__(self, index: int | slice) -> "Estimate | Series":
        if isinstance(index, slice):
            return replace(self, **{name: getattr(self, name)[index] for name in _PER_INTERVAL})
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
        names = self.channels
        pairs = list(zip(*np.triu_indices(len(self.channels)), strict=True))
        found: list[tuple[str, Floats | Indices]] = [("n", self.n)]
        found += [(f"mean({name})", self.mean[:, index]) for index, name in enumerate(names)]
        for title, values in (("cov", self.covariance), ("se", self.standard_error)):
            found += [(f"{title}({names[i]},{names[j]})", values[:, i, j]) for i, j in pairs]
        return found

    def to_frame(self) -> Any:
        """A pandas DataFrame of `stop` and the `columns()`, indexed by each interval's start."""
        pandas = import_pandas()
        zone = parse_zone(self.timezone)
        start, stop = (
            pandas.DatetimeIndex(np.rint(1e6 * ends).astype("datetime64[us]"), tz="UTC").tz_convert(zone)
            for ends in (self.start, self.stop)
        )
        names, values = zip(("stop", stop), *self.columns(), strict=True)
        # Numbered first, as two pairs of odd names can read alike.
        return pandas.DataFrame(dict(enumerate(values)), index=start.rename("start")).set_axis(names, axis=1)

    def _table(self, room: Room, chosen: Sequence[tuple[int, int]] = ()) -> Table:
        """`chosen` pairs of channels are shown with their means. Otherwise it shows the first that fit."""
        names = self.channels
        zone = parse_zone(self.timezone)
        every_pair = list(combinations_with_replacement(range(len(names)), 2))
        pairs = chosen or every_pair[: room.columns]
        means = sorted({index for pair in chosen for index in pair})

        def covariance(at: tuple[int, int, int]) -> str | None:
            return with_error(self.covariance[at], self.standard_error[at]) if self.counts[at] > 1 else None

        headings = [
            f"start ({self.timezone or 'UTC'})",
            "n",
            *(f"mean of {names[index]}" for index in means),
            *(f"{names[i]} × {names[j]}" for i, j in pairs),
        ]
        lines = [
            [
                show_clock(self.start[at], zone),
                int(self.n[at]),
                *self.mean[at, means].tolist(),
                *(covariance((at, i, j)) for i, j in pairs),
            ]
            for at in room.ends(len(self))
        ]
        below = about_omitted(len(lines), len(self), "intervals", room.way_out)
        if not chosen:
            below += about_omitted(len(pairs), len(every_pair), "covariances", room.way_out)
        title = f"{self.stream}: {counted(len(self), 'interval')} of {show_duration(self.every)}"
        return Table(title, body=Lines(headings, lines), below=below)

    def _draw(self, channels: Sequence[str]) -> Any:
        """Of two channels, their covariance. Otherwise each one's mean and spread."""
        at = plots.chosen(self.channels, channels)[: plots.MOST_LINES]
        names = self.channels
        if len(channels) == 2:
            i, j = at
            what = "covariance, ±1.96 standard errors"
            reach = 1.96 * self.standard_error[:, i, j]
            ribbons = [plots.Ribbon(f"cov({names[i]},{names[j]})", self.covariance[:, i, j], reach)]
        else:
            what = "means, ±1 standard deviation"
            spread = np.sqrt(np.maximum(np.diagonal(self.covariance, 0, 1, 2), 0))
            ribbons = [plots.Ribbon(names[i], self.mean[:, i], spread[:, i]) for i in at]
        middles = (self.start + self.stop) / 2
        return plots.ribbons(f"{self.stream}: {what}", middles, parse_zone(self.timezone), ribbons)
