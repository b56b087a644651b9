"""Ways of saving in random combinations, where one rule could undo another."""

import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.reading import read, save

TIMES = {
    "iso": lambda row: f"2024-01-31T10:00:{row:02}",
    "spaced": lambda row: f"31.01.2024 10:00:{row:02}",
    "unix": lambda row: str(1_700_000_000 + row),
}


def mixture(seed):
    """The text of a table, and the names and values of its channels."""
    pick = random.Random(seed)
    delimiter = pick.choice([",", ", ", ";", "\t", " ", "   "])
    spaced = not delimiter.strip(" ")
    decimal = "." if "," in delimiter else pick.choice(".,")
    rows, width = pick.choice([4, 12, 50]), pick.choice([2, 3, 8])
    gap = pick.choice(["NA", "NaN"] if spaced else ["", "NA"])
    columns, values = [], []
    for number in range(width):
        digits = pick.choice([0, 1, 2, 4]) if number else 2
        cells = [f"{pick.gauss(20, 300):.{digits}f}" for _ in range(rows)]
        if number and pick.random() < 0.3:
            cells[pick.randrange(rows)] = gap
        values.append([float("nan" if cell == gap else cell) for cell in cells])
        columns.append([f"v{number}", *(cell.replace(".", decimal) for cell in cells)])
    if pick.random() < 0.4:
        labels = pick.choice([["on", "off"], ["A1", "B2"], ['"Hall 1, east"', '"Hall 2"']])
        columns.insert(pick.choice([0, width]), ["site", *(pick.choice(labels) for _ in range(rows))])
    if pick.random() < 0.5:
        columns.insert(0, ["time", *map(pick.choice(list(TIMES.values())), range(rows))])
    lines = [delimiter.join(cells) for cells in zip(*columns, strict=True)]
    names = [f"v{number}" for number in range(width)]
    if pick.random() < 0.25:
        lines, names = lines[1:], None
    else:
        if pick.random() < 0.3:
            lines.insert(1, delimiter.join(["[V]"] * len(columns)))
        lines = pick.choice([[], ["# rig 2, run 5"], ["Export of 5 March", "Rate: 100 Hz", ""]]) + lines
    return pick.choice(["\n", "\r\n"]).join([*lines, ""]), names, np.array(values).T


@pytest.mark.parametrize("first", [0, 100, pytest.param(200, marks=pytest.mark.slow)])
def test_mixtures(tmp_path, first):
    for seed in range(first, first + 100):
        text, names, values = mixture(seed)
        result = read(save(tmp_path, text))
        assert_array_equal(result.rows, values, err_msg=text)
        assert names in (None, result.channels), text
