"""Options that several commands take."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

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


Url = Annotated[str, panel("Aggregator", "Its address.", envvar="DIBIT_URL")]
Token = Annotated[str | None, panel("Aggregator", "A token, if it needs one.", envvar="DIBIT_TOKEN")]
Ca = Annotated[
    Path | None,
    panel("Aggregator", "A PEM file of the authority that signed its certificate.", envvar="DIBIT_CA"),
]
Stream = Annotated[str, typer.Argument(metavar="STREAM", help="The stream's name.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Don't ask first.")]

Scheme = Annotated[SchemeName, panel("Sensor", "adaptive suits any signal; online is the paper's estimator.")]
Seed = Annotated[int | None, panel("Sensor", "Makes the run repeatable.", min=0)]
Horizon = Annotated[int, panel("Sensor", "The online scheme's planned number of rows, N.")]
Warmup = Annotated[int | None, panel("Sensor", "The online scheme's n0.", show_default="3 ln N")]
C = Annotated[float, typer.Option("--c", help="The online scheme's C.", rich_help_panel="Sensor")]
FrameRows = Annotated[int | None, panel("Sensor", "Rows in a full frame.", show_default="64 KiB of codes")]
MaxDelay = Annotated[float, panel("Sensor", "Seconds after which a frame goes though not full.")]
Spool = Annotated[
    Path | None,
    panel("Sensor", "A folder that keeps frames until they are acknowledged.", envvar="DIBIT_SPOOL"),
]
Timeout = Annotated[
    float, panel("Sensor", "At the end, give up after this many seconds without progress.", min=0)
]

Last = Annotated[str | None, panel("Window", "Only the latest rows, such as 90s, 15m, 6h or 7d.")]
Since = Annotated[
    str | None, panel("Window", "ISO 8601 (UTC unless it has an offset), or seconds since 1970.")
]
Until = Annotated[str | None, panel("Window", "As --since.")]
OneSensor = Annotated[str | None, panel("Window", "Only this sensor's rows, in a pooled stream.")]


def connect(url: str, token: str | None, ca: Path | None) -> "Client":
    from dibit.client import Client

    return Client(url, token, ca=ca)


def confirm(question: str, yes: bool) -> None:
    if not yes and sys.stdin.isatty():
        typer.confirm(question, abort=True)
