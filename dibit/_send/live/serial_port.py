"""A serial port, which is opened again whenever it has gone. It gives whole lines only."""

import errno
import io
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dibit._send.live.pipes import TICK, Live
from dibit_protocol.errors import InputError
from dibit_sensor.delivery.delivery import log
from dibit_sensor.recordings import Recording
from dibit_sensor.recordings.source import QUIET
from dibit_sensor.recordings.table import quoted

# So many bytes with no line end are passed on, for the readers to say what is wrong with them.
_LONGEST_LINE = 2**16
_LINE_END = re.compile(rb"[\r\n]")


class _Terminal(io.BytesIO):
    """Stands in for the file of a source, which lasts as long as the source does."""

    def isatty(self) -> bool:
        return True


class SerialPort(Live):
    def __init__(self, path: str, baud: int, tell: Callable[[str], None]) -> None:
        try:
            import serial
        except ImportError:
            raise InputError('--baud needs the extra "serial": pip install ".[serial]".') from None
        if Path(path).is_file() or Path(path).is_fifo() or path == "-":
            raise InputError("--baud is for a serial port, such as /dev/ttyUSB0 or COM3. Leave it out.")
        super().__init__(path)
        # Two readers of one port would each get a part of every line.
        self._port = serial.Serial(baudrate=baud, timeout=TICK / 4, exclusive=True)
        self._port.port = path
        self.closing(self._port.close)
        self._tell = tell
        self._names: list[bytes] = []
        self._lines = b""
        self._unended = b""
        self._fault = ""
        self._is_away = False
        # Until when a line that begins to come may be the rest of one.
        self._doubts_until: float | None = None
        self._connect(is_first=True)

    def _open(self, path: str | Path) -> io.BufferedReader:
        return io.BufferedReader(_Terminal())

    def learn(self, recording: Recording) -> None:
        self._names = [name.encode() for name in recording.heading.names if name]

    def _connect(self, is_first: bool = False) -> None:
        try:
            self._port.open()
        except (OSError, ValueError) as error:
            # A port that has just come may be refused until udev has set its group, so later faults pass.
            if is_first and not _is_absent(error):
                raise self.error(f"can't be opened: {error}.{_remedy(error)}") from None
            if is_first:
                self._tell(f"Waiting for {self.name}.")
            elif not _is_absent(error) and str(error) != self._fault:
                self._fault = str(error)
                log.warning("%s can't be opened: %s.%s Trying again.", self.name, error, _remedy(error))
            self._is_away = True
            return
        if self._is_away:
            self._tell(f"{self.name} is open.")
        self._is_away = False
        # The readers doubt the very first line themselves.
        self._doubts_until = time.monotonic() + QUIET if self.has_given else None

    def _ready(self, timeout: float, otherwise: bool) -> bool:
        deadline = time.monotonic() + timeout
        while not (self._lines or self.is_stopped) and time.monotonic() < deadline:
            if self._port.is_open:
                self._listen()
            else:
                time.sleep(TICK)
                self._connect()
        return bool(self._lines)

    def _read(self) -> bytes:
        lines = self._lines
        self._lines = b""
        return lines

    def _listen(self) -> None:
        try:
            data = self._port.read(self._port.in_waiting or 1)
        except OSError:
            self._lose()
            return
        if not data and not self._unended and time.monotonic() > (self._doubts_until or 0):
            self._doubts_until = None
        self._unended += data
        if self._doubts_until is not None:
            self._judge_first_line()
        end = max(self._unended.rfind(b"\n"), self._unended.rfind(b"\r")) + 1
        if len(self._unended) > _LONGEST_LINE:
            end = end or len(self._unended)
        self._lines += self._unended[:end]
        self._unended = self._unended[end:]
        self.has_given = self.has_given or bool(end)

    def _judge_first_line(self) -> None:
        """One that has every name is whole: the header of a board that has started again, or a record."""
        if end := _LINE_END.search(self._unended):
            self._doubts_until = None
            line = self._unended[: end.start()]
            if not (self._names and all(name in line for name in self._names)):
                self._unended = self._unended[end.start() :]
                self._note_skipped(line, "the port may have been opened in the middle of it")

    def _lose(self) -> None:
        with suppress(OSError):
            self._port.close()
        self._is_away = True
        log.warning("%s hung up. Waiting for it to come back.", self.name)
        self._note_skipped(self._unended, "the port hung up within it")
        self._unended = b""

    def _note_skipped(self, line: bytes, cause: str) -> None:
        if line.strip():
            self._tell(f"Note: Skipped a line ({quoted(line.decode(errors='replace'), 40)}), as {cause}.")


def _is_absent(error: Exception) -> bool:
    # On Windows, pyserial gives the cause only in words.
    absent = (errno.ENOENT, errno.ENODEV, errno.ENXIO)
    return getattr(error, "errno", None) in absent or "FileNotFoundError" in str(error)


def _remedy(error: Exception) -> str:
    remedies = {
        errno.EACCES: " Add this user to the port's group, which is mostly dialout.",
        errno.EAGAIN: " Another program is reading it.",
    }
    return remedies.get(getattr(error, "errno", 0), "")
