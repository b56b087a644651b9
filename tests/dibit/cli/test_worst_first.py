"""The terminal's lists lead with what is wrong, and the routes keep their order."""

import json

import pytest

import dibit
from support.machines import REFERENCE, faulty, replay
from support.tools import run


def column(result, place):
    return [line.split()[place] for line in result.stdout.splitlines()[1:]]


@pytest.mark.slow
def test_streams_sensors_watches_and_alerts_come_worst_first(serve):
    url = serve().url
    fleet = {"a": faulty(900), "b": faulty(900, (630, 720)), "c": faulty(900, (780, 900))}
    fleet["d"] = faulty(900, *[(780, 900)] * 3)
    with dibit.Client(url) as client:
        client.create_stream("idle", ["x"])
        for name, rows in fleet.items():
            replay(url, "pumps", rows, name=name)
        for name in "xyz":
            replay(url, "pumps", faulty(900), 840, name=name)
        watch = client.watch("pumps", REFERENCE, "30s", each_sensor=True, silence=0)
        assert [each["sensor"] for each in client.sensors("pumps")] == list("abcdxyz")
        assert [each["stream"] for each in client.streams()] == ["idle", "pumps"]
    [warning] = watch["warnings"]
    assert warning.startswith("x: ") and warning.endswith('Likewise for "y", "z".')

    streams = run("streams", "list", "--url", url)
    assert column(streams, 0)[0] == "pumps" and "changed" in streams.stdout and "d: c1" in streams.stdout
    assert column(run("streams", "sensors", "pumps", "--url", url), 0)[:5] == list("dcxyz")
    watches = run("watch", "--url", url)
    assert [line.split()[2] for line in watches.stdout.splitlines() if line.startswith("pumps")][:2] == [
        "d",
        "c",
    ]
    assert watches.stderr == f"Warning: {warning}\n" and watches.stdout.count("See the warnings") == 3
    assert column(run("alerts", "--url", url), 2) == ["d", "c", "b"]
    assert json.loads(run("alerts", "--json", "--url", url).stdout)["alerts"][0]["sensor"] == "b"
