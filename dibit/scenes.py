"""The signals of `dibit demo`."""

import logging
import math
import queue
import threading
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dibit.client import Client
from dibit.simulation import Simulated, Simulation
from dibit_aggregator.answers.estimate import Estimate
from dibit_protocol.errors import DibitWarning
from dibit_protocol.header import Scheme
from dibit_protocol.values import Floats
from dibit_sensor.signals import paper_covariance

SENSORS = ["sensor-1", "sensor-2", "sensor-3"]
ROWS = 20_000
TRUTH = paper_covariance(6)

_LIVE_RATE = 1000
# Seconds for the bridge's two halves to fall out of step and come back.
_CYCLE = 120


class Played(NamedTuple):
    sent: Simulated
    estimate: Estimate


def drift(rows: Floats, first: int) -> Floats:
    """An offset of 100 that wanders by several times the signal's own spread."""
    phase = (first + np.arange(len(rows)))[:, None] / ROWS
    offset: Floats = 100 + 6 * np.sin(2 * np.pi * phase + np.arange(rows.shape[1]))
    return rows + offset


def play(url: str, scheme: Scheme, drifting: bool, seed: int) -> Played:
    stream = f"{'drifting' if drifting else 'steady'}-{scheme}"
    simulation = Simulation(url, stream, TRUTH, SENSORS, scheme, seed=seed)
    if drifting:
        simulation.shape = drift
    # The estimate carries the same warnings, once for all sensors.
    with warnings.catch_warnings(action="ignore", category=DibitWarning), Client(url) as client:
        return Played(simulation.run(ROWS), client.estimate(stream))


def _pump(rows: Floats, first: int) -> Floats:
    load = 3 * np.sin((first + np.arange(len(rows)))[:, None] / _LIVE_RATE / 5) + rows[:, :1]
    gain = np.array([0.9, 0.7, -0.6, 0.5, 0.2, 0.35])
    units = np.array([1.5, 0.6, 2.0, 0.8, 0.5, 0.7])
    level = np.array([42, 11, 120, 64, 3, 5])
    shaped: Floats = level + units * (load * gain + rows * [0, 1, 1, 1, 1, 1])
    return shaped


def _bridge(rows: Floats, first: int) -> Floats:
    """Three modes of a deck. The far half's share of the first swings from in step to against it."""
    place = (np.arange(rows.shape[1]) + 1) / (rows.shape[1] + 1)
    modes = np.sin(np.pi * np.arange(1, 4)[:, None] * place) * [[1.5], [0.7], [0.45]]
    modes[0, rows.shape[1] // 2 :] *= math.cos(2 * math.pi * first / _LIVE_RATE / _CYCLE)
    motion: Floats = rows[:, :3] @ modes
    return motion + 0.3 * np.random.default_rng(first).standard_normal(rows.shape)


def play_live(url: str, seed: int, started: Callable[[], None]) -> None:
    """A pooled stream and an array, until interrupted or one of them fails."""
    pump = ["current", "pressure", "flow", "temperature", "vibration x", "vibration y"]
    deck = [f"{pier} {index}" for pier in ("north", "middle", "south") for index in (1, 2, 3, 4)]
    common = {"max_delay": 1.0, "close_timeout": 1.0}
    simulations = [
        Simulation(url, "pumps", np.eye(6), ["pump-1", "pump-2", "pump-3"], channels=pump, shape=_pump),
        Simulation(
            url, "bridge", np.eye(12), ["north", "middle", "south"], channels=deck, shape=_bridge, array=True
        ),
    ]
    failures: queue.SimpleQueue[BaseException] = queue.SimpleQueue()
    ending = threading.Event()

    def check(*_: object) -> None:
        if ending.is_set():
            raise KeyboardInterrupt

    def run(simulation: Simulation) -> None:
        simulation.scheme, simulation.seed, simulation.settings = "adaptive", seed, common
        try:
            simulation.run(None, _LIVE_RATE, check)
        except BaseException as error:
            failures.put(error)

    threads = [threading.Thread(target=run, args=[simulation]) for simulation in simulations]
    for thread in threads:
        thread.start()
    try:
        started()
        raise failures.get()
    finally:
        # Ctrl-C stops the aggregator too, and nobody minds the last rows of a demo.
        logging.disable()
        ending.set()
        for thread in threads:
            thread.join()
