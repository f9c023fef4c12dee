"""Which units count, and which coefficients rest on one of them."""

import pickle

import numpy as np
import pytest
from cases import CASES, NAMES, assert_same_fit, to_long

from statsmodels_cl.exceptions import DataWarning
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


@pytest.mark.parametrize("name", ["gaussian", "gaussian-ar1-pairwise", "logit"])
@pytest.mark.parametrize(
    ("right", "options", "lone"),
    [
        ("x + first", {}, r"'first\[T.True\]' rests"),
        ("x + C(first, Treatment(True))", {}, r"\[T.False\]' rests"),
        ("x + treated", {"groups": "school"}, r"'treated\[T.True\]' rests"),
    ],
)
def test_a_coefficient_that_rests_on_one_unit(name, right, options, lone):
    data = (
        CASES[name].data().assign(first=np.arange(150) == 0, school=np.arange(150) % 25)
    )
    data.loc[0, NAMES] = [0, 1, 2, 1]
    data["treated"] = data.school == 3
    with pytest.warns(DataWarning, match=lone) as seen:
        fit = CASES[name].model(data, f"a + b + c + d ~ {right}", **options).fit()
    fit.remove_data()
    assert "'x'" not in str(seen[0].message)
    assert "rests on one unit" in pickle.loads(pickle.dumps(fit)).summary().extra_txt


def test_lone_coefficients_of_one_response_and_in_long_data():
    case = CASES["gaussian"]
    data = case.data().assign(two=1 * (np.arange(150) < 2))
    case.model(data, "a + b ~ two", specific="two").fit()
    case.model(data[1:], "a + b ~ two", freq_weights=np.full(149, 2)).fit()
    data.loc[0, "b"] = np.nan
    with pytest.warns(DataWarning, match="coefficient 'b:two' rests"):
        case.model(data, "a + b ~ two", specific="two").fit()
    long = to_long(data)
    long["dose"] = (long.id == 5) * long.visit.cat.codes
    with pytest.warns(DataWarning, match="coefficient 'dose' rests"):
        case.model(long, "y ~ x + dose", groups="id", time="visit").fit()
