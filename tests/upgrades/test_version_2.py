"""What version 2 sent and stored. The files in tests/data/v2 never change: every release must read them."""

import gzip
import json

import numpy as np
import pytest

import dibit
from support.tools import ROOT, assert_serves, eventually, run
from support.wire import post_all

DATA = ROOT / "tests" / "data" / "v2"
EXPECTED = json.loads((DATA / "expected.json").read_text())
REQUESTS, PACKETS = ([bytes.fromhex(each) for each in EXPECTED[key]] for key in ("requests", "packets"))


def test_the_requests_decode_as_they_did(url, client, stream):
    post_all(url, stream, REQUESTS)
    assert_serves(client, stream, EXPECTED["pool"])


def test_the_database_and_the_spool_open_whole(serve, db, tmp_path):
    """They hold waiting frames, unfinished segments, a watch, a lost packet and unframed rows."""
    for name in ("dibit.db", "spool.db"):
        (tmp_path / name).write_bytes(gzip.decompress((DATA / f"{name}.gz").read_bytes()))
    if db.startswith("postgresql"):
        run("migrate", "--db", tmp_path / "dibit.db", "--to", db)
    client = dibit.Client(serve(db=db).url)

    post_all(client.url, "pool", REQUESTS)
    assert_serves(client, "pool", EXPECTED["pool"])
    assert_serves(client, "pool", EXPECTED["pool"], since=EXPECTED["start"], sensor="one")
    assert client.series("pool", "1m").n.tolist() == [60] * 25
    np.testing.assert_allclose(client.spectrum("pool").power, EXPECTED["power"], rtol=1e-4)
    [alert] = eventually(lambda: client.alerts("pool"))
    assert alert["causes"][0].startswith("x: mean rose")
    scores = [each.score for each in client.scores("pool")]
    np.testing.assert_allclose(scores, EXPECTED["scores"][: len(scores)], rtol=1e-3)

    assert [client.send_packet("node", packet) for packet in PACKETS] == [0, 60, 0]
    assert_serves(client, "radio", EXPECTED["radio"])

    assert client.estimate("array").waiting_for == {"right": 400}
    run("spool", "send", tmp_path, "--url", client.url)
    assert_serves(client, "array", EXPECTED["array"])


@pytest.mark.slow
def test_a_watch_whose_reference_cant_be_read_again_is_edited_and_cant_accept(serve, tmp_path):
    stored = tmp_path / "released.db"
    stored.write_bytes(gzip.decompress((DATA / "dibit.db.gz").read_bytes()))
    client = dibit.Client(serve(db=str(stored)).url)
    [watch], [alert] = client.watches("pool"), client.alerts("pool")
    since, until = watch["reference"]
    client.erase("pool", since, until - 1e-3)
    before = client.scores("pool")[0]
    client.edit_watch("pool", sensitivity=0.9)
    assert client.scores("pool")[0].score == pytest.approx(0.9 * before.score)
    with pytest.raises(dibit.RefusedError, match=r"be accepted.*release 1\.1"):
        client.accept("pool", before.start, before.stop)
    assert client.alerts("pool") == [alert]
