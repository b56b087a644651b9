"""How sensors are judged against their peers, from real frames but without a database."""

import numpy as np
import pandas as pd
import pytest

from dibit_aggregator.answers.peers.spread import scatter_of
from support.pumps import alarming, judged, pumps
from support.tools import recording


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 12, 40, 200])
@pytest.mark.parametrize("how", [{"tail": 3}, {"tail": 5, "memory": 0.98}], ids=str)
def test_healthy_fleets_seldom_alarm(count, how):
    fleets = [judged(pumps(count, seed, rows=256, **how)) for seed in range(400 // count)]
    assert sum(len(alarming(each)) for each in fleets) <= 0.02 * 400


@pytest.mark.parametrize("count", [5, 12, 200])
def test_limits_hold_for_heavy_tails_and_are_no_wider_than_a_gaussian_fleet_needs(count):
    random = np.random.default_rng(count)

    def beyond(values):
        centre, reach = scatter_of(values, np.ones_like(values), np.zeros(4))
        return (np.abs(values - centre) > reach).any(axis=1).mean(), np.median(reach)

    fleets = range(1000 // count)
    assert np.mean([beyond(random.standard_t(3, (count, 4)))[0] for _ in fleets]) < 0.012
    reach = np.median([beyond(random.standard_normal((count, 4)))[1] for _ in fleets[:20]])
    assert reach < {5: 30, 12: 8, 200: 5.5}[count]


@pytest.mark.parametrize(
    ("count", "faulty", "factor"), [(5, 1, 0.2), (5, 2, 20), (10, 3, 0.5), (40, 10, 0.75)]
)
def test_faulty_units_do_not_hide_each_other(count, faulty, factor):
    fleet = pumps(count, rows=256)
    names = list(fleet)[:faulty]
    for name in names:
        fleet[name][:, 0] += (factor - 1) * 120
    assert alarming(judged(fleet)) == set(names)


def test_few_autocorrelated_rows_alarm_only_for_a_fault():
    random = np.random.default_rng(0)
    # Sampling noise is all that tells these apart.
    walks = random.standard_normal((40, 2000, 4)).cumsum(axis=1) / 30 + random.standard_normal((40, 1, 4))
    fleet = {f"P{at:02}": rows[: 2000 if at < 28 else 12 * (at - 27)] for at, rows in enumerate(walks)}
    fleet["P29"][:, 2] += 30
    assert alarming(judged(fleet)) == {"P29"}


@pytest.mark.parametrize(("most", "some"), [(8, 0.25), (0.5, 8), (None, 1), (8, None)])
def test_units_with_other_codes_are_no_odder(most, some):
    random = np.random.default_rng(0)
    rows = random.standard_normal((20, 1000, 4)) * [1, 0.05, 1, 1]
    rows[:, :, 1] += rows[:, :, 0]
    fleet = {f"P{at:02}": each for at, each in enumerate(rows)}
    fleet["P10"][:, 2] += 2
    bits = {name: some if name < "P04" else most for name in fleet}
    assert alarming(judged(fleet, bits=bits)) == {"P10"}


@pytest.mark.parametrize("bits", [None, 2.1])
def test_stuck_missing_loud_and_constant_channels(bits):
    fleet = pumps(20, rows=256)
    for rows in fleet.values():
        rows[:, 3] = 0.1
    fleet["P01"][:, 0] = 120.3
    fleet["P02"][:, 1] = np.nan
    fleet["P03"][:, 2] = 30 + 4 * (fleet["P03"][:, 2] - fleet["P03"][:, 2].mean())
    fleet["P04"][:, 3] = 0.2
    fleet["P05"][::2, 0] = np.nan
    fleet["P06"] = fleet["P06"][:9]
    peers = judged(fleet, bits=dict.fromkeys(fleet, bits))
    assert alarming(peers) == {"P01", "P02", "P03", "P04"}
    assert peers["P01"].causes == ["flow is stuck"]
    assert peers["P02"].causes == ["pressure is missing"]
    assert [cause[:22] for cause in peers["P03"].causes] == ["current: variance is 1"]
    assert peers["P04"].causes == ["heat: mean is 0.2 where its peers have 0.1"]
    assert (peers["P06"].state, peers["P06"].causes) == (
        "unknown",
        ["Too few rows to judge: 9, where 10 are needed"],
    )


def test_a_channel_that_half_the_fleet_lacks_is_not_missing():
    fleet = pumps(20, rows=128)
    for name in list(fleet)[::2]:
        fleet[name][:, 3] = np.nan
    assert not alarming(judged(fleet))


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, 1e9)])
def test_units_of_measure_do_not_matter(scale, offset):
    fleet = pumps(12, rows=256)
    fleet["P03"][:, 0] -= 60
    assert alarming(judged({name: rows * scale + offset for name, rows in fleet.items()})) == {"P03"}


@pytest.mark.parametrize(
    "cut", [lambda rows: np.array_split(rows, 49), lambda rows: [rows[at::49] for at in range(49)]]
)
def test_a_faulty_pump_stands_out_among_slices_of_a_healthy_one(cut):
    path = recording("pump_skab.csv")
    healthy = pd.read_csv(path, sep=";", index_col=0)
    fleet = {f"P{at:02}": rows for at, rows in enumerate(cut(healthy.to_numpy()))}
    files = sorted((path.parent / "faults" / "skab").glob("*.csv"))
    assert files
    for file in files:
        faulty = pd.read_csv(file, sep=";").query("anomaly > 0")[healthy.columns].to_numpy()
        peers = judged(fleet | {"faulty": faulty}, list(healthy))
        assert max(peers.values(), key=lambda each: each.score).sensor == "faulty", file.name
        assert peers["faulty"].alarm
        assert len(alarming(peers) - {"faulty"}) <= 1
