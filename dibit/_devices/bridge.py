"""From an MQTT broker to an aggregator.

Invariants:

- A message is acknowledged only once the aggregator has it on disk, or has refused it for good. The broker
  sends the others again, and the aggregator counts no packet twice.
- Whatever is wrong with one message is counted and reported, and the next goes on. Whatever is wrong with all
  of them, such as the token, ends the bridge with none acknowledged.
"""

import re
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from dibit._devices.broker import Broker
from dibit._devices.subscription import REPORT_SECONDS, Received, Reporter, Subscription
from dibit._devices.subscription import log as log
from dibit.client import Client
from dibit_protocol.errors import DibitError as DibitError
from dibit_protocol.errors import InputError, ProtocolError, RefusedError
from dibit_protocol.packets.layout import MAX_BYTES
from dibit_protocol.packets.uplinks import Uplink, as_event, read_event
from dibit_sensor.delivery.retrying import persistently

TOPIC = "dibit/+"

# A longer name could make an address that a proxy turns away, and go on being tried for ever.
_LONGEST_NAME = 512
# As many as mosquitto lets go unacknowledged by default.
_AT_ONCE = 20
# The statuses with which the aggregator refuses one packet for good.
_FINAL = {400, 404, 409, 410, 413, 422}
_NUMBER = re.compile(rb"\s*[-+]?\d+\.?\d*([eE][-+]?\d+)?\s*")
_USE_SEND = "For plain numbers or JSON with numbers, run `dibit send mqtt://HOST --topic TOPIC` instead."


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
        self._port = port
        self._say = say
        self._reporter = Reporter()
        self.counts = Counter(dict.fromkeys(["counted", "repeated", "refused", "ignored", "dropped"], 0))
        self._subscription = Subscription(broker, topics, session, say)
        self._pool = ThreadPoolExecutor(_AT_ONCE, "dibit-bridge")

    def run(self) -> None:
        """Pass messages on until stopped or interrupted. An error that all would meet is raised."""
        said = self.summary()
        due = time.monotonic() + REPORT_SECONDS
        try:
            with self._subscription as subscription:
                # An aggregator that has no devices' routes would seem to refuse every packet for good.
                persistently(self._client.devices)
                while not subscription.stopped:
                    self._pass_on(subscription.gather(_AT_ONCE, patience=1))
                    if time.monotonic() >= due:
                        summary = self.summary()
                        if summary != said:
                            self._say(summary)
                        said = summary
                        due = time.monotonic() + REPORT_SECONDS
        finally:
            self._pool.shutdown(cancel_futures=True)

    def stop(self) -> None:
        """Call this from another thread. `run` returns once it has passed on what it holds."""
        self._subscription.stop()

    def summary(self) -> str:
        self.counts["dropped"] = self._subscription.dropped
        return f"Messages so far: {', '.join(f'{count:,} {fate}' for fate, count in self.counts.items())}."

    def _pass_on(self, batch: list[Received]) -> None:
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
        self.counts.update(fates.values())
        self._subscription.acknowledge(batch)

    def _fate(self, received: Received) -> str:
        payload = bytes(received.message.payload)
        # An empty message is how a retained one is cleared.
        if received.is_stray or not payload:
            return "ignored"
        try:
            return self._forward(received.topic, payload, received.moment)
        except (InputError, ProtocolError, RefusedError) as error:
            if isinstance(error, RefusedError) and error.status not in _FINAL:
                raise
            topic = received.topic[:200]
            cause = f"{error} {_USE_SEND}" if _is_plain(payload) else error
            self._reporter.warn(f"A message on {topic} is refused: {cause}", topic)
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


def _is_plain(payload: bytes) -> bool:
    """Whether a message is a number, or JSON that is no network server's."""
    event = as_event(payload)
    if event is None:
        return bool(_NUMBER.fullmatch(payload[:100]))
    return event.keys().isdisjoint({"end_device_ids", "deviceInfo"})
