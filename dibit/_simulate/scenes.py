"""The signals of `dibit demo`."""

import logging
import queue
import threading
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dibit._simulate.signals import paper_covariance
from dibit._simulate.simulation import Simulated, Simulation
from dibit.client import Client
from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_protocol.errors import DibitWarning
from dibit_protocol.header import Scheme
from dibit_protocol.values import Floats

SENSORS = ["sensor-1", "sensor-2", "sensor-3"]
ROWS = 20_000
TRUTH = paper_covariance(6)

BRIDGE_RATE = 200
BRIDGE_SEGMENT = 512

_LIVE_RATE = 1000
_MODES = (9.0, 23.0, 41.0)
_DAMPING = 0.01
# The bridge's lowest frequency at these seconds of each cycle. It is mended for whoever looks in later.
_CYCLE = 180
_DAMAGE_SECONDS = (20, 80, 150, _CYCLE)
_DAMAGE_HERTZ = (9.0, 8.0, 8.0, 9.0)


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


class Bridge:
    """A deck with three modes, which the wind sets ringing. The lowest loses frequency, as after damage."""

    def __init__(self) -> None:
        self._modes = np.zeros(len(_MODES), dtype=np.complex128)

    def __call__(self, rows: Floats, first: int) -> Floats:
        """The deck's motion, from white noise shaped (rows, channels) whose first row has the number `first`.

        Each mode follows m ← pole·m + push, with pole = exp(2π·frequency/rate·(i − damping)). A push has the
        variance 2·(1 − |pole|²), which gives the real part of m a variance of about 1.
        """
        seconds = (first + np.arange(len(rows))) / BRIDGE_RATE % _CYCLE
        frequencies = np.tile(_MODES, (len(rows), 1))
        frequencies[:, 0] = np.interp(seconds, _DAMAGE_SECONDS, _DAMAGE_HERTZ)
        poles = np.exp(2 * np.pi * frequencies / BRIDGE_RATE * (1j - _DAMPING))
        pushes = rows[:, : len(_MODES)] * np.sqrt(2 - 2 * np.abs(poles) ** 2)
        motion = np.empty(poles.shape)
        for index, (pole, push) in enumerate(zip(poles, pushes, strict=True)):
            self._modes = pole * self._modes + push
            motion[index] = self._modes.real
        place = (np.arange(rows.shape[1]) + 1) / (rows.shape[1] + 1)
        shapes = np.sin(np.pi * np.arange(1, 4)[:, None] * place) * [[1.5], [0.7], [0.45]]
        felt: Floats = motion @ shapes + 0.3 * np.random.default_rng(first).standard_normal(rows.shape)
        return felt


def play_live(url: str, seed: int, started: Callable[[], None]) -> None:
    """A pooled stream and an array, until interrupted or one of them fails."""
    pump = ["current", "pressure", "flow", "temperature", "vibration x", "vibration y"]
    deck = [f"{pier} {index}" for pier in ("north", "middle", "south") for index in (1, 2, 3, 4)]
    pumps = Simulation(url, "pumps", np.eye(6), ["pump-1", "pump-2", "pump-3"], channels=pump, shape=_pump)
    bridge = Simulation(
        url, "bridge", np.eye(12), ["north", "middle", "south"], channels=deck, shape=Bridge(), array=True
    )
    bridge.declaration = {"sample_rate": BRIDGE_RATE, "segment": BRIDGE_SEGMENT}
    failures: queue.SimpleQueue[BaseException] = queue.SimpleQueue()
    ending = threading.Event()

    def check(*_: object) -> None:
        if ending.is_set():
            raise KeyboardInterrupt

    def run(simulation: Simulation, rate: float) -> None:
        simulation.scheme = "adaptive"
        simulation.seed = seed
        simulation.settings = {"max_delay": 1.0, "close_timeout": 1.0}
        try:
            simulation.run(None, rate, check)
        except BaseException as error:
            failures.put(error)

    threads = [
        threading.Thread(target=run, args=each) for each in ((pumps, _LIVE_RATE), (bridge, BRIDGE_RATE))
    ]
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
