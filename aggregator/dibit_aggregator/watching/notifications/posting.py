"""The receivers that get JSON: webhooks and Alertmanager."""

import contextlib
import logging
import re
import ssl
import time
from abc import abstractmethod
from functools import cached_property
from typing import Any

import httpx

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.serialize import members
from dibit_aggregator.watching.notifications import texts
from dibit_aggregator.watching.notifications.receiver import MOST_REPLY_BYTES, Receiver
from dibit_protocol.time_text import show_time

_TIMEOUT = 10.0
# Alertmanager forgets an alert that it doesn't hear of again. These are in seconds, as Prometheus has them.
_RESEND, _VALID = 60.0, 240.0
_ALERTS_PATH = "/api/v2/alerts"
_DISCORD_PATH = re.compile(r"/api(/v\d+)?/webhooks/\d+/[\w-]+/?")


class _JsonReceiver(Receiver):
    def __init__(self, kind: str, url: httpx.URL) -> None:
        super().__init__(kind, str(url))
        self.url = url
        self.name = f"{kind} {url.netloc.decode()}"
        # httpx would log each request's whole address, which may hold a secret.
        logging.getLogger("httpx").setLevel(logging.WARNING)

    @abstractmethod
    def body(self, alert: Alert) -> object: ...

    def send(self, alert: Alert) -> None:
        headers = {"Idempotency-Key": f"{alert.id}-{alert.state}", "User-Agent": "dibit"}
        try:
            with httpx.stream(
                "POST", self.url, json=self.body(alert), headers=headers, timeout=_TIMEOUT, verify=self._tls
            ) as reply:
                if not reply.is_success:
                    retry_header = reply.headers.get("Retry-After", "")
                    raise self.answered(reply.status_code, retry_header, _beginning_of(reply))
        except httpx.HTTPError as error:
            raise self.unreached(error) from None

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return httpx.create_ssl_context()


def _beginning_of(reply: httpx.Response) -> bytes:
    """A reply's body might never end."""
    deadline = time.monotonic() + _TIMEOUT
    body = b""
    with contextlib.suppress(httpx.HTTPError):
        for chunk in reply.iter_bytes():
            body += chunk
            if len(body) >= MOST_REPLY_BYTES or time.monotonic() > deadline:
                break
    return body


class Webhook(_JsonReceiver):
    def __init__(self, url: httpx.URL) -> None:
        super().__init__("webhook", url)
        if _DISCORD_PATH.fullmatch(url.path):
            self.advice = "Discord doesn't take what --webhook sends. Pass this address to --notify instead."

    def body(self, alert: Alert) -> dict[str, Any]:
        return members(alert) | {"text": texts.inert(texts.headline(alert))}


class Alertmanager(_JsonReceiver):
    repeat_after = _RESEND

    def __init__(self, url: httpx.URL) -> None:
        path = url.path.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH
        super().__init__("alertmanager", url.copy_with(path=path))

    def body(self, alert: Alert) -> list[dict[str, Any]]:
        """The id is a label, so that the end of one episode, judged late, doesn't resolve another."""
        now = time.time()
        # A sensor's clock may run ahead, and an end in the future would leave the alert firing.
        started = min(alert.started, alert.raised, now)
        ended = now + _VALID if alert.ended is None else max(min(alert.ended, now), started)
        labels = {
            "alertname": f"Dibit{alert.kind.title()}",
            "severity": "warning",
            "id": alert.id,
            "stream": alert.stream,
            "watch": alert.watch,
        }
        if alert.sensor:
            labels["sensor"] = alert.sensor
        annotations = {
            "summary": texts.inert(texts.summary(alert)),
            "description": texts.inert("\n".join(alert.causes)),
        }
        if alert.score is not None:
            annotations["score"] = f"{alert.score:.3g}"
        return [
            {
                "labels": labels,
                "annotations": annotations,
                "startsAt": show_time(started, "milliseconds"),
                "endsAt": show_time(ended, "milliseconds"),
            }
        ]
