"""A gateway's dry run: what comes from a broker, and the rows that it would give."""

import math
import signal
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from dibit._devices.broker import Broker
from dibit._devices.subscription import Received, Reporter, Subscription
from dibit._send.live.lining_up import Liner
from dibit._send.live.messages import Message, Naming, Unrelated, is_number, listed
from dibit._send.live.stopping import on_signals
from dibit_protocol.values import Floats, listing
from dibit_sensor.recordings import ReadOptions
from dibit_sensor.recordings.options import checked

# Enough to judge by, and to end a trial of a busy broker early.
_MOST_MESSAGES = 2000
_TICK = 0.25


@dataclass
class Topic:
    """`meaning` is that of its latest message."""

    messages: int = 0
    retained: int = 0
    meaning: str = ""


@dataclass
class Trial:
    """`rows` has the sensor's label, the `(rows, channels)` values and the times of each batch."""

    topics: dict[str, Topic] = field(default_factory=dict)
    channels: list[str] = field(default_factory=list)
    rows: list[tuple[str | None, Floats, Floats]] = field(default_factory=list)


def listen(
    broker: Broker, topics: Sequence[str], options: ReadOptions, seconds: float, tell: Callable[[str], None]
) -> Trial:
    """It has no session, so a gateway at work loses no message to it. With no `topics`, it only lists all."""
    options = checked(options)
    naming = Naming(topics or ["#"], options)
    liner = Liner(naming, options, listed(options.columns), list, Reporter(), tell)
    trial = Trial()
    subscription = Subscription(broker, naming.filters, "", tell)
    deadline = time.monotonic() + seconds
    count = 0

    def line_up(now: float) -> None:
        trial.rows += [(label, *rows) for label, rows in liner.take(now).rows.items()]

    with on_signals(lambda _: subscription.stop(), signal.SIGTERM, signal.SIGINT), subscription:
        while not subscription.stopped and count < _MOST_MESSAGES and time.monotonic() < deadline:
            batch = subscription.gather(_MOST_MESSAGES, _TICK)
            for received in batch:
                topic = trial.topics.setdefault(received.topic, Topic())
                message = _describe(received, naming, topic)
                if received.message.retain:
                    topic.retained += 1
                    continue
                topic.messages += 1
                count += 1
                if message and topics:
                    liner.add(count, message)
            subscription.acknowledge(batch)
            line_up(time.time())
    line_up(math.inf)
    trial.channels = liner.channels
    return trial


def _describe(received: Received, naming: Naming, topic: Topic) -> Message | None:
    try:
        message = naming.message(received.topic, bytes(received.message.payload), time.time())
    except Unrelated as cause:
        topic.meaning = f"skipped: {cause}"
        return None
    # Under "#" the whole topic goes before each key, which says nothing of the names under another --topic.
    prefix = received.topic.replace("/", ".") + "."
    cells = {key.removeprefix(prefix): cell for key, cell in message.cells.items()}
    numbers = [key for key, cell in cells.items() if is_number(cell)]
    texts = [key for key in cells if key not in numbers]
    parts = [] if message.sensor is None else [f"sensor {listing([message.sensor])}"]
    parts.append(f"numbers {listing(numbers, 20)}")
    if texts:
        parts.append(f"text {listing(texts)}")
    topic.meaning = "; ".join(parts)
    return message
