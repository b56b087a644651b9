"""The route that compares intervals with a reference."""

from typing import Annotated

from fastapi import Query, Request, Response

from dibit_aggregator.answers.changes.results import Changes
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import TIME, Chosen, OneSensor, PathName, enter, new_router, reply
from dibit_aggregator.reads import changes
from dibit_protocol.time_text import parse_width

router = new_router()

EVERY = "The length of an interval, such as 30s or 5m. Without it, one is chosen that suits the reference."
SENSITIVITY = "Multiplies the scores: 2 halves every limit."


@router.get("/streams/{stream}/changes", response_model=documented(Changes))
def get_changes(
    request: Request,
    stream: PathName,
    window: Chosen,
    reference_until: Annotated[str, Query(description=TIME)],
    reference_since: Annotated[str | None, Query(description=TIME)] = None,
    every: Annotated[str | None, Query(description=EVERY)] = None,
    sensitivity: Annotated[float, Query(ge=0.01, le=100, description=SENSITIVITY)] = 1,
    sensor: OneSensor = None,
) -> Response:
    """Each interval after the reference, or in a window, with its score and its causes."""
    timezone = request.query_params.get("timezone")
    reference = changes.parse_reference(reference_since, reference_until, timezone)
    width = None if every is None else parse_width(every)
    with enter(request, "read", stream).folded(stream) as (connection, found):
        answer = changes.changes(
            connection,
            found,
            window,
            sensor,
            reference=reference,
            every=width,
            sensitivity=sensitivity,
            timezone=timezone,
        )
    return reply(request, answer)
