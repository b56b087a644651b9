"""The paper's numerical claims at its own settings, and the command that draws its figures."""

import csv
import sys

import numpy as np
import pytest
import typer
from PIL import Image
from typer.testing import CliRunner

from dibit import InputError
from dibit.cli.paper import paper
from dibit.paper import experiments, reproduce
from dibit.paper.claims import judge
from dibit.paper.experiments import HIGH, LOW, SPIKED, STEEP, Panel, measure, sweep
from dibit.paper.methods import ADAPTIVE, SAMPLE, Method, online, parameter_free

pytestmark = pytest.mark.slow


def errors(methods, case, n=500, repetitions=200):
    return np.array([point.error for point in measure(methods, case, n, 10, repetitions, seed=0)])


def best(estimator, case, most):
    return Panel(case, "C", measure(sweep(estimator, most), case, 500, 10, 50, seed=0)).best(estimator)


def lines(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def results():
    return experiments.run(2, 0, lambda step: None)


def test_the_error_is_the_operator_norm_against_the_truth():
    # Over one channel it is |χ²_n / n − 1|·c, whose mean is close to c·sqrt(4 / πn).
    (point,) = measure([SAMPLE], STEEP, 500, 1, 2000, seed=0)
    assert point.error == pytest.approx(25 * np.sqrt(4 / np.pi / 500), rel=0.05)
    assert point.standard_error == pytest.approx(point.error * np.sqrt((np.pi / 2 - 1) / 2000), rel=0.1)


def test_the_best_constants_are_the_papers():
    signs, levels = best("sign_dithered", LOW, 1.2), best("two_bit", LOW, 1.2)
    assert signs.method.setting == pytest.approx(0.7, abs=0.051)
    assert levels.method.setting == pytest.approx(0.65, abs=0.051)
    assert levels.error < 0.75 * signs.error


@pytest.mark.parametrize(("case", "found"), [(LOW, 0.4), (HIGH, 0.75), (SPIKED, 0.6)])
def test_the_running_scales_best_constant_varies_more_than_the_paper_says(case, found):
    assert best("sign_running_scale", case, 1.2).method.setting == pytest.approx(found, abs=0.051)


@pytest.mark.parametrize(("case", "most"), [(LOW, 1.7), (SPIKED, 2), (STEEP, 2.2)])
def test_half_shrunk_has_about_twice_the_full_precision_error_and_adaptive_less(case, most):
    full, shrunk, ours = errors([SAMPLE, parameter_free(0.5), ADAPTIVE], case)
    assert full < ours < 1.4 * full < shrunk < most * full


def test_parameter_free_beats_tuned_signs_when_one_channel_dominates():
    tuned = best("sign_dithered", STEEP, 4)
    assert 1 < tuned.method.setting < 4
    assert errors([parameter_free(1)], STEEP)[0] < 0.6 * tuned.error


@pytest.mark.parametrize("n", [400, 1600])
def test_online_is_comparable_to_half_shrunk(n):
    shrunk, low, good, high = errors([parameter_free(0.5), *map(online, (0.5, 0.7, 1))], STEEP, n)
    assert good == pytest.approx(shrunk, rel=0.15)
    assert good < min(low, high)


def test_the_figures_have_the_papers_settings(results):
    def sizes(panel):
        return [(point.n, point.d) for point in panel.of("adaptive")]

    assert [(panel.case, sizes(panel)) for panel in results.figure1] == [
        (case, [(500, 10)]) for case in ((0.2, 1), (0.9, 1), (0.2, 10))
    ]
    grids = [(n, 10) for n in range(100, 1001, 100)], [(500, d) for d in range(5, 51, 5)]
    assert [(panel.case, sizes(panel)) for panel in results.figure2] == [
        ((0.2, c), grid) for grid in grids for c in (1, 10, 25)
    ]
    assert sizes(results.figure3[0]) == [(n, 10) for n in range(400, 1601, 200)]
    assert results.figure2[2].of("two_bit")[0].method == results.tuning[0].best("two_bit").method


def test_a_claim_fails_when_the_numbers_go_against_it(results):
    def verdict(error):
        (panel,) = results.figure3
        points = [point._replace(error=error if point.method == online(0.7) else 1) for point in panel.points]
        claims = judge(results._replace(figure3=[panel._replace(points=points)]))
        return next(claim[1:] for claim in claims if claim.claim.startswith("Σ̃_on(0.7)"))

    assert verdict(1.1) == ("error ratio 1.10", True)
    assert verdict(1.5) == ("error ratio 1.50", False)


def test_reproduce_writes_tables_and_pictures_and_tells_its_progress(tmp_path, results):
    shares = []
    report = reproduce(
        tmp_path / "new" / "out", repetitions=2, progress=lambda step, share: shares.append(share)
    )
    assert shares == [step / 12 for step in range(12)]
    assert [path.name for path in report.figures] == ["figure1.png", "figure2.png", "figure3.png"]
    for path in report.figures:
        with Image.open(path) as picture:
            pixels = np.asarray(picture.convert("RGB"), dtype=int)
        # The adaptive scheme's green.
        assert np.count_nonzero(np.abs(pixels - [0, 158, 115]).sum(axis=2) < 30) > 500
    written = lines(tmp_path / "new" / "out" / "figure3.csv")
    for line, point in zip(written, results.figure3[0].points, strict=True):
        assert Method(line["estimator"], float(line["setting"]) if line["setting"] else None) == point.method
        assert (int(line["n"]), float(line["error"])) == (point.n, pytest.approx(point.error, rel=1e-4))


def test_without_matplotlib_the_command_writes_tables_and_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    app = typer.Typer()
    app.command()(paper)
    result = CliRunner().invoke(app, ["--out", str(tmp_path / "[x]"), "--repetitions", "2"])
    assert result.exit_code == 0, result.output
    assert 'pip install ".[plot]"' in result.output
    assert f"Wrote into {tmp_path / '[x]'}" in result.output
    names = sorted(path.name for path in (tmp_path / "[x]").iterdir())
    assert names == ["claims.csv", "figure1.csv", "figure2.csv", "figure3.csv", "tuning.csv"]


def test_mistakes_are_found_before_the_run(tmp_path):
    (tmp_path / "taken").touch()
    steps = []
    with pytest.raises(InputError, match="taken: it is a file"):
        reproduce(tmp_path / "taken", progress=lambda step, share: steps.append(step))
    with pytest.raises(InputError, match="repetitions must be 2 or more"):
        reproduce(tmp_path, repetitions=1)
    assert steps == []
