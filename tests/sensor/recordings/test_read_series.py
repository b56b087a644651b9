"""Long tables, line protocol, devices in wide tables, and --every."""

import json
import os
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from dibit_protocol.errors import RecordingError
from dibit_sensor.recordings import ReadOptions, open_recording, source
from dibit_sensor.recordings.formats.detection import read_source
from dibit_sensor.recordings.long import pivot, series, sorting
from dibit_sensor.recordings.tail import Tail
from support.reading import read, refused, save

T0 = 1_715_673_600
NAMES = ["inlet", "core", "outlet"]
WIDE = pd.DataFrame(np.random.default_rng(0).normal([60, 45, 20], size=(12, 3)).round(3), columns=NAMES)
TIMES = T0 + 10 * np.arange(12)
ORDERS = {
    "by name": lambda table: table,
    "by time": lambda table: table.sort_values("time", kind="stable"),
    "newest first": lambda table: table.sort_values("time", kind="stable", ascending=False),
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
}


def melted(wide=WIDE, times=TIMES):
    return wide.assign(time=times).melt("time", var_name="name")


def csv(folder, table):
    return save(folder, table.to_csv(index=False))


def assert_is_wide(result, wide=WIDE, times=TIMES):
    assert sorted(result.channels) == sorted(wide.columns)
    assert_array_equal(result.rows, wide[result.channels])
    assert_array_equal(result.times, times)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("names", [("name", "value"), ("Messstelle", "Temperatur"), ("entity_id", "state")])
def test_a_long_table_is_pivoted_in_any_order_and_under_any_names(tmp_path, order, names):
    table = ORDERS[order](melted()).set_axis(["time", *names], axis=1)
    result = read(csv(tmp_path, table))
    assert_is_wide(result)
    assert result.left[names[0]] == "names the channels" and "long table" in result.format


