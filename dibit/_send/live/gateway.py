"""From the plain numbers on an MQTT broker to an aggregator.

    broker → named cells (messages) → journal → rows (reading, lining_up) → journal → sensors (forwarding)

A message is acknowledged once the journal has it, or once it has been reported as one that holds no row.
"""

import hashlib
import math
import secrets
import signal
import socket
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from dibit._devices.broker import Broker
from dibit._devices.subscription import Connection, Received, Reporter, Subscription, log
from dibit._send.destination import MAX_SENSORS, Destination
from dibit._send.live.forwarding import Forwarder
from dibit._send.live.journal import Journal, Rows, Run
from dibit._send.live.lining_up import Liner
from dibit._send.live.messages import Naming, Unrelated, listed
from dibit._send.live.reading import HOUR, warn_of_skipping
from dibit._send.live.stopping import on_signals
from dibit_protocol.errors import RefusedError, UndeliveredError, UnreachableError
from dibit_sensor.recordings import ReadOptions
from dibit_sensor.recordings.options import checked, interval
from dibit_sensor.sensor import Sensor

_AT_ONCE = 1000
# Reading a few messages costs as much as reading many, so it is done no more often than this.
_TICK = 0.25
# Whoever pressed Ctrl-C wants a prompt exit.
_BRIEF_PATIENCE = 2.0
_ASKING_SECONDS = 5.0


def send(
    to: Destination, broker: Broker, topics: Sequence[str], session: str | None, options: ReadOptions
) -> None:
    """Until SIGTERM or Ctrl-C. `session` is the client's id at the broker."""
    options = checked(options)
    naming = Naming(topics, options)
    # Wrong settings should show now, and not when the first row is there.
    settings: dict[str, Any] = to.settings | {"spool": None}
    Sensor(to.url, to.stream, ["channel"], to.name, **settings).close()
    with closing(Journal(to.settings.get("spool"))) as journal:
        gateway = Gateway(to, broker, naming, session, options, journal)
        with on_signals(gateway.stop, signal.SIGTERM, signal.SIGINT):
            gateway.run()


