"""An HTTP proxy on loopback that behaves like a bad link."""

import contextlib
import http.client
import random
import threading
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class FaultyProxy(ThreadingHTTPServer):
    """Drops, delays and repeats requests, and loses responses. `seen` has every distinct body, in order."""

    request_queue_size = 128

    def __init__(self, port, seed, share=0.08):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.target = f"http://127.0.0.1:{self.server_port}", port
        self.seen, self.faults = {}, Counter()
        self._random, self._share = random.Random(seed), share
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def pick_fault(self):
        faults = ["drop", "delay", "repeat", "repeat late", "lose"]
        fault = self._random.choice(faults) if self._random.random() < self._share * len(faults) else None
        self.faults[fault] += 1
        return fault

    def forward(self, path, body, headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.target, timeout=30)
        with contextlib.closing(connection), contextlib.suppress(OSError, http.client.HTTPException):
            connection.request("POST", path, body, headers)
            response = connection.getresponse()
            return response.status, response.getheader("Content-Type"), response.read()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        proxy, body = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        proxy.seen[body] = None
        request, fault = (self.path, body, dict(self.headers)), proxy.pick_fault()
        if fault == "drop":
            return
        if fault == "delay":
            time.sleep(0.15)
        if fault in ("repeat", "repeat late"):
            threading.Timer(0.3 * (fault == "repeat late"), proxy.forward, request).start()
        if (answer := proxy.forward(*request)) and fault != "lose":
            with contextlib.suppress(OSError):
                self.send_response(answer[0])
                self.send_header("Content-Type", answer[1])
                self.send_header("Content-Length", len(answer[2]))
                self.end_headers()
                self.wfile.write(answer[2])

    def log_message(self, *_):
        pass
