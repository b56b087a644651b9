"""Requests made by hand, and a transport that records or disturbs a sensor's own."""

import os

import httpx
import msgpack
import numpy as np

from dibit_protocol import codec
from dibit_protocol.frame import Part
from dibit_protocol.header import Header
from dibit_protocol.messages import MEDIA_TYPE, pack, pack_message
from dibit_sensor.framer import Framer
from support.tools import names


def requests_for(
    rows,
    length,
    sensor="s",
    scheme="adaptive",
    channels=None,
    first_row=0,
    times=None,
    seed=1,
    given=True,
    **settings,
):
    """One run's request bodies, `length` rows to each. Every one has the header."""
    framer, run = (
        Framer(sensor, channels or names(rows.shape[1]), scheme, seed=seed, **settings),
        os.urandom(16),
    )
    numbers = first_row + np.arange(len(rows))
    if rate := settings.get("sample_rate"):
        numbers = np.rint(times * rate).astype(np.int64)
    starts, bodies = sorted({*range(0, len(rows), length), *np.flatnonzero(np.diff(numbers) > 1) + 1}), []
    for cut in map(slice, starts, [*starts[1:], None]):
        framer.row = int(numbers[cut][0])
        frames = framer.encode(rows[cut], None if times is None else times[cut], detailed=given)
        bodies.append(pack_message(run, pack(framer.header), [pack(frame) for frame in frames]))
    return bodies


_client = httpx.Client(trust_env=False, timeout=60)


def post(url, stream, body, token=None, **headers):
    headers = {"Content-Type": MEDIA_TYPE} | ({"Authorization": f"Bearer {token}"} if token else {}) | headers
    content = msgpack.packb(body) if isinstance(body, dict) else body
    return _client.post(f"{url}/v1/streams/{stream}/frames", content=content, headers=headers)


def post_all(url, stream, bodies):
    for body in bodies:
        response = post(url, stream, body)
        assert response.status_code == 200, response.text


def get(url, token=None, **options):
    headers = options.pop("headers", {}) | ({"Authorization": f"Bearer {token}"} if token else {})
    return _client.get(url, headers=headers, **options)


def backlog_of(url, stream):
    metrics = get(f"{url}/metrics").text
    return float(metrics.split(f'dibit_backlog_bytes{{stream="{stream}"}} ')[1].split()[0])


def header_for(channels, key=0, scale=None):
    packed = b"" if scale is None else np.asarray(scale, dtype="<f8").tobytes()
    scheme = "adaptive" if scale is None else "online"
    return Header(sensor="s", scheme=scheme, channels=names(channels), key=key, scale=packed)


def decode(frame, channels, key=0, scale=None):
    header = header_for(channels, key, scale)
    codec.check_frame(frame, header)
    return codec.decode([Part(frame, 0, frame.rows, header)]).to_rows()


class Tap(httpx.HTTPTransport):
    """Records bodies. `script(number, forward)` may answer or fail in the aggregator's place."""

    def __init__(self, script=lambda number, forward: forward()):
        super().__init__(verify=False)
        self.bodies, self.script = [], script

    def handle_request(self, request):
        self.bodies.append(request.read())

        def forward():
            response = super(Tap, self).handle_request(request)
            response.read()
            return response

        return self.script(len(self.bodies) - 1, forward)


def unplugged(number, forward):
    raise httpx.ConnectError("no route")
