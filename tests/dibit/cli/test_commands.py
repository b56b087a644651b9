import contextlib
import csv
import io
import json
import os
import pty
import re
import signal
import subprocess

import numpy as np
import pytest

import dibit
from dibit._simulate.signals import Signal, paper_covariance
from dibit_protocol import native
from support.tools import DIBIT, eventually, free_port, gaussian, rows_in, run, send, worst_entry


def test_version_and_help():
    assert run("--version").stdout == f"dibit {dibit.__version__} ({native.DESCRIPTION})\n"
    assert "plain Python" in run("--version", env={"DIBIT_PURE": "1"}).stdout
    shown = run("--help").stdout
    assert all(
        name in shown for name in ("demo", "serve", "simulate", "send", "estimate", "compare", "paper")
    )


MISTAKES = [
    ("estimate nothing", 'no stream "nothing"'),
    ("estimate x --last soon", "15m"),
    ("estimate x --url localhost:8000", "http://"),
    ("send absent.csv", "absent.csv"),
    ("send -", "--stream"),
    ("simulate --sigma 1,5,1", "negative eigenvalue"),
    ("simulate --sigma 1", "a,b,c"),
    ("simulate --array --dim 2", "can't be shared"),
    ("serve --port 70000", "port"),
    ("serve --port 0 --db mysql://x/y", "postgresql://"),
    ("serve --port 0 --db .", "database ."),
    ("serve --port 0 --tls-cert absent.pem", "absent.pem"),
    ("backup copy.db", "no database at dibit.db"),
    ("spool show .", "not a spool"),
    ("streams create-array x north", "north=n1,n2"),
]


@pytest.mark.parametrize(("command", "cause"), MISTAKES)
def test_a_mistake_gets_one_line_and_a_failing_exit(url, tmp_path, command, cause):
    [line] = run(*command.split(), status=1, cwd=tmp_path, env={"DIBIT_URL": url}).stderr.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


def test_a_taken_port_and_an_absent_aggregator_are_named(url, tmp_path):
    assert "already in use" in run("serve", "--port", url.rpartition(":")[2], cwd=tmp_path, status=1).stderr
    assert "dibit serve" in run("estimate", "x", "--url", f"http://127.0.0.1:{free_port()}", status=1).stderr


@pytest.mark.parametrize(
    ("distribution", "kurtosis"), [("gaussian", (2.9, 3.1)), ("uniform", (1.7, 2.1)), ("heavy", (5, 20))]
)
def test_simulated_rows_have_the_covariance_and_their_tails(distribution, kurtosis):
    truth = paper_covariance(3)
    rows = Signal(truth, distribution, seed=0).draw(200_000)
    assert worst_entry(np.cov(rows.T), truth) < 0.02
    assert kurtosis[0] < np.mean(rows[:, 1] ** 4) < kurtosis[1]


def test_simulate_prints_the_error_and_repeats_with_a_seed(url, client, stream):
    flags = ["--url", url, "--sensors", 2, "--dim", 4, "--samples", 3000, "--seed", 5]
    said = [run("simulate", "--stream", f"{stream}{index}", *flags).stdout for index in range(2)]
    first, second = (client.estimate(f"{stream}{index}") for index in range(2))
    assert (first.n, first.scheme) == (6000, "online")
    np.testing.assert_allclose(first.covariance, second.covariance, rtol=1e-10)
    error = np.linalg.norm(first.covariance - paper_covariance(4), 2)
    assert f"against the truth: {error:.4g}," in said[0]


def test_a_simulated_array_from_a_matrix_carries_on_after_a_restart(url, client, stream, tmp_path):
    truth = np.array([[4, -1, 0], [-1, 1, 0.5], [0, 0.5, 2]])
    np.savetxt(tmp_path / "sigma.txt", truth)
    for seed in (1, 2):
        run(
            "simulate",
            "--url",
            url,
            "--stream",
            stream,
            "--array",
            "--matrix",
            tmp_path / "sigma.txt",
            "--scheme",
            "adaptive",
            "--seed",
            seed,
        )
    estimate = client.estimate(stream)
    assert (estimate.counts == 20_000).all()
    assert worst_entry(estimate.covariance, truth) < 0.04


