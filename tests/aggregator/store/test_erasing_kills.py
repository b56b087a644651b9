"""An erasure is one transaction, whichever statement a kill comes before."""

import signal
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sql

import dibit
from dibit_aggregator.store.db import schema
from dibit_aggregator.store.db.database import Database
from support.serving import in_this_process
from support.tools import gaussian, names
from support.welch import START, bodies
from support.wire import post_all

# For each line of input, a process erases and is killed before its nth statement. They are counted at the
# driver, since prepared statements pass SQLAlchemy by.
ERASER = """
import itertools, os, signal, sqlite3, sys
from dibit_aggregator.answers.window import Window
from dibit_aggregator.service import Service
from dibit_aggregator.settings import Settings
db, stream, sensor, since, until = sys.argv[1:]
fatal, statements = None, itertools.count(1)

def count(*_):
    if fatal and next(statements) == fatal:
        os.kill(os.getpid(), signal.SIGKILL)

def counted(execute):
    return lambda *arguments, **options: count() or execute(*arguments, **options)

def traced(*arguments, connect=sqlite3.connect, **options):
    connection = connect(*arguments, **options)
    connection.set_trace_callback(count)
    return connection

sqlite3.connect = traced
if "://" in db:
    import psycopg
    psycopg.Cursor.execute = counted(psycopg.Cursor.execute)
    psycopg.Cursor.executemany = counted(psycopg.Cursor.executemany)

def erase(dry_run, nth=None):
    global fatal
    service = Service(Settings(db=db))
    fatal = nth
    service.erase(stream, Window(float(since), float(until)), sensor or None, dry_run)
    service.db.close()

# So that each child finds the modules loaded.
erase(True)
for line in sys.stdin:
    if not (child := os.fork()):
        erase(False, int(line))
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""
SINCE, UNTIL = START + 63, START + 68


def contents(database):
    with database.read() as connection:
        return {
            table.name: connection.execute(sql.select(table).order_by(table.c.id)).all()
            for table in schema.metadata.sorted_tables
        }


def fill(url, client, kind, rows):
    """With spectra, unfinished segments and a watch. In the array, some of the garbage still waits."""
    if kind == "pool":
        client.create_stream("plant", names(2), sample_rate=10, segment=16)
        post_all(url, "plant", bodies(rows[:675], rate=10, sensor="a"))
        post_all(url, "plant", bodies(gaussian(800, 2, seed=1), rate=10, sensor="b", seed=2))
    else:
        client.create_array("plant", {"a": ["c0"], "b": ["c1"]}, segment=16, wait="1d")
        post_all(url, "plant", bodies(rows[:, :1], rate=10, sensor="a"))
        post_all(url, "plant", bodies(rows[:660, 1:], rate=10, sensor="b", channels=["c1"], seed=2))
    client.watch("plant", (START, START + 60), 2, silence=0)
    client.scores("plant")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pool", "array"])
def test_a_kill_at_any_statement_leaves_all_or_nothing(db, kind):
    rows = gaussian(800, 2)
    rows[630:680] *= 1e12
    with in_this_process("--db", db) as url, dibit.Client(url) as client:
        fill(url, client, kind, rows)

    command = [sys.executable, "-c", ERASER, db, "plant", "a" * (kind == "pool"), str(SINCE), str(UNTIL)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with closing(Database(db)) as database, subprocess.Popen(command, **pipes) as eraser:
        before, kills = contents(database), 0
        while (after := contents(database)) == before:
            kills += 1
            print(kills, file=eraser.stdin, flush=True)
            status = int(eraser.stdout.readline())
            assert status == -signal.SIGKILL or contents(database) != before
    assert kills > 40 and len(after["erasures"]) == 1

    with in_this_process("--db", db) as url, dibit.Client(url) as client:
        left = np.concatenate([rows[:630], gaussian(800, 2, seed=1)]) if kind == "pool" else rows[:630]
        for found in (client.estimate("plant"), client.estimate("plant", since=START)):
            assert (found.n, found.waiting_rows) == (len(left), 0 if kind == "pool" else 120)
            np.testing.assert_allclose(found.covariance, np.cov(left.T), atol=1e-5)
        assert np.abs(client.spectrum("plant").density).max() < 100
        assert client.sensors("plant")[0]["rows"] == (630 if kind == "pool" else 750)
