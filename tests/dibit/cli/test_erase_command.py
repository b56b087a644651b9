"""`dibit erase`, and `dibit send` of the same file or a corrected one afterwards."""

import numpy as np
import pytest

from support.tools import gaussian, run
from support.welch import START

PERIOD = "--since", "2023-11-15T01:04:16", "--until", "2023-11-15T01:08:32", "--timezone", "+01:00"


def write(path, rows, channels):
    table = np.column_stack([START + np.arange(len(rows)), rows])
    np.savetxt(path, table, "%.4f", ",", header=",".join(["time", *channels]), comments="")
    return path


@pytest.mark.slow
def test_the_command_shows_and_asks_and_a_file_comes_back_only_on_purpose(url, client, stream, tmp_path):
    env, rows = {"DIBIT_URL": url}, gaussian(1000, 2)
    spoilt = rows.copy()
    spoilt[256:513] *= 5

    def send(values, *flags, **options):
        path = write(tmp_path / "pump.csv", values, "xy")
        return run("send", path, "--stream", stream, "--seed", 1, *flags, env=env, **options)

    send(spoilt)
    assert "No row of" in send(rows, "--refill", status=1).stderr
    shown = run("erase", stream, *PERIOD, "--dry-run", env=env).stdout
    assert "257 rows" in shown and "2023-11-15T00:04:16Z to 2023-11-15T00:08:32Z" in shown and "pump" in shown
    assert "for good?" in run("erase", stream, *PERIOD, env=env, status=1).stdout
    assert client.estimate(stream).n == 1000
    assert "Erased 257 rows" in run("erase", stream, *PERIOD, env=env, input="y\n").stdout
    assert "00:04:16Z" in run("streams", "erasures", stream, env=env | {"COLUMNS": "200"}).stdout

    assert "--refill" in send(spoilt).stdout
    assert client.estimate(stream).n == 743
    assert "Sent 257 rows" in send(rows, "--refill").stdout
    assert "Erased 100" in run("erase", stream, "--since", START + 900, "--yes", env=env).stdout
    assert "Sent 100 rows" in send(rows, "--refill").stdout
    assert "already sent" in send(rows, "--refill").stdout
    found = client.estimate(stream)
    assert (found.n, found.warnings) == (1000, [])
    assert (np.abs(found.covariance - np.cov(rows.T)) < 4 * found.standard_error).all()


@pytest.mark.slow
@pytest.mark.parametrize("numbering", [("--first-row", 50), ("--sample-rate", 1)])
def test_whole_files_refill_an_array(url, client, stream, tmp_path, numbering):
    rows = gaussian(1000, 2)
    client.create_array(stream, {"x": ["x"], "y": ["y"]})

    def send_both(*flags):
        for column, name in enumerate("xy"):
            path = write(tmp_path / f"{name}.csv", rows[:, column], name)
            run("send", path, "--stream", stream, "--url", url, "--seed", 1, *numbering, *flags)
            found = client.estimate(stream)
        return found

    send_both()
    assert client.erase(stream, START + 300, START + 700) == 400
    found = send_both("--refill")
    assert (found.counts == 1000).all() and not found.warnings
    assert (np.abs(found.covariance - np.cov(rows.T)) < 4 * found.standard_error).all()
