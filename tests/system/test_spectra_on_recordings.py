"""The known answers of public recordings."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import wavfile

import dibit
from dibit_aggregator.answers.spectra.modes import mac
from support.tools import names, recording
from support.welch import bodies, coverage, csd, relative_error

PUBLISHED = [1.229, 1.436, 2.100, 4.017, 4.769, 6.683, 7.616, 9.664]

# For a process of its own, since importing pyOMA2 sets up logging.
PYOMA2 = """
import sys, numpy as np
from pyoma2.functions import fdd
given = np.load(sys.argv[1])
values, vectors = fdd.SD_svalsvec(np.moveaxis(given["density"], 0, 2))
found, shapes = fdd.FDD_mpe(values, vectors, given["frequencies"], given["near"], DF=0.05)
np.savez(sys.argv[1], found=found, shapes=shapes)
"""


def frame():
    return np.load(recording("vibration_oma.npy"))


def microphones():
    return wavfile.read(recording("mic_array.wav"))[1].astype(np.float64)


@pytest.mark.parametrize(
    ("load", "rate", "segment", "bits", "most"),
    [
        (frame, 256, 2048, None, 0.045),
        (frame, 256, 2048, 2.1, 0.004),
        (microphones, 16000, 512, None, 0.1),
        (microphones, 16000, 512, 2.1, 0.035),
    ],
)
def test_against_scipy(spectral, load, rate, segment, bits, most):
    rows = load()
    truth = csd(rows, segment, rate)
    spectra = [
        spectral.spectrum_of(rows, segment, rate, coded=True, bits=bits, seed=seed, length=32768)
        for seed in range(int(os.environ.get("SEEDS", "1")))
    ]
    error = np.median([relative_error(each.density, truth) for each in spectra])
    covered = np.mean([coverage(each, truth) for each in spectra], axis=0)
    own = np.diagonal(covered, 0, 1, 2).mean()
    print(f"error {error:.4f}; error bars cover {covered.mean():.1%}, and {own:.1%} on the diagonal")
    assert error < most
    assert 0.92 < covered.mean() < 0.98 and 0.92 < own < 0.98
    if load is microphones:
        delays = [spectra[0].delay(other, "c0").samples for other in ("c1", "c2", "c3")]
        print("delays", delays)
        assert delays == pytest.approx([2, 2, 0], abs=0.1)


@pytest.fixture(scope="module")
def frame_as_array(spectral):
    rows, name = frame(), spectral.fresh_name()
    owners = {"vibrometer": names(6)[:3], "accelerometers": names(6)[3:]}
    spectral.declare(name, sensors=owners, sample_rate=256, segment=8192)
    for (sensor, channels), some in zip(owners.items(), np.hsplit(rows, 2), strict=True):
        spectral.send(name, bodies(some, 32768, coded=True, rate=256, sensor=sensor, channels=channels))
    return spectral.spectrum(name)


def nearest(peaks, frequency):
    return min(peaks, key=lambda peak: abs(peak.frequency - frequency))


def test_the_frames_published_modes(frame_as_array):
    rows, peaks = frame(), frame_as_array.peaks(8, band=(0, 10))
    truth = csd(rows / rows.std(axis=0), 8192, 256)
    shapes = [np.linalg.eigh(truth[round(32 * each)])[1][:, -1].conj() for each in PUBLISHED]
    likeness = [
        min(mac(peak.standardized, shape), mac(peak.shape, shape * rows.std(axis=0)))
        for peak, shape in zip(peaks, shapes, strict=True)
    ]
    print(np.array([peak.frequency for peak in peaks]) - PUBLISHED, min(likeness))
    assert [peak.frequency for peak in peaks] == pytest.approx(PUBLISHED, abs=0.02)
    assert min(likeness) > 0.99


def test_pyoma2_takes_the_matrix(frame_as_array, tmp_path):
    spectrum, file = frame_as_array, tmp_path / "exchange.npz"
    np.savez(file, density=spectrum.density, frequencies=spectrum.frequencies, near=PUBLISHED)
    subprocess.run([sys.executable, "-c", PYOMA2, file], check=True)
    theirs, peaks = np.load(file), spectrum.peaks()
    likeness = [
        mac(shape, nearest(peaks, each).shape)
        for shape, each in zip(theirs["shapes"].T, PUBLISHED, strict=True)
    ]
    print(theirs["found"] - PUBLISHED, likeness)
    assert theirs["found"] == pytest.approx(PUBLISHED, abs=0.05) and min(likeness) > 0.99


def test_three_radio_receivers_on_their_own_clocks(url, client, stream):
    receivers = ["DF0KL", "F1JEK", "HB9RYZ"]
    files = [np.load(recording(f"radio/dcf77_{name}.npz")) for name in receivers]
    client.create_array(
        stream, {name: [name] for name in receivers}, sample_rate=12000, segment=2048, complex=True
    )
    for name, file in zip(receivers, files, strict=True):
        stamped = file["stamp_rows"]
        times = 1.5e9 + np.interp(np.arange(stamped[-1]), stamped, file["stamp_seconds"])
        settings = {"sample_rate": "stream", "resample": True, "complex": True, "max_delay": None, "seed": 1}
        with dibit.Sensor(url, stream, [name], name, **settings) as sensor:
            sensor.add_many(file["iq"][: len(times)] @ [[1], [1j]], times)
    spectrum = client.spectrum(stream)
    delays = [spectrum.delay("DF0KL", other, band=(50, 1000)) for other in receivers[1:]]
    print(delays, spectrum.warnings)
    assert [1e6 * delay.seconds for delay in delays] == pytest.approx([1204, -304], abs=10)
    assert not any(delay.warnings for delay in delays)
