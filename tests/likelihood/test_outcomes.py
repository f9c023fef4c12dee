"""Several outcomes with correlated random effects."""

import pickle
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import check_derivatives
from effects import FAMILIES
from numpy.testing import assert_allclose
from recorded import joint_model, liver, outcomes
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._estimation.newton import Objective
from statsmodels_cl._estimation.optimizers import minimize
from statsmodels_cl._estimation.semidefinite import semidefinite_step
from statsmodels_cl.exceptions import BoundaryWarning

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_cl.exceptions.BoundaryWarning"
)
MIXED = "normal", "binary", "count"
INTERCEPTS = "x + t + (1 | id)"


def covariance_of(params):
    sds = params.filter(like="sd[")
    lower = np.zeros((len(sds), len(sds)))
    lower[np.triu_indices(len(sds), 1)] = params.filter(like="corr[")
    return (lower + lower.T + np.eye(len(sds))) * np.outer(sds, sds)


def somewhere(model, rho=0.35):
    params = pd.Series(model.start_params, model.param_names)
    count = len(params.filter(like="corr["))
    params[params.index.str.startswith("corr[")] = rho * np.linspace(0.7, 1, count)
    params[params.index.str.startswith("sd[")] = 0.5
    params[params.index.str.endswith("scale")] = 1.2
    return params


def by_a_grid(kinds, data, params, n_nodes):
    """Each group's log-likelihood, by a plain product rule over all the effects."""
    root = np.linalg.cholesky(covariance_of(params))
    nodes, weights = special.roots_hermitenorm(n_nodes)
    grid = np.array(list(product(range(n_nodes), repeat=len(root)))).T
    effects = np.split(root @ nodes[grid], len(kinds))
    logs = np.zeros((data.id.nunique(), grid.shape[1]))
    for name, kind, own in zip("abc", kinds, effects):
        rows = data.dropna(subset=name)
        y, x, t = (rows[[column]].to_numpy() for column in (name, "x", "t"))
        linear = params.get(f"{name}:Intercept", 0) + params[f"{name}:x"] * x
        linear = linear + params[f"{name}:t"] * t + own[0] + t * own[1:].sum(axis=0)
        if kind == "normal":
            found = stats.norm.logpdf(y, linear, params[f"{name}:scale"] ** 0.5)
        elif kind == "count":
            found = stats.poisson.logpmf(y, np.exp(linear))
        else:
            cuts = np.r_[
                -np.inf, 0 if kind == "binary" else params.filter(like="/"), np.inf
            ]
            low, high = (
                special.expit(cuts[y.astype(int) + k] - linear) for k in (0, 1)
            )
            found = np.log(high - low)
        np.add.at(logs, rows.id, found)
    return special.logsumexp(logs, 1, (weights / weights.sum())[grid].prod(axis=0))


@pytest.mark.parametrize(
    ("kinds", "effects", "n_nodes", "tolerance"),
    [
        (("normal", "normal"), "1 + t", 14, 1e-5),
        (("binary", "normal"), "1 + t", 14, 1e-5),
        (("binary", "ordinal"), "1 + t", 10, 1e-3),
        (("count", "ordinal"), "1", 60, 1e-5),
        (MIXED, "1", 40, 1e-5),
    ],
)
def test_the_joint_term_is_the_integral_over_all_effects(
    kinds, effects, n_nodes, tolerance
):
    data = outcomes(kinds, 12, sds=(0.5, 0.3))
    data.loc[data.id == 3, "a"] = np.nan
    data.loc[data.id == 4, "b"] = np.nan
    model = joint_model(kinds, data, f"x + t + ({effects} | id)")
    params = somewhere(model)
    assert_allclose(
        model.loglikeobs(params), by_a_grid(kinds, data, params, n_nodes), 0, tolerance
    )


def test_a_pair_term_is_the_model_of_those_two():
    data = outcomes(MIXED)
    model = joint_model(MIXED, data, INTERCEPTS, terms="pairwise")
    params = somewhere(model)
    family = dict(zip("abc", map(FAMILIES.get, MIXED)))
    for weights, (a, b) in zip(np.eye(3), combinations("abc", 2)):
        two = CompositeLikelihoodModel.from_formula(
            f"{a} + {b} ~ {INTERCEPTS}", data, family={a: family[a], b: family[b]}
        )
        assert model.loglike(params, weights) == pytest.approx(
            two.loglike(params[two.param_names])
        )


