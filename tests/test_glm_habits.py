"""What users of GLM expect."""

import numpy as np
import pytest
import statsmodels.api as sm
from cases import CASES
from numpy.testing import assert_allclose
from scipy import optimize, special

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.families import Ising, Ordinal

glm, links = sm.families, sm.families.links


@pytest.mark.parametrize("far", [5000, -5000])
@pytest.mark.parametrize(
    ("family", "terms"),
    [
        (glm.Binomial(), "marginal"),
        (glm.Binomial(links.Probit()), "marginal"),
        (glm.Binomial(links.CLogLog()), "marginal"),
        (glm.Binomial(links.LogLog()), "marginal"),
        (glm.Binomial(links.Cauchy()), "marginal"),
        (Ordinal("logit"), "marginal"),
        (Ordinal(), "pairwise"),
        (Ising(), "conditional"),
    ],
)
def test_a_unit_that_is_predicted_with_certainty_changes_nothing(family, terms, far):
    data = CASES["binomial"].data(n=300)
    extreme = data.copy()
    extreme.loc[300] = [float(far > 0)] * 4 + [far]
    usual, found = (
        CASES["binomial"].model(d, family=family, terms=terms).fit()
        for d in (data, extreme)
    )
    heavy_tails = isinstance(getattr(family, "link", None), links.Cauchy)
    assert_allclose(found.params, usual.params, rtol=1e-3 if heavy_tails else 1e-6)
    assert_allclose(found.bse, usual.bse, rtol=1e-3 if heavy_tails else 1e-6)
    assert np.abs(found.resid_pearson.loc[300]).max() < 0.1


@pytest.mark.parametrize(
    "family", [glm.Poisson(), glm.NegativeBinomial(alpha=1), glm.Tweedie(var_power=1.5)]
)
def test_a_mean_that_underflows(family):
    data = CASES["poisson"].data()
    extreme = data.copy()
    extreme.loc[150] = [0, 0, 0, 0, -5000]
    usual, found = (
        CASES["poisson"].model(d, family=family).fit() for d in (data, extreme)
    )
    assert_allclose(found.params[:2], usual.params[:2], rtol=1e-6)


@pytest.mark.parametrize("family", [glm.Binomial(), Ordinal("logit")])
def test_a_far_unit_on_the_wrong_side_keeps_its_whole_cost(family):
    x, y = np.array([-1, -1, 1, 1, 3000.0]), np.array([0, 1, 0, 1, 0])
    counts = np.array([80_000, 20_000, 20_000, 80_000, 1])
    design, sign = sm.add_constant(x), 2 * y - 1

    def score(b):
        return (counts * (y - special.expit(design @ b))) @ design

    best = optimize.root(score, [0, 1]).x
    fit = CompositeLikelihoodModel(y, design, family=family, freq_weights=counts).fit()
    assert fit.params["x1"] == pytest.approx(best[1]) and 3000 * best[1] > 1000
    assert fit.llf == pytest.approx(counts @ special.log_expit(sign * (design @ best)))


@pytest.mark.parametrize("link", [links.Probit(), links.CLogLog(), links.LogLog()])
def test_binomial_links_against_glm(link):
    data = CASES["binomial"].data()
    family = glm.Binomial(link)
    fit = CASES["binomial"].model(data, "a ~ x", family=family).fit()
    expected = sm.GLM.from_formula("a ~ x", data, family=family).fit(tol=1e-14)
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert fit.llf == pytest.approx(expected.llf)
    assert_allclose(fit.hessv, expected.model.hessian(fit.params, observed=True), 1e-5)


def test_a_changed_variance_or_likelihood_is_refused():
    class Robust(glm.Poisson):
        def loglike_obs(self, endog, mu, var_weights=1.0, scale=1.0):
            return -np.abs(endog - mu)

    poisson, gamma = glm.Poisson(), glm.Gamma(links.Log())
    poisson.variance = gamma.variance = glm.varfuncs.Power(1.5)
    for family, message in (
        (poisson, "variance"),
        (gamma, "variance"),
        (Robust(), "logl"),
    ):
        with pytest.raises(ValueError, match=f"has its own {message}"):
            CASES["gamma"].model(family=family)
