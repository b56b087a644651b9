import gzip

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from dibit_protocol.errors import RecordingError
from dibit_protocol.values import check_name
from dibit_sensor.recordings import open_recording, replay, source
from support.reading import read, refused, save

PLAIN = "a,b\n1.5,1234.5\n-2.25,4\n3,0.5\n"
ROWS = [[1.5, 1234.5], [-2.25, 4], [3, 0.5]]
BODY = PLAIN.removeprefix("a,b\n")
GERMAN = PLAIN.replace(",", ";").replace(".", ",")

SAME = {
    "plain": PLAIN,
    "semicolons": PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "spaces": "  a      b\n 1.5  1234.5\n-2.25 \t 4  \n 3 0.5\n",
    "padded": PLAIN.replace(",", " , "),
    "comma and tab": PLAIN.replace(",", ",\t"),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": 'a,b\n"1,5","1234,5"\n"-2,25",4\n3,"0,5"\n',
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"'),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "typographic": PLAIN.replace("-", "−").replace("1.5", "１．５"),
    "fortran": PLAIN.replace("1.5", "0.15D+01"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "empty rows": PLAIN.replace("\n", "\n\n,\n  \n"),
    "empty columns": "".join(f",{line},,\n" for line in PLAIN.split()),
    "separator after rows only": "a,b\n" + BODY.replace("\n", ",\n"),
    "title": "Pump test, 5 March\nRate,100\n\n" + PLAIN,
    "padded title": "Pump test,\n,\n" + PLAIN,
    "group names": "Inlet,\n" + PLAIN,
    "units": "a,b\nm/s,kPa\n" + BODY,
    "comments": "# one\n" + PLAIN.replace("3,", '% a "pause\n3,'),
    "commented names": "# made today\n# a,b\n" + BODY,
    "excel hint": "sep=;\n" + GERMAN,
    "footer": PLAIN + "Total,1239\nEnd of export\n",
    "header again": PLAIN.replace("3,", "a,b\n3,"),
    "r row names": '"a","b"\n"1",1.5,1234.5\n"2",-2.25,4\n"3",3,0.5\n',
    "pandas index": ",a,b\n0,1.5,1234.5\n1,-2.25,4\n2,3,0.5\n",
    "line break in a cell": 'a,note,b\n1.5,"x,\n9,y",1234.5\n-2.25,5" pipe,4\n3,z,0.5\n',
    "padding of zeros": PLAIN + "\0" * 5000,
    "cut off": PLAIN + "7.",
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "gzip members": gzip.compress(PLAIN[:9].encode()) + gzip.compress(PLAIN[9:].encode()),
    "arff": "% c\n@RELATION r\n@attribute 'a' real\n@attribute b NUMERIC\n@data\n" + BODY,
    "json lines": '{"a":1.5,"b":1234.5}\n\n{"b":4,"a":"-2.25"}\n{"a":3,"b":5e-1}\n',
    "tuples": "a,b\n(1.5, 1234.5)\n(-2.25, 4)\n(3, 0.5)\n",
    "semicolon after each row": "a,b\n" + BODY.replace("\n", ";\n"),
    "decimal commas, spaces and a label": "a b s\n1,5 1234,5 x\n-2,25 4,0 y\n3,0 0,5 z\n",
    "spaces in a text column": "t,a,b\n" + "".join(f"0 days 00:00:01,{line}\n" for line in BODY.split()),
    "unused comment column": "a,b,Comment\n" + BODY,
    "statistics": PLAIN + "Total,1239\nMean,413\n",
    "labelled": "a:1.5,b:1234.5\na:-2.25,b:4\na:3,b:0.5\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_way_of_saving_does_not_change_the_values(tmp_path, content):
    result = read(save(tmp_path, content))
    assert (result.channels, result.rows.tolist()) == (["a", "b"], ROWS)


@pytest.mark.parametrize("above", ["", "Pump test\n", "Pump test,\n", "# from the second rig today\n"])
def test_no_header(tmp_path, above):
    result = read(save(tmp_path, above + BODY))
    assert (result.channels, result.rows.tolist()) == (["ch1", "ch2"], ROWS)


@pytest.mark.parametrize(
    ("text", "channels", "rows"),
    [
        ("Temp\n21,5\n22\n", ["Temp"], [[21.5], [22]]),
        ("T\n°C\n1\n5\n", ["T"], [[1], [5]]),
        ("Ready.\n1,2\n5,4\n", ["ch1", "ch2"], [[1, 2], [5, 4]]),
        ("time,400,410\n0,1.5,2\n1,2.5,3\n", ["400", "410"], [[1.5, 2], [2.5, 3]]),
        ("0,1\n1.5,2\n2.5,3\n", ["0", "1"], [[1.5, 2], [2.5, 3]]),
        ("U (V)  Flow rate\n1 2\n5 1\n", ["U (V)", "Flow rate"], [[1, 2], [5, 1]]),
        ("a,a,a_2,\n1,2,3,4\n", ["a", "a_3", "a_2", "ch4"], [[1, 2, 3, 4]]),
        ("a,b\nNA,NA\n1,2\n", ["a", "b"], [[nan, nan], [1, 2]]),
    ],
)
def test_headers(tmp_path, text, channels, rows):
    result = read(save(tmp_path, text))
    assert result.channels == channels
    assert_array_equal(result.rows, rows)


def test_names_are_fit_for_channels(tmp_path):
    names = read(save(tmp_path, f'{"x" * 200},{"x" * 201},"a\u202eb\nc"\n1,2,3\n')).channels
    assert len({check_name(name) for name in names}) == 3
    assert max(map(len, names)) == 128


def test_code_pages(tmp_path):
    western = read(save(tmp_path, "T °C,µ\n1.5,2\n".encode("cp1252")))
    assert western.channels == ["T °C", "µ"] and "--encoding" in western.notes
    path = save(tmp_path, "Ток,Напор\n1.5,2\n".encode("cp1251"))
    assert read(path, encoding="cp1251").channels == ["Ток", "Напор"]
    assert "line 1: the text is not valid utf-8" in refused(path, encoding="utf-8")[1]


@pytest.mark.parametrize("cell", ["", " ", "NA", "n/a", "NaN", '"NAN"', "null", "None", "?", "-", "#N/A"])
def test_spellings_of_missing(tmp_path, cell):
    assert_array_equal(read(save(tmp_path, f"a,b\n{cell},2\n3,4\n")).rows, [[nan, 2], [3, 4]])


def test_markers_match_as_text_and_as_numbers(tmp_path):
    path = save(tmp_path, "a;b\n-200,0;ERR\n1,5;-200\n-9,9;inf\n2;3\n")
    rows = read(path, missing=["-200", "err", "-9.9", "inf"]).rows
    assert_array_equal(rows, [[nan, nan], [1.5, nan], [nan, nan], [2, 3]])


def test_a_recurring_sentinel_is_noted_unless_declared_or_ordinary(tmp_path):
    path = save(tmp_path, "a\n" + "1.5\n-9999\n2.5\n" * 5)
    assert "--missing -9999" in read(path).notes
    assert not read(path, missing=["-9999"]).notes
    assert not read(save(tmp_path, "a\n" + "-200\n-190\n50\n" * 5)).notes


@pytest.mark.parametrize(
    ("text", "before", "parts"),
    [
        ("a,b\n1,2\n3,1.2.3\n5,6\n", [[1, 2]], ['line 3: "1.2.3" in column b', "--missing 1.2.3."]),
        ("a,b\nERR,2\n3,4\n", [], ['line 2: "ERR" in column a']),
        ("a,b\nERR,ERR\n1,2\n3,4\n", [], ['line 2: "ERR" in column a']),
        ("x,2.5\n1,2.5\n3,4\n", [], ['line 1: "x" in column ch1']),
        ("a,b\n1,2\n#DIV/0!,4\n", [[1, 2]], ["line 3", "--missing '#DIV/0!'"]),
        ("a,b\n1,2\n1_0,4\n", [[1, 2]], ["line 3"]),
        ("a,b\n1,2\n(3),4\n", [[1, 2]], ["--brackets negative"]),
        ("a,b\n1,2\n3,-inf\n", [[1, 2]], ["line 3", "column b is infinite"]),
        ("a,b\n1,2\n3,1e200\n", [[1, 2]], ["line 3", "column b is beyond"]),
        ("a,b\n1,2\n3\n5,6\n", [[1, 2]], ["line 3", "1 cell"]),
        ("a,b\n1,2\n3,4,5\n5,6\n", [[1, 2]], ["line 3", "3 cells"]),
        ("a,b\n1,2\nreset\n5,6\n", [[1, 2]], ["line 3"]),
        ("a,b\n1,5,2,5\n3,5,4,5\n", [], ["line 1", "2 names", "--header"]),
        ("a;b\n1,234;2\n", [], ["line 2", "--thousands ,", "--decimal ,"]),
        ("a;b\n1,5;2,5\n1.25;3,5\n", [[1.5, 2.5]], ["line 3", "decimal mark"]),
        ("Temp\n21,5\n22,5\n", [], ["one number or two"]),
        ("x,y\n1,2\n3,4\n\nu,v,w\n1,2,3\n4,5,6\n7,8,9\n", [], ["line 2", "another table"]),
        ('{"a":1}\n{"a":\n{"a":2}\n', [[1]], ["line 2", "JSON"]),
        ("[1,2]\n[3]\n[4,5]\n", [[1, 2]], ["line 2"]),
        ('[{"a":1},{"a":2}]', [], ["not JSON Lines"]),
        ('{"a":[1,2],"b":[3,4]}', [], ["not JSON Lines"]),
        ("@relation r\n@attribute a real\n@attribute b real\n@data\n{0 1}\n", [], ["sparse"]),
        ("@relation r\n@attribute a real\n", [], ["@data"]),
        ("", [], ["empty"]),
        ("a,b\n", [], ["no rows"]),
        ("time,site\n2024-01-31,Bern\n", [], ["no column of numbers", "--columns"]),
    ],
)
def test_faults_are_placed_and_come_after_the_good_rows(tmp_path, text, before, parts):
    rows, message = refused(save(tmp_path, text))
    assert rows == before
    assert all(part in message for part in ["log.dat", *parts]), message


def test_a_bad_cell_deep_in_a_file(tmp_path):
    rows, message = refused(save(tmp_path, "a,b\r\n" + "1.5,2.25\r\n" * 60_000 + "1.5,x\r\n1,2\r\n"))
    assert len(rows) == 60_000 and 'line 60002: "x" in column b' in message


@pytest.mark.parametrize(
    ("text", "options", "rows"),
    [
        ("a;b\n1,234;2\n", {"decimal": ","}, [[1.234, 2]]),
        ("a;b\n1,234;2\n", {"thousands": ","}, [[1234, 2]]),
        ("a;b\n1.234;2\n", {"thousands": "."}, [[1234, 2]]),
        ("21,5\n22,5\n", {"decimal": ","}, [[21.5], [22.5]]),
        ("a:b\n1:2\n", {"delimiter": ":"}, [[1, 2]]),
        ("1\t\t2\n", {"delimiter": "space"}, [[1, 2]]),
        ("9,9\n400,410\n1.5,2\n", {"header": 2}, [[1.5, 2]]),
        ("0,1\n1.5,2\n", {"header": 0}, [[0, 1], [1.5, 2]]),
    ],
)
def test_options_settle_what_the_file_does_not(tmp_path, text, options, rows):
    assert read(save(tmp_path, text), **options).rows.tolist() == rows


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("delimiter", "ab"),
        ("decimal", ";"),
        ("thousands", "x"),
        ("encoding", "nope"),
        ("encoding", "hex"),
        ("header", -1),
        ("header", 99),
        ("date_order", "ydm"),
        ("timezone", "Mars/Olympus"),
        ("time_column", "c"),
        ("time_unit", "fortnight"),
        ("every", "0"),
        ("sheet", "1"),
        ("name_column", "c"),
        ("sensor_column", "c"),
        ("columns", ["c"]),
        ("columns", ["0"]),
        ("columns", ["2-9"]),
        ("columns", ["a,1"]),
    ],
)
def test_a_bad_option_is_named(tmp_path, name, value):
    assert "--" + name.replace("_", "-") in refused(save(tmp_path, PLAIN), **{name: value})[1]


