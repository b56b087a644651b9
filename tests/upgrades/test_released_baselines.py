"""A watch that release 1.1 stored, beside that release itself."""

import shutil

import numpy as np
import pytest

import dibit
from support.machines import T0, replay, steady
from support.release import only
from support.tools import names


def with_every_fault():
    rows = steady(4800, 9, memory=0.3, shared=0)
    rows[:, 4] = rows[:, 5:].sum(axis=1) / 2 + 0.05 * rows[:, 4]
    rows[:, 1] = rows[:, 0] + 0.2 * rows[:, 1]
    rows[:, 3] = 0.8 * rows[:, 2] + 0.4 * rows[:, 3]
    random = np.random.default_rng(1)
    rows[2100:2280, 2] += 4
    rows[2400:2580, 2] *= 10
    rows[2700:3000, 3] = 0.1
    rows[3120:3300, 3] = np.nan
    rows[3420:3600, 3] *= -1
    rows[3720:3900, 1] += 0.4
    rows[4020:4320, 4] += random.normal(0, 0.25, 300)
    return rows


@only("1.1")
def test_it_judges_exactly_as_it_did_until_a_stretch_is_accepted(released, serve, tmp_path):
    rows, first = with_every_fault(), released.serve(db=tmp_path / "then.db")
    client = dibit.Client(first.url)
    client.create_stream("pump", names(9), resolution="1m")
    replay(first.url, "pump", rows, 0, 1800, bits=6)
    client.watch("pump", (T0, T0 + 1800), "1m", silence=0)
    with pytest.raises(dibit.RefusedError, match="too old for a reference of several periods"):
        client.changes("pump", (T0, T0 + 1800), channels=["c0"])
    with pytest.raises(dibit.RefusedError, match="too old for a reference of several periods"):
        client.watch("pump", [(T0, T0 + 600), (T0 + 900, T0 + 1800)])
    first.stop()
    for path in tmp_path.glob("then.db*"):
        shutil.copy(path, tmp_path / path.name.replace("then", "now"))

    scores = []
    for url in (released.serve(db=tmp_path / "then.db").url, serve(db=str(tmp_path / "now.db")).url):
        replay(url, "pump", rows, 1800, bits=6, seed=2)
        client = dibit.Client(url)
        scores.append(client.scores("pump", until=T0 + 4680))
    then, now = scores
    kinds = {finding.kind for each in then for finding in each.findings}
    assert kinds == {"mean", "variance", "stuck", "missing", "correlation", "offset", "scatter"}
    assert [each.causes for each in now] == [each.causes for each in then]
    np.testing.assert_allclose([each.score for each in now], [each.score for each in then], rtol=1e-4)

    assert now.false_alarm_rate is None
    client.accept("pump", T0 + 2100, T0 + 2280)
    assert client.scores("pump").false_alarm_rate is not None
