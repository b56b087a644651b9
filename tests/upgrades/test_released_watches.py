"""A watch that release 1.1 stored, once it is edited or accepts a stretch."""

import gzip

import pytest

import dibit
from support.tools import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("is_accepted", [False, True])
def test_it_keeps_its_alert_and_is_judged_by_todays_method(serve, tmp_path, is_accepted):
    stored = tmp_path / "released.db"
    stored.write_bytes(gzip.decompress((ROOT / "tests" / "data" / "v2" / "dibit.db.gz").read_bytes()))
    client = dibit.Client(serve(db=str(stored)).url)
    [alert] = client.alerts("pool")

    watch = (
        client.accept("pool", alert["started"]) if is_accepted else client.edit_watch("pool", consecutive=3)
    )
    [kept] = client.alerts("pool")
    assert kept["id"] == alert["id"] and kept["state"] == ("resolved" if is_accepted else alert["state"])
    scores = client.scores("pool", since=alert["started"])
    if is_accepted:
        assert len(scores) and not any(each.alarm for each in scores)
    else:
        today = client.changes("pool", watch["periods"], watch["every"], since=alert["started"])
        assert len(scores) and list(scores) == list(today)[: len(scores)]
