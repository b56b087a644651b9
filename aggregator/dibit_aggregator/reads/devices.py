"""The warnings about devices that go with every read of the rows concerned."""

from dibit_aggregator.answers.window import Window
from dibit_aggregator.store import device_warnings
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.device_warnings import DeviceWarning
from dibit_protocol.time_text import show_rough_duration, show_time
from dibit_protocol.values import listing


def about_devices(connection: Connection, stream: int, window: Window, sensor: str | None) -> list[str]:
    found = device_warnings.touching(connection, stream, window.since, window.until, sensor)
    warnings = []
    if reused := [each for each in found if each.kind == "reused"]:
        warnings.append(
            f"Packets of {_whose_and_when(reused)} were refused and are not counted, as they used row "
            "numbers again. A device needs a new boot number at every start, even after its firmware is "
            "replaced; `dibit devices list` has the last refusal."
        )
    if doubts := [each for each in found if each.kind == "times"]:
        error = show_rough_duration(max(each.seconds for each in doubts))
        warnings.append(
            f"Rows of {_whose_and_when(doubts)} may be timed wrongly by up to {error}, as their packets' "
            "arrival doesn't show when they were taken. Have firmware tell of its pauses (dibit_pause), and "
            "pass packets on at once or with their age."
        )
    return warnings


def _whose_and_when(found: list[DeviceWarning]) -> str:
    earliest = min(each.earliest for each in found)
    latest = max(each.latest for each in found)
    return f"{listing([each.sensor for each in found])} from {show_time(earliest)} to {show_time(latest)}"
