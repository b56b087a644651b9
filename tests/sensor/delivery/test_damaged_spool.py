"""A damaged spool is kept aside, and what can be read of it is delivered once. Nothing else is ever moved."""

import re
import sqlite3
import warnings
from contextlib import closing

import numpy as np
import pytest

import dibit
from dibit_protocol.messages import pack
from dibit_sensor.delivery.outbox import Draft, Outbox, Run
from dibit_sensor.delivery.spool import PAGE_BYTES as PAGE
from dibit_sensor.delivery.spool import VERSION
from dibit_sensor.framer import Framer
from support.spools import files_of, restore
from support.tools import gaussian, names, run, send
from support.wire import Tap, unplugged

FRAME, FRAMES = 1024, 40
ROWS = FRAME * FRAMES
# Each frame is of one value, so the mean tells which frames were counted, and whether any was changed.
VALUES = np.repeat(np.arange(FRAMES, dtype=float), FRAME)[:, None] * np.ones(4)


def offline(url, stream, folder, tap=None):
    tap = tap or Tap(unplugged)
    settings = {"spool": folder, "transport": tap, "frame_rows": FRAME, "max_delay": None}
    sensor = dibit.Sensor(url, stream, names(4), "s", **settings)
    sensor.add_many(VALUES)
    return sensor


@pytest.fixture
def spool(url, stream, tmp_path):
    with pytest.raises(dibit.UndeliveredError):
        offline(url, stream, tmp_path).close(0)
    return tmp_path / "spool.db"


def garbled(content, page):
    return content[: page * PAGE] + np.random.default_rng(0).bytes(PAGE) + content[(page + 1) * PAGE :]


