"""Declaring a stream again, as each node does at each start, takes nothing away."""

import httpx
import numpy as np
import pytest

import dibit
from support.tools import gaussian, names, run, send
from support.wire import get

START = 1_699_999_200
OWNERS = {"a": ["c0"], "b": ["c1"]}


def described(url, stream):
    return get(f"{url}/v1/streams/{stream}").json()


def put(url, stream, **fields):
    httpx.put(f"{url}/v1/streams/{stream}", json={"sensors": OWNERS} | fields).raise_for_status()


def put_as_released(url, stream, **fields):
    """With the fields that the clients of 1.0 and 1.1 always send."""
    put(
        url,
        stream,
        **{"scheme": "adaptive", "sample_rate": None, "wait": 300.0, "max_waiting": None} | fields,
    )


def by_client(url, stream, **fields):
    dibit.Client(url).create_array(stream, OWNERS, **fields)


def by_command(url, stream, **fields):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in fields.items()]
    run("streams", "create-array", stream, "a=c0", "b=c1", *flags, "--url", url)


def test_minutes_outlast_a_repeat_of_a_coarser_declaration(serve, db):
    url = serve("--history-bytes", 4096, db=db).url
    client = dibit.Client(url)
    for resolution in ("1h", "1m"):
        client.create_stream("x", names(2), resolution=resolution)
    rows, times = gaussian(2400, 2), START + 10.0 * np.arange(2400)
    send(url, "x", rows[:1200], times=times[:1200])
    before = client.series("x", "1m")
    client.create_stream("x", names(2), resolution="1h")
    send(url, "x", rows[1200:], times=times[1200:])
    after = client.series("x", "1m")
    assert after.n.tolist() == [6] * 400
    np.testing.assert_allclose(after.covariance[:200], before.covariance, atol=1e-12)
    assert described(url, "x")["resolution"] == 60


def test_two_resolutions_that_do_not_nest_are_both_served(serve):
    url = serve("--history-bytes", 4096).url
    client = dibit.Client(url)
    for resolution in ("30m", "20m"):
        client.create_stream("x", names(2), resolution=resolution)
    send(url, "x", gaussian(3600, 2), times=START + 60.0 * np.arange(3600))
    assert client.series("x", "30m").n.tolist() == [30] * 120
    assert client.series("x", "20m").n.tolist() == [20] * 180


@pytest.mark.parametrize("declare", [put, put_as_released, by_client, by_command])
def test_an_array_keeps_how_long_and_how_many_rows_wait(either_url, stream, declare):
    declare(either_url, stream, wait=7200, max_waiting=100)
    declare(either_url, stream, resolution="1m")
    found = described(either_url, stream)
    assert (found["wait"], found["resolution"]) == (7200, 60)
    send(either_url, stream, gaussian(1000, 1), "a")
    estimate = dibit.Client(either_url).estimate(stream)
    assert (estimate.n, estimate.waiting_rows) == (900, 100)


@pytest.mark.parametrize("declare", [put, by_client, by_command])
def test_every_option_that_is_left_out_stays(either_url, stream, declare):
    options = {"scheme": "online", "sample_rate": 10, "resolution": 60, "segment": 16, "metrics": 300}
    by_client(either_url, stream, **options, wait=7, complex=True)
    before = described(either_url, stream)
    declare(either_url, stream)
    assert described(either_url, stream) == before
    assert f'dibit_channel_metrics_omitted{{stream="{stream}"}}' in get(f"{either_url}/metrics").text


@pytest.mark.parametrize("declare", [put, by_client, by_command])
def test_an_option_that_is_given_still_changes_even_to_its_default(url, stream, declare):
    declare(url, stream, wait=7200, max_waiting=100)
    declare(url, stream, wait=300, max_waiting=0)
    assert described(url, stream)["wait"] == 300
    send(url, stream, gaussian(1000, 1), "a")
    assert dibit.Client(url).estimate(stream).waiting_rows == 1000


def test_a_wait_of_300_counts_beside_every_other_option(url, stream):
    options = {"scheme": "adaptive", "sample_rate": 10, "max_waiting": 5}
    for wait in (7200, 300):
        by_client(url, stream, **options, wait=wait)
    assert described(url, stream)["wait"] == 300


def test_an_option_that_cannot_change_is_refused(client, stream):
    client.create_array(stream, OWNERS, complex=True)
    for option, cause in [({"complex": False}, "complex channels"), ({"sample_rate": 5}, "sample rate")]:
        with pytest.raises(dibit.RefusedError, match=cause):
            client.create_array(stream, OWNERS, **option)


def test_a_declaration_cannot_claim_a_disk_a_day(either_url, stream):
    client = dibit.Client(either_url)
    for channels, options in [(2048, {}), (64, {"segment": 1024})]:
        with pytest.raises(dibit.RefusedError, match="GB a day, and the limit is 50 GB"):
            client.create_stream(stream, names(channels), resolution="1s", **options)
    assert get(f"{either_url}/v1/streams/{stream}").status_code == 404
    client.create_stream(stream, names(128), resolution="1s")
    with pytest.raises(dibit.RefusedError, match="GB a day"):
        client.create_stream(stream, names(256))
    assert len(described(either_url, stream)["channels"]) == 128
    client.create_stream(f"{stream}-slow", names(256), resolution="1s", sample_rate=0.1)
