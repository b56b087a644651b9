"""An estimate, and what can be done with it. Routes, commands and the client all use this one class."""

from dataclasses import dataclass, field

import numpy as np

from dibit_protocol.values import Floats, Indices


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """A stream's covariance and how far it can be trusted. NaN stands where a value is undefined."""

    stream: str
    scheme: str
    channels: list[str]
    n: int
    """Rows."""
    mean: Floats
    """(channels,)"""
    covariance: Floats
    """(channels, channels), as are `standard_error` and `counts`."""
    standard_error: Floats
    """The standard deviation that quantization adds to each entry."""
    counts: Indices
    """Rows in which both channels have a value."""
    centred: bool = True
    """False for a second moment about zero, the online scheme's default."""
    bits_per_entry: float | None = None
    warnings: list[str] = field(default_factory=list)
    span: tuple[float, float] | None = None
    """The times of the earliest and latest row that it covers, in seconds since 1970."""
    waiting_rows: int = 0
    """An array stream's rows that wait for a partner, and so are not in `n`."""
    waiting_for: dict[str, int] = field(default_factory=dict)
    """How many of them each sensor has yet to send."""

    @property
    def correlation(self) -> Floats:
        variance = np.diag(self.covariance)
        deviation = np.sqrt(np.where(variance > 0, variance, np.nan))
        result: Floats = np.clip(self.covariance / deviation[:, None] / deviation, -1, 1)
        return result
