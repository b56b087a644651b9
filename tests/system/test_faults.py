"""Public recordings with known faults, through a real aggregator, measured as the benchmark does."""

import numpy as np
import pytest

from benchmarks.alerts import logs
from benchmarks.alerts.measures import pooled
from benchmarks.alerts.table import changes_of, outcomes_in
from support.machines import BITS
from support.tools import recording


def judged(client, kind, bits):
    """Each log's changes by its name, and the outcomes of all."""
    pairs = [(log, changes_of(client, log, bits, seed=1)) for log in kind]
    return {log.name: changes for log, changes in pairs}, pooled(outcomes_in(*pair) for pair in pairs)


@pytest.mark.parametrize("bits", BITS)
def test_tennessee_eastman(client, bits):
    changes, outcomes = judged(client, logs.tennessee_eastman(recording("faults").parent), bits)
    assert all(len(run) == 32 and "unknown" not in [each.state for each in run] for run in changes.values())
    for change in changes["d04_te"][6:]:
        finding = change.findings[0]
        assert (finding.kind, finding.channels) == ("mean", ["x50"])
        assert (finding.before, finding.after) == pytest.approx((41.1, 44.9), abs=0.6)
    assert outcomes.faulty.mean() >= 0.9 and outcomes.healthy.mean() <= 0.05


@pytest.mark.parametrize("bits", BITS)
def test_skab(client, bits):
    kind = {log.name: log for log in logs.skab(recording("faults").parent)}
    changes, outcomes = judged(client, kind.values(), bits)
    assert "unknown" not in [each.state for run in changes.values() for each in run if each.n == 30]
    assert outcomes.faulty.mean() >= 0.65 and outcomes.healthy.mean() <= 0.18

    valve = kind["valve1_12"]
    first, last = valve.times[valve.faulty][[0, -1]]
    inside = [each for each in changes[valve.name] if first <= each.start and each.stop <= last + 1]
    assert len(inside) == 13
    assert all(any(cause.startswith("Volume Flow") for cause in each.causes) for each in inside)
    # It falls within the first.
    assert all(any("Flow RateRMS: mean fell" in cause for cause in each.causes) for each in inside[1:])


@pytest.mark.parametrize("bits", BITS)
@pytest.mark.parametrize(
    ("kind", "caught", "false"), [("water", 6 / 7, 0.02), ("turbine", 0.4, 0.01), ("office", 0, 0.08)]
)
def test_long_logs(client, bits, kind, caught, false):
    _, outcomes = judged(client, logs.long_logs(recording("logs").parent, kind), bits)
    assert np.count_nonzero(outcomes.faults) >= caught * len(outcomes.faults)
    assert outcomes.healthy.mean() <= false
