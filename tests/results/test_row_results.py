"""Tests, predictions, draws, plots and files, for rows of one response."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from grouped import draw, every_pair, model_of
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_cl import families
from statsmodels_cl.correlations import (
    Exchangeable,
    Exponential,
    Matern,
    RandomIntercepts,
)
from statsmodels_cl.exceptions import MemoryLimitError

LEVELS = RandomIntercepts("g", "pupil")


def test_the_summary_gives_the_groups_and_advises_the_jackknife():
    data = draw()
    text = str(model_of(data, clusters="region").fit().summary())
    for row in (
        r"Observations: +150",
        r"Groups: +36",
        "1 to 9",
        r"Clusters: +18",
        "4.2\n",
    ):
        assert re.search(row, text)
    assert re.search(r"Terms: +pairwise ", text)
    sizes = np.array([2] * 190 + [100] * 10)
    unequal = model_of(draw(sizes=sizes))
    assert (
        "With 200 groups, 'x' has only 17 degrees" in unequal.fit().summary().extra_txt
    )
    assert "prefer" not in unequal.fit(cov_type="jackknife").summary().extra_txt
    assert "prefer" not in model_of(draw(sizes=[3] * 200)).fit().summary().extra_txt


def test_rows_of_dropped_classes_are_not_counted():
    model = model_of(draw())
    fit = model.fit(weights={name: "size 1" not in name for name in model.term_names})
    assert fit.nobs == 150 - 6


def test_predictions_and_effects_follow_the_table():
    data = draw("bernoulli").set_axis(np.arange(150)[::-1] * 3)
    fit = model_of(data, "bernoulli", LEVELS, offset="z").fit()
    p = special.expit(fit.params.Intercept + fit.params.x * data.x + data.z)
    pd.testing.assert_series_equal(fit.predict(), p, check_names=False)
    assert_allclose(fit.resid, data.y - p)
    assert_allclose(fit.predict(data[["x", "z"]][:5], which="prob")[1], p[:5])
    assert_allclose(fit.get_prediction(data[:5]).se, fit.get_prediction().se[:5])
    slopes = fit.params.x * p * (1 - p)
    assert_allclose(fit.get_margeff().margeff, slopes.mean(), rtol=1e-7)
    by_row = fit.get_margeff(at="all", variables=True).margeff
    assert_allclose(np.ravel(by_row), slopes, rtol=1e-4)


def test_an_ordinal_prediction_needs_no_time():
    fit = model_of(draw("probit"), "probit", "ar1", coords="t").fit()
    lowest = stats.norm.cdf(fit.params["y:0/1"] - fit.params.x)
    assert fit.predict({"x": [1]}, which="prob").iloc[0, 0] == pytest.approx(lowest)
    assert fit.get_margeff().margeff.sum() == pytest.approx(0, abs=1e-9)
    with pytest.raises(ValueError, match="named responses"):
        fit.predict(which="joint", pair=("a", "b"))
    with pytest.raises(ValueError, match="named responses"):
        fit.goodness_of_fit()


def test_the_correlation_matrix_of_a_group():
    data = draw()
    fit = model_of(data, correlation="ar1", coords="t").fit()
    own = fit.correlation()
    rows = data.loc[own.index]
    assert rows.g.nunique() == 1 and len(rows) == 4
    t = rows.t.to_numpy()
    assert_allclose(own, fit.params.rho ** np.abs(t[:, None] - t))
    assert fit.correlation({"t": [3, 1]}).iloc[0, 1] == pytest.approx(fit.params.rho**2)
    fit = model_of(data, correlation=LEVELS).fit()
    matrix = fit.correlation({"g": [1, 1, 1], "pupil": ["a", "b", "a"]})
    assert_allclose(matrix.iloc[0, 1:], fit.params[-2:].cumsum())
    fit = model_of(data, correlation=Exponential(), coords=("east", "north")).fit()
    matrix = fit.correlation({"east": [0, 3], "north": [0, 4]})
    assert matrix.iloc[0, 1] == pytest.approx(np.exp(-5 / fit.params["range"]))
    fit = model_of(data, correlation=Exchangeable("~ z")).fit()
    expected = np.tanh(fit.params[-2:].sum())
    assert fit.correlation({"z": [1, 1]}).iloc[0, 1] == pytest.approx(expected)


def test_under_a_t_copula_a_group_shares_its_extremes():
    data = draw(sizes=[2] * 4000)
    family = families.Copula(families.Gaussian(), df=3)
    fit = model_of(data, family=family, constraints="rho = 0").fit()
    sizes = np.abs(fit.simulate(0) - fit.predict()).to_numpy()
    assert np.corrcoef(sizes[every_pair(data)])[0, 1] > 0.15


def test_draws_that_are_impossible_or_too_large_are_refused():
    fit = model_of(draw(), constraints="rho = -0.2").fit()
    with pytest.raises(ValueError, match="as many as 9 rows"):
        fit.simulate(0)
    options = {"coords": "t", "neighbors": 1, "memory_limit": 0.05}
    smooth = Matern(nu=1.5, nugget=True)
    fixed = {"constraints": "range = 2, nugget = 0.5"}
    fit = model_of(draw(sizes=[1000] * 4), correlation=smooth, **options, **fixed).fit()
    with pytest.raises(MemoryLimitError, match="largest group"):
        fit.simulate(0)


@pytest.mark.parametrize("options", [{}, {"neighbors": 2}])
@pytest.mark.parametrize(
    ("smaller", "constraint"),
    [({"formula": "y ~ 1", "correlation": LEVELS}, "x = 0"), ({}, "rho[pupil] = 0")],
)
@pytest.mark.filterwarnings("ignore:The restriction puts")
def test_a_smaller_model_is_compared_on_the_larger_ones_pairs(
    smaller, constraint, options
):
    data = draw("bernoulli", sizes=[2, 5, 9] * 30)
    model = model_of(data, "bernoulli", LEVELS, **options)
    fit = model.fit()
    restricted = model_of(data, "bernoulli", **smaller, **options).fit()
    constrained = model.fit_constrained(constraint)
    for test in fit.compare_lr_test, fit.compare_score_test:
        assert test(restricted).statistic == pytest.approx(
            test(constrained).statistic, 1e-5
        )


def test_the_ratio_test_is_that_of_the_table_and_other_pairs_are_refused():
    data = draw(sizes=[2, 3, 4] * 20)

    def test(**layout):
        larger = model_of(data, formula="y ~ x + z + east", **layout).fit()
        return larger.compare_lr_test(model_of(data, **layout).fit()).statistic

    assert test() == pytest.approx(test(time="visit", size_weights=True))
    larger = model_of(data, formula="y ~ x + z").fit()
    for other in {"size_weights": False}, {"neighbors": 1}, {"clusters": "region"}:
        with pytest.raises(ValueError, match=r"different|not nested"):
            larger.compare_lr_test(model_of(data, **other).fit())


def test_each_class_has_its_own_estimate():
    data = draw()
    model = model_of(data)
    own = model.fit().term_estimates().loc["pairs, size 5-8"]
    alone = model_of(data[data.groupby("g").y.transform("size") == 6]).fit()
    assert_allclose(own[["x", "se(x)"]], [alone.params.x, alone.bse.x], rtol=1e-5)


def test_the_homogeneity_test_sees_an_effect_that_depends_on_size():
    data = draw(sizes=[2, 4, 8] * 40)
    assert model_of(data).fit().homogeneity_test("x").pvalue > 0.001
    data["y"] += data.x * (data.groupby("g").y.transform("size") == 8)
    assert model_of(data).fit().homogeneity_test("x").pvalue < 0.001


def test_statsmodels_cluster_sandwich_takes_a_label_for_each_group():
    data = draw()
    found = sm.stats.sandwich_covariance.cov_cluster(
        model_of(data).fit(), np.arange(36) // 2, use_correction=False
    )
    assert_allclose(found, model_of(data, clusters="region").fit().cov_params())
