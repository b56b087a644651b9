"""For a notebook: an estimate with no server, and an aggregator inside this process."""

import atexit
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from dibit._local.pipeline import Pipeline
from dibit.client import Client
from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_aggregator.answers.covariance.hermitian import ComplexEstimate
from dibit_aggregator.answers.covariance.readout import is_centred
from dibit_aggregator.answers.warnings import about_noise, about_online
from dibit_protocol.errors import InputError
from dibit_protocol.header import Scheme
from dibit_protocol.names import public
from dibit_protocol.parts import part_names
from dibit_protocol.values import listing
from dibit_sensor.complex_rows import split_rows
from dibit_sensor.framer import Framer
from dibit_sensor.rows import check_rows

# NumPy's kinds of value.
_NUMBERS, _DATES = "biufc", "M"


def estimate(
    rows: Any,
    channels: Sequence[str] | None = None,
    *,
    bits: float | None = None,
    scheme: Scheme = "adaptive",
    centred: bool | None = None,
    seed: int | None = None,
) -> Estimate:
    """What an aggregator would serve for these rows, with its error bars and warnings. It needs no server.

    `rows` are shaped (rows, channels), or are a DataFrame, whose columns of numbers are taken. `channels`
    names an array's columns, or chooses among a DataFrame's. The other arguments are those of `Sensor` and
    `Client.estimate`.

    >>> rows = np.random.default_rng(0).normal(size=(20_000, 2)) * [3, 1]
    >>> found = estimate(rows, ["x", "y"], seed=0)
    >>> np.diag(found.covariance).round().tolist(), round(found.bits_per_entry, 1)
    ([9.0, 1.0], 2.2)
    """
    if isinstance(channels, str):
        raise InputError(f'channels is a list of names, such as ["{channels}"].')
    rows, names, is_complex, warnings = _labelled(rows, channels)
    parts = part_names(names) if is_complex else names
    values = check_rows(split_rows(rows, names) if is_complex else rows, parts)
    if not len(values):
        raise InputError("There are no rows to estimate from.")
    pipeline = Pipeline(Framer("rows", parts, scheme, bits=bits, seed=seed))
    pipeline.add_all(values)
    centred = is_centred(scheme, centred)
    result = pipeline.result(centred)
    if scheme == "online":
        warnings += about_online(parts, pipeline.moments, centred)
    if overspending := pipeline.framer.overspending():
        warnings.append(overspending)
    found = Estimate(
        stream="rows",
        scheme=scheme,
        channels=parts,
        centred=centred,
        bits_per_entry=8 * pipeline.size / values.size,
        warnings=warnings + about_noise(parts, result),
        **result._asdict(),
    )
    return ComplexEstimate.of(found) if is_complex else found


class _Labelled(NamedTuple):
    """Rows in a form that `check_rows` takes, and the names of their channels."""

    rows: Any
    names: list[str]
    is_complex: bool
    warnings: list[str]


def _labelled(rows: Any, channels: Sequence[str] | None) -> _Labelled:
    if isinstance(rows, Mapping) and all(np.ndim(each) == 1 for each in rows.values()):
        if len({len(each) for each in rows.values()}) != 1:
            raise InputError("A mapping of columns needs one or more, all of one length.")
        names = list(map(str, rows))
        rows = [dict(zip(names, row, strict=True)) for row in zip(*rows.values(), strict=True)]
    if hasattr(rows, "to_frame"):
        rows = rows.to_frame()
    if hasattr(rows, "columns"):
        return _labelled_frame(rows, channels)
    if not isinstance(rows, np.ndarray):
        if not hasattr(rows, "__iter__") or isinstance(rows, str | bytes):
            raise InputError(f"Rows are an array, a DataFrame or a list of rows, not {type(rows).__name__}.")
        rows = [rows] if hasattr(rows, "keys") else list(rows)
        own = _field_names(rows[0]) if rows else []
        if own:
            # `DataFrame.itertuples` adds the field Index.
            names = list(channels or [name for name in own if name != "Index"])
            return _Labelled(rows, names, is_complex=False, warnings=[])
        try:
            rows = np.array(rows)
        except ValueError:
            raise InputError(
                "Every row needs as many values as the first, with NaN for a missing one."
            ) from None
    if rows.dtype.names:
        return _Labelled(rows, list(channels or rows.dtype.names), is_complex=False, warnings=[])
    rows = rows[:, None] if rows.ndim == 1 else rows
    width = rows.shape[-1] if rows.ndim else 1
    names = list(channels or [f"ch{index + 1}" for index in range(width)])
    return _Labelled(rows, names, is_complex=rows.dtype.kind == "c", warnings=[])


def _labelled_frame(frame: Any, channels: Sequence[str] | None) -> _Labelled:
    kinds = {str(name): dtype.kind for name, dtype in zip(frame.columns, frame.dtypes, strict=True)}
    names = list(channels or [name for name, kind in kinds.items() if kind in _NUMBERS])
    others = [name for name, kind in kinds.items() if kind not in _NUMBERS + _DATES]
    warnings = []
    if others and not channels:
        warnings.append(
            f"Columns that aren't numbers are left out: {listing(others)}. pandas.to_numeric converts them."
        )
    return _Labelled(frame, names, any(kinds.get(name) == "c" for name in names), warnings)


def _field_names(row: Any) -> list[str]:
    """Those of a named tuple or a mapping."""
    if getattr(row, "_fields", None):
        return list(row._fields)
    return list(row.keys()) if hasattr(row, "keys") else []


@public
class Aggregator:
    """A real aggregator inside this process, on loopback. It runs until it is closed, or the process ends.

    >>> import dibit
    >>> with dibit.Aggregator() as aggregator:
    ...     with dibit.Sensor(aggregator.url, "plant", ["x"]) as sensor:
    ...         sensor.add_many([[1.0], [2.0], [3.0]])
    ...     aggregator.client.estimate("plant").covariance.tolist()
    [[1.0]]

    Args:
        db: A SQLite file or a postgresql:// URL. Without one, its data is gone when it closes.
        settings: Those of `dibit serve`, such as `port=8000`. DIBIT_* variables are not read.
    """

    def __init__(self, db: str | Path | None = None, **settings: Any) -> None:
        from dibit_aggregator import server

        with ExitStack() as stack:
            db = db or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dibit-")), "dibit.db")
            self.url = stack.enter_context(server.in_a_thread({"db": str(db), "port": 0} | settings))
            self.client = stack.enter_context(
                Client(self.url, settings.get("token"), ca=settings.get("tls_cert"))
            )
            self._stack = stack.pop_all()
        atexit.register(self.close)

    def close(self) -> None:
        atexit.unregister(self.close)
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Aggregator at {self.url}>"
