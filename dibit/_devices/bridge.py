"""From an MQTT broker to an aggregator.

Invariants:

- A message is acknowledged only once the aggregator has it on disk, or has refused it for good. The broker
  sends the others again, and the aggregator counts no packet twice.
- Whatever is wrong with one message is counted and reported, and the next goes on. Whatever is wrong with all
  of them, such as the token, ends the bridge with none acknowledged.
"""

import logging
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from dibit._devices.broker import Broker
from dibit.client import Client
from dibit_protocol.errors import DibitError, InputError, ProtocolError, RefusedError
from dibit_protocol.packets.layout import MAX_BYTES
from dibit_protocol.packets.uplinks import Uplink, as_event, read_event
from dibit_sensor.delivery.retrying import persistently

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessage

log = logging.getLogger("dibit.sensor")

TOPIC = "dibit/+"

# Nothing holds back messages of QoS 0 while the aggregator is away, so this many bytes of them wait here.
_MOST_WAITING = 64 * 2**20
# What a waiting message takes beside its payload.
_MESSAGE_BYTES = 1024
# A longer name could make an address that a proxy turns away, and go on being tried for ever.
_LONGEST_NAME = 512
_REPORT_SECONDS = 60
# As many as mosquitto lets go unacknowledged by default.
_AT_ONCE = 20
# The statuses with which the aggregator refuses one packet for good.
_FINAL = {400, 404, 409, 410, 413, 422}


class _Received(NamedTuple):
    message: "MQTTMessage"
    topic: str
    connection: object
    """A message's number means something only on the connection that brought it."""
    moment: float


