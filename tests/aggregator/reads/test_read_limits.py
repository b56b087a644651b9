"""No read merges more than a limit, however much a declared resolution keeps. The limits are lowered here."""

import numpy as np
import pytest

import dibit
from dibit_aggregator.fold.moments import size_in_bytes
from dibit_aggregator.fold.spectra import Shape
from dibit_aggregator.reads import limits
from support.serving import in_this_process
from support.tools import gaussian, names, send
from support.wire import get

START = 1_699_999_200
SECONDS, RATE, SEGMENT = 120, 128, 32


@pytest.fixture
def kept(db):
    """A client of an aggregator whose stream "x" has a bucket of each sort for every second."""
    with in_this_process("--db", db) as url, dibit.Client(url) as client:
        client.create_stream("x", names(2), resolution="1s", sample_rate=RATE, segment=SEGMENT)
        seconds = np.arange(SECONDS * RATE) / RATE
        rows = gaussian(len(seconds), 2) + 5 * np.sin(2 * np.pi * 20 * seconds)[:, None]
        send(url, "x", rows, times=START + seconds)
        yield client


def test_a_window_of_too_many_buckets_is_refused_and_its_parts_are_not(kept, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 100 * size_in_bytes(2))
    early = {"since": 0, "until": START + 29.999}
    for read in (
        lambda **window: kept.estimate("x", **window),
        lambda **window: kept.estimate("x", sensor="s", **window),
        lambda **window: kept.series("x", "36500d", **window),
        lambda **window: kept.history("x", **window),
        lambda since, until=None: kept.history("x", reference=(since, until), **early),
        lambda **window: kept.spectrum("x", **window),
        lambda **window: kept.track("x", 20, **window),
    ):
        with pytest.raises(dibit.RefusedError, match=r"over (100|32) buckets.*Narrow it") as refusal:
            read(since=0)
        assert refusal.value.status == 400
        read(**early)
    assert kept.estimate("x", since=0, until=START + 99.999).n == 100 * RATE
    with pytest.raises(dibit.RefusedError, match="over 100 buckets"):
        kept.estimate("x", since=0, until=START + 100.999)
    assert kept.estimate("x").n == SECONDS * RATE
    assert kept.spectrum("x").n == 2 * SECONDS * RATE // SEGMENT - 1


def test_a_history_and_a_track_take_only_so_many_decompositions(kept, monkeypatch):
    assert len(kept.history("x", points=1000)["points"]) == SECONDS
    monkeypatch.setattr(limits, "_HISTORY_WORK", 30 * 2**3)
    monkeypatch.setattr(limits, "_TRACK_BYTES", 40 * Shape(SEGMENT, 2, False).size)
    points = kept.history("x", points=1000)["points"]
    assert (len(points), sum(point["n"] for point in points)) == (24, SECONDS * RATE)
    with pytest.raises(dibit.RefusedError, match=r"120 intervals of 1s have segments.*at most 40"):
        kept.track("x", 20, "1s")
    assert len(kept.track("x", 20, "3s").n) == 40
    track = kept.track("x", 20)
    assert 20 <= len(track.n) <= 40 and track.n.sum() == kept.spectrum("x").n


def test_the_streams_of_a_scrape_share_what_one_read_may_merge(kept, monkeypatch, caplog):
    monkeypatch.setattr(limits, "MOST_BYTES", 200 * size_in_bytes(2))
    mean = 'dibit_channel_mean{channel="c0",stream="x"}'
    kept.create_stream("x", names(2), metrics="36500d")
    assert mean in get(f"{kept.url}/metrics").text
    kept.create_stream("other", names(2), metrics="5m")
    assert mean not in get(f"{kept.url}/metrics").text
    assert 'The metrics of "x" are left out: The window holds over 100 buckets' in caplog.text
