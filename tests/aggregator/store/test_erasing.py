"""Erasing, held against a twin stream that never had the rows. Frames are exact, so the two agree closely."""

import re
import sqlite3
import warnings
from contextlib import closing

import httpx
import msgpack
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dibit
from support.tools import gaussian, names, send
from support.welch import START, bodies
from support.wire import get, post, post_all, requests_for

RATE = 10
ARRAY = {"a": ["c0", "c1"], "b": ["c2"]}


def spoilt(rows, start, stop):
    rows = rows.copy()
    rows[start:stop] = 1e12 * gaussian(stop - start, rows.shape[1], seed=99)
    return rows


def deliver(url, stream, rows, *stretches, sensor="s", length=170, **settings):
    """A run for each stretch of the rows, or for all. Returns the requests."""
    sent = []
    for start, stop in stretches or [(0, len(rows))]:
        sent += bodies(rows[start:stop], length, rate=RATE, sensor=sensor, first=start, **settings)
    post_all(url, stream, sent)
    return sent


def deliver_array(url, stream, rows, *stretches, sensors="ab"):
    columns = {"a": slice(0, 2), "b": slice(2, 3)}
    return [
        body
        for name in sensors
        for body in deliver(
            url, stream, rows[:, columns[name]], *stretches, sensor=name, channels=ARRAY[name]
        )
    ]


def assert_same_spectra(client, stream, twin, **choice):
    found, expected = client.spectrum(stream, **choice), client.spectrum(twin, **choice)
    assert (found.n, found.span) == (expected.n, pytest.approx(expected.span, abs=1e-3))
    assert_allclose(found.density, expected.density, atol=1e-6)


def rows_by_sensor(client, stream):
    return {each["sensor"]: each["rows"] for each in client.sensors(stream)}


def edges_in(text):
    return re.findall(r"--since (\S+) --until (\S+)", str(text))


@pytest.mark.parametrize(
    ("others", "sensor"),
    [
        ("t", "s"),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [("", None), ("", "s"), ("tu", None)]),
    ],
)
def test_a_pool_equals_one_that_never_had_the_rows(either_url, stream, others, sensor):
    url, twin, rows = either_url, f"{stream}-twin", gaussian(2000, 3)
    rest = (0, 630), (1210, 2000)
    with dibit.Client(url) as client:
        for name in (stream, twin):
            client.create_stream(name, names(3), sample_rate=RATE, segment=32)
        sent = deliver(url, stream, spoilt(rows, 630, 1210))
        deliver(url, twin, rows, *rest)
        for seed, other in enumerate(others, 1):
            deliver(url, stream, gaussian(2000, 3, seed), sensor=other, seed=seed + 1)
            deliver(
                url, twin, gaussian(2000, 3, seed), *([] if sensor else rest), sensor=other, seed=seed + 1
            )
        count = 580 if sensor else 580 * (1 + len(others))

        assert client.erase(stream, START + 63, START + 121, sensor, dry_run=True) == count
        assert client.estimate(stream).covariance[0, 0] > 1e20 and not client.erasures(stream)
        assert client.erase(stream, START + 63, START + 121, sensor) == count
        post_all(url, stream, sent)

        for chosen in (None, "s", *others):
            for window in ({}, {"since": START + 50, "until": START + 130}):
                found = client.estimate(stream, sensor=chosen, **window)
                expected = client.estimate(twin, sensor=chosen, **window)
                assert (found.n, found.span) == (expected.n, pytest.approx(expected.span, abs=1e-3))
                assert_allclose(found.covariance, expected.covariance, rtol=1e-5, atol=1e-6)
                assert not found.warnings
                assert_same_spectra(client, stream, twin, sensor=chosen, **window)
        assert_array_equal(client.series(stream, 1).n, client.series(twin, 1).n)
        assert rows_by_sensor(client, stream) == rows_by_sensor(client, twin)
        described = get(f"{url}/v1/streams/{stream}").json()
        assert (described["rows"], described["erased_rows"]) == (client.estimate(twin).n, count)
        counter = re.search(rf'dibit_rows_total{{stream="{stream}"}} (\S+)', get(f"{url}/metrics").text)
        assert float(counter[1]) == described["rows"] + count
        [record] = client.erasures(stream)
        assert [record[key] for key in ("since", "until", "sensor", "rows")] == [
            *(START + 63, START + 121, sensor, count)
        ]

        deliver(url, stream, rows, (630, 1210), seed=9)
        assert_allclose(client.estimate(stream, sensor="s").covariance, np.cov(rows.T), atol=1e-5)


