"""Runs an aggregator as a child process on loopback."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import httpx

from dibit_protocol.errors import DibitError

_START_PATIENCE = 60


class Child:
    """`dibit serve` with the given arguments, ready to answer at `url`. It takes a free port by default.

    A `tethered` one stops when this process ends, even by a kill.
    """

    def __init__(
        self,
        arguments: Sequence[str],
        log: Path,
        environment: Mapping[str, str] | None = None,
        *,
        tethered: bool = False,
    ) -> None:
        # The caller's DIBIT_* variables are about another aggregator.
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("DIBIT_")}
        if tethered:
            inherited["DIBIT_STOP_AT_END_OF_INPUT"] = "1"
        self.log = log
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "dibit", "serve", "--port", "0", *arguments],
                stdin=subprocess.PIPE if tethered else subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=inherited | dict(environment or {}),
            )
        try:
            self.url = self._wait()
        except BaseException:
            self.kill()
            raise

    def _wait(self) -> str:
        deadline = time.monotonic() + _START_PATIENCE
        # Only whether it answers matters here, not who it is.
        with httpx.Client(verify=False, trust_env=False) as client:
            while self.process.poll() is None and time.monotonic() < deadline:
                if found := re.search(r"Serving .* at (http\S+)/ ", self.log.read_text(errors="replace")):
                    try:
                        client.get(f"{found[1]}/healthz")
                    except httpx.TransportError:
                        pass
                    else:
                        return found[1]
                time.sleep(0.02)
        raise DibitError(
            f"The aggregator did not start. {self.log.read_text(errors='replace')[-2000:].strip()}"
        )

    def stop(self) -> int:
        self.process.terminate()
        try:
            return self.process.wait(40)
        finally:
            self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        if self.process.stdin:
            self.process.stdin.close()


@contextmanager
def temporary_aggregator(*arguments: str) -> Iterator[Child]:
    """An aggregator whose database is gone when the block ends."""
    with tempfile.TemporaryDirectory(prefix="dibit-") as folder:
        child = Child(["--db", str(Path(folder, "dibit.db")), *arguments], Path(folder, "log"), tethered=True)
        try:
            yield child
        finally:
            child.stop()
