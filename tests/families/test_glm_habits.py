"""What users of GLM expect."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES
from numpy.testing import assert_allclose
from scipy import optimize, special

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.exceptions import DataWarning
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


def counts_of_successes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=120), "m": rng.integers(1, 30, 120)})
    data["n"] = rng.integers(1, 9, 120)
    chance = special.expit(0.5 * data.x - 0.3)
    data = data.assign(s=rng.binomial(data.m, chance), t=rng.binomial(data.n, chance))
    return data.assign(f=data.m - data.s, g=data.n - data.t, p=data.s / data.m)


SUCCESSES = counts_of_successes()


def binomial(formula, data=SUCCESSES, link=None, **options):
    family = glm.Binomial(link)
    return CompositeLikelihoodModel.from_formula(
        formula, data, family=family, **options
    )


@pytest.mark.parametrize("link", [links.Logit(), links.CLogLog(), links.Cauchy()])
def test_trials_equal_glm(link):
    fit = binomial("s ~ x", link=link, trials="m").fit()
    model = sm.GLM.from_formula("s + f ~ x", SUCCESSES, family=glm.Binomial(link))
    expected = model.fit(method="newton", cov_type="HC0", tol=1e-12)
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-5)
    assert fit.llf == pytest.approx(expected.llf)
    assert_allclose(fit.predict(SUCCESSES[["x"]]).s, expected.fittedvalues, rtol=1e-6)
    assert_allclose(fit.resid.s, expected.resid_response, atol=1e-5)
    assert_allclose(fit.resid_pearson.s, expected.resid_pearson, atol=1e-5)
    draws = fit.simulate(0).s
    assert (draws <= SUCCESSES.m).all()
    assert draws.sum() == pytest.approx(SUCCESSES.s.sum(), rel=0.1)


def test_trials_by_response_wide_and_long():
    data = SUCCESSES.astype(float)
    data.loc[0, ["s", "m"]] = 0
    data.loc[1, "n"] = np.nan
    parts = [
        data[["x", y, n]].set_axis(["x", "y", "size"], axis=1) for y, n in ("sm", "tn")
    ]
    long = pd.concat(parts, keys=[1, 2], names=["visit", "id"])
    used = long[long["size"] > 0].reset_index()
    clusters = {"groups": used.id, "use_correction": False}
    model = sm.GLM.from_formula("y + I(size - y) ~ x", used, family=glm.Binomial())
    expected = model.fit(cov_type="cluster", cov_kwds=clusters)
    for ours in (
        binomial("s + t ~ x", data, trials=["m", "n"]),
        binomial("s + t ~ x", data, trials={"t": "n", "s": data.m}),
        binomial("s + t ~ x", data, trials=pd.DataFrame({"t": data.n, "s": data.m})),
        binomial("y ~ x", long, trials="size", groups="id", time="visit"),
    ):
        fit = pickle.loads(pickle.dumps(ours)).fit()
        assert_allclose(fit.params, expected.params, rtol=1e-6)
        assert_allclose(fit.bse, expected.bse, rtol=1e-6)
        bootstrap = ours.fit(cov_type="bootstrap", cov_kwds={"replicates": 50}, rng=0)
        assert_allclose(bootstrap.bse, fit.bse, rtol=0.35)
        assert_allclose(ours.select(rng=0).params, fit.params, atol=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("s + f ~ x", {}, "give trials="),
        ("I(s > 3) + I(s <= 3) ~ x", {}, "complements.*trials="),
        ("s + f ~ x", {"trials": "m"}, "complements"),
        ("p ~ x", {"trials": "m"}, "multiply by the trials"),
        ("s ~ x", {"trials": 5}, "'s' has .* out of 5"),
        ("s ~ x", {"trials": 30.5}, "whole numbers"),
        ("s + t ~ x", {"trials": {"s": "m"}}, "must be the responses"),
    ],
)
def test_binomial_habits_point_to_trials(formula, options, message):
    with pytest.raises(ValueError, match=message):
        binomial(formula, **options)


def test_trials_in_the_wrong_place():
    with pytest.warns(DataWarning, match="give trials="):
        binomial("p ~ x", freq_weights="m")
    with pytest.raises(ValueError, match="trials= needs"):
        CASES["poisson"].model(trials=50)
    fits = [binomial(f, trials=n).fit() for f, n in (("s ~ x", "m"), ("s ~ 1", 40))]
    with pytest.raises(ValueError, match="different data"):
        fits[0].compare_lr_test(fits[1])
