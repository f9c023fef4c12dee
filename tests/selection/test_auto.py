"""Quick, seeded versions of the study in benchmarks/selection_study.py."""

import numpy as np
import pytest
from cases import (
    CASES,
    exchangeable,
    location_model,
    normals,
    paper_covariance,
    to_long,
)
from numpy.testing import assert_allclose
from scipy import linalg, stats

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._selection.selecting import candidates_behind
from statsmodels_cl.exceptions import SelectionWarning


def squared_error(covariance, n, samples, method="auto"):
    """n times the mean squared error. It is exact given the weights, which for
    normal data are independent of the means."""
    errors = []
    for seed in range(samples):
        rng = np.random.default_rng(seed)
        w = (
            CompositeLikelihoodModel(normals(rng, n, covariance))
            .select(method, rng=rng)
            .weights
        )
        errors.append(w @ covariance @ w / w.sum() ** 2)
    return np.mean(errors)


@pytest.mark.parametrize(("rho", "target"), [(0.9, 0.94), (0.5, 0.90)])
def test_figure_one_is_nearly_as_efficient_as_the_mle(rho, target):
    covariance = paper_covariance(250, rho)
    assert (
        1 / np.linalg.inv(covariance).sum() / squared_error(covariance, 50, 5) > target
    )


@pytest.mark.slow
def test_better_than_the_paper_and_all_terms_in_a_cell_of_table_one():
    covariance = paper_covariance(30, 0.9)
    assert (
        squared_error(covariance, 25, 20)
        < squared_error(covariance, 25, 20, "cls1")
        < covariance.mean()
    )


@pytest.mark.parametrize(("n", "target"), [(40, 0.85), (200, 0.95)])
@pytest.mark.slow
def test_near_the_best_subset_with_blocks_and_unequal_variances(n, target):
    sizes, rhos = np.array([12, 6, 8]), np.array([0.8, 0.5, 0.0])
    counts = np.indices(sizes + 1).reshape(3, -1).T[1:]
    best = (
        (counts + rhos * counts * (counts - 1)).sum(axis=1) / counts.sum(axis=1) ** 2
    ).min()
    blocks = linalg.block_diag(*map(exchangeable, sizes, rhos))
    assert best / squared_error(blocks, n, 15) > target
    variances = np.geomspace(1, 30, 20)
    best = (variances.cumsum() / np.arange(1, 21) ** 2).min()
    assert best / squared_error(np.diag(variances), n, 15) > target


@pytest.mark.parametrize(
    "covariance",
    [np.eye(20), exchangeable(20, 0.4), linalg.toeplitz(0.6 ** np.arange(20))],
)
@pytest.mark.slow
def test_no_harm_where_there_is_nothing_to_gain(covariance):
    assert covariance.mean() / squared_error(covariance, 40, 20) > 0.95


def test_exchangeable_pairs_are_kept_and_the_summary_says_so():
    kept = []
    for seed in range(12):
        y = normals(np.random.default_rng(seed), 50, exchangeable(8, 0.5))
        model = CompositeLikelihoodModel(
            y, np.empty((50, 0)), family=families.Gaussian(1.0), terms="pairwise"
        )
        chosen = model.select(rng=seed)
        kept.append(len(chosen.selected) == 28)
        assert ("all terms are kept" in chosen.summary().extra_txt) == kept[-1]
        assert chosen.target == ["rho"] and len(chosen.stable_set()) == 28
        if kept[-1]:
            assert_allclose(chosen.cov_params(), chosen.cov_jackknife)
    assert sum(kept) >= 10


@pytest.mark.slow
def test_cross_fitted_intervals_cover_where_the_papers_do_not():
    covariance, coverage = paper_covariance(30, 0.5), {}
    for method, cov_type in ("auto", None), ("cls1", "crossfit"), ("cls1", None):
        chances = []
        for seed in range(40):
            chosen = location_model(seed, 25, 30, 0.5).select(
                method, cov_type=cov_type, rng=seed
            )
            w, (low, high) = chosen.weights, chosen.conf_int().loc["Intercept"]
            sd = np.sqrt(w @ covariance @ w / 25) / w.sum()
            chances.append(2 * stats.norm.cdf((high - low) / 2 / sd) - 1)
        coverage[method, cov_type] = np.mean(chances)
    assert (
        0.92 < coverage["auto", None] < 0.98
        and 0.92 < coverage["cls1", "crossfit"] < 0.98
    )
    assert coverage["cls1", None] < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["skewed", "ordinal", "regression"])
