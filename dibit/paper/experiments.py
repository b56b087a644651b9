"""The paper's simulations: mean operator-norm errors on Gaussian rows.

Within a repetition every method sees the same rows, so that differences between curves are not the rows'.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from dibit._simulate.signals import Signal, paper_covariance
from dibit.paper.methods import ADAPTIVE, FIXED_SCALE, SAMPLE, Method, online, parameter_free
from dibit_protocol.coding.dither import derive_key
from dibit_protocol.values import Floats

REPETITIONS = 50
ROWS, CHANNELS = 500, 10


class Case(NamedTuple):
    """The paper's Σ(1, b, c): ones on the diagonal but for a first entry c, and b elsewhere."""

    b: float
    c: float

    def __str__(self) -> str:
        return f"Σ(1, {self.b:g}, {self.c:g})"


LOW, HIGH, SPIKED, STEEP = Case(0.2, 1), Case(0.9, 1), Case(0.2, 10), Case(0.2, 25)
# How far C must go to pass every estimator's best.
_MOST_C = {LOW: 1.5, HIGH: 1.5, SPIKED: 3.0, STEEP: 4.5}
_SIZES = {"n": range(100, 1001, 100), "d": range(5, 51, 5)}
_ONLINE_SIZES = range(400, 1601, 200)
# The panels of Figures 1, 2 and 3, and the one of extra tuning.
PANELS = 3 + 6 + 1 + 1


class Point(NamedTuple):
    method: Method
    n: int
    d: int
    error: float
    """The mean over repetitions."""
    standard_error: float
    """Of that mean."""


class Panel(NamedTuple):
    case: Case
    axis: Literal["C", "n", "d"]
    points: list[Point]

    def errors(self, method: Method) -> Floats:
        """One method's curve, in rising order of the axis."""
        return np.array([point.error for point in self.points if point.method == method])

    def of(self, estimator: str) -> list[Point]:
        return [point for point in self.points if point.method.estimator == estimator]

    def best(self, estimator: str) -> Point:
        return min(self.of(estimator), key=lambda point: point.error)


class Results(NamedTuple):
    figure1: list[Panel]
    figure2: list[Panel]
    figure3: list[Panel]
    tuning: list[Panel]
    """C on Σ(1, 0.2, 25), which Figures 2 and 3 rely on, and s for Σ̂*."""


def measure(
    methods: Sequence[Method], case: Case, n: int, d: int, repetitions: int, seed: int, purpose: str = ""
) -> list[Point]:
    """Each method's error on `n` rows of `d` channels. Another `purpose` draws other rows."""
    truth = paper_covariance(d, 1, case.b, case.c)
    key = derive_key(seed, purpose, case.b, case.c, n, d)
    signal = Signal(truth, seed=key)
    errors = np.empty((repetitions, len(methods)))
    for repetition in range(repetitions):
        rows = signal.draw(n)
        estimates = np.stack([method(rows, key + repetition) for method in methods])
        errors[repetition] = np.abs(np.linalg.eigvalsh(estimates - truth)).max(axis=1)
    means = errors.mean(axis=0)
    spreads = errors.std(axis=0, ddof=1) / np.sqrt(repetitions)
    return [
        Point(method, n, d, float(mean), float(spread))
        for method, mean, spread in zip(methods, means, spreads, strict=True)
    ]


def sweep(estimator: str, most: float) -> list[Method]:
    """The estimator at C = 0.1, 0.15 and so on up to `most`."""
    return [Method(estimator, step / 20) for step in range(2, round(20 * most) + 1)]


def run(repetitions: int, seed: int, starting: Callable[[str], None]) -> Results:
    """Every simulation. `starting` is told of each of the PANELS before it is run."""

    def tune(title: str, case: Case, others: list[Method]) -> Panel:
        starting(f"{title}, {case}")
        methods = [method for name in FIXED_SCALE for method in sweep(name, _MOST_C[case])]
        methods += [*others, SAMPLE, ADAPTIVE]
        return Panel(case, "C", measure(methods, case, ROWS, CHANNELS, repetitions, seed, "tuning"))

    def grow(title: str, case: Case, axis: Literal["n", "d"], sizes: range, methods: list[Method]) -> Panel:
        starting(f"{title}, {case} against {axis}")
        points = []
        for size in sizes:
            n, d = (size, CHANNELS) if axis == "n" else (ROWS, size)
            points += measure([*methods, SAMPLE, ADAPTIVE], case, n, d, repetitions, seed, axis)
        return Panel(case, axis, points)

    figure1 = [
        tune("Figure 1", case, sweep("sign_running_scale", _MOST_C[case])) for case in (LOW, HIGH, SPIKED)
    ]
    signs = [Method("sign_parameter_free", shrink) for shrink in (1, 0.9, 0.7, 0.5)]
    tuning = [tune("Tuning", STEEP, sweep("online", 1.5) + signs)]
    tuned = {panel.case: [panel.best(name).method for name in FIXED_SCALE] for panel in figure1 + tuning}
    shrunk = [parameter_free(shrink) for shrink in (0.9, 0.7, 0.5)]
    axes: tuple[Literal["n", "d"], ...] = ("n", "d")
    figure2 = [
        grow("Figure 2", case, axis, _SIZES[axis], [*tuned[case], parameter_free(1), *shrunk])
        for axis in axes
        for case in (LOW, SPIKED, STEEP)
    ]
    figure3 = [grow("Figure 3", STEEP, "n", _ONLINE_SIZES, [*shrunk, *map(online, (0.5, 0.7, 1))])]
    return Results(figure1, figure2, figure3, tuning)
