"""`dibit send --follow`, with a real process that is killed and a file that is rotated."""

import gzip
import shutil
from contextlib import contextmanager

import pytest

from support.tools import eventually, rows_in, run, running

HEADER = "time,x,y\n"


class Log:
    """Row k has x = k, so the mean shows that the rows which were counted are the right ones."""

    def __init__(self, folder, url, client, stream):
        self.path, self.rows = folder / "log.csv", 0
        self.flags = ["send", self.path, "--url", url, "--stream", stream, "--frame-rows", "2"]
        self._client, self._stream = client, stream

    def write(self, rows, before="", path=None):
        lines = (f"{1_700_000_000 + k},{k},{k % 3}\n" for k in range(self.rows, self.rows + rows))
        self.rows += rows
        with (path or self.path).open("a") as file:
            file.write(before + "".join(lines))

    def assert_counted(self):
        eventually(lambda: rows_in(self._client, self._stream) >= self.rows)
        estimate = self._client.estimate(self._stream)
        assert (estimate.n, estimate.mean[0]) == (self.rows, pytest.approx((self.rows - 1) / 2))

    @contextmanager
    def followed(self):
        output = self.path.with_name("said")
        with running(*self.flags, "--follow", "--max-delay", 0.05, output=output):
            yield
            self.assert_counted()
        self.said = output.read_text()


@pytest.fixture
def log(tmp_path, url, client, stream, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return Log(tmp_path, url, client, stream)


def test_restarts_half_lines_and_bad_lines(log, tmp_path):
    log.write(5, HEADER)
    run(*log.flags)
    with log.followed():
        eventually(lambda: list(tmp_path.glob("state/dibit/*.json")))
        log.write(3, "offline\n")
        log.write(0, "1700000008,")
    assert "Skipped a bad line (1 so far)" in log.said
    with log.followed():
        log.rows += 1
        log.write(4, "8,2\n")
    assert "Carrying on after 8 rows" in log.said


def test_a_restart_needs_no_state(log, tmp_path):
    for before in (HEADER, ""):
        log.write(5, before)
        with log.followed():
            pass
        shutil.rmtree(tmp_path / "state")


def test_rotation_while_it_runs(log, tmp_path):
    with log.followed():
        log.write(5, HEADER)
        log.assert_counted()
        # Renamed, and written to a little longer.
        log.path.rename(tmp_path / "log.csv.1")
        log.write(2, path=tmp_path / "log.csv.1")
        log.write(3, HEADER)
        log.assert_counted()
        # Copied with rows that may not have been read yet, then emptied. No header follows.
        log.write(2)
        shutil.copy(log.path, tmp_path / "log.csv.2")
        log.path.write_text("")
        log.write(9)
        log.assert_counted()
        # Replaced by a longer copy of itself.
        shutil.copy(log.path, tmp_path / "new")
        log.write(2, path=tmp_path / "new")
        (tmp_path / "new").replace(log.path)


def test_rotation_while_it_is_stopped(log, tmp_path):
    log.write(5, HEADER)
    with log.followed():
        pass
    log.write(2)
    (tmp_path / "log.csv.2.gz").write_bytes(gzip.compress(log.path.read_bytes()))
    log.path.unlink()
    log.write(3, HEADER, tmp_path / "log.csv.1")
    (tmp_path / "log_2.csv").write_text(HEADER + "1700000000,999,999\n")
    log.write(4, HEADER)
    with log.followed():
        pass


def test_files_that_begin_alike_are_different_runs(log, client, stream, tmp_path):
    log.path.write_text("x,y\n0,0\n1,5\n")
    log.rows = 2
    with log.followed():
        log.assert_counted()
        log.path.rename(tmp_path / "log.csv.1")
        log.path.write_text("x,y\n0,0\n5,1\n")
        log.rows = 4


def test_what_cannot_be_followed(log):
    assert "--follow takes a file" in run("send", "-", "--stream", "s", "--follow", status=1).stderr