def test_intervals_cover(kind):
    covariance, covered, squares = paper_covariance(10, 0.8), [], []
    for seed in range(250):
        rng = np.random.default_rng(seed)
        x, latent = rng.standard_normal((80, 1)), normals(rng, 80, covariance)
        if kind == "skewed":
            model = CompositeLikelihoodModel(
                stats.expon.ppf(stats.norm.cdf(latent)) - 0.5
            )
        elif kind == "ordinal":
            y = np.digitize(0.5 * x + latent, [-0.3, 0.8])
            model = CompositeLikelihoodModel(y, x, family=families.Ordinal())
        else:
            model = CompositeLikelihoodModel(0.5 * x + latent, np.c_[x, np.ones(80)])
        row = (
            model.select(sweeps=20, cov_kwds={"folds": 5}, rng=rng)
            .summary_frame()
            .iloc[0]
        )
        covered.append(row.ci_lower < 0.5 < row.ci_upper)
        squares.append(((row.coef - 0.5) / row.std_err) ** 2)
    # Three Monte Carlo errors from the 93.5% that all terms cover on the skewed data.
    assert np.mean(covered) > 0.888 and 0.7 < np.mean(squares) < 1.45


def test_permuted_genotypes(asthma):
    snps, rng, runs = list(asthma.columns[6:]), np.random.default_rng(0), []
    for _ in range(100):
        case = rng.permutation(asthma.casecontrol.to_numpy())
        chosen = CompositeLikelihoodModel(
            asthma[snps], case, family=families.Ordinal()
        ).select(rng=rng)
        runs.append(
            [chosen.params["x1"], chosen.full.params["x1"], chosen.pvalues["x1"]]
        )
    selected, everything, pvalues = np.array(runs).T
    assert selected.std() < 0.85 * everything.std() and (pvalues < 0.05).sum() <= 11


@pytest.mark.slow
def test_a_bootstrap_that_reselects_is_wider_than_one_that_does_not():
    model, options = location_model(0, 25, 30, 0.3), {"cov_type": "bootstrap", "rng": 0}
    again = model.select("cls1", cov_kwds={"replicates": 80}, **options)
    fixed = model.select(
        "cls1", cov_kwds={"replicates": 80, "reselect": False}, **options
    )
    assert again.bse["Intercept"] > 1.3 * fixed.bse["Intercept"]
    assert "count the cost" in again.summary().extra_txt
    assert "hold the composition fixed" in fixed.summary().extra_txt


def test_clusters_stay_whole_in_folds():
    y = location_model(0, 40, 20).endog
    tripled = CompositeLikelihoodModel(
        np.tile(y, (3, 1)), groups=np.tile(np.arange(40), 3)
    )
    chosen, expected = tripled.select(rng=0), CompositeLikelihoodModel(y).select(rng=0)
    assert chosen.selected == expected.selected
    assert_allclose(chosen.bse, expected.bse)


def test_tests_use_the_cross_fitted_covariance_and_t():
    chosen = location_model(0, 30).select(rng=0)
    estimate, error = chosen.params["Intercept"], chosen.bse["Intercept"]
    pvalue = 2 * stats.t.sf(abs(estimate / error), chosen.df_resid)
    assert chosen.cov_type == "crossfit" and 10 < chosen.df_resid <= 29
    assert chosen.t_test("Intercept = 0").pvalue == pytest.approx(pvalue)
    assert chosen.wald_test("Intercept = 0").pvalue == pytest.approx(pvalue)
    assert chosen.conf_int().loc["Intercept", 1] == pytest.approx(
        estimate + stats.t.ppf(0.975, chosen.df_resid) * error
    )


def test_a_penalty_gives_sparsity_even_without_gain():
    model = CompositeLikelihoodModel(
        np.random.default_rng(0).standard_normal((100, 20))
    )
    sizes = [
        len(model.select(penalty=penalty, rng=0).selected)
        for penalty in (None, "hqc", "bic", 10)
    ]
    assert sizes[0] == 20 and sizes == sorted(set(sizes), reverse=True)


@pytest.mark.parametrize("rule", ["min", "threshold", "stable", "frequency"])
def test_auto_takes_every_rule(rule):
    chosen = location_model(0, 100, 20).select(rule=rule, rng=0)
    assert chosen.weights[16:].min() > 0.8 and chosen.weights[:16].sum() < 3
    assert (set(chosen.weights) <= {0, 1}) == (rule != "frequency")


def test_few_units_are_warned_of():
    with pytest.warns(SelectionWarning, match="only 12 independent units"):
        chosen = location_model(0, n=12).select(rng=0)
    assert "cannot be trusted" in chosen.summary().extra_txt


