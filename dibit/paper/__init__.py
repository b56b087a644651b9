"""Reruns the simulations of Chen and Ng (arXiv:2308.16059), with the adaptive scheme as one more curve."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import NamedTuple

from dibit.paper import experiments, tables
from dibit.paper.claims import Claim, judge
from dibit_protocol.errors import InputError

__all__ = ["Claim", "Report", "reproduce"]


class Report(NamedTuple):
    claims: list[Claim]
    tables: list[Path]
    figures: list[Path]
    """Empty without matplotlib."""


def reproduce(
    out: Path,
    *,
    repetitions: int = experiments.REPETITIONS,
    seed: int = 0,
    progress: Callable[[str, float], None] = lambda step, share: None,
) -> Report:
    """Write Figures 1 to 3 into the folder `out` as CSV, and as PNG where matplotlib is installed.

    `progress` is told each step's name as it starts, and the share of the steps that are done.
    """
    if repetitions < 2:
        raise InputError(f"repetitions must be 2 or more, for a standard error, not {repetitions}.")
    # Tried first, so that a wrong folder doesn't cost the whole run.
    with _writing(out):
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()

    done = count()

    def starting(step: str) -> None:
        progress(step, next(done) / (experiments.PANELS + 1))

    results = experiments.run(repetitions, seed, starting)
    claims = judge(results)
    starting("Writing")
    with _writing(out):
        written = tables.write(results, claims, out)
        if find_spec("matplotlib") is None:
            return Report(claims, written, [])
        from dibit.paper import plots

        return Report(claims, written, plots.draw(results, out))


@contextmanager
def _writing(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Can't write into {out}: {cause}. Pass another folder with --out.") from None
