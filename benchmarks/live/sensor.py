"""What a live sensor costs its own machine in a day, from a minute of it."""

import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack

import dibit
from benchmarks.live.usage import peak_memory, used_by
from dibit._local.launch import temporary_aggregator

_WARM_UP_SECONDS = 10
_SECONDS = 60
_DAY = 86400

# A process of its own, which imports only what a user's would. It ends when its input does.
_SENSOR = """
import ast, select, sys, time
import numpy as np
import dibit
url, stream, settings = sys.argv[1], sys.argv[2], ast.literal_eval(sys.argv[3])
rows = np.random.default_rng(0).standard_normal((1000, 10)).tolist()
with dibit.Sensor(url, stream, list("abcdefghij"), **(settings or {})) as sensor:
    print(flush=True)
    began, count = time.monotonic(), 0
    while not select.select([sys.stdin], [], [], max(began + count / 100 - time.monotonic(), 0))[0]:
        if settings is not None:
            sensor.add(rows[count % len(rows)])
        count += 1
print(count)
"""


def for_a_day() -> None:
    """a sensor's own cost for a day of 10 channels at 100 rows a second, each given to `add`"""
    with temporary_aggregator() as aggregator, tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        cases: dict[str, dict[str, object] | None] = {
            "the loop alone": None,
            "default": {},
            "default, spool": {"spool": f"{folder}/default"},
            "bits=2.1": {"bits": 2.1},
            "bits=2.1, spool": {"bits": 2.1, "spool": f"{folder}/budget"},
        }
        sensors = {}
        for name, settings in cases.items():
            command = [sys.executable, "-c", _SENSOR, aggregator.url, name, repr(settings)]
            sensor = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            sensors[name] = stack.enter_context(sensor)
        for sensor in sensors.values():
            assert sensor.stdout
            sensor.stdout.readline()
        time.sleep(_WARM_UP_SECONDS)
        began = time.monotonic()
        before = {name: used_by(sensor.pid) for name, sensor in sensors.items()}
        time.sleep(_SECONDS)
        used = {name: used_by(sensor.pid).since(before[name]) for name, sensor in sensors.items()}
        scale = _DAY / (time.monotonic() - began)
        client = stack.enter_context(dibit.Client(aggregator.url))
        for name, sensor in sensors.items():
            memory = peak_memory(sensor.pid)
            rows = int(sensor.communicate()[0])
            if cases[name] is not None and client.estimate(name).n != rows:
                raise RuntimeError(f'The sensor "{name}" did not deliver its {rows} rows.')
            cpu, written = used[name]
            print(
                f"  {name:<18}{cpu * scale:6,.0f} s of CPU, {cpu * scale / _DAY:.2%} of a core"
                f"{memory / 2**20:6.0f} MiB at most{written * scale / 1e9:7.2f} GB written",
                flush=True,
            )
