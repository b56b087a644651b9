"""`client.changes` through a real aggregator."""

import json
import math

import numpy as np
import pytest

import dibit
from support.machines import BITS, REFERENCE, T0, faulty, replay, steady
from support.tools import names, run, send
from support.wire import get


@pytest.mark.parametrize("bits", BITS)
def test_steady_rows_seldom_alarm_and_a_lost_correlation_is_named(url, client, stream, bits):
    rows = np.hstack([steady(12_000, 3, shared=0), steady(12_000, 3, 1, memory=0.9)])
    rows[:10_800, 1] = rows[:10_800, :2] @ [0.8, 0.6]
    client.create_stream(stream, names(6), resolution="30s")
    replay(url, stream, rows, bits=bits)
    changes = client.changes(stream, reference=(T0, T0 + 1800), every="30s")
    assert (len(changes), changes[0].start, changes[0].stop) == (340, T0 + 1800, T0 + 1830)
    assert np.mean([each.alarm for each in changes[:300]]) <= 0.01
    assert (
        sum(each.alarm and each.causes[0].startswith("c0 and c1: correlation fell") for each in changes[300:])
        > 20
    )


def test_an_interval_with_too_few_rows_is_unknown(url, client, stream):
    rows = steady(900, 2)
    replay(url, stream, rows, 0, 640)
    replay(url, stream, rows, 700)
    changes = client.changes(stream, REFERENCE, "30s")
    assert [each.state for each in changes[:5]] == ["healthy", "unknown", "unknown", "healthy", "healthy"]
    assert math.isnan(changes[1].score) and changes[1].causes == [
        "Too few rows to judge: 10, where 15 are needed"
    ]
    answer = get(f"{url}/v1/streams/{stream}/changes?reference_until={T0 + 600}&since={T0}").json()
    assert (
        answer["every"] == 30 and len(answer["intervals"]) == 30 and answer["intervals"][21]["score"] is None
    )


def test_missing_values_are_allowed_for_and_a_missing_channel_is_a_change(url, client, stream):
    rows = faulty(1200, (900, 960))
    rows[np.random.default_rng(0).random(rows.shape) < 0.1] = np.nan
    rows[1080:, 2] = np.nan
    replay(url, stream, rows)
    client.create_stream(stream, [*names(3), "later"])
    changes = client.changes(stream, REFERENCE, "30s")
    assert [index for index, each in enumerate(changes) if each.alarm] == [10, 11, 16, 17, 18, 19]
    assert changes[-1].causes == ["c2 is missing"] and "later" in changes.warnings[0]


@pytest.mark.parametrize(
    ("seconds", "every", "words", "enough"),
    [
        (120, "30s", "rows for 4 intervals of 30s.*at least 5m", 30),
        (120, "2s", "every at least 6s.*least 1m", 6),
    ],
)
def test_a_short_reference_is_refused_with_the_length_that_would_do(
    url, client, stream, seconds, every, words, enough
):
    replay(url, stream, steady(600, 2))
    with pytest.raises(dibit.RefusedError, match=words):
        client.changes(stream, (T0, T0 + seconds), every)
    for start, length in ((T0, 10), (T0 + 7, 11), (T0 + 15, 11)):
        assert len(client.changes(stream, (start, start + length * enough), enough))


def test_merged_history_is_judged_in_longer_intervals(url, client, stream):
    rows = steady(20_000, 2, memory=0.9)
    rows[3000:3600, 1] += 8
    replay(url, stream, rows)
    changes = client.changes(stream, (T0 + 18_000, T0 + 19_980), "30s", since=T0)
    longer = [each for each in changes if each.n > 30]
    assert "resolution=30s" in changes.warnings[0] and sum(each.n for each in changes) == 20_000
    assert {each.start - T0 for each in longer if each.alarm} >= {3000, 3300}
    assert np.mean([each.alarm for each in longer if not 3000 <= each.start - T0 < 3600]) <= 0.01
    # Left to itself, it takes intervals that an old reference is kept by.
    assert client.changes(stream, (T0 + 4200, T0 + 9000)).every % 60 == 0


def test_one_sensor_and_the_history_of_its_means(url, client, stream):
    replay(url, stream, faulty(900, (600, 900)), name="north")
    send(url, stream, steady(900, 3, 1), "south", T0 + np.arange(900))
    assert all(each.alarm for each in client.changes(stream, REFERENCE, "30s", sensor="north"))
    assert not any(each.alarm for each in client.changes(stream, REFERENCE, "30s", sensor="south"))
    means = [point["mean"][1] for point in client.history(stream, sensor="north", points=3)["points"]]
    assert means == pytest.approx([0, 0, 5], abs=0.3)


def test_a_reference_of_several_periods_and_some_channels(url, client, stream):
    rows = faulty(1200, (240, 420), (900, 960))
    rows[1080:, 2] += 9
    replay(url, stream, rows)
    periods = [(T0, T0 + 240), (T0 + 420, T0 + 660)]
    changes = client.changes(stream, periods[::-1], "30s", channels=["c0", "c1"])
    assert (changes.reference, changes.periods, changes.channels) == ((T0, T0 + 660), periods, ["c0", "c1"])
    assert [each.start - T0 for each in changes if each.alarm] == [900, 930]
    watch = client.watch(stream, periods, "30s", channels=["c0", "c1"], silence=0)
    assert (watch["channels"], watch["false_alarm_rate"]) == (["c0", "c1"], changes.false_alarm_rate)
    scores = client.scores(stream)
    assert scores.periods == periods
    assert [each.score for each in scores] == pytest.approx([each.score for each in changes[: len(scores)]])
    for ask in (client.changes, client.watch):
        with pytest.raises(dibit.RefusedError, match='no channel "c3"; it has "c0", '):
            ask(stream, periods, "30s", channels=["c3"])


def test_a_complex_channel_is_chosen_whole_or_by_a_part(url, client, stream):
    parts = steady(900, 4)
    parts[780:, 1] += 5
    with dibit.Sensor(url, stream, ["a", "b"], complex=True, seed=1) as sensor:
        sensor.add_many(parts.view(complex), times=T0 + np.arange(900))
    for channels, named in ((["a"], {"a.im"}), (["a.re", "b"], set())):
        changes = client.changes(stream, REFERENCE, "30s", channels=channels)
        assert {each.findings[0].channels[0] for each in changes if each.alarm} == named


def test_the_command_takes_periods_and_channels(url, stream):
    replay(url, stream, faulty(900, (240, 420), (780, 900)))
    flags = ["--url", url, "--reference", f"..{T0 + 240}", "--reference", f"{T0 + 420}..{T0 + 660}", "--json"]
    answer = json.loads(
        run("changes", stream, *flags, "--every", "30s", "--channels", "c1,c0", "--alarms").stdout
    )
    assert answer["periods"] == [[T0, T0 + 240], [T0 + 420, T0 + 660]] and answer["channels"] == ["c0", "c1"]
    assert len(answer["intervals"]) == 4 and answer["false_alarm_rate"] == 0
    assert (
        "'1h' is not a period" in run("changes", stream, "--url", url, "--reference", "1h", status=1).stderr
    )
