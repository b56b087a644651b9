"""The messages of some topics, from a broker that is connected to again whenever need be.

A message is acknowledged only when its receiver says so. Until then a broker that keeps the session has it,
and sends it again on the next connection.
"""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from dibit._devices import topics
from dibit._devices.broker import Broker
from dibit_protocol.errors import DibitError, RefusedError

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessage

log = logging.getLogger("dibit.sensor")

REPORT_SECONDS = 60
# Nothing holds back messages of QoS 0 while their receiver is busy, so this many bytes of them wait here.
_MOST_WAITING = 64 * 2**20
# What a waiting message takes beside its payload.
_MESSAGE_BYTES = 1024
# The most filters that some hosted brokers take in one request.
_FILTERS_AT_ONCE = 8
_MOST_REMEMBERED = 10_000


@dataclass(eq=False)
class Connection:
    """A message's number means something only on the connection that brought it."""

    is_resumed: bool = False
    """Whether the broker had kept the session."""
    is_subscribed: bool = False


class Received(NamedTuple):
    message: "MQTTMessage"
    topic: str
    connection: Connection
    moment: float
    is_stray: bool
    """Whether it came by a subscription that the session has kept from other topics."""
    has_waited: bool
    """Whether it is known to have waited at the broker. Those behind it in the queue don't show that."""


class Reporter:
    """Warns once a minute for each subject, or one broken device would drown the log."""

    def __init__(self) -> None:
        self._due: dict[str, float] = {}

    def warn(self, text: str, subject: str = "", pause: float = REPORT_SECONDS) -> None:
        now = time.monotonic()
        if len(self._due) > _MOST_REMEMBERED:
            self._due.clear()
        if self._due.get(subject, now) <= now:
            self._due[subject] = now + pause
            log.warning("%s", text)


class Subscription:
    """Listens while it is entered. `dropped` counts the messages of QoS 0 that found no room."""

    def __init__(
        self, broker: Broker, filters: Sequence[str], session: str, say: Callable[[str], None]
    ) -> None:
        for each in filters:
            topics.check(each)
        self.dropped = 0
        self.stopped = False
        self._url = broker.url
        self._filters = filters
        self._levels = [topics.levels_of(each) for each in filters]
        self._say = say
        self._queue: queue.SimpleQueue[Received | DibitError | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._waiting = 0
        self._reporter = Reporter()
        self._connection = Connection()
        self._has_heard = False
        self._silence_due: float | None = None
        self._strays: set[str] = set()
        self._mqtt = broker.client(session, self._subscribe, self._queue.put, resumed=self._note_resumed)
        self._mqtt.on_pre_connect = self._on_pre_connect
        self._mqtt.on_subscribe = self._on_subscribe
        self._mqtt.on_message = self._on_message

    def __enter__(self) -> Self:
        self._mqtt.loop_start()
        return self

    def __exit__(self, *_: object) -> None:
        self._mqtt.disconnect()
        self._mqtt.loop_stop()

    def stop(self) -> None:
        """For any thread, or a signal's handler. `stopped` is set once what came before has been gathered."""
        self._queue.put(None)

    def gather(self, most: int, patience: float) -> list[Received]:
        """The messages at hand, after waiting for the first. Raises what connecting again won't mend."""
        batch: list[Received] = []
        with suppress(queue.Empty):
            while len(batch) < most and not self.stopped:
                item = self._queue.get(block=not batch, timeout=patience)
                if isinstance(item, DibitError):
                    raise item
                if item is None:
                    self.stopped = True
                else:
                    batch.append(item)
        self._check_silence()
        return batch

    def acknowledge(self, batch: Iterable[Received]) -> None:
        """MQTT wants this in the order in which they came."""
        with self._lock:
            for received in batch:
                self._waiting -= len(received.message.payload) + _MESSAGE_BYTES
                if received.connection is self._connection:
                    self._mqtt.ack(received.message.mid, received.message.qos)

    def _check_silence(self) -> None:
        due = self._silence_due
        if due is not None and time.monotonic() >= due and not self._has_heard:
            self._silence_due = None
            log.warning(
                "No message has come on %s so far. If devices publish there, check the broker's ACL: it may "
                "let this user subscribe, and yet not read.",
                ", ".join(self._filters),
            )

    def _on_pre_connect(self, *_: Any) -> None:
        with self._lock:
            self._connection = Connection()
        self._silence_due = None
        self._strays.clear()

    def _note_resumed(self) -> None:
        self._connection.is_resumed = True

    def _subscribe(self) -> None:
        self._mqtt.subscribe([(each, 1) for each in self._filters])

    def _on_subscribe(self, _client: Any, _data: Any, _number: Any, granted: Any, _properties: Any) -> None:
        for topic, reason in zip(self._filters, granted, strict=False):
            if reason.is_failure:
                self._queue.put(
                    RefusedError(f"The broker doesn't let this client subscribe to {topic}.", 403)
                )
                return
            if reason.value == 0:
                log.warning("The broker has only QoS 0 for %s: what comes while this is away is lost.", topic)
        self._connection.is_subscribed = True
        self._silence_due = time.monotonic() + REPORT_SECONDS
        self._say(f"Listening to {', '.join(self._filters)} at {self._url}.")

    def _on_message(self, _client: Any, _data: Any, message: "MQTTMessage") -> None:
        try:
            topic = message.topic
        except UnicodeError:
            topic = "a topic that is not UTF-8"
        levels = topic.split("/")
        connection = self._connection
        is_stray = connection.is_resumed and not any(topics.overlap(levels, each) for each in self._levels)
        if is_stray:
            self._end_subscriptions_to(topic)
        else:
            self._has_heard = True
        has_waited = connection.is_resumed and not connection.is_subscribed
        with self._lock:
            if message.qos or self._waiting < _MOST_WAITING:
                self._waiting += len(message.payload) + _MESSAGE_BYTES
                self._queue.put(Received(message, topic, connection, time.monotonic(), is_stray, has_waited))
                return
        self.dropped += 1
        self._reporter.warn("Messages of QoS 0 are being dropped, as too many wait to be passed on.")

    def _end_subscriptions_to(self, topic: str) -> None:
        """A broker doesn't tell a session's filters, so each one that could have brought this is ended."""
        if topic in self._strays or len(self._strays) > _MOST_REMEMBERED:
            return
        self._strays.add(topic)
        filters = [each for each in topics.filters_for(topic) if each]
        for start in range(0, len(filters), _FILTERS_AT_ONCE):
            with suppress(ValueError):
                self._mqtt.unsubscribe(filters[start : start + _FILTERS_AT_ONCE])
        outcome = "It is being ended" if filters else "Another --client-id is rid of it"
        self._reporter.warn(
            f"The session has a subscription from an earlier --topic, which brings {topic[:200]}. {outcome}, "
            "and its messages are ignored.",
            "stray",
        )
