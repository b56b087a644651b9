"""An HTTP proxy on loopback that behaves like a bad link."""

import contextlib
import http.client
import random
import select
import socket
import socketserver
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


class Relay(socketserver.ThreadingTCPServer):
    """Passes bytes on to a port on loopback, and counts them and the connections.

    With `socks` it is a SOCKS5 proxy, which notes the host that it is asked for and goes to that port anyway.
    """

    daemon_threads = True

    def __init__(self, url, socks=False):
        super().__init__(("127.0.0.1", 0), _Pipe)
        self.port, self.target, self.socks = self.server_address[1], int(url.rpartition(":")[2]), socks
        self.url = f"http://127.0.0.1:{self.port}"
        self.bytes, self.connections, self.hosts = 0, 0, []
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    __exit__ = FaultyProxy.__exit__


class _Pipe(socketserver.BaseRequestHandler):
    def handle(self):
        relay, near = self.server, self.request
        relay.connections += 1
        if relay.socks:
            near.recv(256)
            near.sendall(b"\x05\x00")
            relay.hosts.append(near.recv(512)[5:-2].decode())
            near.sendall(b"\x05\x00\x00\x01" + bytes(6))
        with socket.create_connection(("127.0.0.1", relay.target)) as far, contextlib.suppress(OSError):
            while data := (source := select.select([near, far], [], [])[0][0]).recv(2**16):
                relay.bytes += len(data)
                (far if source is near else near).sendall(data)
