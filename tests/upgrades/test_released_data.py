"""The databases and spools that each release writes, opened by today's code."""

import json
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import sqlalchemy as sql

import dibit
from dibit_aggregator.store.db import copying, schema
from dibit_aggregator.store.db.database import Database
from support.installing import call
from support.release import only
from support.tools import gaussian, run
from support.wire import get, post, requests_for

# Folded rows with gaps over three days, frames not yet folded, an array that waits for its second sensor,
# and that sensor's frames in a spool.
WRITER = """
import contextlib, sys, dibit, httpx, numpy as np
url, spool = sys.argv[1:]
client = dibit.Client(url, "admin")
rows = np.random.default_rng(0).standard_normal((4000, 3)) @ [[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1]]
rows[100:150, 1] = np.nan
times = 1.7e9 + 60 * np.arange(4000)

def send(stream, name, channels, cut, **settings):
    settings = {"token": "admin", "seed": 1, "frame_rows": 256, "max_delay": None} | settings
    with dibit.Sensor(url, stream, list(channels), name, **settings) as sensor:
        sensor.add_many(rows[cut][:, ["xyz".index(each) for each in channels]], times[cut])

def unplugged(request):
    raise httpx.ConnectError("no route")

for scheme in ("adaptive", "online"):
    send(scheme, "früh", "xyz", slice(3000), scheme=scheme)
    client.estimate(scheme)
    send(scheme, "late", "xyz", slice(3000, None), scheme=scheme)
client.create_array("array", {"a": ["x"], "b": ["y", "z"]}, wait="1d")
send("array", "a", "x", slice(4000))
send("array", "b", "yz", slice(1000))
client.estimate("array")
with contextlib.suppress(dibit.UndeliveredError):
    offline = {"spool": spool, "transport": httpx.MockTransport(unplugged), "close_timeout": 0.01}
    send("array", "b", "yz", slice(1000, None), first_row=1000, **offline)
print(client.create_token("kept", "read-write"))
"""
WINDOWS = [
    {},
    {"since": 1.7e9 + 86400},
    {"until": 1.7e9 + 7200},
    {"since": 1.7e9 + 4e4, "until": 1.7e9 + 2e5},
]
QUESTIONS = [(stream, window) for stream in ("adaptive", "online", "array") for window in WINDOWS]
QUESTIONS += [("adaptive", {"sensor": "früh"}), ("online", {"sensor": "late", "since": 1.7e9 + 2e5})]


# Rows that today's code folds fill a window more exactly than the release's did.
SETTLED = [(stream, choice) for stream, choice in QUESTIONS if stream != "array" or not choice]


def answers(url, token, questions=QUESTIONS):
    return [
        get(f"{url}/v1/streams/{name}/estimate", token, params=choice).json() for name, choice in questions
    ]


def assert_same(today, before):
    for new, old in zip(today, before, strict=True):
        for field in ("n", "counts", "channels", "span", "waiting_for"):
            assert new[field] == old[field], field
        for field in ("mean", "covariance", "standard_error"):
            np.testing.assert_allclose(np.array(new[field], float), np.array(old[field], float), 1e-4, 1e-6)


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def written(request, released, tmp_path_factory):
    """What the release left when it was killed, and what it goes on to answer from a copy of that."""
    folder = tmp_path_factory.mktemp("written")
    cluster = request.getfixturevalue("postgres") if request.param == "postgres" else None
    original = cluster.create_database() if cluster else folder / "db" / "dibit.db"
    server = released.serve("--token", "admin", "--fold-interval", 3600, db=original)
    token = released.run(WRITER, server.url, folder / "spool").strip()
    server.kill()

    def copy():
        if cluster:
            return cluster.create_database(f"TEMPLATE {original.rpartition('/')[2]}")
        return str(shutil.copytree(original.parent, tmp_path_factory.mktemp("copy") / "db") / "dibit.db")

    def spool():
        return shutil.copytree(folder / "spool", tmp_path_factory.mktemp("copy") / "spool")

    server = released.serve("--token", "admin", db=copy())
    waiting = answers(server.url, token)
    released.run(
        "from dibit.cli import main; main()", "spool", "send", spool(), "--url", server.url, "--token", token
    )
    whole = answers(server.url, token, SETTLED)
    server.kill()
    assert (waiting[8]["waiting_for"], whole[8]["counts"][0][2]) == ({"b": 3000}, 4000)
    return SimpleNamespace(copy=copy, spool=spool, token=token, waiting=waiting, whole=whole)


