"""An array stream's declaration."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from dibit_protocol.header import Channels, Name, distinct
from dibit_protocol.values import MAX_ROW


class Layout(BaseModel):
    """What makes a stream an array."""

    model_config = ConfigDict(allow_inf_nan=False)

    sensors: Annotated[dict[Name, Channels], Field(min_length=1, description="Each sensor's channels.")]
    sample_rate: float | None = Field(default=None, gt=0, description="Rows per second; row 0 is at 1970.")
    wait: float = Field(default=300, ge=0, description="Seconds for which rows wait for a silent sensor.")
    max_waiting: int | None = Field(default=None, ge=1, le=MAX_ROW, description="The most rows that wait.")

    @property
    def channels(self) -> list[str]:
        return [channel for owned in self.sensors.values() for channel in owned]

    @model_validator(mode="after")
    def _one_owner_each(self) -> Self:
        distinct(self.channels)
        return self
