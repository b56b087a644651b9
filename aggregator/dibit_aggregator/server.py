"""Runs the aggregator under uvicorn."""

import asyncio
import contextlib
import gc
import json
import logging
import multiprocessing
import os
import re
import signal
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import uvicorn
from fastapi import FastAPI
from pydantic import ValidationError

from dibit_aggregator.api.app import create_app
from dibit_aggregator.api.shared.access import is_loopback
from dibit_aggregator.settings import Settings
from dibit_aggregator.store.db.database import Database
from dibit_aggregator.watching.notifications.addresses import receivers_of
from dibit_protocol.errors import DibitError, InputError
from dibit_protocol.messages import explain

log = logging.getLogger("dibit.aggregator")

_HANDOVER = "DIBIT_WORKER_SETTINGS"
# Set by a program that runs an aggregator for its own use, and holds the other end of its standard input.
_TETHERED = "DIBIT_STOP_AT_END_OF_INPUT"


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or Ctrl-C, then finish the requests under way and return."""
    _check(settings)
    receivers = receivers_of(settings)
    with _listen(settings.host, settings.port) as listener:
        port = listener.getsockname()[1]
        _configure_process(settings)
        for receiver in receivers:
            if receiver.advice:
                log.warning("%s: %s", receiver.name, receiver.advice)
        db = Database(settings.db)
        db.close()
        door = "A token is needed." if settings.token else "No token is needed."
        log.info("Serving %s at %s/  %s", db.name, _address(settings, port), door)
        # uvicorn raises the signal again once it has drained, and dying of it would look like a crash.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: sys.exit(0))
        if os.environ.get(_TETHERED):
            _stop_after(lambda: os.read(0, 1))
        options = _options(settings)
        if settings.workers == 1:
            uvicorn.Server(uvicorn.Config(_app(settings), **options)).run(sockets=[listener])
        else:
            listener.close()
            secret = settings.token.get_secret_value() if settings.token else None
            os.environ[_HANDOVER] = json.dumps(settings.model_dump() | {"token": secret})
            uvicorn.run(
                f"{__name__}:worker",
                factory=True,
                host=settings.host,
                port=port,
                workers=settings.workers,
                **options,
            )


@contextlib.contextmanager
def in_a_thread(given: dict[str, Any]) -> Iterator[str]:
    """Serve while the block runs, and yield the address. Signals, the log and variables are left alone."""
    try:
        settings = Settings(**{name: field.default for name, field in Settings.model_fields.items()} | given)
    except ValidationError as error:
        raise InputError(f"Invalid setting {explain(error.errors())}.") from None
    if settings.workers > 1:
        raise InputError("Workers are processes of their own. Run `dibit serve --workers` for them.")
    _check(settings)
    with _listen(settings.host, settings.port) as listener:
        server = uvicorn.Server(uvicorn.Config(create_app(settings), **_options(settings)))
        serving = server.serve([listener])
        thread = threading.Thread(target=asyncio.run, args=[serving], name="dibit-serve", daemon=True)
        url = _address(settings, listener.getsockname()[1])
        thread.start()
        try:
            while not server.started:
                if not thread.is_alive():
                    raise DibitError("The aggregator did not start; its log gives the cause.")
                time.sleep(0.005)
            yield url
        finally:
            server.should_exit = True
            thread.join()


def _address(settings: Settings, port: int) -> str:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    return f"{'https' if settings.tls_cert else 'http'}://{host}:{port}"


def _options(settings: Settings) -> dict[str, Any]:
    return {
        "log_config": None,
        # An access log would repeat URLs, and with them whatever a caller wrongly put there.
        "access_log": False,
        "server_header": False,
        # The gate adds it, except to acknowledgements, whose every byte a thin link pays for.
        "date_header": False,
        "proxy_headers": False,
        "ws": "none",
        "ssl_certfile": settings.tls_cert,
        "ssl_keyfile": settings.tls_key,
        "timeout_graceful_shutdown": 20,
        # Longer than a slow sensor's 15 minutes between requests, so that it or its proxy closes first.
        "timeout_keep_alive": 1000,
    }


def worker() -> FastAPI:
    """The application of one process among `--workers`."""
    settings = Settings(**json.loads(os.environ[_HANDOVER]))
    _configure_process(settings)
    if parent := multiprocessing.parent_process():
        _stop_after(parent.join)
    return _app(settings)


def _stop_after(wait: Callable[[], object]) -> None:
    """Stop in good order once `wait` returns. The orphans of a killed parent would keep the port."""

    def watch() -> None:
        wait()
        signal.raise_signal(signal.SIGTERM)

    threading.Thread(target=watch, name="dibit-parent", daemon=True).start()


def _app(settings: Settings) -> FastAPI:
    app = create_app(settings)
    # What start-up made stays for good, and the collector need not look at it again.
    gc.freeze()
    gc.set_threshold(20_000)
    # A commit needs the interpreter back after each call into the database, also while a long read has it.
    sys.setswitchinterval(0.001)
    return app


def _configure_process(settings: Settings) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING, force=True)
    log.setLevel(settings.log_level.upper())
    if sys.platform != "win32":
        import resource

        # Each sensor keeps a connection, and the usual allowance of 1,024 files is less than a fleet.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2**20)), hard))


def _check(settings: Settings) -> None:
    if settings.token is not None and not re.fullmatch(r"[!-~]+", settings.token.get_secret_value()):
        raise InputError("The token must be one or more characters of ASCII, with no space.")
    if not settings.token and not settings.allow_open and not is_loopback(settings.host):
        raise InputError(
            f"On {settings.host or 'every address'} with no token, "
            "anybody on the network could read and write. "
            "Set --token, or pass --allow-open if that is meant."
        )
    if settings.tls_key and not settings.tls_cert:
        raise InputError("--tls-key needs --tls-cert.")
    if settings.tls_cert:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(settings.tls_cert, settings.tls_key)
        except OSError as error:
            raise InputError(f"{settings.tls_cert} and its key can't be loaded as PEM: {error}.") from None


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InputError(
            f"Can't listen on {host}:{port}: {cause}. Choose another --host or --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
