"""What this machine remembers of the files that it has sent to a stream, one receipt for each run.

A receipt is written before its rows are sent, and says only which file is which run. How far that run has
come is asked of the aggregator, so a receipt for a stream that has been deleted does no harm.
"""

from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property

from dibit._send.contents import Extent
from dibit._send.destination import Destination, Label
from dibit._send.state import State
from dibit_sensor.recordings import ReadOptions


@dataclass
class Receipt:
    """The file had `size` bytes with this `digest` and last `anchor`, as its `Fingerprint` gave them."""

    key: str
    file: str
    sensor: str
    channels: list[str]
    size: int
    digest: str
    anchor: str
    extents: dict[Label, Extent]
    finished: bool = False
    followed: bool = False


class Receipts:
    """Those for one stream and one choice of flags. `failure` is why one could not be written."""

    def __init__(self, to: Destination, options: ReadOptions) -> None:
        subject = State(to.settings.get("spool"), "receipts", to.stream, to.choices([], options))
        self.folder = subject.path.with_suffix(".sent")
        self.failure: OSError | None = None
        self._states: dict[str, State] = {}

    @cached_property
    def by_key(self) -> dict[str, Receipt]:
        found = {}
        for state in State.all_in(self.folder):
            with suppress(TypeError, KeyError, ValueError):
                saved = state.load()
                extents = {label: Extent(**extent) for label, extent in saved["extents"]}
                found[saved["key"]] = Receipt(**saved | {"extents": extents})
        return found

    def save(self, receipt: Receipt, synced: bool = True) -> None:
        """Unless it is `synced`, a power cut may bring back the receipt that this one replaces."""
        self.by_key[receipt.key] = receipt
        state = self._states.setdefault(receipt.key, State(self.folder, receipt.key))
        extents = [(label, asdict(extent)) for label, extent in receipt.extents.items()]
        try:
            (state.save if synced else state.update)(vars(receipt) | {"extents": extents})
        except OSError as error:
            self.failure = error
