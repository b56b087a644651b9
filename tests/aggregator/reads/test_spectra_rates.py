"""A tone of 12.3 Hz is found at 12.3 Hz whatever rates its rows come at, or the answer says why not."""

import os
import zlib

import numpy as np
import pytest
from typer.testing import CliRunner

import dibit
from dibit.cli import app
from dibit_aggregator.fold import rates, spectra
from dibit_protocol.messages import pack, pack_message
from dibit_sensor.framer import Framer
from support.welch import START

TONE = 12.3


def tone(seconds):
    noise = np.random.default_rng(len(seconds)).standard_normal(len(seconds))
    return (np.sin(2 * np.pi * TONE * seconds) + 0.2 * noise)[:, None]


def ticks(rate, start=0, stop=60):
    return np.arange(start * rate, stop * rate) / rate


def peaks(spectrum):
    return [round(peak.frequency, 1) for peak in spectrum.peaks()]


def run_of(seconds, stamps=None, *, sensor="s", channel="c0", length=1000, given=True, change=None):
    """The requests of a run whose rows were taken at `seconds`, and stamped with `stamps`."""
    framer, rows = Framer(sensor, [channel], seed=1), tone(seconds)
    stamps = START + (seconds if stamps is None else stamps)
    frames = [
        frame.model_copy(update=change)
        for start in range(0, len(rows), length)
        for frame in framer.encode(
            rows[start : start + length], stamps[start : start + length], detailed=given
        )
    ]
    run = os.urandom(16)
    return [pack_message(run, pack(framer.header), [pack(frame)]) for frame in frames]


def declared(spectral, rate=100, **more):
    name = spectral.fresh_name()
    spectral.declare(name, channels=["c0"], segment=256, sample_rate=rate, **more)
    return name


def jittered(seconds, size):
    return seconds + np.random.default_rng(0).uniform(0, size, len(seconds))


def send_file(url, stream, path, seconds, *flags):
    table = np.column_stack([START + seconds, tone(seconds)])
    np.savetxt(path, table, "%.3f", ",", header="time,c0", comments="")
    arguments = ["send", str(path), "--url", url, "--stream", stream, "--segment", "256", *flags]
    assert not CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code


def test_a_file_of_another_rate_is_refused_with_advice_that_works(url, client, stream, tmp_path):
    send_file(url, stream, tmp_path / "fast.csv", ticks(100))
    with pytest.raises(dibit.InputError, match=r"50 rows per second.*--sample-rate stream --resample"):
        send_file(url, stream, tmp_path / "slow.csv", ticks(50, 60, 120))
    assert client.estimate(stream).n == 6000
    send_file(url, stream, tmp_path / "slow.csv", ticks(50, 60, 120), "--sample-rate", "stream", "--resample")
    spectrum = client.spectrum(stream, since=START + 62)
    assert spectrum.peaks(1)[0].frequency == pytest.approx(TONE, abs=0.05) and not spectrum.warnings


def test_a_file_that_lacks_rows_is_warned_of(url, client, stream, tmp_path):
    kept = np.random.default_rng(0).random(6000) > 0.03
    send_file(url, stream, tmp_path / "holed.csv", ticks(100)[kept])
    for answer in (client.spectrum(stream), client.track(stream, TONE)):
        [warning] = answer.warnings
        assert "came at 96." in warning and "too high" in warning


def test_devices_of_two_rates_are_read_apart(client, stream):
    for name, rate in (("fast", 100), ("slow", 50)):
        device = client.add_device(stream, stream + name, ["c0"], sample_rate=rate)
        client.create_stream(stream, ["c0"], segment=128)
        encoder = dibit.PacketEncoder(device, size=222, boot=0)
        for some in np.split(np.rint(100 * tone(np.arange(1600) / rate)).astype(np.int32), 8):
            client.send_packet(stream + name, encoder.encode(some))
    for read in (client.spectrum, lambda name: client.track(name, TONE)):
        with pytest.raises(dibit.RefusedError, match="at 50 and at 100 rows per second"):
            read(stream)
    for name in ("fast", "slow"):
        spectrum = client.spectrum(stream, sensor=stream + name)
        assert peaks(spectrum) == [TONE] and not any("rate" in each for each in spectrum.warnings)


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"length": 100},
        {"stamps": jittered(ticks(50, 60, 120), 0.03)},
        {"stamps": jittered(ticks(50, 60, 120), 0.01), "length": 100},
        {"stamps": np.floor(ticks(50, 60, 120))},
        {"change": {"clock": b""}},
    ],
    ids=["even", "short frames", "jitter", "live", "whole seconds", "release 1.0"],
)
def test_a_sensor_of_another_rate_is_left_out(spectral, how):
    name = declared(spectral, resolution=30)
    spectral.send(name, run_of(ticks(100)) + run_of(ticks(50, 60, 120), sensor="slow", **how), 2)
    spectrum = spectral.spectrum(name)
    assert peaks(spectrum) == [TONE] and spectrum.n == 45
    [warning] = spectrum.warnings
    assert warning.startswith("22 segments are left out")
    assert not spectral.spectrum(name, START, START + 60).warnings
    assert spectral.spectrum(name, sensor="slow").warnings == [warning]
    for options in ({}, {"every": 30}):
        track = spectral.track(name, TONE, **options)
        assert warning in track.warnings and np.nanmax(np.abs(track.frequency - TONE)) < 0.05