def test_arff_leaves_out_what_is_not_declared_numeric(tmp_path):
    path = save(
        tmp_path,
        "@relation r\n@attribute 'flow rate' numeric\n@attribute s string\n@attribute on {0,1}\n"
        "@attribute at date\n@data\n"
        "1.5,'a, b',0,'2024-01-31 00:00:00'\n% c\n?,'it\\'s',1,2024-01-31T00:00:02\n",
    )
    result = read(path)
    assert result.channels == ["flow rate"] and list(result.left) == ["s", "on", "at"]
    assert_array_equal(result.rows, [[1.5], [nan]])
    assert np.diff(result.times) == 2
    assert read(path, columns=["on"]).rows.tolist() == [[0], [1]]


def test_toa5(tmp_path):
    text = (
        '"TOA5","s","CR1000","1","os","CPU:p","4","T"\r\n"TIMESTAMP","RECORD","V","W"\r\n"TS","RN","V",""\r\n'
        '"","","Min","Avg"\r\n"2021-10-20 23:45:00",7,12.5,"NAN"\r\n"2021-10-20 24:00:00",8,12,3.5\r\n'
    )
    result = read(save(tmp_path, text))
    assert (result.format, result.channels) == ("TOA5", ["V", "W"])
    assert_array_equal(result.rows, [[12.5, nan], [12, 3.5]])
    assert np.diff(result.times) == 900


