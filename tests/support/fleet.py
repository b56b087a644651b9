"""Sensors in processes of their own, and an undisturbed run of the same frames to compare with."""

import subprocess
import sys
from contextlib import contextmanager

import dibit
from support.tools import worst_entry
from support.wire import post_all

SENSOR = """
import select, sys, dibit, numpy as np
url, number = sys.argv[1], int(sys.argv[2])
random = np.random.default_rng(number)
settings = {"frame_rows": 200 + 37 * number, "close_timeout": 120}
with dibit.Sensor(url, "plant", list("abcde"), f"s{number}", **settings) as sensor:
    while not select.select([sys.stdin], [], [], 0.03)[0]:
        sensor.add_many(random.standard_t(3, (100, 5)) + random.standard_normal((100, 1)) + number)
print(sensor.next_row)
"""


@contextmanager
def sending(url, count):
    """Sensors send while the block runs. The list that it yields then gets the rows that each took."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    sensors = [
        subprocess.Popen([sys.executable, "-c", SENSOR, url, str(index)], **pipes) for index in range(count)
    ]
    taken = []
    try:
        yield taken
        for sensor in sensors:
            sensor.stdin.close()
        taken += [int(sensor.stdout.read()) for sensor in sensors]
    finally:
        for sensor in sensors:
            sensor.kill()
            sensor.wait()


def assert_equals_a_calm_run(estimate, taken, bodies, calm_url):
    post_all(calm_url, "plant", list(bodies))
    calm = dibit.Client(calm_url).estimate("plant")
    difference = worst_entry(estimate.covariance, calm.covariance)
    print(f"n = {estimate.n:,}, worst entry against the calm run {difference:.1e}")
    assert min(taken) > 0
    assert estimate.n == calm.n == sum(taken)
    assert difference < 1e-6
    assert estimate.warnings == []
