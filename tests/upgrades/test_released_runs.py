"""A file that release 1.1 has begun, and in which today's readers find rows that it didn't."""

import pytest

from support.release import only
from support.tools import eventually, rows_in, run, running

START = 1_700_000_000
# Ends the command once it has passed on its first rows. Its sensor still delivers those.
BEGIN = """
import os, pathlib, sys
from dibit import following, sending
from dibit.destination import Destination
from dibit_sensor.recordings import ReadOptions, source
url, stream, path, how, os.environ["XDG_STATE_HOME"] = sys.argv[1:6]
options = ReadOptions(every=sys.argv[6] or None)
def stop(step, _):
    if step != "Checking":
        raise ZeroDivisionError
try:
    if how == "follow":
        to = Destination(url, stream, None, {"frame_rows": 4})
        following.Follower(pathlib.Path(path), options, to, print, stop).run()
    source.BLOCK = 300
    sending.send(path, options, url, stream, None, opened=print, progress=stop, frame_rows=4)
except ZeroDivisionError:
    pass
"""


def write(path, rows, gap, timed=True):
    """Row k has x = k, but for two that have the `gap` in all their cells."""
    cells = [(gap, gap) if k in (3, 5) else (k, k % 3) for k in range(rows)]
    lines = [(f"{START + k}," if timed else "") + f"{x},{y}\n" for k, (x, y) in enumerate(cells)]
    path.write_text(("time,x,y\n" if timed else "x,y\n") + "".join(lines))


def assert_each_once(client, stream, rows):
    values = [k for k in range(rows) if k not in (3, 5)]
    eventually(lambda: rows_in(client, stream) and client.estimate(stream).counts[0, 0] >= len(values))
    estimate = client.estimate(stream)
    assert (estimate.counts[0, 0], estimate.mean[0]) == (
        len(values),
        pytest.approx(sum(values) / len(values)),
    )


@pytest.fixture
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state"


@only("1.1")
@pytest.mark.parametrize("name", ["log.csv", "log*.csv"])
def test_a_file_that_it_sent_in_part(released, url, client, stream, tmp_path, state, name):
    write(tmp_path / "log.csv", 60, "")
    program = BEGIN.replace(
        "source.BLOCK = 300", "sys.modules['dibit_sensor.recordings.pivot'].MAX_CELLS = 40"
    )
    released.run(program, url, stream, tmp_path / "log.csv", "send", state, "1s")
    assert 5 < rows_in(client, stream) < 50
    for _ in range(2):
        said = run(
            "send", tmp_path / name, "--url", url, "--stream", stream, "--every", "1s", "--frame-rows", 4
        )
        assert_each_once(client, stream, 60)
        assert not said.stderr


@only("1.1")
@pytest.mark.parametrize(("gap", "every"), [("", "1s"), ("unavailable", "")])
@pytest.mark.parametrize("is_kept", [True, False], ids=["state kept", "state lost"])
def test_a_file_that_it_followed(released, url, client, stream, tmp_path, state, gap, every, is_kept):
    write(path := tmp_path / "log.csv", 20, gap)
    released.run(BEGIN, url, stream, path, "follow", state if is_kept else tmp_path / "lost", every)
    assert rows_in(client, stream) > 5
    flags = ["--url", url, "--stream", stream, "--frame-rows", 4, "--max-delay", 0.05]
    flags += ["--every", every] if every else []
    for rows in (30, 40):
        # An average waits for the first value of the next.
        write(path, rows + bool(every), gap)
        with running("send", path, "--follow", *flags, output=tmp_path / "said"):
            assert_each_once(client, stream, rows)
        assert not (tmp_path / "said.errors").read_text()


@only("1.1")
def test_with_no_times_to_go_by_it_warns(released, url, client, stream, tmp_path, state):
    write(path := tmp_path / "log.csv", 20, "unavailable", timed=False)
    released.run(BEGIN, url, stream, path, "follow", state, "")
    (tmp_path / "said.errors").touch()
    with running("send", path, "--follow", "--url", url, "--stream", stream, output=tmp_path / "said"):
        eventually(lambda: "An earlier release sent 18 rows" in (tmp_path / "said.errors").read_text())
