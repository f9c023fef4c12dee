"""H and K from the model, against dense formulas and against real replicates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from copulas import MARGINS
from fields import LAYOUTS, SITES, distribution, draw, model_of
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_cl import families
from statsmodels_cl._data.order import compact_blocks
from statsmodels_cl._estimation.newton import Objective
from statsmodels_cl._inference import model_based
from statsmodels_cl._margins import ladders
from statsmodels_cl.correlations import RandomIntercepts
from statsmodels_cl.exceptions import BoundaryWarning


def covariance_at(data, layout, params):
    values = np.asarray(params)
    return values[2] * LAYOUTS[layout].matrix(data, values[3:])


def dense_sandwich(data, layout, fit):
    """The composite log-likelihood is quadratic in the residuals, so its scores are too.

    Their matrices are read off the model's own score, along the columns of a root.
    """
    n = len(data)
    mean = fit.fittedvalues.to_numpy()
    problem = fit.model._problem

    def score(e):
        y = np.empty(n)
        y[problem.dataset.layout.unit] = mean + e
        panel = replace(problem.panel, y=y[None])
        likelihood = problem.spec.bind(panel)
        point = Objective(likelihood, fit.weights.to_numpy()).at(fit.params.to_numpy())
        return point.gradient, point.information

    covariance = covariance_at(data, layout, fit.params)
    root = np.linalg.cholesky(covariance).T
    at_zero, information = score(np.zeros(n))
    up, down = ([score(sign * column) for column in root] for sign in (1, -1))
    linear = np.array([(a[0] - b[0]) / 2 for a, b in zip(up, down)])
    expected = information + sum(
        (a[1] + b[1]) / 2 - information for a, b in zip(up, down)
    )
    forms = np.zeros((n, n, len(at_zero)))
    for i in range(n):
        forms[i, i] = (up[i][0] + down[i][0]) / 2 - at_zero
        for j in range(i):
            both = score(root[i] + root[j])[0] - up[i][0] - up[j][0] + at_zero
            forms[i, j] = forms[j, i] = both / 2
    variability = linear.T @ linear + 2 * np.einsum("ija,ijb->ab", forms, forms)
    inverse = np.linalg.inv(expected)
    return inverse @ variability @ inverse, np.trace(inverse @ variability)


@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("layout", "options", "weights"),
    [
        ("field", {"terms": "marginal+pairwise", "neighbors": 2}, [0.2, 1, 0.5]),
        ("smooth field", {"terms": "sequential", "neighbors": 2}, None),
        ("series", {"terms": "pairwise-conditional", "neighbors": 2}, None),
        ("series", {"terms": "sequential", "neighbors": 1}, [1, 2, 1, 3, 1]),
        ("crossed", {}, None),
    ],
)
@pytest.mark.slow
def test_the_exact_sandwich(layout, options, weights):
    data = draw(layout, n=16)
    truth = MARGINS["gaussian"].truth | LAYOUTS[layout].truth
    model = model_of(data, layout, **options)
    fit = model.fit(weights, start_params=truth, maxiter=0)
    covariance, trace = dense_sandwich(data, layout, fit)
    assert_allclose(fit.cov_params(), covariance, rtol=1e-7, atol=1e-9)
    assert fit.df_modelwc == pytest.approx(trace)
    assert fit.bic == pytest.approx(-2 * fit.llf + np.log(16) * trace)
    assert "computed exactly" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("layout", ["field", "crossed"])
def test_the_full_likelihood_has_the_inverse_of_fishers_information(layout):
    data = draw(layout)
    fit = model_of(data, layout, terms="sequential").fit()
    params = fit.params.to_numpy()
    inverse = np.linalg.inv(covariance_at(data, layout, params))
    x = np.c_[np.ones(len(data)), data.x]
    assert_allclose(
        params[:2], np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ data.y)
    )
    slopes = approx_fprime(
        params, lambda p: covariance_at(data, layout, p).ravel(), centered=True
    )
    moves = inverse @ slopes.T[2:].reshape(-1, *inverse.shape)
    of_others = np.einsum("aij,bji->ab", moves, moves) / 2
    information = linalg.block_diag(x.T @ inverse @ x, of_others)
    assert_allclose(fit.cov_params(), np.linalg.inv(information), rtol=1e-6, atol=1e-9)
    assert fit.df_modelwc == pytest.approx(5)


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ("smooth field", {"neighbors": 4}),
        ("field", {"terms": "sequential", "neighbors": 2}),
        ("series", {"neighbors": 3}),
    ],
)
def test_a_large_job_simulates_what_a_small_one_computes(
    layout, options, is_compiled, limits
):
    data = draw(layout, n=500)
    exact = model_of(data, layout, **options).fit()
    limits(MOST_DENSE_ROWS=10, LEAST_ROWS=10 if is_compiled else 10**6)
    fit = model_of(data, layout, **options).fit()
    assert_allclose(fit.bse[:2], exact.bse[:2], rtol=0.01)  # these are not simulated
    assert_allclose(fit.bse, exact.bse, rtol=0.1)
    assert "simulated data sets" in " ".join(str(fit.summary()).split())
    assert (fit.model.fit(rng=5).bse == fit.bse).all()


def of_real_replicates(data, layout, kind, fit, options, count=1500):
    """Return H and K from fields that SciPy draws, taken as independent groups."""
    n = len(data)
    size = len(MARGINS[kind].truth)
    matrix = LAYOUTS[layout].matrix(data, fit.params[size:])
    z = (
        np.random.default_rng(1).standard_normal((count, n))
        @ np.linalg.cholesky(matrix).T
    )
    many = pd.concat(
        [data] * count, keys=range(count), names=["g", "row"]
    ).reset_index()
    many["y"] = distribution(kind, many, fit.params[:size]).ppf(
        stats.norm.cdf(z.ravel())
    )
    model = model_of(many, layout, kind, groups="g", size_weights=False, **options)
    scores = model.score_obs(fit.params)
    return -model.hessian(fit.params) / count, scores.T @ scores / count


@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", [name for name in MARGINS if name != "gaussian"])
@pytest.mark.slow
def test_each_margin_has_the_sandwich_of_real_replicates(kind):
    data = draw("series", kind, n=40)
    options = {"terms": "marginal+pairwise", "max_lag": 2}
    truth = MARGINS[kind].truth | LAYOUTS["series"].truth
    model = model_of(data, "series", kind, **options)
    fit = model.fit(start_params=list(truth.values()), maxiter=0)
    sensitivity, variability = of_real_replicates(data, "series", kind, fit, options)
    inverse = np.linalg.inv(sensitivity)
    expected = np.sqrt(np.diag(inverse @ variability @ inverse))
    assert_allclose(fit.bse, expected, rtol=0.14)  # four errors of the two simulations
    assert fit._record.covariance.simulation[1] < 0.03


@pytest.mark.slow
def test_looking_scores_up_gives_what_evaluating_each_draw_does(limits):
    model = model_of(draw("field", "poisson"), "field", "poisson", neighbors=3)
    looked_up = model.fit()
    limits(_MOST_CELLS_PER_DRAW=0)
    assert_allclose(model.fit().bse, looked_up.bse, rtol=1e-9)
    limits(_MOST_STEPS=0, _OUTCOMES_AT_ONCE=3000)
    assert_allclose(model.fit().bse, looked_up.bse, rtol=1e-4)


def test_the_monte_carlo_error_is_what_the_summary_says(limits, monkeypatch):
    model = model_of(
        draw("series", "bernoulli", 60), "series", "bernoulli", neighbors=1
    )
    limits(DRAWS=200)
    errors, claimed = [], []
    for seed in range(30):
        monkeypatch.setattr(
            model_based, "fixed_draws", lambda seed=seed: np.random.default_rng(seed)
        )
        fit = model.fit()
        errors.append(fit.bse)
        claimed.append(fit._record.covariance.simulation[1])
    assert max(claimed) < 0.03
    assert 0.5 < np.log(errors).std(axis=0).max() / np.mean(claimed) < 1.4


def test_a_known_scale_a_constraint_and_a_boundary():
    data = draw()
    family = families.Gaussian(2.0, LAYOUTS["field"].structure)
    known = model_of(data, family=family, neighbors=4).fit()
    tied = model_of(data, neighbors=4, constraints="scale = 2").fit()
    assert_allclose(known.bse, tied.bse.drop("scale"), rtol=1e-6)
    data["y"] = np.sin(data.east) + np.cos(data.north)  # smoother than any exponential
    with pytest.warns(BoundaryWarning):
        fit = model_of(data, neighbors=4).fit()
    assert fit.params["nugget"] == 0
    assert fit.bse.isna().tolist() == [False] * 4 + [True]


@pytest.mark.slow
def test_observed_outer_products_may_stand_for_the_sensitivity():
    model = model_of(draw("series", n=1500), "series", neighbors=2)
    ratios = model.fit(sensitivity="opg").bse / model.fit().bse
    assert_allclose(ratios, 1, rtol=0.25)
    assert np.abs(ratios - 1).min() > 1e-6


def test_toeplitz_goes_on_as_an_autoregression():
    data = draw("series", n=300)
    fit = model_of(data, "series", correlation="toeplitz", max_lag=2).fit()
    rho = [1, *fit.params[3:]]
    slopes = np.linalg.solve(linalg.toeplitz(rho[:2]), rho[1:])
    for _ in range(3):
        rho.append(slopes @ rho[:-3:-1])
    assert_allclose(fit.correlation({"t": range(6)}).iloc[0], rho)
    one = model_of(data, "series", correlation="toeplitz", max_lag=1).fit()
    assert_allclose(one.bse, model_of(data, "series", max_lag=1).fit().bse, rtol=1e-6)


@pytest.mark.slow
def test_the_tests_of_a_nested_model_agree():
    data = draw("series", "poisson", 600).assign(w=lambda d: np.sin(d.t))
    options = {"layout": "series", "kind": "poisson", "neighbors": 3}
    large = model_of(data, formula="y ~ x + w", **options).fit()
    away = large.params["w"] + 2 * large.bse["w"]
    small = model_of(
        data, formula="y ~ x + w", constraints=f"w = {away}", **options
    ).fit()
    assert large.compare_score_test(small).statistic == pytest.approx(4, rel=0.15)
    for adjustment in "satterthwaite", "chandler-bate", "pace-salvan-sartori":
        found = large.compare_lr_test(small, adjustment)
        assert found.statistic == pytest.approx(4, rel=0.15)


def test_the_ratio_of_full_likelihoods_needs_no_adjustment():
    data = draw()
    large = model_of(data, terms="sequential").fit()
    small = model_of(data, formula="y ~ 1", terms="sequential").fit()
    ratio = 2 * (large.llf - small.llf)
    assert large.compare_lr_test(small).statistic == pytest.approx(ratio)


def test_a_crossed_level_can_be_tested():
    data = draw("crossed", n=400)
    large = model_of(data, "crossed").fit()
    structure = RandomIntercepts("rater")
    small = model_of(data, "crossed", correlation=structure).fit()
    assert "groups='rater'" in str(small.summary())
    with pytest.warns(BoundaryWarning, match="conservative"):
        assert large.compare_lr_test(small).pvalue < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_hausman_sees_a_covariate_whose_effect_depends_on_the_scale(kind):
    data = draw("series", kind, 1800)
    fit = model_of(data, "series", kind, neighbors=1).fit()
    assert fit.hausman_test().pvalue > 0.001
    data["x"] += np.random.default_rng(0).standard_normal(1200)[data.t // 3]
    fit = model_of(data, "series", kind, neighbors=1).fit()
    assert "between near and far rows" in " ".join(str(fit.summary()).split())


def test_hausmans_statistic_has_the_variance_of_the_gap():
    data = draw("series", n=400)
    fit = model_of(data, "series", formula="y ~ 0 + x", terms="sequential").fit()
    x = data.x.to_numpy()
    covariance = fit.params["scale"] * LAYOUTS["series"].matrix(
        data, [fit.params["rho"]]
    )
    gap = fit.params["x"] - x @ data.y / (x @ x)
    variance = x @ covariance @ x / (x @ x) ** 2 - fit.bse["x"] ** 2
    assert fit.hausman_test().statistic == pytest.approx(gap**2 / variance, rel=0.25)


@pytest.mark.slow
def test_the_block_jackknife_leaves_out_the_terms_of_a_block():
    data = draw("series", n=120).sort_values("t", ignore_index=True)
    # With rho and the scale fixed, the estimate is a weighted mean of the pairs' means.
    options = {"formula": "y ~ 1", "neighbors": 1, "constraints": "scale = 1, rho = 0"}
    model = model_of(data, "series", **options)
    means = data.y.rolling(2).mean().shift(-1)
    left_out = [means[data.index // 20 != block].mean() for block in range(6)]
    for exact in True, False:
        blocks = {"block": True, "delete": 20, "exact": exact}
        fit = model.fit(cov_type="jackknife", cov_kwds=blocks)
        assert fit.bse["Intercept"] == pytest.approx(np.sqrt(5) * np.std(left_out))
    assert fit.df_resid == 5 and "6 blocks are taken" in str(fit.summary())
    blocks = {"block": True, "delete": 20, "replicates": 300}
    drawn = model.fit(cov_type="bootstrap", cov_kwds=blocks, rng=0)
    expected = fit.bse["Intercept"] * np.sqrt(5 / 6)
    assert drawn.bse["Intercept"] == pytest.approx(expected, rel=0.15)


def test_the_blocks_of_a_field_are_compact():
    sites = draw(n=600)[SITES].to_numpy()
    labels = compact_blocks(sites, 15)
    assert (np.bincount(labels) == 40).all()
    widths = [np.ptp(sites[labels == block], axis=0).max() for block in range(15)]
    assert max(widths) < 0.45 * np.sqrt(600)


def test_the_summary_warns_where_the_range_is_too_long():
    data = draw(n=400)
    assert "Warning" not in str(model_of(data, neighbors=5).fit().summary())
    data["y"] += data.east / 2
    fit = model_of(data, neighbors=5).fit()
    fit.remove_data()
    assert "too long for this region" in " ".join(str(fit.summary()).split())
    few = draw("crossed", n=400).assign(item=lambda d: d.item.clip(upper=4))
    assert "only 5 values" in str(model_of(few, "crossed").fit().summary())


def test_the_summary_warns_of_overdispersion():
    data = draw("series", "negative binomial", 400)
    for kind, warns in ("poisson", True), ("negative binomial", False):
        summary = model_of(data, "series", kind, neighbors=2).fit().summary()
        assert ("times as much" in " ".join(str(summary).split())) == warns


def test_chance_is_not_taken_for_overdispersion():
    data = draw("series", n=60)
    variance = model_of(data, "series", neighbors=2).fit().params["scale"]
    family = families.Gaussian(variance / 1.4, "ar1")
    fit = model_of(data, "series", family=family, neighbors=2).fit()
    assert (fit.resid_pearson**2).mean() > 1.3
    assert "times as much" not in " ".join(str(fit.summary()).split())


def test_the_patches_are_one_over_the_mean_correlation_without_the_nugget():
    data = draw()
    fit = model_of(data, neighbors=5).fit()
    fit.summary()
    shared = LAYOUTS["field"].matrix(data, [fit.params["range"], 0])
    mean = shared[np.triu_indices(len(data), 1)].mean()
    assert fit._record.checks.patches == pytest.approx(1 / mean)


def test_a_draw_beyond_a_rows_ladder_takes_its_last_step():
    likelihood = model_of(
        draw("series", "poisson"), "series", "poisson"
    )._problem.likelihood
    ones = np.ones(150)
    found = ladders.Ladders.between(
        likelihood.margins[0], likelihood.start, -ones, ones
    )
    steps = found.steps_at(np.outer(ones, [-9, 9]))
    assert (steps[:, 0] == 0).all() and (steps[:, 1] == found.sizes - 1).all()
