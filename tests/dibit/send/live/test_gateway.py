"""`dibit send mqtt://` between a real mosquitto and a real aggregator."""

import json
import random
import signal
import time
from contextlib import closing

import numpy as np
import pytest

import dibit
from dibit._devices.broker import Broker
from dibit._devices.subscription import Subscription
from dibit._send.destination import Destination
from dibit._send.live.gateway import Gateway
from dibit._send.live.journal import Journal, Rows
from dibit._send.live.messages import Naming
from dibit_sensor.recordings import ReadOptions
from support.brokers import certificate
from support.radios import output
from support.tools import eventually, free_port, gaussian, program, rows_in, run, worst_entry

publish = pytest.importorskip("paho.mqtt.publish")


@pytest.fixture
def port(mosquitto):
    return mosquitto("allow_anonymous true", "max_queued_messages 100000")


@pytest.fixture
def gateway(command, port, url, stream, tmp_path):
    def start(*flags, url=url, spool=("--spool", tmp_path / "spool")):
        address = f"mqtt://127.0.0.1:{port}"
        process = command(
            "send", address, "--url", url, "--stream", stream, "--max-delay", 0.1, *spool, *flags
        )
        eventually(lambda: "Listening" in process.said())
        return process

    return start


def send(port, messages, retain=False, **login):
    texts = [(topic, each if isinstance(each, str | bytes) else json.dumps(each)) for topic, each in messages]
    publish.multiple([(*each, 1, retain) for each in texts], hostname="127.0.0.1", port=port, **login)


def objects(rows, topic="plant"):
    return [(topic, {"x": x, "deep": {"y": y}}) for x, y in rows.tolist()]


@pytest.mark.parametrize("scheme", ["adaptive", "online"])
def test_kills_and_an_outage_lose_no_row_and_count_none_twice(gateway, port, serve, stream, scheme):
    http, rows, chance = free_port(), gaussian(3000, 2), random.Random(0)
    flags = ["--topic", "plant/{sensor}", "--columns", "x,deep.y", "--scheme", scheme]
    client = dibit.Client(f"http://127.0.0.1:{http}")
    for step, some in enumerate(np.split(rows, 6)):
        if step == 2:
            serve("--port", http)
        process = gateway(*flags, url=f"http://127.0.0.1:{http}")
        send(port, objects(some[:250], "plant/a"))
        if step == 3:
            eventually(lambda: rows_in(client, stream) == 1750)
        send(port, objects(some[250:], "plant/b"))
        time.sleep(chance.uniform(0, 0.1) * step)
        process.kill()
    process = gateway(*flags, url=f"http://127.0.0.1:{http}")
    eventually(lambda: rows_in(client, stream) >= 3000)
    assert process.stop() == 0
    estimate = client.estimate(stream)
    assert (estimate.n, client.estimate(stream, sensor="a").n) == (3000, 1500)
    assert worst_entry(estimate.covariance, np.cov(rows.T)) < (0.1 if scheme == "adaptive" else 0.6)


def test_a_message_whose_acknowledgement_was_lost_counts_once(
    gateway, port, url, client, stream, tmp_path, monkeypatch
):
    def die(_subscription, batch):
        if batch:
            raise SystemExit

    monkeypatch.setattr(Subscription, "acknowledge", die)
    same = [("plant", {"x": 1.5})] * 5

    def tell(text):
        if text.startswith("Listening"):
            send(port, same)

    settings = {"scheme": "adaptive", "horizon": 100, "warmup": None, "c": 0.7, "bits": None}
    to = Destination(url, stream, "s", settings | {"outbox_bytes": 2**26}, tell=tell)
    options, journal = ReadOptions(columns=["x"]), Journal(tmp_path / "spool")
    first = Gateway(
        to, Broker(f"mqtt://127.0.0.1:{port}"), Naming(["plant"], options), None, options, journal
    )
    with pytest.raises(SystemExit):
        first.run()
    journal.close()
    process = gateway("--topic", "plant", "--columns", "x")
    send(port, same)
    eventually(lambda: rows_in(client, stream) >= 10)
    assert process.stop() == 0
    assert client.estimate(stream).n == 10
    assert " 0 repeated" not in process.said()