def test_a_rate_that_changes_within_a_run(spectral):
    name = declared(spectral)
    spectral.send(name, run_of(np.concatenate([ticks(100), ticks(50, 60, 120)])))
    spectrum = spectral.spectrum(name)
    assert peaks(spectrum) == [TONE] and "left out" in spectrum.warnings[0]


def test_an_array_whose_sensors_have_two_rates(spectral):
    name = spectral.fresh_name()
    spectral.declare(name, sensors={"a": ["c0"], "b": ["c1"]}, sample_rate=100, segment=256)
    spectral.send(name, run_of(ticks(100), sensor="a") + run_of(ticks(50, 0, 120), sensor="b", channel="c1"))
    spectrum = spectral.spectrum(name)
    assert not spectrum.n and "another rate" in spectrum.warnings[0]


def test_a_rate_that_is_declared_later_is_held_against_the_earlier_rows(spectral):
    name = declared(spectral, None)
    spectral.send(name, run_of(ticks(50)))
    assert "cycles per row" in spectral.spectrum(name).warnings[0]
    spectral.declare(name, channels=["c0"], sample_rate=100)
    assert "came at 50 per second" in spectral.spectrum(name).warnings[0]


@pytest.mark.parametrize(
    ("rate", "length", "words"), [(101, 1000, "1.0% too low"), (50, 20, "too high"), (5, 20, "times leap")]
)
def test_a_rate_that_only_many_frames_show_is_warned_of(spectral, rate, length, words):
    name = declared(spectral)
    spectral.send(name, run_of(np.arange(2000) / rate, length=length), 40)
    spectrum = spectral.spectrum(name)
    [warning] = spectrum.warnings
    assert words in warning
    with pytest.warns(dibit.DibitWarning) as caught:
        assert warning in spectrum.delay("c0", "c0").warnings
    assert any(warning in str(each.message) for each in caught)


SECONDS = ticks(100, 0, 120)


@pytest.mark.parametrize("length", [200, 4096])
@pytest.mark.parametrize(
    "how",
    [
        {"stamps": jittered(SECONDS, 0.005)},
        {"stamps": jittered(SECONDS, 0.5)},
        {"stamps": SECONDS * (1 + 1e-4)},
        {"stamps": np.floor(SECONDS)},
        {"stamps": SECONDS // 60 * 60},
        {"stamps": SECONDS // 0.7 * 0.7},
        {"stamps": SECONDS // 1.3 * 1.3},
        {"stamps": SECONDS // 10 * 10 + 0.25},
        {"stamps": SECONDS + 3600 * (SECONDS // 45)},
        {"stamps": SECONDS - 3600 * (SECONDS // 65)},
        {"stamps": SECONDS * 0},
        {"stamps": SECONDS / 7.123, "given": False},
        {"stamps": SECONDS * 3.1234, "given": False},
    ],
)
def test_honest_times_and_rows_without_times_give_no_warning(spectral, how, length):
    name = declared(spectral)
    spectral.send(name, run_of(SECONDS, length=length, **how), 25)
    spectrum = spectral.spectrum(name)
    assert (peaks(spectrum), spectrum.n, spectrum.warnings) == ([TONE], 92, [])


def test_spectra_of_database_version_2_say_nothing_of_their_timing():
    shape = spectra.Shape(8, 2, False)
    stack = spectra.Spectra.zeros(1, shape)
    stack.weighted_power[:] = 3
    body = spectra.to_blobs(stack)[0][8 : -8 * rates.TIMING_NUMBERS]
    found = spectra.from_blob(np.array([zlib.crc32(body, 2), 2], "<u4").tobytes() + body, shape)
    assert (found.weighted_power == 3).all() and rates.Timing.unpack(found.timing[0]) == rates.Timing()
