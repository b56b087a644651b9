"""Two usual detectors, on the means and deviations of each interval's rows in full precision.

Each has the 99th percentile of its held-out scores as its limit: a fifth of the reference at a time is scored
against the rest.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.alerts.logs import START, Log
from dibit_protocol.values import Floats

Rival = Callable[[Floats, Floats], Floats]
"""From the standardized features of a reference and of other intervals, to the scores of those."""

_FOLDS = 5


def nearest_neighbours(reference: Floats, others: Floats) -> Floats:
    """The distance to the third-nearest."""
    squares = (others**2).sum(axis=1)[:, None] + (reference**2).sum(axis=1) - 2 * others @ reference.T
    return np.asarray(np.sqrt(np.sort(squares, axis=1)[:, 2].clip(min=0)))


def hotelling(reference: Floats, others: Floats) -> Floats:
    """T² on the principal components that have 90% of the variance."""
    _, singular, components = np.linalg.svd(reference, full_matrices=False)
    kept = int(np.searchsorted(np.cumsum(singular**2), 0.9 * (singular**2).sum())) + 1
    return np.asarray(len(reference) * np.square(others @ components[:kept].T / singular[:kept]).sum(axis=1))


def _features(log: Log, edges: Floats) -> Floats:
    """(intervals, 2 × channels), with NaN for an interval of under half the usual rows."""
    cuts = np.searchsorted(log.times, edges)
    counts = np.diff(cuts)
    features = np.full((len(counts), 2 * len(log.channels)), np.nan)
    for at in np.flatnonzero(counts >= np.median(counts[counts > 0]) / 2):
        rows = log.rows[cuts[at] : cuts[at + 1]]
        features[at] = np.concatenate([rows.mean(axis=0), rows.std(axis=0, ddof=1)])
    return features


def _standardized(rival: Rival, reference: Floats, others: Floats) -> Floats:
    centre, scale = reference.mean(axis=0), reference.std(axis=0)
    # What never moved keeps its own unit.
    scale[scale < 1e-9] = 1
    return rival((reference - centre) / scale, (others - centre) / scale)


def scores_of(rival: Rival, log: Log, edges: Floats) -> Floats:
    """Of the intervals between `edges`, with 1 as the limit."""
    reference = _features(log, np.append(np.arange(START, log.healthy_until, log.every), log.healthy_until))
    reference = reference[~np.isnan(reference[:, 0])]
    folds = np.arange(len(reference)) * _FOLDS // len(reference)
    held_out = [
        _standardized(rival, reference[folds != fold], reference[folds == fold]) for fold in range(_FOLDS)
    ]
    limit = np.quantile(np.concatenate(held_out), 0.99)
    return np.asarray(_standardized(rival, reference, _features(log, edges)) / limit)
