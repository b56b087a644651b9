"""The receivers that Apprise reaches: chats, push services and mail.

Apprise says only whether a message went, and some of its plugins sleep and try again by themselves. So while
a thread sends, its replies and its log lines are overheard here, and a reply that says "later" ends the try.
Each try has a new plugin, which remembers no rate limit to sleep for.
"""

import logging
import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

import apprise
import requests

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.watching.notifications import texts
from dibit_aggregator.watching.notifications.receiver import FEW_TRIES, DeliveryError, Receiver

# Together under Discord's 2,000 characters, and under ntfy's 8 kB even as JSON with each character escaped.
_TITLE_BYTES, _BODY_BYTES = 150, 1800
# Nothing in the body of these is acted on, so names keep all their signs there.
_PLAIN_PLUGINS = {"NotifyEmail", "NotifyNtfy"}
# smtplib's errors, and Apprise's line about a recipient.
_MAIL_REPLY = re.compile(r"""(?:\(|was refused: )([45]\d\d),? b['"](.*?)['"](?:[,)]|$)""")


class _Later(BaseException):
    """Not an Exception, so that no plugin catches it."""


@dataclass
class _Try:
    reached: set[Hashable]
    """Those of the address's recipients that have the message."""
    reply: requests.Response | None = None
    """The last one that was no success, if there is one, and else the last one."""
    error: BaseException | None = None
    complaints: list[str] = field(default_factory=list)


_current: ContextVar[_Try | None] = ContextVar("try", default=None)


@contextmanager
def _overhearing(attempt: _Try) -> Iterator[None]:
    token = _current.set(attempt)
    try:
        yield
    finally:
        _current.reset(token)


def _may_be_logged(record: logging.LogRecord) -> bool:
    """Nothing that is overheard may, as Apprise's lines hold whole addresses."""
    attempt = _current.get()
    if attempt is None:
        return record.levelno >= logging.root.level
    line = record.getMessage()
    failed_mail = re.fullmatch(r'Sending email to "(.*)" failed\.', line)
    if failed_mail and attempt.complaints and attempt.complaints[-1].startswith("SMTP recipient"):
        # The server took it for some, as when only a copy is refused. They would get it at every try.
        attempt.reached.add(failed_mail[1])
    if record.levelno >= logging.WARNING or line.startswith("Socket Exception"):
        attempt.complaints.append(line)
    return False


@cache
def _prepare_to_overhear() -> None:
    """What isn't done for a notification passes as it is."""
    log = logging.getLogger("apprise")
    log.setLevel(logging.DEBUG)
    log.addFilter(_may_be_logged)
    # Its warnings hold whole addresses too.
    logging.getLogger("urllib3").setLevel(logging.ERROR)
    plain_send = requests.Session.send

    def send(self: requests.Session, request: requests.PreparedRequest, **options: Any) -> requests.Response:
        attempt = _current.get()
        if attempt is None:
            return plain_send(self, request, **options)
        try:
            reply = plain_send(self, request, **options)
        except requests.RequestException as error:
            attempt.error = error
            raise
        if attempt.reply is None or attempt.reply.ok or not reply.ok:
            attempt.reply = reply
        if reply.status_code == 429 or (not reply.ok and "Retry-After" in reply.headers):
            raise _Later
        return reply

    requests.Session.send = send  # type: ignore[method-assign]


def _first_cause(error: BaseException) -> BaseException:
    while error.__context__:
        error = error.__context__
    return error


class Service(Receiver):
    def __init__(self, address: str) -> None:
        """Raises ValueError if Apprise can't send to the address."""
        super().__init__("notify", address)
        _prepare_to_overhear()
        self._address = address
        with _overhearing(_Try(set())):
            plugin = self._new_plugin()
        self.name = str(plugin.service_name)
        # In spite of its name, this is the seconds between requests.
        self.pause = float(plugin.request_rate_per_sec)
        self._is_plain = type(plugin).__name__ in _PLAIN_PLUGINS
        if self._is_plain and not (getattr(plugin, "targets", None) or getattr(plugin, "topics", None)):
            raise ValueError("no recipient")
        self._reached_by = lru_cache(maxsize=64)(lambda *_: set[Hashable]())

    def _new_plugin(self) -> Any:
        asset = apprise.AppriseAsset(
            app_id="dibit",
            app_desc="dibit",
            app_url="",
            # Its pictures would be fetched from elsewhere by everyone who reads a message.
            image_url_mask="",
            image_url_logo="",
            interpret_emojis=False,
            # A redirected POST becomes a GET, whose success would pass for a delivery.
            http_redirects=False,
        )
        try:
            plugin = apprise.Apprise.instantiate(self._address, asset=asset)
        except Exception:
            plugin = None
        if plugin is None:
            raise ValueError("no plugin")
        return plugin

    def send(self, alert: Alert) -> None:
        attempt = _Try(self._reached_by(alert.id, alert.state))
        try:
            with _overhearing(attempt):
                is_sent = self._notify(alert, attempt.reached)
        except _Later:
            is_sent = False
        if not is_sent:
            raise self._failure(attempt)
        attempt.reached.clear()

    def _notify(self, alert: Alert, reached: set[Hashable]) -> bool:
        plugin = self._new_plugin()
        # Where one of an address's recipients fails, the others don't get the message again at every try.
        plugin.is_delivered = lambda key, *_, **__: key in reached
        plugin.mark_delivered = lambda key, *_, **__: reached.add(key)
        body = texts.details(alert)
        is_sent = plugin.notify(
            title=texts.shortened(texts.inert(texts.headline(alert)), _TITLE_BYTES),
            body=texts.shortened(body if self._is_plain else texts.inert(body), _BODY_BYTES),
            notify_type=apprise.NotifyType.WARNING if alert.state == "firing" else apprise.NotifyType.SUCCESS,
            body_format=apprise.NotifyFormat.TEXT,
            overflow=apprise.OverflowMode.TRUNCATE,
        )
        return bool(is_sent)

    def _failure(self, attempt: _Try) -> DeliveryError:
        reply = attempt.reply
        if attempt.error and (reply is None or reply.ok):
            return self.unreached(_first_cause(attempt.error))
        if reply is not None:
            return self.answered(reply.status_code, reply.headers.get("Retry-After", ""), reply.content)
        complaints = " ".join(attempt.complaints)
        for complaint in attempt.complaints:
            if mail := _MAIL_REPLY.search(complaint):
                tries = FEW_TRIES if mail[1].startswith("5") else None
                return DeliveryError(f"It answered {mail[1]}: {self.quote(mail[2])}", tries=tries)
        if "Socket Exception" in complaints:
            return self.unreached(OSError(complaints.rpartition("Socket Exception: ")[2]))
        return DeliveryError(f"Apprise could not send it: {self.quote(complaints)}", tries=FEW_TRIES)
