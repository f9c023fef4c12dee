"""REML, and the errors and degrees of freedom of a mixed model."""

import operator
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import test_common_checks as common
import trials
from numpy.testing import assert_allclose
from report_data import births, trial
from scipy import linalg, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.correlations import RandomIntercepts
from statsmodels_cl.exceptions import BoundaryWarning, EstimationError
from statsmodels_cl.families import Gaussian, Ordinal

from_formula = CompositeLikelihoodModel.from_formula
UNSTRUCTURED = Gaussian("separate", "unstructured")
KENWARD_ROGER = {"reml": True, "cov_kwds": {"df": "kenward-roger"}}


def of_trial(formula="score ~ treatment * C(month)", data=None, **options):
    defaults = {"groups": "id", "time": "month", "terms": "sequential"}
    return from_formula(
        formula, trial() if data is None else data, **defaults | options
    )


class Dense:
    """The textbook formulas, with one matrix for all rows."""

    def __init__(self, x, y, covariance):
        self.x, self.y, self.covariance = x, y, covariance

    def of_coefficients(self, theta):
        return np.linalg.inv(self.x.T @ np.linalg.solve(self.covariance(theta), self.x))

    def coefficients(self, theta):
        weighted = np.linalg.solve(self.covariance(theta), self.y)
        return self.of_coefficients(theta) @ self.x.T @ weighted

    def llf(self, theta):
        """The density of orthonormal residuals, less a constant that lme4 leaves in."""
        contrasts = linalg.null_space(self.x.T)
        normal = stats.multivariate_normal(
            cov=contrasts.T @ self.covariance(theta) @ contrasts
        )
        return (
            normal.logpdf(contrasts.T @ self.y)
            - np.linalg.slogdet(self.x.T @ self.x)[1] / 2
        )

    def assert_same(self, fit):
        p = self.x.shape[1]
        theta = fit.params.to_numpy()[p:]
        assert fit.llf == pytest.approx(self.llf(theta), abs=1e-8)
        assert_allclose(fit.params[:p], self.coefficients(theta), 1e-7)
        w = np.linalg.inv(-approx_hess3(theta, self.llf))
        errors = np.sqrt(np.diag(w))
        assert_allclose(fit.bse[p:], errors, 1e-3)
        slope = approx_fprime(theta, self.llf, centered=True)
        assert_allclose(slope * errors, 0, atol=1e-5)
        phi = self.of_coefficients(theta)
        g = approx_fprime(
            theta, lambda own: np.diag(self.of_coefficients(own)), centered=True
        )
        assert_allclose(
            fit.df_params[:p], 2 * np.diag(phi) ** 2 / np.diag(g @ w @ g.T), 2e-3
        )
        inverse = np.linalg.inv(self.covariance(theta))
        z = inverse @ self.x
        steps = 1e-6 * np.eye(len(theta))
        moved = [
            (self.covariance(theta + step) - self.covariance(theta - step)) / 2e-6 @ z
            for step in steps
        ]
        left = inverse - z @ phi @ z.T
        excess = np.einsum("ab,aip,ij,bjr->pr", w, moved, left, moved, optimize=True)
        adjustment = fit.cov_params().to_numpy()[:p, :p] - phi
        assert_allclose(adjustment, 2 * phi @ excess @ phi, 5e-3, 1e-8)


def apart(data, columns):
    return np.linalg.norm(data[columns].values[:, None] - data[columns].values, axis=2)


def same(data, column):
    return data[column].values[:, None] == data[column].values


def unstructured(data, *theta):
    matrix = np.zeros((4, 4))
    matrix[np.triu_indices(4, 1)] = theta[4:]
    sd = np.sqrt(theta[:4])
    matrix = (matrix + matrix.T + np.eye(4)) * np.outer(sd, sd)
    return matrix[np.ix_(data.t, data.t)]


def by_arm(data, scale, base, effect):
    rho = np.tanh(base + effect * data.arm.values)[:, None]
    return scale * rho ** apart(data, ["t"])


