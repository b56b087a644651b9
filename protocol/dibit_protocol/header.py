"""A run's header."""

from collections import Counter
from typing import Annotated, Literal, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from dibit_protocol.values import check_name, listing

Scheme: TypeAlias = Literal["online", "adaptive"]
Name = Annotated[str, AfterValidator(check_name)]


def distinct(names: list[str]) -> list[str]:
    if repeated := [name[:60] for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"each channel needs a name of its own, but {listing(repeated)} is repeated")
    return names


Channels = Annotated[list[Name], Field(min_length=1, fail_fast=True), AfterValidator(distinct)]


class Header(BaseModel):
    """What holds for a whole run. It goes with each message until one that held it is acknowledged."""

    model_config = ConfigDict(strict=True, frozen=True)

    sensor: Name
    scheme: Scheme
    channels: Channels
    key: int = Field(ge=0, lt=2**64)
    scale: bytes = b""
    sample_rate: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    interval: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    """The longest that the sensor means to let pass between requests, in seconds. It may change."""
