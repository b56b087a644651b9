import resource
import socket
import struct
import sys
from pathlib import Path

import httpx
import msgpack
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import dibit
from support.tools import eventually, gaussian, peak_memory, send
from support.wire import backlog_of, get, post, post_all, requests_for


def doubles(*values):
    return struct.pack(f"<{len(values)}d", *values)


def message(scheme="adaptive", header=(), frame=(), **top):
    content = msgpack.unpackb(requests_for(gaussian(200, 2), 200, scheme=scheme)[0])
    content["header"].update(header)
    content["frames"][-1].update(frame)
    return content | top


MALFORMED = {
    "empty": (b"", "not a valid message"),
    "json": (b'{"v": 1}', "not a valid message"),
    "cut short": (msgpack.packb(message())[:-9], "not a valid message"),
    "a list": (msgpack.packb([1]), "must be a msgpack map"),
    "no frames": (message(frames=[]), "frames"),
    "short run id": (message(run=b"1"), "run"),
    "unknown kind": (message(frame={"kind": "three-bit"}), "kind"),
    "other scheme": (message(header={"scheme": "online"}), "scheme is online"),
    "short data": (message(frame={"data": b"1"}), "data holds 1 bytes"),
    "many rows, few bytes": (message(frame={"rows": 65_000}), "data holds"),
    "infinite origin": (message(frame={"origin": doubles(0, np.inf)}), "origin"),
    "huge unit": (message(frame={"unit": b"\xe0\x7f" * 2}), "unit"),
    "huge spike": (message(frame={"spikes": struct.pack("<Id", 0, 1e200)}), "spike"),
    "stray spike": (message(frame={"spikes": struct.pack("<Id", 400, 1)}), "inside the frame"),
    "huge exact value": (
        message(
            frames=[{"kind": "exact", "row": 0, "rows": 1, "times": bytes(16), "data": doubles(1, 1e160)}]
        ),
        "beyond",
    ),
    "bad second frame": (message("online", frame={"times": doubles(2, 1)}), "times"),
    "no scale": (message("online", header={"scale": b""}), "no scale"),
    "huge scale": (message("online", header={"scale": doubles(1, 1e200)}), "scale"),
    "repeated channel": (message(header={"channels": ["a", "a"]}), "repeated"),
    "escape in a name": (message(header={"sensor": "\x1b[2J"}), "control character"),
    "deep": (message(extra=[[[[[[[[[[1]]]]]]]]]]), "--max-nesting"),
}


@pytest.mark.parametrize("case", MALFORMED)
def test_a_malformed_request_gets_a_reason_and_changes_nothing(url, stream, case):
    body, reason = MALFORMED[case]
    response = post(url, stream, body)
    assert response.status_code == 400
    assert reason in response.json()["detail"]
    assert get(f"{url}/v1/streams/{stream}").status_code == 404


def test_a_sensor_that_does_not_fit_is_told_what_differs(either_url, stream):
    send(either_url, stream, gaussian(100, 2))
    with pytest.raises(
        dibit.RefusedError, match=r'online.*adaptive.*lacks the channels "c1".*extra channels "z"'
    ) as caught:
        send(either_url, stream, gaussian(100, 2), "other", channels=["c0", "z"], scheme="online")
    assert caught.value.status == 409
    client = dibit.Client(either_url)
    assert (client.estimate(stream).n, len(client.sensors(stream))) == (100, 1)


def test_a_run_cannot_change_its_header_or_recut_its_rows(either_url, stream):
    first = message()
    post_all(either_url, stream, [first])
    changed = first | {"header": first["header"] | {"key": 1}}
    shifted = first | {"frames": [first["frames"][0] | {"row": 100}]}
    assert [post(either_url, stream, body).status_code for body in (changed, shifted)] == [409, 409]
    assert dibit.Client(either_url).estimate(stream).n == 200


@pytest.mark.parametrize(("scheme", "rows"), [("adaptive", 100), ("online", 10)])
def test_a_sensor_hears_that_its_stream_was_deleted(either_url, stream, scheme, rows):
    client = dibit.Client(either_url)
    sensor = dibit.Sensor(either_url, stream, ["c0"], scheme=scheme)
    sensor.add_many(gaussian(rows, 1))
    sensor.flush()
    client.delete_stream(stream)
    with pytest.raises(dibit.RefusedError, match="was deleted"), sensor:
        sensor.add_many(gaussian(50, 1))
    assert stream not in [each["stream"] for each in client.streams()]
    send(either_url, stream, gaussian(7, 3))
    assert client.estimate(stream).n == 7