class Gateway:
    def __init__(
        self,
        to: Destination,
        broker: Broker,
        naming: Naming,
        session: str | None,
        options: ReadOptions,
        journal: Journal,
    ) -> None:
        step = interval(options.every)
        # Spectra take their rate from here.
        self._to = replace(to, settings=to.settings | {"sample_rate": step and 1 / step})
        self._naming = naming
        self._journal = journal
        self._reporter = Reporter()
        self._subscription = Subscription(broker, naming.filters, session or self._own_session(), to.tell)
        self._channels_fact = ascii(("channels", to.stream, sorted(naming.given)))
        self._stream: dict[str, Any] = {}
        known = listed(options.columns) or self._earlier_channels()
        self._aliases = _aliases(known, self._stream.get("former_names") or {})
        self._liner = Liner(naming, options, known, self._like_stream, self._reporter, to.tell)
        self._averages = bool(step)
        self._runs: dict[str | None, Run] = {}
        self._labels: set[str | None] = set()
        self._rows: Counter[str | None] = Counter()
        self._counts = Counter(dict.fromkeys(["skipped", "retained", "repeated"], 0))
        self._connection: Connection | None = None
        self._signal: int | None = None

    def _own_session(self) -> str:
        """It lasts as long as the spool. With none, a session would be left behind at each start."""
        if not self._journal.path:
            return ""
        with self._journal.transaction():
            if not self._journal.fact("session"):
                self._journal.set_fact("session", f"dibit{secrets.token_hex(8)}")
        return str(self._journal.fact("session"))

    def _earlier_channels(self) -> list[str]:
        """Those of the last start, unless their stream has been deleted since."""
        earlier: list[str] = self._journal.fact(self._channels_fact) or []
        brief = {"close_timeout": 0, "request_timeout": _ASKING_SECONDS}
        with suppress(UnreachableError, RefusedError):
            self._stream = replace(self._to, settings=self._to.settings | brief).ask() or {}
            if not self._stream and not any(run.stream == self._to.stream for run in self._journal.runs()):
                return []
        return earlier

    def _like_stream(self, found: list[str]) -> list[str]:
        """A stream that exists takes only its own channels, whichever of them the first messages had."""
        former = self._stream.get("former_names") or {}
        keys = {former.get(key, key): key for key in found}
        channels = self._stream.get("channels", [])
        if self._stream.get("kind") == "array" or keys.keys().isdisjoint(channels):
            return found
        if others := [key for name, key in keys.items() if name not in channels]:
            self._to.tell(f'"{self._to.stream}" has its channels already, and takes no {", ".join(others)}.')
        return [keys.get(name, name) for name in channels]

    def stop(self, signal_number: int = signal.SIGTERM) -> None:
        """For any thread, or a signal's handler."""
        self._signal = signal_number
        self._subscription.stop()

    def run(self) -> None:
        for place, message in self._journal.messages().items():
            self._labels.add(message.sensor)
            self._liner.add(place, message)
        forwarder = Forwarder(self._to, self._journal, self._journal.runs())
        try:
            with self._subscription:
                self._listen(forwarder)
        finally:
            left = self._finish(forwarder)
        forwarder.check()
        if self._signal == signal.SIGINT:
            raise KeyboardInterrupt
        if left and not self._journal.path:
            raise UndeliveredError("Not all was delivered. A spool (--spool) would have kept it.", left)

    def _listen(self, forwarder: Forwarder) -> None:
        due = 0.0
        while not self._subscription.stopped:
            forwarder.check()
            if self._is_full():
                time.sleep(_TICK)
                continue
            batch = self._subscription.gather(_AT_ONCE, _TICK)
            with self._journal.transaction():
                for received in batch:
                    self._take(received)
                is_due = time.monotonic() >= due
                if is_due:
                    self._line_up(_arrival(batch[-1]) if batch else time.time())
                    due = time.monotonic() + _TICK
            self._subscription.acknowledge(batch)
            if is_due:
                forwarder.notify(list(self._runs.values()))

    def _is_full(self) -> bool:
        if self._signal or self._journal.size() < self._to.settings["outbox_bytes"]:
            return False
        # Messages that wait for their row would never leave, if nothing more were taken in.
        if not self._journal.has_rows():
            return False
        text = "Rows have filled --outbox-bytes, so messages wait at the broker, and may be dropped."
        self._reporter.warn(text, "full", HOUR)
        return True

    def _take(self, received: Received) -> None:
        packet = received.message
        topic = received.topic
        if received.connection is not self._connection and not received.connection.is_resumed:
            # A new session numbers its messages anew.
            self._journal.forget_receipts()
        self._connection = received.connection
        if packet.qos:
            digest = hashlib.sha256(ascii((packet.mid, topic)).encode() + packet.payload).digest()[:12]
            if packet.dup and self._journal.has_receipt(digest):
                self._counts["repeated"] += 1
                return
            # Those that give no row have receipts too, so that the oldest goes before its number comes again.
            self._journal.add_receipt(digest)
        if packet.retain:
            self._counts["retained"] += 1
            if self._counts["retained"] == 1:
                self._to.tell("Note: Retained messages are left out, as their age is unknown.")
            return
        if received.is_stray or not packet.payload:
            return
        try:
            message = self._naming.message(topic, bytes(packet.payload), _arrival(received))
            if message.sensor not in self._labels and len(self._labels) >= MAX_SENSORS:
                raise Unrelated(
                    f"a gateway has at most {MAX_SENSORS} sensors. Share the topics out to several."
                )
        except Unrelated as cause:
            self._counts["skipped"] += 1
            warn_of_skipping(self._reporter, topic, str(cause), "unrelated")
            return
        if received.has_waited and not self._naming.time_keys:
            self._warn_of_waiting()
        if self._aliases:
            cells = {self._aliases.get(key, key): cell for key, cell in message.cells.items()}
            # A message that has both names means the one that the gateway knows.
            own = {key: cell for key, cell in message.cells.items() if key not in self._aliases}
            message = message._replace(cells=cells | own)
        self._labels.add(message.sensor)
        self._liner.add(self._journal.add_message(message), message)

    def _warn_of_waiting(self) -> None:
        outcome = ", and --every averages them together" if self._averages else ""
        self._reporter.warn(
            f"Messages have waited at the broker. They get the time of their arrival{outcome}. If they have "
            "times of their own, pass --time-column.",
            "waited",
        )

    def _line_up(self, now: float) -> None:
        lined = self._liner.take(now)
        self._journal.remove_messages(lined.places)
        for label, (values, times) in lined.rows.items():
            if label not in self._runs:
                self._runs[label] = self._begin_run(label)
            self._journal.add_rows(self._runs[label], Rows(self._rows[label], values, times))
            self._rows[label] += len(values)

    def _begin_run(self, label: str | None) -> Run:
        to = self._to
        self._journal.set_fact(self._channels_fact, self._liner.channels)
        name = (to.name or socket.gethostname()) if label is None else to.name_for(label)
        scheme = {key: to.settings[key] for key in ("scheme", "horizon", "warmup", "c", "bits")}
        return self._journal.add_run(to.stream, name, self._liner.channels, scheme)

    def _finish(self, forwarder: Forwarder) -> int:
        """Returns how many rows and messages are left."""
        is_stopped = self._subscription.stopped
        try:
            # After a fault, a spool's messages may as well wait for the rest of their rows.
            if is_stopped or not self._journal.path:
                with self._journal.transaction():
                    self._line_up(math.inf)
                forwarder.notify(list(self._runs.values()))
        finally:
            is_patient = is_stopped and self._signal != signal.SIGINT
            rows = forwarder.finish(self._to.settings["close_timeout"] if is_patient else _BRIEF_PATIENCE)
        counts = self._counts.copy()
        counts.update(skipped=self._liner.skipped, dropped=self._subscription.dropped)
        if self._rows or counts.total():
            others = ", ".join(f"{count:,} {fate}" for fate, count in counts.items())
            self._to.tell(
                f'Made {self._rows.total():,} rows for "{self._to.stream}". Other messages: {others}.'
            )
        held = self._liner.held
        path = self._journal.path
        where = f"are kept in {path}, for the next start with that spool" if path else "are lost"
        if rows:
            log.warning("%s undelivered rows %s.", f"{rows:,}", where)
        if held:
            log.warning("%s messages that are in no row yet %s.", f"{held:,}", where)
        return rows + held


def _aliases(channels: list[str], former: dict[str, str]) -> dict[str, str]:
    """The other names of renamed channels, which devices may begin to use, each with its name here."""
    here = {former.get(name, name): name for name in channels}
    current = former | {name: name for name in former.values()}
    return {name: here[now] for name, now in current.items() if now in here and name not in channels}


def _arrival(received: Received) -> float:
    return time.time() - (time.monotonic() - received.moment)
