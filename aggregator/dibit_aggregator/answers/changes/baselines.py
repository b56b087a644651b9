"""The two kinds of baseline that a database may hold."""

from typing import TypeAlias

from dibit_aggregator.answers.changes.detector import scoring
from dibit_aggregator.answers.changes.detector.baseline import MARK, Baseline
from dibit_aggregator.answers.changes.released import scoring as released_scoring
from dibit_aggregator.answers.changes.released.baseline import ReleasedBaseline
from dibit_aggregator.answers.changes.results import Change
from dibit_aggregator.answers.covariance.series import Series

AnyBaseline: TypeAlias = Baseline | ReleasedBaseline


def from_blob(blob: bytes) -> AnyBaseline:
    return Baseline.from_blob(blob) if blob.startswith(MARK) else ReleasedBaseline.from_blob(blob)


def judge(baseline: AnyBaseline, series: Series, sensitivity: float) -> list[Change]:
    """Each interval of a centred series."""
    if isinstance(baseline, ReleasedBaseline):
        return released_scoring.judge(baseline, series, sensitivity)
    return scoring.judge(baseline, series, sensitivity)