@pytest.mark.parametrize("wrong", [0, 4_000_000_000], ids=["1970", "2096"])
def test_rows_of_a_wrong_clock_go_with_the_segments_that_reach_them(url, client, stream, wrong):
    """The run's numbers go on, so segments hold rows of both times, and their middles may have either."""
    rows, times = gaussian(1200, 2), START + np.arange(1200) / RATE
    times[510:700] += wrong - START
    client.create_stream(stream, names(2), segment=64)
    with dibit.Sensor(url, stream, names(2), "s", seed=1, max_delay=None) as sensor:
        for frame in (slice(510), slice(510, 700), slice(700, None)):
            sensor.add_many(spoilt(rows, 510, 700)[frame], times[frame])
            sensor.flush()
    period = (None, "2000-01-01") if not wrong else ("2090-01-01", None)
    assert client.erase(stream, *period) == 190
    found, spectrum = client.estimate(stream), client.spectrum(stream)
    assert (found.n, found.warnings) == (1010, [])
    assert found.span == pytest.approx((START, START + 119.9), abs=1e-3)
    assert np.abs(spectrum.density).max() < 100 and np.abs(found.covariance).max() < 2
    assert spectrum.n == (510 // 32 - 1) + (1200 // 32 - 700 // 32 - 2)
    assert [each["resolution"] for each in client.resolution(stream)] == [1]


def test_rows_that_wait_for_their_segment_go_too(url, client, stream):
    rows = spoilt(gaussian(1000, 2), 470, 500)
    client.create_stream(stream, names(2), sample_rate=RATE, segment=128)
    sent = bodies(rows, 100, rate=RATE)
    post_all(url, stream, sent[:5])
    assert client.erase(stream, START + 47, START + 50) == 30
    post_all(url, stream, sent[5:])
    spectrum = client.spectrum(stream)
    assert spectrum.n == 6 + 6 and np.abs(spectrum.density).max() < 100


def test_coarse_spectra_lose_good_segments_too_and_say_so(serve):
    url = serve("--history-bytes", 100_000).url
    with dibit.Client(url) as client:
        client.create_stream("plant", names(2), sample_rate=RATE, segment=64)
        deliver(url, "plant", spoilt(gaussian(6000, 2), 330, 340), length=2000)
        before = client.spectrum("plant").n
        with pytest.warns(dibit.DibitWarning, match="go from the spectra too") as caught:
            assert client.erase("plant", START + 30, START + 35) == 50
        after = client.spectrum("plant")
        assert f"Up to {before - after.n} segments" in str(caught[0].message)
        assert after.n > before / 2 and np.abs(after.density).max() < 100


def test_a_clock_that_was_set_leaves_no_lost_rows(url, client, stream):
    times = np.concatenate(
        [np.arange(100), RATE * START + np.arange(300), RATE * START + 350 + np.arange(99)]
    )
    send(url, stream, gaussian(499, 2), times=times / RATE, sample_rate=RATE)
    assert client.sensors(stream)[0]["skipped_rows"] > 1e9
    assert client.erase(stream, None, "2000-01-01") == 100
    [warning] = client.estimate(stream).warnings
    assert warning.startswith("50 rows never arrived")


def test_a_stream_that_lost_all_its_rows_starts_anew(url, client, stream):
    client.create_stream(stream, names(2), sample_rate=RATE, segment=16)
    for name in "st":
        deliver(url, stream, spoilt(gaussian(100, 2), 0, 100), sensor=name)
    assert client.erase(stream, START, "now") == 200
    assert client.erase(stream, START, "now") == 0 and len(client.erasures(stream)) == 1
    empty = client.estimate(stream)
    assert (empty.n, empty.span, client.spectrum(stream).n, client.resolution(stream)) == (0, None, 0, [])
    rows = gaussian(200, 2)
    for name, half in (("t", rows[:100]), ("s", rows[100:])):
        deliver(url, stream, half, sensor=name)
        assert_allclose(client.estimate(stream, sensor=name).covariance, np.cov(half.T), atol=1e-5)
    assert_allclose(client.estimate(stream).covariance, np.cov(rows.T), atol=1e-5)


@pytest.mark.parametrize(
    ("rate", "until", "count"), [(1, 20, 10), (1, 21, 12), (1, 39, 30), (10, 21, 110), (10, 20.9, 110)]
)
def test_the_rows_are_those_of_the_window(url, client, stream, rate, until, count):
    post_all(url, stream, bodies(gaussian(40 * rate, 2), rate=rate))
    window = {"since": START + 10, "until": START + until}
    assert client.erase(stream, **window, dry_run=True) == client.estimate(stream, **window).n == count


@pytest.mark.slow
@pytest.mark.parametrize(("sensor", "rough"), [(None, False), ("s", False), ("s", True)])
def test_edges_that_cut_are_refused_and_those_named_work(serve, sensor, rough):
    """The sensors keep wider buckets than their stream, and each other ones."""
    url = serve("--history-bytes", 16_000).url
    steps = {"s": 0.31, "t": 0.83, "u": 7.0}
    times = {name: START + 0.05 + step * np.arange(3000 // step) for name, step in steps.items()}
    rows = {name: gaussian(len(times[name]), 2, seed) + seed for seed, name in enumerate(steps)}
    with dibit.Client(url) as client:
        for which in (0, 1):
            stream = f"plant{which}"
            for name in steps:
                sent = requests_for(rows[name], 97, name, times=times[name])
                post_all(url, stream, [_as_of_1_0(body) for body in sent] if rough else sent)
            before = {name: client.estimate(stream, sensor=name) for name in steps}
            with pytest.raises(dibit.RefusedError, match="Nothing was erased") as refusal:
                client.erase(stream, START + 703.3, START + 2811.7, sensor)
            since, until = edges_in(refusal.value)[which]
            with warnings.catch_warnings(action="ignore"):
                count = client.erase(stream, since, until, sensor)

            [record] = client.erasures(stream)
            assert (record["since"] <= START + 703.3) == (record["until"] >= START + 2811.7) == (not which)
            left = {
                name: rows[name][
                    (sensor not in (None, name)) | (at < record["since"]) | (at >= record["until"])
                ]
                for name, at in times.items()
            }
            assert rows_by_sensor(client, stream) == {name: len(each) for name, each in left.items()}
            everything = np.concatenate(list(left.values()))
            assert count == sum(each.n for each in before.values()) - len(everything) > 0
            for found in (client.estimate(stream), client.estimate(stream, since=START)):
                assert found.n == len(everything)
                assert (np.abs(found.covariance - np.cov(everything.T)) < 5 * found.standard_error).all()
            if sensor:
                assert_array_equal(client.estimate(stream, sensor="t").covariance, before["t"].covariance)


def _as_of_1_0(body):
    """Which gives the times of a frame, and not the second of each row."""
    message = msgpack.unpackb(body)
    for frame in message["frames"]:
        frame.pop("clock", None)
    return message


@pytest.mark.slow
def test_a_declared_resolution_can_be_cut_while_it_is_kept(serve):
    url, rows = serve("--history-bytes", 4000).url, gaussian(6000, 2)
    with dibit.Client(url) as client:
        client.create_stream("tower", names(2), resolution=5, keep=200)
        sent = [bodies(rows, 500, rate=RATE, sensor=name, seed=seed) for seed, name in enumerate("st")]
        for pair in list(zip(*sent, strict=True))[:8]:
            post_all(url, "tower", pair)
            client.estimate("tower")
        with pytest.raises(dibit.RefusedError, match="kept by"):
            client.erase("tower", START + 5, START + 10, "s")
        assert client.erase("tower", START + 305, START + 335, "s") == 300
        assert client.series("tower", 5, since=START + 300, until=START + 340).n.tolist() == [
            100,
            *[50] * 6,
            100,
        ]
        for pair in list(zip(*sent, strict=True))[8:]:
            post_all(url, "tower", pair)
            client.estimate("tower")
        assert client.estimate("tower", since=START).n == 11_700
        assert (client.series("tower", 5, since=START + 405).n == 100).all()


@pytest.mark.parametrize("bits", [None, 2])
def test_rows_that_were_coded_beside_garbage_are_named(url, client, stream, bits):
    rows, times = gaussian(12_000, 2), START + np.arange(12_000) / RATE
    send(url, stream, spoilt(rows, 5000, 6000), times=times, bits=bits)
    with pytest.warns(dibit.DibitWarning, match="coded together") as caught:
        assert client.erase(stream, START + 500, START + 600) == 1000
    with warnings.catch_warnings(action="ignore"):
        more = sum(client.erase(stream, *edges) for edges in edges_in(caught[0].message))
    assert more < (8000 if bits else 300)
    assert np.abs(client.estimate(stream).covariance - np.cov(rows.T)).max() < 0.1


def test_a_machine_that_stops_and_starts_is_no_cause_for_a_warning(url, client, stream):
    rows = gaussian(6000, 2) * np.repeat([1e-3, 1, 1e-3], 2000)[:, None]
    send(url, stream, rows, times=START + np.arange(6000) / RATE)
    with warnings.catch_warnings(action="error"):
        assert client.erase(stream, START + 250, START + 300) == 500


def test_an_array_takes_corrected_rows_and_pairs_them(either_url, stream):
    url, twin, rows = either_url, f"{stream}-twin", gaussian(1500, 3)
    with dibit.Client(url) as client:
        for name in (stream, twin):
            client.create_array(name, ARRAY, segment=32)
        sent = deliver_array(url, stream, spoilt(rows, 430, 910))
        deliver_array(url, twin, rows, (0, 430), (910, 1500))
        with pytest.raises(dibit.RefusedError, match="array"):
            client.erase(stream, START + 43, START + 91, "a")
        assert client.erase(stream, START + 43, START + 91) == 480
        post_all(url, stream, sent)
        assert client.estimate(stream).n == 1020
        assert_same_spectra(client, stream, twin)
        assert rows_by_sensor(client, stream) == {"a": 1020, "b": 1020}

        [too_long] = bodies(rows[430:911, 2:], rate=RATE, sensor="b", channels=["c2"], first=430)
        assert post(url, stream, too_long).status_code == 409
        deliver_array(url, stream, rows, (430, 910), sensors="a")
        waiting = client.estimate(stream)
        assert (waiting.n, waiting.waiting_for) == (1020, {"b": 480})
        deliver_array(url, stream, rows, (430, 910), sensors="b")
        found = client.estimate(stream)
        assert (found.counts == 1500).all() and found.n == 1500
        assert not [warning for warning in found.warnings if "dither" not in warning]
        assert_allclose(found.covariance, np.cov(rows.T), atol=1e-5)
        [again] = bodies(rows[500:600, 2:], rate=RATE, sensor="b", channels=["c2"], first=500)
        assert post(url, stream, again).status_code == 409
        assert client.erase(stream, START + 80, START + 100) == 200
        assert rows_by_sensor(client, stream) == {"a": 1300, "b": 1300}


def test_rows_that_wait_in_an_array_are_erased_and_the_others_still_meet(url, client, stream):
    rows = gaussian(1000, 3)
    client.create_array(stream, ARRAY, segment=16)
    deliver(url, stream, spoilt(rows, 330, 470)[:, :2], sensor="a", channels=ARRAY["a"], length=1000)
    deliver_array(url, stream, spoilt(rows, 330, 470), (0, 400), sensors="b")
    assert client.erase(stream, START + 33, START + 47) == 140
    assert client.erase(stream, START + 60, START + 70) == 100
    assert client.estimate(stream).waiting_rows == 430
    deliver_array(url, stream, rows, (470, 600), (700, 1000), sensors="b")
    found, left = client.estimate(stream), np.delete(rows, np.r_[330:470, 600:700], axis=0)
    assert (found.counts == 760).all() and rows_by_sensor(client, stream) == {"a": 760, "b": 760}
    assert_allclose(found.covariance, np.cov(left.T), atol=1e-5)
    assert np.abs(client.spectrum(stream).density).max() < 100


def test_an_array_gives_back_the_numbers_of_wrongly_dated_rows(url, client, stream):
    rows, times = gaussian(900, 3), START + np.arange(900) / RATE
    client.create_array(stream, ARRAY)
    for name, columns in (("a", slice(0, 2)), ("b", slice(2, 3))):
        wrong = np.where(np.arange(900) // 300 == 1, times + 2e9, times)
        send(url, stream, rows[:, columns], name, wrong, ARRAY[name], frame_rows=300)
    assert client.erase(stream, "now", None) == 300
    for name, columns in (("a", slice(0, 2)), ("b", slice(2, 3))):
        send(url, stream, rows[300:600, columns], name, times[300:600], ARRAY[name], first_row=300, seed=2)
    found = client.estimate(stream, since=START, until=START + 90)
    assert (found.counts == 900).all() and not found.warnings


def test_an_array_waits_again_for_a_sensor_whose_future_rows_are_erased(url, client, stream):
    rows, times = gaussian(300, 3), START + np.arange(300) / RATE
    client.create_array(stream, ARRAY, sample_rate=RATE)
    send(url, stream, rows[:, 2:], "b", times + 2e9, ARRAY["b"], sample_rate=RATE)
    assert client.erase(stream, "now", None) == 300
    send(url, stream, rows[:, :2], "a", times, ARRAY["a"], sample_rate=RATE)
    assert client.estimate(stream).waiting_for == {"b": 300}


def test_the_warning_of_late_rows_goes_with_them(url, client, stream):
    rows = gaussian(600, 3)
    client.create_array(stream, ARRAY, wait=0)
    for sensor in "ab":
        deliver_array(url, stream, rows, (200, 400), sensors=sensor)
        found = client.estimate(stream)
    assert "after their partners" in " ".join(found.warnings)
    client.create_array(stream, ARRAY, wait=100)
    deliver_array(url, stream, rows, (400, 600))
    assert client.erase(stream, START + 20, START + 40) == 200
    assert not [warning for warning in client.estimate(stream).warnings if "dither" not in warning]


def test_a_repeated_packet_brings_nothing_back(client, stream):
    device = client.add_device(stream, stream, names(2), sample_rate=RATE)
    packet = dibit.PacketEncoder(device, 200, boot=0).encode(np.rint(100 * gaussian(50, 2)))
    assert client.send_packet(stream, packet) == 50
    assert client.erase(stream, "-1h", "now+1h") == 50
    assert client.send_packet(stream, packet) == 0
    assert client.estimate(stream).n == client.devices(stream)[0]["rows"] == 0


@pytest.mark.slow
def test_frames_that_are_set_aside_lose_their_rows_too(serve, tmp_path):
    rows, first = gaussian(1200, 2), serve()
    with dibit.Client(first.url) as client, closing(sqlite3.connect(tmp_path / "dibit.db")) as db:
        client.create_stream("plant", names(2), sample_rate=RATE, segment=16)
        post_all(first.url, "plant", bodies(spoilt(rows, 330, 470), 600, rate=RATE))
        with db:
            db.execute("UPDATE frames SET error = 'A fault of an earlier release'")
            db.execute("UPDATE frames SET body_crc = 0 WHERE start_row = 600")
        with pytest.warns(dibit.DibitWarning, match="600 rows stay set aside"):
            assert client.erase("plant", START + 33, START + 47) == 140
        assert "1,060 acknowledged rows" in client.estimate("plant").warnings[0]
    first.stop()
    with dibit.Client(serve().url) as client:
        left = np.delete(rows[:600], np.r_[330:470], axis=0)
        assert_allclose(client.estimate("plant").covariance, np.cov(left.T), atol=1e-5)
        assert np.abs(client.spectrum("plant").density).max() < 100


def test_mistakes_erase_nothing(serve):
    url = serve("--token", "secret").url
    with dibit.Client(url, "secret") as admin:
        send(url, "plant", gaussian(100, 2), times=START + np.arange(100), token="secret")
        with dibit.Client(url, admin.create_token("both", "read-write")) as client:
            with pytest.raises(dibit.RefusedError, match="admin"):
                client.erase("plant", START, "now")
            assert client.erasures("plant") == []
        for arguments, cause in (
            ((None, None), "delete the stream"),
            (("now", START), "after its end"),
            (("soon", None), "not a time"),
            ((START, None, "t"), "no sensor"),
            ((START, None, ""), "sensor"),
        ):
            with pytest.raises(dibit.DibitError, match=cause):
                admin.erase("plant", *arguments)
        misspelt, headers = {"since": 0, "dryrun": True}, {"Authorization": "Bearer secret"}
        assert (
            httpx.post(f"{url}/v1/streams/plant/erasures", json=misspelt, headers=headers).status_code == 422
        )
        assert admin.estimate("plant").n == 100