@pytest.mark.slow
def test_a_paced_simulation_stops_cleanly(url, client, stream):
    command = [
        *DIBIT,
        "simulate",
        "--url",
        url,
        "--stream",
        stream,
        "--samples",
        "0",
        "--rate",
        "200",
        "--max-delay",
        "0.1",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as running:
        try:
            eventually(lambda: rows_in(client, stream) > 600)
            running.send_signal(signal.SIGTERM)
            assert (running.wait(30), running.stderr.read().strip()) == (130, "")
        finally:
            running.kill()
    estimate = client.estimate(stream)
    assert estimate.n / 3 <= 200 * (estimate.span[1] - estimate.span[0] + 5)


def test_every_format_holds_the_same_numbers_and_names_stay_text(url, client, stream):
    channels = ["=cmd|' /C calc'!A0", "[bold red]x[/]", "a;@b"]
    send(url, stream, gaussian(500, 3), channels=channels)
    estimate, command = client.estimate(stream), ["estimate", stream, "--url", url]
    assert json.loads(run(*command, "--format", "json").stdout)["covariance"] == estimate.covariance.tolist()
    binary = run(*command, "--format", "npy", "--show", "psd", text=False).stdout
    assert (np.load(io.BytesIO(binary)) == estimate.nearest_psd()).all()
    head, *lines = csv.reader(io.StringIO(run(*command, "--format", "csv", "--show", "correlation").stdout))
    assert head == ["", f"'{channels[0]}", *channels[1:]]
    assert (np.array([line[1:] for line in lines], dtype=float) == estimate.correlation).all()
    shown = run(*command).stdout
    assert all(name in shown for name in channels) and f"{estimate.covariance[0, 1]:.4g}" in shown
    assert f"{estimate.components().explained[0]:.1%}" in run(*command, "--show", "components").stdout
    assert "500" in run("history", stream, "--url", url).stdout


@pytest.mark.parametrize("channels", [9, 52, 300])
def test_the_table_fits_a_narrow_terminal(url, stream, channels):
    send(url, stream, gaussian(500, channels))
    lines = run("estimate", stream, "--url", url, env={"COLUMNS": "80"}).stdout.splitlines()
    assert max(map(len, lines)) <= 80
    assert min(channels, 50) <= sum(bool(re.match(r" *\d+ c\d+ +\S", line)) for line in lines) <= 58


def test_streams_are_listed_and_deleted(url, client, stream):
    send(url, stream, gaussian(1234, 2), "pump")
    assert re.search(rf"{stream} +pooled +adaptive +2 +1 +1,234", run("streams", "list", "--url", url).stdout)
    assert re.search(r"pump +1 +1,234", run("streams", "sensors", stream, "--url", url).stdout)
    run("streams", "delete", stream, "--url", url)
    assert rows_in(client, stream) == 0


class Terminal:
    """A command on a pseudo-terminal, in a process group of its own as a shell would start it."""

    def __init__(self, *arguments):
        self._screen, side = pty.openpty()
        os.set_blocking(self._screen, False)
        environment = {key: value for key, value in os.environ.items() if key not in ("CI", "NO_COLOR")}
        environment |= {"TERM": "xterm-256color", "COLUMNS": "100"}
        self.process = subprocess.Popen(
            [*DIBIT, *arguments], stdout=side, stderr=side, env=environment, process_group=0
        )
        self._side, self._seen = side, b""

    def text(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self._seen += os.read(self._screen, 65536)
        return self._seen.decode(errors="replace")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            os.killpg(self.process.pid, signal.SIGINT)
            eventually(lambda: self.text() and self.process.poll() is not None)
            assert self.process.returncode == 130 and "Traceback" not in self.text()
        finally:
            self.process.kill()
            os.close(self._screen)
            os.close(self._side)


def test_watch_follows_the_stream_in_colour(url, stream):
    send(url, stream, gaussian(100, 2))
    with Terminal("estimate", stream, "--url", url, "--watch", "--every", "0.1") as terminal:
        eventually(lambda: "n = 100" in terminal.text())
        send(url, stream, gaussian(50, 2), "other")
        eventually(lambda: "n = 150" in terminal.text())
        assert ";48;" in terminal.text()


def test_a_terminal_gets_a_progress_bar(url, stream):
    with Terminal("simulate", "--url", url, "--stream", stream, "--rate", "100") as terminal:
        assert eventually(lambda: re.search(r"Simulating.*━.*\d+%", terminal.text()))


@pytest.mark.slow
def test_the_live_demo_runs_a_pool_and_an_array_and_leaves_nothing_behind():
    with Terminal("demo", "--watch") as terminal:
        client = dibit.Client(eventually(lambda: re.search(r"http://[\d.:]+", terminal.text()))[0])
        eventually(lambda: rows_in(client, "bridge") and rows_in(client, "pumps"))
        assert [each["kind"] for each in client.streams()] == ["array", "pooled"]
    with pytest.raises(dibit.UnreachableError):
        client.streams()
