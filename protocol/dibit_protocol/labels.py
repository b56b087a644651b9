"""Matching rows to channels by name, for whatever carries names. No library that makes such rows is imported.

Mappings, Series and DataFrames are addressed by name, so theirs must be the channels'. Named tuples,
database rows, structured arrays and the like are sequences first: if their names are not the channels',
they go by position.
"""

import re
from collections.abc import Mapping, Sequence
from keyword import iskeyword
from typing import Any

import numpy as np

from dibit_protocol.errors import InputError
from dibit_protocol.values import listing

_UNNAMED = frozenset({list, tuple, float, int, type(None)})
# What a named tuple calls a field whose name is no identifier.
_RENAMED = re.compile(r"_\d+")


def in_order(data: Any, channels: list[str], *, sparse: bool = False) -> Any:
    """A row or a table with its values in the order of `channels`. What has no names is returned as it is.

    Names beyond the channels' are ignored. With `sparse`, a mapping or Series may not have such names, but
    may leave channels out, which are then None.

    >>> from collections import namedtuple
    >>> in_order(namedtuple("Row", "Index y x")(0, 2.0, 1.0), ["x", "y"])
    [1.0, 2.0]
    """
    if type(data) in _UNNAMED:
        return data
    if isinstance(data, Mapping):
        return _from_mapping(data, channels, sparse)
    if hasattr(data, "columns") and hasattr(data, "to_numpy"):
        return _from_table(data, channels)
    if hasattr(data, "to_dict") and hasattr(data, "index") and hasattr(data, "to_numpy"):
        if not _are_names(data.index, channels):
            return _plain(data)
        if not sparse:
            _places(data.index, channels)
        return _from_mapping(dict(zip(map(str, data.index), _plain(data), strict=True)), channels, sparse)
    if hasattr(data, "dims") and hasattr(data, "coords"):
        return _from_axis(data, channels)
    return _from_record(data, channels)


def _from_mapping(row: Mapping[Any, Any], channels: list[str], sparse: bool) -> Any:
    if not sparse:
        labels = list(row)
        return np.array([row[labels[place]] for place in _places(labels, channels)], dtype=object).T
    if unknown := row.keys() - set(channels):
        raise InputError(
            f"The row names {listing(sorted(map(str, unknown)))}, but the channels are {listing(channels)}."
        )
    return [row.get(channel) for channel in channels]


def _from_table(table: Any, channels: list[str]) -> Any:
    labels = list(table.columns)
    if _are_names(labels, channels):
        table = table[[labels[place] for place in _places(labels, channels)]]
    return _plain(table)


def _plain(data: Any) -> Any:
    """A table's or Series' values as an array, with NaN for pandas' own marks of missing."""
    values = data.to_numpy()
    if values.dtype == object and hasattr(data, "isna"):
        return np.where(data.isna(), np.nan, values)
    return values


def _from_axis(array: Any, channels: list[str]) -> Any:
    """From an xarray, along whichever axis the channels label."""
    for axis, name in enumerate(array.dims):
        labels = array.coords[name].values if name in array.coords else []
        if set(channels) <= set(map(str, labels)):
            return np.moveaxis(np.asarray(array), axis, -1)[..., _places(labels, channels)]
    return array


def _from_record(data: Any, channels: list[str]) -> Any:
    if names := getattr(getattr(data, "dtype", None), "names", None):
        if not set(channels) <= set(names):
            return data
        columns = [data[channel] for channel in channels]
        return np.ma.stack(columns, axis=-1) if data.ndim else columns
    if names := getattr(data, "column_names", None):
        return np.column_stack([data.column(place) for place in _places(names, channels)])
    if names := getattr(data, "_fields", None):
        names = _restored(list(names), channels)
    elif callable(getattr(data, "keys", None)):
        names = [str(name) for name in data.keys()]  # noqa: SIM118 - iterating a database row gives its values
    elif names := getattr(data, "cursor_description", None):
        names = [column[0] for column in names]
    elif not hasattr(data, "__len__") and all(hasattr(data, channel) for channel in channels):
        return [getattr(data, channel) for channel in channels]
    if names and set(channels) <= set(names):
        values = list(data)
        return [values[place] for place in _places(names, channels)]
    return data


def _restored(fields: list[str], channels: list[str]) -> list[str]:
    """A named tuple's fields, with the name put back that it could not hold, such as "flow rate"."""
    renamed = [field for field in fields if _RENAMED.fullmatch(field) and field not in channels]
    lacking = [channel for channel in channels if channel not in fields]
    possible = [name for name in lacking if name.isidentifier() and name[0] != "_" and not iskeyword(name)]
    if not renamed or len(renamed) != len(lacking) or possible:
        return fields
    if len(renamed) == 1:
        return [lacking[0] if field in renamed else field for field in fields]
    if any(field in channels and channels.index(field) != place for place, field in enumerate(fields)):
        raise InputError(
            f"The named tuple has lost the names {listing(lacking)}, and its other fields are not in the "
            "channels' order. Pass the DataFrame itself, or mappings."
        )
    return fields


def _are_names(labels: Any, channels: list[str]) -> bool:
    """Whether pandas labels are names, and not the positions that it fills in for lack of any."""
    labels = list(labels)
    return labels != list(range(len(labels))) or set(channels) <= set(map(str, labels))


def _places(labels: Sequence[Any], channels: list[str]) -> list[int]:
    names = [str(label) for label in labels]
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        places[name] = -1 if name in places else place
    if unclear := [channel for channel in channels if places.get(channel, -1) < 0]:
        raise InputError(f"The rows must name {listing(unclear)} exactly once; they name {listing(names)}.")
    return [places[channel] for channel in channels]
