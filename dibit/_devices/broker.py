"""A connection to an MQTT broker: the one place where paho-mqtt's errors become dibit's."""

import logging
import ssl
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from dibit_protocol.errors import DibitError, InputError, RefusedError

if TYPE_CHECKING:
    from paho.mqtt.client import Client

log = logging.getLogger("dibit.sensor")

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    url: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: Path | None = None
    certificate: Path | None = None
    """A PEM file with this client's certificate and, unless `key` is given, its private key."""
    key: Path | None = None

    def client(
        self, session: str, connected: Callable[[], None], failed: Callable[[DibitError], None]
    ) -> "Client":
        """A client that connects, and connects again, from its `loop_start()` on.

        With a `session`, the broker keeps its subscriptions and messages while it is away. `failed` hears of
        whatever trying again won't mend.
        """
        try:
            from paho.mqtt.client import Client
            from paho.mqtt.enums import CallbackAPIVersion
        except ImportError:
            raise InputError('MQTT needs the extra "mqtt": pip install ".[mqtt]".') from None
        scheme, host, port = self._address()
        client = Client(CallbackAPIVersion.VERSION2, session, clean_session=not session, manual_ack=True)
        if self.username:
            client.username_pw_set(self.username, self.password)
        if scheme == "mqtts":
            client.tls_set_context(self._context())
        reported = False

        def report(cause: object) -> None:
            nonlocal reported
            if not reported:
                log.warning("No connection to the broker at %s: %s. Trying again.", self.url, cause)
            reported = True

        def on_connect(_client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
            nonlocal reported
            if not reason.is_failure:
                reported = False
                connected()
            elif reason != "Server unavailable":
                remedy = "Check --username, --password and --client-id."
                failed(RefusedError(f"The broker at {self.url} refuses: {reason}. {remedy}", 401))

        def on_connect_fail(*_: Any) -> None:
            # paho calls this while it handles the error, and doesn't pass it.
            if isinstance(error := sys.exception(), ssl.SSLCertVerificationError):
                remedy = "Name its authority with --broker-ca, and use a name that it lists."
                failed(RefusedError(f"The certificate of {self.url} isn't trusted: {error}. {remedy}"))
            else:
                report(error)

        def on_disconnect(_client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
            if reason.is_failure:
                report("it was closed, as it is if the port needs TLS or another client has the same id")

        client.on_connect = on_connect
        client.on_connect_fail = on_connect_fail
        client.on_disconnect = on_disconnect
        client.reconnect_delay_set(1, 15)
        client.connect_async(host, port)
        return client

    def _address(self) -> tuple[str, str, int]:
        try:
            parts = urlsplit(self.url)
            host, port = parts.hostname, parts.port or _PORTS[parts.scheme]
            if not host or not host.encode("idna") or parts.scheme not in _PORTS or parts.path.strip("/"):
                raise ValueError
        except (ValueError, KeyError):
            raise InputError(
                "The broker's address must look like mqtt://127.0.0.1:1883, or mqtts://HOST for TLS."
            ) from None
        if parts.username is not None:
            raise InputError("The broker's address can't hold a password. Pass --username and --password.")
        if self.password and not self.username:
            raise InputError("A password needs --username too.")
        if parts.scheme == "mqtt" and (self.ca or self.certificate or self.key):
            raise InputError("Certificates are for TLS, so the broker's address must begin with mqtts://.")
        return parts.scheme, host, port

    def _context(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if self.certificate:
                context.load_cert_chain(self.certificate, self.key)
        except OSError as error:
            files = ", ".join(str(file) for file in (self.ca, self.certificate, self.key) if file)
            raise InputError(f"The PEM files for the broker ({files}) can't be used: {error}.") from None
        return context
