"""Which units count."""

import numpy as np
import pytest
from cases import CASES, NAMES, assert_same_fit, to_long

from statsmodels_cl.families import Ising

CHAIN = Ising(neighbors=[("a", "b"), ("b", "c"), ("c", "d")])


def has(*sets):
    def rows(data):
        return np.any([data[list(names)].notna().all(axis=1) for names in sets], axis=0)

    return rows


def adjacent_or_alone(data):
    return has("ab", "bc", "cd")(data) | (data[NAMES].count(axis=1) == 1)


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife"])
@pytest.mark.parametrize(
    ("name", "options", "counted"),
    [
        ("ising-common", {}, has("abcd")),
        ("ising-common", {"family": CHAIN}, has("ab", "cd")),
        ("gaussian-ar1-pairwise", {"max_lag": 1}, has("ab", "bc", "cd")),
        ("gaussian", {"terms": ["a", ("c", "d")]}, has("a", "cd")),
        ("probit-ar1-pairwise", {"max_lag": 1}, adjacent_or_alone),
        ("subclass", {}, lambda data: data[NAMES].count(axis=1) > 1),
    ],
)
def test_only_units_that_enter_a_term(name, options, counted, cov_type):
    case = CASES[name]
    data = case.data(n=300, missing=0.35)
    used = data[counted(data)]
    found, expected = (
        case.model(d, **options).fit(cov_type=cov_type) for d in (data, used)
    )
    assert found.nobs == found.model.nobs == len(used) < len(data.dropna(thresh=2))
    assert_same_fit(found, expected)
    assert (found.bic, found.df_resid) == pytest.approx(
        (expected.bic, expected.df_resid)
    )


@pytest.mark.parametrize("name", ["poisson", "written"])
def test_a_term_without_weight_brings_no_units(name):
    data = CASES[name].data(missing=0.35)
    fit = CASES[name].model(data, groups=np.arange(150) // 2).fit(weights=[1, 1, 0, 0])
    used = has("a", "b")(data)
    clusters = len(set(np.flatnonzero(used) // 2))
    assert fit.nobs == used.sum()
    assert fit.bic == pytest.approx(-2 * fit.llf + np.log(clusters) * fit.df_modelwc)


def test_the_summary_counts_the_long_rows_left_out():
    data = CASES["poisson"].data(missing=0.35)
    long = to_long(data).dropna()
    model = CASES["poisson"].model(long, "y ~ x", groups="id", time="visit")
    left_out = data[data.a.isna()][NAMES].count().sum()
    assert f"{left_out} rows" in str(model.fit(weights=[1, 0, 0, 0]).summary())
