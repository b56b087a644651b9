"""What makes a stream an array."""

from pydantic import BaseModel


class Layout(BaseModel):
    sensors: dict[str, list[str]]
    """Each sensor's channels."""
    sample_rate: float | None = None
    wait: float = 300
    """Seconds for which rows wait for a silent sensor."""
    max_waiting: int | None = None
