"""Sends a pipe or a device until it ends, and tells a stop from an end and from a hang-up."""

import errno
import os
import signal
import stat
import sys
import threading
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from dibit._send.destination import Destination
from dibit._send.live.stopping import on_signals
from dibit._send.sending import Progress, Sent, send_once
from dibit_protocol.errors import RecordingError, UndeliveredError
from dibit_sensor.delivery.delivery import log
from dibit_sensor.recordings import ReadOptions, Recording
from dibit_sensor.recordings.formats.detection import read_source
from dibit_sensor.recordings.options import checked
from dibit_sensor.recordings.source import BLOCK, Source

# Seconds between looks at whether a silent source has been stopped.
TICK = 0.2
# A sender that has not come back for rows so long after a stop waits for room in its outbox.
_STUCK_SECONDS = 10.0
_HUNG_UP = "The device hung up. With --baud, a serial port is opened again when it is back."


def is_live(name: str) -> bool:
    """Whether it is a pipe, a socket or a device, and not a file."""
    try:
        mode = os.fstat(sys.stdin.fileno()).st_mode if name == "-" else Path(name).stat().st_mode
    except (OSError, ValueError, AttributeError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode) or stat.S_ISSOCK(mode)


class Live(Source):
    """A source that ends when it is stopped, so that all that it has given still becomes rows."""

    def __init__(self, path: str | Path) -> None:
        super().__init__(path)
        self.is_stopped = False
        self.has_hung_up = False
        self.has_given = False
        self._is_drained = False
        self._is_terminal = self._stream.isatty()
        self._interrupter = threading.Timer(_STUCK_SECONDS, os.kill, [os.getpid(), signal.SIGTERM])
        self._interrupter.daemon = True
        self.closing(self._interrupter.cancel)

    def stop(self, _signal: int) -> None:
        self.is_stopped = True
        self._interrupter.start()

    def learn(self, recording: Recording) -> None:
        """Called once the first rows have been understood."""

    def _receive(self) -> bytes:
        while not self.is_stopped:
            if self._ready(TICK, otherwise=True):
                return self._read()
        self._interrupter.cancel()
        was_drained = self._is_drained
        self._is_drained = True
        if not was_drained and self._ready(0, otherwise=False) and (data := self._read()):
            return data
        # As with a device, a line that lacks its end may lack digits too.
        self.device = True
        return b""

    def _read(self) -> bytes:
        try:
            data = self._stream.read1(BLOCK)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            data = b""
        self.has_given = self.has_given or bool(data)
        if not data and self._is_terminal:
            # Ctrl-D ends standard input, and leaves it a terminal.
            self.device = self.has_hung_up = self.device or not self._stream.isatty()
        return data


def send(
    to: Destination,
    source: Live,
    options: ReadOptions,
    opened: Callable[[Recording], None],
    progress: Progress,
) -> Sent | None:
    """Returns None if it was stopped before its first row, or left rows in its spool then."""
    with closing(source), on_signals(source.stop, signal.SIGTERM):
        try:
            recording = read_source(source, checked(options))
            source.learn(recording)
            opened(recording)
            sent = send_once(to, recording, progress)
        except RecordingError as error:
            if source.has_hung_up:
                raise RecordingError(f"{error} {_HUNG_UP}") from None
            if not source.is_stopped:
                raise
            to.tell(f"Stopped. {error}" if source.has_given else "Stopped before anything came.")
            return None
        except UndeliveredError as error:
            if not (source.is_stopped and to.settings.get("spool")):
                raise
            log.warning("%s", error)
            return None
    if source.has_hung_up:
        raise source.error(f"its {sent.rows:,} rows were sent. {_HUNG_UP}")
    return sent
