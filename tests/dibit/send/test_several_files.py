"""`dibit send` of several files: each row once, whatever the files share and however often they are sent."""

import gzip
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from dibit import InputError
from dibit._send import sending
from dibit._send.destination import Destination
from dibit._send.several import patterns
from dibit._send.several import sending as several
from dibit_sensor.recordings import ReadOptions, source
from support.tools import rows_in, run

START = 1_700_000_000


def lines(numbers, names="time,x,y", shift=0):
    """Row k has x = k, so that the count, the mean and the variance show which rows were counted."""
    rows = (
        {"time": START + k, "x": k + shift, "y": k * 7 % 5, "z": k % 3, "node": "ab"[k % 2]} for k in numbers
    )
    return (
        names + "\n" + "".join(",".join(str(row[name]) for name in names.split(",")) + "\n" for row in rows)
    )


class Folder:
    def __init__(self, path, url, client, stream):
        self.path, self.url, self.client, self.stream = path, url, client, stream
        # Frames this short are exact.
        self.settings = {"frame_rows": 4}

    def write(self, name, text):
        (self.path / name).parent.mkdir(exist_ok=True)
        (self.path / name).write_bytes(
            gzip.compress(text.encode()) if name.endswith(".gz") else text.encode()
        )

    def send(self, *names, progress=lambda *_: None, refill=False, **options):
        def show(plan, notes):
            self.order = [Path(job.file.path).name for job in plan.jobs]
            self.notes = "\n".join(notes)

        to = Destination(self.url, self.stream, None, self.settings)
        matches = patterns.expand([str(self.path / name) for name in names or ["*.csv*"]])
        sent = several.send(matches, ReadOptions(**options), to, "log", show, progress, refill)
        return sent.rows - sent.earlier

    def send_alone(self, name):
        quiet = {"opened": lambda _: None, "progress": lambda *_: None}
        sending.send(
            str(self.path / name), ReadOptions(), self.url, self.stream, None, **quiet, **self.settings
        )

    def refuses(self, match, *names, **options):
        before = rows_in(self.client, self.stream)
        with pytest.raises(InputError, match=match):
            self.send(*names, **options)
        assert rows_in(self.client, self.stream) == before

    def has(self, numbers, **choice):
        estimate = self.client.estimate(self.stream, centred=True, **choice)
        x = estimate.channels.index("x")
        assert (estimate.n, estimate.mean[x]) == (len(numbers), pytest.approx(np.mean(numbers)))
        return estimate

    def lose_receipts(self):
        shutil.rmtree(self.path / "state")


