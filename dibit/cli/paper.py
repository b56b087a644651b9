"""`dibit paper`."""

from pathlib import Path
from typing import Annotated

import typer


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the PNG and CSV files.")],
    repetitions: Annotated[int, typer.Option(help="Trials per point. The paper takes 50.")] = 50,
    seed: Annotated[int, typer.Option(help="Fixes the rows and the dither.")] = 0,
) -> None:
    """Rerun the three figures of Chen and Ng's paper, and check its claims."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn
    from rich.table import Table

    from dibit.paper import reproduce

    console = Console(markup=False, highlight=False)
    errors = Console(markup=False, highlight=False, stderr=True)
    columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), "{task.description}"
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task("Starting", total=1)
        report = reproduce(
            out,
            repetitions=repetitions,
            seed=seed,
            progress=lambda step, share: bar.update(task, description=step, completed=share),
        )

    table = Table("The paper says", "Measured", "Holds", box=None, pad_edge=False)
    for claim, measured, holds in report.claims:
        table.add_row(claim, measured, "yes" if holds else "no", style=None if holds else "yellow")
    console.print(table)
    names = ", ".join(path.name for path in report.figures + report.tables)
    console.print(f"\nWrote into {out}: {names}", soft_wrap=True)
    if not report.figures:
        errors.print(
            'The PNG files need matplotlib. In a clone of dibit, get it with: pip install ".[plot]"',
            soft_wrap=True,
        )