def test_other_columns_of_an_export_are_no_channels(tmp_path):
    table = melted().rename(columns={"time": "_time", "name": "_field", "value": "_value"})
    table["_time"] = pd.to_datetime(table["_time"], unit="s", utc=True)
    table.insert(0, "_start", "2024-05-01T00:00:00Z")
    table.insert(0, "table", np.arange(36) // 12)
    table = table.assign(_measurement="kiln", unit=table["_field"].str[0], quality=["Good"] * 35 + ["Bad"])
    assert_is_wide(read(csv(tmp_path, table)))


def test_series_may_be_numbered_or_named_by_two_columns(tmp_path):
    table = melted().rename(columns={"name": "channel"}).replace(dict(zip(NAMES, "789", strict=True)))
    assert_is_wide(read(csv(tmp_path, table)), WIDE.set_axis(list("789"), axis=1))
    both = pd.concat([melted().assign(host="a"), melted(-WIDE).assign(host="b")])
    assert_is_wide(read(csv(tmp_path, both)), WIDE.add_prefix("a.").join(-WIDE.add_prefix("b.")))


@pytest.mark.parametrize(("name", "times"), [("ts", TIMES), ("t", TIMES - T0)])
def test_a_time_under_a_short_name_may_start_over_beside_constant_columns(tmp_path, name, times):
    table = melted(times=times).rename(columns={"time": name, "value": "ppm"}).assign(lat=45.1, quality=192)
    assert_is_wide(read(csv(tmp_path, table)), times=times)


def test_json_lines_may_be_long(tmp_path):
    assert_is_wide(read(save(tmp_path, melted().to_json(orient="records", lines=True))))


def test_a_slower_series_has_gaps_and_flags_name_series(tmp_path):
    wide = WIDE.copy()
    wide.loc[1::2, "core"] = nan
    path = csv(tmp_path, melted(wide).dropna())
    assert_is_wide(read(path), wide)
    result = read(path, columns=["outlet,inlet"], missing=[f"inlet={WIDE.inlet[0]}"])
    assert (result.channels, result.left["core"]) == (["outlet", "inlet"], "not in --columns")
    assert_array_equal(result.rows[:2], [[WIDE.outlet[0], nan], [WIDE.outlet[1], WIDE.inlet[1]]])
    assert read(path, name_column="none").rows.shape == (30, 1)
    assert 'Did you mean "inlet"' in refused(path, columns=["inlett"])[1]


@pytest.mark.parametrize("order", ["by name", "by time"])
def test_times_that_differ_need_a_grid(tmp_path, order):
    table = melted()
    table["time"] += np.arange(36) // 12 * 1.5
    path = csv(tmp_path, ORDERS[order](table))
    assert "--every 10s" in refused(path)[1]
    assert_is_wide(read(path, every="10s"))
    assert_allclose(read(path, every="30s").rows, WIDE.values.reshape(4, 3, 3).mean(axis=1))


def test_a_grid_is_exact_on_its_edges_and_serves_wide_tables(tmp_path):
    path = save(tmp_path, "time,x\n" + "".join(f"{T0 + k / 20:.2f},{k % 7}\n" for k in range(200)))
    assert_array_equal(read(path, every="100ms").rows.ravel(), (np.arange(200) % 7).reshape(-1, 2).mean(1))
    assert "--every needs times" in refused(save(tmp_path, "x\n1.5\n2\n"), every="1s")[1]


def test_two_values_for_one_time_are_refused_unless_equal(tmp_path):
    table = melted()
    assert_is_wide(read(csv(tmp_path, pd.concat([table, table[:2]]))))
    message = refused(csv(tmp_path, pd.concat([table, table[:1].assign(value=0.5)])))[1]
    assert '"inlet" has two values at 2024-05-14 08:00:00' in message and "--every" in message


def test_a_long_table_with_no_usable_times_is_refused(tmp_path):
    assert "--time-column" in refused(csv(tmp_path, melted()[["name", "value"]]))[1]
    assert (
        "--date-order" in refused(csv(tmp_path, melted(times=[f"1/2/2024 10:{k:02}" for k in range(12)])))[1]
    )


@pytest.mark.parametrize("name", ["state", "quality", "event name"])
def test_a_label_that_is_a_state_makes_no_long_table(tmp_path, name):
    table = pd.DataFrame({"time": TIMES, "flow": WIDE.core, name: list("aaaabbbbaaaa")})
    assert_array_equal(read(csv(tmp_path, table)).rows, WIDE[["core"]])


@pytest.mark.parametrize("order", ORDERS)
def test_a_table_beyond_the_sorter_and_the_sample_equals_pandas(tmp_path, monkeypatch, order):
    for module, name, small in (
        (sorting, "RUN", 500),
        (series, "SAMPLE_ROWS", 300),
        (pivot, "MAX_CELLS", 99),
    ):
        monkeypatch.setattr(module, name, small)
    monkeypatch.setattr(source, "BLOCK", 4096)
    wide = pd.DataFrame(np.random.default_rng(1).normal(size=(1500, 3)).round(3), columns=NAMES)
    times = T0 + np.arange(1500) / 4
    assert_is_wide(read(csv(tmp_path, ORDERS[order](melted(wide, times)))), wide, times)


@pytest.mark.parametrize(
    "line",
    [
        "kiln,line=2 inlet={0},core={1},outlet={2} {t}000000000",
        'kiln\\ 2 inlet={0},note="a, b=3 \\"c\\"",core={1},on=true,outlet={2} {t}',
        "kiln inlet={0} {t}000\nkiln core={1} {t}000\nkiln outlet={2} {t}000",
        "heat,probe=inlet value={0} {t}\nheat,probe=core value={1} {t}\nheat,probe=outlet value={2} {t}",
        "inlet value={0} {t}\ncore value={1} {t}\noutlet value={2} {t}",
    ],
)
def test_line_protocol(tmp_path, line):
    text = "# DML\n" + "".join(
        line.format(*row, t=t) + "\n" for row, t in zip(WIDE.values, TIMES, strict=True)
    )
    result = read(save(tmp_path, text))
    assert_is_wide(result)
    assert result.format.startswith("line protocol")


def test_line_protocol_with_integers_devices_and_no_times(tmp_path):
    result = read(save(tmp_path, f"m,host=a n=1i,x=2 {T0}\nm,host=b n=3u,x=4 {T0}\n"))
    assert (result.channels, result.rows.tolist()) == (["a.n", "a.x", "b.n", "b.x"], [[1, 2, 3, 4]])
    result = read(save(tmp_path, "m a=1.5,b=2\nm a=3,b=1\nm a=0,b=7\n"))
    assert (result.channels, result.rows[-1].tolist(), result.times) == (["a", "b"], [0, 7], None)


def pumps(name, offset=0.0):
    first = WIDE.assign(time=TIMES, **{name: "P1"})
    return pd.concat([first, (WIDE + 50).assign(time=TIMES + offset, **{name: "P2"})])


@pytest.mark.parametrize("offset", [0, 3, 1000], ids=["together", "in turns", "one after the other"])
@pytest.mark.parametrize("name", ["device", "Aggregat"])
@pytest.mark.parametrize("form", ["csv", "json", "untimed"])
def test_devices_in_a_wide_table_are_noted(tmp_path, name, offset, form):
    table = pumps(name, offset).sort_values("time", kind="stable")
    if form == "json":
        path = save(tmp_path, "".join(json.dumps(row) + "\n" for row in table.to_dict("records")))
    else:
        path = csv(tmp_path, table.drop(columns=["time"] * (form == "untimed")))
    result = read(path)
    assert f"--sensor-column {name}" in result.notes and result.rows.shape == (24, 3)


@pytest.mark.parametrize("order", ["by name", "by time"])
def test_devices_that_are_numbered_under_any_name_are_noted(tmp_path, order):
    table = ORDERS[order](pumps("Aggregat").replace({"P1": 1, "P2": 2}))
    assert "--sensor-column Aggregat" in read(csv(tmp_path, table)).notes
    assert "--name-column" in read(csv(tmp_path, ORDERS["by time"](melted())[["time", "value"]])).notes


def test_a_label_is_one_name_however_it_is_composed_and_a_misspelt_one_is_named(tmp_path):
    table = melted().replace({"core": "cœur é"})
    table.loc[12, "name"] = " cœur  e\u0301"
    assert_is_wide(read(csv(tmp_path, table)), WIDE.rename(columns={"core": "cœur é"}))
    table.loc[0, "name"] = "Inlet"
    assert '"Inlet" and "inlet" don' in refused(csv(tmp_path, table))[1]


def test_a_remark_is_no_device(tmp_path):
    assert not read(csv(tmp_path, WIDE.assign(time=TIMES, remark=list("aaaaabbaaaaa")))).notes


@pytest.mark.parametrize("long", [False, True])
def test_devices_become_sensors_or_channels(tmp_path, long):
    table = pumps("pump")
    path = csv(tmp_path, table.melt(["time", "pump"], var_name="name") if long else table)
    with open_recording(path, ReadOptions(sensor_column="pump")) as recording:
        parts = list(recording.parts())
    assert recording.channels == NAMES and not recording.notes
    for label, wide in (("P1", WIDE), ("P2", WIDE + 50)):
        assert_array_equal(np.vstack([chunk.rows for each, chunk in parts if each == label]), wide)
    side_by_side = WIDE.add_prefix("P1.").join((WIDE + 50).add_prefix("P2."))
    assert_is_wide(read(path, name_column=None if long else "pump"), side_by_side)


@pytest.mark.parametrize("live", [False, True])
def test_damage_raises_only_recording_error(tmp_path, live):
    rng = np.random.default_rng(0)
    texts = [
        melted(WIDE[:4], TIMES[:4]).to_csv(index=False),
        melted(WIDE[:2], ["14.05.2024 08:00", "14.05.2024 08:01"]).to_json(orient="records", lines=True),
        pumps("device")[10:15].to_csv(index=False),
        f"m,a=b x=1,y=2i {T0}\nm,a=c x=3,y=4i {T0}\nm,a=b x=5 {T0 + 1}\n",
        "Year,DOY,HHMM,name,value\n2024,135,800,a,1.5\n2024,135,800,b,2\n2024,135,810,a,3\n",
        "time,name,value\n1,a,inf\n2,b,inf\n",
    ]
    choices = [
        {},
        {},
        {"every": "2s"},
        {"sensor_column": "2"},
        {"name_column": "2"},
        {"timezone": "Europe/Rome"},
    ]
    read_whole = 0
    for text in texts * int(os.environ.get("DIBIT_DAMAGE", 15)):
        data = bytearray(text.encode())
        for place in rng.integers(len(data), size=rng.integers(4)):
            data[place] = rng.choice(list(b'\n\n",,.-e990 #=\xff'))
        path, options = save(tmp_path, data), ReadOptions(**choices[rng.integers(len(choices))])
        opened = Tail(path, finished=True) if live else source.Source(path)
        with suppress(RecordingError), read_source(opened, options) as recording:
            assert not any(np.isinf(chunk.rows).any() for chunk in recording.chunks())
            read_whole += bool(not recording.period.rows or str(recording.period))
    assert read_whole > 10
