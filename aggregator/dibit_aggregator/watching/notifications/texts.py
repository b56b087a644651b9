"""An alert in words. Whoever may write to a stream chooses the names in them, so those must stay text."""

import re

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_protocol.time_text import show_time

_ACTIVE = re.compile(
    r"""
      <(?![\s\d=])                             # <!channel>, <@U1>, <at>, links and HTML
    | (?<![A-Za-z0-9])@ | @(?=everyone|here)   # mentions
    | [*`~\\] | \|(?=\|)                       # emphasis, code, escapes and spoilers
    | (?<![^\W_])_ | _(?![^\W_])               # emphasis, unless it is inside a word
    | ^[#>] | ^-(?=[ #])                       # headings, quotations and lists
    | \](?=\() | :(?=//)                       # links
    | \{(?=\{) | =(?=\?)                       # a card's functions, and a mail header's encoded words
    """,
    re.VERBOSE | re.MULTILINE,
)
_TO_FULL_WIDTH = ord("＠") - ord("@")


def inert(text: str) -> str:
    """With a look-alike for each sign that a chat would act on.

    Each service escapes in its own way, and Discord's mentions get past backslashes and invisible spaces.

    >>> inert("<!channel> @everyone *flow_rate* < 5")
    '＜!channel> ＠everyone ＊flow_rate＊ < 5'
    """
    return _ACTIVE.sub(lambda match: chr(ord(match[0]) + _TO_FULL_WIDTH), text)


def _subject(alert: Alert) -> str:
    # A silence's cause names its sensor already.
    return f"{alert.stream} ({alert.sensor})" if alert.sensor and alert.kind != "silent" else alert.stream


def summary(alert: Alert) -> str:
    return f"{_subject(alert)}: {alert.causes[0]}"


def headline(alert: Alert) -> str:
    return summary(alert) if alert.state == "firing" else f"Resolved: {summary(alert)}"


def details(alert: Alert) -> str:
    """What tells the alert from others comes first, as a service may cut the rest short."""
    period = f"Since {show_time(alert.started)}"
    if alert.ended is not None:
        period = f"From {show_time(alert.started)} to {show_time(alert.ended)}"
    return "\n".join([f'{period}, alert {alert.id} of the watch "{alert.watch}"', *alert.causes])


def shortened(text: str, most_bytes: int) -> str:
    encoded = text.encode()
    if len(encoded) <= most_bytes:
        return text
    return encoded[: most_bytes - len("…".encode())].decode(errors="ignore") + "…"
