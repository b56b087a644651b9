"""What a person sees at 80 columns."""

import os
import pty
import re
import subprocess

import numpy as np
import pytest
import typer

from dibit.cli import app
from dibit.cli._shared import matrix
from dibit.cli._shared.terminal import out
from support.tools import DIBIT, free_port, gaussian, run, send


def drawn(channels):
    covariance = np.cov((gaussian(500, channels) * np.resize([1e-3, -7, 4e4], channels)).T)
    deviation = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviation, deviation)
    labels = [f"Accelerometer {index} (m/s²)" for index in range(channels)]
    return matrix.draw(covariance, correlation, labels, 80).plain.splitlines(), correlation


@pytest.mark.parametrize(("channels", "scale"), [(8, 1), (15, 100)])
def test_correlations_stand_in_as_numbers_where_covariances_do_not_fit(channels, scale):
    lines, correlation = drawn(channels)
    numbers = np.array([line.split()[-channels:] for line in lines[2:-1]], dtype=float)
    np.testing.assert_allclose(numbers / scale, correlation, atol=0.0051)
    assert max(map(len, lines)) <= 80 and "correlations" in lines[0]


@pytest.mark.parametrize("channels", [25, 200])
def test_a_map_shows_sign_and_strength_and_names_the_strongest_pairs(channels):
    lines, correlation = drawn(channels)
    assert max(map(len, lines)) <= 80 and {"░", "-"} <= set("".join(lines[2:20]))
    strongest = np.abs(np.triu(correlation, 1)).max()
    assert any(re.match(rf"[+-]{strongest:.2f}  Accelerometer \d+ .* and ", line) for line in lines)


def commands(group, path=()):
    for name, command in group.commands.items():
        yield (*path, name)
        yield from commands(command, (*path, name)) if hasattr(command, "commands") else ()


@pytest.mark.slow
def test_every_help_fits_and_reads_plainly(monkeypatch):
    monkeypatch.setattr(out, "_width", 80)
    for path in [(), *commands(typer.main.get_command(app))]:
        with out.capture() as capture:
            app([*path, "--help"], prog_name="dibit", standalone_mode=False)
        shown = capture.get()
        assert max(map(len, shown.splitlines())) <= 80 and "Usage: dibit" in shown
        assert not re.search(r"<\w+>|…|\(\d+\)|\[default", shown), path
        assert path != ("estimate",) or "standard-error" in shown
        assert path or "Watch for changes" in shown


def test_a_stream_may_be_named_by_flag_at_an_address_without_its_scheme(url, stream):
    send(url, stream, gaussian(100, 2))
    address = url.removeprefix("http://")
    assert "n = 100" in run("estimate", "--url", address, "--stream", stream).stdout
    said = run("streams", "sensors", f"--stream={stream[:-1]}", "--url", address, status=1).stderr
    assert f'Did you mean "{stream}"?' in said


@pytest.mark.slow
def test_at_a_terminal_send_says_at_once_that_nothing_answers_and_wraps_between_words(tmp_path):
    np.save(tmp_path / "rows.npy", gaussian(100, 2))
    screen, terminal = pty.openpty()
    command = [*DIBIT, "send", tmp_path / "rows.npy", "--url", f"127.0.0.1:{free_port()}"]
    environment = os.environ | {"COLUMNS": "60", "TERM": "xterm"}
    done = subprocess.run(command, stdout=terminal, stderr=terminal, env=environment, timeout=25)
    lines = re.sub(r"\x1b\[[\d;]*m", "", os.read(screen, 10_000).decode()).splitlines()
    os.close(screen), os.close(terminal)
    assert done.returncode == 1 and max(map(len, lines)) <= 60
    assert "Nothing was sent. With --timeout 60, this waits for it." in " ".join(" ".join(lines).split())
