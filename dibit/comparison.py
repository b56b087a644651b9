"""What each way of sending a recording costs, and how wrong its covariance comes out."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dibit.local import Pipeline
from dibit.scoring import Reference
from dibit.sending import Progress
from dibit_aggregator.answers.covariance import Readout
from dibit_aggregator.answers.linalg import distance
from dibit_protocol.header import Scheme
from dibit_protocol.values import Floats
from dibit_sensor.framer import Framer, default_frame_rows
from dibit_sensor.recordings import Chunk, Recording

# Every eighth row in 16-bit values costs the same two bits per entry.
STRIDE = 8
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


def compare(recording: Recording, seeds: int, progress: Progress) -> Comparison:
    """Reads the recording once. Dropping rows is tried from each starting row, and left unrounded."""
    width = len(recording.channels)
    exact, single = Reference(width), Reference(width)
    thinned = [Reference(width) for _ in range(STRIDE)]
    trials = {
        scheme: [Pipeline(Framer("sensor", recording.channels, scheme, seed=seed)) for seed in range(seeds)]
        for scheme in _SCHEMES
    }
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
    for scheme, pipelines in trials.items():
        results = [pipeline.result() for pipeline in pipelines]
        bits = 8 * float(np.median([pipeline.size for pipeline in pipelines])) / (rows * width)
        failures = tuple(pipelines[0].framer.failures())
        outcomes.append(Outcome(scheme, bits, _worst(results, truth), _coverage(results, truth), failures))
    outcomes.append(Outcome("float32", 32, _worst([single.result()], truth)))
    outcomes.append(
        Outcome(f"every {STRIDE}th row", 16 / STRIDE, _worst([each.result() for each in thinned], truth))
    )
    return Comparison(rows, outcomes)


def _worst(results: list[Readout], truth: Floats) -> float:
    # An entry that a method leaves undefined is as wrong as it can be.
    lacks = [(np.isnan(result.covariance) & ~np.isnan(truth)).any() for result in results]
    return float(
        np.median(
            [
                np.inf if lack else distance(result.covariance, truth)
                for result, lack in zip(results, lacks, strict=True)
            ]
        )
    )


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
            room, start = room - (stop - start), stop
            if not room:
                yield joined()
                held, room = [], length
    if held:
        yield joined()
