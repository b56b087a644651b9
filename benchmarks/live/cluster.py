"""A PostgreSQL cluster on loopback, in a folder of its own. The tests use it too."""

import os
import shutil
import socket
import subprocess
import tempfile
import uuid
from pathlib import Path

DEBIAN_FOLDERS = sorted(Path("/usr/lib/postgresql").glob("*/bin"))


class Cluster:
    def __init__(self, initdb: str) -> None:
        self._bin = Path(initdb).resolve().parent
        self._folder = Path(tempfile.mkdtemp(prefix="dibit-postgres-"))
        # PostgreSQL refuses to run as root.
        self._user = "nobody" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(self._folder, self._user)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.port = listener.getsockname()[1]
        self._run("initdb", "-U", "dibit", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync")
        self.start()

    def _run(self, name: str, *arguments: str | Path) -> None:
        command = [self._bin / name, "-D", self._folder / "data", *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL)

    @property
    def process(self) -> int:
        return int((self._folder / "data" / "postmaster.pid").read_text().split()[0])

    def start(self) -> None:
        options = f"-p {self.port} -h 127.0.0.1 -k {self._folder}"
        self._run("pg_ctl", "start", "-w", "-l", self._folder / "log", "-o", options)

    def crash(self) -> None:
        self._run("pg_ctl", "stop", "-m", "immediate")

    def create_database(self, options: str = "") -> str:
        import psycopg

        name, server = f"t{uuid.uuid4().hex}", f"postgresql://dibit@127.0.0.1:{self.port}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}".encode())
        return f"{server}/{name}"

    def remove(self) -> None:
        self.crash()
        shutil.rmtree(self._folder)