def with_changed_codes(content):
    at = content.index(b"data", len(content) // 2) + 100
    return content[:at] + bytes([content[at] ^ 255]) + content[at + 1 :]


# Each with the least and the most frames that it leaves.
DAMAGE = {
    "not SQLite": (lambda content: b"rot" * 999, 0, 0),
    "first page": (lambda content: garbled(content, 0), 0, 0),
    "the runs": (lambda content: garbled(content, 2), 0, 0),
    "a page of frames": (lambda content: garbled(content, 12), FRAMES - 4, FRAMES - 1),
    "the index": (lambda content: garbled(content, 5), FRAMES, FRAMES),
    "cut at a page": (lambda content: content[: 64 * PAGE], 10, FRAMES - 1),
    "cut in a page": (lambda content: content[:-100], FRAMES - 4, FRAMES - 1),
    "one frame's codes": (with_changed_codes, FRAMES - 1, FRAMES - 1),
}


def kept_aside(folder):
    return sorted(path for path in folder.iterdir() if re.fullmatch(r"spool\.db\.damaged-\d+-\d+", path.name))


@pytest.mark.parametrize("name", DAMAGE)
def test_a_sensor_saves_what_it_can_and_carries_on(url, client, stream, spool, name):
    damage, least, most = DAMAGE[name]
    content = damage(spool.read_bytes())
    spool.write_bytes(content)
    with pytest.warns(dibit.DibitWarning, match="was damaged") as caught:
        send(url, stream, np.zeros((10, 4)), spool=spool.parent)
    [aside] = kept_aside(spool.parent)
    [said] = [str(each.message) for each in caught if each.category is dibit.DibitWarning]
    saved = client.estimate(stream).n - 10
    assert least * FRAME <= saved <= most * FRAME
    assert f"{saved:,} rows were saved" in said and aside.name in said
    assert aside.read_bytes() == content
    with warnings.catch_warnings(action="error", category=dibit.DibitWarning):
        send(url, stream, np.zeros((10, 4)), spool=spool.parent)
    assert client.estimate(stream).n == saved + 20


@pytest.mark.parametrize(("share", "is_damage"), [(0, True), (0.5, True), (0.999, False)])
def test_a_log_that_breaks_off_is_reported_unless_only_its_last_commit_is_torn(tmp_path, share, is_damage):
    with closing(Outbox(tmp_path / "live")) as outbox:
        for row in range(FRAMES):
            outbox.put(Run(bytes(16), "s", b"header"), [(row, 1, bytes(900))])
        files = files_of(tmp_path / "live")
    log = bytearray(files["spool.db-wal"])
    log[int(share * len(log))] ^= 255
    restore(tmp_path, files | {"spool.db-wal": log})
    said = []
    for _ in range(2):
        with closing(Outbox(tmp_path, said.append)) as outbox:
            saved = sum(outbox.rows.values())
    assert saved == pytest.approx(share * FRAMES, abs=2)
    assert len(said) == is_damage
    if is_damage:
        assert f"{saved} rows were saved" in said[0]
        assert [path.read_bytes() for path in tmp_path.glob("*damaged*-wal")] == [log]


def test_saved_frames_that_had_arrived_count_once(url, client, stream, spool):
    content = spool.read_bytes()
    run("spool", "send", spool.parent, "--url", url)
    for _ in range(2):
        spool.write_bytes(garbled(content, 12))
        assert "damaged" in run("spool", "send", spool.parent, "--url", url).stderr
    estimate = client.estimate(stream)
    assert (estimate.n, estimate.mean[0]) == (ROWS, pytest.approx(VALUES.mean()))
    assert len(kept_aside(spool.parent)) == 2


@pytest.mark.parametrize("page", [0, 2, 4, 12])
@pytest.mark.parametrize("writes", [False, True])
def test_damage_while_running_loses_only_what_it_says(url, client, stream, tmp_path, page, writes):
    tap = Tap(unplugged)
    sensor = offline(url, stream, tmp_path, tap)
    with warnings.catch_warnings(record=True, action="always") as caught:
        with sensor._delivery._changed:
            sensor._delivery.outbox._db.execute("PRAGMA wal_checkpoint")
            with (tmp_path / "spool.db").open("r+b") as file:
                file.seek(page * PAGE)
                file.write(np.random.default_rng(0).bytes(PAGE))
            # As when the spool has outgrown SQLite's cache.
            sensor._delivery.outbox._db.execute("PRAGMA shrink_memory")
            if writes:
                sensor.add_many(VALUES[:FRAME])
        tap.script = lambda number, forward: forward()
        sensor.flush()
        sensor.add_many(VALUES[:FRAME])
        sensor.close()
    said = " ".join(str(each.message) for each in caught)
    lost = sum(int(count.replace(",", "")) for count in re.findall(r"of ([\d,]+) rows lost", said))
    taken = ROWS + (2 if writes else 1) * FRAME
    assert client.estimate(stream).n == taken - lost
    if page == 12:
        assert 0 < lost <= 4 * FRAME
    if page == 2:
        assert lost == 0, "the sensor knows its runs"


def test_drafts_on_both_sides_of_a_damaged_one_keep_their_numbers(url, client, stream, tmp_path):
    framer = Framer("s", ["x"], seed=0)
    framer.begin(np.zeros(1))
    bodies = [np.array([[value, 1.7e9]] * 3).tobytes() for value in (1.0, 2.5, 7.0)]
    with closing(Outbox(tmp_path)) as outbox:
        for index, body in enumerate(bodies):
            outbox.put_draft(
                Run(bytes(range(16)), stream, pack(framer.header)), Draft(3 * index, True, None, body)
            )
    path = tmp_path / "spool.db"
    path.write_bytes(path.read_bytes().replace(bodies[1], bodies[2]))
    with pytest.warns(dibit.DibitWarning, match="was damaged"):
        dibit.Sensor(url, stream, ["x"], spool=tmp_path).close()
    estimate = client.estimate(stream)
    assert (estimate.n, estimate.mean[0]) == (6, 4)
    assert "3 rows never arrived" in estimate.warnings[0]


@pytest.mark.parametrize("command", ["show", "discard"])
def test_the_commands_carry_on_and_move_the_file_s_companions(stream, spool, command):
    spool.write_bytes(with_changed_codes(spool.read_bytes()))
    spool.with_name("spool.db-shm").write_bytes(b"kept")
    result = run("spool", command, spool.parent, *(["--stream", stream] if command == "discard" else []))
    assert "damaged" in result.stderr and f"{ROWS - FRAME:,}" in result.stdout
    [aside] = kept_aside(spool.parent)
    assert aside.with_name(f"{aside.name}-shm").read_bytes() == b"kept"


def test_a_file_is_sent_through_a_damaged_spool(url, client, stream, tmp_path):
    np.savetxt(tmp_path / "log.csv", gaussian(50, 2), delimiter=",", header="x,y", comments="")
    (tmp_path / "spool.db").write_bytes(b"rot" * 999)
    result = run("send", tmp_path / "log.csv", "--url", url, "--stream", stream, "--spool", tmp_path)
    assert "damaged" in result.stderr
    assert client.estimate(stream).n == 50


def test_a_replacement_that_was_not_yet_in_place_is_used(url, client, stream, spool):
    spool.rename(spool.with_name("spool.db.new"))
    dibit.Sensor(url, stream, names(4), spool=spool.parent).close()
    assert client.estimate(stream).n == ROWS


@pytest.mark.parametrize(
    "damage", [bytes, lambda content: garbled(content, 12), lambda content: content[:9000]]
)
@pytest.mark.parametrize(
    ("change", "cause"),
    [(f"user_version = {VERSION + 1}", "newer dibit"), ("application_id = 0", "not a dibit spool")],
)
def test_a_newer_spool_or_another_database_is_left_untouched(url, stream, spool, change, cause, damage):
    with closing(sqlite3.connect(spool)) as connection:
        connection.execute(f"PRAGMA {change}")
    content = damage(spool.read_bytes())
    spool.write_bytes(content)
    with pytest.raises(dibit.StorageError, match=cause):
        dibit.Sensor(url, stream, ["x"], spool=spool.parent)
    assert (spool.read_bytes(), kept_aside(spool.parent)) == (content, [])


def test_a_spool_in_use_or_a_wrong_path_is_no_damage(url, stream, spool):
    with closing(Outbox(spool.parent)), pytest.raises(dibit.StorageError, match="in use"):
        dibit.Sensor(url, stream, ["x"], spool=spool.parent)
    with pytest.raises(dibit.StorageError, match="can't be used"):
        dibit.Sensor(url, stream, ["x"], spool=spool)
    assert not kept_aside(spool.parent)


def test_without_room_for_a_replacement_nothing_is_moved(url, stream, spool, monkeypatch):
    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    content = garbled(spool.read_bytes(), 12)
    spool.write_bytes(content)
    monkeypatch.setattr("dibit_sensor.delivery.spool.insert", full)
    with pytest.raises(dibit.StorageError, match="disk is full"):
        dibit.Sensor(url, stream, ["x"], spool=spool.parent)
    assert spool.read_bytes() == content
    assert {path.name for path in spool.parent.iterdir()} <= {"spool.db", "spool.db-journal"}