def matern(data, scale, reach, nugget):
    h = apart(data, common.PLANE) / reach
    return scale * ((1 - nugget) * (1 + h) * np.exp(-h) + nugget * np.eye(len(h)))


def crossed(data, scale, first, second):
    shared = first * same(data, "id") + second * same(data, "item")
    return scale * np.where(np.eye(len(data)), 1, shared)


def ar1(data, scale, rho):
    return scale * rho ** apart(data, ["t"])


@pytest.mark.parametrize(
    ("layout", "family", "covariance"),
    [
        ("table", UNSTRUCTURED, unstructured),
        ("table", Gaussian(correlation="ar1"), ar1),
        ("table", Gaussian(1.5, "ar1"), lambda data, rho: ar1(data, 1.5, rho)),
        ("table", Gaussian(correlation=common.KERNELS["ar1 by arm"][0]), by_arm),
        ("groups", Gaussian(correlation=common.KERNELS["ar1 by arm"][0]), by_arm),
        ("field", Gaussian(correlation=common.KERNELS["matern"][0]), matern),
        ("crossed", Gaussian(correlation=RandomIntercepts("id", "item")), crossed),
    ],
)
def test_every_layout_against_the_dense_formulas(layout, family, covariance, limits):
    limits(_FLOATS_AT_ONCE=400)
    data = common.draw("gaussian", layout, 20)
    options = {
        name: value
        for name, value in common.LAYOUTS[layout].items()
        if name not in ("size_weights", "neighbors")
    }
    fit = from_formula(
        "y ~ x + arm",
        data,
        family=family,
        terms="sequential",
        offset="shift",
        **options,
    ).fit(**KENWARD_ROGER)
    is_linked = same(data, "id") | ("groups" not in options)
    x = np.c_[np.ones(len(data)), data.x, data.arm]
    y = (data.y - data["shift"]).to_numpy()
    Dense(x, y, lambda theta: is_linked * covariance(data, *theta)).assert_same(fit)


@pytest.mark.parametrize("family", [Gaussian(), sm.families.Gaussian()])
def test_independent_rows_give_least_squares(family):
    formula = "bwt ~ race + age"
    fit = from_formula(formula, births(), family=family).fit(**KENWARD_ROGER)
    expected = smf.ols(formula, births()).fit()
    assert fit.scale == pytest.approx(expected.scale)
    assert_allclose(fit.conf_int()[:4], expected.conf_int(), 1e-7)
    ours = fit.f_test("race[T.other] = 0, age = 0")
    assert ours.pvalue == pytest.approx(expected.f_test("race[T.other], age").pvalue)


def test_a_balanced_table_has_students_and_hotellings_exact_tests():
    y = np.random.default_rng(0).normal(size=(12, 3)).cumsum(axis=1)
    model = CompositeLikelihoodModel(
        y, family=UNSTRUCTURED, terms="sequential", specific="1"
    )
    fit = model.fit(**KENWARD_ROGER)
    paired = fit.t_test("y1:Intercept = y3:Intercept")
    assert paired.pvalue == pytest.approx(
        stats.ttest_rel(y[:, 0], y[:, 2]).pvalue, 1e-6
    )
    mean = y.mean(axis=0)
    f = 12 * mean @ np.linalg.solve(np.cov(y.T), mean) * 9 / (3 * 11)
    joint = fit.f_test(np.eye(3, len(fit.params)))
    assert (joint.fvalue, joint.df_denom) == pytest.approx((f, 9), 1e-6)


def test_a_joint_test_with_too_few_degrees_of_freedom_takes_the_fewest():
    g = np.arange(15) // 5
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": g, "x": np.arange(15) % 5, "y": 5 * (g % 2) + rng.normal(size=15)}
    )
    fit = from_formula("y ~ g + x", data, groups="g", terms="sequential").fit(reml=True)
    assert_allclose(fit.df_params[["g", "x"]], [1, 11], 1e-5)
    assert fit.f_test("g, x").df_denom == pytest.approx(1, 1e-5)


def test_known_variances_give_normal_quantiles():
    fit = from_formula("bwt ~ race", births(), family=Gaussian(5e5)).fit(reml=True)
    assert np.isinf(fit.df_params).all()
    test = fit.anova().loc["race"]
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * test.statistic, 2), 1e-4)


