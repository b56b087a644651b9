"""The sketch, built as an example of the installed library by Arduino's own builder, for an Uno."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import dibit
from support.radios import LIBRARY, counts, device, output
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


def test_an_aggregator_counts_the_rows_of_a_six_axis_sketch(sketch, serve, tmp_path):
    client = dibit.Client(serve().url)
    node = client.add_device("imu", "uno", names(6), sample_rate=100)
    rows = counts(300, 6) // 10 + 512
    (sketch / "device.h").write_text(node.c_header())
    values = ", ".join(map(str, rows.flat))
    (sketch / "recording.h").write_text(
        f"#define CHANNELS 6\nstatic const int16_t RECORDING[] PROGMEM = {{{values}}};\n"
    )
    shutil.copy(Path(__file__).with_name("recorded_inputs.c"), sketch)
    built = build(sketch)
    assert built.returncode == 0, built.stdout + built.stderr
    assert not re.search(r"libdibit\S*: warning", built.stderr)
    print(built.stdout)

    firmware = tmp_path / "build" / "SerialNode.ino.elf"
    said = output(program("simavr"), "-m", "atmega328p", "-f", 16_000_000, firmware)
    packets = [bytes.fromhex(each) for each in re.findall("[0-9A-F]{22,}", said)]
    assert max(map(len, packets)) <= 51
    assert [client.send_packet("uno", packet) for packet in packets] == [15] * 20
    estimate = client.estimate("imu")
    assert estimate.n == 300
    assert worst_entry(estimate.covariance, np.cov(rows.T)) < 0.1
    skipped = [int(count) for count in re.findall(r"# (\d+) rows fell due", said)]
    print(f"{np.mean(skipped):.1f} rows fell due during a packet")
    assert client.devices("imu")[0]["lost_rows"] == sum(skipped) > 0


@pytest.mark.parametrize(
    ("node", "message"), [(None, "Replace this file with"), (device(7), "Not one row of this device fits")]
)
def test_a_sketch_that_could_send_nothing_is_not_built(sketch, node, message):
    if node:
        (sketch / "device.h").write_text(node.c_header())
    built = build(sketch)
    assert built.returncode != 0
    assert message in built.stderr
