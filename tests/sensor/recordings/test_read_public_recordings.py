import wave
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from support.reading import read, refused

FOLDER = Path(__file__).parents[4] / "shared" / "recordings"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not FOLDER.is_dir(), reason="the public recordings are not on this machine"),
]

# The shape, the first column that is a channel, and what pandas must be told.
TEXT = {
    "imu_fusion.csv": ((13_514, 9), 1, {}),
    "pump_skab.csv": ((9_405, 8), 1, {"sep": ";"}),
    "occupancy.txt": ((8_143, 6), 1, {}),
    "airquality_uci.csv": ((9_357, 13), 2, {"sep": ";", "decimal": ",", "nrows": 9_357}),
    "eeg_eye_state.arff": ((14_980, 14), 0, {"comment": "@", "header": None}),
    "tep_d00_te.dat": ((960, 52), 0, {"sep": r"\s+", "header": None}),
    "toa5_treefort.dat": ((9_488, 9), 2, {"skiprows": [0, 2, 3], "na_values": "NAN"}),
}


@pytest.mark.parametrize("name", TEXT)
def test_text_equals_pandas(name):
    shape, first, settings = TEXT[name]
    frame = pd.read_csv(FOLDER / name, **settings)
    expected = frame.iloc[:, first : first + shape[1]]
    gaps = name.startswith("airquality")
    result = read(FOLDER / name, missing=["-200"] if gaps else [])
    assert result.rows.shape == shape and not result.notes
    assert_array_equal(result.rows, expected.replace(-200, np.nan) if gaps else expected)
    if first:
        assert result.channels == list(expected.columns)
        times = frame.iloc[:, first - 1 if name.startswith("occ") else 0]
        if gaps:
            times = pd.to_datetime(frame.Date + frame.Time, format="%d/%m/%Y%H.%M.%S")
        if not name.startswith("imu"):
            times = (pd.to_datetime(times) - pd.Timestamp(0)).dt.total_seconds()
        assert_array_equal(result.times, times)


def test_binary():
    assert_array_equal(read(FOLDER / "vibration_oma.npy").rows, np.load(FOLDER / "vibration_oma.npy"))
    with wave.open(str(FOLDER / "mic_array.wav")) as file:
        samples = np.frombuffer(file.readframes(file.getnframes()), "<i2").reshape(88_674, 4)
    assert_array_equal(read(FOLDER / "mic_array.wav").rows, samples)
    assert ".npy" in refused(FOLDER / "ecg12_ptb.dat")[1]


def test_an_undeclared_marker_is_noted():
    assert "--missing -200" in read(FOLDER / "airquality_uci.csv").notes
