"""Peers through a real aggregator: which rows are read, and what users are told."""

import json
import math
import os
import pickle

import numpy as np
import pandas as pd
import pytest

import dibit
from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold.moments import size_in_bytes
from dibit_aggregator.reads import limits
from dibit_aggregator.reads import peers as reads
from dibit_aggregator.store.db.schema import buckets, series
from dibit_protocol.messages import pack, pack_message
from dibit_sensor.framer import Framer
from support.machines import T0
from support.pumps import CHANNELS, pump, pumps
from support.store import Store
from support.tools import run, send


def send_all(url, stream, fleet, start=T0, step=0.05, **settings):
    for name, rows in fleet.items():
        send(url, stream, rows, name, start + step * np.arange(len(rows)), CHANNELS, **settings)


@pytest.fixture(scope="module")
def forty(url):
    fleet = pumps(40)
    fleet["P07"][:, 0] *= 0.8
    fleet["P23"] = pump(np.random.default_rng(1), correlation=-0.6)
    send_all(url, "forty-pumps", fleet, step=0.01)
    return "forty-pumps"


def test_a_low_flow_and_a_reversed_correlation_come_first(client, forty):
    peers = client.peers(forty)
    assert {each.sensor for each in peers[:2]} == {"P07", "P23"}
    assert [each.state for each in peers] == ["odd"] * 2 + ["ordinary"] * 38
    assert [each.score for each in peers] == sorted((each.score for each in peers), reverse=True)
    causes = {each.sensor: each.causes for each in peers}
    assert causes["P07"][0].startswith("flow: mean is 9")
    assert causes["P07"][0].endswith("where its peers have 120")
    [cause] = causes["P23"]
    assert cause.startswith("flow and pressure: correlation is -0.")
    assert (peers.span, peers.warnings) == ((T0, pytest.approx(T0 + 6, abs=1)), [])


def test_the_table_the_frame_and_the_command_say_the_same(url, client, forty):
    peers = client.peers(forty)
    first = peers[0]
    assert repr(peers) == "<Peers 'forty-pumps': 40 sensors, 2 odd, 0 unknown>"
    assert peers.to_frame().loc[first.sensor].tolist() == [600, first.score, True, "odd", first.causes]
    assert first.causes[0] in peers._repr_html_() and "12 of 40 sensors" in peers._repr_html_()
    assert list(pickle.loads(pickle.dumps(peers))) == list(peers)
    lines = run("peers", forty, "--alarms", "--url", url).stdout.splitlines()
    assert [line.split()[0] for line in lines[:4]] == ["sensor", first.sensor, peers[1].sensor, "From"]
    assert first.causes[0] in lines[1]
    sent = json.loads(run("peers", forty, "--json", "--url", url).stdout)["sensors"]
    assert sent[0] == first._asdict() | {"alarm": True, "state": "odd"}


@pytest.mark.slow
def test_the_picture_ranks_the_sensors(client, forty):
    pytest.importorskip("matplotlib").use("Agg")
    peers = client.peers(forty)
    assert [bar.get_width() for bar in peers.plot().patches] == [each.score for each in peers]


def test_a_window_holds_only_its_own_rows(either_url, stream):
    fleet = pumps(9, rows=400)
    fleet["P02"][200:, 0] -= 60
    fleet["P07"] = fleet["P07"][:205]
    fleet["P08"] = fleet["P08"][:100]
    send_all(either_url, stream, fleet)
    with dibit.Client(either_url) as client:
        before = client.peers(stream, until=T0 + 10)
        assert [each.state for each in before] == ["ordinary"] * 9
        assert sum(each.n for each in before) == client.estimate(stream, until=T0 + 10).n == 1700
        after = client.peers(stream, last="10s", until=T0 + 20)
        assert [(each.sensor, each.n) for each in after if each.state != "ordinary"] == [
            ("P02", 200),
            ("P07", 5),
            ("P08", 0),
        ]
        assert after[0].alarm and math.isnan(after[-1].score) and not after[-1].alarm
        assert after[-1].causes[0].startswith("No rows in the window; its last is from 2023-11-14")

        cut = client.peers(stream, since=T0 + 4.5)
        assert "180 rows are left out" in cut.warnings[0]
        assert cut[-1].causes[0].startswith("20 rows are left out")

        client.retire(stream, "P02")
        assert "P02" not in client.peers(stream).to_frame().index
        assert client.peers(stream, since=T0 + 10, until=T0 + 20)[0].sensor == "P02"


