"""What `dibit send` remembers between its runs on one machine, as small JSON files."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any


class State:
    """One file, named after `subject`, in the spool or else in the user's folder for state."""

    def __init__(self, spool: str | Path | None, *subject: object) -> None:
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        name = hashlib.sha256(ascii(subject).encode()).hexdigest()[:32]
        self.path = (Path(spool) if spool else Path(home, "dibit")) / f"{name}.json"

    def load(self) -> Any:
        """What was saved, or None."""
        try:
            return json.loads(self.path.read_bytes())
        except (OSError, ValueError):
            return None

    def save(self, content: Any) -> None:
        """Replace the file whole. Raises OSError."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(f".{os.getpid()}")
        with draft.open("w") as file:
            json.dump(content, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)

    def forget(self) -> None:
        with suppress(OSError):
            self.path.unlink()
