"""Draws a matrix in the terminal: as numbers where they fit, and else as a map of correlations."""

import math

import numpy as np
from rich.cells import cell_len, set_cell_size
from rich.text import Text

from dibit_protocol.values import Floats, printable

_NEGATIVE, _NEUTRAL, _POSITIVE = np.array([[33, 102, 172], [247, 247, 247], [178, 24, 43]])
_LONGEST_NAME = 32


def _style(correlation: float) -> str:
    """Blue through white to red, which the common kinds of colour blindness tell apart."""
    if math.isnan(correlation):
        return "dim"
    end = _POSITIVE if correlation > 0 else _NEGATIVE
    red, green, blue = (_NEUTRAL + (end - _NEUTRAL) * min(abs(correlation), 1)).astype(int)
    return f"{'#ffffff' if abs(correlation) > 0.6 else '#000000'} on #{red:02x}{green:02x}{blue:02x}"


def _glyph(correlation: float) -> str:
    """One character that says as much as the colour, for a terminal or a pipe that has none."""
    if math.isnan(correlation):
        return "?"
    tenths = min(round(abs(correlation) * 10), 10)
    return (".123456789#" if correlation > 0 else ".abcdefghi=")[tenths]


def _labels(channels: list[str], width: int) -> list[str]:
    digits = len(str(len(channels)))
    labels = [f"{index + 1:>{digits}} {printable(name)}" for index, name in enumerate(channels)]
    width = min(width, max(map(cell_len, labels)))
    return [
        set_cell_size(label, width) if cell_len(label) <= width else set_cell_size(label, width - 1) + "…"
        for label in labels
    ]


def draw(
    values: Floats, correlation: Floats, channels: list[str], width: int, *, fixed: str | None = None
) -> Text:
    """`correlation` gives the colours. `fixed` is a format for the numbers, such as ".2f"."""
    size = len(channels)
    for digits in (4, 3) if 3 * size < width else ():
        cells = [
            ["–" if math.isnan(value) else format(value, fixed or f".{digits}g") for value in row]
            for row in values.tolist()
        ]
        widths = [
            1 + max(len(str(size)), *(len(cell) for cell in column)) for column in zip(*cells, strict=True)
        ]
        if (room := width - sum(widths) - 1) >= min(14, max(map(cell_len, channels)) + 3):
            labels = _labels(channels, min(room, _LONGEST_NAME))
            text = Text(" " * (cell_len(labels[0]) + 1), no_wrap=True)
            text.append("".join(f"{index + 1:>{each}}" for index, each in enumerate(widths)), "bold")
            for label, row, shades in zip(labels, cells, correlation.tolist(), strict=True):
                text.append(f"\n{label} ")
                for cell, each, shade in zip(row, widths, shades, strict=True):
                    text.append(f"{cell:>{each}}", _style(shade))
            return text
    return _map(values, correlation, channels, width)


def _map(values: Floats, correlation: Floats, channels: list[str], width: int) -> Text:
    size = len(channels)
    diagonal = [f" {value:.3g}" for value in np.diag(values).tolist()]
    room = max(width - 22, 10)
    step, wide = math.ceil(size / room), 2 if 2 * size <= room - 8 else 1
    count = math.ceil(size / step)
    # Where a cell stands for several entries it shows the strongest, leaving out the diagonal's ones.
    padded = np.full((count * step, count * step), np.nan)
    padded[:size, :size] = correlation
    if step > 1:
        np.fill_diagonal(padded, np.nan)
    tiles = padded.reshape(count, step, count, step).swapaxes(1, 2).reshape(count, count, -1)
    shown = np.take_along_axis(tiles, np.nan_to_num(np.abs(tiles), nan=-1).argmax(axis=2)[..., None], axis=2)[
        ..., 0
    ]

    labels = _labels(channels, max(min(width - count * wide - 11, _LONGEST_NAME), 6))
    ruler = "".join(f"{index * step + 1:<{5 * wide}}" for index in range(0, count, 5)).rstrip()
    text = Text(no_wrap=True)
    text.append("The numbers don't fit this width, so the cells show correlations.\n", "dim")
    text.append(" " * (cell_len(labels[0]) + 1) + ruler, "bold")
    for index, row in enumerate(shown.tolist()):
        text.append(f"\n{labels[index * step]} ")
        for value in row:
            text.append(_glyph(value).ljust(wide), _style(value))
        if step == 1:
            text.append(diagonal[index], "dim")
    text.append("\nCorrelation from −1 to +1 in tenths: ", "dim")
    for tenths in range(-10, 11):
        text.append(_glyph(tenths / 10), _style(tenths / 10))
    note = (
        "The diagonal's values are at the right."
        if step == 1
        else f"A cell is the strongest of {step}×{step} entries."
    )
    text.append(f"\n{note} --format csv gives every number.", "dim")
    return text
