"""Databases as operators hand them over: libpq strings, odd encodings, read-only files, an old SQLite."""

import os
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest
import sqlalchemy as sql

import dibit
from dibit_aggregator.store import tokens
from dibit_aggregator.store.db import copying, schema
from dibit_aggregator.store.db import postgres as postgres_access
from dibit_aggregator.store.db.database import LARGEST_BLOB, Database, Lock
from dibit_aggregator.store.db.prepared import Prepared
from support.tools import DIBIT, free_port, program

LATIN1 = "ENCODING 'LATIN1' TEMPLATE template0"


def test_sql_ascii_holds_any_name(postgres):
    with closing(Database(postgres.create_database("ENCODING 'SQL_ASCII' TEMPLATE template0"))) as database:
        tokens.create(database, "温度 µ", "read", None)
        assert [each.name for each in tokens.listed(database)] == ["温度 µ"]


def test_a_narrow_encoding_is_refused_unless_it_holds_data_already(postgres, monkeypatch):
    address = postgres.create_database(LATIN1)
    with pytest.raises(dibit.StorageError, match=r"LATIN1.*--encoding UTF8"):
        Database(address)
    with monkeypatch.context() as patch:
        patch.setattr(postgres_access, "FULL_ENCODINGS", ["LATIN1"])
        Database(address).close()
    with closing(Database(address)) as database:
        tokens.create(database, "früh", "read", None)
        with pytest.raises(dibit.RefusedError, match="--encoding UTF8"):
            tokens.create(database, "温度", "read", None)
    target = postgres.create_database()
    copying.migrate(address, target)
    with closing(Database(target)) as database:
        assert [each.name for each in tokens.listed(database)] == ["früh"]


@pytest.mark.parametrize(
    "form",
    [
        "host=127.0.0.1 port={port} user=dibit password=hunter2 dbname={name}",
        "password = 'a://hunter2 b' dbname={name} user=dibit port={port} hostaddr=127.0.0.1",
        "postgresql://dibit:hunter2%40@127.0.0.1:{port}/{name}",
        "postgres://127.0.0.1:{port}/{name}?user=dibit&password=hunter2",
        "postgresql://dibit:hunter2@127.0.0.1:{closed},127.0.0.1:{port}/{name}",
    ],
)
def test_libpqs_forms_connect_and_their_passwords_stay_hidden(postgres, form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = postgres.create_database().rpartition("/")[2]
    with closing(Database(form.format(port=postgres.port, closed=free_port(), name=name))) as database:
        assert name in database.name and "hunter2" not in database.name
        with database.connect() as connection:
            assert connection.scalar(sql.select(sql.func.current_database())) == name
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "form",
    [
        "host=127.0.0.1 port={closed} password=hunter2",
        "host=127.0.0.1 port={closed} password=a hunter2",
        "Host=127.0.0.1;Port={closed};Password=hunter2",
        "postgresql://dibit:a@hunter2@127.0.0.1:{closed}/x",
        "postgresql:/dibit:hunter2@127.0.0.1:{closed}/x",
        "postgresql://dibit:hunter2/x",
        "mysql://dibit:hunter2@127.0.0.1:{closed}/x",
    ],
)
def test_a_faulty_address_makes_no_file_and_shows_no_password(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dibit.StorageError) as refusal:
        Database(form.format(closed=free_port()))
    assert "hunter2" not in str(refusal.value) and not list(tmp_path.iterdir())


def test_a_file_may_have_any_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Database("site=a/what? 100%#.db").close()
    (tmp_path / "site=a" / "what? 100%#.db").rename("host=a password=hunter2")
    # The last release made such files, and what they hold must still open.
    with closing(Database("host=a password=hunter2")) as database:
        assert database.path and "hunter2" not in database.name


def test_a_blob_comes_back_in_binary_and_whole(db):
    """LARGEST_BLOB=1 tries the largest that a stream may have, which takes 6 GB of memory."""
    blob = bytes(range(250)) * ((LARGEST_BLOB if os.environ.get("LARGEST_BLOB") else 1000) // 250)
    with closing(Database(db)) as database, database.write() as connection:
        connection.execute(schema.totals.insert().values(moments=blob))
        result = connection.execute(sql.select(schema.totals))
        assert database.path or result.cursor.pgresult.binary_tuples
        assert (result.one().moments == blob) is True


def test_a_prepared_statement_fetches_blobs_in_binary_too(postgres):
    from psycopg.adapt import Loader

    class AsText(Loader):
        def load(self, _data):
            return "as text"

    with closing(Database(postgres.create_database())) as database, database.write() as connection:
        connection.execute(schema.totals.insert().values(moments=b"blob"))
        connection.connection.driver_connection.adapters.register_loader("bytea", AsText)
        assert Prepared(sql.select(schema.totals.c.moments)).rows(connection, {}) == [(b"blob",)]


def test_locks_can_be_tried_without_waiting(postgres):
    with closing(Database(postgres.create_database())) as database, database.write() as one:
        database.lock(one, Lock.STREAM, ["b"])
        with database.write() as two:
            assert database.try_lock(two, Lock.STREAM, ["c", "b", "a"]) == ["c", "a"]
            assert database.try_lock(one, Lock.STREAM, ["a", "b"]) == ["b"]


def test_too_old_a_sqlite_is_refused_at_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 22, 0))
    with pytest.raises(dibit.StorageError, match=r"needs 3\.26"):
        Database(tmp_path / "dibit.db")
    assert not list(tmp_path.iterdir())


@pytest.fixture(params=["backup", "stopped", "killed", "killed, without its index"])
def source(request, tmp_path):
    """A SQLite file with one token, in each state that one is found in."""
    live, folder = tmp_path / "live" / "dibit.db", tmp_path / "source"
    with closing(Database(live)) as database:
        tokens.create(database, "kept", "read", None)
        if request.param.startswith("killed"):
            shutil.copytree(
                live.parent, folder, ignore=shutil.ignore_patterns("*-shm" * ("," in request.param))
            )
    if request.param == "stopped":
        shutil.copytree(live.parent, folder)
    elif request.param == "backup":
        folder.mkdir()
        copying.backup(str(live), folder / "dibit.db")
    return folder / "dibit.db"


def stored(folder):
    # The index beside a log holds no data, and every reader writes to it.
    return {file.name: file.read_bytes() for file in folder.iterdir() if not file.name.endswith("-shm")}


def test_migrate_only_reads_its_source(source, postgres):
    before, targets = stored(source.parent), [postgres.create_database() for _ in range(2)]
    for path in (*source.parent.iterdir(), source.parent):
        path.chmod(0o555)
    # Root ignores permissions unless it gives up this capability.
    humble = [program("setpriv"), "--bounding-set", "-dac_override"] if os.geteuid() == 0 else []
    subprocess.run([*humble, *DIBIT, "migrate", "--db", source, "--to", targets[0]], check=True)
    for path in (*source.parent.iterdir(), source.parent):
        path.chmod(0o755)
    copying.migrate(str(source), targets[1])
    assert stored(source.parent) == before
    for target in targets:
        with closing(Database(target)) as database:
            assert [each.name for each in tokens.listed(database)] == ["kept"]
