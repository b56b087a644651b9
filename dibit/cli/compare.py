"""`dibit compare`."""

import sys
from typing import Annotated

import typer

from dibit.cli._shared.dry_run import show_reading
from dibit.cli._shared.reading import DryRun, File, Teller, read_options, reads
from dibit.cli._shared.terminal import out, progress_bar, say, table
from dibit_protocol.errors import InputError


@reads
def compare(
    context: typer.Context,
    file: File,
    seeds: Annotated[int, typer.Option(help="Trials of each scheme.", min=1)] = 9,
    json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    dry_run: DryRun = False,
) -> None:
    """Is dibit good enough for this recording? Shows bits and error by method, with no server."""
    from dibit._send import comparison
    from dibit_aggregator.answers.serialize import as_json
    from dibit_sensor.recordings import open_recording

    if dry_run:
        if json:
            raise InputError("--dry-run prints a table, and not JSON. Leave out --json.")
        with open_recording(file, read_options(context)) as recording:
            show_reading(recording)
        return
    with open_recording(file, read_options(context)) as recording, progress_bar() as progress:
        rows, outcomes = comparison.compare(recording, seeds, progress, budgets=(2, 1))
    default, *others, two_bits, one_bit = outcomes
    advice = comparison.advice(default, two_bits, one_bit)
    if json:
        content = {
            "channels": recording.channels,
            "rows": rows,
            "notes": recording.notes,
            "methods": [each._asdict() for each in outcomes],
            "advice": advice,
        }
        sys.stdout.buffer.write(as_json(content) + b"\n")
        return
    Teller().opened(recording)
    say(f"{rows:,} rows")
    say()
    lines = [
        (
            each.method,
            f"{each.bits_per_entry:.2f}",
            f"{each.worst_entry:.2g}",
            None if each.coverage is None else f"{each.coverage:.0%}",
        )
        for each in (default, two_bits, one_bit, *others)
    ]
    out.print(table(["method", "bits per value", "worst entry", "within error bars"], lines))
    say()
    say(
        "Worst entry: the largest error of the covariance in units of correlation; "
        f"the median of {seeds} seeds.",
        "dim",
    )
    say(
        "Dropped rows are charged 16 bits a value, but not rounded. Error bars are ±1.96 standard errors.",
        "dim",
    )
    if comparison.budget_seeds(seeds) < seeds:
        say("Each budget was tried once only, as dibit's C code is not in use.", "dim")
    if any(each.warnings for each in outcomes):
        say(
            "online is the paper's scheme. It needs a zero mean and a steady spread, which these rows lack.",
            "dim",
        )
    say()
    say(advice, "bold")