def test_a_sensor_of_a_deleted_stream_stays_out_of_a_new_one_of_that_name(either_url, stream):
    client = dibit.Client(either_url)
    sensor = dibit.Sensor(either_url, stream, ["c0"])
    sensor.add_many(gaussian(100, 1))
    sensor.flush()
    client.delete_stream(stream)
    client.create_stream(stream, ["c0"])
    with pytest.raises(dibit.RefusedError, match="was deleted"), sensor:
        sensor.add_many(gaussian(50, 1))
    assert client.estimate(stream).n == 0


def test_names_are_only_text(serve, db):
    server, odd = serve(db=db), ["'); DROP TABLE streams; --", '"} 1 %s {x}\\', "温度 é?#%2F&", "[red]=1+1"]
    client = dibit.Client(server.url)
    for name in odd:
        send(server.url, name, gaussian(9, 4), name, channels=odd)
        estimate = client.estimate(name, sensor=name)
        assert (estimate.stream, estimate.channels, estimate.n) == (name, odd, 9)
    families = {
        family.name: family for family in text_string_to_metric_families(get(f"{server.url}/metrics").text)
    }
    assert {
        sample.labels["stream"]: sample.value for sample in families["dibit_rows"].samples
    } == dict.fromkeys(odd, 9)
    assert post(server.url, "a%0Aforged", message()).status_code == 400
    assert "\nforged" not in server.log.read_text()


def test_limits_can_be_set(serve):
    url = serve("--max-streams", 1, "--max-name-length", 5, env={"DIBIT_MAX_CHANNELS": "2"}).url
    for stream, channels, flag in (("longer", 1, "--max-name-length"), ("a", 3, "--max-channels")):
        with pytest.raises(dibit.RefusedError, match=flag):
            send(url, stream, gaussian(300, channels))
    send(url, "a", gaussian(5, 2))
    with pytest.raises(dibit.RefusedError, match="--max-streams"):
        send(url, "b", gaussian(5, 2))


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_oversized_bodies_are_refused_under_a_cap_on_memory(serve):
    server = serve()
    send(server.url, "x", gaussian(500, 2))
    assert dibit.Client(server.url).estimate("x").n == 500
    before = peak_memory(server.process)
    mapped = int(Path(f"/proc/{server.process.pid}/statm").read_text().split()[0]) * resource.getpagesize()
    resource.prlimit(server.process.pid, resource.RLIMIT_AS, (mapped + 200 * 2**20,) * 2)

    with socket.create_connection(("127.0.0.1", httpx.URL(server.url).port)) as raw:
        raw.sendall(
            b"POST /v1/streams/x/frames HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999999999\r\n\r\n"
        )
        assert raw.recv(100).startswith(b"HTTP/1.1 413")
    chunked = post(server.url, "x", (bytes(2**20) for _ in range(300)))
    assert (chunked.status_code, "--max-body-bytes" in chunked.text) == (413, True)
    lists = b"\xdc\x0f\xa0" + (b"\xdc\x0f\xa0" + b"\x80" * 4000) * 4000
    assert post(server.url, "x", lists).status_code == 413
    for body, status in ((b"[" * 500_000, 400), (b"[" + b"[]," * 3_000_000, 413)):
        answer = httpx.put(
            f"{server.url}/v1/streams/y", content=body, headers={"Content-Type": "application/json"}
        )
        assert (answer.status_code, len(answer.content) < 500) == (status, True)
    assert peak_memory(server.process) - before < 80 * 2**20
    send(server.url, "x", gaussian(500, 2), "next")


@pytest.mark.slow
def test_a_few_rows_of_the_widest_stream_take_little_memory_or_disk(serve, tmp_path):
    server = serve("--fold-interval", 0.01)
    before = peak_memory(server.process)
    for stream in "abc":
        post_all(server.url, stream, requests_for(gaussian(5, 2048), 5))
    # Its many frames are worth a fold, so the others would have had theirs once it has.
    send(server.url, "narrow", gaussian(1100 * 128, 2), frame_rows=128)
    eventually(lambda: backlog_of(server.url, "narrow") < 2**19)
    assert peak_memory(server.process) - before < 30e6
    server.stop()
    assert (tmp_path / "dibit.db").stat().st_size < 2e6