@pytest.mark.parametrize(
    ("kinds", "right", "terms"),
    [
        (("normal",) * 3, "x + (1 + t | id)", "joint"),
        (("normal",) * 3, "x + (1 + t || id)", "marginal+pairwise"),
        (("normal", "ordinal"), "x + (1 + t | id)", "joint"),
        (MIXED, "x + (1 | id)", "pairwise"),
    ],
)
def test_derivatives_are_those_of_differences(kinds, right, terms):
    data = outcomes(kinds, 14, sds=(0.5, 0.3))
    model = joint_model(kinds, data, right, terms=terms, sample_weights=1 + data.id % 2)
    params = somewhere(model, 0.2).to_numpy()
    scores = approx_fprime(params, model.loglikeobs, 1e-6, centered=True)
    hessian = approx_fprime(params, model.score, 1e-5, centered=True)
    assert_allclose(model.score_obs(params), scores, 0, 1e-4)
    assert_allclose(model.hessian(params), hessian, 0, 1e-5 * np.abs(hessian).max())


def test_the_curvature_of_each_group_adds_up():
    kinds = "normal", "normal"
    check_derivatives(joint_model(kinds, outcomes(kinds, 14)), n_directions=[2])


@pytest.mark.parametrize("kinds", [("binary", "normal"), ("ordinal", "binary")])
def test_the_hessian_stays_smooth_as_the_covariance_turns_singular(kinds):
    """The first two effects are nearly one, so the root must not take them in that order."""
    model = joint_model(kinds, outcomes(kinds, 20))
    params = somewhere(model, 0)
    params[params.index.str.startswith("sd[")] = 2.0
    near, at = (
        model.hessian(params.mask(params.index == "corr[id:a:Intercept,a:t]", rho))
        for rho in (1 - 1e-4, 1 - 1e-11)
    )
    assert_allclose(at, near, 0, 0.01 * np.abs(near).max())


def test_very_large_counts_have_the_errors_that_they_have_alone():
    kinds = "count", "count"
    data = outcomes(kinds, 30, missing=0)
    rng = np.random.default_rng(0)
    data[["a", "b"]] = rng.poisson(
        1e4 * (1 + data[["a", "b"]].groupby(data.id).transform("mean"))
    )
    apart = {"corr[id:a:Intercept,b:Intercept]": 0}
    fit = joint_model(kinds, data, INTERCEPTS, constraints=apart).fit()
    alone = CompositeLikelihoodModel.from_formula(
        f"a ~ {INTERCEPTS}", data, family=sm.families.Poisson()
    ).fit()
    names = ["a:Intercept", "a:x", "a:t", "sd[id:a:Intercept]"]
    assert_allclose(fit.params[names], alone.params, 1e-4)
    assert_allclose(fit.bse[names], alone.bse, 1e-3)


@pytest.mark.parametrize(
    "terms", ["joint", pytest.param("pairwise", marks=pytest.mark.slow)]
)
def test_the_origin_and_the_units_do_not_matter(terms):
    kinds = "normal", "binary", "normal"
    data = outcomes(kinds, 60)
    moved = data.assign(t=2000 + 3 * data.t, a=1e4 * data.a)
    fit, other = (joint_model(kinds, own, terms=terms).fit() for own in (data, moved))
    assert other.converged
    assert other.params["a:x"] == pytest.approx(1e4 * fit.params["a:x"], 1e-4)
    assert_allclose(other.params["b:t"] * 3, fit.params["b:t"], 1e-4)


def test_calendar_years_give_the_errors_of_years_since_the_start():
    fit, other = (
        CompositeLikelihoodModel.from_formula(
            "bili + albumin ~ t + (1 + t | id)", own
        ).fit()
        for own in (liver(), liver().eval("t = t + 1980"))
    )
    of_slopes = ~fit.params.index.str.contains("Intercept")
    assert_allclose(other.bse[of_slopes], fit.bse[of_slopes], 1e-3)


