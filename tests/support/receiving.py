"""A webhook, and a real Prometheus and Alertmanager, all on loopback."""

import json
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from support.tools import ROOT, eventually, free_port, program
from support.wire import get


class Webhook(ThreadingHTTPServer):
    """`heard` has what it took. It answers with `status`, `headers` and `reason`, once `awake` is set.

    `status` may be a function of the body.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.status, self.awake = (
            f"http://127.0.0.1:{self.server_port}/secret",
            200,
            threading.Event(),
        )
        self.heard, self.tries = [], []
        self.headers, self.reason = {}, ""
        self.awake.set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def server_close(self):
        self.awake.set()
        self.shutdown()
        super().server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, status = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server.status
        status = status(body) if callable(status) else status
        self.server.tries.append(self.headers["Idempotency-Key"])
        self.server.awake.wait()
        self.server.heard += [body] * (status == 200)
        self.send_response(status)
        for name, value in self.server.headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(self.server.reason.encode())

    def log_message(self, *_):
        pass


@contextmanager
def _running(name, folder, *arguments):
    address = f"127.0.0.1:{free_port()}"

    def is_ready():
        assert process.poll() is None, (folder / f"{name}.log").read_text()
        try:
            return get(f"http://{address}/-/ready").is_success
        except httpx.TransportError:
            return False

    command = [program(name), f"--web.listen-address={address}", *arguments]
    with (
        (folder / f"{name}.log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stderr=log) as process,
    ):
        try:
            eventually(is_ready)
            yield f"http://{address}"
        finally:
            process.kill()


def alertmanager(folder, webhook):
    route = {"receiver": "hook", "group_by": ["..."], "group_wait": "0s", "group_interval": "1s"}
    receiver = {"name": "hook", "webhook_configs": [{"url": webhook}]}
    (folder / "alertmanager.yml").write_text(json.dumps({"route": route, "receivers": [receiver]}))
    flags = "--config.file=alertmanager.yml", "--storage.path=silences", "--cluster.listen-address="
    return _running("prometheus-alertmanager", folder, *flags)


def prometheus(folder, aggregator, manager):
    """With the configuration and the rules in deploy/, at other addresses and a quicker pace."""
    source = ROOT / "deploy" / "prometheus"
    text = (
        (source / "prometheus.yml")
        .read_text()
        .replace("15s", "1s")
        .replace("rules.yml", str(source / "rules.yml"))
    )
    for usual, url in (("127.0.0.1:8000", aggregator), ("127.0.0.1:9093", manager)):
        assert usual in text
        text = text.replace(usual, url.removeprefix("http://"))
    (folder / "prometheus.yml").write_text(text)
    return _running("prometheus", folder, "--config.file=prometheus.yml", "--storage.tsdb.path=series")