def test_json_is_flattened_and_absent_keys_are_missing(tmp_path):
    text = '{"a":{"x":1},"v":[1,2],"ok":true}\n' * 20_000 + '{"a":{"x":null},"v":[3,4],"late":5}\n'
    result = read(save(tmp_path, text))
    assert result.channels == ["a.x", "v.1", "v.2", "late"] and list(result.left) == ["ok"]
    assert_array_equal(result.rows[-2:], [[1, 1, 2, nan], [nan, 3, 4, 5]])


@pytest.mark.slow
def test_damage_raises_only_recording_error(tmp_path):
    rng = np.random.default_rng(0)
    for content in SAME.values():
        for _ in range(8):
            data = bytearray(content.encode() if isinstance(content, str) else content)[:300]
            for place in rng.integers(len(data), size=3):
                data[place] = rng.choice(list(b'\0\n",;.-e9 #{[\xff'))
            try:
                with open_recording(save(tmp_path, data)) as recording:
                    assert not any(np.isinf(chunk.rows).any() for chunk in recording.chunks())
            except RecordingError:
                pass


@pytest.mark.parametrize("units", ["", "s,V,V\n", "s,V,V,V\n"])
def test_a_header_longer_than_its_rows_is_kept(tmp_path, units):
    result = read(save(tmp_path, f"Time,CH1,CH2,CH3\n{units}0,0.5,50\n0.5,0.25,51\n"), columns=["CH2"])
    assert result.rows.tolist() == [[50], [51]] and 'none for "CH3"' in result.notes


