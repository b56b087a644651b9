"""Like warnings are one."""

from dibit_aggregator.answers.alike import merged
from support.tools import gaussian, send


def test_forty_nine_warnings_that_differ_in_their_figures_are_one():
    warnings = [
        (f"P{at}", f"From 2026-01-{at % 9 + 1:02}T10:00:00Z there are {at * 99:,} rows.")
        for at in range(1, 50)
    ]
    others = '"P2", "P3", "P4", "P5", "P6" and 43 more'
    assert merged(warnings) == [f"P1: From 2026-01-02T10:00:00Z there are 99 rows. Likewise for {others}."]


def test_warnings_about_other_channels_or_of_the_whole_stream_stay_apart():
    warnings = [("a", '"1" is flat.'), ("b", '"2" is flat.'), ("c", '"3" is flat.')]
    warnings += [("a", "x1 is flat."), ("b", "x2 is flat."), ("c", "x3 is flat.")]
    assert merged(warnings) == [f"{sensor}: {warning}" for sensor, warning in warnings]
    assert merged((None, f"{rows} rows.") for rows in (1, 2, 3, 3)) == ["1 rows.", "2 rows.", "3 rows."]


def test_an_array_warns_once_of_all_its_silent_sensors(url, client, stream):
    client.create_array(stream, {name: [name] for name in "abcde"}, max_waiting=1)
    send(url, stream, gaussian(300, 1), "a", channels=["a"])
    [warning] = [each for each in client.estimate(stream).warnings if "silent" in each]
    assert warning.startswith('Sensor "b" was silent') and warning.endswith('Likewise for "c", "d", "e".')
