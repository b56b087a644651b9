"""What processes have used so far, from Linux's /proc."""

import os
from pathlib import Path
from typing import NamedTuple


class Usage(NamedTuple):
    cpu: float
    """Seconds, in the process and in the kernel."""
    written: int
    """Bytes sent to the disk."""

    def since(self, earlier: "Usage") -> "Usage":
        return Usage(self.cpu - earlier.cpu, self.written - earlier.written)


def family(process: int) -> list[int]:
    """A process and its descendants."""
    children = [
        int(child)
        for task in Path(f"/proc/{process}/task").glob("*/children")
        for child in task.read_text().split()
    ]
    return [process, *(each for child in children for each in family(child))]


def used_by(process: int) -> Usage:
    """With its descendants, living or ended."""
    ticks = written = 0
    for each in family(process):
        after_name = Path(f"/proc/{each}/stat").read_text().rpartition(")")[2].split()
        ticks += sum(map(int, after_name[11:15]))
        written += int(Path(f"/proc/{each}/io").read_text().split("\nwrite_bytes:")[1].split()[0])
    return Usage(ticks / os.sysconf("SC_CLK_TCK"), written)


def peak_memory(process: int) -> int:
    """In bytes."""
    return 1024 * int(Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0])