def test_a_longer_header_is_refused_where_the_first_cell_is_the_absent_one(tmp_path):
    assert "3 names" in refused(save(tmp_path, "Time,a,b\n1.5,2\n0.5,3\n"))[1]


def test_a_made_up_name_never_stands_for_one_of_the_file(tmp_path):
    assert read(save(tmp_path, "a,,CH2\n1.5,2,3\n"), columns=["ch2"]).rows.tolist() == [[3]]
    path = save(tmp_path, "Time of day CH1 CH2\n0.5 1.5 50\n0.25 2.5 51\n")
    assert "by its number" in refused(path, columns=["CH2"])[1]
    assert read(save(tmp_path, BODY), columns=["CH2"]).channels == ["ch2"]


@pytest.mark.parametrize(
    ("marker", "others"),
    [(99.0, [1.2, 1.5, 1.7]), (99, [10, 350, 180]), (99, [99] * 3), (-273.2, [20, 21, 23])],
)
def test_a_marker_in_most_cells_is_noted(tmp_path, marker, others):
    path = save(tmp_path, "a,b\n" + "".join(f"{marker},98\n" * 4 + f"{value},99\n" for value in others))
    assert f"--missing a={marker:g}" in read(path).notes and '"b"' not in read(path).notes
    result = read(path, missing=[f"A={marker}"])
    assert np.isnan(result.rows[:4, 0]).all() and not np.isnan(result.rows[:, 1]).any()


