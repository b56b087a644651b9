"""Whatever carries the channels' names is matched by name."""

import sqlite3
from collections import namedtuple
from contextlib import closing
from dataclasses import make_dataclass

import numpy as np
import pandas as pd
import pytest

import dibit
from dibit_sensor.rows import check_rows, row_checker

CHANNELS = ["x", "y", "z"]
ROWS = np.arange(12.0).reshape(4, 3)
TABLE = pd.DataFrame(ROWS, columns=CHANNELS)[["z", "x", "y"]]


def database_rows():
    with closing(sqlite3.connect(":memory:")) as db:
        TABLE.to_sql("t", db)
        db.row_factory = sqlite3.Row
        return db.execute("SELECT * FROM t").fetchall()


CARRIERS = {
    "itertuples": lambda: list(TABLE.itertuples(index=False)),
    "itertuples with the index": lambda: list(TABLE.assign(note="text").itertuples()),
    "records": lambda: TABLE.to_records(),
    "a structured array": lambda: np.array(
        TABLE.to_records(index=False).tolist(), [(n, "f4") for n in TABLE]
    ),
    "database rows": database_rows,
    "dataclasses": lambda: [make_dataclass("Row", list(TABLE))(*row) for row in TABLE.to_numpy()],
    "a Series of mappings": lambda: pd.Series(TABLE.to_dict("records")),
    "other names, by position": lambda: [namedtuple("Row", "c b a")(*row) for row in ROWS],
}


@pytest.mark.parametrize("carrier", CARRIERS)
def test_rows_are_matched_by_name(carrier):
    rows = CARRIERS[carrier]()
    assert check_rows(rows, CHANNELS).tolist() == ROWS.tolist()
    assert [list(row_checker(CHANNELS)(row)) for row in rows] == ROWS.tolist()


def test_names_that_a_named_tuple_cannot_hold():
    table = pd.DataFrame([[1, 2, 3]], columns=["t", "flow rate", "p (bar)"])
    assert check_rows(table[["flow rate", "t"]].itertuples(), ["t", "flow rate"]).tolist() == [[1, 2]]
    assert check_rows(table.itertuples(index=False), list(table)).tolist() == [[1, 2, 3]]
    with pytest.raises(dibit.InputError, match="Pass the DataFrame itself"):
        check_rows(table.itertuples(index=False), list(table)[::-1])


def test_itertuples_give_each_channel_its_own_variance(url, client, stream):
    table = pd.DataFrame({"large": [-100.0, 0, 100], "small": [-1.0, 0, 1]})
    with dibit.Sensor(url, stream, ["small", "large"]) as sensor:
        for row in table.itertuples(index=False):
            sensor.add(row)
    assert np.diag(client.estimate(stream).covariance) == pytest.approx([1, 10_000])
