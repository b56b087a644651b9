"""Aggregators that start in a fraction of the time that `dibit serve` takes to load."""

import logging
import os
import re
import socket
from contextlib import contextmanager
from functools import cache

import httpx
import typer

from support.forking import fork
from support.tools import eventually


class _Tracebacks(logging.Handler):
    def __init__(self):
        super().__init__()
        self.seen = []

    def emit(self, record):
        if record.exc_info and record.name.startswith(("dibit.aggregator", "uvicorn", "asyncio")):
            self.seen.append(self.format(record))


@contextmanager
def no_traceback_logged():
    """Fails if an aggregator in this process logs one while the block runs."""
    tracebacks = _Tracebacks()
    logging.root.addHandler(tracebacks)
    try:
        yield
    finally:
        logging.root.removeHandler(tracebacks)
    assert not tracebacks.seen, "\n".join(tracebacks.seen)


@cache
def _serve_command():
    from dibit.cli import app

    return typer.main.get_command(app).commands["serve"]


@contextmanager
def in_this_process(*arguments):
    """The address of an aggregator in a thread, with the flags of `dibit serve`."""
    from dibit_aggregator.server import in_a_thread

    flags = _serve_command().make_context("serve", ["--port", "0", *map(str, arguments)]).params
    given = {name: value for name, value in flags.items() if value is not None}
    with in_a_thread(given) as url:
        yield url


class Forked:
    """`dibit serve` in a process of its own."""

    def __init__(self, arguments, log, variables):
        self.log = log
        log.touch()
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("DIBIT_")}
        self._process = fork(["serve", "--port", "0", *arguments], inherited | variables, log, log)
        try:
            self.url = eventually(self._announced)
            self._wait_for_an_answer()
        except BaseException:
            self.kill()
            raise

    def _announced(self):
        assert self._process.is_alive(), self.log.read_text()
        found = re.search(r"Serving .* at (http\S+)/ ", self.log.read_text())
        return found and found[1]

    def _wait_for_an_answer(self):
        # It listens before it announces its address. Any reply will do, even TLS hanging up on plain HTTP.
        address = httpx.URL(self.url)
        with socket.create_connection((address.host, address.port), timeout=60) as connection:
            connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
            connection.recv(4096)

    def stop(self):
        self._process.terminate()
        self._process.join(40)
        status = self._process.exitcode
        self.kill()
        assert status is not None, "the aggregator did not stop"
        return status

    def kill(self):
        self._process.kill()
        self._process.join()
