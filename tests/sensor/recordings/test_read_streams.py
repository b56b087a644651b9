import gzip
import io
import os
import subprocess
import sys
import threading
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dibit_sensor.recordings import open_recording, source
from support.reading import read, save

posix = pytest.mark.skipif(os.name != "posix", reason="needs named pipes and terminals")


@contextmanager
def live(folder, first):
    """A recording on a named pipe that stays open, so that waiting for more would never end."""
    os.mkfifo(path := folder / "port")
    with os.fdopen(os.open(path, os.O_RDWR), "wb", buffering=0) as pipe:
        pipe.write(first)
        with open_recording(path) as recording:
            yield recording, recording.chunks(), pipe.write


def arrive_slowly(tmp_path, monkeypatch, lines):
    gather = source.Source.gather

    def one_line_at_a_time(self):
        (tmp_path / "port").write_bytes(lines.pop(0))
        gather(self)

    monkeypatch.setattr(source.Source, "gather", one_line_at_a_time)


@pytest.fixture(autouse=True)
def short_pause(monkeypatch):
    monkeypatch.setattr(source, "PAUSE", 0.02)
    monkeypatch.setattr(source, "QUIET", 0.05)


@posix
@pytest.mark.parametrize(
    ("first", "later"),
    [
        (b"x,y,z\n1.5,2,3\n", b"4,5,6\n"),
        (b"x;y;z\r1,5;2;3\r", b"\n4;5;6\r"),
        (b"5,3\r\n1.5,2,3\r\n4,", b"5,6\r\n"),
        (b"\xff\0\x02\x8c\x01\x03rst:0x1 (POWERON),boot:0x13\nIMU v2 at 100 Hz\n1.5 2 3\n", b"4 5 6\n"),
        (b'":3}\n{"x":1.5,"y":2,"z":3}\n', b'{"x":4,"y":5,"z":6}\n'),
        (b"1.5,2,3\n", b"4,5,6\n"),
        (b"Booting\n5,3\n1.5,2,3\n", b"4,5,6\n"),
        (b"Ready\nx,y,z\n1.5,2,3\n", b"Ready\nx,y,z\n4,5,6\n"),
    ],
)
def test_a_row_is_given_as_it_arrives(tmp_path, first, later):
    with live(tmp_path, first) as (recording, chunks, write):
        assert next(chunks).rows.tolist() == [[1.5, 2, 3]]
        write(later)
        assert next(chunks).rows.tolist() == [[4, 5, 6]]
        assert recording.progress() is None


@posix
def test_a_slow_banner_is_not_taken_for_rows(tmp_path, monkeypatch):
    lines = [b"Calibrating 1 of 2\n", b"Calibrating 2 of 2\n", b"x,y\n", b"1.5,2\n"]
    arrive_slowly(tmp_path, monkeypatch, lines)
    with live(tmp_path, b"") as (recording, chunks, _):
        assert (recording.channels, next(chunks).rows.tolist()) == (["x", "y"], [[1.5, 2]])


@posix
def test_a_stream_may_show_a_channel_and_its_decimal_mark_late(tmp_path):
    with live(tmp_path, b"a;late;state\n1;;off\n") as (recording, chunks, write):
        assert_array_equal(next(chunks).rows, [[1, np.nan]])
        write(b"2;2,5;7\n")
        assert next(chunks).rows.tolist() == [[2, 2.5]]
        assert '"state" was left out' in recording.notes[0]


@posix
def test_a_serial_port_loses_the_line_that_it_was_opened_in():
    import tty

    board, port = os.openpty()
    tty.setraw(port)
    os.write(board, b"3.5,2\r\n123.5,2\r\n124.5,3\r\n")
    with open_recording(os.ttyname(port)) as recording:
        chunks = recording.chunks()
        assert next(chunks).rows.tolist() == [[123.5, 2], [124.5, 3]]
        os.close(board)
        assert not list(chunks)
    os.close(port)


