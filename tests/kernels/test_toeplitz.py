"""A correlation for each lag."""

import pickle

import numpy as np
import pytest
from cases import CASES, Case, check_derivatives, gaussian, ordinal
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from statsmodels_cl import families

TRUTH = {"rho[1]": 0.5, "rho[2]": -0.1, "rho[3]": -0.3}
MATRIX = linalg.toeplitz([1, *TRUTH.values()])
NORMAL = Case(
    gaussian(MATRIX),
    TRUTH,
    {"family": families.Gaussian(correlation="toeplitz"), "terms": "pairwise"},
)
PROBIT = Case(
    ordinal(MATRIX),
    TRUTH,
    {"family": families.Ordinal(correlation="toeplitz"), "terms": "pairwise"},
)


def test_the_fit_maximises_a_sum_of_scipys_densities():
    data = NORMAL.data()

    def loss(params):
        residuals = (
            data[list("abcd")].to_numpy()
            - params[0]
            - params[1] * data[["x"]].to_numpy()
        )
        covariance = params[2] * linalg.toeplitz([1, *params[3:]])
        pairs = np.transpose(np.triu_indices(4, 1))
        return -sum(
            stats.multivariate_normal(cov=covariance[np.ix_(p, p)])
            .logpdf(residuals[:, p])
            .sum()
            for p in pairs
        )

    bounds = [(None, None)] * 2 + [(0.1, None)] + [(-0.9, 0.9)] * 3
    best = optimize.minimize(loss, [1, 0, 2, 0, 0, 0], bounds=bounds, tol=1e-13)
    fit = NORMAL.model(data).fit()
    assert list(fit.params.index[3:]) == list(TRUTH)
    assert_allclose(fit.params, best.x, atol=1e-4)
    assert_allclose(fit.correlation(), linalg.toeplitz([1, *best.x[3:]]), atol=1e-4)


@pytest.mark.parametrize(
    ("case", "terms"),
    [(NORMAL, "pairwise"), (NORMAL, "conditional"), (PROBIT, "marginal+pairwise")],
)
def test_it_is_recovered_simulated_selected_and_saved(case, terms):
    check_derivatives(case.model(case.data(missing=0.1), terms=terms))
    data = case.data(n=1500, missing=0.05)
    chosen = pickle.loads(pickle.dumps(case.model(data, terms=terms).select(rng=0)))
    again = case.model(chosen.simulate(rng=0).assign(x=data.x), terms=terms).fit()
    for name, rho in TRUTH.items():
        assert abs(chosen.params[name] - rho) < 4 * chosen.bse[name] < 0.2
        assert abs(again.params[name] - chosen.params[name]) < 4 * again.bse[name]


def test_it_lies_between_ar1_and_unstructured():
    data = NORMAL.data()
    fit = NORMAL.model(data).fit()
    test = fit.compare_lr_test(
        CASES["gaussian-ar1-pairwise"].model(data).fit(), "first-moment"
    )
    assert test.df == 2 and test.pvalue < 1e-3
    free = NORMAL.model(
        data, family=families.Gaussian(correlation="unstructured")
    ).fit()
    assert free.compare_lr_test(fit, "first-moment").df == 3


def test_lags_that_differ_by_rounding_are_one():
    model = NORMAL.model(time=[0.1, 0.2, 0.3, 0.7])
    assert model.param_names[3:] == [f"rho[{lag}]" for lag in (0.1, 0.2, 0.4, 0.5, 0.6)]


def test_a_lag_that_no_term_has_gets_no_correlation():
    fit = NORMAL.model(max_lag=2).fit()
    assert "rho[3]" not in fit.params
    assert np.isnan(fit.correlation().loc["a", "d"])
    assert fit.correlation().loc["b", "d"] == fit.params["rho[2]"]
