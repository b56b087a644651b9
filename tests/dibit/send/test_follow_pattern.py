"""`dibit send --follow` of a pattern, and of a file that is not kept open, as on Windows."""

import gzip
import os
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from dibit._send.destination import Destination
from dibit._send.following import Follower
from dibit_sensor.recordings import ReadOptions, tail
from support.tools import eventually, rows_in, run, running

pytestmark = pytest.mark.slow


class Logs:
    """Row k has x = k, so the mean shows that the rows which were counted are the right ones."""

    def __init__(self, folder, url, client, stream):
        self.folder, self.client, self.stream = folder, client, stream
        self.flags = ["send", folder / "log_*", "--url", url, "--stream", stream, "--frame-rows", 2]
        self.names, self.rows = "time,x,y", 0

    def write(self, name, rows, again=0):
        path = self.folder / name
        names = path.read_text().split()[0] if path.exists() else self.names
        text = "" if path.exists() else names + "\n"
        for k in range(self.rows - again, self.rows + rows):
            row = {"time": 1_700_000_000 + k, "x": k, "y": k % 3}
            text += ",".join(str(row[name]) for name in names.split(",")) + "\n"
        self.rows += rows
        with path.open("a") as file:
            file.write(text)

    def assert_counted(self):
        eventually(lambda: rows_in(self.client, self.stream) >= self.rows, 30)
        estimate = self.client.estimate(self.stream)
        assert (estimate.n, estimate.mean[0]) == (self.rows, pytest.approx((self.rows - 1) / 2))

    @contextmanager
    def followed(self):
        with running(*self.flags, "--follow", "--max-delay", 0.05, output=self.folder / "said"):
            yield
            self.assert_counted()


@pytest.fixture
def logs(tmp_path, url, client, stream, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return Logs(tmp_path, url, client, stream)


@pytest.mark.parametrize("names", ["time,x,y", "x,y"])
def test_new_files_are_taken_up_while_it_runs_and_after_a_kill(logs, tmp_path, names):
    logs.names = names
    with logs.followed():
        logs.write("log_9.csv", 5)
        logs.assert_counted()
        logs.names = names.replace("x,y", "y,x")
        logs.write("log_10.csv", 0)
        logs.write("log_9.csv", 3)
        logs.assert_counted()
        logs.write("log_10.csv", 4)
        logs.assert_counted()
        logs.write("log_10.csv", 3)
    logs.write("log_10.csv", 2)
    (tmp_path / "log_10.csv.gz").write_bytes(gzip.compress((tmp_path / "log_10.csv").read_bytes()))
    (tmp_path / "log_10.csv").unlink()
    (tmp_path / "log_9.csv").unlink()
    logs.write("log_11.csv", 5)
    logs.write("log_12.csv", 5)
    with logs.followed():
        logs.assert_counted()
        logs.write("log_12.csv", 2)
    assert "already sent" in run(*logs.flags).stdout


@pytest.mark.parametrize("flags", [("--sample-rate", 1), ("--every", "1s")], ids=str)
def test_rows_that_go_by_their_times_count_once_after_a_kill(logs, flags):
    logs.flags += flags
    for name in ("log_1.csv", "log_2.csv"):
        before = logs.rows
        logs.write(name, 40)
        with running(*logs.flags, "--follow", "--max-delay", 0.05, output=logs.folder / "said"):
            eventually(lambda before=before: rows_in(logs.client, logs.stream) > before + 5)
        logs.write(name, 5)
    run(*logs.flags)
    logs.assert_counted()


def test_it_carries_on_from_a_plain_send_past_overlaps_and_a_bad_file(logs, tmp_path):
    logs.flags += ["--spool", tmp_path / "spool"]
    logs.write("log_1.csv", 10)
    run(*logs.flags)
    logs.write("log_1.csv", 5)
    (tmp_path / "log_0.csv").write_bytes(bytes(range(256)) * 20)
    with logs.followed():
        logs.assert_counted()
        logs.write("log_2.csv", -3, again=6)
        eventually(
            lambda: (
                "Following " + str(tmp_path / "log_2") in (tmp_path / "said").read_text().replace("\n", "")
            )
        )
        logs.write("log_2.csv", 8)
    assert "log_0.csv" in (tmp_path / "said.errors").read_text().replace("\n", "")


def test_following_one_of_the_files_alone_is_warned_of(logs, tmp_path):
    logs.write("log_1.csv", 10)
    run(*logs.flags)
    logs.write("log_1.csv", 5)
    logs.flags[1] = tmp_path / "log_1.csv"
    with running(*logs.flags, "--follow", "--max-delay", 0.05, output=tmp_path / "said"):
        eventually(lambda: rows_in(logs.client, logs.stream) > 10, 30)
    assert 'from "log" already' in " ".join((tmp_path / "said.errors").read_text().split())


def test_a_file_that_is_closed_between_reads_is_followed_through_rotation(logs, url, tmp_path, monkeypatch):
    monkeypatch.setattr(tail, "STAYS_OPEN", False)
    path, stop = tmp_path / "log.csv", threading.Event()

    def progress(*_):
        if stop.is_set():
            raise ZeroDivisionError

    def follow():
        to = Destination(url, logs.stream, None, {"frame_rows": 2, "max_delay": 0.05})
        with suppress(ZeroDivisionError):
            Follower(path, ReadOptions(), to, lambda _: None, progress).run()

    def is_open():
        return str(path) in [os.path.realpath(link) for link in Path("/proc/self/fd").glob("*")]

    logs.write("log.csv", 5)
    (thread := threading.Thread(target=follow, daemon=True)).start()
    logs.assert_counted()
    eventually(lambda: not is_open(), 5)
    path.rename(tmp_path / "log.csv.1")
    logs.write("log.csv.1", 3)
    logs.write("log.csv", 4)
    logs.assert_counted()
    path.unlink()
    logs.write("log.csv", 4)
    logs.assert_counted()
    stop.set()
    logs.write("log.csv", 1)
    thread.join(30)
    assert not thread.is_alive()
