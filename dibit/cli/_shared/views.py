"""An estimate as a table for the terminal, or as a file."""

import csv
import io
import math
from typing import Any, NamedTuple, cast

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from dibit.cli._shared import tables
from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.covariance import views
from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_aggregator.answers.covariance.linalg import correlation
from dibit_aggregator.answers.display.table import Grid, Lines, Room, Table, cell
from dibit_protocol.values import Floats, printable

_TITLES = {
    "correlation": "Correlation",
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
        extras = [cast(views.Extra, self.show)] if self.show in ("correlation", "psd", "components") else []
        return serialize.as_json(views.describe(estimate, extras, self.components, self.standardize)) + b"\n"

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
        table = estimate._table(Room())
        if isinstance(table.body, Grid) and self.show == "components":
            table = self._with_components(table, estimate)
        elif isinstance(table.body, Grid) and self.show != "covariance":
            caption = f"{_TITLES[self.show]}, coloured by correlation"
            table = table._replace(caption=caption, body=self._other_matrix(table.body, estimate))
        warnings = (Text(f"Warning: {printable(warning)}", "yellow") for warning in estimate.warnings)
        return Group(tables.drawn(table, width), *warnings)

    def _other_matrix(self, grid: Grid, estimate: Estimate) -> Grid:
        values = self._values(estimate)
        shades = correlation(values) if self.show == "psd" else grid.shades
        form = {"correlation": ".2f", "counts": ".0f"}.get(self.show)
        return grid._replace(values=values, shades=shades, errors=None, form=form)

    def _with_components(self, table: Table, estimate: Estimate) -> Table:
        variances, explained, vectors = estimate.components(self.components, standardize=self.standardize)
        lines = []
        for index, vector in enumerate(np.nan_to_num(vectors)):
            leading = ", ".join(
                f"{vector[at]:+.2f} {estimate.channels[at]}" for at in np.argsort(-np.abs(vector))[:3]
            )
            shares = f"{explained[index]:.1%}", f"{explained[: index + 1].sum():.1%}"
            lines.append((str(index + 1), leading, float(variances[index]), *shares))
        return table._replace(
            caption=f"Principal components of the {'correlation' if self.standardize else 'covariance'}",
            body=Lines(["", "largest loadings", "variance", "explained", "together"], lines, left=2),
            below=[f"Effective rank of the covariance: {cell(estimate.effective_rank)}"],
        )