def test_a_step_goes_to_the_nearest_semidefinite_matrix():
    """Under Frobenius's norm, that has the negative eigenvalues set to zero."""
    rng = np.random.default_rng(0)
    rows, columns = np.tril_indices(5)

    def matrix_at(entries):
        matrix = np.zeros((5, 5))
        matrix[rows, columns] = matrix[columns, rows] = entries
        return matrix

    information = np.diag(np.where(rows == columns, 1.0, 2.0))
    start, goal = np.eye(5)[rows, columns], rng.normal(size=15)
    every = np.ones(15, bool)
    step = semidefinite_step(
        information, information @ (goal - start), start, every, matrix_at
    )
    values, vectors = np.linalg.eigh(matrix_at(goal))
    assert_allclose(
        matrix_at(start + step), vectors * values.clip(0) @ vectors.T, 0, 1e-6
    )


@cache
def singular_fit():
    kinds = ["normal"] * 6
    model = joint_model(kinds, outcomes(kinds, 100, 6, sds=(1, 0.3)), terms="pairwise")
    with pytest.warns(BoundaryWarning, match="12 random effects is singular"):
        return model.fit()


def test_a_singular_maximum_meets_the_conditions_of_one():
    """The slope by the covariance is negative semi-definite, and zero where there is variance."""
    fit = singular_fit()
    covariance = covariance_of(fit.params)
    sds = np.sqrt(covariance.diagonal())
    score = pd.Series(fit.model.score(fit.params), fit.params.index)
    slope = np.zeros(covariance.shape)
    slope[np.triu_indices(len(sds), 1)] = score.filter(like="corr[") / 2
    slope = (slope + slope.T) / np.outer(sds, sds)
    slope += np.diag(
        (score.filter(like="sd[") / 2 / sds) - (slope * covariance).sum(1) / sds**2
    )
    assert np.linalg.eigvalsh(covariance)[0] > 0
    assert np.linalg.eigvalsh(slope)[-1] < 1e-3
    assert np.linalg.eigvalsh(slope)[0] < -1
    assert_allclose(slope @ covariance, 0, atol=1e-3)
    assert fit.mle_retvals["iterations"] < 25


def test_a_singular_fit_of_many_effects_keeps_its_errors():
    assert singular_fit().bse.notna().all()


def nearly_one_effect(seed, n_outcomes, own=0.0):
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=(100, 1)) + own * rng.normal(size=(100, n_outcomes))
    unit = np.arange(400) // 4
    data = pd.DataFrame(rng.normal(effects[unit]), columns=list("abc"[:n_outcomes]))
    return data.assign(id=unit)


def test_a_correlation_of_one_has_no_error():
    """With one true effect, about half of the estimates are there."""
    models = (
        joint_model(["normal"] * 2, nearly_one_effect(seed, 2), "(1 | id)")
        for seed in range(8)
    )
    fits = [model.fit() for model in models]
    at_one = [fit for fit in fits if fit.params.iloc[-1] > 1 - 1e-9]
    assert at_one
    for fit in at_one:
        assert fit.bse.isna().tolist() == [False] * 6 + [True]


def test_a_dropped_pair_does_not_hold_the_other_correlations_down():
    data = nearly_one_effect(0, 3, own=0.4)
    model = joint_model(["normal"] * 3, data, "(1 | id)", terms="pairwise")
    every, fewer = model.fit(), model.fit(weights=[1, 1, 0])
    assert_allclose(fewer.params[-3:], every.params[-3:], 0, 0.02)


def test_uncorrelated_slopes_are_correlations_of_zero():
    kinds = "normal", "normal"
    data = outcomes(kinds, 100).eval("t = t + 1")
    fit = joint_model(kinds, data, "x + t + (1 + t || id)").fit()
    whole = joint_model(kinds, data)
    zeros = {name: 0 for name in whole.param_names if name not in fit.params}
    tied = joint_model(kinds, data, constraints=zeros).fit()
    assert fit.llf == pytest.approx(tied.llf, abs=1e-6)
    assert_allclose(fit.params, tied.params[fit.params.index], 0, 1e-4)