def contents(location):
    """The tables' shapes, and their rows."""
    with closing(Database(location, "read")) as database, database.read() as connection:
        inspector, shapes, rows = sql.inspect(connection), {}, {}
        for name in inspector.get_table_names():
            columns = {each["name"]: str(each["type"]) for each in inspector.get_columns(name)}
            indexes = {
                each["name"]: (each["column_names"], each["unique"]) for each in inspector.get_indexes(name)
            }
            shapes[name] = columns, indexes
            query = sql.text(f"SELECT * FROM {name} ORDER BY id")
            rows[name] = [row._asdict() for row in connection.execute(query)]
        return shapes, rows


def test_replicas_that_start_at_once_open_the_database_and_the_spool_whole(written, serve):
    db = written.copy()
    with ThreadPoolExecutor(2) as pool:
        one, two = pool.map(lambda _: serve("--token", "admin", db=db), range(2))
    assert_same(answers(one.url, written.token), written.waiting)
    run("spool", "send", written.spool(), "--url", two.url, "--token", written.token)
    assert_same(answers(one.url, written.token, SETTLED), written.whole)


def test_a_new_sensor_delivers_the_spool_that_it_finds(written, serve):
    url = serve("--token", "admin", db=written.copy()).url
    dibit.Sensor(url, "array", ["y", "z"], "b", token=written.token, spool=written.spool()).close()
    assert_same(answers(url, written.token, SETTLED), written.whole)


def test_an_upgraded_database_has_the_tables_of_a_new_one(written, request, tmp_path):
    db = written.copy()
    new = request.getfixturevalue("postgres").create_database() if "://" in db else tmp_path / "new.db"
    for each in (db, new):
        Database(each).close()
    assert contents(db)[0] == contents(new)[0]
    assert contents(db)[1]["dibit"] == [{"id": 1, "version": schema.VERSION}]


# Starts as many processes as it is asked for, all at once. Each is killed before its nth change, if it
# gets that far. One that upgraded the database ends with 10.
OPENER = """
import os, signal, sys, sqlalchemy as sql
from dibit_aggregator.store.db.database import Database
if "://" in sys.argv[1]:
    import psycopg

def open_database(fatal):
    changes = []

    @sql.event.listens_for(sql.Engine, "before_cursor_execute")
    def count(connection, cursor, statement, *_):
        if statement.split()[0] in ("ALTER", "CREATE", "DROP", "INSERT", "UPDATE", "DELETE", "COMMIT"):
            changes.append(statement)
            if len(changes) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)

    Database(sys.argv[1]).close()
    os._exit(0 if set(changes) <= {"COMMIT"} else 10)

for line in sys.stdin:
    processes, fatal = map(int, line.split())
    children = [os.fork() or open_database(fatal) for _ in range(processes)]
    print(sorted(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children), flush=True)
"""
UPGRADED = 10


def test_a_kill_at_any_statement_changes_nothing_and_one_of_many_processes_upgrades(written):
    db = written.copy()
    before, pipes = contents(db), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", OPENER, db], **pipes) as opener:

        def start(processes, fatal):
            print(processes, fatal, file=opener.stdin, flush=True)
            return json.loads(opener.stdout.readline())

        kills = 0
        while (ends := start(1, kills + 1)) == [-signal.SIGKILL]:
            kills += 1
            assert contents(db) == before
        assert ends == [UPGRADED] and kills >= 3
    other = written.copy()
    assert json.loads(call(sys.executable, "-c", OPENER, other, input="6 0")) == [0] * 5 + [UPGRADED]
    assert contents(other)[0] == contents(db)[0]


