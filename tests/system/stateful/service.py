"""An aggregator that comes and goes, and the bad link by which sensors reach it wherever it is."""

import itertools
import random

import httpx
from typer.testing import CliRunner

import dibit
from dibit.cli import app
from support.serving import Forked


class Service:
    """It runs in this process, or with `kills` in one of its own. `postgres` is a cluster or None."""

    def __init__(self, folder, postgres, kills, **settings):
        self._folder, self.postgres, self.kills, self.settings = folder, postgres, kills, settings
        self.db = postgres.create_database() if postgres else str(folder / "dibit.db")
        self.url = self.client = self._child = self._inside = None
        self._files = itertools.count()

    def _new_file(self, kind):
        return self._folder / f"{next(self._files)}.{kind}"

    def start(self):
        if self.kills:
            flags = [f"--{name.replace('_', '-')}={value}" for name, value in self.settings.items()]
            self._child = Forked(["--db", self.db, *flags], self._new_file("log"), {})
        else:
            self._inside = dibit.Aggregator(self.db, **self.settings)
        self.url = (self._child or self._inside).url
        self.client = dibit.Client(self.url)

    def stop(self):
        """A process of its own gets SIGKILL."""
        url, self.url = self.url, None
        if self._child:
            self._child.kill()
            assert "Traceback" not in self._child.log.read_text()
        elif self._inside:
            self._inside.close()
        if url:
            self.client.close()
        self._child = self._inside = None

    def back_up(self):
        copy = str(self._new_file("db"))
        _command("backup", copy, "--db", self.db)
        return copy

    def migrate(self):
        source, self.db = self.db, self.postgres.create_database()
        _command("migrate", "--db", source, "--to", self.db)


def _command(*arguments):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output


class Link(httpx.BaseTransport):
    """It repeats a `share` of requests, and loses a few answers, each of which costs the sensor a pause."""

    def __init__(self, service, seed=0, share=0.0):
        self._service, self._random, self._share = service, random.Random(seed), share
        self._network, self._answers_to_lose = httpx.HTTPTransport(verify=False), 2
        self.cut = False

    def handle_request(self, request):
        if self.cut or not (url := self._service.url):
            raise httpx.ConnectError("The link is down.")
        request.url = request.url.copy_with(port=httpx.URL(url).port)
        if self._random.random() < self._share:
            self._network.handle_request(request).read()
            if self._answers_to_lose and self._random.random() < 0.3:
                self._answers_to_lose -= 1
                raise httpx.ReadError("The answer was lost.")
        return self._network.handle_request(request)

    def close(self):
        self._network.close()
