"""Peaks, shapes, delays, coherence and lags, on signals whose answers are known."""

import numpy as np
import pytest
from scipy import signal

import dibit
from dibit_aggregator.answers.spectra.modes import mac
from support.welch import START, bodies, coloured, ringing

SHAPES = np.array([[1, 0.6, -0.3], [0.4, -1, 0.7]])


def delayed(rows, delay, seed=0, noise=0.5, is_complex=False):
    """Two channels that hear the same white noise, the second `delay` rows later."""
    random = np.random.default_rng(seed)
    drawn = random.standard_normal((rows, 3)) + 1j * random.standard_normal((rows, 3))
    later = np.fft.ifft(np.fft.fft(drawn[:, 0]) * np.exp(-2j * np.pi * np.fft.fftfreq(rows) * delay))
    both = np.column_stack([drawn[:, 0], later * (np.exp(2j) if is_complex else 1)]) + noise * drawn[:, 1:]
    return both if is_complex else both.real.copy()


def test_modes_are_found_in_channels_of_unlike_units(spectral):
    random, units = np.random.default_rng(0), np.array([1e-6, 1, 1e5, 1])
    motion = np.column_stack([ringing(np.full(40_000, each), 100, random) for each in (7.3, 19.1)]) @ SHAPES
    rows = np.column_stack([motion + 0.2 * random.standard_normal(motion.shape), np.full(len(motion), 3)])
    spectrum = spectral.spectrum_of(rows * units, 512, coded=True)
    peaks = spectrum.peaks()
    assert [peak.frequency for peak in peaks] == pytest.approx([7.3, 19.1], abs=0.04)
    for peak, shape in zip(peaks, SHAPES, strict=True):
        assert mac(peak.shape[:3] / units[:3], shape) > 0.995 and np.isnan(peak.shape[3])
        assert mac(peak.standardized[:3] * rows[:, :3].std(axis=0), shape) > 0.995
    assert [round(peak.frequency) for peak in spectrum.peaks(5, band=(10, 50))] == [19]
    assert spectrum.peaks(1)[0].prominence == max(peak.prominence for peak in peaks)
    assert 10 * np.log10(spectrum.singular_values[:, 0].max()) == pytest.approx(peaks[0].level)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_tone_is_placed_finer_than_a_bin_and_keeps_its_phases(spectral, is_complex):
    frequency = -12.345 if is_complex else 12.345
    tone = np.exp(2j * np.pi * frequency * np.arange(8000)[:, None] / 100) * [1, 0.5j]
    [peak] = spectral.spectrum_of(tone if is_complex else tone.real.copy(), 128, coded=True).peaks(
        band=(5, 20)
    )
    assert peak.frequency == pytest.approx(frequency, abs=0.01 * 100 / 128)
    np.testing.assert_allclose(peak.shape, [1, 0.5j], atol=0.01)


@pytest.mark.parametrize(("rows", "channels"), [(1024, 1), (4000, 1), (30_000, 1), (4000, 4)])
def test_noise_has_no_peaks(spectral, rows, channels):
    noise = np.random.default_rng(rows).standard_normal((rows, channels))
    assert spectral.spectrum_of(noise, 512, coded=True).peaks(8) == []


@pytest.mark.parametrize("is_complex", [False, True])
def test_delays_are_unbiased_and_their_error_bars_fit(spectral, is_complex):
    rows = delayed(40 * 2000, -3.37, noise=1, is_complex=is_complex)
    name = spectral.pooled(rows, 128, resolution=20)
    spectral.send(name, bodies(rows, 16384, coded=True))
    spectra = [spectral.spectrum(name, START + since, START + since + 20) for since in range(0, 800, 20)]
    delays = [spectrum.delay("c0", "c1") for spectrum in spectra]
    errors = np.array([(delay.seconds + 0.0337) / delay.standard_error for delay in delays])
    assert abs(errors.mean()) < 0.5 and 0.7 < errors.std() < 1.35
    assert spectral.spectrum(name).delay("c1", "c0", band=(5, 40)).samples == pytest.approx(3.37, abs=0.03)


def test_a_delay_that_is_not_clear_says_so(spectral):
    tone = np.sin(np.arange(20_000)[:, None] / 2 + [0, 1])
    for rows, words in [
        (delayed(20_000, 0, noise=1e3), "chance could give"),
        (delayed(1000, 0, noise=1e3), "chance could give"),
        (delayed(20_000, 400), "chance could give"),
        (delayed(20_000, 0, noise=1e3) / 1e3 + tone, "another delay fits"),
        (delayed(20_000, 80, noise=0.1), "a quarter of a segment"),
        (delayed(2000, 0) * [1, 0], "share nothing"),
    ]:
        with pytest.warns(dibit.DibitWarning, match=words):
            assert spectral.spectrum_of(rows, 256, coded=True).delay("c0", "c1").warnings


