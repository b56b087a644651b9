"""The example sizes itself from device.h, and says so when it can't send."""

import re
import subprocess

import numpy as np
import pytest

import dibit
from dibit_protocol.packets.layout import PAUSE_BYTES
from support.radios import NODE, SOURCES, STRICT, counts, covariance, decoded, device, output, packets_of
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


def test_rows_that_do_not_fit_are_reported_and_later_ones_keep_their_numbers(tmp_path, objects):
    # Real rows very rarely overflow a packet, so the second one is given too little room.
    (tmp_path / "squeeze.c").write_text(
        """#include "dibit.h"
        int __real_dibit_pack16(dibit_sensor *, const int16_t *, size_t, uint8_t *, size_t);
        int __wrap_dibit_pack16(dibit_sensor *from, const int16_t *rows, size_t n, uint8_t *to, size_t size) {
            static int calls;
            return __real_dibit_pack16(from, rows, n, to, ++calls == 2 ? 11 : size);
        }
        """
    )
    node, rows = device(), counts(165)
    built = build(tmp_path, [*objects, "squeeze.c", "-Wl,--wrap=dibit_pack16"], node)
    assert built.returncode == 0, built.stderr
    rows.tofile(tmp_path / "rows.bin")
    *packets, complaint = output(tmp_path / "node", cwd=tmp_path).splitlines()
    assert complaint == "A packet's rows did not fit, and count as lost."
    encoder = dibit.PacketEncoder(node, 51, boot=0)
    first = encoder.encode(rows[:55])
    encoder.skip_to(110)
    assert packets == [first.hex(), encoder.encode(rows[110:]).hex()]


def test_a_board_needs_only_the_four_functions_of_release_1_1(tmp_path):
    source = (NODE / "board_files.c").read_text()
    source, removed = re.subn(r"^\w+ board_(report|sleep)\(.*?^}", "", source, flags=re.MULTILINE | re.DOTALL)
    assert removed == 2
    (tmp_path / "board.c").write_text(source)
    node, rows = device(), counts(110)
    assert sent(tmp_path, ["board.c", f"-I{NODE}", *SOURCES], node, rows) == packets_of(node, rows)
