"""What a sensor warns its caller of, once each."""

import sys
import warnings
from collections.abc import Iterator
from time import monotonic

from dibit_protocol.errors import DibitWarning
from dibit_sensor.recorder import Recorder

# Fewer rows than this can look clipped by chance, so until closing they aren't judged.
_ROWS_TO_JUDGE = 256
# A few small requests cost little, whatever they cost per value.
_COSTLY_BITS, _COSTLY_REQUESTS, _COSTLY_SECONDS = 8, 16, 5.0
_REMEDIES = {
    "delay": 'Pass max_delay="auto" (--max-delay auto), or more seconds, for longer frames.',
    "full": 'Raise frame_rows (--frame-rows), and pass max_delay="auto", for longer frames.',
    "flush": 'Call flush less often, and pass max_delay="auto", for longer frames.',
    "gap": "Each gap in the row numbers ends a frame, whatever max_delay is. Add rows of NaN for short gaps.",
}


class Cautions:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._warned: set[object] = set()

    def report(self, closing: bool = False) -> None:
        for key, message in self._found(closing):
            if key not in self._warned:
                self._warned.add(key)
                name = self._recorder.framer.header.sensor
                warnings.warn(f'Sensor "{name}": {message}', DibitWarning, stacklevel=_callers_level())

    def _found(self, closing: bool) -> Iterator[tuple[object, str]]:
        recorder, delivery = self._recorder, self._recorder.delivery
        if "online" not in self._warned and (
            failures := recorder.framer.failures(0 if closing else _ROWS_TO_JUDGE)
        ):
            yield "online", " ".join(failures)
        if dropped := delivery.dropped_rows:
            # Once when it begins, and once more at closing with the full count.
            yield (
                ("dropped", closing),
                (
                    f"The outbox was full, so {dropped:,} rows were dropped. Raise outbox_bytes "
                    "(--outbox-bytes), or have the sensor block instead."
                ),
            )
        for run, error in list(delivery.refused.items()):
            if run != recorder.runs[-1]:
                yield (
                    run,
                    (
                        f"{delivery.pending(run):,} rows from an earlier run stay in the spool: {error} "
                        "`dibit spool send --stream NAME` delivers them elsewhere."
                    ),
                )
        if keeper := recorder.timekeeper:
            yield from list(keeper.incidents.items())
            if closing and keeper.left_out > 1:
                yield (
                    "left out",
                    f"In all, {keeper.left_out:,} rows were left out for their times. Check the clock.",
                )
        if "cost" not in self._warned and (message := self._cost()):
            yield "cost", message

    def _cost(self) -> str | None:
        recorder, pace = self._recorder, self._recorder.pace
        cost = recorder.delivery.costs.get(recorder.runs[-1])
        if not cost or cost.requests < _COSTLY_REQUESTS or monotonic() - cost.since < _COSTLY_SECONDS:
            return None
        bits = 8 * cost.size / cost.rows / len(recorder.framer.header.channels)
        # Whoever asks for 8 bits expects them to cost more than that on the wire.
        if bits <= max(_COSTLY_BITS, 1.5 * (pace.bits or 0)):
            return None
        cause = max(_REMEDIES, key=lambda cause: recorder.causes[cause])
        remedy = _REMEDIES[cause]
        if cause == "delay" and (pace.auto or pace.longest >= 900):
            remedy = f"Set max_delay (--max-delay) above {pace.longest:g} seconds for longer frames."
        return f"Its values cost {bits:,.1f} bits each on the wire, with HTTP's headers and replies. {remedy}"


def _callers_level() -> int:
    """The stack level at which a warning points to the line that called the sensor."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    return level
