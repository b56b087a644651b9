"""Runs of frames for the store, and scipy's answer to compare with."""

import os

import numpy as np
from scipy import signal

from dibit_aggregator.answers.window import Window
from dibit_aggregator.reads import spectra
from dibit_protocol.coding.times import describe
from dibit_protocol.kinds import exact
from dibit_protocol.messages import pack, pack_message
from dibit_protocol.parts import part_names
from dibit_sensor.framer import Framer
from support.store import Store
from support.tools import names

# A midnight in UTC.
START = 1_700_006_400


def bodies(rows, length=4096, *, coded=False, rate=100, sensor="s", channels=None, first=0, **settings):
    """One run's requests, of a frame each, with the rows sent exactly unless `coded`."""
    channels, is_complex = channels or names(rows.shape[1]), np.iscomplexobj(rows)
    if is_complex:
        rows, channels = np.ascontiguousarray(rows).view(np.float64), part_names(channels)
    framer = Framer(sensor, channels, **{"seed": 1} | settings)
    framer.row, frames, times = first, [], START + (first + np.arange(len(rows))) / rate
    framer.begin(rows[0])
    for start in range(0, len(rows), length):
        some, when = rows[start : start + length], times[start : start + length]
        if coded:
            frames += framer.encode(some, when, detailed=True)
        else:
            frames.append(exact.encode(some, row=first + start).model_copy(update=describe(when, True)))
    run, header = os.urandom(16), pack(framer.header.model_copy(update={"complex": is_complex}))
    return [pack_message(run, header, [pack(frame)]) for frame in frames]


class Spectral(Store):
    def pooled(self, rows, segment, rate=100, **declaration):
        name, declaration["complex"] = self.fresh_name(), np.iscomplexobj(rows)
        self.declare(name, channels=names(rows.shape[1]), segment=segment, sample_rate=rate, **declaration)
        return name

    def spectrum_of(self, rows, segment, rate=100, scheme="adaptive", **settings):
        name = self.pooled(rows, segment, rate, scheme=scheme)
        self.send(name, bodies(rows, rate=rate, scheme=scheme, **settings))
        return self.spectrum(name)

    def spectrum(self, name, *window, sensor=None):
        with self.reading(name) as found:
            return spectra.spectrum(*found, Window(*map(float, window)), sensor)

    def track(self, name, near, **options):
        with self.reading(name) as found:
            return spectra.follow(*found, Window(), None, near=near, **options)


def csd(rows, segment, rate=100):
    """(frequencies, channels, channels), by rising frequency."""
    frequencies, density = signal.csd(
        rows.T[:, None], rows.T, rate, nperseg=segment, return_onesided=not np.iscomplexobj(rows)
    )
    return density.transpose(2, 0, 1)[np.argsort(frequencies)]


def with_gaps(rows, segment):
    """The density and the counts when each pair leaves out the segments in which it has a gap."""
    total = counts = 0
    for start in range(0, len(rows) - segment + 1, segment - segment // 2):
        whole = ~np.isnan(some := rows[start : start + segment]).any(axis=0)
        total, counts = total + csd(np.where(whole, some, 0), segment), counts + np.outer(whole, whole)
    return total * (1 / np.where(counts, counts, np.nan)), counts


def assert_close(density, truth):
    size = np.sqrt(np.abs(np.diagonal(truth, 0, 1, 2)))
    np.testing.assert_allclose(
        density / size[:, :, None] / size[:, None],
        truth / size[:, :, None] / size[:, None],
        rtol=0,
        atol=1e-9,
    )


def relative_error(density, truth):
    """The root-mean-square error where both channels are within 20 dB of their peaks."""
    power = np.diagonal(truth, 0, 1, 2).real
    size = np.sqrt(np.where(power > power.max(axis=0) / 100, power, np.nan))
    return np.sqrt(np.nanmean((np.abs(density - truth) / size[:, :, None] / size[:, None]) ** 2))


def coverage(spectrum, truth):
    return np.abs(spectrum.density - truth) <= 1.96 * spectrum.standard_error


def coloured(rows, channels, seed=0, is_complex=False):
    """Correlated rows with a broad resonance and an offset."""
    random = np.random.default_rng(seed)
    noise = random.standard_normal((rows, channels + 1))
    if is_complex:
        noise = noise + 1j * random.standard_normal(noise.shape)
    poles = [1, -0.8j] if is_complex else [1, -1.2, 0.6]
    return (
        signal.lfilter([1], poles, noise[:, 1:] + np.roll(noise[:, :1], 2) * np.arange(1, channels + 1), 0)
        + 5
    )


def ringing(frequencies, rate, random, damping=0.01):
    """A resonance of variance near 1, at a frequency for each row."""
    turns = np.exp(2j * np.pi * np.cumsum(frequencies) / rate)
    decay = 1 - 2 * np.pi * damping * np.mean(frequencies) / rate
    envelope = signal.lfilter([1], [1, -decay], random.standard_normal(len(turns)) / turns)
    return (envelope * turns).real * np.sqrt(2 - 2 * decay**2)
