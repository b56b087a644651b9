"""The example sizes itself from device.h, and says so when it can't send."""

import re
import subprocess

import numpy as np
import pytest

import dibit
from dibit_protocol.packets.layout import PAUSE_BYTES
from support.radios import NODE, SOURCES, STRICT, counts, covariance, decoded, device, output
from support.tools import ROOT, program, worst_entry


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    folder = tmp_path_factory.mktemp("objects")
    output(program("gcc"), *STRICT, "-c", *SOURCES, NODE / "board_files.c", cwd=folder)
    return sorted(folder.glob("*.o"))


def build(folder, objects, node, **macros):
    (folder / "device.h").write_text(node.c_header())
    defines = [f"-D{name}={value}" for name, value in macros.items()]
    command = [program("gcc"), *STRICT, "-Wpedantic", "-I.", *defines, NODE / "main.c", *objects, "-onode"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def sent(folder, objects, node, rows, **macros):
    built = build(folder, objects, node, **macros)
    assert built.returncode == 0, built.stderr
    rows.tofile(folder / "rows.bin")
    return [bytes.fromhex(line) for line in output(folder / "node", cwd=folder).splitlines()]


def least_sizes():
    """The manual's table, as (kind, channels, bytes)."""
    manual = (ROOT / "docs" / "firmware.md").read_text().replace(",", "")
    table = re.search(
        r"^\| Channels \|(.*)\n.*\n\| `budget` \|(.*)\n\| `online` \|(.*)", manual, re.MULTILINE
    )
    channels, *sizes = ([int(cell) for cell in re.findall(r"\d+", line)] for line in table.groups())
    return [
        (kind, count, size)
        for kind, line in zip(("budget", "online"), sizes, strict=True)
        for count, size in zip(channels, line, strict=True)
    ]


def test_the_manual_gives_the_least_sizes_and_none_is_us915s_11_bytes():
    for kind, channels, size in least_sizes():
        node = device(channels, kind=kind)
        assert 11 < len(dibit.PacketEncoder(node, size, boot=0).encode(counts(1, channels))) <= size
        with pytest.raises(dibit.InputError, match=f"from {size:,} to"):
            dibit.PacketEncoder(node, size - 1, boot=0)


@pytest.mark.parametrize(("kind", "channels", "size"), least_sizes())
def test_the_example_sends_at_the_least_size_and_is_not_built_below(tmp_path, objects, kind, channels, size):
    node, rows = device(channels, kind=kind), counts(64, channels)
    packets = sent(tmp_path, objects, node, rows, PACKET_BYTES=size)
    assert max(map(len, packets)) <= size
    assert len(decoded(node, packets)[0]) == len(rows)
    assert "Not one row" in build(tmp_path, objects, node, PACKET_BYTES=size - 1).stderr


@pytest.mark.parametrize(
    ("kind", "channels", "macros", "count"),
    [
        ("budget", 1, {}, 164),
        ("budget", 6, {}, 15),
        ("online", 6, {}, 15),
        ("online", 3, {"BURST_PACKETS": 2}, 37),
        ("budget", 6, {"BURST_PACKETS": 2, "PACKET_BYTES": 49 + PAUSE_BYTES}, 5),
        ("budget", 1, {"PACKET_BYTES": 4096}, 4095),
        ("budget", 255, {"PACKET_BYTES": 4096}, 52),
    ],
)
def test_the_example_chooses_rows_that_give_the_covariance(tmp_path, objects, kind, channels, macros, count):
    node, rows = device(channels, kind=kind), counts(5000, channels)
    packets = sent(tmp_path, objects, node, rows, **macros)
    assert node.read(packets[0])[1].rows == count
    values, noise = decoded(node, packets)[:2]
    assert len(values) == len(rows)
    error = worst_entry(covariance(values, noise), np.atleast_2d(np.cov(rows.T)))
    assert error < (0.05 if kind == "budget" else 0.2)


@pytest.mark.parametrize(
    ("node", "macros", "message"),
    [
        (device(6), {"BURST_PACKETS": 2}, "Not one row"),
        (device(1), {"BURST_PACKETS": 2, "PACKET_BYTES": 3}, "Not one row"),
        (device(6), {"ROWS": 16}, "That many ROWS"),
        (device(1), {"ROWS": 0}, "That many ROWS"),
        (device(1), {"PACKET_BYTES": 4097}, "at most 4096"),
        (device(shared_clock=True), {}, "part of an array"),
    ],
)
def test_an_example_that_could_not_work_is_not_built(tmp_path, objects, node, macros, message):
    built = build(tmp_path, objects, node, **macros)
    assert built.returncode != 0
    assert message in built.stderr


def test_a_node_that_sends_nothing_says_why(tmp_path, objects):
    def complaint():
        done = subprocess.run([tmp_path / "node"], cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout == ""
        return done.stderr

    build(tmp_path, objects, device())
    assert "rows.bin can't be opened" in complaint()
    counts(100).tofile(tmp_path / "rows.bin")
    boots = tmp_path / "boots.bin"
    np.uint32(65536).tofile(boots)
    assert "No boot number is left" in complaint()
    boots.unlink()
    boots.symlink_to(tmp_path / "absent" / "boots.bin")
    assert "can't be stored" in complaint()
