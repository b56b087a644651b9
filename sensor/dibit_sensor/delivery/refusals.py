"""Whose answer is this, and is it final? Only an aggregator's own refusal is.

An aggregator marks its errors with the header `Dibit`. Release 1.0 has no such mark, and its errors have
the shape of any FastAPI or Django service's, so they are known by their words. Those can't change any more.
"""

import re
from typing import Any

import httpx

from dibit_protocol.errors import DibitError, RefusedError, UnreachableError
from dibit_protocol.retries import retry_after
from dibit_protocol.time_text import seconds_from_now
from dibit_protocol.values import printable

_TRY_AGAIN = {408, 425, 429}
_RELEASED_WORDS = {
    400: r"A message must be a msgpack|The message (has .*; this aggregator reads|nests deeper)"
    r"|Invalid (message|header|frame): |The (\w+ )?frame at row |A stored \w+ is damaged"
    r"|The body (is not a valid message|was cut short)|A window has either|The window begins at"
    r"|.*( is not a (duration|time)\. Write it| is an array, whose| goes into a URL| holds a control char)",
    401: r"This aggregator needs a token|The token is wrong, or has been revoked",
    403: r"Only the admin token|This token (may not (read|write)\.|is limited to the stream)"
    r"|With no token, this",
    404: r'There is no (stream "|token of that name)|The stream ".*" has no (such run|sensor)',
    409: r'This aggregator lets|A token named "|This run of sensor "|Sensor "|The frame of rows|The array "'
    r'|The limit of \d+ streams|".*" exists as a pooled',
    410: r'This run is not in stream "',
    413: r".*\(--max-[a-z, -]+\)\.$",
    415: r"Frames are sent with Content-Type",
    422: r"(body|query|path)[.:]",
}
_RELEASED_ROUTES = re.compile(
    r"GET /v1/(tokens|streams(/[^/]+(/(sensors|estimate|history|runs/[^/]+))?)?)"
    r"|POST /v1/(tokens|streams/[^/]+/frames)|PUT /v1/streams/[^/]+|DELETE /v1/(tokens|streams)/[^/]+"
)
_NO_ROUTE = {404: "Not Found", 405: "Method Not Allowed"}
_NO_TIME = re.compile(r"'([^']*)' is not a time\.")
_NEWER_MESSAGE = re.compile(r"The message has version \d+; this aggregator reads version")


class ForeignAnswerError(UnreachableError):
    """Something other than an aggregator answered, such as a proxy or a captive portal."""

    def __init__(self, url: str, response: httpx.Response) -> None:
        headers = response.headers
        self.status = response.status_code
        title = re.search(r"<title[^>]*>([^<]+)", response.text[:4000], re.IGNORECASE)
        words = " ".join((title[1] if title else response.text[:400]).split())
        clues = [f"HTTP {self.status} {response.reason_phrase}".rstrip()]
        if headers.get("Server"):
            clues.append(f"from {headers['Server']}")
        if headers.get("Location"):
            # A portal's query may hold a secret.
            clues.append(f"leading to {headers['Location'].partition('?')[0]}")
        if words:
            clues.append(f'saying "{words[:120]}"')
        super().__init__(
            printable(
                f"{url} answered, but not as a dibit aggregator does: "
                f"{', '.join(clue[:200] for clue in clues)}. "
                "Is the address right, and is a proxy or a login page in the way?"
            ),
            retry_after(headers.get("Retry-After", "")),
        )


def error_for(url: str, route: str, response: httpx.Response, content: dict[str, Any] | None) -> DibitError:
    """What a response that is no success means. `route` is the method and the path."""
    status = response.status_code
    detail = (content or {}).get("detail")
    if not isinstance(detail, str) or (len(content or ()) > 1 and "Dibit" not in response.headers):
        return ForeignAnswerError(url, response)
    if detail == _NO_ROUTE.get(status) and not _RELEASED_ROUTES.fullmatch(route):
        return RefusedError(
            f"The aggregator at {url} is too old for this: it lacks {route}. Upgrade it. (HTTP {status})",
            status,
        )
    message = f"{printable(detail)[:2000]} (HTTP {status})"
    if status in _TRY_AGAIN or status >= 500:
        return UnreachableError(message, retry_after(response.headers.get("Retry-After", "")))
    if "Dibit" not in response.headers and not re.match(_RELEASED_WORDS.get(status, "(?!)"), detail):
        return ForeignAnswerError(url, response)
    if _NEWER_MESSAGE.match(detail):
        message = f"The aggregator at {url} is too old for these frames. Upgrade it. {message}"
    refused_time = _NO_TIME.match(detail)
    if refused_time and seconds_from_now(refused_time[1]) is not None:
        message = (
            f"The aggregator at {url} is too old for relative times such as {printable(refused_time[1])}. "
            f"Upgrade it, or give a date, or a duration as last. (HTTP {status})"
        )
    return RefusedError(message, status)
