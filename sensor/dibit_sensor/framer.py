"""Turns one run's rows into frames: numbering, the warm-up, and which kind of frame to use."""

import numbers
import secrets
from collections.abc import Sequence

import numpy as np
from pydantic import ValidationError

from dibit_protocol.coding import assumptions
from dibit_protocol.coding.dither import derive_key
from dibit_protocol.coding.scratch import keep_scratch_memory
from dibit_protocol.coding.times import describe
from dibit_protocol.errors import InputError
from dibit_protocol.frame import Frame
from dibit_protocol.header import Header, Scheme
from dibit_protocol.kinds import adaptive, budget, exact, online
from dibit_protocol.messages import RUN_ID_BYTES, explain, pack, pack_message
from dibit_protocol.values import BLOCK, Floats, ceil_div

# 64 KiB of codes: a frame's fixed costs vanish, and a retry on a thin link is still short.
_FRAME_ENTRIES = 2**18
_MOST_FRAME_ROWS = 65536
# An aggregator of release 1.0 places rows by pairs of times alone. These then cost 1/32 bit per value.
_PIECE_ENTRIES = 4096
# A run that takes this many times its budget is worth a warning.
_OVERSPENT = 1.1


def default_frame_rows(channels: int) -> int:
    return min(max(_FRAME_ENTRIES // channels // BLOCK, 4) * BLOCK, _MOST_FRAME_ROWS)


def check_bits(bits: float, scheme: str) -> float:
    least, most = budget.LEAST_BITS, budget.MOST_BITS
    if isinstance(bits, bool) or not isinstance(bits, numbers.Real) or not least <= bits <= most:
        raise InputError(f"bits is the budget per value, a number from {least:g} to {most:g}, not {bits!r}.")
    if scheme != "adaptive":
        raise InputError(f"The {scheme} scheme always takes two bits. Leave bits out, or use adaptive.")
    return float(bits)


def _request_size(frame: Frame, header: bytes | None) -> int:
    return len(pack_message(bytes(RUN_ID_BYTES), header, [pack(frame)]))


class Framer:
    """`row` is the number that the next row gets. Rows numbered below `sent` make no frames."""

    def __init__(
        self,
        sensor: str,
        channels: Sequence[str],
        scheme: Scheme = "adaptive",
        *,
        horizon: int = online.HORIZON,
        warmup: int | None = None,
        c: float = online.C,
        seed: int | None = None,
        sample_rate: float | None = None,
        bits: float | None = None,
        interval: float | None = None,
    ) -> None:
        if not 2 <= horizon < 2**63:
            raise InputError(f"horizon is the planned number of rows, 2 or more, not {horizon}.")
        if not 0 < c <= 100:
            raise InputError(f"c must lie above 0 and at most at 100, not at {c}.")
        if warmup is not None and warmup < 1:
            raise InputError(f"warmup must be 1 row or more, not {warmup}.")
        try:
            self.header = Header(
                sensor=sensor,
                scheme=scheme,
                channels=list(channels),
                key=0,
                sample_rate=sample_rate,
                interval=interval,
            )
        except ValidationError as error:
            raise InputError(f"{explain(error.errors())}.") from None
        self.bits = None if bits is None else check_bits(bits, scheme)
        self._budget = None if self.bits is None else budget.Encoder(self.bits)
        self._header_charged = False
        self.row = 0
        self.sent = 0
        self.warmup = (warmup or online.warmup_rows(horizon)) if scheme == "online" else 0
        self.warmup_left = self.warmup
        self.scale: Floats | None = None
        self._horizon = horizon
        self._c = c
        self._seed: int | None = secrets.randbits(128) if seed is None else int(seed)
        self._warmup_rows: list[Floats] = []
        self._totals = np.zeros((4, len(channels)))

    def resume(self, sent: int, key: int) -> None:
        """Carry on a run whose rows below `sent` have arrived. They must be fed again, for the warm-up."""
        self.sent = sent
        self._seed = None
        self.header = self.header.model_copy(update={"key": key})

    def begin(self, first: Floats) -> None:
        """Fix the dither key, unless it is fixed already. `first` is the run's first row."""
        if self._seed is not None:
            # The row goes in too, so that a restart with the same seed gets a new dither.
            digits = first.astype("<f8").tobytes().hex()
            self.resume(0, derive_key(self._seed, self.header.sensor, self.header.channels, digits))

    def encode(self, values: Floats, times: Floats | None = None, *, detailed: bool = False) -> list[Frame]:
        """Frames for the next rows, shaped (rows, channels). `detailed` says that they came with times."""
        keep_scratch_memory()
        self.begin(values[0])
        if times is None:
            times = np.zeros(len(values))
        row = self.row
        warm = min(self.warmup_left, len(values))
        start = max(self.sent - row, 0)
        frames: list[Frame] = []
        if warm:
            self._warm_up(values[:warm])
            if start < warm:
                frames.append(exact.encode(values[start:warm], row=row + start))
        start = max(start, warm)
        self.row = row + len(values)
        if self._budget and len(values) - start > adaptive.MOST_EXACT_ROWS:
            timing = describe(times[start:], detailed)
            return [self._spend(self._budget, values[start:], row + start, timing)]
        if start < len(values):
            frames += self._code(values[start:], row + start)
        piece = ceil_div(_PIECE_ENTRIES, BLOCK * values.shape[1]) * BLOCK if detailed else 0
        frames = [
            frame.model_copy(update=describe(times[frame.row - row : frame.end - row], detailed, piece))
            for frame in frames
        ]
        if self._budget:
            for frame in frames:
                self._budget.note_exact(frame.rows * values.shape[1], _request_size(frame, None))
        return frames

    def _warm_up(self, values: Floats) -> None:
        self._warmup_rows.append(values.copy())
        self._watch(values, np.zeros(values.shape[1]))
        self.warmup_left -= len(values)
        if not self.warmup_left:
            self.scale = online.warmup_scale(np.concatenate(self._warmup_rows), self._horizon, self._c)
            self.header = self.header.model_copy(update={"scale": self.scale.astype("<f8").tobytes()})
            self._warmup_rows = []

    def _code(self, values: Floats, row: int) -> Sequence[Frame]:
        if self.scale is not None:
            frame = online.encode(values, self.scale, self.header.key, row=row)
            lost = frame.clipping(values.shape[1])
            self._watch(values, np.zeros(values.shape[1]) if lost is None else lost * frame.rows)
            return [frame]
        if len(values) <= adaptive.MOST_EXACT_ROWS:
            return [exact.encode(values, row=row)]
        return adaptive.encode(values, self.header.key, row=row)

    def _spend(self, encoder: budget.Encoder, values: Floats, row: int, timing: dict[str, object]) -> Frame:
        """A frame is charged with a request of its own, and the first with the run's header too."""
        header = None if self._header_charged else pack(self.header)
        self._header_charged = True

        def request_size(frame: Frame) -> int:
            return _request_size(frame.model_copy(update=timing), header)

        return encoder.encode(values, self.header.key, row, request_size).model_copy(update=timing)

    def _watch(self, values: Floats, lost: Floats) -> None:
        count = np.full(values.shape[1], len(values))
        total = np.einsum("ij->j", values)
        if np.isnan(total).any():
            count = np.count_nonzero(~np.isnan(values), axis=0)
            total = np.nansum(values, axis=0)
        self._totals += [count, total, online.energy(values), lost]

    def overspending(self, least_frames: int = 1) -> str | None:
        """A warning if the run is well over its budget, once `least_frames` were too short for it."""
        encoder = self._budget
        if not encoder or encoder.overspent_frames < least_frames:
            return None
        if encoder.spent <= _OVERSPENT * encoder.allowed:
            return None
        spent = encoder.bits * encoder.spent / encoder.allowed
        return (
            f"The rows took {spent:,.2f} bits per value where the budget is {encoder.bits:g}, since "
            "frames this short, or with this many gaps, can't be both accurate and within it."
        )

    def failures(self, least_rows: int = 0) -> list[str]:
        """What is wrong with the online scheme on the rows so far, once there are `least_rows` of them."""
        count, total, energy, lost = self._totals
        if count.max() <= least_rows:
            return []
        mean = total / np.maximum(count, 1)
        return assumptions.failures(self.header.channels, count=count, mean=mean, energy=energy, lost=lost)
