"""Which requests the balancer hands to a second replica."""

import base64
import signal
import socket
import threading
from contextlib import contextmanager

import httpx
import pytest

import dibit
from dibit_protocol.messages import MEDIA_TYPE
from support.nginx import nginx
from support.radios import counts, packets_of
from support.tools import free_port, gaussian, names
from support.wire import get, post_all, requests_for


@contextmanager
def balancer(folder, first, second):
    port = free_port()
    with nginx(folder, port, [f"http://127.0.0.1:{first.getsockname()[1]}", second]):
        yield f"http://127.0.0.1:{port}"


@pytest.mark.parametrize("first_request", ["frames", "question"])
def test_a_frozen_replica_costs_a_sensor_one_short_wait(url, stream, tmp_path, first_request):
    bodies = requests_for(gaussian(1000, 2), 100)
    post_all(url, stream, bodies[:1])
    # A frozen process is to nginx a socket that nobody accepts from.
    with socket.create_server(("127.0.0.1", 0)) as frozen, balancer(tmp_path, frozen, url) as front:
        if first_request == "question":
            # nginx's own patience is 60 s.
            assert get(f"{front}/v1/streams/{stream}/sensors", timeout=40).status_code == 200
        else:
            path = f"{front}/v1/streams/{stream}/frames"
            assert httpx.post(
                path, content=bodies[1], headers={"Content-Type": MEDIA_TYPE}, timeout=40, trust_env=False
            ).is_success
        post_all(front, stream, bodies[1:])
    assert get(f"{url}/v1/streams/{stream}/estimate").json()["n"] == 1000
    assert 1 <= (tmp_path / "nginx.log").read_text().count("upstream timed out") <= 2


@pytest.mark.parametrize("route", ["uplinks", "packets"])
def test_a_frozen_replica_loses_no_packet_of_a_server_that_tries_once(serve, postgres, tmp_path, route):
    db, port = postgres.create_database(), free_port()
    frozen, live = serve(db=db), serve(db=db)
    client = dibit.Client(live.url)
    packets = packets_of(client.add_device("s", "node", names(3), sample_rate=100), counts(55 * 6))

    def post(packet):
        if route == "packets":
            return front.post("/v1/devices/node/packets", content=packet)
        data = base64.b64encode(packet).decode()
        return front.post(
            "/v1/uplinks", json={"deviceInfo": {"deviceName": "node"}, "fPort": 1, "data": data}
        )

    front = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=5, trust_env=False)
    with nginx(tmp_path, port, [frozen.url, live.url]), front:
        frozen.process.send_signal(signal.SIGSTOP)
        try:
            assert [post(packet).json() for packet in packets] == [{"rows": 55}] * 6
        finally:
            frozen.process.send_signal(signal.SIGCONT)
    assert "upstream timed out" in (tmp_path / "nginx.log").read_text()
    assert dibit.Client(frozen.url).estimate("s").n == 330


def test_a_request_for_a_token_is_not_repeated(serve, tmp_path):
    def die_after_reading():
        with dying.accept()[0] as connection:
            connection.recv(65536)

    url = serve("--token", "t").url
    with socket.create_server(("127.0.0.1", 0)) as dying, balancer(tmp_path, dying, url) as front:
        threading.Thread(target=die_after_reading, daemon=True).start()
        with httpx.Client(base_url=front, headers={"Authorization": "Bearer t"}, trust_env=False) as client:
            assert client.post("/v1/tokens", json={"name": "a", "access": "read"}).status_code == 502
            assert client.get("/v1/tokens").json()["tokens"] == []
            assert "no stream" in client.delete("/v1/streams/x").text