@pytest.mark.slow
def test_another_optimizer_stays_among_the_proper_matrices():
    model = singular_fit().model
    likelihood = model._problem.likelihood
    form = next(likelihood.forms(np.zeros(len(model.param_names), bool)))
    objective = Objective(form.likelihood, np.ones(len(model.term_names)))
    start = objective.at(form.enter(model.start_params))
    found = minimize("bfgs", objective, start, np.ones(len(start.params), bool), 8)
    assert np.linalg.eigvalsh(form.semidefinite(found.point.params))[0] > -1e-6


@cache
def mixed_fit():
    data = outcomes(MIXED, 150, sds=(1, 0)).eval("arm = id % 2")
    data = data.dropna(how="all", subset=list("abc"))
    return joint_model(
        MIXED, data, "x + t + C(arm) + (1 | id)", terms="pairwise"
    ).fit(), data


def test_the_truth_is_recovered_with_intervals_of_the_correlations():
    fit, _ = mixed_fit()
    for like, truth in {":x": 0.5, "sd[": 1, "corr[": 0.4}.items():
        assert ((fit.params - truth) / fit.bse).filter(like=like).abs().max() < 4
    name = "corr[id:a:Intercept,c:Intercept]"
    rho = fit.correlation().loc["a:Intercept", "c:Intercept"]
    reach = stats.norm.ppf([0.025, 0.975]) * fit.bse[name] / (1 - rho**2)
    assert_allclose(fit.conf_int().loc[name], np.tanh(np.arctanh(rho) + reach))


def test_a_short_summary_keeps_the_coefficients():
    text = str(mixed_fit()[0].summary(max_rows=12))
    assert "\nc:x " in text
    assert "\ncorr[" not in text


def test_a_covariate_is_tested_over_all_outcomes():
    fit, data = mixed_fit()
    names = fit.params.filter(like="arm").index
    wald = fit.params[names] @ np.linalg.solve(
        fit.cov_params().loc[names, names], fit.params[names]
    )
    assert fit.anova().pvalue["C(arm)"] == pytest.approx(stats.chi2.sf(wald, 3))
    without = joint_model(MIXED, data, INTERCEPTS, terms="pairwise").fit()
    assert fit.compare_lr_test(without).pvalue == pytest.approx(
        stats.chi2.sf(wald, 3), abs=0.1
    )


def test_means_average_over_each_outcomes_own_effects():
    fit, _ = mixed_fit()
    p = fit.params
    linear = p["c:Intercept"] + 2 * p["c:x"] + p["c:C(arm)[T.1]"] * np.arange(2)
    means = fit.marginal_means("arm", at={"x": 2, "t": 0}).summary_frame().iloc[-2:, 0]
    assert_allclose(means, np.exp(linear + p["sd[id:c:Intercept]"] ** 2 / 2), 1e-6)


@pytest.mark.slow
def test_draws_have_scores_that_average_zero():
    fit, data = mixed_fit()
    right = "x + t + C(arm) + (1 | id)"
    draws = (data.assign(**fit.simulate(rng=seed)) for seed in range(12))
    models = (joint_model(MIXED, own, right, terms="pairwise") for own in draws)
    assert (
        stats.ttest_1samp([own.score(fit.params) for own in models], 0).pvalue.min()
        > 1e-4
    )


def test_an_unseen_outcome_is_predicted_from_the_others():
    kinds = "normal", "normal"
    data = outcomes(kinds, missing=0).eval("t = 2 * t + 1")
    data.loc[data.id == 0, "b"] = np.nan
    fit = joint_model(kinds, data, "1 + (1 + t | id)").fit()
    p, covariance = fit.params, covariance_of(fit.params)
    z = np.c_[np.ones(4), data.t[:4]]
    of_rows = z @ covariance[:2, :2] @ z.T + p["a:scale"] * np.eye(4)
    effects = (
        covariance[:, :2]
        @ z.T
        @ np.linalg.solve(of_rows, data.a[:4] - p["a:Intercept"])
    )
    assert_allclose(fit.random_effects["id"].loc[0], effects, 1e-6)
    predicted = fit.predict(data[:4], which="conditional")
    assert_allclose(predicted.b, p["b:Intercept"] + z @ effects[2:], 1e-6)