class Bridge:
    def __init__(
        self,
        client: Client,
        broker: Broker,
        topics: Sequence[str],
        session: str,
        port: int | None = None,
        say: Callable[[str], None] = print,
    ) -> None:
        if not session:
            raise InputError("--client-id names the session that the broker keeps, so it can't be empty.")
        self._client = client
        self._url = broker.url
        self._topics = topics
        self._port = port
        self._say = say
        self._queue: queue.SimpleQueue[_Received | DibitError | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._waiting = 0
        self._reported: dict[str, float] = {}
        self.counts = Counter(dict.fromkeys(["counted", "repeated", "refused", "ignored", "dropped"], 0))
        self._mqtt = broker.client(session, self._subscribe, self._queue.put)
        self._mqtt.on_pre_connect = self._on_pre_connect
        self._mqtt.on_subscribe = self._on_subscribe
        self._mqtt.on_message = self._on_message
        self._connection = object()
        self._stopping = False
        self._pool = ThreadPoolExecutor(_AT_ONCE, "dibit-bridge")

    def run(self) -> None:
        """Pass messages on until stopped or interrupted. An error that all would meet is raised."""
        self._mqtt.loop_start()
        said = self.summary()
        due = time.monotonic() + _REPORT_SECONDS
        try:
            # An aggregator that has no devices' routes would seem to refuse every packet for good.
            persistently(self._client.devices)
            while not self._stopping:
                self._pass_on(self._gather(max(due - time.monotonic(), 0)))
                if time.monotonic() >= due:
                    summary = self.summary()
                    if summary != said:
                        self._say(summary)
                    said = summary
                    due = time.monotonic() + _REPORT_SECONDS
        finally:
            self._mqtt.disconnect()
            self._mqtt.loop_stop()
            self._pool.shutdown(cancel_futures=True)

    def stop(self) -> None:
        """Call this from another thread. `run` returns once it has passed on what it holds."""
        self._queue.put(None)

    def summary(self) -> str:
        return f"Messages so far: {', '.join(f'{count:,} {fate}' for fate, count in self.counts.items())}."

    def _on_pre_connect(self, *_: Any) -> None:
        with self._lock:
            self._connection = object()

    def _subscribe(self) -> None:
        try:
            self._mqtt.subscribe([(topic, 1) for topic in self._topics])
        except ValueError:
            self._queue.put(
                InputError("A --topic is invalid: + stands for one level, and # for all the rest.")
            )

    def _on_subscribe(self, _client: Any, _data: Any, _number: Any, granted: Any, _properties: Any) -> None:
        for topic, reason in zip(self._topics, granted, strict=False):
            if reason.is_failure:
                self._queue.put(
                    RefusedError(f"The broker doesn't let this client subscribe to {topic}.", 403)
                )
                return
            if reason.value == 0:
                log.warning("The broker has only QoS 0 for %s: what comes while this is away is lost.", topic)
        self._say(f"Listening to {', '.join(self._topics)} at {self._url}.")

    def _on_message(self, _client: Any, _data: Any, message: "MQTTMessage") -> None:
        try:
            topic = message.topic
        except UnicodeError:
            topic = "a topic that is not UTF-8"
        with self._lock:
            if message.qos or self._waiting < _MOST_WAITING:
                self._waiting += len(message.payload) + _MESSAGE_BYTES
                self._queue.put(_Received(message, topic, self._connection, time.monotonic()))
                return
        self.counts["dropped"] += 1
        self._report("Messages of QoS 0 are being dropped, as too many wait for the aggregator.")

    def _gather(self, patience: float) -> list[_Received]:
        batch: list[_Received] = []
        with suppress(queue.Empty):
            while len(batch) < _AT_ONCE and not self._stopping:
                item = self._queue.get(block=not batch, timeout=patience)
                if isinstance(item, DibitError):
                    raise item
                if item is None:
                    self._stopping = True
                else:
                    batch.append(item)
        return batch

    def _pass_on(self, batch: list[_Received]) -> None:
        """Topics go side by side, so that they share the aggregator's commits. Each keeps its own order."""
        fates: dict[int, str] = {}

        def handle(topic: str) -> None:
            for at, received in enumerate(batch):
                if received.topic == topic and at not in fates:
                    fates[at] = self._fate(received)

        def attempt() -> None:
            tasks = [self._pool.submit(handle, topic) for topic in {each.topic for each in batch}]
            for task in wait(tasks).done:
                task.result()

        persistently(attempt)
        with self._lock:
            # MQTT wants them acknowledged in the order in which they came.
            for at, (message, _, connection, _) in enumerate(batch):
                self.counts[fates[at]] += 1
                self._waiting -= len(message.payload) + _MESSAGE_BYTES
                if connection is self._connection:
                    self._mqtt.ack(message.mid, message.qos)

    def _fate(self, received: _Received) -> str:
        message, topic, _, moment = received
        try:
            return self._forward(topic, bytes(message.payload), moment)
        except (InputError, ProtocolError, RefusedError) as error:
            if isinstance(error, RefusedError) and error.status not in _FINAL:
                raise
            self._report(f"A message on {topic[:200]} is refused: {error}", topic[:200])
            return "refused"

    def _forward(self, topic: str, payload: bytes, moment: float) -> str:
        event = as_event(payload)
        uplink = Uplink(topic.rpartition("/")[2], payload) if event is None else read_event(event, self._port)
        if uplink is None:
            return "ignored"
        if len(uplink.packet) > MAX_BYTES or len(uplink.device) > _LONGEST_NAME:
            raise ProtocolError("It is too long for a packet, or the name is for a device.")
        age = time.monotonic() - moment if uplink.received is None else time.time() - uplink.received
        rows = self._client.send_packet(uplink.device, uplink.packet, age=max(age, 0))
        return "counted" if rows else "repeated"

    def _report(self, text: str, subject: str = "") -> None:
        """Once a minute for each subject, or one broken device would drown the log."""
        now = time.monotonic()
        if len(self._reported) > 10_000:
            self._reported.clear()
        if self._reported.get(subject, now) <= now:
            self._reported[subject] = now + _REPORT_SECONDS
            log.warning("%s", text)