def test_more_bare_numbers_than_may_be_in_flight_make_one_row_through_a_kill(gateway, port, client, stream):
    flags = ["--topic", "node/#", "--every", "3650d"]
    send(port, [("node/sensor/t/state", "999")], retain=True)
    process = gateway(*flags)
    send(
        port,
        [
            ("node/status", "online"),
            *(("node/sensor/t/state", str(n)) for n in range(50)),
            ("node/debug", "[D] x"),
        ],
    )
    eventually(lambda: "node/debug is skipped" in process.said())
    process.kill()
    process = gateway(*flags)
    send(port, [*(("node/sensor/h/state", str(n)) for n in range(31)), ("node/last", "nan")])
    eventually(lambda: "node/last is skipped" in process.said())
    assert process.stop() == 0
    estimate = client.estimate(stream)
    assert (estimate.channels, estimate.n) == (["sensor.t.state", "sensor.h.state"], 1)
    assert estimate.mean.tolist() == [24.5, 15]
    assert "1 retained" in process.said()


def test_a_restart_keeps_the_channels_whatever_comes_first(gateway, port, client, stream):
    process = gateway("--topic", "plant")
    send(port, [("plant", {"x": 1, "y": 2, "unit": "C"})])
    eventually(lambda: rows_in(client, stream) == 1)
    assert process.stop(signal.SIGINT) == 130
    for sent, spool in enumerate([{}, {"spool": ()}], 2):
        process = gateway("--topic", "plant", **spool)
        send(port, [("plant", {"y": 4, "z": 5}), ("plant", "{")])
        eventually(lambda process=process: "is skipped" in process.said())
        assert process.stop() == 0
        assert client.estimate(stream).counts.tolist() == [[1, 1], [1, sent]]
        assert '"z"' in process.said()


def test_a_stop_during_an_outage_fails_only_if_rows_are_lost(gateway, port, client, stream, tmp_path):
    nowhere = f"http://127.0.0.1:{free_port()}"
    for spool, status, words in [({"spool": ()}, 1, "are lost"), ({}, 0, "are kept in")]:
        process = gateway("--topic", "plant", "--timeout", 0.2, url=nowhere, **spool)
        send(port, [*objects(gaussian(7, 2)), ("plant", "bye")])
        eventually(lambda process=process: "is skipped" in process.said())
        assert process.stop() == status
        assert f"7 undelivered rows {words}" in process.said()
    assert run("spool", "show", tmp_path / "spool").stdout.split()[-1] == "7"
    gateway("--topic", "plant")
    eventually(lambda: rows_in(client, stream) == 7)


def test_a_retained_message_is_no_row_at_any_reconnection(gateway, port, client, stream):
    process = gateway("--topic", "t", "--client-id", "mine", "--columns", "t")
    send(port, [("t", "1")], retain=True)
    eventually(lambda: rows_in(client, stream) == 1)
    # This takes the connection and the session from it, as a broker's restart may.
    send(port, [("other", "x")], client_id="mine")
    eventually(lambda: process.said().count("Listening") == 2)
    send(port, [("t", "3")])
    eventually(lambda: rows_in(client, stream) >= 2)
    assert process.stop() == 0
    assert (client.estimate(stream).n, client.estimate(stream).mean.tolist()) == (2, [2])


@pytest.mark.parametrize("spool", [{"spool": ()}, pytest.param({}, marks=pytest.mark.slow)])
def test_a_full_outbox_leaves_messages_at_the_broker(gateway, port, serve, stream, spool):
    http = free_port()
    flags = ["--topic", "plant", "--columns", "x,deep.y", "--outbox-bytes", 1]
    process = gateway(*flags, url=f"http://127.0.0.1:{http}", **spool)
    send(port, objects(gaussian(10, 2)))
    eventually(lambda: "filled --outbox-bytes" in process.said())
    send(port, objects(gaussian(50, 2)))
    client = dibit.Client(serve("--port", http).url)
    eventually(lambda: rows_in(client, stream) == 60)


def test_rows_that_a_stream_refuses_go_to_the_one_that_replaces_it(gateway, port, client, stream):
    client.create_stream(stream, ["other"])
    process = gateway("--topic", "plant", "--columns", "x")
    send(port, objects(gaussian(1, 2)))
    assert process.wait() == 1
    assert "other" in process.said() and "memory only" not in process.said()
    gateway("--topic", "plant", "--columns", "x", "--stream", f"{stream}-2", "--resolution", "1h")
    eventually(lambda: rows_in(client, f"{stream}-2") == 1)


@pytest.mark.slow
def test_a_restarted_gateway_takes_both_names_of_a_renamed_channel(gateway, port, client, stream):
    process = gateway("--topic", "plant")
    send(port, [("plant", {"x": 1, "y": 2})])
    eventually(lambda: rows_in(client, stream) == 1)
    assert process.stop() == 0
    client.rename_channel(stream, "x", "flow")
    gateway("--topic", "plant")
    send(port, [("plant", {"x": 2, "y": 2}), ("plant", {"flow": 6, "y": 2})])
    eventually(lambda: rows_in(client, stream) == 3)
    assert client.estimate(stream).mean.tolist() == [3, 2]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--topic", "tele/{sensor}"]])
