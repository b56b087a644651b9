"""The sketch, built as an example of the installed library by Arduino's own builder, for an Uno."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import dibit
from support.radios import LIBRARY, counts, device, output, packets_of
from support.tools import names, program, worst_entry

# Debian's core needs DECIMAL_DIG, which Debian's compiler defines only for C.
DEBIAN = ["-hardware", "/usr/share/arduino/hardware", "-hardware", "/usr/share/arduino-builder"]
DEBIAN += ["-tools", "/usr/bin", "-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"]


@pytest.fixture
def sketch(tmp_path):
    shutil.copytree(LIBRARY, tmp_path / "libraries" / "libdibit")
    (tmp_path / "build").mkdir()
    return tmp_path / "libraries" / "libdibit" / "examples" / "SerialNode"


def build(sketch):
    home = sketch.parents[3]
    options = ["-libraries", home / "libraries", "-build-path", home / "build", "-warnings", "all"]
    command = [program("arduino-builder"), *DEBIAN, *options, "-fqbn", "arduino:avr:uno"]
    return subprocess.run([*command, sketch / "SerialNode.ino"], capture_output=True, text=True)


def edit(sketch, old, new):
    file = sketch / "SerialNode.ino"
    assert file.read_text().count(old) == 1
    file.write_text(file.read_text().replace(old, new))


def run(sketch, node, rows):
    """What an Uno prints while its analog inputs give these rows."""
    (sketch / "device.h").write_text(node.c_header())
    values = ", ".join(map(str, rows.flat))
    (sketch / "recording.h").write_text(
        f"#define CHANNELS {rows.shape[1]}\nstatic const int16_t RECORDING[] PROGMEM = {{{values}}};\n"
    )
    shutil.copy(Path(__file__).with_name("recorded_inputs.c"), sketch)
    built = build(sketch)
    assert built.returncode == 0, built.stdout + built.stderr
    assert not re.search(r"libdibit\S*: warning", built.stderr)
    print(built.stdout)
    firmware = sketch.parents[3] / "build" / "SerialNode.ino.elf"
    return output(program("simavr"), "-m", "atmega328p", "-f", 16_000_000, firmware)


def packets_in(said):
    return [bytes.fromhex(each) for each in re.findall("[0-9A-F]{22,}", said)]


@pytest.mark.parametrize(
    ("kind", "channels", "rate", "count"),
    [("budget", 6, 50, 15), ("budget", 5, 60, 33), ("online", 6, 266, 15)],
)
def test_the_sketch_loses_no_row_at_its_highest_rate(sketch, kind, channels, rate, count):
    node = device(channels, kind=kind, sample_rate=rate)
    rows = counts(22 * count, channels) // 10 + 512
    said = run(sketch, node, rows)
    assert "#" not in said
    # The run ends with its recording, while the last packets may still be in the making.
    assert packets_in(said)[:20] == packets_of(node, rows, count)[:20]
    micros, spare_bytes = map(int, re.findall(r"[tr]=(\d+)", said))
    assert micros / 1e6 == pytest.approx((len(rows) + 1) / rate, rel=0.001)
    assert spare_bytes > 16


def test_an_aggregator_counts_the_rows_that_a_slow_link_loses(sketch, serve):
    client = dibit.Client(serve().url)
    node = client.add_device("imu", "uno", names(6), sample_rate=50)
    rows = counts(330, 6) // 10 + 512
    edit(sketch, "    Serial.println();\n", "    Serial.println();\n    delay(300);\n")
    said = run(sketch, node, rows)
    taken = sum(client.send_packet("uno", packet) for packet in packets_in(said))
    estimate = client.estimate("imu")
    assert estimate.n == taken > 280
    assert worst_entry(estimate.covariance, np.cov(rows[:taken].T)) < 0.1
    before_last_packet = said[: said.rindex(packets_in(said)[-1].hex().upper())]
    lost = sum(map(int, re.findall(r"# (\d+) rows were lost", before_last_packet)))
    assert client.devices("imu")[0]["lost_rows"] == lost > 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("QUEUE_VALUES 210", "QUEUE_VALUES 450", "Too little RAM"),
        ("analogRead(A0 + channel);", "analogRead(A0 + channel);\ndelay(5);", "readRow takes longer"),
    ],
)
def test_a_sketch_that_was_changed_so_that_it_cannot_work_says_why(sketch, old, new, message):
    edit(sketch, old, new)
    # Sleeping with interrupts off ends the run.
    edit(sketch, "delay(5000);", 'delay(20);\nSMCR = bit(SE);\nasm("cli \\n sleep");')
    said = run(sketch, device(6, sample_rate=50), counts(30, 6))
    assert message in said
    assert not packets_in(said)


@pytest.mark.parametrize(
    ("node", "message"),
    [
        (None, "Replace this file with"),
        (device(7), "Not one row of this device fits"),
        (device(6, sample_rate=51), "This board would lose rows"),
    ],
)
def test_a_sketch_that_could_not_send_every_row_is_not_built(sketch, node, message):
    if node:
        (sketch / "device.h").write_text(node.c_header())
    built = build(sketch)
    assert built.returncode != 0
    assert message in built.stderr