def test_a_delay_shows_an_array_whose_row_numbers_are_off(spectral):
    rows, name = delayed(10_000, 0), spectral.fresh_name()
    spectral.declare(name, sensors={"a": ["a"], "b": ["b"]}, segment=256)
    sent = bodies(rows[:, :1], coded=True, sensor="a", channels=["a"])
    spectral.send(name, sent + bodies(rows[:, 1:], coded=True, sensor="b", channels=["b"], first=17))
    spectrum = spectral.spectrum(name)
    assert spectrum.delay("a", "b").samples == pytest.approx(17, abs=0.05)
    assert "cycles per row" in spectrum.warnings[0] and spectrum.frequencies[-1] == 0.5


def test_coherence_and_phase_are_scipys_and_noise_makes_up_none(spectral):
    rows = delayed(40_000, 2)
    exact, coded = (spectral.spectrum_of(rows, 128, coded=coded) for coded in (False, True))
    truth = signal.coherence(*rows.T, nperseg=128)[1]
    np.testing.assert_allclose(exact.coherence[:, 0, 1], truth, atol=1e-9)
    assert abs(np.mean(coded.coherence[:, 0, 1] - truth)) < 0.01
    np.testing.assert_allclose(
        coded.phase[2:20, 0, 1], -2 * np.pi * coded.frequencies[2:20] * 0.02, atol=0.15
    )
    drowned = spectral.spectrum_of(np.sin(np.arange(40_000)[:, None] * [0.1, 0.2]), 128, coded=True)
    assert drowned.coherence[20:, 0, 1].mean() < 0.08 and (drowned.coherence[:, 1, 1] == 1).all()


@pytest.mark.parametrize("is_complex", [False, True])
def test_covariance_at_a_lag(spectral, is_complex):
    rows = delayed(60_000, 40, is_complex=is_complex)
    spectrum = spectral.spectrum_of(rows, 256, coded=True)
    np.testing.assert_allclose(spectrum.covariance(), np.cov(rows.T), atol=0.03)
    assert spectrum.covariance(0.4)[0, 1] == pytest.approx(
        np.cov(rows[:-40, 0], rows[40:, 1])[0, 1], abs=0.03
    )
    assert abs(spectrum.covariance(-0.4)[0, 1]) < 0.03


def test_a_mode_is_followed_past_another_of_a_different_shape(spectral):
    random, falling = np.random.default_rng(1), np.linspace(10, 8.6, 60_000)
    modes = [ringing(falling, 100, random, 0.005), 0.3 * ringing(np.full(60_000, 10.9), 100, random, 0.005)]
    rows = np.column_stack(modes) @ SHAPES + 0.2 * random.standard_normal((60_000, 3))
    rows[30_000:36_000] = random.standard_normal((6000, 3))
    name = spectral.pooled(rows, 512)
    spectral.send(name, bodies(rows, 16384, coded=True))
    track = spectral.track(name, 9.5, every=60)
    assert track.start.tolist() == list(range(START, START + 600, 60)) and track.n.sum() == 233
    expected = falling[3000::6000].copy()
    expected[5] = np.nan
    np.testing.assert_allclose(track.frequency, expected, atol=0.08)
    assert np.nanmin(track.mac) > 0.98 and "In 1 of 10 intervals" in track.warnings[0]
    assert track.to_frame().index[0].timestamp() == START
    finest = spectral.track(name, 9.5)
    assert len(finest.n) > 20 and finest.n.min() >= 8 and finest.frequency[-1] == pytest.approx(8.63, abs=0.1)
    assert np.isnan(spectral.track(name, 30).frequency).all()


def test_bad_questions_are_refused_by_name(spectral):
    spectrum = spectral.spectrum_of(coloured(500, 2), 64)
    for ask, words in [
        (lambda: spectrum.peaks(0), "count is"),
        (lambda: spectrum.peaks(band=(9, 3)), "band is"),
        (lambda: spectrum.peaks(band=5), "band is"),
        (lambda: spectrum.peaks(band=(60, 70)), "They reach 50"),
        (lambda: spectrum.delay("c0", "x"), "no channel 'x'"),
        (lambda: spectrum.covariance(0.2), "within ±0.16"),
        (lambda: spectral.track(spectrum.stream, 0), "other than 0"),
    ]:
        with pytest.raises(dibit.InputError, match=words):
            ask()
