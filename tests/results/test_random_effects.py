"""Predictions, tests and reports of a fit with random effects."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from effects import CROSSED, SLOPE, model_of, simulated, table
from numpy.testing import assert_allclose
from scipy import special, stats
from trials import notes

from statsmodels_cl.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    EstimationError,
)

pytestmark = pytest.mark.filterwarnings("ignore:.* = 99 is not in the fitted data")

INTERCEPT = "y ~ x + t + (1 | id)"
NEW = pd.DataFrame(
    {"id": [3, 3, 99], "item": [2, 99, 99], "x": 0.5, "t": [1.0, -0.5, 2.0]}
)
NODES, WEIGHTS = special.roots_hermitenorm(100)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@cache
def fitted(kind="normal", formula=SLOPE, **options):
    data = simulated(kind, 40, 8, sds=(1.2, 0.9, 0, 0.7 * (formula == CROSSED)))
    return model_of(formula, data, kind, **options).fit(), data


def covariance_of(params, rows, others):
    """Of what the effects add to two sets of rows."""
    sds = params[["sd[id:Intercept]"]].to_numpy()
    shares_id = rows.id.to_numpy()[:, None] == others.id.to_numpy()
    if "sd[id:t]" not in params:
        shares_item = rows.item.to_numpy()[:, None] == others.item.to_numpy()
        return (
            sds**2 * shares_id + params.get("sd[item:Intercept]", 0) ** 2 * shares_item
        )
    left, right = (
        np.outer(own.t, [0, params["sd[id:t]"]]) + np.r_[sds, 0]
        for own in (rows, others)
    )
    rho = params["corr[id:Intercept,t]"]
    return shares_id * (left @ [[1, rho], [rho, 1]] @ right.T)


@pytest.mark.parametrize("formula", [SLOPE, CROSSED])
def test_normal_predictions_of_known_and_new_levels_are_the_best_linear_ones(formula):
    fit, data = fitted("normal", formula)
    params = fit.params
    covariance = covariance_of(params, data, data) + params["scale"] * np.eye(len(data))
    between = covariance_of(params, NEW, data)
    gains = np.linalg.solve(covariance, between.T).T
    found = fit.get_prediction(NEW, which="conditional")
    assert_allclose(found.predicted, fit.predict(NEW) + gains @ fit.resid)
    variance = np.diag(covariance_of(params, NEW, NEW) - gains @ between.T)
    assert_allclose(found.se_obs**2, variance + params["scale"] + found.se**2)
    assert_allclose(
        fit.predict(which="conditional"), fit.predict(data, which="conditional")
    )


@pytest.mark.parametrize("kind", ["binary", "count", "ordinal"])
def test_a_mean_averages_over_the_effects(kind):
    fit, _ = fitted(kind)
    linear = fit.predict(NEW, which="linear").to_numpy()
    params = fit.params
    assert_allclose(
        linear, params.get("Intercept", 0) + NEW[["x", "t"]] @ params[["x", "t"]]
    )
    sd = np.sqrt(covariance_of(params, NEW, NEW).diagonal())
    eta = linear[:, None] + np.outer(sd, NODES)
    if kind == "ordinal":
        found = fit.predict(NEW, which="prob").to_numpy()[:, 0]
        assert_allclose(found, special.expit(params["y:0/1"] - eta) @ WEIGHTS, 1e-6)
        return
    expected = (np.exp if kind == "count" else special.expit)(eta) @ WEIGHTS
    assert_allclose(fit.predict(NEW), expected, 1e-6)
    assert_allclose(fit.predict(NEW, which="conditional").iloc[2], expected[2], 1e-6)
    means = fit.marginal_means("t", at={"t": [1.0, 2.0], "x": 0.5}, which="mean")
    assert_allclose(means.summary_frame().coef, expected[[0, 2]], 1e-6)


def test_a_known_level_of_counts_is_near_its_posterior_mean():
    fit, data = fitted("count", INTERCEPT)
    eta = fit.predict(which="linear").to_numpy()[:, None]
    grid = np.linspace(-6, 6, 601)
    means = np.exp(eta + fit.params["sd[id:Intercept]"] * grid)
    logs = pd.DataFrame(stats.poisson.logpmf(data[["y"]], means)).groupby(data.id).sum()
    posterior = special.softmax(logs.to_numpy() - grid**2 / 2, axis=1)[data.id]
    assert_allclose(
        fit.predict(which="conditional"), (means * posterior).sum(axis=1), 0.02
    )


def test_the_limits_of_a_new_count_are_its_quantiles():
    fit, _ = fitted("count", INTERCEPT)
    found = fit.get_prediction(NEW[2:], which="conditional")
    eta = fit.predict(NEW[2:], which="linear").item()
    means = np.exp(eta + fit.params["sd[id:Intercept]"] * NODES)
    cdf = stats.poisson.cdf(np.arange(200)[:, None], means) @ WEIGHTS
    row = found.summary_frame(alpha=0.2).iloc[0]
    assert [row.obs_ci_lower, row.obs_ci_upper] == list(
        np.searchsorted(cdf, [0.1, 0.9])
    )


def test_a_slope_that_is_not_a_fixed_effect():
    fit, data = fitted("count", "y ~ x + (1 + t | id)")
    assert_allclose(fit.predict(data), fit.predict())
    with pytest.raises(ValueError, match="depends on the slope 't'"):
        fit.get_margeff()


def test_simulation_has_the_fitted_covariance():
    fit, data = fitted()
    draws = np.array([fit.simulate(j) for j in range(300)])
    noise = (draws - fit.predict().to_numpy()).reshape(-1, 8)
    expected = covariance_of(fit.params, data[:8], data[:8]) + fit.params[
        "scale"
    ] * np.eye(8)
    assert_allclose(np.cov(noise.T), expected, atol=0.15)
    assert_allclose(fit.correlation(data[:8]), np.corrcoef(noise.T), atol=0.04)


def test_the_ratio_of_a_variance_at_zero_has_a_mixture_as_its_reference():
    data = simulated(n=60, sds=(0.5, 0.6, 0, 0))
    none, intercept, slope = (
        model_of(formula, data).fit() for formula in ("y ~ x + t", INTERCEPT, SLOPE)
    )
    test = intercept.compare_lr_test(none)
    assert test.statistic == pytest.approx(2 * (intercept.llf - none.llf))
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)
    test = slope.compare_lr_test(intercept)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, [1, 2]).mean())
    assert "1 and 2 in equal parts" in str(test)
    uncorrelated = model_of("y ~ x + t + (t || id)", data).fit()
    assert not slope.compare_lr_test(uncorrelated).is_mixture
    with pytest.warns(BoundaryWarning, match="2 variances at zero"):
        slope.compare_lr_test(none)
    with pytest.raises(ValueError, match="no score at zero"):
        slope.compare_score_test(intercept)


def test_a_ratio_of_coefficients_is_the_same_by_a_constraint():
    fit, data = fitted("binary", INTERCEPT)
    smaller = model_of("y ~ x + (1 | id)", data, "binary").fit()
    constrained = fit.model.fit_constrained("t = 0")
    assert constrained.llf == pytest.approx(smaller.llf)
    assert_allclose(
        [*fit.compare_lr_test(smaller)], [*fit.compare_lr_test(constrained)], 1e-4
    )


def test_constraints_on_the_spread():
    fit, data = fitted()
    uncorrelated = model_of("y ~ x + t + (t || id)", data).fit()
    found = fit.model.fit_constrained("corr[id:Intercept,t] = 0")
    assert_allclose(found.params[:-1], uncorrelated.params, 1e-5)
    equal = fit.model.fit_constrained("sd[id:Intercept] = sd[id:t]")
    score = fit.model.score(equal.params)
    assert_allclose([*score[:4], score[4] + score[5], score[6]], 0, atol=1e-3)


def test_fits_that_are_not_nested_are_refused():
    fit, data = fitted("normal", INTERCEPT)
    others = {
        "random effect or a correlation that this one lacks": (SLOPE, data),
        "cannot give its mean": ("y ~ I(x**2) + (1 | id)", data),
        "different data": ("y ~ x + (1 | id)", data[1:]),
        "other values or levels": ("y ~ x + (1 | id)", data.assign(id=data.id // 2)),
        "no fewer parameters": (INTERCEPT, data),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            fit.compare_lr_test(model_of(*other).fit())
    smaller = model_of("y ~ x + (1 | id)", data)
    with pytest.raises(ValueError, match="lacks a constraint"):
        fit.model.fit_constrained("x = 0.4").compare_lr_test(smaller.fit())
    with pytest.warns(ConvergenceWarning):
        unfinished = smaller.fit(maxiter=0)
    with pytest.raises(ValueError, match="must have converged"):
        fit.compare_lr_test(unfinished)
    logit, data = fitted("binary", INTERCEPT)
    with pytest.raises(ValueError, match="another family"):
        logit.compare_lr_test(model_of(smaller.formula, data, "probit").fit())


def test_a_smaller_fit_of_other_terms_is_made_again_on_the_same_ones():
    pairs, data = fitted("normal", INTERCEPT, terms="pairwise")
    tests = [
        pairs.compare_lr_test(model_of("y ~ x + (1 | id)", data, terms=terms).fit())
        for terms in ("pairwise", "joint")
    ]
    assert_allclose([*tests[0]], [*tests[1]], 1e-4)


def test_a_proportion_needs_its_trials_only_for_its_spread():
    data = table("cbpp")
    fit = model_of(
        "incidence ~ period + (1 | herd)", data, "binary", trials="size"
    ).fit()
    rows = data[:3].drop(columns="size")
    found = fit.get_prediction(rows, which="conditional")
    assert_allclose(found.predicted, fit.predict(which="conditional")[:3])
    with pytest.raises(AttributeError, match="trials="):
        _ = found.se_obs


@pytest.mark.parametrize("kind", ["normal", "count"])
def test_a_variance_of_zero_is_a_result(kind):
    """Every id has the same responses, so they vary less than chance would have them."""
    data = simulated(kind, 20).assign(y=np.tile([0, 3, 1, 4, 2, 2], 20))
    with pytest.warns(BoundaryWarning, match=r"singular: 'sd\[id:Intercept\]'"):
        fit = model_of(INTERCEPT, data, kind).fit()
    plain = model_of("y ~ x + t", data, kind).fit()
    assert fit.params.iloc[-1] == 0 and np.isnan(fit.bse.iloc[-1])
    assert_allclose(fit.params[:-1], plain.params, 1e-4)
    assert_allclose(fit.random_effects["id"], 0, atol=1e-9)
    assert fit.compare_lr_test(plain).pvalue == 1
    assert "The fit is singular" in notes(fit)


@pytest.mark.parametrize("formula", [SLOPE, "y ~ x + t + (1 + t + x | id)"])
def test_a_correlation_of_one_is_a_result(formula):
    data = simulated(n=20).assign(x=np.tile([1.0, -1, 0, 0, -1, 1], 20))
    own = np.linspace(-2, 2, 20)[data.id]
    data["y"] = own * (1 + data.t + data.x / 2) + np.tile([1, 0, -2, 2, 0, -1], 20)
    with pytest.warns(BoundaryWarning, match="singular: 'corr"):
        fit = model_of(formula, data).fit()
    assert fit.params["corr[id:Intercept,t]"] == pytest.approx(1)
    assert fit.mle_retvals["converged"]
    with pytest.warns(BoundaryWarning):
        assert fit.model.fit(start_params=fit.params).llf == pytest.approx(fit.llf)


def test_a_root_that_has_all_but_reached_the_boundary_is_put_on_it():
    likelihood = fitted()[0].model._problem.likelihood
    kernel = likelihood.kernel
    free = np.zeros(len(likelihood.parameters), bool)
    by_entries = next(likelihood.forms(free)).likelihood.kernel
    for entry, is_singular in (2e-5, True), (2e-3, False):
        params = by_entries.from_entries(np.array([1, entry, 0.05]), noise=1.0)
        assert list(kernel.are_at_limit(params)) == [False, False, is_singular]


@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_a_likelihood_that_is_flat_at_a_variance_of_zero():
    """The means of the ids vary just as much as their rows' noise explains."""
    y = np.repeat([1.0, -1.0], 10) + np.tile([1.0, -1.0], 10)
    data = pd.DataFrame({"y": y, "id": np.arange(20) // 2})
    fit = model_of("y ~ (1 | id)", data).fit(start_params=[0.1, 1.5, 0.8])
    assert fit.converged and fit.params["sd[id:Intercept]"] < 0.006


@pytest.mark.parametrize("formula", [INTERCEPT, CROSSED])
def test_separation_is_refused(formula):
    data = simulated("binary").assign(x=lambda d: d.y * (d.x > 1))
    with pytest.raises(EstimationError, match=r"'x'.*separation"):
        model_of(formula, data, "binary").fit()


def test_the_summary_says_what_the_coefficients_and_the_terms_are():
    text = notes(fitted("binary", CROSSED)[0])
    assert "40 levels of 'id', 17 levels of 'item'" in text
    assert "subject-specific" in text and "Laplace's approximation" in text
    assert "full likelihood, by adaptive quadrature" in notes(fitted("binary")[0])


def test_crossed_levels_give_a_covariate_the_freedom_of_its_level():
    data = table("Penicillin").assign(dose=lambda d: d["sample"] < "D")
    fit = model_of("diameter ~ dose + (1 | plate) + (1 | sample)", data).fit(reml=True)
    means = data.groupby(["dose", "sample"]).diameter.mean()
    assert fit.pvalues.iloc[1] == pytest.approx(
        stats.ttest_ind(means[:3], means[3:]).pvalue, 1e-3
    )
    assert fitted("binary", CROSSED)[0].use_t


def test_the_freedom_of_an_ordinal_effect_does_not_depend_on_its_origin():
    fit, data = fitted("ordinal", CROSSED)
    moved = model_of(CROSSED, data.assign(x=data.x + 10), "ordinal").fit()
    assert moved.df_params["x"] == pytest.approx(fit.df_params["x"], 0.01)


def test_residuals_given_the_effects_allow_for_what_those_take_up():
    data = simulated("count", 400, 3, sds=(1.5, 0, 0, 0))
    fit = model_of(INTERCEPT, data, "count").fit()
    _, residuals = fit.model._problem.likelihood.given_effects(fit.params.to_numpy())
    assert np.mean(residuals**2) == pytest.approx(1, abs=0.15)


def test_overdispersed_counts_are_reported_where_the_errors_are_the_models():
    for kind in "negbin", "count":
        fit = model_of(CROSSED, simulated(kind, 100, sds=(1, 0, 0, 0.7)), "count").fit()
        assert ("as much as their margin allows" in notes(fit)) == (kind == "negbin")


def test_the_caterpillar_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit, _ = fitted()
    intercepts, slopes = fit.plot_random_effects().axes
    modes = fit.random_effects["id"].sort_values("Intercept")
    assert_allclose(slopes.lines[0].get_xdata(), modes.t)
    ends = np.array(intercepts.collections[0].get_segments())[..., 0]
    errors = fit.random_effects_se["id"].Intercept[modes.index]
    assert_allclose(np.ptp(ends, axis=1), 2 * stats.norm.isf(0.025) * errors)
    for options, message in [({"ax": slopes}, "One ax"), ({"level": "item"}, "'id'")]:
        with pytest.raises(ValueError, match=message):
            fit.plot_random_effects(**options)
    pyplot.close("all")


@pytest.mark.slow
def test_pairs_are_selected_and_come_near_the_full_likelihood():
    whole, data = fitted("binary", INTERCEPT)
    model = model_of(INTERCEPT, data, "binary", terms="pairwise", coords="t")
    chosen = model.select(rng=0, weighting="real", cov_type="sandwich")
    assert len(chosen.weights) > 1
    assert_allclose((chosen.params - whole.params) / whole.bse, 0, atol=0.5)
    with pytest.raises(ValueError, match="nothing to choose"):
        fitted("binary", CROSSED)[0].model.select(rng=0)


def test_a_terms_own_estimate_holds_the_variances():
    fit, _ = fitted("binary", INTERCEPT, terms="marginal+pairwise")
    held = f"sd[id:Intercept] = {fit.params.iloc[-1]}"
    alone = fit.model.fit_constrained(held, weights=[1, 0])
    assert fit.term_estimates("x").x.iloc[0] == pytest.approx(alone.params["x"], 1e-4)


def test_tests_of_margins_say_that_random_effects_are_in_the_way():
    fit, _ = fitted()
    for test in fit.hausman_test, lambda: fit.model.set_test("x"):
        with pytest.raises(ValueError, match="random effects"):
            test()


@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
def test_resampling_agrees_with_the_sandwich(cov_type):
    fit, _ = fitted("normal", INTERCEPT)
    options = {"cov_kwds": {"replicates": 60}} if cov_type == "bootstrap" else {}
    assert_allclose(
        fit.model.fit(cov_type=cov_type, rng=0, **options).bse, fit.bse, 0.3
    )


@pytest.mark.slow
def test_crossed_pairs_have_errors_near_those_of_laplaces_fit():
    whole, _ = fitted("binary", CROSSED)
    pairs, _ = fitted("binary", CROSSED, terms="pairwise")
    assert_allclose((pairs.params - whole.params) / whole.bse, 0, atol=0.7)
    assert_allclose(pairs.bse, whole.bse, 0.3)


def test_a_saved_fit_predicts_and_refits():
    fit, _ = fitted("binary", CROSSED)
    opened = pickle.loads(pickle.dumps(fit))
    assert notes(opened)[-600:] == notes(fit)[-600:]
    assert_allclose(*(own.predict(NEW, which="conditional") for own in (opened, fit)))
    assert_allclose(opened.model.fit().params, fit.params)
