"""`dibit send --follow` on files that change their names, are cut, keep their newest rows, or are links."""

import gzip
import json
import os
from contextlib import contextmanager

import numpy as np
import pytest

from dibit._send import overlap
from dibit._send.state import State
from support.forking import fork
from support.tools import eventually, free_port, rows_in

pytestmark = pytest.mark.slow

START = 1_700_000_000


def lines(start, stop, names="time,x,y", header=True):
    """Row k has x = k and y = 1000 ± 1, so the means show that the right rows were counted."""
    rows = [
        {"time": START + k, "x": k, "y": 999 + k % 2 * 2, "z": -5, "node": "ab"[k % 2]}
        for k in range(start, stop)
    ]
    body = "".join(",".join(str(row[name]) for name in names.split(",")) + "\n" for row in rows)
    return f"{names}\n{body}" if header else body


class Log:
    def __init__(self, folder, url, client, stream):
        self.folder, self.path, self.output = folder, folder / "log.csv", folder / "output"
        self.url, self.client, self.stream = url, client, stream
        # Frames this short are exact.
        self.flags = ["--frame-rows", "4", "--max-delay", "0.05"]

    @property
    def said(self):
        return " ".join(self.output.read_text().split()) if self.output.exists() else ""

    def state(self):
        return list(self.folder.rglob("*.json"))

    def append(self, text):
        with self.path.open("a") as file:
            file.write(text)

    def rewrite(self, text):
        self.path.write_text(text)

    def replace(self, text):
        (self.folder / "new").write_text(text)
        (self.folder / "new").replace(self.path)

    def link(self, name, text):
        (self.folder / name).parent.mkdir(exist_ok=True, parents=True)
        (self.folder / name).write_text(text)
        (self.folder / "new").symlink_to(name)
        (self.folder / "new").replace(self.path)

    def has(self, rows):
        """Wait until the rows numbered below `rows`, or those listed, are all counted, and no others."""
        rows = np.arange(rows) if isinstance(rows, int) else np.array(rows)
        eventually(lambda: rows_in(self.client, self.stream) >= len(rows), 30)
        estimate = self.client.estimate(self.stream, centred=True)
        assert estimate.n == len(rows)
        assert estimate.mean[0] == pytest.approx(rows.mean()) and abs(estimate.mean[1] - 1000) <= 1
        return estimate

    @contextmanager
    def followed(self, url=None):
        arguments = ["send", str(self.path), "--follow", "--stream", self.stream, "--url", url or self.url]
        environment = os.environ | {"XDG_STATE_HOME": str(self.folder / "state")}
        process = fork(arguments + self.flags, environment, self.output, self.output)
        try:
            yield process
        finally:
            process.kill()
            process.join()
            print(self.said)
        assert "Traceback" not in self.said

    def step_by_step(self, stopped, *steps):
        """Each step changes the file, and gives the rows that must then be counted."""
        for some in [[step] for step in steps] if stopped else [steps]:
            first, *rest = some
            rows = first()
            with self.followed():
                self.has(rows)
                for step in rest:
                    self.has(step())


def step(write, text, rows):
    def change():
        write(text)
        return rows

    return change


@pytest.fixture
def log(tmp_path, url, client, stream):
    return Log(tmp_path, url, client, stream)


@pytest.fixture(params=["running", "killed", "killed, with a spool"])
def stopped(request, log):
    if "spool" in request.param:
        log.flags += ["--spool", str(log.folder / "spool")]
    return request.param != "running"


def test_a_renamed_channel_is_followed_under_its_old_header_and_its_new_one(log, stopped):
    def rename_and_append(text):
        log.client.rename_channel(log.stream, "x", "flow")
        log.append(text)

    log.step_by_step(
        stopped,
        step(log.rewrite, lines(0, 20), 20),
        step(rename_and_append, lines(20, 40, header=False), 40),
        step(log.replace, lines(0, 60).replace("x", "flow"), 60),
    )
    assert log.has(60).channels == ["flow", "y"]


def test_new_names_are_matched_and_outlast_truncation(log, stopped):
    log.step_by_step(
        stopped,
        step(log.append, lines(0, 4), 4),
        step(log.append, lines(4, 14, "time,z,y,x"), 14),
        step(log.append, lines(14, 18, "y,time,x"), 18),
        step(log.rewrite, lines(18, 24, "y,time,x", header=False), 24),
    )
    assert log.has(24).channels == ["x", "y"]


