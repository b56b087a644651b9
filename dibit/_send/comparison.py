"""What each way of sending a recording costs, and how wrong its covariance comes out."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dibit._local.pipeline import Pipeline
from dibit._send.sending import Progress
from dibit._simulate.scoring import Reference
from dibit_aggregator.answers.covariance.linalg import distance
from dibit_aggregator.answers.covariance.readout import Readout
from dibit_protocol import native
from dibit_protocol.header import Scheme
from dibit_protocol.values import Floats
from dibit_sensor.framer import Framer, default_frame_rows
from dibit_sensor.recordings import Chunk, Recording

# Every eighth row in 16-bit values costs the same two bits per value.
STRIDE = 8
# Medians of nine seeds scatter by about this factor.
_WORTHWHILE = 1.3
_SCHEMES: tuple[Scheme, ...] = ("adaptive", "online")


class Outcome(NamedTuple):
    method: str
    bits_per_entry: float
    worst_entry: float
    """The median over the trials of the largest error, in units of correlation."""
    coverage: float | None = None
    """The share of entries that lie within 1.96 standard errors of the truth."""
    warnings: tuple[str, ...] = ()


class Comparison(NamedTuple):
    rows: int
    outcomes: list[Outcome]


def compare(
    recording: Recording, seeds: int, progress: Progress, budgets: Sequence[float] = ()
) -> Comparison:
    """The outcomes of adaptive, online, float32 and dropping rows, and then of each budget in bits.

    Reads the recording once. Dropping rows is tried from each starting row, and left unrounded.
    """
    width = len(recording.channels)
    exact, single = Reference(width), Reference(width)
    thinned = [Reference(width) for _ in range(STRIDE)]
    channels = recording.channels
    trials: dict[str, list[Pipeline]] = {
        scheme: [Pipeline(Framer("sensor", channels, scheme, seed=seed)) for seed in range(seeds)]
        for scheme in _SCHEMES
    }
    for bits in budgets:
        framers = [Framer("sensor", channels, seed=seed, bits=bits) for seed in range(budget_seeds(seeds))]
        trials[f"--bits {bits:g}"] = list(map(Pipeline, framers))
    rows = 0
    for values, times in _frames(recording.chunks(), default_frame_rows(width)):
        exact.add(values)
        with np.errstate(over="ignore"):
            rounded = values.astype(np.float32).astype(np.float64)
        single.add(np.where(np.isinf(rounded), np.nan, rounded))
        for start, reference in enumerate(thinned):
            reference.add(values[(start - rows) % STRIDE :: STRIDE])
        for pipelines in trials.values():
            for pipeline in pipelines:
                pipeline.add(values, times)
        rows += len(values)
        progress("Comparing", recording.progress())

    truth = exact.result().covariance
    outcomes = []
    for method, pipelines in trials.items():
        results = [pipeline.result() for pipeline in pipelines]
        bits = 8 * float(np.median([pipeline.size for pipeline in pipelines])) / (rows * width)
        failures = tuple(pipelines[0].framer.failures())
        outcomes.append(Outcome(method, bits, _worst(results, truth), _coverage(results, truth), failures))
    plain = [
        Outcome("float32", 32, _worst([single.result()], truth)),
        Outcome(f"every {STRIDE}th row", 16 / STRIDE, _worst([each.result() for each in thinned], truth)),
    ]
    return Comparison(rows, [*outcomes[: len(_SCHEMES)], *plain, *outcomes[len(_SCHEMES) :]])


def budget_seeds(seeds: int) -> int:
    """In plain Python, one trial of a budget takes longer than all trials of the other methods."""
    return seeds if native.COMPILED else 1


def advice(default: Outcome, two_bits: Outcome, one_bit: Outcome) -> str:
    """Which setting suits the recording."""
    if two_bits.bits_per_entry > 2.2 or not np.isfinite(default.worst_entry):
        return "The recording has too few rows to choose by. The default suits it."
    if default.worst_entry <= _WORTHWHILE * two_bits.worst_entry:
        return "The default suits this recording: a budget of two bits gains little, and takes more CPU time."
    share = two_bits.worst_entry / default.worst_entry
    best = f"{two_bits.method} suits this recording: its error is {share:.2g} times the default's."
    if one_bit.worst_entry > default.worst_entry:
        return best
    return f"{best} On a thin link, {one_bit.method} is still as accurate as the default."


def _worst(results: list[Readout], truth: Floats) -> float:
    # An entry that a method leaves undefined is as wrong as it can be.
    errors = []
    for result in results:
        lacks = (np.isnan(result.covariance) & ~np.isnan(truth)).any()
        errors.append(np.inf if lacks else distance(result.covariance, truth))
    return float(np.median(errors))


def _coverage(results: list[Readout], truth: Floats) -> float | None:
    upper = np.triu_indices(len(truth))
    errors = np.array([np.abs(result.covariance - truth)[upper] for result in results])
    bars = np.array([result.standard_error[upper] for result in results])
    noisy = bars > 0
    return float(np.mean(errors[noisy] <= 1.96 * bars[noisy])) if noisy.any() else None


def _frames(chunks: Iterable[Chunk], length: int) -> Iterator[Chunk]:
    """The same rows, cut as a sensor would cut them."""
    held: list[Chunk] = []

    def joined() -> Chunk:
        times = [chunk.times for chunk in held if chunk.times is not None]
        return Chunk(np.concatenate([chunk.rows for chunk in held]), np.concatenate(times) if times else None)

    room = length
    for values, times in chunks:
        start = 0
        while start < len(values):
            stop = min(start + room, len(values))
            held.append(Chunk(values[start:stop], None if times is None else times[start:stop]))
            room -= stop - start
            start = stop
            if not room:
                yield joined()
                held = []
                room = length
    if held:
        yield joined()
