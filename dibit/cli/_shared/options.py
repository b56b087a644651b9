"""Options that several commands take."""

import math
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import typer

from dibit_protocol.errors import InputError
from dibit_protocol.time_text import parse_seconds
from dibit_protocol.values import listing

if TYPE_CHECKING:
    from dibit.client import Client

LOCAL = "http://127.0.0.1:8000"


class SchemeName(StrEnum):
    online = "online"
    adaptive = "adaptive"

    @property
    def plain(self) -> Literal["online", "adaptive"]:
        return self.value


def panel(title: str, text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel=title, **settings)


def _seconds(given: object, least: float = -math.inf, most: float = math.inf) -> float:
    try:
        found = cast(float, parse_seconds(given))
    except InputError as error:
        raise typer.BadParameter(str(error)) from None
    if not least <= found <= most:
        limit = f"at most {most:g}" if found > most else f"at least {least:g}"
        raise typer.BadParameter(f"It must be {limit} seconds, not {given}.")
    return found


def duration(least: float = -math.inf, most: float = math.inf) -> dict[str, Any]:
    """The settings of an option that takes 30 or 5m, and gives seconds."""
    return {"parser": lambda given: _seconds(given, least, most), "metavar": "DURATION"}


def _delay(text: str) -> float | str:
    try:
        return text if text == "auto" else _seconds(text)
    except typer.BadParameter:
        raise typer.BadParameter(f"{text!r} is neither a duration, such as 2s, nor the word auto.") from None


Url = Annotated[str, panel("Aggregator", "Its address.", envvar="DIBIT_URL")]
Token = Annotated[str | None, panel("Aggregator", "A token, if it needs one.", envvar="DIBIT_TOKEN")]
Ca = Annotated[
    Path | None,
    panel("Aggregator", "A PEM file of the authority that signed its certificate.", envvar="DIBIT_CA"),
]
Stream = Annotated[str, typer.Argument(metavar="STREAM", help="The stream's name.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Don't ask first.")]

SCHEMES = "adaptive suits any signal; online is the paper's estimator."
Scheme = Annotated[SchemeName, panel("Sensor", SCHEMES)]
Bits = Annotated[
    float | None,
    panel("Sensor", "A budget per value, from 0.25 to 8.", show_default="the fixed two-bit code"),
]
Seed = Annotated[int | None, panel("Sensor", "Makes the run repeatable.", min=0)]
Horizon = Annotated[int, panel("Sensor", "The online scheme's planned number of rows, N.")]
Warmup = Annotated[int | None, panel("Sensor", "The online scheme's n0.", show_default="3 ln N")]
C = Annotated[float, typer.Option("--c", help="The online scheme's C.", rich_help_panel="Sensor")]
FrameRows = Annotated[int | None, panel("Sensor", "Rows in a full frame.", show_default="64 KiB of codes")]
MaxDelay = Annotated[
    Any,
    panel(
        "Sensor",
        "The time after which a frame goes though not full. With auto it goes once it pays for its request.",
        parser=_delay,
        metavar="DURATION|auto",
        show_default="2, or auto with --bits",
    ),
]
Resample = Annotated[
    bool,
    typer.Option(
        "--resample", help="Interpolate the rows onto the grid of --sample-rate.", rich_help_panel="Sensor"
    ),
]
Spool = Annotated[
    Path | None,
    panel("Sensor", "A folder that keeps frames until they are acknowledged.", envvar="DIBIT_SPOOL"),
]
Timeout = Annotated[
    float, panel("Sensor", "At the end, give up after this many seconds without progress.", **duration(0))
]

Last = Annotated[str | None, panel("Window", "Only the latest rows, such as 90s, 15m, 6h or 7d.")]
Since = Annotated[
    str | None, panel("Window", "ISO 8601 (UTC unless it has an offset), seconds since 1970, -1h or now.")
]
Until = Annotated[str | None, panel("Window", "As --since.")]
OneSensor = Annotated[str | None, panel("Window", "Only this sensor's rows, in a pooled stream.")]


def max_delay(given: float | str | None, bits: float | None) -> float | str:
    """The value of --max-delay, whose default depends on --bits."""
    if given is not None:
        return given
    return 2.0 if bits is None else "auto"


def find_pair(text: str, channels: list[str]) -> tuple[int, int]:
    """The places among `channels` of the two that --pair names."""
    # A name may hold commas itself.
    commas = [at for at, character in enumerate(text) if character == ","]
    for at in commas:
        first, second = text[:at].strip(), text[at + 1 :].strip()
        if first in channels and second in channels:
            return channels.index(first), channels.index(second)
    raise InputError(f"--pair takes two channels as A,B, not {text!r}. They are {listing(channels, 20)}.")


def connect(url: str, token: str | None, ca: Path | None) -> "Client":
    from dibit.client import Client

    return Client(url, token, ca=ca)


def confirm(question: str, yes: bool) -> None:
    if not yes and sys.stdin.isatty():
        typer.confirm(question, abort=True)
