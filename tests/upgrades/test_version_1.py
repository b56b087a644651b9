"""What version 1 sent and stored. The files in tests/data/v1 never change: every release must read them."""

import gzip
import json

import numpy as np
import pytest

import dibit
from dibit_protocol.messages import pack, pack_message
from dibit_sensor.framer import Framer
from support import plain
from support.tools import ROOT, assert_serves, run
from support.wire import post, post_all

DATA = ROOT / "tests" / "data" / "v1"
VECTORS = json.loads((DATA / "vectors.json").read_text())
EXPECTED = json.loads((DATA / "expected.json").read_text())


@pytest.mark.parametrize("scheme", VECTORS)
def test_the_vectors_pin_encoder_and_decoder(url, client, stream, scheme):
    vector = VECTORS[scheme]
    rows, request = np.array(vector["rows"], dtype=float), bytes.fromhex(vector["request"])
    framer = Framer("vector", ["a", "b"], scheme)
    framer.resume(0, int(vector["key"], 16))
    frames = framer.encode(rows, np.arange(len(rows)) + vector["first_time"])
    frames = [frame.model_copy(update={"clock": b""}) for frame in frames]
    assert pack_message(bytes(range(16)), pack(framer.header), [pack(frame) for frame in frames]) == request
    decoded = np.array(plain.decode_requests([request]), dtype=float)[..., 0]
    np.testing.assert_allclose(decoded, np.array(vector["decoded"], dtype=float), rtol=1e-12)
    post_all(url, stream, [request])
    assert_serves(client, stream, EXPECTED[scheme])


def test_the_database_and_the_spool_open_whole(serve, db, tmp_path):
    for name in ("dibit.db", "spool.db"):
        (tmp_path / name).write_bytes(gzip.decompress((DATA / f"{name}.gz").read_bytes()))
    if db.startswith("postgresql"):
        run("migrate", "--db", tmp_path / "dibit.db", "--to", db)
    url, token = serve("--token", "admin", db=db).url, EXPECTED["token"]
    client = dibit.Client(url, token)
    for scheme, vector in VECTORS.items():
        assert post(url, scheme, bytes.fromhex(vector["request"]), token).status_code == 200
        assert_serves(client, scheme, EXPECTED[scheme])
        assert_serves(client, scheme, EXPECTED[scheme], since=vector["first_time"], sensor="vector")
    assert client.estimate("array").waiting_for == {"right": 200}
    run("spool", "send", tmp_path, "--url", url, "--token", token)
    assert_serves(client, "array", EXPECTED["array"])