def content(kind, rows):
    values = np.random.default_rng(0).normal(size=(1000, 4))
    if kind in "CF":
        np.save(buffer := io.BytesIO(), np.tile(values, (rows // 1000, 1)).copy(order=kind))
        return buffer.getvalue()
    if kind == "json":
        return "".join(f'{{"a":{a},"b":{b},"pad":"{"x" * 200}"}}\n' for a, b, _, _ in values).encode() * (
            rows // 8000
        )
    text = "".join("2024-01-31 10:00:00," + ",".join(map(str, row)) + "\n" for row in values)
    data = ("time,a,b,c,d\n" + text * (rows // 2000)).encode()
    return gzip.compress(data, 1) if kind == "gzip" else data


@posix
@pytest.mark.parametrize("kind", ["csv", "gzip", "json", "C", "F"])
def test_a_pipe_reads_as_the_file_does_beyond_its_preview(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(source, "MAX_PREVIEW", 100_000)
    data = content(kind, 16_000)
    os.mkfifo(path := tmp_path / "pipe")
    writer = threading.Thread(target=path.write_bytes, args=[data], daemon=True)
    writer.start()
    np.testing.assert_equal(vars(read(path)), vars(read(save(tmp_path, data))))
    writer.join()


def test_standard_input():
    script = (
        "from dibit_sensor.recordings import open_recording\n"
        "with open_recording('-') as r: print(r.name, r.channels, [c.rows.tolist() for c in r.chunks()])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input=b"a,b\n1,2\n", capture_output=True, check=True
    )
    assert done.stdout.decode().strip() == "standard input ['a', 'b'] [[[1.0, 2.0]]]"


@pytest.mark.parametrize(
    ("kind", "small"), [("csv", 4_000), ("gzip", 4_000), ("json", 8_000), ("C", 40_000), ("F", 40_000)]
)
@pytest.mark.slow
def test_memory_is_flat(tmp_path, monkeypatch, kind, small):
    # Small blocks, so that a small file already has several.
    monkeypatch.setattr(source, "BLOCK", 1 << 15)
    peaks = []
    for rows in (small, 10 * small):
        path = save(tmp_path, content(kind, rows))
        tracemalloc.start()
        with open_recording(path) as recording:
            progress = [recording.progress() for _ in recording.chunks()]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert progress == sorted(progress) and progress[0] < progress[-1] == 1
    assert peaks[1] < 1.3 * peaks[0]


@posix
@pytest.mark.parametrize("bad", [b"offline", b"4,ERR", b"4,5,6", b"4,inf", b"\xfe\xff4"])
@pytest.mark.parametrize("row", [b"%d,%d\n", b'{"x":%d,"y":%d}\n', b"x:%d,y:%d\n"])
def test_a_bad_line_of_a_live_source_is_skipped_and_counted(tmp_path, row, bad):
    with live(tmp_path, row % (1, 2) + row % (5, 3)) as (recording, chunks, write):
        assert len(next(chunks).rows) == 2
        write((bad + b"\n") * 12 + row % (7, 8))
        assert next(chunks).rows.tolist() == [[7, 8]]
        told = [note for note in recording.notes if "bad line" in note]
        assert recording.skipped == 12 and "line 3" in told[0] and len(told) <= 4


@posix
def test_a_bad_time_in_a_live_source_costs_one_row(tmp_path):
    with live(tmp_path, b"at,x\n2024-01-31 10:00:00,1.5\n") as (recording, chunks, write):
        first = next(chunks).times[0]
        write(b"2024-0,2\n2024-01-31 10:00:02,3\n")
        assert (next(chunks).times - first).tolist() == [2]
        write(b"2024-01-31 10:00:03,4\n")
        assert next(chunks).rows.tolist() == [[4]] and recording.skipped == 1


@posix
def test_a_live_long_table_waits_for_its_names_and_gives_each_row_when_it_is_whole(tmp_path, monkeypatch):
    lines = [b"time,name,value\n1,a,1.5\n", b"1,b,2\n", b"2,a,3\n", b"2,b,4\n"]
    arrive_slowly(tmp_path, monkeypatch, lines)
    with live(tmp_path, b"") as (recording, chunks, write):
        assert (recording.channels, next(chunks).rows.tolist()) == (["a", "b"], [[1.5, 2], [3, 4]])
        write(b"3,b,6\n3,c,0\n4,a,7\n4,b,8\n")
        assert_array_equal(next(chunks).rows, [[np.nan, 6], [7, 8]])
        assert 'left out, such as "c"' in recording.notes[-1]


@posix
def test_a_second_device_in_a_live_source_is_noted(tmp_path):
    with live(tmp_path, b"device,x,y\nP1,1.5,2\n") as (recording, chunks, write):
        next(chunks)
        write(b"P2,50,60\n")
        next(chunks)
        assert "--sensor-column device" in recording.notes[-1]