def test_a_saved_fit_opens_with_or_without_its_data():
    fit, data = mixed_fit()
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.model.loglike(fit.params) == pytest.approx(fit.llf)
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.predict(data), fit.predict(data))
    assert_allclose(loaded.correlation(), fit.correlation())


@pytest.mark.slow
def test_selection_takes_the_pairs_and_a_dropped_one_keeps_its_correlation():
    kinds = ["normal"] * 3
    model = joint_model(kinds, outcomes(kinds, 100), INTERCEPTS, terms="pairwise")
    every, chosen = model.fit(), model.select(weighting="real", rng=0)
    assert chosen.target == list(every.params.index[:9])
    for fit in chosen, model.fit(weights=[1, 1, 0]):
        assert ((fit.params - every.params) / every.bse).abs().max() < 1


def test_the_rows_may_come_in_any_order_and_ids_be_text():
    fit, data = mixed_fit()
    other = data.sample(frac=1, random_state=0).assign(
        id=lambda d: "p" + d.id.astype(str)
    )
    model = joint_model(MIXED, other, "x + t + C(arm) + (1 | id)", terms="pairwise")
    assert model.loglike(fit.params) == pytest.approx(fit.llf)
    assert_allclose(model.predict(fit.params).loc[fit.predict().index], fit.predict())


def test_limits_zeros_and_nominal_effects_serve_as_outcomes():
    """With uncorrelated effects, the outcomes are their own models."""
    data = outcomes(["normal", "count", "ordinal"], 30)
    family = {
        "a": families.Gaussian(),
        "b": families.ZeroInflated(sm.families.Poisson(), "~ t"),
        "c": families.Ordinal("logit", nominal="~ x"),
    }
    build = CompositeLikelihoodModel.from_formula
    model = build(
        "a + b + c ~ x + (1 | id)", data, family=family, limits={"a": (0, None)}
    )
    params = somewhere(model, 0)
    assert {"b:inflate_t", "c:0/1:x"} < set(params.index)
    total = 0
    for name, own in family.items():
        limits = (0, None) if name == "a" else None
        alone = build(f"{name} ~ x + (1 | id)", data, family=own, limits=limits)
        values = params.filter(regex=rf"^(sd\[id:)?{name}:")
        values.index = values.index.str.replace(f"{name}:", "")
        total += alone.loglike(
            values[[n.removeprefix("c:") for n in alone.param_names]].to_numpy()
        )
    assert model.loglike(params) == pytest.approx(total, abs=0.01)


@pytest.mark.slow
def test_two_binary_outcomes_of_real_patients_with_slopes():
    """The values are those of far finer rules."""
    model = CompositeLikelihoodModel.from_formula(
        "hepato + spiders ~ t + (1 + t | id)", liver(), family=sm.families.Binomial()
    )
    fit = model.fit()
    assert fit.llf == pytest.approx(-1779.855, abs=0.1)
    assert_allclose(fit.params[:4], [0.136, 0.135, -1.869, 0.203], 0, 0.005)


def test_outcomes_never_seen_in_one_patient_are_refused():
    data = outcomes(MIXED)
    data = data.assign(a=data.a.where(data.id < 20), c=data.c.where(data.id >= 20))
    with pytest.raises(ValueError, match="'a', 'c' are never seen in one 'id'"):
        joint_model(MIXED, data, INTERCEPTS)


@pytest.mark.parametrize(
    ("kinds", "right", "options", "message"),
    [
        (MIXED, INTERCEPTS, {"specific": "1"}, "leave specific= out"),
        (MIXED, "x + (1 | id) + (1 | t)", {}, "one"),
        (MIXED, INTERCEPTS, {"terms": "sequential"}, "pairwise"),
        (
            ["binary"] * 3,
            "t + (1 + t | id)",
            {"terms": "joint"},
            "over 6 random effects",
        ),
        (["binary"] * 2, "t + (1 + t + x | id)", {}, "A pair of these outcomes needs"),
        (["normal"] * 2, "t + (1 + t + x + I(x**2) | id)", {}, "cannot be told"),
    ],
)
def test_what_cannot_be_fitted_is_refused(kinds, right, options, message):
    with pytest.raises(ValueError, match=message):
        joint_model(kinds, outcomes(kinds), right, **options)
