"""The route that compares intervals with a reference."""

from collections.abc import Sequence
from typing import Annotated

from fastapi import Query, Request, Response

from dibit_aggregator.answers.changes.periods import Reference
from dibit_aggregator.answers.changes.results import Changes
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import TIME, Chosen, OneSensor, PathName, enter, new_router, reply
from dibit_aggregator.reads import changes, references
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import parse_width, split_period

router = new_router()

EVERY = "The length of an interval, such as 30s or 5m. Without it, one is chosen that suits the reference."
SENSITIVITY = "Multiplies the scores: 2 halves every limit."
PERIODS = "Healthy periods, in place of `reference_since` and `reference_until`."
CHANNELS = "Judge only these channels."


def reference_of(
    periods: Sequence[tuple[str | float | None, str | float | None]],
    single: tuple[str | float | None, str | float | None],
    channels: list[str] | None,
    timezone: str | None,
) -> Reference:
    """A request gives either a list of `periods`, or the ends of a `single` one."""
    if periods and single != (None, None):
        raise InputError("Give either reference, or reference_since and reference_until, not both.")
    as_text = [(_text(since), _text(until)) for since, until in periods or [single]]
    return Reference.parse(as_text, channels, timezone)


def _text(moment: str | float | None) -> str | None:
    return None if moment is None else str(moment)


@router.get("/streams/{stream}/changes", response_model=documented(Changes))
def get_changes(
    request: Request,
    stream: PathName,
    window: Chosen,
    reference_until: Annotated[str | None, Query(description=TIME)] = None,
    reference_since: Annotated[str | None, Query(description=TIME)] = None,
    reference: Annotated[list[str] | None, Query(description=f"{PERIODS} Each is SINCE..UNTIL.")] = None,
    channels: Annotated[list[str] | None, Query(description=CHANNELS)] = None,
    every: Annotated[str | None, Query(description=EVERY)] = None,
    sensitivity: Annotated[float, Query(ge=0.01, le=100, description=SENSITIVITY)] = 1,
    sensor: OneSensor = None,
) -> Response:
    """Each interval after the reference, or in a window, with its score and its causes."""
    timezone = request.query_params.get("timezone")
    periods = [split_period(each) for each in reference or []]
    healthy = reference_of(periods, (reference_since, reference_until), channels, timezone)
    width = None if every is None else parse_width(every)
    with enter(request, "read", stream).folded(stream) as (connection, found):
        answer = changes.changes(
            connection,
            found,
            window,
            sensor,
            reference=references.with_present_names(found, healthy),
            every=width,
            sensitivity=sensitivity,
            timezone=timezone,
        )
    return reply(request, answer)
