"""What an Estimate derives, against scikit-learn and on awkward matrices."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import EmpiricalCovariance, ShrunkCovariance, ledoit_wolf_shrinkage
from sklearn.decomposition import PCA

from dibit import DibitError, Estimate, InputError
from dibit._local.pipeline import Pipeline
from dibit_aggregator.answers.covariance.linalg import distance, eigenvalues
from dibit_sensor.framer import Framer

TEP = Path(__file__).parents[4] / "shared" / "recordings" / "tep_d00_te.dat"
NAN = np.nan
INDEFINITE = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
ROWS = np.random.default_rng(0).normal(size=(400, 4)) @ np.random.default_rng(1).normal(size=(4, 4)) + 7


def names(count):
    return [f"c{index}" for index in range(count)]


def made(covariance, n=400, **fields):
    covariance = np.array(covariance, dtype=float)
    defaults = {"mean": np.zeros(len(covariance)), "standard_error": np.zeros(covariance.shape)}
    counts = np.full(covariance.shape, n)
    known = {"stream": "s", "scheme": "adaptive", "channels": names(len(covariance)), "n": n}
    return Estimate(covariance=covariance, counts=counts, **known, **defaults | fields)


def exact(rows):
    return made(np.cov(rows.T), len(rows), mean=rows.mean(axis=0))


def streamed(rows, seed=0):
    pipeline = Pipeline(Framer("s", names(rows.shape[1]), seed=seed))
    pipeline.add(rows)
    return Estimate(
        stream="s", scheme="adaptive", channels=names(rows.shape[1]), **pipeline.result()._asdict()
    )


def standardized(rows):
    return (rows - rows.mean(axis=0)) / rows.std(axis=0, ddof=1)


def test_correlation_is_numpys_with_an_exact_diagonal():
    found = exact(ROWS * [1e-140, 1e-12, 1e12, 1e138]).correlation
    assert_allclose(found, np.corrcoef(ROWS.T), atol=1e-12)
    assert_array_equal(np.diag(found), 1)
    assert_array_equal(found, found.T)


@pytest.mark.parametrize("variance", [0, -0.1, NAN])
def test_correlation_is_nan_without_a_positive_variance(variance):
    assert_array_equal(made([[3, 0], [0, variance]]).correlation, [[1, NAN], [NAN, NAN]])


@pytest.mark.parametrize("standardize", [False, True])
def test_components_are_scikit_learns(standardize):
    theirs = PCA(3).fit(standardized(ROWS) if standardize else ROWS)
    ours = exact(ROWS).components(3, standardize=standardize)
    assert_allclose(ours.variances, theirs.explained_variance_)
    assert_allclose(ours.explained, theirs.explained_variance_ratio_)
    assert_allclose(ours.vectors, theirs.components_, atol=1e-10)


@pytest.mark.parametrize("decades", [12, 130])
def test_small_components_keep_their_digits_beside_large_ones(decades):
    random = np.random.default_rng(2)
    inner = np.cov(random.normal(size=(40, 200)) + random.normal(size=200))
    unit = random.permutation(np.logspace(-decades, decades, 40))
    found = made(inner * np.outer(unit, unit)).components()
    # The determinant depends on every eigenvalue alike, and scaling the channels leaves it known.
    assert np.log(found.variances).sum() == pytest.approx(np.linalg.slogdet(inner)[1], abs=1e-6)
    assert_allclose(found.vectors @ found.vectors.T, np.eye(40), atol=1e-12)
    smallest = np.linalg.eigh(
        np.linalg.inv(inner) / np.outer(unit / unit.min(), np.ones(40)) / unit * unit.min()
    )
    assert abs(found.vectors[-1] @ smallest.eigenvectors[:, -1]) == pytest.approx(1)


def test_components_of_a_singular_matrix():
    found = made(np.outer([1, -2, 2], [1, -2, 2])).components()
    assert_allclose(found.variances, [9, 0, 0], atol=1e-12)
    assert found.variances.min() >= 0
    assert_allclose(found.vectors[0], np.array([-1, 2, -2]) / 3)


def test_components_leave_out_what_is_undefined():
    estimate = made([[0, NAN, 0], [NAN, NAN, NAN], [0, NAN, 4]])
    variances, explained, vectors = estimate.components(5)
    assert (variances.tolist(), explained.tolist()) == ([4, 0], [1, 0])
    assert_array_equal(vectors, [[0, NAN, 1], [1, NAN, 0]])
    assert_array_equal(estimate.components(standardize=True).vectors, [[NAN, NAN, 1]])
    assert np.isnan(made([[0]]).components().explained).all()


def test_one_row_defines_nothing():
    estimate = streamed(ROWS[:1])
    assert np.isnan(estimate.nearest_psd()).all()
    assert np.isnan(estimate.effective_rank)
    assert estimate.components().vectors.shape == (0, 4)
    with pytest.raises(InputError, match='too few rows define the variance of "c0", "c1"'):
        estimate.precision()


def test_a_sound_matrix_is_not_repaired():
    for matrix in (np.cov(ROWS.T), np.cov(ROWS[:2].T), np.diag([0.0, 2.0])):
        assert_array_equal(made(matrix).nearest_psd(), matrix)


@pytest.mark.parametrize("unit", [[1, 1, 1], [1e-12, 1e12, 1], [1e140, 1e-140, 1e140]])
def test_the_repair_is_the_same_in_any_units(unit):
    # The one negative eigenvalue is −0.8, along (1, −1, 1).
    expected = INDEFINITE + 0.8 * np.outer([1, -1, 1], [1, -1, 1]) / 3
    found = made(INDEFINITE * np.outer(unit, unit)).nearest_psd()
    assert_allclose(found / np.outer(unit, unit), expected)
    assert_array_equal(found, found.T)


@pytest.mark.parametrize("variance", [-0.05, 0, 1e-9])
def test_a_variance_lost_in_noise_does_not_wreck_its_neighbour(variance):
    found = made([[1, 0.05], [0.05, variance]], standard_error=np.full((2, 2), 0.1)).nearest_psd()
    assert found[0, 0] == pytest.approx(1, abs=0.01)
    assert np.linalg.eigvalsh(found)[0] > -1e-15


def test_channels_that_never_met_are_named():
    rows = ROWS.copy()
    rows[:200, 1] = rows[200:, 3] = NAN
    estimate = streamed(rows)
    for method in (estimate.nearest_psd, estimate.components, estimate.precision):
        with pytest.raises(InputError, match='"c1" and "c3" share too few rows'):
            method()
    assert np.isnan(estimate.effective_rank)
    assert_array_equal(estimate.drop("c1", "c2").nearest_psd(), estimate.covariance[::3, ::3])


def test_effective_rank_is_trace_over_operator_norm():
    matrix = np.cov(ROWS.T)
    assert made(matrix).effective_rank == pytest.approx(np.trace(matrix) / np.linalg.norm(matrix, 2))
    assert made(INDEFINITE * 1e280).effective_rank == pytest.approx(2)
    assert np.isnan(made(np.zeros((2, 2))).effective_rank)


@pytest.mark.parametrize("shrinkage", [0, 0.2, 1])
def test_precision_and_distances_are_scikit_learns(shrinkage):
    unit = ROWS.std(axis=0)
    theirs = ShrunkCovariance(shrinkage=shrinkage).fit(ROWS / unit)
    ours = made(np.cov(ROWS.T, ddof=0), mean=ROWS.mean(axis=0))
    assert_allclose(ours.precision(shrinkage) * np.outer(unit, unit), theirs.precision_, atol=1e-9)
    assert_allclose(ours.mahalanobis(ROWS, shrinkage) ** 2, theirs.mahalanobis(ROWS / unit))


def test_distances_are_about_zero_when_not_centred():
    theirs = EmpiricalCovariance(assume_centered=True).fit(ROWS)
    ours = made(theirs.covariance_, mean=ROWS.mean(axis=0), centred=False)
    assert_allclose(ours.mahalanobis(ROWS, 0) ** 2, theirs.mahalanobis(ROWS))


def test_distances_do_not_depend_on_units():
    unit = np.array([1e-140, 1e-12, 1e12, 1e138])
    assert_allclose(exact(ROWS * unit).mahalanobis(ROWS * unit), exact(ROWS).mahalanobis(ROWS))
    assert made([[1e-100]]).mahalanobis([-1e140]) == pytest.approx(1e190)


def test_default_shrinkage_is_ledoit_and_wolfs_until_noise_raises_it():
    random = np.random.default_rng(3)
    rows = random.normal(size=(400, 20)) + 0.5 * random.normal(size=(400, 1))
    plain = exact(rows).default_shrinkage
    assert plain == pytest.approx(ledoit_wolf_shrinkage(standardized(rows)), rel=0.1)
    assert streamed(rows).default_shrinkage > 1.3 * plain


@pytest.mark.skipif(not TEP.exists(), reason="the recording tep_d00_te.dat is absent")
def test_precision_is_stable_on_a_nearly_singular_plant():
    rows = np.loadtxt(TEP)
    units = np.outer(rows.std(axis=0), rows.std(axis=0))
    estimates = [streamed(rows, seed) for seed in range(5)]
    for estimate in estimates:
        assert np.linalg.eigvalsh(estimate.correlation)[0] < 0
        full = exact(rows).precision(estimate.default_shrinkage) * units
        found = estimate.precision() * units
        assert np.linalg.cond(found) < 100
        assert np.linalg.norm(found - full) < 0.25 * np.linalg.norm(full)
        distances = estimate.mahalanobis(rows)
        assert np.corrcoef(distances, exact(rows).mahalanobis(rows))[0, 1] > 0.95
        assert 40 < np.mean(distances**2) < 52


@pytest.mark.parametrize(("variance", "cause"), [(0, "nothing varies in"), (-1, "hides the variance of")])
def test_a_channel_without_variance_has_no_precision(variance, cause):
    estimate = made([[4, 0], [0, variance]])
    for shrinkage in (None, 0.5):
        with pytest.raises(InputError, match=f'{cause} "c1"'):
            estimate.mahalanobis([1, 1], shrinkage)
    assert estimate.drop("c1").mahalanobis({"c0": -3, "c1": 1}) == 1.5


def test_a_singular_matrix_needs_shrinkage():
    estimate = made([[1, 0, 2], [0, 1, 0], [2, 0, 4]])
    with pytest.raises(InputError, match='combination of "c0", "c2" has no variance'):
        estimate.precision(0)
    assert estimate.mahalanobis([1, 0, 2]) == pytest.approx(1, abs=0.01)


def test_rows_are_matched_by_name():
    estimate = exact(ROWS)
    expected = estimate.mahalanobis(ROWS[:4])
    table = pd.DataFrame(ROWS[:4], columns=names(4)).iloc[:, ::-1].assign(note="text")
    for rows in (table, table.to_dict("list"), table.to_dict("records"), pd.DataFrame(ROWS[:4])):
        assert_allclose(estimate.mahalanobis(rows), expected)
    for row in (table.iloc[0], table.iloc[0].to_dict(), list(ROWS[0]), pd.Series(ROWS[0])):
        assert estimate.mahalanobis(row) == pytest.approx(expected[0])
    assert estimate.mahalanobis([]).shape == (0,)


def test_a_row_with_a_missing_value_has_no_distance():
    nullable = pd.DataFrame({"c0": [3, 3], "c1": pd.array([4, None], dtype="Int64")})
    for rows in ([[3, 4], [3, None]], nullable, np.ma.masked_equal([[3, 4], [3, 9]], 9)):
        assert_allclose(made(np.eye(2)).mahalanobis(rows), [5, NAN])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.mahalanobis([1, 2, 3]), "has 2 channels"),
        (lambda e: e.mahalanobis([[1, 2], [3]]), "equally many"),
        (lambda e: e.mahalanobis(["a", "b"]), "hold numbers"),
        (lambda e: e.mahalanobis([1j, 2]), "hold numbers"),
        (lambda e: e.mahalanobis([[0, 0], [1, np.inf]]), 'inf in channel "c1"'),
        (lambda e: e.mahalanobis({"c0": 1}), 'name "c1" exactly once'),
        (lambda e: e.precision(1.5), "from 0 to 1"),
        (lambda e: e.precision(NAN), "from 0 to 1"),
        (lambda e: e.components(0), "1 or more"),
        (lambda e: e.to_frame("mean"), "Choose from covariance"),
        (lambda e: e.drop("x"), 'no channel "x"'),
        (lambda e: e.drop("c0", "c1"), "drop them all"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call(made(np.eye(2)))


def test_tables_are_labelled_copies():
    estimate = exact(ROWS)
    table = pd.DataFrame(ROWS, columns=names(4))
    changed = estimate.to_frame()
    changed.iloc[0, 0] = 0
    pd.testing.assert_frame_equal(estimate.to_frame(), table.cov())
    pd.testing.assert_frame_equal(estimate.to_frame("correlation"), table.corr())
    assert_array_equal(estimate.to_frame("precision"), estimate.precision())


def test_a_table_without_pandas_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(DibitError, match="pip install pandas"):
        exact(ROWS).to_frame()


def test_repr_counts_warnings():
    assert repr(made([[1]], warnings=["w"])) == "<Estimate 's': adaptive, 1 channel, 400 rows, 1 warning>"


def test_eigenvalues_of_partly_defined_matrices():
    assert eigenvalues(np.array([[1, NAN, NAN], [NAN, NAN, NAN], [NAN, NAN, 3]])).tolist() == [3, 1]
    assert eigenvalues(np.full((2, 2), NAN)).shape == (0,)
    assert_allclose(eigenvalues(INDEFINITE), [1.9, 1.9, -0.8])
    assert_allclose(eigenvalues(np.array([[1e-24, 0.5], [0.5, 1e24]])), [1e24, 0.75e-24])


def test_distance_is_the_worst_entry_in_the_references_units():
    reference = np.diag([1e-24, 1e24])
    assert distance(np.array([[1.1e-24, 0.3], [0.3, 1e24]]), reference) == pytest.approx(0.3)
    assert distance(np.array([[1.1e-24, NAN], [NAN, NAN]]), reference) == pytest.approx(0.1)
    assert np.isnan(distance(reference, np.zeros((2, 2))))
    assert np.isnan(distance(np.full((2, 2), NAN), reference))
    assert distance(np.array([[1e280]]), np.array([[1e-280]])) == np.finfo(float).max
