"""What all kinds of receiver have in common, and how they fail."""

import base64
import hashlib
import re
from abc import ABC, abstractmethod
from urllib.parse import unquote

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_protocol.errors import UnreachableError
from dibit_protocol.retries import retry_after
from dibit_protocol.values import printable

MOST_REPLY_BYTES = 4096
_LONGEST_REASON = 300

# After so many refusals a notification is passed over: some seconds if the status blames the message, and two
# minutes if it only may. A firewall's 403 or a bug's 500 can be for one message alone.
FEW_TRIES, MANY_TRIES = 4, 8
_BLAMES_MESSAGE = {400, 413, 422}
_SAYS_LATER = {408, 429, 502, 503, 504}


class DeliveryError(UnreachableError):
    """`tries` is how often to send what was refused before passing it over. None if nothing was refused."""

    def __init__(self, reason: str, retry_after: float | None = None, tries: int | None = None) -> None:
        super().__init__(reason, retry_after)
        self.tries = tries


class Receiver(ABC):
    name: str
    """With nothing of the address that may be a secret."""
    repeat_after: float | None = None
    """The seconds after which it must hear again that an alert fires."""
    pause: float = 0.0
    """The seconds that it wants between notifications."""
    advice: str = ""
    """What to do about an address that isn't expected to work."""

    def __init__(self, kind: str, address: str) -> None:
        self.key = hashlib.sha256(f"{kind} {address}".encode()).hexdigest()[:16]
        self._secrets = _secrets_in(address)

    @abstractmethod
    def send(self, alert: Alert) -> None:
        """Tell it of the state that the alert is in, or raise DeliveryError."""

    def quote(self, said: str) -> str:
        """Its words, or a library's, fit to be shown: either may repeat the address."""
        line = printable(" ".join(self._secrets.sub("…", said).split()))
        return line if len(line) <= _LONGEST_REASON else f"{line[:_LONGEST_REASON]}…"

    def unreached(self, error: BaseException) -> DeliveryError:
        return DeliveryError(f"It can't be reached: {self.quote(str(error) or type(error).__name__)}")

    def answered(self, status: int, retry_header: str, body: bytes) -> DeliveryError:
        """The error for a reply over HTTP."""
        said = body[:MOST_REPLY_BYTES].decode(errors="replace")
        if said.lstrip().startswith("<"):
            said = re.sub(r"(?is)<(style|script).*?(</\1>|$)|<[^>]*>", " ", said)
        said = self.quote(said)
        reason = f"It answered {status}: {said}" if said else f"It answered {status}."
        tries = None
        if status not in _SAYS_LATER:
            tries = FEW_TRIES if status in _BLAMES_MESSAGE else MANY_TRIES
        return DeliveryError(f"{reason} {self.advice}".strip(), retry_after(retry_header), tries)


def _secrets_in(address: str) -> re.Pattern[str]:
    """Matches each part of an address after its scheme, but for the names in its query."""
    place, _, query = address.partition("://")[2].partition("?")
    login = place.partition("/")[0].rpartition("@")[0]
    values = [pair.split("=", 1)[-1] for pair in query.split("&")]
    # The shortest are such as "v2" and "no", which a reason needs.
    parts = {part for part in [*re.split(r"[/:@]", place), *values] if len(part) > 3}
    parts |= {*login.split(":"), base64.b64encode(unquote(login).encode()).decode()}
    parts |= {unquote(part) for part in parts}
    patterns = []
    for part in sorted(filter(None, parts), key=len, reverse=True):
        # A short one, such as "hook", is also found inside harmless words.
        is_short = len(part) < 8
        patterns.append(rf"(\b|(?<=%2F)){re.escape(part)}(?!\w)" if is_short else re.escape(part))
    return re.compile("|".join(patterns) or "(?!)")
