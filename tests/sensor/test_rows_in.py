"""What `add` and `add_many` take, and when it is sent."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import dibit
from support.tools import eventually, gaussian, names, rows_in, send
from support.wire import Tap


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
def test_every_way_to_add_gives_the_same_estimate(url, client, stream, scheme):
    rows, channels = gaussian(700, 3), names(3)
    table = pd.DataFrame(rows, columns=channels)
    ways = [
        lambda sensor: sensor.add_many(rows),
        lambda sensor: [sensor.add_many(part) for part in np.split(rows, [1, 1, 50, 400])],
        lambda sensor: sensor.add_many(rows.tolist()),
        lambda sensor: sensor.add_many(table[channels[::-1]].assign(note="text")),
        lambda sensor: sensor.add_many(pd.DataFrame(rows)),
        lambda sensor: [sensor.add(row) for row in rows],
        lambda sensor: [sensor.add(tuple(row)) for row in rows],
        lambda sensor: [sensor.add(row) for row in table.to_dict("records")],
        lambda sensor: [sensor.add(row[::-1]) for _, row in table.iterrows()],
    ]
    found = []
    for index, way in enumerate(ways):
        with dibit.Sensor(
            url, f"{stream}{index}", channels, scheme=scheme, seed=1, frame_rows=256, max_delay=None
        ) as sensor:
            way(sensor)
        found.append(client.estimate(f"{stream}{index}").covariance)
    np.testing.assert_allclose(found, [found[0]] * len(ways), atol=1e-6)


def test_the_spellings_of_missing(url, client, stream):
    with dibit.Sensor(url, stream, ["x", "y"]) as sensor:
        for row in (
            [1, None],
            [2, np.nan],
            {"x": Decimal(3)},
            [True, pd.NA],
            np.ma.array([5, 9], mask=[0, 1]),
        ):
            sensor.add(row)
        sensor.add_many(np.ma.array([[6.0, 9]], mask=[[0, 1]]))
        sensor.add_many(pd.DataFrame({"x": [7], "y": [None]}, dtype="Int64"))
    assert client.estimate(stream).counts.tolist() == [[7, 0], [0, 0]]


BAD_ROWS = [
    [1], [1, 2, 3], ["1", 2], "12", b"12", 5, None, {1, 2}, {"z": 1}, [[1], [2]], [1j, 2], np.zeros((1, 2)),
    np.array([1j, 2]), [np.complex128(1), 2], [np.inf, 1], [np.nan, -np.inf], [1e200, 1], [10**400, 1],
]  # fmt: skip


def test_a_bad_row_is_refused_and_the_rows_around_it_are_kept(url, client, stream):
    with dibit.Sensor(url, stream, ["x", "y"]) as sensor:
        for row in BAD_ROWS:
            sensor.add([1, 2])
            with pytest.raises(dibit.InputError):
                sensor.add(row)
            with pytest.raises(dibit.InputError, match=r"Row 1:.*No row of this call"):
                sensor.add_many([[9, 9], row])
        for rows in (
            np.zeros(2),
            np.zeros((4, 3)),
            np.array([[1, np.inf]]),
            pd.DataFrame({"x": [1], "z": [2]}),
            {"x": [1]},
        ):
            with pytest.raises(dibit.InputError):
                sensor.add_many(rows)
        for times in ([1, 2], [np.nan], ["noon"], [1.7e12]):
            with pytest.raises(dibit.InputError):
                sensor.add_many([[9, 9]], times)
    estimate = client.estimate(stream)
    assert (estimate.n, estimate.mean.tolist()) == (len(BAD_ROWS), [1, 2])
    with pytest.raises(dibit.InputError, match="closed"):
        sensor.add([1, 2])


@pytest.mark.parametrize(
    "settings",
    [
        {"channels": []},
        {"channels": "xy"},
        {"channels": ["x", "x"]},
        {"stream": "a/b"},
        {"url": "ftp://localhost:8000"},
        {"scheme": "fast"},
        {"horizon": 1},
        {"first_row": -1},
        {"token": "a\nb"},
        {"frame_rows": 0},
        {"name": ""},
    ],
    ids=str,
)
def test_a_bad_setting_is_refused_at_once(url, settings):
    with pytest.raises(dibit.InputError):
        dibit.Sensor(**{"url": url, "stream": "s", "channels": ["x"]} | settings)


def test_the_scale_appears_with_the_last_row_of_the_warm_up(url, stream):
    with dibit.Sensor(url, stream, ["x", "dead"], scheme="online") as sensor:
        for index in range(42):
            assert sensor.scale is None
            sensor.add([(-1) ** index * 2, 0])
            if index == 20:
                sensor.flush()
        assert sensor.scale.tolist() == pytest.approx([0.7 * 2 * np.log(1e6) ** 0.5, 0])


@pytest.mark.parametrize(("scheme", "rows"), [("online", 17), ("adaptive", 3)])
def test_closing_early_sends_the_rows_exactly(url, client, stream, scheme, rows):
    values = gaussian(rows, 2)
    send(url, stream, values, scheme=scheme)
    np.testing.assert_allclose(client.estimate(stream, centred=True).covariance, np.cov(values.T))


def test_a_frame_goes_by_itself_once_it_has_waited(url, client, stream):
    with dibit.Sensor(url, stream, ["x"], max_delay=0.05) as sensor:
        for count in (1, 2):
            sensor.add([count])
            assert eventually(lambda count=count: rows_in(client, stream) == count)


def test_add_does_not_wait_on_the_network(url, client, stream):
    released = threading.Event()
    tap = Tap(lambda number, forward: released.wait() and forward())
    with dibit.Sensor(url, stream, names(2), frame_rows=10, transport=tap) as sensor:
        sensor.add_many(gaussian(1000, 2))
        assert sensor.pending_rows == 1000
        released.set()
    assert (client.estimate(stream).n, sensor.pending_rows) == (1000, 0)


def test_threads_may_share_a_sensor(url, client, stream):
    with (
        dibit.Sensor(url, stream, ["x"], frame_rows=100, max_delay=0.001) as sensor,
        ThreadPoolExecutor(4) as pool,
    ):
        list(pool.map(lambda value: [sensor.add([value]) for _ in range(5000)], range(4)))
    estimate = client.estimate(stream)
    assert (estimate.n, estimate.mean[0]) == (20_000, pytest.approx(1.5, abs=0.01))


def test_a_datetime_index_gives_the_times(url, client, stream):
    index = pd.date_range("2024-01-01 01:00", periods=3, freq="h", tz="Europe/Berlin")
    with dibit.Sensor(url, stream, ["x"]) as sensor:
        sensor.add_many(pd.DataFrame({"x": [1, 2, 3]}, index))
    assert client.estimate(stream).span == (1704067200, 1704074400)


def test_a_sensor_loads_no_server_code_and_flushes_at_exit(url, client, stream):
    script = f"import dibit, sys; dibit.Sensor({url!r}, {stream!r}, ['x']).add([1]); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "dibit_sensor" in loaded
    assert not {"dibit_aggregator", "fastapi", "uvicorn", "sqlalchemy", "pandas", "typer"} & set(loaded)
    assert client.estimate(stream).n == 1