@pytest.mark.parametrize(
    ("name", "term", "alone"),
    [
        ("logit", "b", "b ~ x"),
        ("gaussian", "c", "c ~ x"),
        ("poisson", "a", "a ~ x"),
        ("written", "a", None),
        ("probit-exchangeable-pairwise", "b,d", "b + d ~ x"),
        ("gaussian-exchangeable-pairwise", "a,c", "a + c ~ x"),
    ],
)
def test_term_estimates_are_fits_of_one_term(name, term, alone):
    case = CASES[name]
    data = case.data().assign(family=np.arange(150) // 2)
    table = case.model(data, groups="family").fit().term_estimates()
    single = (
        (case if alone else CASES["gaussian"])
        .model(data, alone or "a ~ x", groups="family")
        .fit()
    )
    assert_allclose(
        table.loc[term, ["x", "se(x)"]],
        [single.params["x"], single.bse["x"]],
        rtol=1e-5,
    )


def test_term_estimates_hold_what_one_term_cannot_identify():
    fit = CASES["gaussian-unstructured-conditional"].model(specific="1").fit()
    table = fit.term_estimates()
    assert ((table["x"] - 0.5).abs() < 4 * table["se(x)"]).all()


def test_term_estimates_give_the_part_of_the_target_that_a_term_identifies():
    case = CASES["gaussian"]
    model = case.model(
        to_long(case.data()), "y ~ x + C(visit)", groups="id", time="visit"
    )
    table = model.fit().term_estimates()
    assert list(table["Intercept"].notna()) == [True, False, False, False]
    columns = ["x", "se(x)"]
    assert_allclose(table[columns], case.model().fit().term_estimates()[columns])


def test_a_term_without_a_finite_estimate_is_named():
    data = CASES["probit"].data()
    data["a"] = data.x > 0
    with pytest.warns(UserWarning, match="'a' has no finite estimate"):
        table = CASES["probit"].model(data).fit().term_estimates()
    assert list(table["x"].isna()) == [True, False, False, False]


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(200, 5), (30, 30), (30, 150)])
def test_homogeneity_test_has_the_right_size(n, d):
    pvalues = [
        location_model(seed, n, d, 0.5).fit().homogeneity_test().pvalue
        for seed in range(200)
    ]
    assert 0.015 <= np.mean(np.array(pvalues) < 0.05) <= 0.095
    assert 0.4 < np.mean(pvalues) < 0.6


def test_homogeneity_of_two_terms_is_a_paired_test():
    y = location_model(0, 2000, 5).endog[:, :2] + np.array([0, 0.03])
    test = CompositeLikelihoodModel(y).fit().homogeneity_test()
    assert test.pvalue == pytest.approx(stats.ttest_rel(*y.T).pvalue, rel=0.03)


def test_the_summary_warns_when_terms_disagree():
    warned = []
    for shift in 0, 0.8:
        for seed in range(5):
            y = location_model(seed, 100).endog + shift * (np.arange(10) == 9)
            chosen = CompositeLikelihoodModel(y).select(rng=0)
            warned.append("The terms disagree" in chosen.summary().extra_txt)
            assert warned[-1] == (chosen.homogeneity_test().pvalue < 0.05)
    assert all(warned[5:]) and sum(warned[:5]) <= 2


def test_far_pairs_are_not_mistaken_for_information_on_rho():
    """They inform the scale, which under all pairs moves with rho."""
    family, lags = families.Gaussian(correlation="ar1"), []
    for seed in range(5):
        y = normals(
            np.random.default_rng(seed), 400, linalg.toeplitz(0.6 ** np.arange(7))
        )
        model = CompositeLikelihoodModel(
            y, np.empty((400, 0)), family=family, terms="pairwise"
        )
        chosen = model.select(criterion="data", rng=seed)
        first, second = np.triu_indices(7, 1)
        lags.append(chosen.weights[second - first == 1].mean())
        assert chosen.bse["rho"] < chosen.full.bse["rho"]
    assert np.mean(lags) > 0.85


def test_estimated_separate_scales_do_not_pass_for_a_gain():
    covariance, errors = exchangeable(15, 0.5), []
    for seed in range(15):
        y = normals(np.random.default_rng(seed), 50, covariance)
        model = CompositeLikelihoodModel(y, family=families.Gaussian("separate"))
        w = model.select(rng=seed).weights
        errors.append(w @ covariance @ w / w.sum() ** 2)
    assert covariance.mean() / np.mean(errors) > 0.97


def test_a_rare_allele_is_not_taken_for_as_precise_as_a_common_one():
    """A probit slope's variance is in proportion to p (1 - p) / density^2."""
    chances = np.resize([0.04, 0.1, 0.4], 21)
    cuts = stats.norm.isf(chances)
    variances = chances * (1 - chances) / stats.norm.pdf(cuts) ** 2
    gaps = []
    for seed in range(20):
        latent = np.random.default_rng(seed).standard_normal((200, 21))
        case = np.arange(200)[:, None] % 2
        model = CompositeLikelihoodModel(
            1 * (latent > cuts), case, family=families.Ordinal()
        )
        record = model.select(rng=0)._record
        criterion = candidates_behind(record).criterion(record.settings)
        alone = np.array([criterion(one) for one in np.eye(21)])
        gaps.append(alone[0::3].mean() - alone[2::3].mean())
    assert np.mean(gaps) == pytest.approx(np.log(variances[0] / variances[2]), abs=0.15)


def test_the_summary_warns_of_selecting_for_dependence_in_a_small_sample():
    model = CASES["gaussian-ar1-pairwise"].model()
    for target in "rho", "x":
        chosen = model.select(target=target, criterion="data", penalty=5, rng=0)
        notes = chosen.summary().extra_txt
        assert ("dependence parameter can bias" in notes) == (target == "rho")
