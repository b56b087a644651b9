"""The rows that a stream has acknowledged, and which of them the manual says are counted, and together."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

WAITING = 0
"""The `fold` of rows that still wait for their partners."""
# In standard deviations. The aggregator's products are float32.
_ROUNDING = 1e-4
MOST_CHANNELS = 8
_LINE = np.dtype(
    [(name, np.int64) for name in ("run", "row", "tick", "fold")]
    + [("time", float), ("slack", float), ("values", float, (2 * MOST_CHANNELS,))]
)


@dataclass(eq=False)
class Run:
    """A sensor's run or a device's boot. Its row 0 lies at the tick `origin`."""

    sensor: str
    parts: list[str]
    origin: int
    coarseness: float
    """The most noise variance that its code may give a value, over the square of the channel's range."""
    in_spectra: bool = True
    paused: list[int] = field(default_factory=list)
    """The ticks in which it said that it took no rows."""
    low: np.ndarray | float = np.nan
    high: np.ndarray | float = np.nan

    def widen(self, values):
        self.low = np.fmin(self.low, np.fmin.reduce(values))
        self.high = np.fmax(self.high, np.fmax.reduce(values))

    @property
    def noise(self):
        return self.coarseness * (self.high - self.low) ** 2


class Rows(NamedTuple):
    """Tables with one index. All but `about` have a column for each part."""

    about: pd.DataFrame
    values: pd.DataFrame
    noise: pd.DataFrame
    """A bound on the variance that quantization adds."""
    slack: pd.DataFrame
    """A bound on the squared error of resampling and of rounding, which no error bar includes."""

    def where(self, chosen):
        return Rows(*(table[np.asarray(chosen)] for table in self))

    def between(self, since, until):
        return self.where((self.about.time >= since) & (self.about.time < until))

    @property
    def n(self):
        """What comes late for a row of an array doesn't make it a second row."""
        return self.about.row.nunique()


class Truth:
    """`lines` has one for each row from each sensor. An array's lines of one `row` and `fold` are paired."""

    def __init__(self, array, scale):
        self.array, self._scale = array, scale
        self.parts, self.sensors, self.devices, self.runs = [], [], [], []
        self.lines, self.folds = np.zeros(0, _LINE), 0
        self.retired = set()
        self.erased = np.zeros(0, _LINE)

    def add(self, run, ticks, times, values, slack=0.0):
        """`values` is (rows, parts), and `slack` is in units of each part's variance."""
        if run not in self.runs:
            self.runs.append(run)
        new = np.zeros(len(ticks), _LINE)
        new["run"], new["tick"], new["time"], new["slack"] = self.runs.index(run), ticks, times, slack
        new["row"] = ticks if self.array else self.lines["row"].max(initial=0) + 1 + np.arange(len(ticks))
        new["values"] = np.nan
        new["values"][:, [self.parts.index(part) for part in run.parts]] = values
        self.lines = np.concatenate([self.lines, new])
        self.retired.discard(run.sensor)
        self._fold_what_is_due()

    def retire(self, sensor):
        self.retired.add(sensor)
        self._fold_what_is_due()

    def erase(self, since, until, sensor):
        """Returns the lines that go."""
        chosen = (self.lines["time"] >= since) & (self.lines["time"] < until) & self._is_from(sensor)
        gone, self.lines = self.lines[chosen], self.lines[~chosen]
        self.erased = np.concatenate([self.erased, gone])
        self._fold_what_is_due()
        return gone

    def _is_from(self, sensor, lines=None):
        runs = (self.lines if lines is None else lines)["run"]
        return np.array([sensor in (None, run.sensor) for run in self.runs], dtype=bool)[runs]

    def erased_ticks(self, sensor, lines=None):
        lines = self.erased if lines is None else lines
        return lines["tick"][self._is_from(sensor, lines)]

    def ticks_of(self, sensor):
        return self.lines["tick"][self._is_from(sensor)]

    def reached(self, sensor):
        return np.append(self.ticks_of(sensor), self.erased_ticks(sensor)).max(initial=-1) + 1

    @property
    def waiting(self):
        return np.unique(self.lines["tick"][self.lines["fold"] == WAITING])

    @property
    def awaits_packets(self):
        """Rows wait for a packet that a device has gone past, or for a partner's part that was erased.

        Which others wait with them is not promised.
        """
        waiting = self.waiting
        for sensor in set(self.sensors) - self.retired:
            if np.isin(waiting, np.setdiff1d(self.erased_ticks(sensor), self.ticks_of(sensor))).any():
                return True
        for device in set(self.devices) - self.retired:
            passed = waiting[waiting < self.reached(device)]
            paused = [tick for run in self.runs if run.sensor == device for tick in run.paused]
            if not np.isin(passed, np.append(self.ticks_of(device), paused)).all():
                return True
        return False

    def skipped(self, sensor):
        """The rows that its runs have gone past and not delivered. A boot counts from its row 0."""
        total, lines = 0, np.concatenate([self.lines, self.erased])
        for index, run in enumerate(self.runs):
            ticks = lines["tick"][lines["run"] == index]
            if run.sensor == sensor and len(ticks):
                first = run.origin if sensor in self.devices else ticks.min()
                total += ticks.max() + 1 - first - len(ticks) - len(run.paused)
        return total

    @property
    def has_late_rows(self):
        folded = pd.DataFrame(self.lines[["row", "fold"]][self.lines["fold"] != WAITING])
        return folded.drop_duplicates().row.duplicated().any()

    def _fold_what_is_due(self):
        if not self.array:
            self.fold_below(np.inf)
        elif not self.awaits_packets:
            self.fold_below(min(map(self.reached, set(self.sensors) - self.retired)))

    def fold_below(self, tick):
        self.folds += 1
        self.lines["fold"][(self.lines["fold"] == WAITING) & (self.lines["tick"] < tick)] = self.folds

    def rows(self, sensor=None, after_fold=WAITING, pair_by=("row", "fold")):
        """The rows that are folded."""
        lines = self.lines[(self.lines["fold"] > after_fold) & self._is_from(sensor)]
        about = pd.DataFrame({name: lines[name] for name in ("run", "row", "tick", "time", "fold")})
        values = lines["values"][:, : len(self.parts)]
        noise = np.full((len(self.runs), len(self.parts)), np.nan)
        for index, run in enumerate(self.runs):
            noise[index, [self.parts.index(part) for part in run.parts]] = run.noise
        slack = np.outer(lines["slack"] + _ROUNDING**2, [self._scale(part) ** 2 for part in self.parts])
        tables = [np.where(np.isnan(values), np.nan, each) for each in (values, noise[lines["run"]], slack)]
        found = Rows(about, *(pd.DataFrame(each, columns=self.parts) for each in tables))
        if not self.array:
            return found
        samples = about.groupby(list(pair_by)).ngroup().to_numpy()
        return Rows(*(each.groupby(samples).first() for each in found))
