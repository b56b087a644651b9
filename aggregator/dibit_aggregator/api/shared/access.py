"""Who a caller is, and what they may do."""

import asyncio
import hmac
import ipaddress
import time
from typing import Literal

from dibit_aggregator.service import Service
from dibit_aggregator.store import tokens
from dibit_aggregator.store.tokens import Grant
from dibit_protocol.errors import RefusedError

ADMIN = Grant("admin")

# A revocation on one replica takes this many seconds to reach the others.
_GRANT_LIFE = 1.0


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class Doorkeeper:
    def __init__(self, service: Service) -> None:
        settings = service.settings
        self._db = service.db
        self._admin = tokens.digest(settings.token.get_secret_value()) if settings.token else None
        self._any_address = settings.allow_open
        self._hosts = {host.strip().lower() for host in settings.allow_hosts.split(",") if host.strip()}
        self._grants: dict[str, tuple[Grant, float]] = {}

    async def identify(self, headers: dict[bytes, bytes]) -> Grant:
        if self._admin is None:
            self._check_origin(headers)
            return ADMIN
        scheme, _, token = headers.get(b"authorization", b"").decode("latin-1").partition(" ")
        if scheme.lower() != "bearer" or not token.strip():
            raise RefusedError("This aggregator needs a token: pass token= (--token, or DIBIT_TOKEN).", 401)
        hashed = tokens.digest(token.strip())
        if hmac.compare_digest(hashed, self._admin):
            return ADMIN
        grants = self._grants
        now = time.monotonic()
        known, expiry = grants.get(hashed, (None, now))
        if known and now < expiry:
            return known
        if grant := await asyncio.to_thread(tokens.look_up, self._db, hashed):
            grants[hashed] = grant, now + _GRANT_LIFE
            return grant
        raise RefusedError("The token is wrong, or has been revoked.", 401)

    def forget(self) -> None:
        # A new dictionary, so that a look-up still under way can't bring a revoked token back.
        self._grants = {}

    def _check_origin(self, headers: dict[bytes, bytes]) -> None:
        """With no token, all that stands between a web page and the data is where the request comes from."""
        host = headers.get(b"host", b"localhost").decode("latin-1").lower()
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        # A page can point its own name at this machine, and would then count as the same origin.
        if name not in ("127.0.0.1", *self._hosts) and not self._is_safe(name):
            raise RefusedError(
                f"With no token, this aggregator doesn't answer to the name {name[:100]!a}. "
                "Start it with --token, or list the name in --allow-hosts.",
                403,
            )
        origin = headers.get(b"origin", b"").decode("latin-1").lower()
        foreign = origin and origin.partition("://")[2] != host
        if foreign or headers.get(b"sec-fetch-site", b"none") not in (b"none", b"same-origin"):
            raise RefusedError(
                "With no token, this aggregator doesn't answer web pages of another origin.", 403
            )

    def _is_safe(self, name: str) -> bool:
        # An address, or a name without a dot, is nothing that a stranger can register.
        return is_loopback(name) or (
            self._any_address and ("." not in name or name.replace(".", "").isdigit())
        )


def require(
    grant: Grant, need: Literal["read", "write", "either", "admin"], stream: str | None = None
) -> None:
    """Refuse unless the grant covers `need` on the stream, or on every stream if none is named."""
    if grant.access == "admin":
        return
    if need == "admin":
        raise RefusedError("Only the admin token may do this.", 403)
    if need != "either" and need not in grant.access:
        raise RefusedError(f"This token may not {need}.", 403)
    if grant.stream not in (None, stream):
        raise RefusedError(f'This token is limited to the stream "{grant.stream}".', 403)
