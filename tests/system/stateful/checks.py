"""What is read back, and what the truth says it must be."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dibit

from .comparing import Segments, compare_estimate, compare_spectrum, cut_segments
from .world import EPOCH, RESOLUTION, WAIT

# Limits so wide that chance alarms no interval.
WATCH = {"sensitivity": 0.25, "consecutive": 2, "silence": 0}
REFERENCE_INTERVALS = 12
# In standard errors of an interval's mean. The usual limits of so short a reference can reach 30.
_GROSS = 100
# Nothing that happens here deserves a warning with these words.
_FALSE_WARNINGS = ("set aside", "clipp", "clock", "dither key", "doubt")

CHECKS = []


def check(function):
    """Registers `function(stream, random)`, for which all rows are acknowledged."""
    CHECKS.append(function)
    return function


def run(stream, random, chosen):
    stream.flush()
    if stream.truth.awaits_packets:
        stream.world.note("check that no row is gone while packets are awaited")
        found = stream.world.client.estimate(stream.name)
        sent = len(np.unique(stream.truth.lines["row"]))
        assert stream.truth.rows().n <= found.n <= sent <= found.n + found.waiting_rows
        return
    for function in chosen:
        stream.world.note(f"check {function.__name__}")
        function(stream, random)


def _parts(estimate):
    return getattr(estimate, "parts", estimate)


def _rows_by_sender(stream):
    return {each.name: rows for each in stream.senders if (rows := len(stream.truth.ticks_of(each.name)))}


def _any_sensor(stream, random):
    heard = list(_rows_by_sender(stream))
    if stream.array or not heard or random.random() < 0.5:
        return None
    return random.choice(heard)


def _any_window(stream, random):
    """Between round times, of which the later belongs to the next window."""
    edges = range(0, stream.head // stream.rate + 2 * RESOLUTION, RESOLUTION)
    since, until = sorted(random.sample(edges, 2))
    return EPOCH + since, EPOCH + until


def _in_window(times, since, until):
    followed = ((times > until) & (times < 2 * until - since)).any()
    return (times >= since) & (times < until if followed else times <= until)


@check
def estimate(stream, random):
    sensor, centred = _any_sensor(stream, random), random.choice([None, True])
    found = stream.world.client.estimate(stream.name, sensor=sensor, centred=centred)
    assert found.channels == [stream.names[channel][-1] for channel in stream.channels]
    assert found.centred == (centred or not stream.online)
    assert found.waiting_rows == len(stream.truth.waiting)
    compare_estimate(_parts(found), stream.truth.rows(sensor))
    if stream.complex and not np.isnan(found.parts.covariance).any():
        joined = np.kron(np.eye(len(stream.channels)), [1, 1j])
        assert_allclose(found.covariance, joined @ found.parts.covariance @ joined.conj().T)
    warnings = " ".join(found.warnings)
    assert not [words for words in _FALSE_WARNINGS if words in warnings], warnings
    assert ("after their partners" in warnings) == stream.truth.has_late_rows, warnings
    # The warning goes if its time is erased.
    if not sensor and ("boot number" in warnings or not len(stream.truth.erased)):
        assert ("boot number" in warnings) == any(device.reflashed for device in stream.devices), warnings


@check
def window(stream, random):
    sensor, (since, until) = _any_sensor(stream, random), _any_window(stream, random)
    stream.world.note(f"of {sensor} from {since - EPOCH} to {until - EPOCH} s")
    client, rows = stream.world.client, stream.truth.rows(sensor)
    found = client.estimate(stream.name, since=since, until=until, sensor=sensor)
    inside = rows.where(_in_window(rows.about.time, since, until))
    # A row at the very end may share its bucket with later ones.
    if not (inside.about.time == until).any():
        assert found.left_out == 0
        compare_estimate(_parts(found), inside)

    since, until = since + random.uniform(0, 2), until - random.uniform(0, 2)
    cut = client.estimate(stream.name, since=since, until=until, sensor=sensor)
    assert cut.n <= rows.between(since, until).n <= cut.n + cut.left_out
    assert cut.n >= rows.between(since + stream.grain, until - stream.grain).n


@check
def series(stream, random):
    """All counts, at the finest intervals, place every row in time. Some intervals' numbers are compared."""
    sensor = _any_sensor(stream, random)
    rows, every = stream.truth.rows(sensor), stream.grain * random.choice([1, 1, 3])
    found = stream.world.client.series(stream.name, every, sensor=sensor)
    starts = rows.about.time // every * every
    filled = np.flatnonzero(found.n)
    sizes = rows.about.row.groupby(starts).nunique()
    assert dict(zip(found.start[filled], found.n[filled], strict=True)) == dict(sizes)
    assert_array_equal(np.diagonal(found.counts[filled], 0, 1, 2), rows.values.groupby(starts).count())
    for at in random.sample(filled.tolist(), min(len(filled), 12)):
        stream.world.note(f"of {sensor} from {found.start[at] - EPOCH} s")
        compare_estimate(_parts(found[at]), rows.where(starts == found.start[at]), found.noise[at])


