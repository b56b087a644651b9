"""What a sensor warns its caller of, once each."""

import warnings

from dibit_protocol.errors import DibitWarning
from dibit_sensor.delivery import Delivery
from dibit_sensor.framer import Framer

# Fewer rows than this can look clipped by chance, so until closing they aren't judged.
_ROWS_TO_JUDGE = 256


class Cautions:
    def __init__(self, framer: Framer, delivery: Delivery) -> None:
        self._framer, self._delivery = framer, delivery
        self._warned: set[object] = set()

    def report(self, own_run: bytes, closing: bool = False) -> None:
        found: dict[object, str] = {}
        least_rows = 0 if closing else _ROWS_TO_JUDGE
        if "online" not in self._warned and (failures := self._framer.failures(least_rows)):
            found["online"] = " ".join(failures)
        if dropped := self._delivery.dropped_rows:
            # Once when it begins, and once more at closing with the full count.
            found["dropping" if least_rows else "dropped"] = (
                f"The outbox was full, so {dropped:,} rows were dropped."
            )
        for run, error in list(self._delivery.refused.items()):
            if run != own_run:
                found[run] = (
                    f"{self._delivery.pending(run):,} rows from an earlier run stay in the spool: {error}"
                )
        for key, message in found.items():
            if key not in self._warned:
                self._warned.add(key)
                warnings.warn(f'Sensor "{self._framer.header.sensor}": {message}', DibitWarning, stacklevel=4)