def test_a_marker_for_one_column(tmp_path):
    path = save(tmp_path, "a,b\nERR,1\n2,2\n3,e=5\n4,ERR\n5,6\n")
    assert 'line 5: "ERR" in column b' in refused(path, missing=["a=err", "e=5"])[1]
    rows = read(path, missing=["a=err", "2=ERR", "b=2", "e=5"]).rows
    assert_array_equal(rows, [[nan, 1], [2, nan], [3, nan], [4, nan], [5, 6]])
    assert '--missing c=2 names "c"' in refused(path, missing=["ERR", "e=5", "c=2"])[1]


TIMED = "time,a,b\n" + "".join(f"{1_700_000_000 + k},{k % 3}.5,{k % 2}\n" for k in range(8))


@pytest.mark.parametrize(
    "below", ["7.5,,\n", ",,\n7.5,,\n9,,\n", ",1.5,0.5\n", "\n,1.5,\n,,0.5\n", "\nn,8,\n"]
)
def test_scratch_cells_below_a_table_are_no_rows(tmp_path, below):
    result = read(save(tmp_path, TIMED + below))
    assert len(result.rows) == 8 and result.times[-1] == 1_700_000_007 and "below the rows" in result.notes


@pytest.mark.parametrize("below", ["7.5,,\n", ",1.5,0.5\n"])
def test_scratch_cells_below_a_table_with_no_names(tmp_path, below):
    result = read(save(tmp_path, "".join(f"{k / 4},{k % 3},{k % 2}\n" for k in range(20)) + below))
    assert result.rows.shape == (20, 2) and result.times[-1] == 4.75


def test_rows_with_gaps_at_the_end_are_rows(tmp_path):
    assert len(read(save(tmp_path, TIMED + "1700000008,,1\n")).rows) == 9
    assert len(read(save(tmp_path, (PLAIN + "7,\n").replace("\n", "\n\n"))).rows) == 4
    assert len(read(save(tmp_path, "time,a\n0,1.5\n,2\n1,3\n,4\n")).rows) == 4
    assert len(read(save(tmp_path, PLAIN + BODY + "\n7,\n")).rows) == 6
    assert "follows the empty line 8" in read(save(tmp_path, PLAIN + BODY + "\n7,8\n")).notes


def test_arff_nominals_dates_weights_and_comments(tmp_path):
    path = save(
        tmp_path,
        "@relation r\n@attribute rig {#1,#2,'5%'} % which\n"
        "@attribute at DATE \"MMM d yy 'at' HH'h'mm\" % local\n@attribute x real\n@data % rows\n"
        "#1,'May 14 24 at 08h00',1.5 % first, of three\n#2,'May 14 24 at 08h01',2, {3}\n"
        "'5%','May 14 24 at 08h02',-1,{1} % last\n",
    )
    result = read(path)
    assert result.rows.tolist() == [[1.5], [2], [-1]] and "weights" in result.notes
    assert result.times.tolist() == [1_715_673_600 + 60 * k for k in range(3)]


def test_a_code_page_that_breaks_a_line_is_named(tmp_path):
    path = save(tmp_path, '{"a":1.5,"site":"予定表"}\n{"a":2,"site":"x"}\n'.encode("cp932"))
    assert "--encoding" in refused(path)[1]
    assert read(path, encoding="cp932").rows.tolist() == [[1.5], [2]]


def test_a_file_is_read_again_where_there_is_no_room_for_a_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(replay, "SHARE", 0)
    with open_recording(save(tmp_path, "time,a\n23:59:59,1.5\n00:00:01,2\n")) as recording:
        for _ in range(2):
            assert [chunk.times.tolist() for chunk in recording.chunks()] == [[86399, 86401]]


def test_decimal_commas_in_many_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK", 1 << 14)
    rows = "".join(f"31.01.2024 10:00:00,5;{k % 50},25;-1,234\n" for k in range(3000))
    last = "31.01.2024 10:00:01,5;1.234,5;\n"
    result = read(save(tmp_path, "at;a;b\n" + rows + last + rows))
    assert_array_equal(result.rows[2999:3002], [[49.25, -1.234], [1234.5, nan], [0.25, -1.234]])
    assert (result.times[-1], result.times[3000]) == (1706695200.5, 1706695201.5)
    assert '"1.5" in column a' in refused(save(tmp_path, "at;a;b\n" + rows + last.replace("234,", "")))[1]
    grouped = read(save(tmp_path, "a;b\n" + "1.000;2\n" * 5000 + "1.000,5;2,5\n" * 9))
    assert grouped.rows[:, 0].min() == 1000
