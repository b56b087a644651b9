"""New names among the rows, and a last line that has no end."""

import numpy as np
import pytest

from dibit_sensor.recordings import ReadOptions, source
from dibit_sensor.recordings.formats.detection import read_source
from dibit_sensor.recordings.tail import Tail
from support.reading import read, refused, save

VALUES = {"a": 10.5, "b": 1000.5, "c": -3.5, "B": 1000.5}


def log(*sections, mark=",", before=""):
    """Each section is its names and its number of rows."""
    lines, row = [], 0
    for names, count in sections:
        lines.append(before + mark.join(names.split()))
        for _ in range(count):
            lines.append(mark.join(str(VALUES.get(name, 1_700_000_000 + row)) for name in names.split()))
            row += 1
    return "\n".join(lines) + "\n"


def followed(path):
    with read_source(Tail(path, finished=True), ReadOptions()) as recording:
        rows = np.concatenate([chunk.rows for chunk in recording.chunks()])
    return rows.tolist(), "\n".join(recording.notes)


@pytest.mark.parametrize("counts", [(3, 40), (600, 3)])
@pytest.mark.parametrize("style", [{}, {"mark": ";"}, {"mark": " "}, {"mark": " ", "before": "# "}])
@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ("time b a", [10.5, 1000.5]),
        ("B a timestamp", [10.5, 1000.5]),
        ("time b", [np.nan, 1000.5]),
        ("time c a b", [10.5, 1000.5, -3.5]),
        ("time a c", [10.5, np.nan, -3.5]),
    ],
)
def test_columns_are_matched_by_their_names(tmp_path, monkeypatch, later, expected, style, counts):
    monkeypatch.setattr(source, "BLOCK", 1 << 12)
    found = read(save(tmp_path, log(("time a b", counts[0]), (later, counts[1]), ("time a b", 2), **style)))
    first = [10.5, 1000.5, np.nan][: len(expected)]
    assert found.channels == ["a", "b", "c"][: len(expected)]
    np.testing.assert_array_equal(found.rows, [first] * counts[0] + [expected] * counts[1] + [first] * 2)
    np.testing.assert_array_equal(found.times, 1_700_000_000 + np.arange(sum(counts) + 2))
    assert f"Line {counts[0] + 2} has new names" in found.notes


def test_units_follow_their_names(tmp_path):
    text = "a,b\nV,mA\n1.5,2.5\n1.5,2.5\nb,a\n{}\n2.5,1.5\n"
    assert read(save(tmp_path, text.format("mA,V"))).rows.tolist() == [[1.5, 2.5]] * 3
    assert "line 6" in refused(save(tmp_path, text.format("A,mV")))[1]


@pytest.mark.parametrize("line", ["error,a", "# b was recalibrated", "# a,changed", "sensor,offline"])
def test_a_line_that_only_mentions_a_column_has_no_names(tmp_path, line):
    rows, notes = followed(save(tmp_path, f"a,b\n1,2\n1,2\n{line}\n1,2\n"))
    assert rows == [[1, 2]] * 3
    assert ("taken in the same order" in notes) == (line == "sensor,offline")


def test_names_that_follow_a_cut_row_on_its_line(tmp_path):
    rows, notes = followed(save(tmp_path, "a,b\n10,1000\n10,1000\n10,10b,a\n1000,10\n"))
    assert rows == [[10, 1000]] * 3 and "cut short" in notes


@pytest.mark.parametrize(
    ("whole", "cut"),
    [("10,1000\n", "10,10"), ("a:10,b:1000\n", "a:10,b:10"), ('{"a":10,"b":1000}\n', '{"a":10,"b":10')],
)
def test_a_followed_file_gives_no_line_that_lacks_its_end(tmp_path, whole, cut):
    rows, notes = followed(save(tmp_path, whole * 6 + cut))
    assert rows == [[10, 1000]] * 6 and "Skipped line 7" in notes


def test_a_bracket_ends_a_line(tmp_path):
    assert followed(save(tmp_path, '{"a":1}\n{"a":2}')) == ([[1], [2]], "")


@pytest.mark.parametrize("last", [10, 1001])
def test_a_whole_file_keeps_its_last_line_and_doubts_a_short_number(tmp_path, last):
    found = read(save(tmp_path, "a,b\n" + "5,1000\n" * 30 + f"5,{last}"))
    assert found.rows[-1, 1] == last and ("If it was cut short" in found.notes) == (last == 10)
