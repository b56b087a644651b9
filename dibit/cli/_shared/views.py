"""An estimate as a table for the terminal, or as a file."""

import csv
import io
import math
from typing import Any, NamedTuple, cast

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from dibit.cli._shared import matrix
from dibit.cli._shared.terminal import cell, table
from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_aggregator.answers.covariance.linalg import correlation, deviations
from dibit_protocol.time_text import show_time
from dibit_protocol.values import Floats, printable

_TITLES = {
    "psd": "Nearest positive semidefinite matrix",
    "standard-error": "Standard error",
    "counts": "Rows per pair",
}


def spreadsheet_text(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, so it gets an apostrophe in front."""
    return f"'{name}" if name.lstrip()[:1] in ("=", "+", "-", "@") else name


class View(NamedTuple):
    show: str
    components: int
    standardize: bool

    def _values(self, estimate: Estimate) -> Floats:
        if self.show == "components":
            return estimate.components(self.components, standardize=self.standardize).vectors
        found: Floats = (
            estimate.nearest_psd() if self.show == "psd" else getattr(estimate, self.show.replace("-", "_"))
        )
        return found

    def json(self, estimate: Estimate) -> bytes:
        extras = (
            [cast(serialize.Extra, self.show)] if self.show in ("correlation", "psd", "components") else []
        )
        return (
            serialize.as_json(serialize.describe(estimate, extras, self.components, self.standardize)) + b"\n"
        )

    def npy(self, estimate: Estimate) -> bytes:
        file = io.BytesIO()
        np.save(file, self._values(estimate))
        return file.getvalue()

    def csv(self, estimate: Estimate) -> bytes:
        names = [spreadsheet_text(channel) for channel in estimate.channels]
        values: list[list[Any]] = self._values(estimate).tolist()
        labels = (
            [f"component {index + 1}" for index in range(len(values))] if self.show == "components" else names
        )
        file = io.StringIO()
        # Quoted, as a spreadsheet that splits at semicolons would find a new cell inside a bare name.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(["", *names])
        for label, row in zip(labels, values, strict=True):
            writer.writerow([label, *("" if math.isnan(value) else value for value in row)])
        return file.getvalue().encode()

    def table(self, estimate: Estimate, width: int) -> RenderableType:
        facts = [estimate.scheme, f"n = {estimate.n:,}", f"{len(estimate.channels)} channels"]
        if estimate.bits_per_entry:
            facts.append(f"{estimate.bits_per_entry:.3f} bits per entry")
        parts: list[RenderableType] = [
            Text.assemble((printable(estimate.stream), "bold"), f": {', '.join(facts)}")
        ]
        if estimate.span:
            parts.append(Text(f"From {show_time(estimate.span[0])} to {show_time(estimate.span[1])}", "dim"))
        if estimate.left_out:
            parts.append(Text(f"{estimate.left_out:,} rows at the window's edges are left out.", "dim"))
        if estimate.n:
            parts += (
                self._components(estimate) if self.show == "components" else self._matrix(estimate, width)
            )
        if estimate.waiting_rows:
            whom = ", ".join(f"{sensor} ({rows:,})" for sensor, rows in estimate.waiting_for.items())
            parts.append(
                Text(printable(f"{estimate.waiting_rows:,} rows are waiting for {whom or 'folding'}."))
            )
        return Group(
            *parts, *(Text(f"Warning: {printable(warning)}", "yellow") for warning in estimate.warnings)
        )

    def _matrix(self, estimate: Estimate, width: int) -> list[RenderableType]:
        values = self._values(estimate)
        plain = "Covariance" if estimate.centred else "Second moment about zero"
        title = plain if self.show == "covariance" else _TITLES.get(self.show, "Correlation")
        shades = correlation(values) if self.show == "psd" else estimate.correlation
        fixed = {"correlation": ".2f", "counts": ".0f"}.get(self.show)
        parts: list[RenderableType] = [
            Text(f"\n{title}, coloured by correlation", "bold"),
            matrix.draw(values, shades, estimate.channels, width, fixed=fixed),
        ]
        deviation = deviations(estimate.covariance)
        relative = estimate.standard_error / deviation[:, None] / deviation
        if np.isfinite(relative).any():
            parts.append(
                Text(f"Largest standard error: {np.nanmax(relative):.2g} in units of correlation.", "dim")
            )
        return parts

    def _components(self, estimate: Estimate) -> list[RenderableType]:
        variances, explained, vectors = estimate.components(self.components, standardize=self.standardize)
        lines = []
        for index, vector in enumerate(np.nan_to_num(vectors)):
            leading = ", ".join(
                f"{vector[at]:+.2f} {estimate.channels[at]}" for at in np.argsort(-np.abs(vector))[:3]
            )
            shares = f"{explained[index]:.1%}", f"{explained[: index + 1].sum():.1%}"
            lines.append((str(index + 1), leading, float(variances[index]), *shares))
        return [
            Text(
                f"\nPrincipal components of the {'correlation' if self.standardize else 'covariance'}", "bold"
            ),
            table(["", "largest loadings", "variance", "explained", "together"], lines, left=2),
            Text(f"Effective rank of the covariance: {cell(estimate.effective_rank)}", "dim"),
        ]
