"""cov_type="model", for data with independent units and without."""

import fields
import grouped
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import trials
from cases import CASES
from numpy.testing import assert_allclose
from report_data import births

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.exceptions import DataWarning, MemoryLimitError
from statsmodels_cl.families import Gaussian

from_formula = CompositeLikelihoodModel.from_formula


def test_independent_rows_have_the_errors_and_the_ratio_test_of_a_glm():
    family = sm.families.Poisson()
    formulas = "ftv ~ race + age", "ftv ~ age"
    ours = [
        from_formula(own, births(), family=family).fit(cov_type="model")
        for own in formulas
    ]
    theirs = [smf.glm(own, births(), family=family).fit(tol=1e-13) for own in formulas]
    assert_allclose(ours[0].bse, theirs[0].bse, 1e-6)
    assert ours[0].aic == pytest.approx(theirs[0].aic) and not ours[0].use_t
    test = ours[0].compare_lr_test(ours[1])
    assert (test.statistic, test.df) == pytest.approx(
        (2 * (theirs[0].llf - theirs[1].llf), 2)
    )


def test_a_full_gaussian_likelihood_has_the_plain_ratio_test():
    data = trials.trial()
    large, small = (
        trials.model_of(data, formula=own, terms="sequential").fit(cov_type="model")
        for own in ("y ~ x + arm + month", "y ~ x")
    )
    test = large.compare_lr_test(small)
    assert (test.statistic, test.df) == pytest.approx((2 * (large.llf - small.llf), 2))


@pytest.mark.parametrize("weights", [None, "w"])
def test_pairs_of_rows_have_the_closed_form(weights):
    """With weights of 1 / (n - 1), a group's pairs give the score X' B (y - X b) / scale."""
    data = grouped.draw()
    family = Gaussian()
    fit = grouped.model_of(data, family=family, sample_weights=weights).fit(
        cov_type="model"
    )
    rho = fit.params["rho"]
    sensitivity, variability = np.zeros((2, 2, 2))
    for _, rows in data.groupby("g"):
        n = len(rows)
        x = np.c_[np.ones(n), rows.x]
        b = np.where(np.eye(n), 1, -rho / max(n - 1, 1)) / (1 - rho**2 * (n > 1))
        b = b * (rows.w.iloc[0] if weights else 1)
        sensitivity += x.T @ b @ x
        variability += x.T @ b @ np.where(np.eye(n), 1, rho) @ b @ x
    inverse = np.linalg.inv(sensitivity)
    expected = np.sqrt(fit.scale * np.diag(inverse @ variability @ inverse))
    assert_allclose(fit.bse[:2], expected, 0.025)
    assert "simulated data sets" in trials.notes(fit)


def test_a_weighted_mean_of_counted_units_has_the_closed_form():
    data = births().assign(
        w=lambda own: 1 + 4 * own.smoke, count=lambda own: 2 + own.ui
    )
    model = from_formula("bwt ~ 1", data, sample_weights="w", freq_weights="count")
    fit = model.fit(cov_type="model")
    expected = np.sqrt(fit.scale * data["count"] @ data.w**2) / (data["count"] @ data.w)
    assert fit.bse["Intercept"] == pytest.approx(expected, 0.025)


def test_unequal_weights_of_sequential_terms_are_allowed_for():
    y = np.random.default_rng(0).normal(size=(50, 2))
    model = CompositeLikelihoodModel(
        y, family=Gaussian(1.0), terms="sequential", constraints="rho = 0"
    )
    fit = model.fit(weights=[1, 3], cov_type="model")
    assert fit.bse["Intercept"] == pytest.approx(np.sqrt(10 / 16 / 50))


@pytest.mark.parametrize(
    "name", ["probit-ar1-pairwise", "gaussian-ar1-conditional", "ising-common"]
)
def test_under_a_true_model_the_errors_are_near_the_sandwich(name):
    case = CASES[name]
    model = case.model(case.data(n=4000, missing=0.1))
    assert_allclose(model.fit(cov_type="model").bse, model.fit().bse, 0.08)


def test_the_order_of_the_rows_does_not_move_the_simulated_errors():
    case = CASES["gaussian-ar1-pairwise"]
    data = case.data(missing=0.1)
    first, second = (
        case.model(own).fit(cov_type="model") for own in (data, data[::-1])
    )
    assert_allclose(first.bse, second.bse, 1e-6)


def test_without_independent_units_it_is_the_sandwich():
    model = fields.model_of(fields.draw("series"), "series", neighbors=2)
    fit = model.fit(cov_type="model")
    assert fit.cov_type == "model"
    assert_allclose(fit.bse, model.fit().bse)


def test_margins_alone_warn_that_they_know_no_dependence():
    data = grouped.draw()
    with pytest.warns(DataWarning, match="estimate no dependence"):
        fit = from_formula("y ~ x", data, groups="g").fit(cov_type="model")
    assert_allclose(fit.bse, from_formula("y ~ x", data).fit(cov_type="model").bse)
    assert "Warning: Marginal terms" in trials.notes(fit)
    with pytest.warns(DataWarning, match="estimate no dependence"):
        CASES["poisson"].model().fit(cov_type="model")


def test_the_summary_warns_if_counts_vary_more_than_the_model_allows(dataset):
    model = from_formula(
        "breaks ~ tension",
        dataset("datasets", "warpbreaks"),
        family=sm.families.Poisson(),
    )
    fit = model.fit(cov_type="model")
    assert f"vary {(fit.resid_pearson**2).mean().item():.1f} times" in trials.notes(fit)
    assert "times as much" not in trials.notes(model.fit())
    sound = CASES["poisson"].model(formula="a ~ x").fit(cov_type="model")
    assert "times as much" not in trials.notes(sound)


def test_a_coefficient_of_one_row_has_an_error_under_the_model():
    fit = from_formula("bwt ~ I(rownames == 85)", births()).fit(reml=True)
    assert_allclose(fit.bse[:2], smf.ols("bwt ~ I(rownames == 85)", births()).fit().bse)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: grouped.model_of(grouped.draw(), clusters="region"),
            "units of a cluster",
        ),
        (lambda: trials.model_of(trials.trial(), strata="arm"), "strata"),
        (lambda: trials.model_of(trials.trial(), dropout="~ previous"), "missing"),
        (lambda: CASES["written"].model(), "user-written"),
        (lambda: CASES["subclass"].model(), "user-written"),
    ],
)
def test_what_the_model_does_not_describe_is_refused(make, cause):
    model = make()
    for run in model.fit, model.select:
        with pytest.raises(ValueError, match=f"takes K from the fitted model.*{cause}"):
            run(cov_type="model")


def test_too_many_parameters_are_refused_before_the_fit():
    y = np.random.default_rng(0).normal(size=(40, 600))
    model = CompositeLikelihoodModel(
        y, family=Gaussian("separate"), specific="1", memory_limit=0.05
    )
    with pytest.raises(MemoryLimitError, match="own covariance"):
        model.fit(cov_type="model", callback=pytest.fail)


def test_after_a_selection_the_composition_is_held():
    model = trials.model_of(trials.trial(n=60))
    chosen = model.select(cov_type="model", rng=0)
    assert_allclose(chosen.bse, model.fit(chosen.weights, "model").bse, 1e-5)
    assert "hold the composition fixed" in trials.notes(chosen)
