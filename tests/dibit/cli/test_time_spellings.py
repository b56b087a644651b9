"""Commands, the client and the routes take the same times, durations and zones."""

import json
import time
from datetime import timedelta

import httpx
import numpy as np
import pytest
from typer.testing import CliRunner

import dibit
from dibit.cli import app
from support.tools import eventually, gaussian, send
from support.wire import get


def command(*arguments, status=0):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.output


@pytest.fixture
def recent(url, stream):
    """A row a second: 100 rows from three hours ago, 200 from half an hour ago, and 50 dated tomorrow."""
    now = time.time()
    starts = {now - 10_800: 100, now - 1800: 200, now + 86_400: 50}
    times = np.concatenate([start + np.arange(rows) for start, rows in starts.items()])
    send(url, stream, gaussian(350, 2), times=times)


@pytest.mark.parametrize(
    ("window", "rows"),
    [
        ({"since": "-1h"}, 200),
        ({"last": "60min"}, 200),
        ({"until": "now"}, 300),
        ({"since": "-4 hours", "until": "now-1h"}, 100),
        ({"last": "3h", "until": "-1h"}, 100),
        ({"since": "+1h"}, 50),
    ],
    ids=str,
)
def test_a_relative_window(url, client, stream, recent, window, rows):
    assert client.estimate(stream, **window).n == rows
    assert get(f"{url}/v1/streams/{stream}/estimate", params=window).json()["n"] == rows
    flags = [word for name, value in window.items() for word in (f"--{name}", value)]
    assert json.loads(command("estimate", stream, "--url", url, "--format", "json", *flags))["n"] == rows


@pytest.mark.parametrize(
    "hour", [timedelta(hours=1), np.timedelta64(1, "h"), np.timedelta64(3600 * 10**9, "ns")], ids=repr
)
def test_a_duration_may_be_pythons_or_numpys(client, stream, recent, hour):
    assert client.estimate(stream, last=hour).n == 200


@pytest.mark.parametrize("wrong", [[1], np.timedelta64(1, "M")], ids=repr)
def test_what_is_no_duration_is_refused(client, wrong):
    with pytest.raises(dibit.InputError, match="not a duration"):
        client.estimate("any", last=wrong)


def test_a_sensor_takes_durations(url, stream):
    durations = {"max_delay": "20ms", "close_timeout": timedelta(minutes=1), "request_timeout": "1min"}
    with dibit.Sensor(url, stream, ["x"], **durations) as sensor:
        sensor.add([1])
        eventually(lambda: not sensor.pending_rows)
        sensor.add([2])
        sensor.flush("1min")
    assert dibit.Client(url, timeout="1min").estimate(stream).n == 2
    with pytest.raises(dibit.InputError, match="'soon' is not a duration"):
        dibit.Sensor(url, stream, ["x"], close_timeout="soon")


def test_a_relative_since_tells_of_rows_from_the_future(client, stream, recent):
    assert "50 rows" in " ".join(client.estimate(stream, since="-1h").warnings)


def test_now_is_left_to_the_aggregators_clock():
    asked = []

    def answer(request):
        asked.append(dict(request.url.params))
        return httpx.Response(200, json={"alerts": []})

    dibit.Client("http://127.0.0.1", transport=httpx.MockTransport(answer)).alerts(since="-1h", until="now")
    assert (asked[0]["since"], asked[0]["until"]) == ("-1h", "now")


def test_a_series_takes_the_spellings_of_send(url, client, stream):
    client.create_stream(stream, ["c0", "c1"], resolution="15min")
    send(url, stream, gaussian(180, 2), times=86_400 + 10.0 * np.arange(180))
    flags = "--every", "15min", "--timezone", "UTC+1", "--since", "1970-01-02 01:15", "--format", "csv"
    _, line = command("series", stream, "--url", url, *flags).splitlines()
    assert line.startswith('"1970-01-02T01:15:00+01:00","1970-01-02T01:30:00+01:00",90,')
    unescaped = get(f"{url}/v1/streams/{stream}/series?every=15min&timezone=UTC+1&since=1970-01-02T01:15")
    assert unescaped.json()["n"] == [90]


def test_history_reads_its_reference_in_the_timezone(url, stream):
    rows = gaussian(720, 2)
    rows[360:] *= 5
    send(url, stream, rows, times=10.0 * np.arange(720))

    def distances(**reference):
        answer = get(f"{url}/v1/streams/{stream}/history", params={"points": 4} | reference).json()
        return [point["distance"] for point in answer["points"]]

    hour = {"reference_since": "1970-01-01T01:00", "reference_until": "1970-01-01T02:00"}
    first_hour = distances(reference_since=0, reference_until=3600)
    assert distances(**hour, timezone="+01:00") == first_hour != distances(**hour)

    local = {"reference": tuple(hour.values()), "timezone": "+01:00", "points": 4}
    found = dibit.Client(url).history(stream, since="1970-01-01T01:00", until="now", **local)
    assert [point["distance"] for point in found["points"]] == first_hour
    shown = command("history", stream, "--url", url, "--since", "1970-01-01T02:00", "--timezone", "+01:00")
    assert "from (+01:00)" in shown and "1970-01-01 02:00:00" in shown and "1970-01-01 01:" not in shown


def test_a_watch_takes_a_relative_reference(url, client, stream):
    now = time.time()
    send(url, stream, gaussian(36_000, 2), times=now - 3600 + np.arange(36_000) / 10)
    flags = "--reference-since", "-50min", "--reference-until", "-10min", "--every", "1 minute"
    command("watch", stream, "--url", url, *flags, "--silence", "2hours")
    [watch] = client.watches(stream)
    assert now <= watch["reference"][0] + 3000 <= time.time()
    assert watch["reference"][1] - watch["reference"][0] == pytest.approx(2400)
    assert (watch["every"], watch["silence"]) == (60, 7200)


def test_send_takes_a_relative_start_and_durations(url, client, stream, tmp_path):
    np.save(tmp_path / "rows.npy", gaussian(100, 2))
    before = time.time()
    flags = "--sample-rate", 1, "--start", "-2h", "--timeout", "1min", "--request-timeout", "30s"
    command("send", tmp_path / "rows.npy", "--stream", stream, "--url", url, *flags, "--max-delay", "500ms")
    assert before - 7201 <= client.estimate(stream).span[0] <= time.time() - 7199


@pytest.mark.parametrize(
    ("value", "reason"), [("soon", "not a duration"), ("10ms", "at least 0.1"), ("2d", "at most 86400")]
)
def test_a_flag_in_seconds_keeps_its_limits(value, reason):
    assert reason in " ".join(command("estimate", "x", "--every", value, status=2).replace("│", "").split())


def test_the_route_takes_an_arrays_wait_as_a_duration(url, stream):
    def declare(wait):
        body = {"sensors": {"a": ["x"], "b": ["y"]}, "wait": wait}
        return httpx.put(f"{url}/v1/streams/{stream}", json=body, trust_env=False)

    assert declare("15min").json()["wait"] == 900
    assert [declare(wait).status_code for wait in ("soon", -1, "-1", "inf")] == [422] * 4
