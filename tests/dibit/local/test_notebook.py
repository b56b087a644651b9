"""An estimate with no server, an aggregator in the process, and how results show themselves."""

import re
import signal
import threading
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import dibit
from support.tools import gaussian, run, send, z_scores

matplotlib.use("agg")

HOSTILE = ["<img src=x onerror=alert(1)>", r"$\nonsense{$ & co", "_flow"]


@pytest.mark.parametrize("settings", [{}, {"bits": 2}, {"scheme": "online", "centred": True}])
def test_an_estimate_of_a_table_is_labelled_and_within_its_error_bars(settings):
    table = pd.DataFrame(gaussian(5000, 3), columns=["x", "y", 7])
    table.iloc[100:300, 1] = np.nan
    extras = {"when": pd.Timestamp("2026-01-01"), "label": "a"}
    estimate = dibit.estimate(table.assign(**extras), seed=0, **settings)
    assert (estimate.channels, estimate.n, estimate.counts[0, 1]) == (["x", "y", "7"], 5000, 4800)
    assert z_scores(estimate, table.cov().values).max() < 3.5
    assert [warning.split(".")[0] for warning in estimate.warnings] == [
        'Columns that aren\'t numbers are left out: "label"'
    ]


def test_every_form_of_rows_gives_the_same_estimate():
    table = pd.DataFrame(gaussian(300, 2), columns=["a", "b"])
    expected = dibit.estimate(table, seed=0)
    for rows, names in [
        (table.to_numpy(), ["a", "b"]),
        (table.to_numpy().tolist(), ["a", "b"]),
        (table.assign(c=1)[["c", "b", "a"]], ["a", "b"]),
        (table.to_dict("records"), None),
        (table.to_dict("list"), None),
        (table.itertuples(), None),
        (table.to_records(index=False), None),
    ]:
        found = dibit.estimate(rows, names, seed=0)
        assert found.channels == ["a", "b"] and (found.covariance == expected.covariance).all()
    assert dibit.estimate(table["a"]).channels == ["a"] and dibit.estimate([1, 2, None]).counts.item() == 2
    turned = dibit.estimate((table.to_numpy() @ [1, 1j])[:, None] * [1, 1j], seed=0)
    assert turned.correlation[0, 1] == pytest.approx(-1j, abs=0.1)


@pytest.mark.parametrize("rows", [[], [[1, 2], [3]], [["a"]], np.zeros((2, 2, 2)), [[np.inf]], "text", None])
def test_rows_that_cannot_be_are_refused(rows):
    with pytest.raises(dibit.InputError):
        dibit.estimate(rows)


def test_online_warns_here_as_it_does_when_served():
    assert "far from zero" in dibit.estimate(gaussian(2000, 2) + 5, scheme="online").warnings[0]


def test_an_aggregator_keeps_its_database_and_leaves_the_process_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setenv("DIBIT_TOKEN", "for another aggregator")
    handler, threads = signal.getsignal(signal.SIGINT), set(threading.enumerate())
    with dibit.Aggregator(tmp_path / "rig.db") as aggregator:
        send(aggregator.url, "x", gaussian(500, 2))
        assert signal.getsignal(signal.SIGINT) is handler
    with pytest.raises(dibit.UnreachableError):
        dibit.Client(aggregator.url).streams()
    assert not {"dibit-serve", "dibit-fold"} & {each.name for each in set(threading.enumerate()) - threads}
    with dibit.Aggregator(tmp_path / "rig.db", token="t") as aggregator:
        assert aggregator.client.estimate("x").n == 500
    with pytest.raises(dibit.InputError, match="prot"):
        dibit.Aggregator(prot=8000)


@pytest.fixture(scope="module")
def results(url):
    client, name, seconds = dibit.Client(url), "<b>$^$", np.arange(40_000) / 10
    rows = gaussian(40_000, 3) + 2 * np.sin(2 * np.pi * 1.5 * seconds)[:, None]
    rows[36_000:, 0] += 9
    client.create_stream(name, HOSTILE, sample_rate=10, segment=64)
    send(url, name, rows, times=1.7e9 - 20 + seconds, channels=HOSTILE)
    return {
        "estimate": client.estimate(name),
        "series": client.series(name, "1m"),
        "spectrum": client.spectrum(name),
        "track": client.track(name, 1.5),
        "changes": client.changes(name, (None, 1.7e9 + 2980), "1m"),
    }


class Reading(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", ["estimate", "series", "spectrum", "track", "changes"])
def test_a_result_shows_its_numbers_with_names_as_plain_text(results, kind):
    result = results[kind]
    page = Reading(result._repr_html_())
    assert "table" in page.tags and not {"img", "b"} & page.tags
    assert "<b>$^$" in page.text and (kind == "track" or HOSTILE[0] in page.text)
    said = {
        "estimate": lambda: f"{result.covariance[0, 1]:.4g} ± ",
        "series": lambda: f"{result.covariance[-1, 0, 1]:.4g} ± ",
        "spectrum": lambda: f"{result.peaks(1)[0].frequency:.6g}",
        "track": lambda: f"{result.frequency[-1]:.6g}",
        "changes": lambda: result[-1].causes[0],
    }
    assert said[kind]() in page.text


@pytest.mark.parametrize(
    ("kind", "command"),
    [
        ("series", ["series", "--every", "1m"]),
        ("spectrum", ["spectrum"]),
        ("track", ["spectrum", "--track", "1.5"]),
        ("changes", ["changes", "--reference-until", str(1.7e9 + 2980), "--every", "1m"]),
    ],
)
def test_the_terminal_prints_each_line_of_the_notebooks_table(url, results, kind, command):
    printed = run(*command, results[kind].stream, "--url", url, env={"COLUMNS": "900"}).stdout
    lines = {"".join(line.split()) for line in printed.splitlines()}
    shown = [Reading(row).text for row in re.findall("<tr>.*?</tr>", results[kind]._repr_html_())]
    assert len(shown) > 1 and {"".join(row.split()) for row in shown} <= lines


def test_plots_draw_the_results_own_numbers(results):
    estimate, series, spectrum, track, changes = results.values()
    for axes, drawn, expected in [
        (estimate.plot(), lambda axes: axes.images[0].get_array(), estimate.correlation),
        (series.plot()[2], None, series.mean[:, 2]),
        (series.plot(*HOSTILE[:2]), None, series.covariance[:, 0, 1]),
        (spectrum.plot(), None, 10 * np.log10(spectrum.singular_values[:, 0])),
        (track.plot(), None, track.frequency),
        (changes.plot(), None, [each.score for each in changes]),
    ]:
        axes.figure.canvas.draw()
        np.testing.assert_allclose(drawn(axes) if drawn else axes.lines[0].get_ydata(), expected)
    pyplot.close("all")
    with pytest.raises(dibit.InputError, match="no channel"):
        estimate.plot("other")
