"""Small files in the manner of public ones, against the answers that come with them."""

import json
from pathlib import Path

import pytest

from dibit_protocol.errors import RecordingError
from support.reading import advised, read

FOLDER = Path(__file__).parents[4] / "shared" / "cases" / "meaning"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the cases are not on this machine")

# What only a file's owner can know. Any other flag must come from the reader's own advice.
KNOWN = {
    "ha_unavailable.csv": {"every": "1m"},
    "px4_us.csv": {"time_unit": "us"},
    "hms_micros_no_header.csv": {"time_column": "1,2,3,4"},
}
NEED_ADVICE = {
    "date_spaces.csv",
    "hms_micros_no_header.csv",
    "pico_overrange.csv",
    "summary_under_rule.txt",
    "two_line_names.txt",
    "vicon_sections.csv",
}


def test_each_case_is_read_right_at_once_or_on_the_first_advice():
    for name, expected in json.loads((FOLDER / "expected.json").read_text()).items():
        options = KNOWN.get(name, {})
        if name in NEED_ADVICE:
            try:
                said = read(FOLDER / name, **options).notes
            except RecordingError as error:
                said = str(error)
            options = options | advised(said)[0]
        result = read(FOLDER / name, **options)
        assert (result.channels, len(result.rows)) == (expected["channels"], expected["n"]), name
        if expected["first_time"] is None:
            assert result.times is None, name
        else:
            ends = [expected["first_time"], expected["last_time"]]
            assert result.times[[0, -1]].tolist() == pytest.approx(ends, rel=0, abs=1e-6), name
