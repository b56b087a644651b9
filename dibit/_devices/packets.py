"""libdibit's packet encoder, for Python on a machine that has a radio."""

import math
import sqlite3
from contextlib import closing
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dibit._send.state import State
from dibit_protocol import native
from dibit_protocol.errors import InputError, StorageError
from dibit_protocol.names import public
from dibit_protocol.packets import layout, plain
from dibit_protocol.packets.device import BOOTS, Device

if TYPE_CHECKING or native.COMPILED:
    from dibit_protocol import _native

# What the extension asks for the sensor, and again for each channel.
_STATE_BYTES = 64


@public
class PacketEncoder:
    """Rows of whole numbers in, packets of at most `size` bytes out: the same bytes as firmware makes.

    Each encoder is one boot of its device: a start, under a number that the device has never had. Without
    `boot` it takes the next from a counter in the folder `state`, or else in the user's folder for state. A
    device of an array has no boots: give `first_row`, the count of the shared sample clock.

    >>> import dibit
    >>> client = dibit.Client(url)
    >>> device = client.add_device("mast", "node-1", ["x", "y"], sample_rate=100, units=0.01)
    >>> encoder = dibit.PacketEncoder(device, size=51, boot=0)
    >>> packet = encoder.encode([[row % 7, row % 11] for row in range(encoder.rows_at(bits=2.5))])
    >>> len(packet) <= 51, client.send_packet("node-1", packet), client.send_packet("node-1", packet)
    (True, 82, 0)
    >>> encoder.pause(seconds=900)  # on waking
    >>> client.send_packet("node-1", encoder.encode([[1, 2], [3, 5]])), client.devices("mast")[0]["lost_rows"]
    (2, 0)
    """

    # The rows of all pauses so far, as packets tell them, or -1 before the first.
    _paused = -1

    def __init__(
        self,
        device: Device,
        size: int = 222,
        *,
        boot: int | None = None,
        first_row: int = 0,
        state: str | Path | None = None,
    ) -> None:
        if not isinstance(device, Device):
            raise InputError("device is what client.add_device(...) or client.device(name) returns.")
        self.device = device
        self._firmware = device.firmware
        self.size = _whole("size", size, self._firmware.least_size(1), layout.MAX_BYTES)
        self._end = 2**48 if device.shared_clock else 2**32
        self.next_row = _whole("first_row", first_row, 0, self._end)
        if boot is None:
            boot = 0 if device.shared_clock else _next_boot(device, state)
        self.boot = _whole("boot", boot, 0, BOOTS - 1)
        if native.COMPILED:
            memory = bytearray(_STATE_BYTES * (len(device.channels) + 1))
            self._pack = partial(_native.pack_rows, memory, self._firmware, self.boot)
        else:
            self._pack = partial(plain.Packer(self._firmware, self.boot).pack)

    @property
    def most_rows(self) -> int:
        """The most rows that a packet can take. An online packet should have just that many.

        It is fewer after the first `pause`.
        """
        counts = range(layout.MAX_ROWS, 0, -1)
        return next(rows for rows in counts if self._least_size(rows) <= self.size)

    def _least_size(self, rows: int) -> int:
        return self._firmware.least_size(rows) + (0 if self._paused < 0 else layout.PAUSE_BYTES)

    def rows_at(self, bits: float) -> int:
        """The rows to give a packet so that it spends at most `bits` on each value, if it can take them."""
        if not bits > 0:
            raise InputError(f"bits must be above 0, not {bits}.")
        return max(int(min(np.ceil(8 * self.size / bits / len(self.device.channels)), self.most_rows)), 1)

    def encode(self, rows: ArrayLike) -> bytes:
        """One packet of the next rows, shaped (rows, channels), in the device's counts."""
        counts = _counts(rows, len(self.device.channels))
        if len(counts) > layout.MAX_ROWS or self._least_size(len(counts)) > self.size:
            raise InputError(
                f"A packet of {self.size} bytes takes at most {self.most_rows} of these rows, not "
                f"{len(counts)}. Give them a few at a time."
            )
        if self.next_row + len(counts) > self._end:
            raise InputError("This encoder has used all its row numbers. Make a new one.")
        packet = self._pack(self.next_row, counts, self.size, self._paused)
        if not packet:
            raise InputError(f"These rows don't fit in {self.size} bytes. Give fewer at a time.")
        self.next_row += len(counts)
        return packet

    def skip_to(self, row: int) -> None:
        """Move on to a later row, so that rows keep their times. Those between count as lost."""
        self.next_row = _whole("row", row, self.next_row, self._end)

    def pause(self, seconds: float) -> None:
        """Say that no rows were taken for this long, as in sleep. That is no loss, and rows keep their times.

        The length may be off by 5%. If it is unknown give one sample period, and rows are timed by their
        arrival. Begin with a pause of 0, so that the aggregator never takes a delay for one. All packets
        after the first call spend four more bytes on their header, and dibit 1.1 refuses them.
        """
        if not isinstance(seconds, Real) or not 0 <= float(seconds) < math.inf:
            raise InputError(f"seconds must be a number from 0 up, not {seconds!r}.")
        periods = float(seconds) * self.device.sample_rate
        if periods > self._end - self.next_row:
            raise InputError("This pause would use up all the encoder's row numbers. Make a new one.")
        least = self._firmware.least_size(1) + layout.PAUSE_BYTES
        if self.size < least:
            raise InputError(f"Packets that tell of a pause need a size of {least} bytes or more.")
        # However short it is, it must part the rows before it from those after it.
        rows = max(round(periods), 1) if seconds else 0
        self.next_row += rows
        self._paused = (max(self._paused, 0) + rows) % layout.PAUSE_MODULUS


def _whole(name: str, value: int, least: int, most: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def _counts(rows: ArrayLike, channels: int) -> NDArray[np.int32]:
    try:
        values = np.ma.filled(np.ma.asarray(rows).astype(np.float64, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise InputError("Rows must be equally long, and hold real numbers alone.") from None
    values = values[:, None] if values.ndim == 1 and channels == 1 else values
    if values.ndim != 2 or values.shape[1] != channels or not len(values):
        raise InputError(f"Rows must be shaped (rows, {channels}), with a row or more, not {values.shape}.")
    fits = (values == np.rint(values)) & (values >= -(2**31)) & (values < 2**31)
    if not fits.all():
        raise InputError(
            f"A packet holds whole numbers of 32 bits, and {values[~fits][0]:g} is none. Divide by the "
            "device's units and round, and leave out rows with missing values by skip_to."
        )
    return np.ascontiguousarray(values, dtype=np.int32)


def _next_boot(device: Device, folder: str | Path | None) -> int:
    """Counted in SQLite, so that it is on disk before it is used, and two processes never get the same."""
    path = State(folder).path.with_name("boots.db")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as db:
            db.execute("BEGIN IMMEDIATE")
            db.execute("CREATE TABLE IF NOT EXISTS boots (key TEXT PRIMARY KEY, next INTEGER)")
            key = f"{device.key:016x}"
            found = db.execute("SELECT next FROM boots WHERE key = ?", [key]).fetchone()
            boot: int = max(found[0] if found else 0, device.next_boot)
            db.execute("REPLACE INTO boots VALUES (?, ?)", [key, boot + 1])
            db.execute("COMMIT")
    except (OSError, sqlite3.Error) as error:
        raise StorageError(f"Boots can't be counted in {path}: {error}. Pass state= or boot=.") from None
    if boot >= BOOTS:
        raise InputError(f'"{device.name}" has used all its {BOOTS:,} boots. Remove it and add it again.')
    return boot
