"""Public recordings with known faults, through a real aggregator. With -s, the rates are printed."""

import numpy as np
import pandas as pd
import pytest

from support.machines import BITS, T0, replay
from support.tools import recording, send


def rates(outcomes):
    """Of the intervals wholly inside a fault, and of those wholly outside."""
    alarms, shares = np.array(outcomes).T
    caught, false = alarms[shares == 1], alarms[shares == 0]
    print(f"\n{caught.mean():.1%} of {len(caught)} faulty, {false.mean():.1%} of {len(false)} healthy")
    return caught.mean(), false.mean()


def outcomes_of(changes, labels, first):
    whole = [each for each in changes if each.n == 30]
    assert "unknown" not in [each.state for each in whole]
    return [(each.alarm, labels[int(each.start - first) :][:30].mean()) for each in whole]


@pytest.mark.parametrize("bits", BITS)
def test_tennessee_eastman(url, client, stream, bits):
    folder, outcomes = recording("faults/tep"), []
    healthy = np.loadtxt(folder / "d00.dat.gz").T
    for path in [*sorted(folder.glob("*_te.dat.gz")), recording("tep_d00_te.dat")]:
        rows, name = np.loadtxt(path), f"{stream}-{path.name[:3]}"
        replay(url, name, healthy, bits=bits)
        send(url, name, rows, times=T0 + 510 + np.arange(len(rows)), bits=bits)
        changes = client.changes(name, reference=(T0, T0 + 510), every="30s")
        client.delete_stream(name)
        assert len(changes) == 32
        outcomes += outcomes_of(changes, (np.arange(960) >= 160) & ("d00" not in path.name), T0 + 510)
        if path.name.startswith("d04"):
            assert all(each.causes[0].startswith("c50: mean rose from 41.1 to 4") for each in changes[6:])
    caught, false = rates(outcomes)
    assert caught >= 0.9 and false <= 0.05


@pytest.mark.parametrize("bits", BITS)
def test_skab(url, client, stream, bits):
    outcomes = []
    for path in sorted(recording("faults/skab").glob("*.csv")):
        table, name = pd.read_csv(path, sep=";"), f"{stream}-{path.stem}"
        replay(url, name, table.iloc[:, 1:9].to_numpy(), bits=bits)
        changes = client.changes(name, reference=(T0, T0 + 400), every="30s")
        client.delete_stream(name)
        outcomes += outcomes_of(changes, table["anomaly"].to_numpy(), T0)
    caught, false = rates(outcomes)
    assert false <= 0.2 and caught >= false + 0.38
