"""Counts with extra zeros."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from copulas import WithZeros, nbinom
from effects import simulated
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.exceptions import EstimationError

POISSON = sm.families.Poisson()


def counts(kind="count", n=60, share=0.3, **options):
    data = simulated(kind, n, **{"sds": (0.6, 0, 0, 0)} | options)
    rng = np.random.default_rng(1)
    data["arm"] = np.where(data.id % 2, "drug", "placebo")
    data["z"] = rng.normal(size=len(data))
    data["y"] += rng.poisson(1.5, len(data))
    return data.assign(y=data.y * (rng.random(len(data)) >= share))


def model_of(formula, data, zeros="~ z", count=POISSON, **options):
    options = {"family": families.ZeroInflated(count, zeros)} | options
    return CompositeLikelihoodModel.from_formula(formula, data, **options)


def of_rows(data, params, shift=0.0):
    mean = np.exp(params.Intercept + params.x * data.x.to_numpy() + shift)
    count = nbinom(mean, params.alpha) if "alpha" in params else stats.poisson(mean)
    return WithZeros(count, params.inflate_const + params.inflate_z * data.z.to_numpy())


@pytest.mark.parametrize("count", [POISSON, families.NegativeBinomial()])
def test_a_pair_is_a_rectangle(count):
    data = counts("negbin", visits=2)
    family = families.Copula(families.ZeroInflated(count, "~ z"))
    model = model_of("y ~ x", data, family=family, groups="id", terms="pairwise")
    params = pd.Series(model.start_params + 0.2, model.param_names)
    rows = of_rows(data, params)
    low, high = (
        stats.norm.ppf(rows.cdf(data.y.to_numpy() - k)).reshape(-1, 2) for k in (1, 0)
    )
    normal = stats.multivariate_normal(cov=[[1, params.rho], [params.rho, 1]])
    expected = [normal.cdf(b, lower_limit=a.clip(-9)) for a, b in zip(low, high)]
    assert_allclose(np.exp(model.loglikeobs(params)), expected, 1e-6, 1e-9)


@pytest.mark.parametrize("count", [POISSON, families.NegativeBinomial()])
def test_an_effect_acts_on_the_count_alone(count):
    data = counts("negbin", 12)
    model = model_of("y ~ x + (1 | id)", data, count=count)
    params = pd.Series(model.start_params, model.param_names)

    def likelihood(rows):
        def at(u):
            own = of_rows(rows, params, params.iloc[-1] * u)
            y = rows.y.to_numpy()
            return (own.cdf(y) - own.cdf(y - 1)).prod() * stats.norm.pdf(u)

        return np.log(integrate.fixed_quad(np.vectorize(at), -7, 7, n=90)[0])

    expected = [likelihood(rows) for _, rows in data.groupby("id")]
    assert_allclose(model.loglikeobs(params), expected, 0, 1e-4)


def test_means_take_in_the_zeros_and_the_effects():
    data = counts()
    fit = model_of("y ~ x + arm + (1 | id)", data, "~ z + arm").fit()
    p = fit.params
    x, z = data.x.mean(), data.z.mean()
    placebo = np.array([0, 1])
    count = np.exp(
        p.Intercept + p.x * x + p["arm[T.placebo]"] * placebo + p.iloc[-1] ** 2 / 2
    )
    logit = p.inflate_const + p.inflate_z * z + p["inflate_arm[T.placebo]"] * placebo
    expected = count * special.expit(-logit)
    new = pd.DataFrame({"x": x, "z": z, "arm": ["drug", "placebo"]})
    assert_allclose(fit.predict(new), expected, 1e-6)
    assert_allclose(
        fit.marginal_means("arm").summary_frame().iloc[:, 0], expected, 1e-6
    )
    fit.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(new), expected, 1e-6)


@pytest.mark.parametrize(
    "effects", ["(1 + t | id)", "(1 | site/id)", "(1 | id) + (1 | item)"]
)
def test_draws_with_any_effects_give_back_their_parameters(effects):
    data = counts(n=120, sds=(0.6, 0.5, 0.5, 0.5))
    truth = model_of(f"y ~ x + {effects}", data).fit()
    fit = model_of(f"y ~ x + {effects}", data.assign(y=truth.simulate(rng=0))).fit()
    assert ((fit.params - truth.params) / fit.bse).abs().max() < 4


def test_pearsons_residuals_have_the_variance_of_the_mixture():
    data = counts()
    fit = model_of("y ~ x", data).fit()
    values = np.arange(200)[:, None]
    chances = np.diff(of_rows(data, fit.params).cdf(values), axis=0, prepend=0)
    mean = (values * chances).sum(axis=0)
    sd = np.sqrt(((values - mean) ** 2 * chances).sum(axis=0))
    assert_allclose(np.ravel(fit.resid_pearson), (data.y - mean) / sd, 1e-6)


def test_zeros_that_chance_explains_are_not_blamed():
    """In about half of such samples, the share of extra zeros is estimated above zero."""
    rng = np.random.default_rng(0)
    for _ in range(8):
        data = pd.DataFrame({"y": rng.poisson(rng.gamma(1, 4, 300))})
        text = str(
            model_of("y ~ 1", data, family=POISSON).fit(cov_type="model").summary()
        )
        assert "NegativeBinomial" in text
        assert "ZeroInflated" not in text


def test_each_formula_has_its_rows_in_the_table_of_tests():
    fit = model_of("y ~ x + arm", counts(), "~ arm").fit()
    tests = fit.anova()
    assert set(tests.index) == {"x", "arm", "inflate_arm"}
    assert tests.pvalue.inflate_arm == pytest.approx(
        fit.pvalues["inflate_arm[T.placebo]"]
    )
    assert tests.pvalue.arm == pytest.approx(fit.pvalues["arm[T.placebo]"])


def test_a_row_without_a_covariate_of_the_zeros_is_dropped():
    data = counts()
    fit = model_of("y ~ x", data.assign(z=data.z.where(data.index > 9))).fit()
    assert_allclose(fit.params, model_of("y ~ x", data[10:]).fit().params)


def test_counts_without_a_zero_are_refused():
    with pytest.raises(ValueError, match="no zero"):
        model_of("y ~ x", counts().eval("y = y + 1"))


def test_too_few_zeros_are_named_as_the_cause():
    data = counts(share=0).query("y > 0 or id == 3")
    data.loc[data.index[0], "y"] = 0
    with pytest.raises(EstimationError, match=r"inflate_const.*no extra zeros"):
        model_of("y ~ x", data, "~ 1").fit()


def test_only_a_count_is_inflated():
    with pytest.raises(TypeError, match="Poisson"):
        families.ZeroInflated(sm.families.Binomial())
    with pytest.raises(ValueError, match="random effect"):
        model_of("y ~ x", counts(), "~ (1 | id)")


@pytest.mark.parametrize("are_zeros_the_cause", [True, False])
@pytest.mark.parametrize(
    "right", [pytest.param("x", marks=pytest.mark.slow), "x + (1 | id)"]
)
def test_the_warning_of_overdispersion_names_zeros_if_they_are_the_cause(
    right, are_zeros_the_cause
):
    data = simulated("count", 60, sds=(0.3, 0, 0, 0))
    rng = np.random.default_rng(2)
    mean = np.exp(2 + 0.2 * data.x)
    if are_zeros_the_cause:
        data["y"] = rng.poisson(mean) * (rng.random(len(data)) > 0.3)
    else:
        data["y"] = rng.poisson(rng.gamma(1, mean))
    options = (
        {} if "|" in right else {"coords": np.arange(len(data)), "terms": "pairwise"}
    )
    family = POISSON if "|" in right else families.Copula(POISSON, "ar1")
    model = model_of(f"y ~ {right}", data, family=family, **options)
    text = str(model.fit(cov_type="model" if "|" in right else None).summary())
    assert "NegativeBinomial" in text
    assert ("ZeroInflated" in text) == are_zeros_the_cause
