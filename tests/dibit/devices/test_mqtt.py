"""`dibit mqtt` between a real mosquitto and a real aggregator."""

import base64
import json
import random
import ssl
import threading
import time

import numpy as np
import pytest

import dibit
from dibit._devices import subscription
from dibit._devices.bridge import Bridge
from dibit._devices.broker import Broker
from dibit._devices.radio import RadioSimulation
from support.brokers import certificate
from support.radios import bursts_of, counts, output, packets_of, signal, under_qemu
from support.tools import DIBIT, eventually, free_port, names, program, rows_in, worst_entry

publish = pytest.importorskip("paho.mqtt.publish")


def test_firmwares_packets_count_exactly_once_through_losses_and_kills(mosquitto, start, serve, tmp_path):
    port, http = mosquitto("allow_anonymous true"), free_port()
    aggregator = serve("--port", http, "--token", "admin-secret")
    client, rows, chance = dibit.Client(aggregator.url, "admin-secret"), signal()[:5500], random.Random(0)
    node = client.add_device("s", "node", names(3), sample_rate=100)
    packets, _ = under_qemu(tmp_path, "cortex-m0plus", node, rows)
    kept = sorted([*chance.sample(range(99), 79), 99])
    sent = chance.sample(kept + chance.choices(kept, k=40), 120)

    grants = [("write", "s"), ("write", "other"), ("read", None)]
    writer, foreign, reader = (client.create_token(f"t{at}", *grant) for at, grant in enumerate(grants))
    for token, status in [(None, 401), (foreign, 404), (reader, 403)]:
        with (
            dibit.Client(aggregator.url, token) as other,
            pytest.raises(dibit.RefusedError, match=f"HTTP {status}"),
        ):
            other.send_packet("node", packets[0])

    def bridge():
        process = start(
            *DIBIT, "mqtt", f"mqtt://127.0.0.1:{port}", "--url", aggregator.url, "--token", writer
        )
        eventually(lambda: "Listening" in process.log.read_text())
        return process

    def send(indices):
        messages = [("dibit/node", packets[index], 1) for index in indices]
        publish.multiple(messages, hostname="127.0.0.1", port=port)

    # A bridge that may not write ends, and leaves the messages with the broker.
    with (
        dibit.Client(aggregator.url, reader) as other,
        pytest.raises(dibit.RefusedError, match="may not write"),
    ):
        Bridge(
            other, Broker(f"mqtt://127.0.0.1:{port}"), ["dibit/+"], "dibit", say=lambda _: send(sent[:60])
        ).run()
    first = bridge()
    eventually(lambda: client.devices()[0]["packets"] > 20)
    aggregator.kill()
    send(sent[60:80])
    # It holds messages now that it has not been able to pass on.
    eventually(lambda: "Trying again" in first.log.read_text())
    first.kill()
    send(sent[80:])
    second = bridge()
    serve("--port", http, "--token", "admin-secret")
    eventually(lambda: sum(client.devices()[0][key] for key in ("packets", "repeats")) >= len(sent))
    eventually(lambda: rows_in(client, "s") >= 55 * len(kept))
    second.terminate()
    assert second.wait(60) == 0
    assert " 0 refused" in second.log.read_text()
    estimate, [listed] = client.estimate("s"), client.devices()
    assert (estimate.n, listed["lost_rows"]) == (55 * len(kept), 55 * 20)
    assert worst_entry(estimate.covariance, np.cov(np.vstack(rows.reshape(100, 55, 3)[kept]).T)) < 0.05


@pytest.fixture
def bridged(client):
    """Runs bridges in threads of this process, until the test ends."""
    running = []

    def run(broker, *topics):
        said = []
        bridge = Bridge(client, broker, topics, "test", say=said.append)
        running.append((bridge, threading.Thread(target=bridge.run)))
        running[-1][1].start()
        eventually(lambda: said)
        return bridge

    yield run
    for bridge, thread in running:
        bridge.stop()
        thread.join()


def test_uplinks_come_over_tls_and_bad_messages_hold_up_nothing(
    mosquitto, bridged, client, stream, tmp_path, caplog
):
    key, cert = certificate(tmp_path, "broker")
    users = tmp_path / "users"
    output(program("mosquitto_passwd"), "-b", "-c", users, "app@ttn", "secret")
    files = [f"certfile {cert}", f"keyfile {key}", f"password_file {users}"]
    address = f"mqtts://127.0.0.1:{(port := mosquitto(*files))}"
    for wrong, words in [
        (Broker(address, "app@ttn", "secret"), "--broker-ca"),
        (Broker(address, "app@ttn", "wrong", cert), "--password"),
    ]:
        with pytest.raises(dibit.RefusedError, match=words):
            Bridge(client, wrong, ["#"], "test").run()

    packets = packets_of(client.add_device(stream, stream, names(3), sample_rate=100), counts(165))
    texts = [base64.b64encode(packet).decode() for packet in packets]
    things = {"end_device_ids": {"device_id": stream}}
    bad = [(f"dibit/{stream}", junk) for junk in (b"", b"{}", b"[" * 4000, packets[0][:-1], bytes(2**21))]
    bad += [(f"dibit/{name}", packets[0]) for name in ("", "..", "unknown", "x" * 9000)]
    events = [
        things | {"uplink_message": {"f_port": 1, "frm_payload": texts[1]}},
        things | {"uplink_message": {}},
        {"deviceInfo": {"deviceName": stream}, "fPort": 1, "data": texts[2]},
    ]
    good = [(f"dibit/{stream}", packets[0])] * 2 + [
        ("v3/app/devices/x/up", json.dumps(each)) for each in events
    ]
    bridge = bridged(Broker(address, "app@ttn", "secret", cert), "dibit/+", "v3/+/devices/+/up")
    # More than the broker lets go unacknowledged.
    messages = [(topic, payload, 1) for topic, payload in 3 * bad + good]
    login = {"auth": {"username": "app@ttn", "password": "secret"}, "tls": {"ca_certs": str(cert)}}
    publish.multiple(messages, hostname="127.0.0.1", port=port, **login)
    eventually(lambda: bridge.counts["counted"] == 3)
    assert bridge.counts == {"counted": 3, "repeated": 1, "refused": 24, "ignored": 4, "dropped": 0}
    assert client.estimate(stream).n == 165
    assert caplog.text.count('There is no device "unknown"') == 1