def test_a_backup_changes_nothing_and_the_release_can_open_it(written, released, tmp_path):
    db = written.copy()
    files = [] if "://" in db else [Path(db), Path(f"{db}-wal")]
    stored = [file.read_bytes() for file in files]
    before = contents(db)
    assert copying.backup(db, tmp_path / "backup.db") == 3
    assert contents(db) == before and [file.read_bytes() for file in files] == stored
    assert contents(tmp_path / "backup.db")[1] == before[1]
    server = released.serve("--token", "admin", db=tmp_path / "backup.db")
    assert_same(answers(server.url, written.token), written.waiting)
    server.kill()


def test_migrate_changes_nothing_and_upgrades_the_copy(written, postgres, serve):
    db, target = written.copy(), postgres.create_database()
    before = contents(db)
    # An aggregator that was tried on the target has left empty tables of today's version.
    Database(target).close()
    empty, _ = contents(target)
    assert copying.migrate(db, target) == 3
    assert contents(db) == before and contents(target)[0] == empty
    assert_same(answers(serve("--token", "admin", db=target).url, written.token), written.waiting)


def test_an_old_replica_stores_nothing_once_another_has_upgraded(released, serve, db):
    old, bodies = released.serve(db=db), requests_for(gaussian(1000, 2), 500)
    assert post(old.url, "x", bodies[0]).status_code == 200
    new = serve(db=db)
    assert post(old.url, "x", bodies[1]).status_code == 503
    old.kill()
    assert post(new.url, "x", bodies[1]).status_code == 200
    assert dibit.Client(new.url).estimate("x").n == 1000


# What 1.1 added: budget frames, spectra, a watch with an alert, a device that lost a packet, and a spool
# of rows with times.
LATER_WRITER = """
import contextlib, sys, time, dibit, httpx, numpy as np
url, spool = sys.argv[1:]
client, times = dibit.Client(url), np.arange(13_000) / 10
rows = np.random.default_rng(0).standard_normal((13_000, 2)) + np.sin(4 * np.pi * times)[:, None]
rows[10_200:, 0] += 5
client.create_stream("deck", ["x", "y"], sample_rate=10, segment=64, resolution="1m")
with dibit.Sensor(url, "deck", ["x", "y"], bits=2.5, seed=1) as sensor:
    sensor.add_many(rows[:12_000], times[:12_000])
client.watch("deck", (0, 900), "1m", silence=0)
while not client.alerts("deck"):
    time.sleep(0.1)
encoder = dibit.PacketEncoder(client.add_device("radio", "node", ["x"], sample_rate=5), boot=0)
packets = [encoder.encode([[row % 7] for row in range(50)]) for _ in range(3)]
client.send_packet("node", packets[0]), client.send_packet("node", packets[2])
away = {"transport": httpx.MockTransport(lambda _: httpx.Response(503)), "close_timeout": 0.01}
with contextlib.suppress(dibit.UndeliveredError):
    with dibit.Sensor(url, "deck", ["x", "y"], bits=2.5, spool=spool, **away) as sensor:
        sensor.add_many(rows[12_000:], times[12_000:])
print(*(packet.hex() for packet in packets))
"""


@only("1.1")
def test_what_the_later_release_added_opens_whole(released, serve, db, tmp_path):
    def read(client):
        numbers = [
            client.estimate("deck").covariance,
            client.series("deck", "1m").covariance,
            client.spectrum("deck").density,
            [each.score for each in client.scores("deck", until=1140)],
            client.estimate("radio").covariance,
        ]
        [alert], [device] = client.alerts("deck"), client.devices()
        return numbers, (alert["id"], alert["state"], alert["started"], device["rows"], device["lost_rows"])

    old = released.serve(db=db)
    packets = released.run(LATER_WRITER, old.url, tmp_path / "spool").split()
    numbers_before, facts_before = read(dibit.Client(old.url))
    old.kill()
    client = dibit.Client(serve(db=db).url)
    numbers, facts = read(client)
    assert facts == facts_before
    for today, before in zip(numbers, numbers_before, strict=True):
        np.testing.assert_allclose(today, before, 1e-4, 1e-6)
    assert [client.send_packet("node", bytes.fromhex(packet)) for packet in packets] == [0, 50, 0]
    run("spool", "send", tmp_path / "spool", "--url", client.url)
    assert client.series("deck", "5m").n.tolist() == [3000] * 4 + [1000]
