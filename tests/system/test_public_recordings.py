"""Accuracy on real signals, against pandas on the same files."""

import json
import wave
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import dibit
from dibit._send import sending
from dibit_sensor.recordings import ReadOptions
from support.tools import recording, run, worst_entry


def read_wave(path):
    with wave.open(str(path)) as file:
        return np.frombuffer(file.readframes(-1), "<i2").reshape(-1, file.getnchannels())


# How pandas or NumPy reads each, and the largest median worst entry allowed.
RECORDINGS = {
    "imu_fusion.csv": (lambda path: pd.read_csv(path, index_col=0), 0.05),
    "pump_skab.csv": (lambda path: pd.read_csv(path, sep=";", index_col=0), 0.025),
    "occupancy.txt": (lambda path: pd.read_csv(path).iloc[:, 1:], 0.01),
    "airquality_uci.csv": (
        lambda path: pd.read_csv(path, sep=";", decimal=",").iloc[:9357, 2:15].replace(-200, np.nan),
        0.06,
    ),
    "eeg_eye_state.arff": (lambda path: np.loadtxt(path, comments="@", delimiter=",")[:, :14], 0.01),
    "tep_d00_te.dat": (np.loadtxt, 0.12),
    "vibration_oma.npy": (np.load, 0.018),
    "mic_array.wav": (read_wave, 0.013),
    "ecg12_ptb.dat": (lambda path: np.fromfile(path, "<i2").reshape(-1, 12), 0.016),
    "toa5_treefort.dat": (
        lambda path: pd.read_csv(path, skiprows=[0, 2, 3], na_values="NAN").iloc[:, 2:],
        0.05,
    ),
}


def load(name):
    return pd.DataFrame(RECORDINGS[name][0](recording(name))).astype(float)


def send_file(url, stream, path, name=None, columns=(), **settings):
    options = ReadOptions(columns, missing=["-200"] if "airquality" in path.name else [])
    sending.send(
        str(path), options, url, stream, name, opened=lambda _: None, progress=lambda *_: None, **settings
    )


@pytest.mark.parametrize("name", RECORDINGS)
def test_adaptive_is_right_and_online_says_that_it_is_not(url, client, stream, tmp_path, name):
    table, path = load(name), recording(name)
    if name.startswith("ecg"):
        np.save(path := tmp_path / "ecg.npy", table.values)
    truth, upper, errors, covered = table.cov().values, np.triu_indices(table.shape[1]), [], []
    # Few channels make few entries, so they need more seeds to pin the coverage.
    for seed in range(max(9, 900 // len(upper[0]))):
        # Most go without the aggregator, which takes a fraction of the time.
        estimate = dibit.estimate(table, seed=seed)
        if seed < 3:
            send_file(url, f"{stream}{seed}", path, seed=seed)
            estimate = client.estimate(f"{stream}{seed}")
        assert (estimate.n, estimate.warnings) == (len(table), [])
        assert estimate.bits_per_entry <= (2.6 if "airquality" in name else 2.35)
        errors.append(worst_entry(estimate.covariance, truth))
        covered.append((np.abs(estimate.covariance - truth) <= 1.96 * estimate.standard_error)[upper])
    assert np.median(errors) <= RECORDINGS[name][1]
    assert 0.92 <= np.mean(covered) <= 0.98

    with pytest.warns(dibit.DibitWarning, match="adaptive"):
        send_file(url, stream, path, scheme="online", seed=0)
    assert "adaptive" in client.estimate(stream).warnings[0]


def test_send_then_estimate_gives_the_named_channels(url, stream):
    table = load("imu_fusion.csv")
    run("send", recording("imu_fusion.csv"), "--url", url, "--stream", stream, "--seed", 1)
    shown = json.loads(run("estimate", stream, "--url", url, "--format", "json").stdout)
    assert (shown["channels"], shown["n"]) == (list(table.columns), 13_514)
    assert worst_entry(np.array(shown["covariance"]), table.cov().values) < 0.1


@pytest.mark.parametrize(
    ("name", "columns"), [("mic_array.wav", ["1", "2", "3", "4"]), ("imu_fusion.csv", ["2-4", "5-7", "8-10"])]
)
def test_an_array_of_sensors_is_as_accurate_as_one(url, client, stream, name, columns):
    table, path, lengths, errors = load(name), recording(name), [1000, 4096, 2500, 777], []
    channels = list(table.columns) if "imu" in name else [f"ch{index}" for index in columns]
    owners = dict(zip(columns, np.reshape(channels, (len(columns), -1)).tolist(), strict=True))

    def in_a_process(target, seed, sensor, length):
        flags = ["--sensor", sensor, "--columns", sensor, "--frame-rows", length, "--seed", seed]
        run("send", path, "--url", url, "--stream", target, *flags)

    def in_a_thread(target, seed, sensor, length):
        send_file(url, target, path, sensor, [sensor], frame_rows=length, seed=seed)

    for seed in range(9):
        # A seed gives the same frames either way.
        sender = in_a_process if seed < 2 else in_a_thread
        client.create_array(target := f"{stream}{seed}", owners)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(sender, [target] * 4, [seed] * 4, columns, lengths))
        estimate = client.estimate(target)
        assert (estimate.counts == len(table)).all()
        errors.append(worst_entry(estimate.covariance, table.cov().values))
    print(f"median worst entry {np.median(errors):.4f}")
    assert np.median(errors) <= RECORDINGS[name][1]
