import hashlib
import json
import os
import signal
import subprocess
import time
import wave

import numpy as np
import pandas as pd
import pytest

from dibit import Client, InputError, RefusedError, Sensor
from dibit._send import sending
from dibit_sensor.recordings import ReadOptions, source
from support.tools import DIBIT, eventually, free_port, gaussian, rows_in, run, running, worst_entry, z_scores


@pytest.fixture
def table():
    frame = pd.DataFrame(gaussian(5000, 3) + 20, columns=["x", "y", "z"])
    frame.insert(0, "time", pd.date_range("2025-01-01", periods=5000, freq="s"))
    return frame


def test_a_file_goes_once_however_often_it_is_sent(url, client, stream, table, tmp_path):
    table.to_csv(tmp_path / "pump.csv", index=False)
    said = run("send", tmp_path / "pump.csv", "--url", url, "--stream", stream, "--seed", 1).stdout
    assert "Took 3 channels: x, y, z" in said and "time" in said and "Sent 5,000 rows" in said
    (tmp_path / "pump.csv").rename(tmp_path / "copy.csv")
    assert "already sent" in run("send", tmp_path / "copy.csv", "--url", url, "--stream", stream).stdout
    other = run(
        "send", tmp_path / "copy.csv", "--url", url, "--stream", stream, "--scheme", "online", status=1
    )
    assert "its scheme is online" in other.stderr
    estimate = client.estimate(stream)
    assert (estimate.n, estimate.span) == (5000, (1735689600, 1735694599))
    assert z_scores(estimate, table[["x", "y", "z"]].cov().values).max() < 3.5
    client.delete_stream(stream)
    assert "Sent 5,000 rows" in run("send", tmp_path / "copy.csv", "--url", url, "--stream", stream).stdout


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
@pytest.mark.parametrize("spool", [False, True])
def test_an_interrupted_send_carries_on(url, client, stream, tmp_path, scheme, spool):
    np.save(tmp_path / "rows.npy", rows := gaussian(400_000, 2))
    flags = ["send", tmp_path / "rows.npy", "--url", url, "--stream", stream, "--scheme", scheme]
    flags += ["--spool", tmp_path / "spool"] * spool
    with running(*flags, "--frame-rows", 50, "--outbox-bytes", 500, output=tmp_path / "said"):
        eventually(lambda: rows_in(client, stream) > 500)
    assert "Carried on after" in run(*flags).stdout
    estimate = client.estimate(stream)
    assert (estimate.n, client.sensors(stream)[0]["runs"]) == (400_000, 1)
    assert worst_entry(estimate.covariance, np.cov(rows.T)) < 0.03


def test_a_bad_cell_stops_a_file_before_any_of_it_is_sent(url, client, stream, tmp_path):
    (tmp_path / "pump.csv").write_text("a,Pressure\n" + "1.5,2.5\n2.5,1.0\n" * 400 + "1,1.2.3\n3,4\n")
    said = run("send", tmp_path / "pump.csv", "--url", url, "--stream", stream, status=1).stderr
    assert all(part in said for part in ("line 802", "Pressure", "--missing 1.2.3"))
    run("send", tmp_path / "pump.csv", "--url", url, "--stream", stream, "--missing", "1.2.3")
    assert client.estimate(stream).counts.tolist() == [[802, 801], [801, 801]]


