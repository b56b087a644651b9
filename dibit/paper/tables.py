"""Writes the simulations' numbers as CSV."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from string import ascii_lowercase

from dibit.paper.claims import Claim
from dibit.paper.experiments import Results

_COLUMNS = ("panel", "b", "c", "n", "d", "estimator", "setting", "error", "standard_error")


def write(results: Results, claims: list[Claim], out: Path) -> list[Path]:
    """One file per figure with a line per point, one for the extra tuning, and one of the claims."""
    paths = []
    for name, panels in results._asdict().items():
        lines = [
            (letter, *panel.case, n, d, *method, f"{error:.5g}", f"{spread:.3g}")
            for letter, panel in zip(ascii_lowercase, panels, strict=False)
            for method, n, d, error, spread in panel.points
        ]
        paths.append(_write(out / f"{name}.csv", _COLUMNS, lines))
    return [*paths, _write(out / "claims.csv", Claim._fields, claims)]


def _write(path: Path, columns: Sequence[str], lines: Iterable[Sequence[object]]) -> Path:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([columns, *lines])
    return path
