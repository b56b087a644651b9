"""A PostgreSQL cluster of the tests' own, which they may stop and start."""

import os
import shutil
import subprocess
import tempfile
import uuid
from pathlib import Path

from support.tools import free_port, program


class Postgres:
    def __init__(self):
        self._bin = (
            Path(program("initdb", *sorted(Path("/usr/lib/postgresql").glob("*/bin")))).resolve().parent
        )
        self._folder = Path(tempfile.mkdtemp(prefix="dibit-postgres-"))
        # PostgreSQL refuses to run as root.
        self._user = "nobody" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(self._folder, self._user)
        self.port = free_port()
        self._run("initdb", "-U", "dibit", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync")
        self.start()

    def _run(self, name, *arguments):
        command = [self._bin / name, "-D", self._folder / "data", *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self._folder}"
        self._run("pg_ctl", "start", "-w", "-l", self._folder / "log", "-o", options)

    def crash(self):
        self._run("pg_ctl", "stop", "-m", "immediate")

    def create_database(self, options=""):
        import psycopg

        name, server = f"t{uuid.uuid4().hex}", f"postgresql://dibit@127.0.0.1:{self.port}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return f"{server}/{name}"

    def remove(self):
        self.crash()
        shutil.rmtree(self._folder)
