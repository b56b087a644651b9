"""Telling receivers of alerts. Each has a thread of its own, so a dead one holds up nothing else."""

import hashlib
import logging
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, Literal, NamedTuple

import httpx

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.serialize import members
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import notifications
from dibit_aggregator.store.db.database import Database
from dibit_protocol.errors import InputError, UnreachableError
from dibit_protocol.retries import least_pause, pause_after, retry_after
from dibit_protocol.time_text import show_time

_TIMEOUT = 10.0
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0
# Alertmanager forgets an alert that it doesn't hear of again. These are in seconds, as Prometheus has them.
_RESEND, _VALID = 60.0, 240.0
_ALERTS_PATH = "/api/v2/alerts"


class Receiver(NamedTuple):
    kind: Literal["alertmanager", "webhook"]
    url: httpx.URL

    @property
    def key(self) -> str:
        return hashlib.sha256(f"{self.kind} {self.url}".encode()).hexdigest()[:16]

    @property
    def name(self) -> str:
        """Without the password and the path, either of which may be a secret."""
        return f"{self.kind} {self.url.netloc.decode()}"


def receivers_of(settings: Settings) -> list[Receiver]:
    found = []
    for kind in ("alertmanager", "webhook"):
        for number, text in enumerate(getattr(settings, kind).replace(",", " ").split(), 1):
            try:
                url = httpx.URL(text)
            except httpx.InvalidURL:
                url = httpx.URL()
            if url.scheme not in ("http", "https") or not url.host:
                raise InputError(f"Address {number} of --{kind} is no URL. Write it like http://host:9093.")
            if kind == "alertmanager":
                url = url.copy_with(path=url.path.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH)
            found.append(Receiver(kind, url))
    return list(dict.fromkeys(found))


def summary(alert: Alert) -> str:
    # A silence's cause names its sensor already.
    whose = f" ({alert.sensor})" if alert.sensor and alert.kind == "changed" else ""
    return f"{alert.stream}{whose}: {alert.causes[0]}"


def for_webhook(alert: Alert) -> dict[str, Any]:
    text = summary(alert) if alert.state == "firing" else f"Resolved: {summary(alert)}"
    return members(alert) | {"text": text}


def for_alertmanager(alert: Alert) -> list[dict[str, Any]]:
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
    annotations = {"summary": summary(alert), "description": "\n".join(alert.causes)}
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


class Notifier(threading.Thread):
    def __init__(
        self,
        db: Database,
        receiver: Receiver,
        stopping: threading.Event,
        guarded: Callable[[str], AbstractContextManager[None]],
    ) -> None:
        super().__init__(name="dibit-notify", daemon=True)
        self._db = db
        self._receiver = receiver
        self._stopping = stopping
        self._guarded = guarded
        self._quiet_until = 0.0
        # httpx would log each request's whole address, which may hold a secret.
        logging.getLogger("httpx").setLevel(logging.WARNING)

    def run(self) -> None:
        while not self._stopping.wait(max(0.5, self._quiet_until - time.monotonic())):
            with self._guarded(f"Notifying the {self._receiver.name}"):
                self._deliver_all()

    def _deliver_all(self) -> None:
        while not self._stopping.is_set():
            notification = notifications.take(self._db, self._receiver.key)
            if notification is None:
                return
            self._deliver(notification)

    def _deliver(self, notification: notifications.Notification) -> None:
        try:
            self._post(notification.alert)
        except Exception as error:
            asked = error.retry_after if isinstance(error, UnreachableError) else None
            # Retry-After speaks for the receiver, so it holds back the other notifications too.
            self._quiet_until = time.monotonic() + least_pause(asked)
            pause = pause_after(notification.attempts + 1, asked, first=_FIRST_PAUSE, longest=_LONGEST_PAUSE)
            notifications.mark_failed(self._db, notification, pause)
            raise
        again = _RESEND if self._receiver.kind == "alertmanager" else None
        notifications.mark_heard(self._db, notification, again)

    def _post(self, alert: Alert) -> None:
        kind, url = self._receiver
        body = for_alertmanager(alert) if kind == "alertmanager" else for_webhook(alert)
        headers = {"Idempotency-Key": f"{alert.id}-{alert.state}", "User-Agent": "dibit"}
        try:
            # The reply's body is never read, as it might never end.
            with httpx.stream(
                "POST", url, json=body, headers=headers, timeout=_TIMEOUT, verify=self._tls
            ) as reply:
                status = reply.status_code
                asked = retry_after(reply.headers.get("Retry-After", ""))
        except httpx.HTTPError as error:
            raise UnreachableError(f"{str(error) or type(error).__name__}. It will be tried again.") from None
        if not 200 <= status < 300:
            raise UnreachableError(f"it answered {status}. It will be tried again.", asked)

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return httpx.create_ssl_context()