def test_simulated_devices_form_an_array_through_a_broker(mosquitto, bridged, url, client, stream):
    broker = Broker(f"mqtt://127.0.0.1:{mosquitto('allow_anonymous true')}")
    bridged(broker, "dibit/+")
    truth = np.eye(4) + 0.5
    RadioSimulation(url, stream, truth, ["a", "b"], array=True, seed=1, broker=broker).run(8000)
    estimate = client.estimate(stream)
    assert estimate.counts.min() == 8000
    assert worst_entry(estimate.covariance, truth) < 0.2


def test_a_sleeping_nodes_packets_that_waited_at_the_broker_keep_their_times(mosquitto, client, stream):
    port = mosquitto("allow_anonymous true")
    node = client.add_device(stream, stream, names(3), sample_rate=100)
    packets = bursts_of(node, counts(880), 4, 897.8, at_once=True)
    start = time.time() // 900 * 900 - 3600
    client.send_packet(stream, packets[0], age=time.time() - start - 60)

    def send(_said):
        messages = [(f"dibit/{stream}", packet, 1) for packet in packets[1:]]
        publish.multiple(messages, hostname="127.0.0.1", port=port)

    bridge = Bridge(client, Broker(f"mqtt://127.0.0.1:{port}"), ["dibit/+"], "dibit", say=send)
    thread = threading.Thread(target=bridge.run)
    thread.start()
    try:
        eventually(lambda: rows_in(client, stream) == 880)
    finally:
        bridge.stop()
        thread.join()
    assert client.series(stream, every="15m").n.tolist() == [220] * 4
    assert client.estimate(stream).warnings == []


def test_an_earlier_topics_subscription_ends(mosquitto, bridged, client, stream, caplog):
    port = mosquitto("allow_anonymous true")
    broker = Broker(f"mqtt://127.0.0.1:{port}")
    packets = packets_of(client.add_device(stream, stream, names(3), sample_rate=100), counts(220))
    first = Bridge(client, broker, ["old/+/#"], "test", say=lambda _: first.stop())
    first.run()
    bridge = bridged(broker, "new/+")
    for sent in (1, 2):
        messages = [(f"old/a{sent}/{stream}", packets[sent + 1], 1), (f"new/{stream}", packets[sent - 1], 1)]
        publish.multiple(messages, hostname="127.0.0.1", port=port)
        eventually(lambda sent=sent: bridge.counts["counted"] == sent)
    assert bridge.counts["ignored"] == 1, "The broker did not send the second."
    assert client.estimate(stream).n == 110
    assert "an earlier --topic" in caplog.text


@pytest.mark.parametrize("version", ["TLSv1_2", "TLSv1_3"])
def test_a_broker_that_wants_a_client_certificate_gets_that_hint(
    mosquitto, client, tmp_path, caplog, monkeypatch, version
):
    def context(broker, make=Broker._context):
        made = make(broker)
        made.maximum_version = ssl.TLSVersion[version]
        return made

    monkeypatch.setattr(Broker, "_context", context)
    key, cert = certificate(tmp_path, "broker")
    other_key, other = certificate(tmp_path, "other")
    files = [f"certfile {cert}", f"keyfile {key}", f"cafile {cert}"]
    address = f"mqtts://127.0.0.1:{mosquitto(*files, 'require_certificate true', 'allow_anonymous true')}"
    for given in [(), (other, other_key)]:
        bridge = Bridge(client, Broker(address, None, None, cert, *given), ["#"], "test")
        with pytest.raises(dibit.RefusedError, match="--broker-cert"):
            bridge.run()
    assert "needs TLS" not in caplog.text
    trusted = Broker(address, None, None, cert, cert, key)
    bridge = Bridge(client, trusted, ["#"], "test", say=lambda _: bridge.stop())
    bridge.run()


def test_an_acl_that_withholds_every_message_is_named(mosquitto, bridged, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(subscription, "REPORT_SECONDS", 0)
    (tmp_path / "acl").write_text("topic write dibit/#\n")
    port = mosquitto("allow_anonymous true", f"acl_file {tmp_path / 'acl'}")
    bridge = bridged(Broker(f"mqtt://127.0.0.1:{port}"), "dibit/+")
    publish.single("dibit/node", b"packet", 1, hostname="127.0.0.1", port=port)
    eventually(lambda: "check the broker's ACL" in caplog.text)
    assert bridge.counts.total() == 0


def test_plain_numbers_are_pointed_to_send_and_clearing_is_no_refusal(mosquitto, bridged, caplog):
    port = mosquitto("allow_anonymous true")
    bridge = bridged(Broker(f"mqtt://127.0.0.1:{port}"), "dibit/+")
    messages = [("dibit/a", "21.5", 1), ("dibit/b", '{"t": 21.5}', 1), ("dibit/c", b"\x01\xff", 1)]
    publish.multiple([*messages, ("dibit/d", b"", 1, True)], hostname="127.0.0.1", port=port)
    eventually(lambda: bridge.counts.total() == 4)
    assert (bridge.counts["refused"], bridge.counts["ignored"]) == (3, 1)
    assert caplog.text.count("dibit send mqtt://") == 2
