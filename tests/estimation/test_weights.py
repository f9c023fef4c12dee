"""Margins beside pairs, and negative weights."""

import pickle

import numpy as np
import pytest
from cases import CASES, NAMES
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.exceptions import EstimationError

BOTH = "marginal+pairwise"
CASE = CASES["gaussian-ar1-pairwise"]
# A Markov chain's likelihood is its adjacent pairs less its inner margins.
MARKOV = [0, -1, -1, 0, 1, 0, 0, 1, 0, 1]


@pytest.mark.parametrize("name", ["gaussian-ar1-pairwise", "probit-ar1-pairwise"])
def test_margins_and_pairs_add_up(name):
    case = CASES[name]
    data = case.data(missing=0.1)
    both, pairs = case.model(data, terms=BOTH), case.model(data)
    assert both.term_names == NAMES + pairs.term_names
    fit = both.fit([0] * 4 + [1] * 6)
    assert_allclose(fit.params, pairs.fit().params, atol=1e-7)
    assert BOTH in str(fit.summary())


def test_max_lag_thins_the_pairs_and_keeps_the_margins():
    assert CASE.model(terms=BOTH, max_lag=1).term_names == [*NAMES, "a,b", "b,c", "c,d"]


def test_a_family_without_pairs_refuses_margins_and_pairs():
    with pytest.raises(ValueError, match=r"no pairwise terms.*marginal\+pairwise"):
        CASES["poisson"].model(terms=BOTH)


def test_signed_weights_give_the_full_likelihood_of_a_markov_chain():
    data = CASE.data()
    fit = CASE.model(data, terms=BOTH).fit(MARKOV)

    def minus_loglike(params):
        intercept, slope, scale, rho = params
        residuals = data[NAMES].sub(intercept + slope * data.x, axis=0)
        covariance = scale * linalg.toeplitz(rho ** np.arange(4))
        return -stats.multivariate_normal(cov=covariance).logpdf(residuals).sum()

    bounds = [(None, None), (None, None), (0.1, None), (-0.9, 0.9)]
    full = optimize.minimize(minus_loglike, [0, 0, 1, 0], bounds=bounds, tol=1e-13)
    assert_allclose(fit.params, full.x, atol=1e-4)
    assert fit.llf == pytest.approx(-full.fun)
    assert_allclose(fit.score_obsv.sum(axis=0), 0, atol=1e-6)


def test_errors_under_signed_weights_are_those_of_the_weighted_mean():
    y = CASES["gaussian"].data()[NAMES]
    weights = np.array([1, -0.4, 0.7, 0.2])
    means = y @ weights / weights.sum()
    model = CompositeLikelihoodModel(y, family=families.Gaussian(1.0))
    for options in None, {"exact": True}:
        fit = model.fit(weights, "jackknife", cov_kwds=options)
        assert fit.params["Intercept"] == pytest.approx(means.mean())
        assert fit.bse["Intercept"] == pytest.approx(means.sem())


@pytest.mark.parametrize("margin", [-3.5, -30])
@pytest.mark.parametrize("name", ["gaussian-ar1-pairwise", "probit-ar1-pairwise"])
def test_weights_that_leave_no_maximum_are_refused(name, margin):
    with pytest.raises(EstimationError, match=r"'a'.*not positive definite"):
        CASES[name].model(terms=BOTH).fit([margin] * 4 + [1] * 6)


def test_what_negative_weights_make_meaningless_is_refused():
    fit = CASE.model(terms=BOTH).fit(MARKOV)
    smaller = CASE.model(formula="a + b + c + d ~ 1", terms=BOTH).fit(MARKOV)
    for name in "aic", "bic", "hqic", "df_modelwc":
        with pytest.raises(ValueError, match="negative weights"):
            getattr(fit, name)
    with pytest.raises(ValueError, match="likelihood ratio has no meaning"):
        fit.compare_lr_test(smaller)
    assert fit.compare_score_test(smaller).pvalue < 1e-4
    summary = str(pickle.loads(pickle.dumps(fit)).summary())
    assert "Composite AIC" not in summary and "negative weights" in summary


def test_the_jackknife_where_dropped_terms_settle_a_curved_structure():
    # One pair determines only a combination of the range and the nugget.
    case = CASES["gaussian-matern-pairwise"]
    data = case.data(n=600)
    model = case.model(data[NAMES].sub(1 + 0.5 * data.x, axis=0), "a + b + c + d ~ 0")
    one_pair = [1, 0, 0, 0, 0, 0]
    assert_allclose(model.fit(one_pair, "jackknife").bse, model.fit(one_pair).bse, 0.02)
