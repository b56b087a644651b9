"""Erasing, held against a twin stream that never had the rows. Frames are exact, so the two agree closely."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dibit
from support.tools import gaussian, names
from support.welch import START, bodies
from support.wire import get, post_all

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


def assert_twins(client, stream, twin, **choice):
    found, expected = client.estimate(stream, **choice), client.estimate(twin, **choice)
    for field in ("n", "span", "warnings", "left_out", "waiting_rows"):
        assert getattr(found, field) == getattr(expected, field), field
    assert_array_equal(found.counts, expected.counts)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-5, atol=1e-6)
    assert_allclose(found.mean, expected.mean, atol=1e-6)


def assert_same_spectra(client, stream, twin, **choice):
    found, expected = client.spectrum(stream, **choice), client.spectrum(twin, **choice)
    assert (found.n, found.span) == (expected.n, pytest.approx(expected.span, abs=1e-3))
    assert_allclose(found.density, expected.density, atol=1e-6)


def rows_by_sensor(client, stream):
    return {each["sensor"]: each["rows"] for each in client.sensors(stream)}


def edges_in(text):
    return re.findall(r"--since (\S+) --until (\S+)", str(text))


@pytest.mark.parametrize(("others", "sensor"), [("", None), ("", "s"), ("tu", None), ("tu", "s")])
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
        [record] = client.erasures(stream)
        assert [record[key] for key in ("since", "until", "sensor", "rows")] == [
            *(START + 63, START + 121, sensor, count)
        ]

        deliver(url, stream, rows, (630, 1210), seed=9)
        assert_allclose(client.estimate(stream, sensor="s").covariance, np.cov(rows.T), atol=1e-5)
