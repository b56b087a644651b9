"""HTTP to an aggregator: the one place where httpx's errors and HTTP statuses become dibit's."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx
import msgpack

from dibit_protocol.errors import DibitError, InputError, RefusedError, UnreachableError
from dibit_protocol.messages import MEDIA_TYPE
from dibit_protocol.time_text import Duration, as_seconds
from dibit_protocol.values import check_stream_name, printable
from dibit_sensor.delivery.network import open_transport
from dibit_sensor.delivery.refusals import ForeignAnswerError, error_for

UNTRUSTED = 495
"""The status of a RefusedError for a certificate that fails its check."""


def segment(name: str) -> str:
    """A stream's or token's name as one segment of a path."""
    try:
        return quote(check_stream_name(name), safe="")
    except ValueError as error:
        raise InputError(f"Invalid name: {error}.") from None


def stream_path(stream: str, rest: str = "") -> str:
    return f"/v1/streams/{segment(stream)}{rest}"


class Connection:
    """Raises UnreachableError where trying again may help, and RefusedError where it won't.

    `wire_bytes` counts requests and replies with their headers, and `overhead` is what the latest
    successful request cost beyond its body. `keep` holds the connection open between requests.
    """

    def __init__(
        self,
        url: str,
        token: str | None = None,
        *,
        ca: str | Path | None = None,
        timeout: Duration = 60,
        transport: httpx.BaseTransport | None = None,
        keep: bool = False,
    ) -> None:
        try:
            address = httpx.URL(url if "://" in str(url) else f"http://{url}")
        except (httpx.InvalidURL, TypeError):
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host or (address.port or 0) > 65535:
            raise InputError("The aggregator's address must look like http://127.0.0.1:8000.")
        if address.userinfo or address.query:
            raise InputError(
                "The aggregator's address can't hold a password or a query. Pass a token instead."
            )
        if token and not re.fullmatch(r"[!-~]+", token):
            raise InputError("The token holds a space, a line break or a character beyond ASCII.")
        self.url = str(address).rstrip("/")
        self.wire_bytes = self.overhead = 0
        self._address = address
        self._ca = ca
        self._timeout = as_seconds(timeout)
        self._transport = transport
        self._keep = keep
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._open()

    def _open(self) -> None:
        self._process = os.getpid()
        self._client = httpx.Client(
            base_url=self._address,
            timeout=httpx.Timeout(self._timeout, connect=min(self._timeout, 10)),
            transport=self._transport or open_transport(self._address, self._ca, self._timeout, self._keep),
        )
        self._usual = dict(self._client.headers)
        self._client.headers.clear()

    def request(
        self,
        method: str,
        path: str,
        *,
        params: dict[str, Any] | None = None,
        json: Any = None,
        body: bytes | None = None,
        expect: str | None = None,
    ) -> dict[str, Any]:
        """The answer's content. Parameters that are None are left out.

        An answer that lacks the key `expect` is not an aggregator's. A `body` goes with the fewest headers.
        """
        if self._process != os.getpid():
            # A forked child that shared its parent's socket would read the parent's answers.
            self._open()
        headers = {"Content-Type": MEDIA_TYPE} if body else self._usual | {"accept": MEDIA_TYPE}
        given = {key: value for key, value in (params or {}).items() if value is not None}
        try:
            request = self._client.build_request(
                method, path, params=given or None, json=json, content=body, headers=headers | self._headers
            )
        except (ValueError, TypeError, httpx.InvalidURL) as error:
            raise InputError(f"The request can't be written: {error}.") from None
        sent = _head_bytes(f"{method} {request.url.raw_path.decode()} HTTP/1.1", request.headers)
        try:
            response = self._client.send(request)
        except Exception as error:
            # httpx lets the errors of its SOCKS library and of a host name's encoding through.
            is_from_socks = "socksio" in type(error).__module__
            if not (is_from_socks or isinstance(error, httpx.HTTPError | UnicodeError)):
                raise
            if not isinstance(error, httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError):
                self.wire_bytes += sent + len(request.content)
            raise self._failure(error) from None
        received = _head_bytes(f"HTTP/1.1 {response.status_code} {response.reason_phrase}", response.headers)
        received += response.num_bytes_downloaded
        self.wire_bytes += sent + len(request.content) + received
        content = _content(response)
        if not response.is_success:
            problem = error_for(self.url, f"{method} {path}", response, content)
            if isinstance(problem, ForeignAnswerError) and problem.status in (400, 403):
                # Some firewalls turn away a request that doesn't name its program.
                self._headers["user-agent"] = "dibit"
            raise problem
        if content is None or (expect and expect not in content):
            raise ForeignAnswerError(self.url, response)
        self.overhead = sent + received
        return content

    def _failure(self, error: Exception) -> DibitError:
        cause = printable(str(error)) or type(error).__name__
        if "CERTIFICATE_VERIFY_FAILED" not in cause:
            return UnreachableError(f"No answer from {self.url}: {cause}. Is `dibit serve` running there?")
        if "mismatch" in cause:
            remedy = "Use a name that the certificate lists."
        elif "expired" in cause or "not yet valid" in cause:
            remedy = "Check its dates, and this machine's clock."
        elif self._ca:
            remedy = f"The authority in {self._ca} did not sign it."
        else:
            remedy = "Name its authority with ca= (--ca)."
        return RefusedError(f"The certificate of {self.url} isn't trusted: {cause}. {remedy}", UNTRUSTED)

    def close(self) -> None:
        self._client.close()


def _head_bytes(first_line: str, headers: httpx.Headers) -> int:
    return len(first_line) + sum(len(name) + len(value) + 4 for name, value in headers.raw) + 4


def _content(response: httpx.Response) -> dict[str, Any] | None:
    try:
        packed = response.headers.get("Content-Type") == MEDIA_TYPE
        content = msgpack.unpackb(response.content) if packed else response.json()
    except (ValueError, msgpack.UnpackException):
        return None
    return content if isinstance(content, dict) else None