@pytest.mark.parametrize(
    ("how", "stopped"),
    [
        ("renamed", "running"),
        ("renamed", "killed, with a spool"),
        ("emptied", "running"),
        ("replaced", "running"),
        ("replaced", "killed"),
    ],
    indirect=["stopped"],
)
def test_a_cut_last_line_is_skipped_and_reported(log, stopped, how):
    def rotate(text):
        if how == "renamed":
            log.path.rename(log.folder / "log.csv.1")
        (log.replace if how == "replaced" else log.rewrite)(text)

    cut = lines(0, 6) + f"{START + 6},6,10"
    log.step_by_step(stopped, step(log.append, cut, 6), step(rotate, lines(6, 12), 12))
    assert log.has(12).covariance[1, 1] == pytest.approx(12 / 11)
    assert ("earlier file is gone" if stopped and how != "renamed" else "Skipped line 8") in log.said


def test_the_rest_of_a_cut_line_is_no_row_of_the_next_file(log, stopped):
    def rotate(text):
        log.path.rename(log.folder / "log.csv.1")
        log.rewrite(text)

    log.step_by_step(
        stopped,
        step(log.append, lines(0, 6, "x,y") + "10", 6),
        step(rotate, "77,999\n" + lines(6, 10, "x,y", header=False), 10),
        step(log.append, lines(10, 12, "x,y", header=False), 12),
    )


@pytest.mark.parametrize(("how", "names"), [("rewrite", "time,x,y"), ("replace", "x,y")])
def test_a_file_that_keeps_its_newest_rows(log, stopped, how, names):
    write = getattr(log, how)
    log.step_by_step(stopped, *(step(write, lines(k, k + 300, names), k + 300) for k in (0, 10, 20)))
    assert log.client.sensors(log.stream)[0]["runs"] == 1 and "gone" not in log.said


@pytest.mark.parametrize(
    "flags", [["--sample-rate", "1"], ["--sensor-column", "node"], ["--scheme", "online", "--warmup", "500"]]
)
def test_the_newest_rows_with_other_ways_of_sending(log, flags):
    log.flags += flags
    steps = [step(log.replace, lines(k, k + 40, "time,node,x,y"), k + 40) for k in (0, 7, 45)]
    log.step_by_step(False, *steps)


def test_the_newest_values_of_a_long_table(log):
    def table(start, stop):
        cells = [(START + k, *pair) for k in range(60) for pair in (("x", k), ("y", 1000))]
        return "time,name,value\n" + "".join("{},{},{}\n".format(*each) for each in cells[start:stop])

    log.step_by_step(False, step(log.rewrite, table(0, 40), 20), step(log.rewrite, table(11, 60), 30))


def test_rows_that_were_read_but_not_delivered_are_sent_from_the_next_file(log):
    log.step_by_step(True, step(log.rewrite, lines(0, 40), 40))
    log.rewrite(lines(10, 50))
    with log.followed(url=f"http://127.0.0.1:{free_port()}"):
        eventually(lambda: len(json.loads(log.state()[0].read_text())) == 2)
    log.step_by_step(True, step(log.rewrite, lines(20, 60), 60))


def test_a_rewrite_that_is_seen_half_done(log):
    log.rewrite(lines(0, 40))
    with log.followed():
        log.has(40)
        log.rewrite(lines(10, 20))
        eventually(lambda: log.said.count("Took 2 channels") > 1)
        log.append(lines(20, 50, header=False))
        log.has(50)


def test_a_rewrite_that_changes_counted_rows_sends_what_follows_them(log):
    edited = lines(10, 50).replace(f"{START + 30},30,", f"{START + 30},7,")
    log.step_by_step(False, step(log.rewrite, lines(0, 40), 40), step(log.replace, edited, 50))
    assert "changes to rows that are counted already" in log.said


def test_a_file_that_grows_at_the_top_is_refused(log):
    def newest_first(start, stop):
        header, *rows = lines(start, stop).splitlines(keepends=True)
        return header + "".join(reversed(rows))

    log.rewrite(newest_first(0, 40))
    with log.followed() as process:
        log.has(40)
        log.replace(newest_first(10, 50))
        eventually(lambda: process.exitcode)
    assert "new rows at the top" in log.said and log.has(40)


def test_rows_that_cannot_be_told_apart_are_warned_of(log):
    log.rewrite("x,y\n5,1000\n" + "0,1000\n" * 19)
    with log.followed():
        log.has([5] + [0] * 19)
        log.replace("x,y\n" + "0,1000\n" * 19 + "7,1000\n")
        log.has([5, 7] + [0] * 19)
    assert "which may be wrong" in log.said


def test_chance_makes_no_sure_overlap():
    random = np.random.default_rng(0)
    for levels in (2, 10, 100):
        for _ in range(100):
            old, new = np.repeat(random.integers(levels, size=(2, 100)), 3, axis=1).astype(np.uint64)
            found = overlap.find(old, new, 300, dated=False, pivoted=False)
            assert not (found and found.sure)
        assert overlap.find(old, np.append(old[90:], new), 300, False, False) == (210, True)


