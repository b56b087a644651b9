"""Peers through a real aggregator: which rows are read, and what users are told."""

import numpy as np
import pytest

from support.machines import T0
from support.pumps import CHANNELS, pump, pumps
from support.tools import send


def send_all(url, stream, fleet, start=T0, step=0.05, **settings):
    for name, rows in fleet.items():
        send(url, stream, rows, name, start + step * np.arange(len(rows)), CHANNELS, **settings)


@pytest.fixture(scope="module")
def forty(url):
    fleet = pumps(40)
    fleet["P07"][:, 0] *= 0.8
    fleet["P23"] = pump(np.random.default_rng(1), correlation=-0.6)
    send_all(url, "forty-pumps", fleet, step=0.01)
    return "forty-pumps"


def test_a_low_flow_and_a_reversed_correlation_come_first(client, forty):
    peers = client.peers(forty)
    assert {each.sensor for each in peers[:2]} == {"P07", "P23"}
    assert [each.state for each in peers] == ["odd"] * 2 + ["ordinary"] * 38
    assert [each.score for each in peers] == sorted((each.score for each in peers), reverse=True)
    causes = {each.sensor: each.causes for each in peers}
    assert causes["P07"][0].startswith("flow: mean is 9")
    assert causes["P07"][0].endswith("where its peers have 120")
    [cause] = causes["P23"]
    assert cause.startswith("flow and pressure: correlation is -0.")
    assert (peers.span, peers.warnings) == ((T0, pytest.approx(T0 + 6, abs=1)), [])
