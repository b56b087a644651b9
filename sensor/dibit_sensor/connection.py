"""HTTP to an aggregator: the one place where httpx's errors and HTTP statuses become dibit's."""

import math
import re
import ssl
import time
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx
import msgpack

from dibit_protocol.errors import InputError, RefusedError, UnreachableError
from dibit_protocol.messages import MEDIA_TYPE
from dibit_protocol.values import check_stream_name, printable

_TRY_AGAIN = {408, 425, 429}


def segment(name: str) -> str:
    """A stream's or token's name as one segment of a path."""
    try:
        return quote(check_stream_name(name), safe="")
    except ValueError as error:
        raise InputError(f"Invalid name: {error}.") from None


def stream_path(stream: str, rest: str = "") -> str:
    return f"/v1/streams/{segment(stream)}{rest}"


class Connection:
    """Raises UnreachableError where trying again may help, and RefusedError where it won't."""

    def __init__(
        self,
        url: str,
        token: str | None = None,
        *,
        ca: str | Path | None = None,
        timeout: float = 60,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        try:
            address = httpx.URL(url)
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
        self._client = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=httpx.Timeout(timeout, connect=min(timeout, 10)),
            verify=_trust(address, ca),
            transport=transport,
            # A proxy from the environment can't reach this machine's loopback.
            trust_env=address.host not in ("localhost", "127.0.0.1", "::1"),
        )

    def request(
        self,
        method: str,
        path: str,
        *,
        params: dict[str, Any] | None = None,
        json: Any = None,
        body: bytes | None = None,
    ) -> dict[str, Any]:
        """The answer's content. Parameters that are None are left out."""
        headers = {"Accept": MEDIA_TYPE} | ({"Content-Type": MEDIA_TYPE} if body else {})
        given = {key: value for key, value in (params or {}).items() if value is not None}
        try:
            response = self._client.request(
                method, path, params=given or None, json=json, content=body, headers=headers
            )
        except (ValueError, TypeError, httpx.InvalidURL) as error:
            raise InputError(f"The request can't be written: {error}.") from None
        except httpx.HTTPError as error:
            cause = printable(str(error)) or type(error).__name__
            if "CERTIFICATE_VERIFY_FAILED" in cause:
                raise RefusedError(
                    f"The certificate of {self.url} isn't trusted: {cause}. "
                    "Name its authority with ca= (--ca).",
                    495,
                ) from None
            raise UnreachableError(
                f"No answer from {self.url}: {cause}. Is `dibit serve` running there?"
            ) from None
        content, status = _content(response), response.status_code
        if response.is_success:
            if content is None:
                raise UnreachableError(f"{self.url} answered, but not as a dibit aggregator does.")
            return content
        detail = printable(
            str((content or {}).get("detail") or f"{self.url} answered {response.reason_phrase}.")
        )
        message = f"{detail[:2000]} (HTTP {status})"
        if status in _TRY_AGAIN or status >= 500:
            raise UnreachableError(message, _retry_after(response.headers.get("Retry-After", "")))
        raise RefusedError(message, status)

    def close(self) -> None:
        self._client.close()


def _trust(address: httpx.URL, ca: str | Path | None) -> ssl.SSLContext | bool:
    if ca is None:
        # Loading the public authorities takes longer than many a short run, and plain HTTP needs none.
        return True if address.scheme == "https" else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise InputError(f"{ca} can't be read as a certificate authority in PEM: {error}.") from None


def _content(response: httpx.Response) -> dict[str, Any] | None:
    try:
        packed = response.headers.get("Content-Type") == MEDIA_TYPE
        content = msgpack.unpackb(response.content) if packed else response.json()
    except (ValueError, msgpack.UnpackException):
        return None
    return content if isinstance(content, dict) else None


def _retry_after(header: str) -> float | None:
    try:
        seconds = float(header)
    except ValueError:
        try:
            seconds = parsedate_to_datetime(header).timestamp() - time.time()
        except ValueError:
            return None
    return max(seconds, 0) if math.isfinite(seconds) else None