@pytest.mark.parametrize(
    ("name", "stopped"),
    [("2024-{}.csv", "running"), ("2024-{}.csv", "killed"), ("logs/2024-{}/a.csv", "killed, with a spool")],
    indirect=["stopped"],
)
def test_a_link_that_moves(log, stopped, name):
    def three_days(_):
        log.append(lines(4, 6, header=False))
        for day, text in {"01-31": lines(6, 9), "02-01": lines(9, 12)}.items():
            path = log.folder / name.format(day)
            path.parent.mkdir(exist_ok=True)
            path.write_text(text)
        path.with_suffix(".csv.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
        log.link(name.format("02-30"), lines(12, 14))

    log.link(name.format("01-29"), lines(90, 95))
    log.step_by_step(
        stopped,
        step(lambda text: log.link(name.format("01-30"), text), lines(0, 4), 4),
        step(three_days, "", 14),
        step(lambda text: log.link("other.csv", text), lines(14, 16), 16),
    )


def test_a_link_passes_no_other_device(log):
    def next_day(text):
        (log.folder / "2024-01-30_02.csv").write_text(lines(90, 95))
        log.link("2024-01-31_01.csv", text)

    log.link("2024-01-30_01.csv", lines(0, 4))
    log.step_by_step(False, lambda: 4, step(next_day, lines(4, 8), 8))
    assert "2024-01-30_02.csv" in log.said


def test_a_kill_while_it_catches_up_loses_no_file(log):
    log.rewrite(lines(0, 4))
    with log.followed():
        log.has(4)
        log.path.rename(log.folder / "log.csv.3")
        log.rewrite("time,x,y\n")
        eventually(lambda: json.loads(log.state()[0].read_text())[0]["finished"])
    for name, start in (("log.csv.2", 4), ("log.csv.1", 8), ("log.csv", 12)):
        (log.folder / name).write_text(lines(start, start + 4))
    with log.followed(url=f"http://127.0.0.1:{free_port()}"):
        eventually(lambda: len(json.loads(log.state()[0].read_text())) == 2)
    log.step_by_step(True, lambda: 16)


@pytest.mark.parametrize("moved", [False, True])
def test_the_state_of_release_1_1_is_carried_on(log, moved):
    log.link("day-1.csv", lines(0, 20))
    log.step_by_step(True, lambda: 20)
    [path] = log.state()
    [known] = json.loads(path.read_text())
    fields = (
        "run",
        "first",
        "repeat",
        "channels",
        "heading",
        "opened",
        "inode",
        "size",
        "digest",
        "finished",
    )
    path.write_text(json.dumps([{name: known[name] for name in fields}]))
    log.append(lines(20, 24, header=False))
    if moved:
        (log.folder / "day-2.csv").write_text(lines(24, 28))
        log.link("day-3.csv", lines(28, 32))
        log.step_by_step(True, lambda: 32)
    else:
        log.step_by_step(False, lambda: 24, step(log.rewrite, lines(8, 32), 32))


@pytest.mark.parametrize("lost", ["nothing", "the update", "the update's end"])
def test_growth_is_not_synced_and_a_rewrite_is_placed_without_it(log, lost):
    log.rewrite(lines(0, 40))
    with log.followed():
        log.has(40)
        log.rewrite(lines(5, 45))
        log.has(45)
        [path] = log.state()
        synced = path.read_bytes()
        log.append(lines(45, 60, header=False))
        log.has(60)
    assert path.read_bytes() == synced
    update = path.with_suffix(".update")
    if lost == "the update":
        update.unlink()
    elif lost == "the update's end":
        update.write_bytes(update.read_bytes()[:-50] + b"0" * 49 + b"\n")
    first = 50 if lost == "nothing" else 20
    log.step_by_step(True, step(log.rewrite, lines(first, 70), 70))
    assert "counted again" not in log.said


def test_an_update_holds_only_for_the_state_that_it_followed(tmp_path):
    state = State(tmp_path)
    state.save("first")
    state.update("a long update")
    state.update("short")
    assert State(tmp_path).load() == "short"
    state.path.write_text('"by an earlier release"')
    assert State(tmp_path).load() == "by an earlier release"


@pytest.mark.parametrize("flags", [[], ["--sensor-column", "node"]])
def test_a_lost_state_is_warned_of_where_rows_may_count_twice(log, flags):
    log.flags += flags
    for first, stop, counted in ((0, 20, 20), (0, 30, 30), (10, 40, [*range(30), *range(10, 40)])):
        assert "counted again" not in log.said
        log.step_by_step(True, step(log.rewrite, lines(first, stop, "time,node,x,y"), counted))
        log.state()[0].unlink()
    assert log.said.count("counted again") == 1
