"""Responses that are censored at limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import check_derivatives
from effects import simulated
from numpy.testing import assert_allclose
from scipy import integrate, stats

from statsmodels_cl import CompositeLikelihoodModel, families

model_of = CompositeLikelihoodModel.from_formula
LOW, HIGH = -0.3, 1.5


def assay(n=60, visits=4, **options):
    data = simulated("normal", n, visits, **options)
    return data.assign(y=data.y.clip(LOW, HIGH), low=LOW, arm=data.id % 2)


def chance(y, mean, sd):
    normal = stats.norm(mean, sd)
    return np.select(
        [y <= LOW, y >= HIGH], [normal.cdf(LOW), normal.sf(HIGH)], normal.pdf(y)
    )


def over_an_intercept(rows, mean, noise, shared):
    def at(u):
        shifted = mean[rows.index, None] + np.sqrt(shared) * u
        return chance(rows.y.to_numpy()[:, None], shifted, noise**0.5).prod(
            0
        ) * stats.norm.pdf(u)

    return np.log(integrate.fixed_quad(at, -8, 8, n=200)[0])


def test_a_pair_is_two_points_two_intervals_or_one_of_each():
    data = assay(visits=2)
    model = model_of("y ~ x", data, groups="id", terms="pairwise", limits=(LOW, HIGH))
    params = pd.Series({"Intercept": 0.2, "x": 0.4, "scale": 2.0, "rho": 0.6})
    mean = 0.2 + 0.4 * data.x.to_numpy()
    expected = [
        over_an_intercept(rows, mean, 0.8, 1.2) for _, rows in data.groupby("id")
    ]
    assert_allclose(model.loglikeobs(params[model.param_names]), expected, 0, 1e-8)


@pytest.mark.parametrize(("terms", "visits"), [("joint", 4), ("pairwise", 2)])
def test_an_effect_is_integrated_over_the_intervals(terms, visits):
    data = assay(30, visits)
    model = model_of("y ~ x + (1 | id)", data, limits=(LOW, HIGH), terms=terms)
    mean = 0.2 + 0.4 * data.x.to_numpy()
    expected = [
        over_an_intercept(rows, mean, 0.8, 1.44) for _, rows in data.groupby("id")
    ]
    assert_allclose(model.loglikeobs([0.2, 0.4, 0.8, 1.2]), expected, 0, 1e-5)


@pytest.mark.parametrize(
    "effects", ["(1 + t | id)", "(1 | site/id)", "(1 | id) + (1 | item)"]
)
def test_any_effects_recover_the_latent_model(effects):
    sds = (
        1,
        0.7 * ("t |" in effects),
        0.5 * ("site" in effects),
        0.5 * ("item" in effects),
    )
    fit = model_of(
        f"y ~ x + t + {effects}", assay(150, 6, sds=sds), limits=(LOW, HIGH)
    ).fit()
    truth = pd.Series({"Intercept": 0.3, "x": 0.5, "t": -0.4, "scale": 1})
    assert ((fit.params - truth) / fit.bse).abs().max() < 4
    assert fit.simulate(rng=0).agg(["min", "max"]).tolist() == [LOW, HIGH]


def test_a_gamma_has_its_tail_at_the_limit():
    data = simulated("gamma", sds=(0, 0, 0, 0))
    family = sm.families.Gamma(sm.families.links.Log())
    model = model_of("y ~ x", data, family=family, limits=(0.8, 3))
    gamma = stats.gamma(2.5, scale=0.4 * np.exp(0.2 + 0.5 * data.x))
    ends = [data.y <= 0.8, data.y >= 3], [gamma.logcdf(0.8), gamma.logsf(3)]
    assert_allclose(
        model.loglikeobs([0.2, 0.5, 0.4]), np.select(*ends, gamma.logpdf(data.y))
    )
    check_derivatives(model)


@pytest.mark.parametrize("right", ["x", "x + (1 | id)"])
def test_predictions_say_of_which_value_they_are(right):
    data = assay()
    fit = model_of(f"y ~ {right}", data, groups="id", limits=("low", HIGH)).fit()
    new = pd.DataFrame({"x": [-1.0, 2.0], "low": [LOW, np.nan]})
    mean = fit.params.Intercept + fit.params.x * new.x
    sd = np.sqrt(fit.params.scale + fit.params.get("sd[id:Intercept]", 0) ** 2)
    draws = (
        mean.to_numpy() + sd * stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)[:, None]
    )
    expected = draws.clip([LOW, -np.inf], HIGH).mean(axis=0)
    fit.remove_data()
    fit = pickle.loads(pickle.dumps(fit))
    latent, recorded = fit.predict(new), fit.predict(new, which="recorded")
    assert_allclose(np.ravel(latent), mean)
    assert_allclose(np.ravel(recorded), expected, 0, 1e-4)
    assert "latent" in str(latent)
    assert "recorded" in str(recorded)


def test_pearsons_residuals_are_of_the_recorded_value():
    data = assay(10)
    fit = model_of("y ~ x", data, limits=(LOW, HIGH)).fit()
    normals = stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)[:, None]
    draws = (np.ravel(fit.predict()) + fit.params.scale**0.5 * normals).clip(LOW, HIGH)
    expected = (data.y - draws.mean(axis=0)) / draws.std(axis=0)
    assert_allclose(np.ravel(fit.resid_pearson), expected, 0, 1e-4)


def test_marginal_means_are_of_the_latent_value():
    fit = model_of("y ~ C(arm)", assay(), groups="id", limits=(LOW, HIGH)).fit()
    means = fit.marginal_means("arm").summary_frame().iloc[:, 0]
    assert_allclose(means, fit.params.iloc[:2].cumsum())


def test_a_value_past_a_limit_counts_as_one_on_it():
    data = assay()
    halved = data.assign(y=data.y.mask(data.y == LOW, -5))
    fits = [model_of("y ~ x", own, limits=(LOW, HIGH)).fit() for own in (data, halved)]
    assert_allclose(fits[0].params, fits[1].params)
    count = (data.y == LOW).sum()
    assert f"{count} at the lower limit" in " ".join(str(fits[1].summary()).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": (HIGH, None)}, "Every value of 'y' is censored"),
        ({"limits": (2, 1)}, "lower limit of 'y' must be below"),
        ({"limits": (-0.31, HIGH)}, "contradict the lower limit.*pile up at -0.3"),
        ({"limits": ("blank", None)}, "blank in every row"),
        ({"limits": 0}, "lower, upper"),
        ({"limits": (LOW, HIGH), "terms": "sequential"}, "interval.*pairwise"),
        ({"limits": (LOW, HIGH), "family": families.Ordinal()}, "continuous"),
    ],
)
def test_bad_limits_are_refused(options, message):
    data = assay().assign(blank=np.nan)
    if "family" in options:
        data["y"] = data.y.round()
    with pytest.raises((ValueError, TypeError), match=message):
        model_of("y ~ x", data, groups="id", **options)


def test_text_for_a_censored_value_is_told_of_limits():
    data = assay()
    data["y"] = data.y.astype(str).mask(data.y == LOW, f"<{LOW}")
    with pytest.raises(ValueError, match=r"<-0.3.*limits="):
        model_of("y ~ x", data, limits=(LOW, HIGH))


def test_reml_is_refused():
    with pytest.raises(ValueError, match=r"REML.*limits"):
        model_of("y ~ x + (1 | id)", assay(), limits=(LOW, HIGH)).fit(reml=True)
