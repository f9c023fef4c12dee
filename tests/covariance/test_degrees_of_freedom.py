"""Each contrast's degrees of freedom, against the full matrix B and exact distributions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats
from trials import notes

from statsmodels_cl import CompositeLikelihoodModel, families

build = CompositeLikelihoodModel.from_formula
ADVICE = "prefer cov_type='jackknife'"


def clusters(sizes, n_treated=None, seed=0):
    rng = np.random.default_rng(seed)
    k = np.repeat(range(len(sizes)), sizes)
    arm = k % 2 if n_treated is None else 1 * (k < n_treated)
    data = pd.DataFrame({"k": k, "arm": arm, "z": rng.exponential(size=len(k))})
    noise = 0.5 * rng.normal(size=len(sizes))[k] + rng.normal(size=len(k))
    return data.assign(y=0.5 * arm + noise)


def wedge(n_clusters=12, periods=10):
    data = clusters([3 * periods] * n_clusters)
    data["p"] = np.arange(len(data)) % periods
    return data.assign(arm=1 * (data.p > data.k * (periods - 1) // n_clusters))


def by_full_matrix(informations, contrast):
    total = sum(informations)
    a = [np.linalg.solve(total - own, contrast) for own in informations]
    moved = np.array([own @ each for own, each in zip(informations, a)])
    b = np.diag(np.sum(moved * a, axis=1)) - moved @ np.linalg.solve(total, moved.T)
    return np.trace(b) ** 2 / np.sum(b**2)


def of_groups(x, group, weights=1.0):
    weighted = x * np.reshape(weights, (-1, 1))
    return [weighted[group == g].T @ x[group == g] for g in np.unique(group)]


UNEQUAL = [5, 7, 11, 16, 23, 33, 48, 70, 103, 150]


@pytest.mark.parametrize("cov_type", ["jackknife", "sandwich"])
@pytest.mark.parametrize(
    ("data", "formula"),
    [
        (clusters(UNEQUAL), "y ~ arm + z"),
        (clusters([6] * 20, 3), "y ~ arm + z"),
        (wedge(), "y ~ arm + C(p)"),
        (wedge(12, 13), "y ~ arm + C(p)"),
    ],
)
def test_linear_models_have_those_of_the_full_matrix(data, formula, cov_type):
    fit = build(formula, data, groups="k").fit(cov_type=cov_type, use_t=True)
    informations = of_groups(fit.exog, data.k)
    contrasts = np.eye(fit.exog.shape[1])
    expected = [by_full_matrix(informations, own) for own in contrasts]
    assert_allclose(fit.df_params.iloc[:-1], expected, rtol=1e-6)
    assert fit.df_params["scale"] == pytest.approx(data.k.nunique() - 1)


def test_many_groups_lose_nothing_by_being_pooled():
    data = clusters([1, 2] * 1000, 8)
    fit = build("y ~ arm + z", data, groups="k").fit(cov_type="jackknife")
    informations = of_groups(fit.exog, data.k)
    expected = [by_full_matrix(informations, own) for own in np.eye(3)]
    assert_allclose(fit.df_params.iloc[:3], expected, rtol=2e-3)
    fit.remove_data()
    assert len(pickle.dumps(fit)) < 10_000


def test_counts_and_the_full_likelihood_have_their_own_information():
    data = clusters(UNEQUAL[:8]).eval("count = (y > 0) * 1 + (y > 1) * 1")
    fit = build("count ~ arm", data, groups="k", family=sm.families.Poisson()).fit()
    informations = of_groups(fit.exog, data.k, fit.predict().to_numpy())
    assert fit.df_params["arm"] == pytest.approx(by_full_matrix(informations, [0, 1]))

    known = {"family": families.Gaussian(1.0), "constraints": "rho = 0.3"}
    fit = build("y ~ arm + z", data, groups="k", terms="sequential", **known).fit()
    designs = [fit.exog[data.k == k] for k in range(8)]
    informations = [
        x.T @ np.linalg.solve(0.7 * np.eye(len(x)) + 0.3, x) for x in designs
    ]
    expected = [by_full_matrix(informations, own) for own in np.eye(3)]
    assert_allclose(fit.df_params.iloc[:3], expected, rtol=1e-6)


def test_copies_of_a_unit_count_as_its_repeated_rows():
    data = clusters([1] * 12, 3).assign(w=[1, 2, 3] * 4)
    counted = build("y ~ arm + z", data, freq_weights="w").fit(cov_type="jackknife")
    repeated = build("y ~ arm + z", data.loc[data.index.repeat(data.w)])
    assert_allclose(counted.df_params, repeated.fit(cov_type="jackknife").df_params)


def test_every_report_of_a_contrast_uses_its_own():
    data = clusters([6] * 20, 3)
    fit = build("y ~ arm", data, groups="k").fit(cov_type="jackknife")
    df = fit.df_params["arm"]
    pvalue = 2 * stats.t.sf(abs(fit.tvalues["arm"]), df)
    limits = stats.t.interval(0.95, df, fit.params["arm"], fit.bse["arm"])
    for each in fit, pickle.loads(pickle.dumps(fit)):
        assert each.pvalues["arm"] == pytest.approx(pvalue)
        assert each.t_test("arm = 0").pvalue == pytest.approx(pvalue)
        assert each.f_test("arm = 0").pvalue == pytest.approx(pvalue)
        assert each.get_margeff().pvalues[0] == pytest.approx(pvalue)
        assert_allclose(each.conf_int().loc["arm"], limits)
        assert_allclose(each.get_margeff().conf_int()[0], limits)
    # The mean of an arm rests on that arm's clusters alone.
    assert_allclose(fit.t_test("Intercept, Intercept + arm").df_denom, [16, 2])
    means = fit.get_prediction({"arm": [0, 1]}).summary_frame()
    widths = (means.mean_ci_upper - means["mean"]) / means.mean_se
    assert_allclose(widths, stats.t.isf(0.025, [16, 2]), rtol=1e-6)
    assert "t with 2.5 to 19 degrees of freedom" in notes(fit)


def test_a_contrast_that_takes_in_the_scale_lies_between_the_two():
    """Half of its variance is spread over all 20 clusters, and half as that of `arm`."""
    fit = build("y ~ arm", clusters([6] * 20, 3), groups="k").fit(cov_type="jackknife")
    cov = fit.cov_params()
    # The larger root gives the contrast twice the variance of the arm's coefficient.
    quadratic = cov.scale["scale"], 2 * cov.scale["arm"], -cov.arm["arm"]
    found = fit.t_test([0, 1, np.roots(quadratic).max()]).df_denom
    shares = np.r_[np.full(3, 1 / 9), np.full(17, 1 / 289)]
    mixed = (shares / shares.sum() + 1 / 20) / 2
    assert found == pytest.approx(1 / (0.25 / fit.df_params["arm"] + 0.75 / 19))
    assert 0.6 / (mixed @ mixed) < found < 1 / (mixed @ mixed)


def test_they_follow_constraints_and_outlast_the_data():
    data = clusters([6] * 20, 3)
    plain = build("y ~ arm", data, groups="k").fit(cov_type="jackknife")
    fixed = build("y ~ arm + z", data, groups="k", constraints="z = 0").fit()
    assert np.isinf(fixed.df_params).all()
    fixed.remove_data()
    fixed.use_t = True
    assert_allclose(fixed.df_params.drop("z"), plain.df_params)


@pytest.mark.parametrize("shift", [0.9, 1.5, 4.0])
def test_a_joint_test_of_means_is_hotellings(shift):
    y = shift + np.random.default_rng(1).normal(size=(9, 4))
    model = CompositeLikelihoodModel(y, specific="1")
    test = model.fit(cov_type="jackknife").wald_test(np.eye(4, 5))
    t_squared = 9 * y.mean(axis=0) @ linalg.solve(np.cov(y.T), y.mean(axis=0))
    exact = stats.f.sf(t_squared * 5 / (4 * 8), 4, 5)
    assert exact < 0.05 or test.pvalue > 0.05
    assert test.statistic == pytest.approx(t_squared / 4)
    assert test.pvalue == pytest.approx(exact, rel=1e-6 if exact < 0.05 else 0.3)


def test_a_joint_test_does_not_depend_on_the_coding():
    data = clusters([4] * 20).assign(arm=lambda d: np.digitize(d.k, [3, 9]))
    tables = [
        build(f"y ~ C(arm, {coding})", data, groups="k")
        .fit(cov_type="jackknife")
        .wald_test_terms(skip_single=True)
        .table.to_numpy(float)
        for coding in ("Treatment", "Sum")
    ]
    assert_allclose(*tables, rtol=1e-6)


def test_a_rare_level_leaves_the_selections_other_targets_alone():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"case": np.arange(400) % 2, "rare": 1 * (np.arange(400) < 5)})
    y = rng.normal(size=(400, 12))
    y[:, 1:8] = y[:, :1] + 0.2 * y[:, 1:8]
    names = [f"y{j}" for j in range(12)]
    data[names] = y
    chosen = build("~ case + rare", data, responses=names).select(rng=0)
    assert "cross-fitted" in notes(chosen)
    assert chosen.df_params["case"] > 200 and chosen.df_params["rare"] < 5


def test_few_units_give_the_sandwich_t_and_advice():
    fit = build("y ~ 1", clusters([5] * 3), groups="k").fit()
    assert fit.use_t and fit.df_params["Intercept"] == pytest.approx(2)
    assert "With 3 clusters, 'Intercept' has only 2 degrees" in notes(fit)
    assert not build("y ~ 1", clusters([5] * 3), groups="k").fit(use_t=False).use_t


def test_the_advice_follows_the_fewest_degrees_of_freedom():
    def advises(n_treated, **options):
        model = build("y ~ arm", clusters([2] * 300, n_treated), groups="k")
        return ADVICE in notes(model.fit(**options))

    assert advises(20) and not advises(150)
    assert not advises(20, cov_type="jackknife")


def test_only_covariates_of_whole_groups_are_limited_by_their_number():
    with pytest.raises(ValueError, match="6 independent ones cannot support 6"):
        build("y ~ z + C(k)", clusters([5] * 6), groups="k", terms="pairwise")
    with pytest.raises(ValueError, match="Too few"):
        build("y ~ C(z)", clusters([2] * 6), groups="k", terms="pairwise")
