"""The header of a run: the rows that a sensor sends under one id and one dither key."""

from collections import Counter
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from dibit_protocol.parts import part_names, whole_names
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
    complex: bool = False
    """The channels are the parts of complex ones. It stands last, where `pack_message` looks for it."""

    @model_validator(mode="after")
    def _parts_in_pairs(self) -> Self:
        if self.complex and part_names(whole_names(self.channels)) != self.channels:
            raise ValueError('the channels of a complex run come in pairs, such as "a.re" and then "a.im"')
        return self
