"""Serial ports through a pty, and the exit codes that a service manager goes by."""

import os

import pytest

from support.tools import eventually, free_port, rows_in, run

pytest.importorskip("serial")
tty = pytest.importorskip("tty")
pytestmark = pytest.mark.slow


class Board:
    """A pty under a name that outlasts it, as /dev/serial/by-id has."""

    def __init__(self, path):
        self.path = path

    def plug(self):
        self._board, self._port = os.openpty()
        tty.setraw(self._port)
        self.path.symlink_to(os.ttyname(self._port))

    def write(self, data):
        os.write(self._board, data)

    def unplug(self):
        self.path.unlink()
        os.close(self._board)
        os.close(self._port)


def test_a_port_is_waited_for_and_opened_again_with_no_torn_line_counted(
    command, url, client, stream, tmp_path
):
    board = Board(tmp_path / "port")
    process = command(
        "send", board.path, "--baud", 115200, "--url", url, "--stream", stream, "--max-delay", 0.1
    )
    eventually(lambda: "Waiting for" in process.said())
    connections = [
        b"a,bb\r\n101,201\r\n102,202\r\n103,2",
        b"3,203\r\n103,203\r\na,bb\r\n104,204\r\n",
        b"bb,a\r\n205,105\r\n206,106\r\n",
        b"b,a\r\n\xff\xfeboot\r\n207,107\r\n208,108\r\n",
    ]
    for count, data in enumerate(connections, 1):
        board.plug()
        eventually(lambda count=count: process.said().count("is open") == count)
        board.write(data)
        eventually(lambda count=count: rows_in(client, stream) == 2 * count)
        if count == 1:
            assert "Another program" in run("send", board.path, "--baud", 9600, "--url", url, status=1).stderr
        board.unplug()
        eventually(lambda count=count: process.said().count("Waiting for it to come back") == count)
    assert process.stop() == 0
    estimate = client.estimate(stream)
    assert (estimate.channels, estimate.n, estimate.mean.tolist()) == (["a", "bb"], 8, [104.5, 204.5])
    assert '"103,2"' in process.said() and '"3,203"' in process.said()


def test_a_device_that_hangs_up_is_a_failure_after_its_rows_are_sent(command, url, client, stream, tmp_path):
    board = Board(tmp_path / "port")
    board.plug()
    board.write(b"a,b\n1,2\n3,4\n5,")
    process = command("send", board.path, "--url", url, "--stream", stream, "--max-delay", 600)
    eventually(lambda: "Took 2" in process.said())
    board.unplug()
    assert process.wait() == 1
    assert "hung up" in process.said()
    assert client.estimate(stream).n == 2


@pytest.mark.parametrize("ending", ["close", "stop", "outage", "outage with a spool"])
def test_a_pipe_is_flushed_when_it_ends_or_is_stopped(command, url, client, stream, tmp_path, ending):
    os.mkfifo(tmp_path / "pipe")
    flags = ["--every", "10s", "--max-delay", 600, "--stream", stream]
    flags += (
        ["--url", f"http://127.0.0.1:{free_port()}", "--timeout", 0.1]
        if "outage" in ending
        else ["--url", url]
    )
    flags += ["--spool", tmp_path / "spool"] if "spool" in ending else []
    process = command("send", tmp_path / "pipe", *flags)
    with (tmp_path / "pipe").open("w", buffering=1) as pipe:
        pipe.write("time,a\n1700000000,1.5\n1700000001,2.5\n1700000010,6\n")
        eventually(lambda: "Took 1" in process.said())
        if ending != "close":
            pipe.write("1700000011,8\n1700000012,1")
            pipe.flush()
            assert process.stop() == (1 if ending == "outage" else 0)
    if "spool" in ending:
        run("spool", "send", tmp_path / "spool", "--url", url)
    if ending == "close":
        assert process.wait() == 0
    if ending != "outage":
        assert client.estimate(stream).mean.tolist() == [4 if ending == "close" else 4.5]


def test_following_stops_cleanly_and_an_unfinished_file_does_not(command, url, client, stream, tmp_path):
    (tmp_path / "log.csv").write_text("a,b\n1,2\n3,4\n")
    process = command("send", tmp_path / "log.csv", "--url", f"http://127.0.0.1:{free_port()}")
    eventually(lambda: "Trying again" in process.said())
    assert process.stop() == 130
    flags = ["--url", url, "--stream", stream, "--spool", tmp_path / "spool", "--max-delay", 0.1]
    process = command("send", tmp_path / "log.csv", "--follow", *flags)
    eventually(lambda: rows_in(client, stream) == 2)
    assert process.stop() == 0


def test_a_port_that_never_came_stops_cleanly_and_one_that_did_can_be_tried_dry(command, url, tmp_path):
    board = Board(tmp_path / "port")
    process = command("send", board.path, "--baud", 9600, "--url", url)
    eventually(lambda: "Waiting for" in process.said())
    assert process.stop() == 0
    process = command("send", board.path, "--baud", 9600, "--dry-run")
    eventually(lambda: "Waiting for" in process.said())
    board.plug()
    eventually(lambda: "is open" in process.said())
    board.write(b"a,b\n1,2\n3,4\n")
    assert process.wait() == 0
    assert "2 rows" in process.said() and "Nothing was sent" in process.said()
    board.unplug()