@pytest.fixture
def folder(tmp_path, url, client, stream, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return Folder(tmp_path, url, client, stream)


@pytest.mark.slow
def test_overlaps_copies_and_reruns(folder):
    folder.write("a.csv", lines(range(20, 40)))
    folder.write("b.csv", lines(range(10, 25), "y,time,x"))
    folder.write("c.csv.gz", lines(range(20, 40)))
    folder.write("d.csv", lines(range(30, 35)))
    folder.write("empty.csv", "")
    folder.write("names.csv", "time,x,y\n")
    assert folder.send("*.csv*", "a.csv") == 30
    assert folder.order == ["b.csv", "a.csv", "d.csv"]
    assert "empty.csv" in folder.notes and "names.csv" in folder.notes
    folder.has(range(10, 40))
    folder.lose_receipts()
    assert folder.send() == 0
    folder.write("earlier.csv", lines(range(15)))
    folder.write("later.csv", lines(range(39, 50)))
    assert folder.send() == 20
    folder.send_alone("c.csv.gz")
    folder.has(range(50))
    folder.client.delete_stream(folder.stream)
    assert folder.send() == 50


@pytest.mark.parametrize("names", ["time,x,y", "x,y"])
def test_a_file_that_grows_and_is_rotated(folder, names):
    folder.write("log.csv", lines(range(10), names))
    folder.send_alone("log.csv")
    folder.write("log.csv", lines(range(15), names))
    assert folder.send() == 5
    folder.write("log.csv.1.gz", lines(range(22), names))
    folder.write("log.csv", lines(range(22, 30), names))
    folder.write("backup.csv", lines(range(18), names))
    assert folder.send() == 15
    folder.send_alone("log.csv.1.gz")
    folder.has(range(30))


@pytest.mark.parametrize("settings", [{}, {"sample_rate": 1}], ids=str)
def test_a_shell_leaves_one_growing_file_and_then_two(folder, settings):
    folder.settings |= settings
    for rows in (10, 15, 22):
        folder.write("log_1.csv", lines(range(rows)))
        folder.send_alone("log_1.csv")
    folder.has(range(22))
    folder.write("log_1.csv", lines(range(26)))
    folder.write("log_2.csv", lines(range(26, 30)))
    assert folder.send("log_1.csv", "log_2.csv") == 8
    folder.has(range(30))


def test_a_grown_file_with_no_dates_is_warned_of_when_sent_alone(folder, caplog):
    for rows in (10, 15):
        assert "counted again" not in caplog.text
        folder.write("log.csv", lines(range(rows), "x,y"))
        folder.send_alone("log.csv")
    assert "counted again" in caplog.text
    folder.has([*range(10), *range(15)])


def test_a_file_that_was_sent_alone_with_no_receipt_and_has_grown_is_warned_of(folder, caplog):
    for name, numbers in (("log_1.csv", range(10)), ("log_2.csv", range(10, 20))):
        folder.write(name, lines(numbers))
        folder.send_alone(name)
    folder.lose_receipts()
    folder.write("log_3.csv", lines(range(30, 40)))
    folder.send("log_1.csv", "log_3.csv")
    assert "counted again" not in caplog.text
    folder.write("log_2.csv", lines(range(10, 30)))
    folder.send()
    assert 'rows from "log_2" that' in caplog.text


def test_a_refill_counts_once_though_the_file_grows(folder):
    folder.write("a.csv", lines(range(20)))
    folder.send()
    erased = folder.client.erase(folder.stream, START + 4, START + 11)
    assert folder.send(refill=True) == erased > 0
    folder.write("a.csv", lines(range(30)))
    assert [folder.send(), folder.send(refill=True)] == [10, 0]
    folder.has(range(30))


def test_a_second_correction_does_not_refill_the_first_period_again(folder, caplog):
    wrong = lines(range(40)).replace(",6,", ",888,")
    folder.write("a.csv", wrong.replace(",22,", ",999,"))
    folder.send()
    for text, since in ((wrong, 20), (lines(range(40)), 4)):
        erased = folder.client.erase(folder.stream, START + since, START + since + 3)
        folder.write("a.csv", text)
        assert folder.send(refill=True) == erased
    assert "has changed since it refilled" in caplog.text
    folder.has(range(40))


def test_exports_that_replace_each_other(folder):
    for start in (0, 10, 20):
        folder.write("export.csv", lines(range(start, start + 25)))
        folder.send()
        assert folder.send() == 0
    folder.has(range(45))
    folder.write("export.csv", lines(range(40, 60), shift=100))
    folder.refuses("the period of .*export.csv when that was sent")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*online scheme assumes zero")
@pytest.mark.parametrize("steps", [3, 8])
@pytest.mark.parametrize("settings", [{}, {"sample_rate": 1}, {"scheme": "online"}], ids=str)
def test_an_interruption_and_then_more_files(folder, monkeypatch, steps, settings):
    monkeypatch.setattr(source, "BLOCK", 150)
    folder.settings |= settings

    def send_until(left):
        def interrupt(step, _):
            nonlocal left
            left -= step == "Sending"
            if not left:
                raise ZeroDivisionError

        with pytest.raises(ZeroDivisionError):
            folder.send(progress=interrupt)

    folder.write("b.csv", lines(range(20, 60)))
    folder.write("c.csv", lines(range(50, 90)))
    send_until(steps)
    folder.write("a.csv", lines([*range(40), *range(90, 95)]))
    send_until(4)
    folder.send()
    folder.has(range(95))


def test_columns_that_come_and_go(folder):
    folder.write("a.csv", lines(range(10)))
    folder.write("b.csv", lines(range(8, 20), "z,y,x,time"))
    folder.send()
    assert folder.has(range(20)).counts.diagonal().tolist() == [20, 20, 10]
    folder.write("c.csv", lines(range(20, 30), "time,x,y,z").replace("z", "w"))
    folder.refuses('has "w" where .* has "z"')
    folder.write("c.csv", f"time,x,y,z,w\n{START + 20},20,1,2,3\n")
    folder.send()
    assert '"w" left out' in folder.notes
    folder.has(range(21))


def test_guesses_are_shared(folder):
    folder.write("a.csv", "Exported 1\nwhen;x;index\n02/03/2024;1,000;7\n")
    folder.write("b.csv", "Exported 2\nwhen;x;index\n13/02/2024;2,5;1\n14/02/2024;2,5;2\n15/02/2024;2;3\n")
    folder.refuses("either of two numbers", "a.csv*")
    folder.refuses("which field is the day", "a.csv*", decimal=",")
    folder.send()
    assert folder.order == ["b.csv", "a.csv"]
    assert folder.notes.count("Skipped line 1") == 1 and "and 1 more" in folder.notes
    estimate = folder.has([1, 2.5, 2.5, 2])
    assert (estimate.channels, estimate.span[1]) == (["x"], 1709337600)
    folder.write("c.csv", "when;x;index\n02/16/2024;2,5;1\n")
    folder.refuses('--date-order "dmy", and .*c.csv with "mdy"')


def test_one_bad_file_stops_all(folder):
    folder.write("a.csv", lines(range(10)))
    folder.write("b.csv", lines(range(10, 20)) + f"{START + 20},oops,1\n")
    folder.write("c.csv", lines(range(10), "x,y"))
    folder.refuses(r"(?s)b.csv, line 12.*c.csv: its times.*2 of 3 files")
    folder.refuses("no such file", "a.csv", "absent.csv")
    folder.refuses("No file matches", "a.csv", "absent*.csv")


def test_a_file_for_each_sensor(folder):
    for name, shift in (("north", 0), ("south", 100)):
        folder.write(f"{name}_1.csv", lines(range(10), shift=shift))
        folder.write(f"{name}_2.csv", lines(range(5, 20), shift=shift))
    folder.refuses(r"different rows for .*\{sensor\}")
    assert folder.send("{sensor}_*.csv") == 40
    folder.has(range(100, 120), sensor="south")


def test_an_array_from_a_file_for_each_sensor(folder):
    for name in "xy":
        folder.write(f"{name}/1.csv", lines(range(12), f"time,{name}"))
        folder.write(f"{name}/2.csv", lines(range(8, 24), f"time,{name}"))
    folder.refuses("create-array", "{sensor}/*.csv")
    folder.client.create_array(folder.stream, {"x": ["x"], "y": ["y"]})
    folder.refuses("same row numbers", "{sensor}/*.csv")
    folder.settings["sample_rate"] = 1
    folder.send("{sensor}/*.csv")
    assert (folder.has(range(24)).counts == 24).all()


def test_devices_in_a_column(folder):
    folder.write("a.csv", lines(range(20), "time,node,x,y"))
    folder.write("b.csv", lines(range(11, 30), "time,node,x,y"))
    assert [folder.send(sensor_column="node") for _ in range(2)] == [30, 0]
    folder.has(range(0, 30, 2), sensor="a")


def test_rows_alike_by_chance_where_coarse_times_meet(folder):
    folder.write("a.csv", f"time,x\n{START},1\n{START + 1},2\n{START + 1},2\n{START + 1},3\n")
    folder.write("b.csv", f"time,x\n{START + 1},2\n{START + 1},4\n{START + 2},5\n")
    folder.send()
    folder.has([1, 2, 2, 3, 2, 4, 5])


def test_long_tables_that_overlap_and_grow(folder):
    def long(numbers):
        rows = (f"{START + k},x,{k}\n{START + k},y,{k % 3}\n" for k in numbers)
        return "time,name,value\n" + "".join(rows)

    folder.write("a.csv", long(range(20)))
    folder.write("b.csv", long(range(15, 30)))
    assert folder.send() == 30
    folder.write("b.csv", long(range(15, 40)))
    assert [folder.send(), folder.send()] == [10, 0]
    folder.has(range(40))


def test_files_with_only_a_rate_lie_end_to_end_as_they_were_written(folder):
    for name, start in (("b.csv", 0), ("a.csv", 20)):
        folder.write(name, lines(range(start, start + 20), "x,y"))
        os.utime(folder.path / name, (START, START + start))
    folder.settings["sample_rate"] = 0.001
    assert [folder.send(), folder.send()] == [40, 0]
    first, last = folder.has(range(40)).span
    assert (folder.order, last - first) == (["b.csv", "a.csv"], pytest.approx(39_000, abs=500))


def test_corrected_files_refill_an_erased_period(folder):
    folder.write("a.csv", lines(range(20)))
    folder.write("b.csv", lines(range(16, 40)).replace(",22,", ",999,"))
    folder.send()
    assert folder.client.erase(folder.stream, START + 12, START + 28) == 17
    folder.write("b.csv", lines(range(16, 40)))
    assert folder.send() == 0 and "--refill" in folder.notes
    assert [folder.send(refill=True), folder.send(refill=True), folder.send()] == [17, 0, 0]
    folder.has(range(40))


def test_brackets_are_a_name_before_they_are_a_choice(folder):
    for name in ("log[1].csv", "log1.csv", "log2.csv", "old [a]/log3.csv"):
        folder.write(name, "")

    def found(name):
        return [Path(match.path).name for match in patterns.expand([str(folder.path / name)])]

    assert found("log[1].csv") == ["log[1].csv"]
    assert found("log[12].csv") == ["log1.csv", "log2.csv"]
    assert found("old [a]/*.csv") == found("**/log3.csv") == ["log3.csv"]


@pytest.mark.slow
def test_the_command(folder):
    folder.write(f"{folder.stream}_2023-11-14.csv", lines(range(20)))
    folder.write(f"{folder.stream}_2023-11-15.csv", lines(range(15, 30), "time,x,y,z"))
    names = sorted(path.name for path in folder.path.glob("*.csv"))

    def send(*arguments, status=0):
        done = run("send", *arguments, "--url", folder.url, cwd=folder.path, status=status)
        return " ".join((done.stdout + done.stderr).split())

    said = send("*.csv", "--dry-run")
    assert "30 rows" in said and "z 20 0 2" in said and all(name in said for name in names)
    said = send(*names)
    assert "Left out 5 rows" in said and f'Sent 30 rows to "{folder.stream}"' in said
    assert "already sent" in send(f"{folder.stream}_*.csv")
    assert "--stream NAME" in send("*.csv", status=1)
    assert "Quote a pattern" in send(*names, "--follow", status=1)
    assert send(*names, "no.csv", "nor.csv", "--dry-run", status=1).count("Error:") == 3
    assert "Send it alone" in send(names[0], "-", status=1)
