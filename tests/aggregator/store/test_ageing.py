"""A stream's work doesn't grow with the number of runs that it has had."""

from contextlib import closing

import pytest

from dibit_aggregator.store import traffic
from dibit_aggregator.store.history import backlog, totals
from support.store import Store
from support.tools import gaussian
from support.wire import requests_for

ROWS = gaussian(4, 1)


def start_again(store, name, runs, first):
    each_run = [requests_for(ROWS, 4, first_row=4 * run, seed=run) for run in range(first, first + runs)]
    store.send(name, [body for bodies in each_run for body in bodies])


@pytest.mark.parametrize(
    "declaration", [{"channels": ["c0"]}, {"sensors": {"s": ["c0"]}}], ids=["pool", "array"]
)
def test_appending_folding_and_reading_take_as_many_steps_after_many_runs(tmp_path, declaration):
    taken = []
    for runs in (2, 300):
        with closing(Store(str(tmp_path / f"{runs}.db"))) as store:
            store.declare("x", **declaration)
            start_again(store, "x", runs, 0)
            with store.counting_steps() as steps:
                start_again(store, "x", 1, runs)
                assert store.estimate("x").n == 4 * (runs + 1)
                with store.reading("x") as (connection, _):
                    assert traffic.describe_streams(connection)[0].rows == 4 * (runs + 1)
            taken.append(len(steps))
    assert taken[1] < 1.2 * taken[0]


def test_a_wild_stamp_does_not_have_an_arrays_estimate_read_all_runs(tmp_path):
    taken = []
    for runs in (backlog._RUNS_ASKED, 300):
        with closing(Store(str(tmp_path / f"{runs}.db"))) as store:
            store.declare("x", sensors={"s": ["c0"], "other": ["c1"]}, sample_rate=1)
            start_again(store, "x", runs, 0)
            store.send("x", requests_for(gaussian(4 * runs, 1), 4096, "other", channels=["c1"]))
            store.send("x", requests_for(ROWS, 4, first_row=10**11))
            with store.counting_steps() as steps:
                assert store.estimate("x").n == 4 * runs
            taken.append(len(steps))
    assert taken[1] < 1.2 * taken[0]


def test_finding_the_rate_for_a_spectrum_takes_as_many_steps_after_many_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(totals, "_RUNS_ASKED", 20)
    taken = []
    for runs in (20, 200):
        with closing(Store(str(tmp_path / f"{runs}.db"))) as store:
            start_again(store, "x", runs, 0)
            with store.counting_steps() as steps, store.reading("x") as found:
                assert totals.stated_rate(*found) is None
            taken.append(len(steps))
    assert taken[1] < 1.2 * taken[0]


def test_a_sensors_summary_adds_up_its_runs_in_any_order(db):
    early, late = requests_for(gaussian(400, 2), 100), requests_for(gaussian(300, 2), 100, first_row=1000)
    sent = [early[0], late[0], early[0], late[2], early[1], early[3]]
    with closing(Store(db)) as store:
        store.send("x", sent, fold_every=4)
        with store.reading("x") as found:
            [sensor] = traffic.describe_sensors(*found)
    assert (sensor.runs, sensor.rows, sensor.entries, sensor.skipped_rows) == (2, 500, 1000, 200)
    assert (sensor.next_row, sensor.bytes) == (1300, sum(map(len, sent)))
