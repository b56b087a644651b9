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
_COSTLY_BITS = 8
_COSTLY_REQUESTS = 16
_COSTLY_SECONDS = 5.0
_REMEDIES = {
    "delay": 'Pass max_delay="auto" (--max-delay auto), or more seconds, for longer frames.',
    "full": 'Raise frame_rows (--frame-rows), and pass max_delay="auto", for longer frames.',
    "flush": 'Call flush less often, and pass max_delay="auto", for longer frames.',
    "gap": "Each gap in the row numbers ends a frame, whatever max_delay is. Add rows of NaN for short gaps.",
}


class Warner:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._warned: set[object] = set()

    def report(self, closing: bool = False) -> None:
        self.report_damage()
        for key, message in self._found(closing):
            self._warn(key, message)

    def report_damage(self) -> None:
        for message in self._recorder.spool_warnings:
            self._warn(message, message)

    def _warn(self, key: object, message: str) -> None:
        if key not in self._warned:
            self._warned.add(key)
            name = self._recorder.framer.header.sensor
            warnings.warn(f'Sensor "{name}": {message}', DibitWarning, stacklevel=_callers_level())

    def _found(self, closing: bool) -> Iterator[tuple[object, str]]:
        recorder = self._recorder
        delivery = recorder.delivery
        if "online" not in self._warned:
            failures = recorder.framer.failures(0 if closing else _ROWS_TO_JUDGE)
            if failures:
                yield "online", " ".join(failures)
        if delivery.dropped_rows:
            message = (
                f"The outbox was full, so {delivery.dropped_rows:,} rows were dropped. Raise outbox_bytes "
                "(--outbox-bytes), or have the sensor block instead."
            )
            # Once when it begins, and once more at closing with the full count.
            yield ("dropped", closing), message
        for run, error in list(delivery.refused.items()):
            if run != recorder.runs[-1]:
                message = (
                    f"{delivery.pending(run):,} rows from an earlier run stay in the spool: {error} "
                    "`dibit spool send --stream NAME` delivers them elsewhere."
                )
                yield run, message
        if keeper := recorder.timekeeper:
            yield from list(keeper.incidents.items())
            if closing and keeper.left_out > 1:
                message = f"In all, {keeper.left_out:,} rows were left out for their times. Check the clock."
                yield "left out", message
        if "cost" not in self._warned:
            cost = self._cost() or self._overspending(closing)
            if cost:
                yield "cost", f"{cost} {self._remedy()}"

    def _cost(self) -> str | None:
        recorder = self._recorder
        cost = recorder.delivery.costs.get(recorder.runs[-1])
        if not cost or cost.requests < _COSTLY_REQUESTS or monotonic() - cost.since < _COSTLY_SECONDS:
            return None
        bits = 8 * cost.size / cost.rows / len(recorder.framer.header.channels)
        # Whoever asks for 8 bits expects them to cost more than that on the wire.
        if bits <= max(_COSTLY_BITS, 1.5 * (recorder.pace.bits or 0)):
            return None
        return f"Its values cost {bits:,.1f} bits each on the wire, with HTTP's headers and replies."

    def _overspending(self, closing: bool) -> str | None:
        # While the run goes on, later frames may yet outweigh a few short ones.
        return self._recorder.framer.overspending(least_frames=1 if closing else _COSTLY_REQUESTS)

    def _remedy(self) -> str:
        causes = self._recorder.causes
        pace = self._recorder.pace
        cause = max(_REMEDIES, key=lambda cause: causes[cause])
        if not causes[cause]:
            return "It sent too few rows to pay for a request."
        if cause == "delay" and (pace.auto or pace.longest >= 900):
            return f"Set max_delay (--max-delay) above {pace.longest:g} seconds for longer frames."
        return _REMEDIES[cause]


def _callers_level() -> int:
    """The stack level at which a warning points to the line that called the sensor."""
    level = 1
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        level += 1
        frame = frame.f_back
    return level
