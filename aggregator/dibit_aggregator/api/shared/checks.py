"""What no route takes, in its path, its query or its JSON: text that a database can't hold, or too much."""

import json
from collections.abc import Awaitable, Callable, Iterator

from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.exceptions import HTTPException

from dibit_protocol.errors import InputError, LimitError
from dibit_protocol.values import printable

# Far beyond any time, number or zone. Names may be longer if --max-name-length says so.
_LONGEST_TEXT = 1024
# Any row number or key fits, as do 64-bit integers.
_LONGEST_INTEGER = 20


class CheckedRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Awaitable[Response]]:  # type: ignore[override]
        handle = super().get_route_handler()

        async def check_and_handle(request: Request) -> Response:
            for name, text in (*request.path_params.items(), *request.query_params.multi_items()):
                _check_length(request, name, text)
            for name, text in request.query_params.multi_items():
                _check_characters(name, text)
            return await handle(_CheckedRequest(request.scope, request.receive))

        return check_and_handle


class _CheckedRequest(Request):
    async def json(self) -> object:
        try:
            content = json.loads(await self.body(), parse_int=_parse_integer)
            for name, text in _texts(content, "body"):
                _check_length(self, name, text)
                _check_characters(name, text)
        # FastAPI would put a sentence of its own, which names no cause, in the place of any other exception.
        except LimitError as error:
            raise HTTPException(413, str(error)) from None
        except InputError as error:
            raise HTTPException(422, str(error)) from None
        except UnicodeDecodeError:
            raise HTTPException(400, "The body is not text in UTF-8.") from None
        except RecursionError:
            raise HTTPException(400, "The body's JSON is nested too deeply.") from None
        return content


def _parse_integer(digits: str) -> int:
    if len(digits.removeprefix("-")) > _LONGEST_INTEGER:
        raise InputError(
            f"The body has a number of {len(digits):,} digits, which is too large for any field."
        )
    return int(digits)


def _texts(content: object, name: str) -> Iterator[tuple[str, str]]:
    """Every key and text, with the name of the field that it is in."""
    if isinstance(content, str):
        yield name, content
    elif isinstance(content, list):
        for item in content:
            yield from _texts(item, name)
    elif isinstance(content, dict):
        for key, item in content.items():
            yield name, key
            yield from _texts(item, key)


def _check_length(request: Request, name: str, text: str) -> None:
    longest_name = request.app.state.service.settings.max_name_length
    if len(text) > max(_LONGEST_TEXT, longest_name):
        raise LimitError(
            f"{_shown(name)} is too long, at {len(text):,} characters. A name may have {longest_name:,} "
            f"(--max-name-length), and other text {_LONGEST_TEXT:,}."
        )


def _check_characters(name: str, text: str) -> None:
    if "\0" in text:
        raise InputError(f"{_shown(name)} holds the control character NUL, which no name or other text may.")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InputError(f"{_shown(name)} holds a lone surrogate, which is no character.") from None


def _shown(name: str) -> str:
    return printable(name[:40])
