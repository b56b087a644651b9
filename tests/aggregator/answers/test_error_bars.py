"""Error bars over few rows, where the signal's own size is known only roughly."""

import numpy as np
import pytest

import dibit
from support.tools import gaussian, names

MIX = np.array([[1, 0.95, 0], [0, 0.31, 0], [0, 0, 1]])
INTERVALS = 400


@pytest.mark.filterwarnings("ignore::dibit.DibitWarning")
@pytest.mark.parametrize("settings", [{}, {"bits": 0.5}, {"bits": 2.1}, {"scheme": "online"}], ids=str)
@pytest.mark.parametrize("length", [2, 3, 10, 30, 300])
def test_bars_cover_over_any_number_of_rows(url, client, stream, settings, length):
    rows = gaussian(INTERVALS * length, 3) @ MIX
    start = 1_700_000_000
    with dibit.Sensor(url, stream, names(3), "s", seed=0, **settings) as sensor:
        sensor.add_many(rows, start + (np.arange(len(rows)) + 0.5) / length)
    series = client.series(stream, every=1, since=start, until=start + INTERVALS, centred=True)
    truth = np.array([np.cov(part.T) for part in np.split(rows, INTERVALS)])
    errors = np.abs(series.covariance - truth)
    covered = errors <= 1.96 * series.standard_error + 1e-9
    assert np.diagonal(covered, 0, 1, 2).mean() >= 0.92
    assert covered[:, [0, 0, 1], [1, 2, 2]].mean() >= 0.92
    if length == 300:
        assert np.sqrt((series.standard_error**2).mean() / (errors**2).mean()) == pytest.approx(1, abs=0.1)
