"""A run's row in the database, as an append holds it."""

from dataclasses import dataclass


@dataclass(slots=True)
class Run:
    id: int
    sensor: str
    first_row: int
    next_row: int
    row_count: int
    entry_count: int
    byte_count: int
    header: bytes
    skips: str | None
    wire_count: int | None
    progress: str | None
    patience: float | None