def test_a_dry_run_shows_topics_and_their_rows(command, port, tmp_path, flags):
    send(port, [("tele/old", {"x": 999})], retain=True)
    process = command("send", f"mqtt://127.0.0.1:{port}", "--dry-run", "--spool", tmp_path / "spool", *flags)
    eventually(lambda: "Listening" in process.said())
    # So many end it.
    send(port, [("tele/state", "online"), *(("tele/pump", {"x": n % 50}) for n in range(1999))])
    assert process.wait() == 0
    said = " ".join(process.said().split())
    assert all(words in said for words in ["tele/old", "tele/pump", 'skipped: "online"', "Nothing was sent"])
    assert ('x 0 0 49 1,999 rows Sensors: "pump"' if flags else "Choose among these") in said
    assert '"x"' in said and not (tmp_path / "spool").exists()


def hold(folder, stream, values):
    scheme = {"scheme": "adaptive", "horizon": 100, "warmup": None, "c": 0.7, "bits": None}
    with closing(Journal(folder)) as journal, journal.transaction():
        held = journal.add_run(stream, "s", ["x", "y"], scheme)
        journal.add_rows(held, Rows(0, values, time.time() - np.arange(len(values))[::-1]))


def test_dibit_spool_sends_redirects_and_discards_a_gateways_rows(url, client, stream, tmp_path):
    for name, count in [(stream, 5000), ("wrong", 7), ("unwanted", 3)]:
        hold(tmp_path, name, gaussian(count, 2))
    nowhere = f"http://127.0.0.1:{free_port()}"
    assert "stay in" in run("spool", "send", tmp_path, "--url", nowhere, "--timeout", 0.1, status=1).stderr
    assert "3 rows" in run("spool", "discard", tmp_path, "--stream", "unwanted", "--yes").stdout
    run("spool", "send", tmp_path, "--url", url, "--from", "wrong", "--stream", stream)
    assert "5,000 rows" in run("spool", "send", tmp_path, "--url", url).stdout
    assert client.estimate(stream).n == 5007
    assert run("spool", "show", tmp_path).stdout.split() == ["stream", "sensor", "rows"]


def test_a_value_that_changed_on_the_disk_is_never_sent(url, client, stream, tmp_path):
    hold(tmp_path, stream, np.array([[1.5, 2.5]]))
    path = tmp_path / "gateway.db"
    path.write_bytes(path.read_bytes().replace(np.float64(1.5).tobytes(), np.float64(3e9).tobytes()))
    assert "Move it aside" in run("spool", "send", tmp_path, "--url", url, status=1).stderr
    assert not rows_in(client, stream)


def test_a_journal_is_for_one_process_at_a_time(tmp_path):
    with closing(Journal(tmp_path)):
        assert "in use" in run("spool", "show", tmp_path, status=1).stderr


def test_it_has_the_bridges_tls_and_passwords(mosquitto, command, url, client, stream, tmp_path):
    key, cert = certificate(tmp_path, "broker")
    output(program("mosquitto_passwd"), "-b", "-c", tmp_path / "users", "me", "secret")
    port = mosquitto(f"certfile {cert}", f"keyfile {key}", f"password_file {tmp_path / 'users'}")
    line = ["send", f"mqtts://127.0.0.1:{port}", "--topic", "t", "--url", url, "--stream", stream]
    line += ["--broker-ca", cert, "--username", "me", "--password"]
    assert "--password" in run(*line, "wrong", status=1).stderr
    process = command(*line, "secret")
    eventually(lambda: "Listening" in process.said())
    login = {"auth": {"username": "me", "password": "secret"}, "tls": {"ca_certs": str(cert)}}
    send(port, [("t", "1.5"), ("t", "2.5"), ("t", "bye")], **login)
    eventually(lambda: "is skipped" in process.said())
    assert process.stop() == 0
    assert client.estimate(stream).mean.tolist() == [2]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("mqtt://127.0.0.1:1 --topic a", "--stream"),
        ("mqtt://127.0.0.1:1 --topic a --stream s --sample-rate 5", "--sample-rate can't"),
        ("log.csv --topic a", "--topic is for a broker"),
    ],
)
def test_flags_that_do_not_fit_the_source_are_refused(line, words, url):
    assert words in run("send", *line.split(), "--url", url, status=1).stderr
