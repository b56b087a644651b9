"""Spectra and complex channels through the client, the routes and the command."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dibit
from dibit._simulate import scenes
from dibit.cli import app
from dibit_aggregator.answers.serialize import from_parts
from dibit_aggregator.answers.spectra.views import Pair, Peaks
from dibit_aggregator.api.shared.documenting import documented
from support.release import only
from support.tools import names, send
from support.welch import START, assert_close, bodies, coloured, coverage, csd, ringing, with_gaps
from support.wire import get

SEEN = np.arange(12_000)


@pytest.fixture(scope="module")
def mast(url):
    """A mode at 8 Hz that c1 feels three rows after c0, and a channel that is always missing."""
    random = np.random.default_rng(0)
    shared = 3 * ringing(np.full(len(SEEN) + 3, 8), 100, random) + random.standard_normal(len(SEEN) + 3)
    rows = np.column_stack([shared[3:], shared[:-3], SEEN * np.nan]) + 0.2 * random.standard_normal(
        (len(SEEN), 3)
    )
    dibit.Client(url).create_stream("mast", names(3), sample_rate=100, segment=256)
    send(url, "mast", rows, times=START + SEEN / 100)
    return "mast"


def test_each_route_gives_what_the_class_does(url, client, mast):
    spectrum = client.spectrum(mast)

    def ask(rest, shape):
        content = get(f"{url}/v1/streams/{mast}/spectrum{rest}").json()
        assert set(content) <= set(documented(shape).model_fields)
        documented(shape).model_validate(content)
        return content

    np.testing.assert_array_equal(from_parts(ask("", dibit.Spectrum), "density"), spectrum.density)
    peaks, [peak] = ask("/peaks?count=3&high=20", Peaks), spectrum.peaks()
    assert [each["frequency"] for each in peaks["peaks"]] == [peak.frequency] == [pytest.approx(8, abs=0.05)]
    np.testing.assert_array_equal(from_parts(peaks["peaks"][0], "shape"), peak.shape)
    assert (
        max(peaks["singular_values"][0]) == pytest.approx(peak.level) and len(peaks["singular_values"]) == 2
    )
    assert peak.level - 40 < peaks["noise_floor"][50] < peak.level - 20
    pair = ask("/pair?a=c0&b=c1&low=15&lag=0.03", Pair)
    assert pair["coherence"] == spectrum.coherence[:, 0, 1].tolist()
    assert pair["delay"]["samples"] == pytest.approx(3, abs=0.05)
    assert pair["covariance_real"] == spectrum.covariance(0.03)[0, 1]
    assert ask("/pair?a=c0&b=c2", Pair)["delay"]["seconds"] is None
    track = ask("/track?near=8.5&every=1m", dibit.Track)
    assert (
        track["frequency"]
        == client.track(mast, 8.5, "1m").frequency.tolist()
        == pytest.approx([8, 8], abs=0.1)
    )
    for rest, shape in [
        ("/peaks?", Peaks),
        ("/pair?a=c0&b=c1&", Pair),
        ("/track?near=8&", dibit.Track),
    ]:
        assert "no whole segment" in ask(f"{rest}last=1m", shape)["warnings"][0]
    assert client.spectrum(mast, until=START + 60, sensor="s").n == 46


@pytest.mark.parametrize(
    "rest",
    ["/pair?a=c0&b=x", "/peaks?low=nan", "/pair?a=c0&b=c1&lag=9", "/track?near=8&within=-1", "?sensor=x"],
)
def test_a_bad_question_gets_a_reason(url, mast, rest):
    answer = get(f"{url}/v1/streams/{mast}/spectrum{rest}")
    assert 400 <= answer.status_code < 500 and answer.json()["detail"]


@pytest.mark.slow
def test_the_command(url, client, mast, tmp_path):
    def shown(*arguments):
        return (
            CliRunner()
            .invoke(app, ["spectrum", mast, "--url", url, *map(str, arguments)], catch_exceptions=False)
            .stdout
        )

    spectrum = client.spectrum(mast)
    assert f"{spectrum.peaks()[0].frequency:.6g}" in shown() and "92 segments of 256 rows" in shown()
    assert "s before c1, which is 3.0" in shown("--pair", "c1,c0", "--band", "15,", "--lag", 0)
    assert shown("--track", 8, "--every", "1m").count("2023-11-15T00:0") == 2
    assert json.loads(shown("--format", "json"))["peaks"][0]["frequency"] == spectrum.peaks()[0].frequency
    lines = list(csv.DictReader(io.StringIO(shown("--format", "csv"))))
    assert [float(line["density(c1)"]) for line in lines] == spectrum.power[:, 1].tolist()
    shown("--format", "npz", "-o", tmp_path / "mast.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "mast.npz")["density"], spectrum.density)
    for arguments in (["--band", "5"], ["--every", "1m"], ["--format", "npz"], ["--lag", 1]):
        with pytest.raises(dibit.InputError, match=arguments[0].replace("--format", "--out")):
            shown(*arguments)


def test_complex_channels_give_the_hermitian_covariance_and_both_sides(url, client, stream):
    rows = coloured(len(SEEN), 2, is_complex=True)
    client.create_stream(stream, names(2), sample_rate=100, segment=64, complex=True)
    send(url, stream, rows, times=START + SEEN / 100, complex=True)
    estimate, truth = client.estimate(stream), np.cov(rows.T)
    assert estimate.channels == names(2) and 2 < estimate.bits_per_entry < 2.3
    assert (np.abs(estimate.covariance - truth) < 3 * estimate.standard_error).all()
    assert (estimate.standard_error < 0.02 * np.abs(truth)).all()
    np.testing.assert_array_equal(estimate.covariance, estimate.covariance.conj().T)
    np.testing.assert_allclose(estimate.mean, rows.mean(axis=0), atol=0.05)
    np.testing.assert_allclose(estimate.correlation, np.corrcoef(rows.T), atol=0.02)
    np.testing.assert_allclose(estimate.drop("c0").to_frame(), estimate.covariance[1:, 1:])
    np.testing.assert_allclose(client.series(stream, "1d")[0].covariance, estimate.covariance)
    hermitian = get(f"{url}/v1/streams/{stream}/estimate?include=components").json()["hermitian"]
    np.testing.assert_array_equal(from_parts(hermitian, "covariance"), estimate.covariance)
    for analysis in (
        estimate.components,
        estimate.precision,
        estimate.nearest_psd,
        lambda: estimate.mahalanobis(rows),
    ):
        with pytest.raises(dibit.InputError, match=r"Use estimate\.parts"):
            analysis()
    spectrum = client.spectrum(stream)
    assert spectrum.frequencies[0] == -50 and spectrum.channels == names(2)
    assert np.mean(np.abs(spectrum.density - csd(rows, 64)) < 2 * spectrum.standard_error) > 0.9
    assert [peak.frequency for peak in spectrum.peaks(band=(10, 40))] == [pytest.approx(25, abs=1)]


def test_complex_rows_come_in_every_form(url, client, stream):
    rows = coloured(16, 2, is_complex=True)
    rows[8, 0], rows[9, 1] = 4, 2j
    client.create_stream(stream, ["a", "b"], sample_rate=100, segment=16, complex=True)
    with dibit.Sensor(url, stream, ["a", "b"], complex=True, frame_rows=4) as sensor:
        sensor.add_many(np.asfortranarray(rows[:4]))
        sensor.add_many(pd.DataFrame(rows[4:8, ::-1], columns=["b", "a"]))
        sensor.add([4, rows[8, 1]])
        sensor.add({"b": 2j, "a": rows[9, 0]})
        sensor.add_many(rows[10:].tolist())
        for bad in ([1, 2, 3, 4], ["1j", 2], [complex(1, np.inf), 0]):
            with pytest.raises(dibit.InputError):
                sensor.add(bad)
        sensor.add([complex(1, np.nan), None])
    assert_close(client.spectrum(stream).density, csd(rows, 16))
    assert (client.estimate(stream).parts.counts == 16).all()
    with pytest.raises(dibit.RefusedError, match="complex=True"):
        send(url, stream, np.ones((4, 4)), channels=["a.re", "a.im", "b.re", "b.im"])


@only("1.0")
def test_the_first_release_refuses_complex_channels_and_segments(released):
    url = released.serve().url
    with pytest.raises(dibit.RefusedError, match="Upgrade"):
        send(url, "radio", np.full((200, 1), 1j), complex=True)
    with pytest.raises(dibit.RefusedError, match="Upgrade"):
        dibit.Client(url).create_stream("mast", ["x"], segment=64)
    assert dibit.Client(url).streams() == []


def test_the_demos_bridge_loses_frequency(spectral):
    bridge, random = scenes.Bridge(), np.random.default_rng(0)
    rows = np.concatenate(
        [bridge(random.standard_normal((400, 12)), first) for first in range(0, 24_000, 400)]
    )
    name = spectral.pooled(rows, scenes.BRIDGE_SEGMENT, scenes.BRIDGE_RATE, resolution=15)
    spectral.send(name, bodies(rows, coded=True, rate=scenes.BRIDGE_RATE))
    assert [round(peak.frequency) for peak in spectral.spectrum(name, START, START + 15).peaks()] == [
        9,
        23,
        41,
    ]
    track = spectral.track(name, 8.5, every=15)
    assert track.frequency[[0, -1]] == pytest.approx([9, 8], abs=0.15) and np.isfinite(track.frequency).all()


def test_shuffled_and_lost_packets_give_the_spectrum_of_those_that_came(client, stream):
    rows, random = np.rint(100 * coloured(3000, 2)).astype(np.int32), np.random.default_rng(0)
    device = client.add_device(stream, stream, names(2), sample_rate=100, key=0x5EED)
    client.create_stream(stream, names(2), segment=64)
    encoder, lost = dibit.PacketEncoder(device, size=51, boot=0), [7, 30, 31]
    packets = [encoder.encode(some) for some in np.split(rows, 60)]
    for count, index in enumerate(random.permutation(np.repeat(np.delete(np.arange(60), lost), 2))):
        client.send_packet(stream, packets[index])
        if count % 20 == 0:
            client.spectrum(stream)
    arrived = np.where(np.isin(np.arange(3000) // 50, lost)[:, None], np.nan, rows)
    spectrum, (truth, counts) = client.spectrum(stream), with_gaps(arrived, 64)
    assert spectrum.counts.tolist() == counts.tolist()
    assert coverage(spectrum, truth).mean() > 0.9
