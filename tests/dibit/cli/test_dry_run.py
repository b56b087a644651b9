"""--dry-run, and the commands that a refusal of two readings prints."""

import os
import re
import shlex

import pytest

from support.tools import rows_in, run

T0 = 1_715_673_600
LONG = "time,name,value,quality\n" + "".join(
    f"{T0 + k // 2 * 10},{'ab'[k % 2]},{k % 7 + 0.5},{192 * (k != 5)}\n" for k in range(20)
)


def lines(said):
    return [re.sub(" {2,}", "|", line.strip()) for line in said.splitlines()]


@pytest.mark.parametrize("command", ["send", "compare"])
def test_a_dry_run_shows_each_column_and_sends_nothing(url, client, stream, tmp_path, command):
    rows = "".join(f"14 05 2024 08:{k:02},{k},Bern,{k % 3 or 'NA'}\n" for k in range(21))
    (path := tmp_path / "log.csv").write_text("at,RECORD,site,x\n" + rows)
    to = ["--url", url, "--stream", stream, "--follow"] if command == "send" else []
    said = lines(run(command, path, "--dry-run", "--time-format", "%d %m %Y %H:%M", *to).stdout)
    assert said[3:7] == [
        "1|at|the time",
        "2|RECORD|left out: a counter",
        '3|site|left out: text, such as "Bern"',
        "4|x|a channel",
    ]
    assert "x|7|1|2" in said and "21 rows" in said
    assert "Times: 2024-05-14 08:00:00 to 2024-05-14 08:20:00 UTC (20 min), a row every 60 s" in said
    assert not rows_in(client, stream)


def test_rows_with_no_times_show_those_of_the_flags(tmp_path):
    (path := tmp_path / "log.csv").write_text("x\n" + "1.5\n2\n0\n" * 7)
    said = run("send", path, "--dry-run", "--sample-rate", 4, "--start", "2024-05-14").stdout
    assert "Times: 5 s from 2024-05-14 00:00:00 UTC, 4 rows per second" in said


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes")
def test_a_dry_run_does_not_wait_for_a_pipe_to_end(tmp_path):
    os.mkfifo(path := tmp_path / "port")
    with os.fdopen(os.open(path, os.O_RDWR), "wb", buffering=0) as pipe:
        pipe.write(b"x,y\n1.5,2\n0.5,3\nERR,1\n")
        assert "The first 2 rows" in run("send", path, "--dry-run").stdout


def test_both_commands_are_printed_and_work(tmp_path):
    (path := tmp_path / "a log.csv").write_text(LONG)
    _, *commands = run("send", path, "--dry-run", "--token=hush", status=1).stderr.splitlines()
    assert "hush" not in "".join(commands)
    long, wide = (lines(run(*shlex.split(command)[1:]).stdout) for command in commands)
    assert "3|value|values of the series" in long and "10 rows" in long
    assert "4|quality|a channel" in wide and "20 rows" in wide
