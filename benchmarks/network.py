"""A load generator light enough to share a machine with its target, and a slow link. Both on loopback."""

import asyncio
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import uvloop

from dibit_protocol.messages import MEDIA_TYPE


class Load(NamedTuple):
    began: float
    latencies: list[float]
    statuses: Counter[int]


def port_of(url: str) -> int:
    return int(url.rpartition(":")[2])


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def head_of(path: str, length: int, media_type: str = MEDIA_TYPE) -> bytes:
    """What comes before the body of a POST."""
    headers = f"Host: localhost\r\nContent-Type: {media_type}\r\nContent-Length: {length}\r\n"
    return f"POST {path} HTTP/1.1\r\n{headers}\r\n".encode()


async def exchange(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, *request: bytes) -> int:
    """Send the pieces of a request, read its whole answer, and return the status."""
    writer.writelines(request)
    answer = (await reader.readuntil(b"\r\n\r\n")).lower()
    await reader.readexactly(int(answer.partition(b"content-length: ")[2].partition(b"\r")[0] or 0))
    return int(answer[9:12])


def post(url: str, path: str, senders: Sequence[Sequence[bytes]]) -> Load:
    """Each sender has a connection, and posts its next body when the last is answered. A 429 is repeated."""

    async def send(
        load: Load, bodies: Sequence[bytes], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        for body in bodies:
            for _ in range(1000):
                began = time.perf_counter()
                status = await exchange(reader, writer, head_of(path, len(body)), body)
                load.latencies.append(time.perf_counter() - began)
                load.statuses[status] += 1
                if status != 429:
                    break
                await asyncio.sleep(0.05)
        writer.close()

    async def everyone() -> Load:
        connections = [await asyncio.open_connection("127.0.0.1", port_of(url)) for _ in senders]
        load = Load(time.perf_counter(), [], Counter())
        await asyncio.gather(
            *(send(load, bodies, *ends) for bodies, ends in zip(senders, connections, strict=True))
        )
        return load

    return uvloop.run(everyone())


@contextmanager
def slow_link(url: str, bits_per_second: float) -> Iterator[str]:
    """An address that leads to `url` at this rate in each direction."""

    def carry(source: socket.socket, target: socket.socket) -> None:
        free = 0.0
        with suppress(OSError), target:
            while data := source.recv(8192):
                # Oversleeping by a little is made up for, but an idle link saves nothing up.
                free = max(free, time.perf_counter() - 0.002) + 8 * len(data) / bits_per_second
                time.sleep(max(free - time.perf_counter(), 0))
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)

    def accept(listener: socket.socket) -> None:
        with suppress(OSError):
            while True:
                ends = listener.accept()[0], socket.create_connection(("127.0.0.1", port_of(url)))
                for source, target in (ends, ends[::-1]):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=carry, args=(source, target), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, args=[listener], daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
