"""The two-step matrix, against lavaan, closed forms and SciPy's bivariate normal."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import exchangeable, normals
from numpy.testing import assert_allclose
from scipy import optimize, stats

from statsmodels_cl import polychoric
from statsmodels_cl.exceptions import BoundaryWarning, DataWarning

R = json.loads((Path(__file__).parents[1] / "reference" / "factors.json").read_text())
LABELS = ["never", "sometimes", "always"]


def from_table(counts):
    cells = np.argwhere(np.ones_like(counts))
    return pd.DataFrame(np.repeat(cells, np.ravel(counts), axis=0), columns=["a", "b"])


def brute_force(counts):
    counts = np.array(counts)
    h, k = (
        stats.norm.ppf(np.r_[0, counts.sum(axis).cumsum()] / counts.sum()).clip(-9, 9)
        for axis in (1, 0)
    )
    nodes, weights = np.polynomial.legendre.leggauss(400)

    def loss(rho):
        total = 0
        for i, j in np.argwhere(counts):
            x = h[i] + (h[i + 1] - h[i]) * (nodes + 1) / 2
            low, high = (k[j : j + 2, None] - rho * x) / np.sqrt(1 - rho**2)
            mass = np.where(
                low > 0,
                stats.norm.sf(low) - stats.norm.sf(high),
                stats.norm.cdf(high) - stats.norm.cdf(low),
            )
            total -= counts[i, j] * np.log(
                weights @ (stats.norm.pdf(x) * mass) + 1e-300
            )
        return total

    bounds = -0.9995, 0.9995
    return optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9}).x


@pytest.fixture
def answers():
    y = normals(np.random.default_rng(0), 300, exchangeable(3, 0.5))
    return pd.DataFrame(np.digitize(y, [-0.5, 0.6]), columns=["a", "b", "c"])


@pytest.mark.parametrize("missing", ["available", "drop"])
def test_against_lavcor(missing, bfi):
    items = R["polychoric"]["items"]
    found = polychoric(bfi[items], missing=missing)
    assert list(found.index) == list(found.columns) == items
    above = found.to_numpy()[np.triu_indices(len(items), 1)]
    assert_allclose(above, R["polychoric"][missing], rtol=0, atol=1e-6)
    assert found.equals(found.T) and (np.diag(found) == 1).all()


@pytest.mark.parametrize("agreeing", [1, 20, 50, 77, 99])
def test_median_splits_have_a_closed_form(agreeing):
    counts = [[agreeing, 100 - agreeing], [100 - agreeing, agreeing]]
    expected = -np.cos(np.pi * agreeing / 100)
    assert polychoric(from_table(counts)).a.b == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "counts",
    [
        [[30, 5, 0], [4, 40, 6], [0, 3, 20]],
        [[1, 9, 30, 2], [12, 8, 1, 0]],
        [[2, 1], [1, 996]],
        [[1, 0, 40], [0, 30, 0], [50, 0, 1]],
        # One unit lies in a cell whose probability is far below rounding.
        [[3000, 9, 0, 1], [8, 3000, 9, 0], [0, 9, 3000, 7], [0, 0, 8, 3000]],
    ],
)
def test_awkward_tables_against_brute_force(counts):
    found = polychoric(from_table(counts)).a.b
    assert found == pytest.approx(brute_force(counts), abs=1e-6)


@pytest.mark.parametrize(
    ("counts", "sign"),
    [([[30, 0], [10, 20]], 1), ([[0, 5, 9], [4, 7, 0]], -1), ([[900, 60], [3, 0]], -1)],
)
def test_empty_cells_can_put_a_correlation_on_the_boundary(counts, sign):
    with pytest.warns(BoundaryWarning, match="'a,b'.*empty cells"):
        assert polychoric(from_table(counts)).a.b == sign * 0.9999


def test_a_matrix_that_is_not_positive_definite_gets_a_warning():
    agree = from_table([[45, 5], [5, 45]])
    parts = agree, agree.set_axis(["b", "c"], axis=1), agree.assign(c=1 - agree.b)
    data = pd.concat([*parts[:2], parts[2][["a", "c"]]], ignore_index=True)
    with pytest.warns(BoundaryWarning, match="not positive definite"):
        found = polychoric(data)
    assert_allclose([found.a.b, found.b.c, -found.a.c], np.cos(np.pi / 10))


def test_labels_codes_and_arrays_give_the_same(answers):
    answers = answers.mask(answers.index.to_series() < 9, axis=0).fillna(
        {"a": 1, "b": 0}
    )
    expected = polychoric(answers)
    worded = answers.apply(lambda column: column.map(dict(enumerate(LABELS))))
    ordered = worded.astype(pd.CategoricalDtype(["unused", *LABELS], ordered=True))
    before = worded.copy()
    for found in (
        polychoric(worded, levels=LABELS),
        polychoric(ordered),
        polychoric((answers**2 * 10).fillna(-99), missing_values=[-99]),
        polychoric(answers.astype("Int64").astype("string")),
        polychoric(answers.to_numpy()),
    ):
        assert_allclose(found, expected, atol=1e-12)
    assert worded.equals(before)
    assert list(polychoric(answers.set_axis([3, 1, 2], axis=1)).index) == [3, 1, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[["a"]], "two or more columns"),
        (lambda d: d.assign(b=1), "'b'"),
        (lambda d: d.assign(b=np.nan), "'b'"),
        (lambda d: d.assign(b=d.b.map(dict(enumerate(LABELS)))), r"'b'.*levels=\["),
        (lambda d: d.assign(b=d.index / 7), "'b'"),
        (lambda d: d.assign(a=d.a[:150], c=d.c[150:]), "'a,c' are never observed"),
    ],
)
def test_bad_columns_are_named(change, message, answers):
    with pytest.raises(ValueError, match=message):
        polychoric(change(answers))


def test_missing_values_are_pointed_out(answers):
    with pytest.raises(ValueError, match="missing"):
        polychoric(answers.assign(b=answers.b[1:]), missing="raise")
    with pytest.warns(DataWarning, match="-99"):
        polychoric(answers.assign(b=answers.b.mask(answers.index < 20, -99)))


def test_copies_are_pointed_out(answers):
    with pytest.warns(BoundaryWarning), pytest.warns(DataWarning, match="identical"):
        polychoric(answers[["a"]].assign(b=answers.a))


def test_the_size_of_the_batches_changes_nothing(bfi, limits):
    data = bfi[R["polychoric"]["items"]]
    expected = polychoric(data)
    limits(_LEVELS_AT_ONCE=20, _UNITS_AT_ONCE=1000)
    assert_allclose(polychoric(data), expected, atol=1e-10)