def test_what_has_no_peers_is_refused(client, url, stream):
    client.create_array(f"{stream}-array", {name: [name] for name in "abcdef"})
    with pytest.raises(dibit.RefusedError, match="is an array"):
        client.peers(f"{stream}-array")
    fleet = pumps(5, rows=20)
    fifth = {"P04": fleet.pop("P04")}
    send_all(url, stream, fleet)
    with pytest.raises(dibit.RefusedError, match=r"at least 5 sensors, and .* has 4"):
        client.peers(stream)
    send_all(url, stream, fifth)
    assert len(client.peers(stream)) == 5
    with pytest.raises(dibit.RefusedError, match=r"has 0 in the window\. No rows lie in the window"):
        client.peers(stream, last="1h")


def test_complex_channels_are_compared_by_their_parts(client, url, stream):
    for name, rows in pumps(8, rows=100).items():
        phasor = rows[:, :1] + 1j * rows[:, 2:3]
        send(url, stream, phasor.conj() if name == "P05" else phasor, name, channels=["z"], complex=True)
    [odd] = [each for each in client.peers(stream) if each.alarm]
    assert (odd.sensor, odd.causes[0][:15]) == ("P05", "z.im: mean is -")


@pytest.fixture
def store(tmp_path):
    store = Store(str(tmp_path / "dibit.db"))
    yield store
    store.close()


def stored(store, fleet, channels=CHANNELS, start=T0):
    for name, rows in fleet.items():
        framer = Framer(name, channels, seed=1)
        frames = [pack(frame) for frame in framer.encode(rows, start + np.arange(len(rows)) / 10)]
        store.send("s", [pack_message(os.urandom(16), pack(framer.header), frames)])


def peers_in(store, *window):
    with store.reading("s") as found:
        return reads.peers(*found, Window(*map(float, window)))


def test_work_is_bounded_and_how_it_is_split_changes_nothing(store, monkeypatch):
    fleet = pumps(8, rows=100)
    fleet["P00"] = np.tile(fleet["P00"], (3, 1))
    fleet["P03"][:, 0] -= 60
    stored(store, fleet)
    whole = peers_in(store, T0 + 1.5).to_frame()
    monkeypatch.setattr(reads, "_WORKING_BYTES", 20 * size_in_bytes(4))
    pd.testing.assert_frame_equal(peers_in(store, T0 + 1.5).to_frame(), whole)

    monkeypatch.setattr(limits, "_PEERS_PAIRS", 47)
    narrow = peers_in(store)
    assert [each.sensor for each in narrow if each.alarm] == ["P03"]
    assert narrow.warnings[0].startswith("Only means and variances are compared")
    monkeypatch.setattr(limits, "_MOST_BUCKETS", 50)
    with pytest.raises(dibit.InputError, match="over 50 buckets in the window"):
        peers_in(store, T0 + 1.5)


def test_a_channel_that_few_sensors_have_is_left_out_with_a_warning(store):
    fleet = pumps(6, rows=100)
    stored(store, {name: rows[:, :1] for name, rows in fleet.items()}, CHANNELS[:1])
    assert [each.state for each in peers_in(store)] == ["ordinary"] * 6
    store.declare("s", channels=CHANNELS)
    stored(store, {"P00": fleet["P00"]}, start=T0 + 10)
    peers = peers_in(store)
    assert [each.state for each in peers] == ["ordinary"] * 6
    assert 'values of "pressure", "current", "heat", so' in peers.warnings[0]


def test_a_sensors_total_is_always_that_of_its_buckets(either_url, stream):
    fleet = pumps(6, rows=200)
    with dibit.Client(either_url) as client:

        def assert_as_from_buckets(rows):
            totals = client.peers(stream).to_frame()
            assert totals.n.sum() == rows
            assert totals.n.to_dict() == {name: client.estimate(stream, sensor=name).n for name in fleet}
            assert not totals.alarm.any()

        # Alone at first, so that it shares the stream's buckets.
        send_all(either_url, stream, {"P00": fleet["P00"]}, T0 - 10)
        client.estimate(stream)
        send_all(either_url, stream, fleet)
        assert_as_from_buckets(1400)
        send_all(either_url, stream, {"P03": 1e12 * fleet["P03"]}, T0 + 10)
        assert client.peers(stream)[0][:2] == ("P03", 400)
        client.erase(stream, T0 + 10, T0 + 20, sensor="P03")
        assert_as_from_buckets(1400)
        send_all(either_url, stream, fleet, T0 + 20)
        assert_as_from_buckets(2600)


def test_all_time_is_read_from_totals_and_scores_as_its_buckets_do(store):
    fleet = pumps(6, rows=100)
    stored(store, fleet)
    stored(store, fleet, start=T0 + 10)
    from_totals = peers_in(store).to_frame()

    def change(statement):
        with store.db.write() as connection:
            connection.execute(statement)

    change(series.update().values(total=None))
    pd.testing.assert_frame_equal(peers_in(store).to_frame(), from_totals)
    stored(store, fleet, start=T0 + 20)
    change(buckets.delete())
    assert [each.n for each in peers_in(store)] == [300] * 6