def test_without_coefficients_reml_is_maximum_likelihood():
    model = of_trial("score ~ 0")
    assert model.fit(**KENWARD_ROGER).llf == pytest.approx(model.fit().llf)


def test_a_constraint_on_the_mean_is_a_smaller_mean():
    fixed = of_trial("score ~ treatment + baseline", constraints="baseline = 0")
    found, expected = (
        own.fit(**KENWARD_ROGER) for own in (fixed, of_trial("score ~ treatment"))
    )
    assert float(found.llf) == pytest.approx(expected.llf)
    assert_allclose(
        found.summary_frame().drop("baseline"), expected.summary_frame(), 1e-6
    )


def test_counted_units_are_repeated_ones():
    wide = trials.as_wide(trials.trial(n=30)).assign(count=np.arange(30) % 3 + 1)
    fits = [
        from_formula("y0 + y1 + y3 ~ arm", data, terms="sequential", **more).fit(
            **KENWARD_ROGER
        )
        for data, more in [
            (wide, {"freq_weights": "count"}),
            (wide.loc[wide.index.repeat(wide["count"])], {}),
        ]
    ]
    assert_allclose(*(np.r_[fit.llf, fit.bse, fit.df_params] for fit in fits), 1e-7)


def test_a_covariate_far_from_zero_costs_no_digits():
    near, far = (
        of_trial(f"score ~ I(baseline + {shift})").fit(reml=True) for shift in (0, 2e6)
    )
    assert float(far.llf) == pytest.approx(near.llf, abs=1e-7)


@pytest.mark.slow
def test_an_optimiser_without_derivatives_finds_the_same_maximum():
    model = of_trial("score ~ 1")
    assert_allclose(
        model.fit(reml=True, method="powell").params, model.fit(reml=True).params, 1e-4
    )


def test_the_exact_jackknife_refits_by_reml():
    y = np.random.default_rng(0).normal(size=8)
    fit = CompositeLikelihoodModel(y).fit(
        reml=True, cov_type="jackknife", cov_kwds={"exact": True}
    )
    variances = [np.delete(y, row).var(ddof=1) for row in range(8)]
    assert fit.bse["scale"] == pytest.approx(np.sqrt(7 * np.var(variances)))
    assert fit.df_modelwc == 1


def test_the_sandwich_has_the_restricted_information():
    y = np.random.default_rng(0).normal(size=8)
    fit = CompositeLikelihoodModel(y).fit(reml=True, cov_type="sandwich")
    deviations = (y - y.mean()) ** 2 - y.var(ddof=1)
    assert fit.bse["scale"] == pytest.approx(np.linalg.norm(deviations) / 7)


