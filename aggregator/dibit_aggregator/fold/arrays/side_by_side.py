"""Decodes an array's frames into one table, with a run of rows wherever no sensor's noise changes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dibit_aggregator.fold.arrays.consensus import Placed
from dibit_protocol import codec
from dibit_protocol.decoded import Blocks, Rows, Runs, rows_between
from dibit_protocol.values import BLOCK, Indices


class _Placing(NamedTuple):
    """Of decoded parts. Each one's last `rows` of `lengths` go in its `columns`, from its place on."""

    places: Indices
    rows: Indices
    lengths: Indices
    columns: Indices


class _Share(NamedTuple):
    """Some of the table: the rows at which a run must begin for it, and how to write it."""

    edges: Indices
    write: Callable[[Runs], None]
    kurtosis: float


def side_by_side(placed: Sequence[Placed], column: dict[str, int], length: int) -> Runs:
    """Frames of one kind and width are decoded together, whichever sensors sent them."""
    alike: dict[tuple[str, int], list[Placed]] = {}
    for each in placed:
        alike.setdefault((each.stored.frame.kind, len(each.stored.header.channels)), []).append(each)
    shares = [_decode(some, column) for some in alike.values()]
    begins = np.zeros(length + 1, dtype=bool)
    begins[np.concatenate([share.edges for share in shares])] = True
    firsts = np.flatnonzero(begins[:-1]).astype(np.int64)
    kurtosis = max(share.kurtosis for share in shares)
    table = Runs(np.empty((length, len(column))), firsts, np.zeros((len(firsts), len(column))), kurtosis)
    entries = sum(each.rows * len(each.stored.header.channels) for each in placed)
    if entries != table.values.size:
        table.values.fill(np.nan)
    for share in shares:
        share.write(table)
    return table


def _decode(placed: list[Placed], column: dict[str, int]) -> _Share:
    parts = [stored.part(stored.start + rows) for stored, _, rows in placed]
    sizes = [(at, rows, part.stop - part.start) for (_, at, rows), part in zip(placed, parts, strict=True)]
    places, rows, lengths = np.array(sizes, dtype=np.int64).T
    columns = np.array([column[name] for part in parts for name in part.header.channels], dtype=np.int64)
    placing = _Placing(places, rows, lengths, columns.reshape(len(parts), -1))
    decoded = codec.decode(parts)
    return _of_rows(decoded, placing) if isinstance(decoded, Rows) else _of_blocks(decoded, placing)


def _of_rows(decoded: Rows, placing: _Placing) -> _Share:
    places, rows, lengths, columns = placing
    ends = np.cumsum(lengths)
    firsts = decoded.to_runs().firsts
    source = np.searchsorted(ends, firsts, side="right")
    offsets = np.maximum(firsts - (ends - rows)[source], 0)

    def write(table: Runs) -> None:
        low, high = np.searchsorted(table.firsts, [places, places + rows])
        for at, count, end, own, first, stop in zip(places, rows, ends, columns, low, high, strict=True):
            table.values[at : at + count, own] = decoded.values[end - count : end]
            table.noise[first:stop, own] = decoded.noise[table.firsts[first:stop] + (end - count - at)]

    return _Share(np.concatenate([places, places + rows, places[source] + offsets]), write, decoded.kurtosis)


def _of_blocks(decoded: Blocks, placing: _Placing) -> _Share:
    places, rows, lengths, columns = placing
    blocks = -(-lengths // BLOCK)
    source = np.repeat(np.arange(len(blocks)), blocks.astype(np.intp))
    first_blocks = np.cumsum(blocks) - blocks
    folded = lengths - rows
    # Below zero for a part's first block, if it begins with rows that are folded already.
    offsets = BLOCK * (np.arange(len(source)) - first_blocks[source]) - folded[source]
    chosen = rows_between(np.maximum(-offsets, 0), decoded.rows)
    at = places[source] + np.maximum(offsets, 0)
    odd = decoded.placed_exceptions(chosen, at)[0]
    return _Share(
        np.concatenate([at, places + rows, odd, odd + 1]),
        lambda table: decoded.put(chosen, table, at, columns[source]),
        decoded.kurtosis,
    )