@pytest.mark.slow
def test_standard_input_is_live_and_ctrl_c_loses_nothing(url, client, stream):
    command = [*DIBIT, "send", "-", "--url", url, "--stream", stream, "--max-delay", "0.1"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            for lines, rows in (("x,y\n1.5,2\n2.5,7\n", 2), ("0.5,3\n", 3)):
                process.stdin.write(lines)
                process.stdin.flush()
                eventually(lambda rows=rows: rows_in(client, stream) == rows)
            process.send_signal(signal.SIGINT)
            assert (process.wait(30), process.stderr.read().strip()) == (130, "")
        finally:
            process.kill()
    assert client.estimate(stream).mean.tolist() == [1.5, 4]


@pytest.mark.slow
def test_a_dead_aggregator_is_an_error_and_the_spool_keeps_the_rows(url, client, stream, tmp_path):
    flags = ["--stream", stream, "--timeout", 0.3, "--spool", tmp_path]
    said = run(
        "send", "-", "--url", f"http://127.0.0.1:{free_port()}", *flags, input="x\n1.5\n2\n", status=1
    ).stderr
    assert f"2 rows are undelivered, kept in the spool {tmp_path}" in said
    run("send", "-", "--url", url, *flags, input="x\n3.5\n")
    assert client.estimate(stream).n == 3


def test_a_file_for_a_dead_aggregator_is_said_to_be_unsent(tmp_path):
    np.save(tmp_path / "rows.npy", gaussian(1234, 2))
    flags = ["--url", f"http://127.0.0.1:{free_port()}", "--timeout", 0.3]
    said = run("send", tmp_path / "rows.npy", *flags, status=1).stderr
    assert "1,234 rows of" in said and "run the same command again" in said


def test_files_meet_in_an_array_by_their_times(url, client, stream, table, tmp_path):
    run("streams", "create-array", stream, "left=x,y", "right=z", "--sample-rate", 1, "--url", url)
    for sensor, part in (("left", table[["time", "x", "y"]]), ("right", table[["time", "z"]][1000:])):
        part.to_csv(tmp_path / f"{sensor}.csv", index=False)
        run(
            "send",
            tmp_path / f"{sensor}.csv",
            "--url",
            url,
            "--stream",
            stream,
            "--sample-rate",
            "stream",
            "--seed",
            1,
        )
    table.loc[:999, "z"] = np.nan
    estimate = client.estimate(stream)
    assert estimate.counts[0].tolist() == [5000, 5000, 4000]
    assert z_scores(estimate, table[["x", "y", "z"]].cov().values).max() < 3.5


@pytest.mark.slow
def test_compare_needs_no_server_and_tells_what_sending_costs(url, client, stream, table, tmp_path):
    table.to_csv(path := tmp_path / "pump.csv", index=False)
    methods = {each["method"]: each for each in json.loads(run("compare", path, "--json").stdout)["methods"]}
    run("send", path, "--url", url, "--stream", stream, "--sensor", "sensor")
    assert methods["adaptive"]["bits_per_entry"] == pytest.approx(
        client.estimate(stream).bits_per_entry, abs=0.002
    )
    values = table[["x", "y", "z"]].values
    thinned = np.median([worst_entry(np.cov(values[start::8].T), np.cov(values.T)) for start in range(8)])
    assert methods["every 8th row"]["worst_entry"] == pytest.approx(thinned)
    errors = [methods[name]["worst_entry"] for name in ("float32", "adaptive", "every 8th row", "online")]
    assert errors == sorted(errors)
    shown = run("compare", path)
    assert "bits per value" in shown.stdout and "needs a zero mean" in shown.stdout and not shown.stderr
    assert "suits this recording" in shown.stdout.splitlines()[-1]


def test_the_span_and_rate_are_printed_and_each_device_is_a_sensor(url, client, stream, table, tmp_path):
    both = pd.concat([table.assign(pump="P1"), table.assign(pump="P2", x=table.x + 50)[:3000]])
    both.sort_values("time").to_csv(path := tmp_path / "pumps.csv", index=False)
    flags = ["send", path, "--url", url, "--stream", stream, "--sensor-column", "pump"]
    said = run(*flags, "--spool", tmp_path / "spool").stdout
    assert "Times: 2025-01-01 00:00:00 to 2025-01-01 01:23:19 UTC (83.32 min), a row every 1 s" in said
    assert "all 8,000 rows are there" in run(*flags).stdout
    estimate = client.estimate(stream, sensor="P2")
    assert estimate.n == 3000 and z_scores(estimate, table[["x", "y", "z"]][:3000].cov().values).max() < 4.5


def test_a_bad_line_does_not_end_a_live_source(url, client, stream):
    said = run("send", "-", "--url", url, "--stream", stream, input="x,y\n1.5,2\noffline\n2.5,7\n").stdout
    assert 'line 3: "offline"' in said and "Skipped 1 bad line" in said and client.estimate(stream).n == 2


def send_here(url, stream, path, **settings):
    """Sends from this process, and returns what was told."""
    told = []
    options = {"opened": lambda _: None, "progress": lambda *_: None, "tell": told.append} | settings
    sending.send(str(path), ReadOptions(), url, stream, None, **options)
    return "\n".join(told)


def save_wav(path, rows=8000, rate=100):
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, rate, 0, "NONE", ""))
        file.writeframes((1000 * gaussian(rows, 1)).astype("<i2").tobytes())
    return path


def test_times_from_a_rate_and_a_start(url, client, stream, tmp_path):
    np.save(path := tmp_path / "rows.npy", gaussian(1001, 2))
    flags = ["--sample-rate", 10, "--start", "2025-01-01 01:00", "--timezone", "+01:00"]
    assert "10 rows per second" in run("send", path, "--url", url, "--stream", stream, *flags).stdout
    assert client.estimate(stream).span == (1735689600, 1735689700)
    with pytest.raises(InputError, match="--sample-rate"):
        send_here(url, stream, path, start=0.0)


def test_a_start_moves_times_that_have_no_date(url, client, stream, table, tmp_path):
    table.assign(time=5 + np.arange(5000) / 2).to_csv(path := tmp_path / "log.csv", index=False)
    send_here(url, stream, path, start=1e9)
    assert client.estimate(stream).span == (1e9, 1e9 + 2499.5)
    table.to_csv(path, index=False)
    with pytest.raises(InputError, match="rows with no date"):
        send_here(url, stream, path, start=1e9)