def test_a_share_at_zero_leaves_least_squares():
    data = pd.DataFrame(
        {"g": np.arange(30) // 3, "y": np.arange(30) % 3 + np.arange(30) / 99}
    )
    family = Gaussian(correlation=RandomIntercepts("g"))
    with pytest.warns(BoundaryWarning):
        fit = from_formula(
            "y ~ 1", data, groups="g", family=family, terms="sequential"
        ).fit(reml=True)
    assert fit.bse["Intercept"] == pytest.approx(data.y.sem(), 1e-6)
    assert fit.df_params["Intercept"] == pytest.approx(29, 1e-6)


def test_a_mean_that_leaves_nothing_for_a_correlation_is_refused():
    data = trial().query("id < 12").dropna()
    with pytest.raises(
        (EstimationError, ValueError), match=r"Too few|singular|identified"
    ):
        of_trial("score ~ C(id)", data).fit(reml=True)


@pytest.mark.parametrize(
    ("options", "fit_options", "cause"),
    [
        ({"terms": "pairwise"}, {}, "terms are pairwise"),
        ({"terms": "marginal"}, {}, "terms are marginal"),
        ({"terms": "marginal", "time": None}, {}, "terms are marginal"),
        ({"terms": "pairwise", "family": Ordinal()}, {}, "family is not"),
        ({"neighbors": 1}, {}, "neighbors="),
        ({}, {"weights": [1, 1, 1, 2]}, "unequal weights"),
        ({"sample_weights": "id"}, {}, "survey"),
        ({"strata": "treatment"}, {}, "survey"),
        ({"dropout": "~ previous"}, {}, "dropout="),
        ({"constraints": "Intercept = scale"}, {}, "ties a coefficient"),
        ({}, {"sensitivity": "opg"}, "opg"),
        ({}, {"cov_kwds": {"df": "containment"}}, "not an option"),
        (
            {},
            {"cov_type": "sandwich", "cov_kwds": {"df": "satterthwaite"}},
            "no keywords",
        ),
        ({}, {"reml": "yes"}, "not an option"),
        ({}, KENWARD_ROGER | {"reml": False, "cov_type": "model"}, "needs reml=True"),
        (
            {"terms": "pairwise"},
            {"reml": False, "cov_type": "model", "cov_kwds": {"df": "satterthwaite"}},
            "full Gaussian",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(options, fit_options, cause):
    model = of_trial("np.minimum(score, 3) ~ treatment", **options)
    with pytest.raises(ValueError, match=cause):
        model.fit(**{"reml": True} | fit_options)


@pytest.fixture(scope="module")
def fits():
    return {
        "large": of_trial(family=UNSTRUCTURED).fit(**KENWARD_ROGER),
        "simpler": of_trial().fit(reml=True),
        "other mean": of_trial("score ~ treatment").fit(reml=True),
    }


def test_covariances_of_one_mean_are_compared_by_the_plain_ratio(fits):
    large, simpler = fits["large"], fits["simpler"]
    recoded = of_trial("score ~ C(treatment, Sum) * C(month)").fit(reml=True)
    for restricted in simpler, recoded:
        test = large.compare_lr_test(restricted)
        assert (test.statistic, test.df) == pytest.approx(
            (2 * (large.llf - simpler.llf), 8)
        )
    assert large.aic - simpler.aic == pytest.approx(16 - test.statistic)
    assert simpler.bic < large.bic


def test_other_means_are_not_compared(fits):
    large, other = fits["large"], fits["other mean"]
    with pytest.raises(ValueError, match="different means"):
        large.compare_lr_test(other)
    with pytest.raises(ValueError, match="One fit is by REML"):
        large.compare_lr_test(of_trial().fit())
    for name in "llf", "aic", "bic", "hqic":
        for compare in operator.sub, operator.lt, operator.le, operator.gt, operator.ge:
            with pytest.raises(ValueError, match="different means"):
                compare(getattr(large, name), getattr(other, name))
    first, second = (
        of_trial("score ~ baseline", constraints=f"baseline = {b}") for b in (0, 1)
    )
    with pytest.raises(ValueError, match="different means"):
        min(first.fit(reml=True).aic, second.fit(reml=True).aic)
    with pytest.raises(ValueError, match="not nested"):
        first.fit(reml=True).compare_lr_test(second.fit(reml=True))


def test_tests_that_need_the_full_score_are_refused(fits):
    large, simpler = fits["large"], fits["simpler"]
    with pytest.raises(ValueError, match="not REML's"):
        large.compare_score_test(simpler)
    with pytest.raises(ValueError, match="not REML's"):
        large.compare_lr_test(simpler, "pace-salvan-sartori")


def test_the_goodness_of_fit_is_not_remls(fits):
    with pytest.raises(ValueError, match="without reml=True"):
        fits["simpler"].goodness_of_fit()


def test_a_saved_fit_keeps_its_method(fits, tmp_path):
    fit = fits["large"]
    fit.save(tmp_path / "fit", remove_data=True)
    loaded = fit.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fit.summary())
    assert "REML Log-Lik" in str(fit.summary()) and "(Kenward-Roger)" in trials.notes(
        fit
    )
    assert_allclose(loaded.anova(), fit.anova())
    assert loaded.cov_kwds == {"df": "kenward-roger"}
    assert type(pickle.loads(pickle.dumps(fit.aic))) is float
