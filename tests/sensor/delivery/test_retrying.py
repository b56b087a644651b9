"""Whatever tries again honours Retry-After, in seconds and as a date."""

import time
from email.utils import formatdate
from types import SimpleNamespace

import httpx
import pytest

import dibit
from dibit._send import destination
from dibit_protocol.retries import pause_after, retry_after
from dibit_sensor.delivery import retrying
from dibit_sensor.delivery.retrying import persistently
from support.wire import Tap


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between tries, which take no time."""
    taken = []
    monkeypatch.setattr(retrying, "time", SimpleNamespace(sleep=taken.append, monotonic=lambda: sum(taken)))
    return taken


@pytest.fixture(params=["seconds", "date"])
def busy_once(request):
    """A transport whose first answer asks for a pause of 100 s."""

    def script(number, forward):
        asked = "100" if request.param == "seconds" else formatdate(time.time() + 101, usegmt=True)
        return forward() if number else httpx.Response(503, headers={"Retry-After": asked})

    return Tap(script)


def test_a_look_up_before_resuming_waits(url, stream, pauses, busy_once):
    with dibit.Sensor(url, stream, ["x"], transport=busy_once, close_timeout=600) as sensor:
        assert sensor.resume(bytes(16)) == 0
    assert len(pauses) == 1 and 90 < pauses[0] < 127


def test_sends_look_up_of_its_stream_waits(url, stream, pauses, busy_once, monkeypatch):
    monkeypatch.setattr("dibit_sensor.delivery.connection.open_transport", lambda *_: busy_once)
    assert destination.Destination(url, stream, None, {"close_timeout": 600}).ask() is None
    assert len(pauses) == 1 and 90 < pauses[0] < 127


def test_the_bridges_requests_wait(url, stream, pauses, busy_once):
    client = dibit.Client(url, transport=busy_once)
    persistently(lambda: client.create_stream(stream, ["x"]))
    assert len(pauses) == 1 and 90 < pauses[0] < 127


def test_a_pause_beyond_the_patience_is_an_error_and_no_early_try(url, pauses, busy_once):
    with pytest.raises(dibit.UnreachableError, match="outlasts the timeout"):
        persistently(dibit.Client(url, transport=busy_once).streams, 30)
    assert (len(busy_once.bodies), pauses) == (1, [])


def test_a_sensor_that_closes_makes_no_early_try(url, stream, busy_once):
    sensor = dibit.Sensor(url, stream, ["x"], transport=busy_once, close_timeout=0.5)
    sensor.add([1])
    with pytest.raises(dibit.UndeliveredError):
        sensor.close()
    assert len(busy_once.bodies) == 1


def test_the_last_try_comes_when_patience_ends(pauses):
    def attempt():
        raise dibit.UnreachableError("away")

    with pytest.raises(dibit.UnreachableError, match="away"):
        persistently(attempt, 60)
    assert sum(pauses) == pytest.approx(60) and pauses[0] <= 0.15 and max(pauses) <= 6


@pytest.mark.parametrize(
    ("failures", "asked", "least", "most"),
    [
        (1, None, 0.05, 0.15),
        (4, 0, 0.4, 1.2),
        (10**9, None, 7.5, 22.5),
        (1, 40, 40, 50),
        (1, 1e9, 3600, 4500),
    ],
)
def test_pauses_are_jittered_within_their_bounds(failures, asked, least, most):
    found = {pause_after(failures, asked, longest=15) for _ in range(100)}
    assert len(found) > 90 and least <= min(found) and max(found) <= most


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("", None), ("soon", None), ("inf", None), ("-5", 0), ("Sun, 06 Nov 1994 08:49:37 GMT", 0)],
)
def test_a_useless_header_asks_for_no_pause(header, seconds):
    assert retry_after(header) == seconds
