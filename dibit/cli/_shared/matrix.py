"""Draws a matrix in the terminal: as numbers where they fit, and else as a map of correlations."""

import math
import re
from bisect import bisect_right

import numpy as np
from rich.cells import cell_len, set_cell_size
from rich.text import Text

from dibit_aggregator.answers.display.table import colours
from dibit_protocol.values import Floats, printable

_LONGEST_NAME = 32
# In a map, more ink is a stronger correlation: shades for positive ones, and strokes for negative ones.
_STEPS = (0.2, 0.5, 0.8)
_ABOVE, _BELOW = "·░▒█", "·-=≡"
_STRONGEST = 3
_EVERY_NUMBER = "--format csv gives every number."


def _style(correlation: float) -> str:
    if math.isnan(correlation):
        return "dim"
    return " on ".join(colours(correlation))


def _glyph(correlation: float) -> str:
    """One character that says as much as the colour, for a terminal or a pipe that has none."""
    if math.isnan(correlation):
        return "?"
    return (_ABOVE if correlation > 0 else _BELOW)[bisect_right(_STEPS, abs(correlation))]


def _labels(channels: list[str], width: int) -> list[str]:
    digits = len(str(len(channels)))
    labels = [f"{index + 1:>{digits}} {printable(name)}" for index, name in enumerate(channels)]
    width = min(width, max(map(cell_len, labels)))
    return [set_cell_size(_shortened(label, width), width) for label in labels]


def _shortened(label: str, width: int) -> str:
    """Without its middle, since names that begin alike mostly differ at the end. Units go first."""
    if cell_len(label) > width:
        label = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", label)
    if cell_len(label) <= width:
        return label
    tail = set_cell_size(label[::-1], (width - 1) // 3)[::-1]
    return f"{set_cell_size(label, width - 1 - cell_len(tail))}…{tail}"


def draw(
    values: Floats, correlation: Floats, channels: list[str], width: int, *, fixed: str | None = None
) -> Text:
    """Both matrices are shaped (channels, channels), and `correlation` gives the colours.

    `fixed` is a format for the numbers, such as ".2f".
    """
    size = len(channels)
    if 3 * size < width:
        for form in [fixed] if fixed else [".4g", ".3g"]:
            if text := _numbers(values, form, correlation, channels, width):
                return text
        for scale, form, what in ((1, ".2f", "correlations"), (100, ".0f", "correlations in percent")):
            if text := _numbers(scale * correlation, form, correlation, channels, width):
                own = np.array_equal(values, correlation, equal_nan=True)
                legend = (
                    f"These are {what}." if own else f"Its numbers don't fit this width, so these are {what}."
                )
                return Text.assemble((f"{legend}\n", "dim"), text, (f"\n{_EVERY_NUMBER}", "dim"))
    return _map(values, correlation, channels, width)


def _numbers(values: Floats, form: str, correlation: Floats, channels: list[str], width: int) -> Text | None:
    cells = [
        ["–" if math.isnan(value) else format(value, f"z{form}") for value in row] for row in values.tolist()
    ]
    widths = [1 + max(len(str(len(cells))), *map(len, column)) for column in zip(*cells, strict=True)]
    room = width - sum(widths) - 1
    least_label = min(14, max(map(cell_len, channels)) + 3)
    if room < least_label:
        return None
    labels = _labels(channels, min(room, _LONGEST_NAME))
    text = Text(" " * (cell_len(labels[0]) + 1), no_wrap=True)
    text.append("".join(f"{index + 1:>{each}}" for index, each in enumerate(widths)), "bold")
    for label, row, shades in zip(labels, cells, correlation.tolist(), strict=True):
        text.append(f"\n{label} ")
        for cell, each, shade in zip(row, widths, shades, strict=True):
            text.append(f"{cell:>{each}}", _style(shade))
    return text


def _strongest_of_tiles(correlation: Floats, step: int, count: int) -> Floats:
    """(count, count): of each tile of step × step entries the strongest, leaving out the diagonal's ones."""
    padded = np.full((count * step, count * step), np.nan)
    padded[: len(correlation), : len(correlation)] = correlation
    if step > 1:
        np.fill_diagonal(padded, np.nan)
    tiles = padded.reshape(count, step, count, step).swapaxes(1, 2).reshape(count, count, -1)
    strongest = np.nan_to_num(np.abs(tiles), nan=-1).argmax(axis=2, keepdims=True)
    return np.take_along_axis(tiles, strongest, axis=2)[..., 0]


def _map(values: Floats, correlation: Floats, channels: list[str], width: int) -> Text:
    size = len(channels)
    diagonal = [f" {value:.3g}" for value in np.diag(values).tolist()]
    room = max(width - 22, 10)
    step = math.ceil(size / room)
    wide = 2 if 2 * size <= room - 8 else 1
    count = math.ceil(size / step)
    shown = _strongest_of_tiles(correlation, step, count)

    labels = _labels(channels, max(min(width - count * wide - 11, _LONGEST_NAME), 6))
    ruler = "".join(f"{index * step + 1:<{5 * wide}}" for index in range(0, count, 5)).rstrip()
    text = Text()
    text.append("The numbers don't fit this width, so the cells show correlations.\n", "dim")
    text.append(" " * (cell_len(labels[0]) + 1) + ruler, "bold")
    for index, row in enumerate(shown.tolist()):
        text.append(f"\n{labels[index * step]} ")
        for value in row:
            text.append(_glyph(value) * wide, _style(value))
        if step == 1:
            text.append(diagonal[index], "dim")
    for sign, glyphs in ((1, _ABOVE), (-1, _BELOW)):
        text.append("\n")
        for least, glyph in zip(_STEPS, glyphs[1:], strict=True):
            text.append(glyph * 2, _style(sign * (least + 0.15)))
            text.append(f" from {sign * least:+.1f}   ", "dim")
    text.append(f"{_ABOVE[0] * 2} near 0", "dim")
    first, second = np.triu_indices(size, 1)
    for at in np.argsort(-np.nan_to_num(np.abs(correlation[first, second])))[:_STRONGEST]:
        value = correlation[first[at], second[at]]
        if not math.isnan(value):
            text.append(
                f"\n{value:+.2f}  {printable(channels[first[at]])} and {printable(channels[second[at]])}"
            )
    legend = (
        "The diagonal's values are at the right."
        if step == 1
        else f"A cell is the strongest of {step}×{step} entries."
    )
    text.append(f"\n{legend} {_EVERY_NUMBER}", "dim")
    return text
