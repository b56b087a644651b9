"""A connection to an MQTT broker: the one place where paho-mqtt's errors become dibit's."""

import logging
import re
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
# The alerts of TLS with which a broker turns down a client's certificate, or the lack of one.
_CERTIFICATE_ALERT = re.compile(r"alert (certificate \w+|\w+ certificate|unknown ca|handshake failure)")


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
        self,
        session: str,
        connected: Callable[[], None],
        failed: Callable[[DibitError], None],
        resumed: Callable[[], None] = lambda: None,
    ) -> "Client":
        """A client that connects, and connects again, from its `loop_start()` on.

        With a `session`, the broker keeps its subscriptions and messages while it is away. `resumed` is
        called ahead of `connected` if it had kept them. `failed` hears of whatever trying again won't mend.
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
        was_accepted = False

        def report(cause: object) -> None:
            nonlocal reported
            if not reported:
                log.warning("No connection to the broker at %s: %s. Trying again.", self.url, cause)
            reported = True

        def check_alert(text: str) -> bool:
            alert = _CERTIFICATE_ALERT.search(text)
            if alert:
                failed(RefusedError(f"The broker at {self.url} refuses: {alert[1]}. {self._remedy()}", 401))
            return bool(alert)

        def on_log(_client: Any, _data: Any, _level: int, text: str) -> None:
            nonlocal reported
            # In TLS 1.3 the alert comes after the handshake, where paho only logs it.
            reported = check_alert(text) or reported

        def on_connect(_client: Any, _data: Any, flags: Any, reason: Any, _properties: Any) -> None:
            nonlocal reported, was_accepted
            if not reason.is_failure:
                reported = False
                was_accepted = True
                client.on_log = None
                if flags.session_present:
                    resumed()
                connected()
            elif reason != "Server unavailable":
                remedy = "Check --username, --password and --client-id."
                failed(RefusedError(f"The broker at {self.url} refuses: {reason}. {remedy}", 401))

        def on_connect_fail(*_: Any) -> None:
            # paho calls this while it handles the error, and doesn't pass it.
            if isinstance(error := sys.exception(), ssl.SSLCertVerificationError):
                remedy = "Name its authority with --broker-ca, and use a name that it lists."
                failed(RefusedError(f"The certificate of {self.url} isn't trusted: {error}. {remedy}"))
            elif not check_alert(str(error)):
                report(error)

        def on_disconnect(_client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
            nonlocal was_accepted
            if was_accepted:
                cause = "the broker has stopped, or another client has the same --client-id"
            elif scheme == "mqtts":
                cause = "the broker wants a client certificate that it trusts, which --broker-cert gives"
            else:
                cause = "the port needs TLS, which mqtts:// gives"
            was_accepted = False
            client.on_log = on_log
            if reason.is_failure:
                report(f"it was closed, as it is if {cause}")

        client.on_log = on_log
        client.on_connect = on_connect
        client.on_connect_fail = on_connect_fail
        client.on_disconnect = on_disconnect
        client.reconnect_delay_set(1, 15)
        client.connect_async(host, port)
        return client

    def _remedy(self) -> str:
        if self.certificate:
            return "Check that --broker-cert is in date, and signed by an authority that the broker trusts."
        return "If it wants a client certificate, pass --broker-cert and --broker-key."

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
