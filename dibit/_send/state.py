"""What `dibit send` remembers between its runs on one machine, as small JSON files."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any


class State:
    """One file, named after `subject`, in the spool or else in the user's folder for state.

    An update to it is a second file of two lines: a checksum over both files, and the newer content.
    """

    def __init__(self, spool: str | Path | None, *subject: object) -> None:
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        name = hashlib.sha256(ascii(subject).encode()).hexdigest()[:32]
        self.path = (Path(spool) if spool else Path(home, "dibit")) / f"{name}.json"
        self._saved: bytes | None = None

    @classmethod
    def all_in(cls, folder: Path) -> Iterator["State"]:
        for path in folder.glob("*.json"):
            state = cls(folder)
            state.path = path
            yield state

    @property
    def _update_path(self) -> Path:
        return self.path.with_suffix(".update")

    def load(self) -> Any:
        """What was saved or updated last, or None."""
        try:
            saved = self.path.read_bytes()
            return json.loads(self._update_to(saved) or saved)
        except (OSError, ValueError):
            return None

    def _update_to(self, saved: bytes) -> bytes | None:
        with suppress(OSError, ValueError):
            checksum, update, _ = self._update_path.read_bytes().split(b"\n", 2)
            if checksum == _checksum(saved, update):
                return update
        return None

    def save(self, content: Any) -> None:
        """Replace the file whole. Raises OSError."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(f".{os.getpid()}")
        saved = json.dumps(content).encode()
        self._saved = None
        with draft.open("wb") as file:
            file.write(saved)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)
        self._update_path.unlink(missing_ok=True)
        self._saved = saved

    def update(self, content: Any) -> None:
        """Like `save`, for what changes often. It outlasts a kill, but a power cut may undo it."""
        if self._saved is None or not self.path.exists():
            self.save(content)
            return
        update = json.dumps(content).encode()
        # In place and unsynced, so that the system gathers many updates into one write to the disk.
        self._update_path.touch()
        with self._update_path.open("r+b") as file:
            file.write(b"%s\n%s\n" % (_checksum(self._saved, update), update))

    def forget(self) -> None:
        with suppress(OSError):
            self.path.unlink()


def _checksum(saved: bytes, update: bytes) -> bytes:
    return hashlib.sha256(saved + update).hexdigest().encode()
