"""Simulated devices, whose packets cross a link that loses, repeats and reorders them."""

import hashlib
import random
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dibit._devices.bridge import TOPIC
from dibit._devices.broker import Broker
from dibit._devices.packets import PacketEncoder
from dibit._simulate.simulation import Simulation
from dibit.client import Client
from dibit_protocol.errors import DibitError, InputError, UndeliveredError
from dibit_protocol.values import Floats
from dibit_sensor.delivery.retrying import persistently

# Counts in a channel's standard deviation: rounding then adds nothing that can be seen.
_COUNTS = 4096
# A packet that is held back is overtaken by this many, on average.
_OVERTAKEN = 3


class LossyLink:
    """Loses the share `loss` of packets. Of the others, it repeats that share and holds back that share."""

    def __init__(self, deliver: Callable[[bytes], object], loss: float, seed: str | None) -> None:
        self._deliver = deliver
        self._loss = loss
        self._random = random.Random(seed)
        self._held: list[bytes] = []

    def send(self, packet: bytes) -> bool:
        """Whether it will arrive."""
        lost, repeated, held = (self._random.random() < self._loss for _ in range(3))
        if not lost:
            if repeated:
                self._held.append(packet)
            if held:
                self._held.append(packet)
            else:
                self._deliver(packet)
        while self._held and self._random.random() < 1 / _OVERTAKEN:
            self._deliver(self._held.pop(self._random.randrange(len(self._held))))
        return not lost

    def drain(self) -> None:
        while self._held:
            self._deliver(self._held.pop())


class Publisher:
    """Publishes one packet at a time, as `dibit mqtt` expects it."""

    def __init__(self, broker: Broker, device: str, patience: float) -> None:
        if "+" in device or "#" in device:
            raise InputError(f'"{device}" goes into an MQTT topic, so it can\'t hold + or #.')
        self._topic = TOPIC.replace("+", device)
        self._patience = patience
        self._url = broker.url
        self._errors: list[DibitError] = []
        self._accepted = threading.Semaphore(0)
        self._mqtt = broker.client("", lambda: None, self._fail)
        self._mqtt.on_publish = lambda *_: self._accepted.release()
        self._mqtt.loop_start()

    def _fail(self, error: DibitError) -> None:
        self._errors.append(error)
        self._accepted.release()

    def publish(self, packet: bytes) -> None:
        self._mqtt.publish(self._topic, packet, qos=1)
        if not self._accepted.acquire(timeout=self._patience):
            raise UndeliveredError(f"The broker at {self._url} took no packet for {self._patience:g} s.")
        if self._errors:
            raise self._errors[0]

    def close(self) -> None:
        self._mqtt.disconnect()
        self._mqtt.loop_stop()


class SimulatedDevice:
    """As much of a Sensor as a Simulation uses."""

    def __init__(self, client: Client, encoder: PacketEncoder, simulation: "RadioSimulation") -> None:
        self._client = client
        self._encoder = encoder
        self._name = encoder.device.name
        self._patience = simulation.settings.get("close_timeout", 30)
        budget = encoder.device.kind == "budget"
        self._count = encoder.rows_at(simulation.settings.get("bits") or 2) if budget else encoder.most_rows
        self._rows = np.empty((0, len(encoder.device.channels)))
        self._publisher = simulation.broker and Publisher(simulation.broker, self._name, self._patience)
        seed = None if simulation.seed is None else f"{simulation.seed} {self._name}"
        self._link = LossyLink(self._deliver, simulation.loss, seed)
        self._expected = self._handled() if self._publisher else 0
        self.bytes_sent = self.lost_rows = 0

    def add_many(self, rows: Floats) -> None:
        counts = np.clip(np.rint(rows / np.array(self._encoder.device.units)), -(2**31), 2**31 - 1)
        self._rows = np.concatenate([self._rows, counts])
        while len(self._rows) >= self._count:
            self._send()

    def _send(self) -> None:
        rows, self._rows = self._rows[: self._count], self._rows[self._count :]
        packet = self._encoder.encode(rows)
        self.bytes_sent += len(packet)
        if not self._link.send(packet):
            self.lost_rows += len(rows)

    def _deliver(self, packet: bytes) -> None:
        if self._publisher:
            self._publisher.publish(packet)
            self._expected += 1
        else:
            persistently(partial(self._client.send_packet, self._name, packet), self._patience)

    def _handled(self) -> int:
        listed = self._client.devices(self._encoder.device.stream)
        return sum(
            each["packets"] + each["repeats"] + each["refused"]
            for each in listed
            if each["name"] == self._name
        )

    def skip_to(self, row: int) -> None:
        self._encoder.skip_to(row)

    def flush(self, _timeout: float = 0) -> None:
        if len(self._rows):
            self._send()
        self._link.drain()
        if self._publisher:
            self._wait_for_the_bridge()

    def _wait_for_the_bridge(self) -> None:
        seen = 0
        since = time.monotonic()
        while (handled := self._handled()) < self._expected:
            if handled != seen:
                seen = handled
                since = time.monotonic()
            if time.monotonic() - since > self._patience:
                raise UndeliveredError(
                    f'The broker took {self._expected - handled:,} packets of "{self._name}" that have not '
                    "reached the aggregator. Is `dibit mqtt` running, and is the broker's queue long enough?"
                )
            time.sleep(0.1)

    def __exit__(self, cause: object) -> None:
        try:
            if cause is None:
                self.flush()
        finally:
            if self._publisher:
                self._publisher.close()
            self._client.close()


@dataclass
class RadioSimulation(Simulation):
    """Devices in place of sensors. As their names must be unique, each begins with the stream's."""

    size: int = 222
    loss: float = 0
    sample_rate: float = 100
    broker: Broker | None = None
    devices: list[SimulatedDevice] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.names = [f"{self.stream}-{name}" for name in self.names]

    def _sensor(self, name: str, channels: list[str]) -> Any:
        spreads = np.sqrt(np.diag(self.covariance))[[self.channel_names.index(each) for each in channels]]
        digest = hashlib.sha256(f"{self.seed} {name}".encode()).hexdigest()
        client = self._client()
        register = partial(
            client.add_device,
            self.stream,
            name,
            channels,
            sample_rate=self.sample_rate,
            units=[spread / _COUNTS or 1 for spread in spreads.tolist()],
            kind="online" if self.scheme == "online" else "budget",
            key=None if self.seed is None else digest[:16],
            **{option: self.settings[option] for option in ("horizon", "c") if option in self.settings},
        )
        device = persistently(register, self.settings.get("close_timeout", 30))
        encoder = PacketEncoder(device, self.size, boot=device.next_boot)
        self.devices.append(SimulatedDevice(client, encoder, self))
        return self.devices[-1]
