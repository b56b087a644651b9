"""The example firmware on emulated microcontrollers, and what libdibit costs there. -s prints the figures."""

import configparser
import json
import os
import re
from pathlib import Path

import pytest

from support.radios import (
    LIBRARY,
    NODE,
    SOURCES,
    STRICT,
    arm_compiler,
    bursts_of,
    counts,
    device,
    output,
    packets_of,
    signal,
    under_qemu,
)
from support.tools import program

# The kind, the rows in a packet and its size, and the most instructions for an entry on the M4.
SHAPES = [("budget", 55, 51, 2000), ("budget", 296, 222, 2000), ("online", 42, 51, 150)]


@pytest.fixture(scope="module")
def rows():
    return signal()


@pytest.mark.parametrize(
    ("cpu", "shape"),
    [*(("cortex-m4", shape) for shape in SHAPES), *(("cortex-m0plus", SHAPES[at]) for at in (0, 2))],
)
def test_a_cortex_m_makes_the_hosts_bytes_within_its_means(rows, tmp_path, cpu, shape):
    kind, count, size, most = shape
    node = device(kind=kind, key=2**64 - 5)
    packets, costs = under_qemu(tmp_path, cpu, node, rows, count, size)
    assert packets == packets_of(node, rows, count, size)
    _, stack, sensor, channel = costs.max(axis=0)
    each, worst = costs[:, 0].sum() / rows.size, costs[:, 0].max() / count / 3
    print(f"{cpu}, {kind} in {size} bytes: {each:.0f} instructions an entry, {worst:.0f} in the worst packet")
    print(f"RAM: {stack} bytes of stack, {sensor} for the sensor and {channel} for each channel")
    assert 40 < each <= (most if cpu == "cortex-m4" else 10 * most)
    assert 100 < stack + sensor <= 1024
    assert channel <= 64


@pytest.mark.parametrize(("kind", "count"), [("budget", 55), ("online", 37)])
def test_a_cortex_m_that_sleeps_makes_the_hosts_bytes(rows, tmp_path, kind, count):
    node, rows = device(kind=kind), rows[:2200]
    packets, _ = under_qemu(tmp_path, "cortex-m0plus", node, rows, count, defines=["-DBURST_PACKETS=2"])
    assert packets == bursts_of(node, rows, 2, count=count, at_once=True)


def test_the_m0_needs_little_flash_and_no_floating_point_heap_or_static_memory(tmp_path):
    used = "-Wl,-e,dibit_pack16,-u,dibit_pack32,-u,dibit_start,-u,dibit_seek,-u,dibit_tell,-u,dibit_pause"
    output(*arm_compiler("cortex-m0plus"), "-nostartfiles", used, *SOURCES, "-o", built := tmp_path / "l.elf")
    flash, *ram = map(int, output(program("arm-none-eabi-size"), built).split()[6:9])
    print(f"{flash} bytes of flash")
    assert 3000 < flash <= 8192
    assert ram == [0, 0]
    assert not re.findall(r"__aeabi_[df]|2[df]\b|alloc", output(program("arm-none-eabi-nm"), built))


@pytest.mark.parametrize(("shape", "burst"), [(SHAPES[0], None), (SHAPES[2], None), (SHAPES[0], 1)])
def test_an_avr_makes_the_hosts_bytes(rows, tmp_path, shape, burst):
    kind, count, size, _ = shape
    node, rows = device(kind=kind, key=2**63 + 7), rows[1000:2100]
    (tmp_path / "device.h").write_text(node.c_header())
    rows.astype("<i2").tofile(tmp_path / "rows.bin")
    flags = ["-Os", "-mmcu=atmega328p", "-ffunction-sections", "-Wl,--gc-sections", "-I.", f"-DROWS={count}"]
    flags += [f"-DBURST_PACKETS={burst}"] if burst else []
    sources = [NODE / "main.c", NODE / "board_avr.c", *SOURCES]
    output(program("avr-gcc"), *STRICT, *flags, *sources, "-o", "node.elf", cwd=tmp_path)
    said = output(program("simavr"), "-m", "atmega328p", "-f", 16_000_000, "node.elf", cwd=tmp_path)
    expected = bursts_of(node, rows, burst, at_once=True) if burst else packets_of(node, rows, count, size)
    assert re.findall("[0-9a-f]{22,}", said) == [each.hex() for each in expected]


def test_cmake_builds_the_example_which_counts_its_boots(tmp_path):
    awkward = ["a*/b", "/*", "??/", "µ\\"]
    node, rows = device(4).model_copy(update={"channels": awkward}), counts(100, 4)
    (tmp_path / "device.h").write_text(node.c_header())
    rows.tofile(tmp_path / "rows.bin")
    options = [f"-DDIBIT_DEVICE_DIR={tmp_path}", "-DCMAKE_C_FLAGS=-Wall -Wpedantic -Werror"]
    output(program("cmake"), "-S", LIBRARY, "-B", tmp_path, *options)
    output(program("cmake"), "--build", tmp_path)
    for boot in range(2):
        said = output(tmp_path / "node", cwd=tmp_path)
        assert said.split() == [each.hex() for each in packets_of(node, rows, 41, boot=boot)]


def test_the_manifests_name_the_sources_and_a_sketch_can_include_the_header(tmp_path):
    platformio, arduino = json.loads((LIBRARY / "library.json").read_text()), configparser.ConfigParser()
    arduino.read_string("[library]\n" + (LIBRARY / "library.properties").read_text())
    assert platformio["build"]["srcFilter"][1:] == [f"+<{each.name}>" for each in sorted(LIBRARY.glob("*.c"))]
    assert [platformio[key] for key in ("name", "version", "headers")] == [
        arduino["library"][key] for key in ("name", "version", "includes")
    ]
    (tmp_path / "sketch.cpp").write_text(
        f'#include "dibit.h"\n{device().c_header()}extern const dibit_device device = DIBIT_DEVICE;\n'
    )
    output(program("avr-g++"), "-std=gnu++11", *STRICT[1:], "-fsyntax-only", tmp_path / "sketch.cpp")


@pytest.mark.timeout(0)
def test_packing_and_reading_stay_in_bounds_under_the_sanitizers(tmp_path):
    """FUZZ_SECONDS=600, of CPU time, is the long form, and FUZZ_SEED varies it."""
    checks = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    output(
        program("gcc"),
        *STRICT,
        *checks,
        Path(__file__).with_name("fuzz_packets.c"),
        *SOURCES,
        "-o",
        tmp_path / "f",
    )
    seconds, env = int(os.environ.get("FUZZ_SECONDS", "0")), os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    print(
        said := output(
            tmp_path / "f", env.get("FUZZ_SEED", 1), 300, seconds, env=env, timeout=9 * seconds + 200
        )
    )
    packed, unfit, damaged, valid = map(int, re.findall(r"\d+", said))
    assert unfit <= packed / 500
    assert 0 < valid < damaged / 5