def _away_from_erased(stream, random):
    """A window at round times, in whose buckets no segment had an erased row."""
    reach, erased = stream.segment / stream.rate, stream.truth.erased["time"]
    before = EPOCH - RESOLUTION * 10, (erased.min() - reach) // RESOLUTION * RESOLUTION
    start = ((erased.max() + reach) // RESOLUTION + 1) * RESOLUTION
    return random.choice([before, (start, start + 1000 * RESOLUTION)])


@check
def spectrum(stream, random):
    # With little room, the rows of unfinished segments are given up.
    if not stream.segment or stream.world.cramped:
        return
    sensor, truth = _any_sensor(stream, random), stream.truth
    # A late sensor of an array still meets its partners in the spectra.
    rows = truth.rows(sensor, stream.spectra_after_fold, pair_by=["row"])
    rows = rows.where(np.array([run.in_spectra for run in truth.runs], dtype=bool)[rows.about.run])
    runs = rows.about.run.to_numpy()
    origins = np.array([run.origin for run in truth.runs], dtype=np.int64)
    numbers = rows.about.tick.to_numpy() - origins[runs]
    # An array's segments reach across runs, as its rows are numbered by one clock.
    clocks = np.zeros_like(runs) if stream.array else runs
    segments = cut_segments(rows, numbers, clocks, stream.segment, stream.complex)
    client = stream.world.client
    total = client.spectrum(stream.name, sensor=sensor)
    since, until = _any_window(stream, random)
    if len(truth.erased):
        rebuilt = client.spectrum(stream.name, sensor=sensor, since=EPOCH)
        assert_allclose(
            total.density, rebuilt.density, atol=1e-9 * np.nanmax(np.abs(total.density), initial=0)
        )
        assert total.n == rebuilt.n <= len(segments.times)
        since, until = _away_from_erased(stream, random)
    else:
        compare_spectrum(total, segments, stream.rate)

    stream.world.note(f"of {sensor} from {since - EPOCH} to {until - EPOCH} s")
    until -= 1e-4
    inside = Segments(*(each[(segments.times >= since) & (segments.times <= until)] for each in segments))
    found = client.spectrum(stream.name, since=since, until=until, sensor=sensor)
    compare_spectrum(found, inside, stream.rate)


@check
def listings(stream, random):
    client = stream.world.client
    listed = {each["sensor"]: each for each in client.sensors(stream.name) if each["rows"]}
    assert {name: each["rows"] for name, each in listed.items()} == _rows_by_sender(stream)
    assert {each["sensor"] for each in client.sensors(stream.name) if each["retired"]} == stream.truth.retired
    # Of other devices the aggregator can't always know what was lost.
    certain = [] if stream.array else [device for device in stream.devices if device.tells_of_pauses]
    for name in listed.keys() & {sender.name for sender in stream.sensors + certain}:
        skipped = stream.truth.skipped(name)
        # Rows that were skipped in an erased period may be missed no more.
        least = 0 if len(stream.truth.erased_ticks(name)) else skipped
        assert least <= listed[name]["skipped_rows"] <= skipped
    assert {
        each["sensor"]: each["erased_rows"] for each in client.sensors(stream.name) if each["erased_rows"]
    } == {each.name: rows for each in stream.senders if (rows := len(stream.truth.erased_ticks(each.name)))}
    [declared] = [each for each in client.streams() if each["stream"] == stream.name]
    assert (declared["segment"], declared["wait"]) == (stream.segment, WAIT if stream.array else None)


@check
def peers(stream, random):
    """Over all time, which is read from each sensor's total."""
    client = stream.world.client
    serving = {
        name: rows for name, rows in _rows_by_sender(stream).items() if name not in stream.truth.retired
    }
    counted = {} if stream.array else {name: stream.truth.rows(name).n for name in serving}
    if sum(rows >= 10 for rows in counted.values()) < 5:
        with pytest.raises(dibit.RefusedError, match="is an array" if stream.array else "at least 5 sensors"):
            client.peers(stream.name)
        return
    found = client.peers(stream.name)
    assert {each.sensor: each.n for each in found if each.n} == {name: n for name, n in counted.items() if n}


def _true_state(interval, reference, noise):
    """None where the interval lacks values, or where a change is neither gross nor nothing at all."""
    parts = reference.values.dropna(axis=1, how="all").columns
    values, usual = interval.values[parts], reference.values[parts]
    if values.isna().any(axis=None):
        return None
    offsets = values - usual.mean()
    if (offsets.abs() < 5 * usual.std()).all(axis=None):
        return "healthy"
    variance = usual.var() + noise[parts]
    return "changed" if (offsets.mean().abs() > _GROSS * np.sqrt(variance / len(values))).any() else None


def _episodes(scores, accepted):
    """Where each stretch that deserves an alert starts, whether the last goes on, and since when it could."""
    signs = {"healthy": ".", "changed": "X", "unknown": "?"}
    marks = "".join("A" if _is_accepted(each, accepted) else signs[each.state] for each in scores)
    starts, firing, since = [], False, 0
    recoveries = [each.span() for each in re.finditer(r"A|\.(\?{0,4}\.)+", marks)]
    for until, following in [*recoveries, (len(marks), None)]:
        part = marks[since:until]
        in_a_row = re.search(r"X\?*X|\?{5}", part)
        if in_a_row:
            starts.append(scores[since + in_a_row.start()].start)
        firing = bool(in_a_row) or any(part[at : at + 9].count("X") >= 5 for at in range(len(part)))
        since = following or since
    return starts, firing, scores[since - 2].start if since >= 2 else -np.inf


def _is_accepted(score, accepted):
    return any(each["since"] <= score.start < each["until"] for each in accepted)


def _compare_scores(stream, random, scores, accepted=()):
    """The newest interval may still be waiting for rows."""
    rows = stream.truth.rows()
    starts = rows.about.time // RESOLUTION * RESOLUTION
    complete = (starts >= stream.reference[1]) & (starts < starts.max())
    judged = {each.start: each for each in scores if each.n and each.start < starts.max()}
    sizes = rows.about.row[complete].groupby(starts).nunique()
    assert {start: each.n for start, each in judged.items()} == dict(sizes)
    reference = rows.between(*stream.reference)
    series = stream.world.client.series(stream.name, RESOLUTION)
    noise = pd.DataFrame(series.noise, series.start, stream.truth.parts)
    usual_noise = noise.loc[stream.reference[0] : stream.reference[1] - 1].max()
    full = [each for each in judged.values() if each.n >= 0.6 * reference.n / REFERENCE_INTERVALS]
    for score in random.sample(full, min(len(full), 8)):
        interval = rows.where(starts == score.start)
        state = _true_state(interval, reference, noise.loc[score.start] + usual_noise)
        if _is_accepted(score, accepted):
            assert not score.alarm, score
        elif state == "healthy":
            assert score.state == "healthy", score
        elif state == "changed" and not accepted:
            # It would alarm at the usual sensitivity. Under heavy noise, the wider limits may hide it.
            assert score.score > scores.sensitivity, score


@check
def changes(stream, random):
    if stream.reference:
        client, sensitivity = stream.world.client, WATCH["sensitivity"]
        scores = client.changes(stream.name, stream.reference, RESOLUTION, sensitivity=sensitivity)
        _compare_scores(stream, random, scores)


@check
def alerts(stream, random):
    if not stream.reference:
        return
    scores, raised = stream.world.client.scores(stream.name), stream.world.client.alerts(stream.name)
    _compare_scores(stream, random, scores, stream.accepted)
    episodes, firing, recovered = _episodes(scores, stream.accepted)
    periods = [(each["started"], each["ended"] or np.inf) for each in raised]
    for start in episodes:
        is_covered = any(since <= start < until for since, until in periods)
        assert is_covered or start < stream.revised, (start, periods)
    count = [until for _, until in periods].count(np.inf)
    assert count == firing if recovered >= stream.revised else count <= 1, periods
    assert len({(each["started"], each["ended"], *each["causes"]) for each in raised}) == len(raised)
    assert stream.world.client.watches(stream.name)[0]["muted_until"] == stream.muted_until
    assert all(each["muted_until"] == stream.muted_until for each in raised if each["ended"] is None)
