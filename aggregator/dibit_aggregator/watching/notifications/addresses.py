"""From the flags to receivers. No error repeats an address, as it may hold a secret."""

import re

import httpx

from dibit_aggregator.settings import Settings
from dibit_aggregator.watching.notifications.posting import Alertmanager, Webhook
from dibit_aggregator.watching.notifications.receiver import Receiver
from dibit_protocol.errors import InputError


def split(addresses: str) -> list[str]:
    """A comma belongs to an address unless another one follows it.

    >>> split("http://a/?tags=x,y,http://b, http://c,")
    ['http://a/?tags=x,y', 'http://b', 'http://c']
    """
    parts = re.split(r"\s|,(?=[A-Za-z][A-Za-z0-9+.-]*://)", addresses)
    return [part.strip(",") for part in parts if part.strip(",")]


def _url(address: str, number: int, flag: str) -> httpx.URL:
    try:
        url = httpx.URL(address)
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host or "," in url.host:
        advice = "Write it like http://host:9093."
        if flag == "--webhook" and re.match(r"(?!http)\w+://", address):
            advice = "It takes http:// and https://. Pass the address of a chat or of mail to --notify."
        raise InputError(f"Address {number} of {flag} is no URL. {advice}")
    return url


def _service(address: str, number: int) -> Receiver:
    try:
        from dibit_aggregator.watching.notifications.services import Service
    except ImportError:
        raise InputError('--notify needs the extra "notify": pip install ".[notify]".') from None
    try:
        return Service(address)
    except ValueError:
        raise InputError(
            f"Address {number} of --notify is none that Apprise can send to. Give the whole address of a "
            "webhook of Slack, Discord or a Teams workflow, or one like ntfys://host/topic or "
            "mailtos://user:password@host?to=ops@example.com. For plain JSON, use --webhook."
        ) from None


def receivers_of(settings: Settings) -> list[Receiver]:
    found: list[Receiver] = []
    for number, address in enumerate(split(settings.alertmanager), 1):
        found.append(Alertmanager(_url(address, number, "--alertmanager")))
    for number, address in enumerate(split(settings.webhook), 1):
        found.append(Webhook(_url(address, number, "--webhook")))
    for number, address in enumerate(split(settings.notify), 1):
        found.append(_service(address, number))
    return list({each.key: each for each in found}.values())
