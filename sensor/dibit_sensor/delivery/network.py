"""The way to an aggregator: which proxy, which authorities to trust, and how long to keep a connection."""

import ipaddress
import socket
import ssl
from pathlib import Path
from urllib.request import getproxies

import httpx

from dibit_protocol.errors import InputError


def open_transport(
    address: httpx.URL, ca: str | Path | None, timeout: float, keep: bool
) -> httpx.BaseTransport:
    """With `keep`, an idle connection stays open for as long as the other end allows."""
    options = []
    if keep and hasattr(socket, "TCP_USER_TIMEOUT"):
        # A router may forget an idle connection and say nothing. This finds out well before `timeout`.
        milliseconds = int(1000 * min(max(timeout / 3, 1), 3600))
        options.append((socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds))
    trust = _trust(address, ca)
    proxy = proxy_for(address)
    limits = httpx.Limits(max_connections=100, keepalive_expiry=None if keep else 5)
    try:
        return httpx.HTTPTransport(verify=trust, proxy=proxy, limits=limits, socket_options=options)
    except (ImportError, ValueError, httpx.InvalidURL) as error:
        # The proxy's address may hold a password, so it is not shown.
        remedy = (
            "SOCKS needs `pip install socksio`"
            if isinstance(error, ImportError)
            else "its address must look like http://host:3128 or socks5://host:1080"
        )
        raise InputError(
            f"The proxy in {address.scheme}_proxy or ALL_PROXY can't be used: {remedy}. "
            f"To do without it, add {address.host} to no_proxy."
        ) from None


def proxy_for(address: httpx.URL) -> str | None:
    """The proxy that the environment names for this address. Its other settings can't get in the way."""
    settings = getproxies()
    # A proxy can't reach this machine's loopback.
    exempt = ["localhost", "127.0.0.0/8", "::1", *settings.get("no", "").lower().replace(",", " ").split()]
    proxy = settings.get(address.scheme) or settings.get("all")
    if not proxy or any(_covers(entry, address) for entry in exempt):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _covers(entry: str, address: httpx.URL) -> bool:
    """Whether an entry of no_proxy, be it a name, a domain, an address or a network, takes in `address`."""
    port = address.port or (443 if address.scheme == "https" else 80)
    entry = entry.removeprefix("all://").removeprefix(f"{address.scheme}://").rstrip("/")
    if entry.count(":") == 1 or "]:" in entry:
        entry = entry.removesuffix(f":{port}")
    entry = entry.replace("[", "").replace("]", "")
    try:
        return ipaddress.ip_address(address.host) in ipaddress.ip_network(entry, strict=False)
    except ValueError:
        return entry in ("*", address.host) or address.host.endswith(f".{entry.lstrip('*.')}")


def _trust(address: httpx.URL, ca: str | Path | None) -> ssl.SSLContext:
    if ca is None and address.scheme != "https":
        # Loading the public authorities takes longer than many a short run, and plain HTTP needs none.
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context = httpx.create_ssl_context() if ca is None else ssl.create_default_context(cafile=ca)
    except OSError as error:
        source = ca or "SSL_CERT_FILE"
        raise InputError(f"{source} can't be read as a certificate authority in PEM: {error}.") from None
    # From 3.13 on, Python demands extensions that `openssl req -x509` doesn't write, and that curl and
    # earlier versions do without. The chain, the dates and the name are checked all the same.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
