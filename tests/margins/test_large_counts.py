"""Pairs of large counts, against their continuous limits, and the tails beneath them."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from cases import exchangeable, normals
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_cl import CompositeLikelihoodModel, Term
from statsmodels_cl._tails import log_beta_cdf, log_gamma_tail
from statsmodels_cl.families import Copula, Gaussian, NegativeBinomial

Z = normals(np.random.default_rng(0), 100, exchangeable(3, 0.5))


def fitted(y, family, **options):
    return CompositeLikelihoodModel(y, family=family, terms="pairwise", **options).fit()


@pytest.mark.parametrize("mean", [2e7, 1e9])
@pytest.mark.parametrize("is_binomial", [False, True])
def test_counts_near_a_large_mean_are_normal(mean, is_binomial):
    # They spread far more than they should, and so reach into the tails.
    z = 2.5 * Z
    normal = fitted(z, Gaussian(), constraints="scale = 1")
    sd = np.sqrt(mean * (0.5 if is_binomial else 1))
    margin = sm.families.Binomial() if is_binomial else sm.families.Poisson()
    trials = 2 * mean if is_binomial else None
    fit = fitted(np.round(mean + sd * z), Copula(margin), trials=trials)
    assert fit.converged
    assert fit.params["rho"] == pytest.approx(normal.params["rho"], abs=1e-3)
    assert_allclose(fit.bse * [sd, 1], normal.bse[["Intercept", "rho"]], rtol=2e-3)
    assert fit.llf == pytest.approx(normal.llf - 2 * Z.size * np.log(sd), abs=2)


@pytest.mark.parametrize("df", [None, 5])
@pytest.mark.parametrize("mean", [1e5, 1e8])
def test_large_negative_binomial_counts_are_gamma(mean, df):
    counts = np.round(mean * stats.gamma.ppf(special.ndtr(Z), 4) / 4)
    fit = fitted(counts, Copula(NegativeBinomial(), df=df))
    gamma = fitted(counts, Copula(sm.families.Gamma(sm.families.links.Log()), df=df))
    assert fit.converged
    assert_allclose(fit.params, gamma.params, rtol=1e-3)
    assert_allclose(fit.bse, gamma.bse, rtol=1e-3)
    assert fit.llf == pytest.approx(gamma.llf, abs=0.01)


def test_a_fit_converges_where_rounding_hides_its_last_gain():
    y = Z[:, 0]
    start = y.mean() + 0.005

    def loglikeobs(params, endog, exog):
        # As if rounding had favoured the start, by more than is left to gain.
        return -((y - params[0]) ** 2) / 2 + 5e-5 * (params[0] == start)

    term = Term("y", loglikeobs, lambda params, *_: (y - params[0])[:, None])
    model = CompositeLikelihoodModel(
        y, terms=[term], param_names=["mean"], start_params=[start]
    )
    assert model.fit().params["mean"] == pytest.approx(y.mean(), abs=1e-9)


def test_widening_an_interval_hardly_changes_its_term(limits):
    counts = np.round(2e4 * stats.gamma.ppf(special.ndtr(Z[:, :2]), 4) / 4)
    model = CompositeLikelihoodModel(
        counts, family=Copula(NegativeBinomial()), terms="pairwise"
    )
    params = [np.log(2e4), 0.25, 0.5]
    widened = model.loglikeobs(params)
    limits(_LEAST_WIDTH=0)
    assert 1e-9 < np.abs(widened - model.loglikeobs(params)).max() < 1e-6


@pytest.mark.parametrize("mean", [1e-9, 0.004, 0.3, 2.5, 7.996])
@pytest.mark.parametrize("trials", [None, 8])
def test_the_pairs_of_a_count_sum_to_its_margin(mean, trials):
    counts = np.arange(9 if trials else 50)
    y = np.array([(a, b) for a in counts[:9] for b in counts])
    margin = sm.families.Binomial() if trials else sm.families.Poisson()
    model = CompositeLikelihoodModel(
        y, family=Copula(margin), terms="pairwise", trials=trials, missing_values=[]
    )
    params = [margin.link(mean / (trials or 1)), 0.1]
    found = special.logsumexp(model.loglikeobs(params).reshape(9, -1), axis=1)
    exact = stats.binom(8, mean / 8) if trials else stats.poisson(mean)
    assert_allclose(found, exact.logpmf(counts[:9]), rtol=1e-9, atol=1e-12)


def test_a_count_that_is_all_but_certain_keeps_its_upper_limit():
    y = np.c_[np.arange(5), np.r_[1, 1, 1, 1, 0]]
    family = Copula(sm.families.Poisson(), df=4)
    model = CompositeLikelihoodModel(y, family=family, terms="pairwise")
    with_a_one = special.logsumexp(model.loglikeobs([-40, 0.4])[:4])
    assert with_a_one == pytest.approx(-40, abs=1e-6)


def test_a_start_takes_no_step_to_negative_means():
    rng = np.random.default_rng(0)
    x = rng.random((len(Z), 1))
    y = stats.poisson.ppf(special.ndtr(Z), 0.05 + 8 * x**3)
    family = Copula(sm.families.Poisson(sm.families.links.Identity()))
    model = CompositeLikelihoodModel(
        y, sm.add_constant(x), family=family, terms="pairwise"
    )
    assert (sm.add_constant(x) @ model.start_params[:2] > 0).all()


def test_counts_too_large_for_pairs_are_refused():
    counts = np.round(3e10 + 1e5 * Z)
    family = Copula(sm.families.Poisson())
    with pytest.raises(ValueError, match=r"count 3e\+10.*up to 1e\+10"):
        fitted(counts, family)
    assert CompositeLikelihoodModel(counts, family=family).nobs == len(Z)


@pytest.mark.parametrize(
    ("a", "b", "rest"),
    [(900, 40, 0.7), (2000, 3000, 0.9), (1500, 0.5, 0.4), (3e9, 4.5, 2e-9)],
)
def test_the_beta_tail(a, b, rest):
    found = log_beta_cdf(a, b, np.log1p([-rest]), np.log([rest]))
    with mpmath.workdps(30):
        # With t = x exp(-u / a), the integrand falls about as exp(-u).
        def integrand(u):
            return mpmath.exp(-u) * ((1 - x * mpmath.exp(-u / a)) / (1 - x)) ** (b - 1)

        x = 1 - mpmath.mpf(rest)
        leading = x**a * (1 - x) ** (b - 1) / (a * mpmath.beta(a, b))
        exact = mpmath.log(leading * mpmath.quad(integrand, [0, 1, 10, 100, 1000]))
    assert found[0] == pytest.approx(float(exact), abs=1e-10)


@pytest.mark.parametrize(
    ("shape", "x"),
    [(900, 150), (900, 3000), (2.5, 700), (2e7, 2e7 - 21_000), (2e7, 2e7 + 21_000)],
)
def test_the_gamma_tails(shape, x):
    found = log_gamma_tail(np.array([shape]), np.array([x], float), x > shape)
    with mpmath.workdps(30):

        def log_density(t):
            return (shape - 1) * mpmath.log(t) - t - mpmath.loggamma(shape)

        decay = x / (x - shape + 1)  # over which the density falls by a factor of e
        ends = sorted(max(x + k * decay, 0) for k in (0, 1, 4, 15, 60))
        part = mpmath.quad(lambda t: mpmath.exp(log_density(t) - log_density(x)), ends)
        exact = log_density(x) + mpmath.log(part)
    assert found[0] == pytest.approx(float(exact), abs=1e-6)