def test_a_wav_ends_when_it_is_first_sent(url, client, stream, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    os.utime(path := save_wav(tmp_path / "old.wav", 200_000, 1000), (0, 0))

    monkeypatch.setattr(source, "BLOCK", 1 << 17)

    def interrupt(step, _):
        if step == "Sending":
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        send_here(url, stream, path, progress=interrupt)
    first = client.estimate(stream)
    assert 0 < first.n < 200_000 and first.span[0] == pytest.approx(time.time() - 200, abs=60)
    assert "This is --start" in send_here(url, stream, path)
    whole = client.estimate(stream, last="1h")
    assert whole.n == 200_000 and whole.span == pytest.approx(
        (first.span[0], first.span[0] + 199.999), abs=2e-3, rel=0
    )
    assert [kept.suffix for kept in tmp_path.glob("dibit/*")] == [".sent"]


@pytest.mark.parametrize("starts", [(None, None), (1e9 + 0.005, 1e9 + 10.005)])
def test_files_with_no_times_meet_in_an_array(url, client, stream, tmp_path, starts):
    client.create_array(stream, {"left": ["ch1"], "right": ["b"]}, sample_rate=100)
    (tmp_path / "right.csv").write_text("b\n" + "".join(f"{x:.3f}\n" for x in gaussian(7000, 1).ravel()))
    send_here(url, stream, save_wav(tmp_path / "left.wav"), start=starts[0])
    first_row = 0 if starts[1] else 1000
    send_here(url, stream, tmp_path / "right.csv", start=starts[1], sample_rate="stream", first_row=first_row)
    estimate = client.estimate(stream)
    assert estimate.counts.tolist() == [[8000, 7000], [7000, 7000]]
    assert all("was silent" in warning for warning in estimate.warnings)


def test_a_run_keeps_the_id_that_the_first_release_gave_it(url, client, stream, tmp_path):
    (path := tmp_path / "log.csv").write_bytes(content := b"y,x\n1.5,2\n3,4\n5,1\n")
    with Sensor(url, stream, ["y", "x"], "log") as sensor:
        sensor.resume(hashlib.sha256(content + b"(['x', 'y'], None, 0, 'adaptive')").digest()[:16])
        sensor.add([1.5, 2])
    send_here(url, stream, path)
    assert client.estimate(stream).n == 3


@pytest.mark.slow
def test_a_budget_a_resolution_and_resampling(url, client, stream, table, tmp_path):
    table.to_csv(path := tmp_path / "pump.csv", index=False)
    flags = ["--bits", 1, "--resolution", "1m", "--request-timeout", 50, "--max-delay", "auto"]
    run("send", path, "--url", url, "--stream", stream, *flags)
    assert client.estimate(stream).bits_per_entry < 1.3
    assert [each["resolution"] for each in client.streams() if each["stream"] == stream] == [60]
    for _ in range(2):
        send_here(url, stream + "r", path, resample=True, sample_rate=2.0)
        assert client.estimate(stream + "r").n == pytest.approx(10_000, abs=200)


def test_spectra_get_the_rate_of_the_file(url, client, stream, table, tmp_path):
    table.assign(time=1.7e9 + np.arange(5000) / 250).drop(100).to_csv(
        path := tmp_path / "log.csv", index=False
    )
    send_here(url, stream, path, segment=256)
    send_here(url, stream + "w", save_wav(tmp_path / "a.wav"), segment=256)
    found = {each["stream"]: (each["segment"], each["sample_rate"]) for each in client.streams()}
    assert (found[stream], found[stream + "w"]) == ((256, 250), (256, 100))


def test_an_array_gains_a_resolution_and_a_segment_and_keeps_its_other_options(url, client, stream, tmp_path):
    client.create_array(stream, {"a": ["ch1"], "b": ["y"]}, sample_rate=100, wait="7m", resolution="2m")
    np.save(tmp_path / "b.npy", gaussian(100, 3))
    with pytest.raises(RefusedError, match="doesn't fit"):
        send_here(url, stream, tmp_path / "b.npy", segment=64)
    send_here(url, stream, save_wav(tmp_path / "a.wav"), segment=256, resolution="1m")
    [found] = [each for each in client.streams() if each["stream"] == stream]
    assert [found[name] for name in ("segment", "resolution", "wait", "rows")] == [256, 60, 420, 8000]


def test_a_token_that_only_writes_is_told_how_to_give_an_array_a_segment(serve, tmp_path):
    admin = Client(serve("--token", "t").url, "t")
    admin.create_array("pier", {"a": ["ch1"]})
    token = admin.create_token("logger", "write")
    with pytest.raises(InputError, match=r"may not read.*create-array"):
        send_here(admin.url, "pier", save_wav(tmp_path / "a.wav"), segment=256, token=token)
