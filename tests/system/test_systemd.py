"""The units in deploy/systemd are sound, and their commands work together."""

import json
import re
import shlex
import subprocess
import sys

import pytest

import dibit
from support.tools import ROOT, eventually, free_port, program, rows_in

UNITS = ROOT / "deploy" / "systemd"
INSTALLED = "/opt/dibit/bin/dibit"


@pytest.mark.parametrize("name", ["dibit-gateway.service", "dibit-aggregator.service"])
def test_systemd_finds_no_fault(name, tmp_path):
    def faults(text):
        (tmp_path / name).write_text(text.replace(INSTALLED, sys.executable))
        command = [program("systemd-analyze"), "verify", tmp_path / name]
        done = subprocess.run(command, capture_output=True, text=True)
        # An unknown key gets only a warning.
        return done.returncode or name in done.stderr

    text = (UNITS / name).read_text()
    assert "Restart=on-failure" in text and not faults(text)
    assert faults(text.replace("Restart=", "Retsart="))


def arguments_of(name, folder):
    text = (UNITS / name).read_text().replace("\\\n", " ")
    [line] = re.findall(r"^ExecStart=(.*)", text, re.MULTILINE)
    [state] = re.findall(r"^StateDirectory=(.*)", text, re.MULTILINE)
    (folder / state).mkdir()
    installed, *arguments = shlex.split(line.replace("${STATE_DIRECTORY}", str(folder / state)))
    assert installed == INSTALLED
    return arguments


def test_the_gateways_rows_reach_the_aggregator_and_both_stop_cleanly(mosquitto, command, tmp_path):
    publish = pytest.importorskip("paho.mqtt.publish")
    port, http = mosquitto("allow_anonymous true"), free_port()
    client = dibit.Client(f"http://127.0.0.1:{http}", "secret")
    serving = arguments_of("dibit-aggregator.service", tmp_path)
    aggregator = command(*serving, DIBIT_PORT=str(http), DIBIT_TOKEN="secret")
    eventually(lambda: "Serving" in aggregator.said())
    token = client.create_token("gateway", "write", "site")
    sending = [each.replace(":1883", f":{port}") for each in arguments_of("dibit-gateway.service", tmp_path)]
    assert f"mqtt://127.0.0.1:{port}" in sending
    gateway = command(*sending, DIBIT_URL=f"http://127.0.0.1:{http}", DIBIT_TOKEN=token)
    eventually(lambda: "Listening" in gateway.said())
    payloads = [json.dumps({"Time": "2024-03-05T10:00:00", "ENERGY": {"Power": power}}) for power in (5, 8)]
    messages = [("tele/plug/SENSOR", payload, 1) for payload in [*payloads, "bye"]]
    publish.multiple(messages, hostname="127.0.0.1", port=port)
    eventually(lambda: "is skipped" in gateway.said())
    assert rows_in(client, "site") == 0
    assert gateway.stop() == 0
    assert client.estimate("site", sensor="plug").mean.tolist() == [6.5]
    assert aggregator.stop() == 0
