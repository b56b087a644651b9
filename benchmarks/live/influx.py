"""The baseline: InfluxDB 1, as Debian packages it, storing the same rows in full."""

import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import httpx

from benchmarks.harness import cut, names, program
from benchmarks.live.load import CHANNELS, FRAME_ROWS, PHASES, Recording, Request, stream_of
from benchmarks.network import free_port, head_of
from dibit_protocol.values import Floats

# Its defaults, but for the logs of requests and its records of itself, which would count against it.
_SETTINGS = """
reporting-disabled = true
reporting-enabled = false
bind-address = "127.0.0.1:{backup_port}"
[meta]
dir = "{folder}/meta"
[data]
dir = "{folder}/data"
wal-dir = "{folder}/wal"
query-log-enabled = false
[monitor]
store-enabled = false
[http]
bind-address = "127.0.0.1:{port}"
log-enabled = false
"""
_PLACEHOLDER = stream_of(0).encode()


class Influx(NamedTuple):
    url: str
    process: int
    client: httpx.Client

    def read(self, stream: str) -> int:
        """The stream's rows. It is asked for means only, which is less work than a covariance."""
        query = f"SELECT count(x0), mean(*) FROM rows WHERE stream = '{stream}'"
        answer = self.client.get("/query", params={"db": "plant", "q": query}).raise_for_status()
        return int(answer.json()["results"][0]["series"][0]["values"][0][1])


@contextmanager
def running() -> Iterator[Influx]:
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory(prefix="influx-") as folder:
        settings = Path(folder, "influxdb.conf")
        settings.write_text(_SETTINGS.format(folder=folder, port=port, backup_port=free_port()))
        command = [program("influxd", "influxdb"), "run", "-config", str(settings)]
        with (
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server,
            httpx.Client(base_url=url, trust_env=False, timeout=120) as client,
        ):
            try:
                while server.poll() is None and not _create_database(client):
                    time.sleep(0.1)
                yield Influx(url, server.pid, client)
            finally:
                server.terminate()


def _create_database(client: httpx.Client) -> bool:
    try:
        return client.post("/query", params={"q": "CREATE DATABASE plant"}).is_success
    except httpx.TransportError:
        return False


def _lines(rows: Floats, times: Floats) -> bytes:
    fields = ",".join(f"{name}=%.3f" for name in names(CHANNELS))
    line = f"rows,stream={_PLACEHOLDER.decode()} {fields} %d\n"
    return "".join(
        line % (*row, round(1000 * moment)) for row, moment in zip(rows.tolist(), times.tolist(), strict=True)
    ).encode()


def as_lines(recordings: Sequence[Recording]) -> Request:
    bodies = [list(map(_lines, cut(rows, FRAME_ROWS), cut(times, FRAME_ROWS))) for rows, times in recordings]

    def request(sensor: int, frame: int) -> bytes:
        body = bodies[sensor % PHASES][frame].replace(_PLACEHOLDER, stream_of(sensor).encode())
        return head_of("/write?db=plant&precision=ms", len(body), "text/plain") + body

    return request
