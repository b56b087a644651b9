"""Packets through a broker and `dibit mqtt`."""

import getpass
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from paho.mqtt import publish

import dibit
from benchmarks.harness import gaussian_rows, names, program
from benchmarks.network import free_port
from dibit._local.launch import temporary_aggregator

_DEVICES, _PACKETS = 100, 100


@contextmanager
def _running(*command: str | Path) -> Iterator[None]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


def _packets(device: dibit.Device) -> list[bytes]:
    encoder = dibit.PacketEncoder(device, 51, boot=0)
    rows = np.rint(1000 * gaussian_rows(3, 3 * encoder.rows_at(3) * _PACKETS))
    return list(map(encoder.encode, np.split(rows, _PACKETS)))


def _counted(client: dibit.Client) -> int:
    return sum(device["packets"] for device in client.devices())


def packets_a_second() -> None:
    """packets of 51 bytes from 100 devices, which have waited at mosquitto, through `dibit mqtt`"""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder, temporary_aggregator() as aggregator:
        client, settings = dibit.Client(aggregator.url), Path(folder, "mosquitto.conf")
        settings.write_text(
            f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\n"
            "allow_anonymous true\nmax_queued_messages 0\n"
        )
        devices = [client.add_device(f"s{at}", f"d{at}", names(3), sample_rate=1) for at in range(_DEVICES)]
        messages: list[Any] = [
            (f"dibit/{device.name}", packet, 1, False)
            for packets in zip(*map(_packets, devices), strict=True)
            for device, packet in zip(devices, packets, strict=True)
        ]
        bridge = sys.executable, "-m", "dibit", "mqtt", f"mqtt://127.0.0.1:{port}", "--url", aggregator.url
        with _running(program("mosquitto", "mosquitto", Path("/usr/sbin")), "-c", settings):
            time.sleep(1)
            # The broker keeps messages for a bridge once that has subscribed.
            with _running(*bridge):
                while not _counted(client):
                    publish.multiple(messages[:1], port=port, hostname="127.0.0.1")
                    time.sleep(0.5)
            publish.multiple(messages[1:], port=port, hostname="127.0.0.1")
            with _running(*bridge):
                while (first := _counted(client)) == 1:
                    time.sleep(0.05)
                began = time.perf_counter()
                while _counted(client) < len(messages) and time.perf_counter() < began + 300:
                    time.sleep(0.5)
                rate = (_counted(client) - first) / (time.perf_counter() - began)
    print(f"  {rate:,.0f} packets a second")
