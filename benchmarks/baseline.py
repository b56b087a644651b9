"""What one would write without dibit: float32 rows as msgpack, accumulated in memory."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from socket import create_connection
from typing import Any

import msgpack
import numpy as np
from fastapi import FastAPI, Request

from benchmarks.network import free_port
from dibit_protocol.values import Floats

app = FastAPI()
_totals: dict[str, Any] = {}


@app.post("/nothing")
async def nothing() -> None:
    pass


@app.post("/rows/{stream}")
async def accumulate(stream: str, request: Request) -> int:
    message = msgpack.unpackb(await request.body())
    rows = np.frombuffer(message["data"], dtype="<f4").reshape(-1, message["channels"]).astype(np.float64)
    count, sums, products = _totals.get(stream, (0, 0, 0))
    _totals[stream] = count + len(rows), sums + rows.sum(axis=0), products + rows.T @ rows
    return len(rows)


@app.get("/estimate/{stream}")
async def estimate(stream: str) -> list[list[float]]:
    count, sums, products = _totals[stream]
    found: list[list[float]] = ((products - np.outer(sums, sums) / count) / (count - 1)).tolist()
    return found


def body(rows: Floats) -> bytes:
    packed: bytes = msgpack.packb({"channels": rows.shape[1], "data": rows.astype("<f4").tobytes()})
    return packed


@contextmanager
def running() -> Iterator[str]:
    """The baseline under the same uvicorn, event loop and HTTP parser as the aggregator."""
    port = free_port()
    options = [
        "--port",
        str(port),
        "--log-level",
        "warning",
        "--no-access-log",
        "--no-proxy-headers",
        "--no-server-header",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "uvicorn", f"{__name__}:app", "--timeout-keep-alive", "75", *options]
    ) as server:
        try:
            while server.poll() is None:
                try:
                    create_connection(("127.0.0.1", port)).close()
                    break
                except ConnectionError:
                    time.sleep(0.05)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()
