"""set_test against closed forms, exact tests and simulation."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from statsmodels_cl import CompositeLikelihoodModel, correlations, families
from statsmodels_cl._sets import parts
from statsmodels_cl._sets.normal_tails import JointNormal
from statsmodels_cl.exceptions import (
    DataWarning,
    EstimationError,
    MemoryLimitError,
    SelectionWarning,
)

SNPS = [f"rs{j}" for j in range(8)]
PARTS = ["all_terms", "selected", "squares", "largest"]


def study(n=600, seed=0):
    """Five linked SNPs and three others, which go with age and have gaps."""
    rng = np.random.default_rng(seed)
    age = rng.normal(50, 10, n)
    latent = rng.standard_normal((n, 8)) + np.outer(age - 50, rng.normal(0, 0.03, 8))
    latent[:, :5] += 1.5 * rng.standard_normal((n, 1))
    counts = np.where(
        rng.random((n, 8)) < 0.03, np.nan, np.digitize(latent, [0.3, 1.5])
    )
    case = 1 * (rng.random(n) < special.expit((age - 60) / 10 + 0.2 * latent[:, 6]))
    site = rng.choice(list("abc"), n)
    return pd.DataFrame(counts, columns=SNPS).assign(case=case, age=age, site=site)


DATA = study()


def build(data=DATA, formula="~ case + age", responses=None, **options):
    responses = responses or list(data.filter(regex="^rs"))
    options = {"family": families.Ordinal()} | options
    return CompositeLikelihoodModel.from_formula(
        formula, data, responses=responses, **options
    )


def row(*arguments, covariate="case", **options):
    return build(*arguments, **options).set_test(covariate).iloc[0]


def two_by_two(carriers, carrying_cases, cases=200, n=2000):
    case = np.arange(n) < cases
    start = cases - carrying_cases
    carries = (np.arange(n) >= start) & (np.arange(n) < start + carriers)
    return pd.DataFrame({"rs": 1 * carries, "case": 1 * case})


@pytest.mark.parametrize("family", [families.Ordinal(), sm.families.Binomial()])
def test_one_binary_response_has_pearsons_test(family):
    data = two_by_two(100, 62, cases=100, n=200)
    pearson = stats.chi2_contingency(pd.crosstab(data.rs, data.case), False).statistic
    found = row(data, "~ case", family=family)
    assert found.n_terms == 1
    assert_allclose(found[1:], stats.chi2.sf(pearson * 199 / 200, 1), rtol=1e-3)


@pytest.mark.parametrize("carriers, carrying", [(30, 0), (30, 8), (30, 12), (100, 30)])
def test_a_rare_allele_is_near_the_exact_test(carriers, carrying):
    counts = np.arange(carriers + 1)
    chances = stats.hypergeom.pmf(counts, 2000, 200, carriers)
    gaps = np.abs(10 * counts - carriers) - abs(10 * carrying - carriers)
    mid_p = chances @ ((gaps > 0) + (gaps == 0) / 2)
    found = row(two_by_two(carriers, carrying), "~ case").pvalue
    assert 0.8 < found / mid_p < (2 if mid_p > 1e-4 else 10)


def test_the_sum_is_the_robust_score_test_of_separate_regressions():
    rng = np.random.default_rng(1)
    n = 20_000
    z, x = rng.standard_normal((2, n))
    x += z
    cluster = np.arange(n) // 2
    weights = rng.uniform(1, 3, n)
    y = np.outer(z, [1, -1, 0]) + (1 + np.abs(x))[:, None] * rng.standard_normal((n, 3))
    y = (y + 0.02 * x[:, None] + rng.standard_normal((n, 1))[cluster]) * [1, 2, 3]
    data = pd.DataFrame(y).add_prefix("rs").assign(x=x, z=z, g=cluster, w=weights)
    fits = [sm.WLS(own, sm.add_constant(z), weights).fit() for own in (x, *y.T)]
    total = sum(fit.resid / fit.scale for fit in fits[1:])
    scores = np.bincount(cluster, weights * fits[0].resid * total)
    options = {"family": families.Gaussian(), "groups": "g", "sample_weights": "w"}
    found = row(data, "~ x + z", covariate="x", **options)
    z_value = stats.norm.isf(found.all_terms / 2)
    assert_allclose(z_value, abs(scores.sum()) / np.linalg.norm(scores), rtol=2e-3)


def test_the_selected_composition_is_near_the_best_of_all():
    data = DATA.dropna()
    y = data[SNPS].to_numpy()
    residuals = (y - y.mean(axis=0)) / y.var(axis=0)
    covariance = np.cov(residuals.T) * (1 + 8 / len(y) * np.eye(8))
    compositions = np.array(list(product([0, 1], repeat=8)))[1:]
    variances = (compositions @ covariance * compositions).sum(axis=1)
    variances /= (compositions @ y.var(axis=0) ** -1) ** 2
    good = compositions[variances < 1.05 * variances.min()]
    assert not good.all(axis=1).any()
    sets = {j: np.array(SNPS)[kept > 0] for j, kept in enumerate(good)}
    model = build(data, "~ case", family=families.Gaussian())
    selected = model.set_test("case").selected.iloc[0]
    assert np.isclose(model.set_test("case", sets).all_terms, selected).any()


@pytest.mark.parametrize("value", [1.0, 2.5, 6.0])
def test_the_largest_of_exchangeable_normals(value):
    def beyond(shared):
        ends = (value + np.array([-1, 1]) * 0.8 * shared) / 0.6
        inside = 10 * np.log1p(-min(special.ndtr(-ends).sum(), 1 - 1e-16))
        return -np.expm1(inside) * stats.norm.pdf(shared)

    exact = 2 * integrate.quad(beyond, 0, 10, epsabs=0)[0]
    root = np.c_[np.full(10, 0.8), 0.6 * np.eye(10)]
    assert_allclose(JointNormal(root).largest_tail(value), exact, rtol=0.06)


@pytest.mark.parametrize("value", [0.5, 6.0, 20.0, 200.0])
def test_the_sum_of_squares_against_its_closed_form(value):
    """Two normals that each stand twice, and two others, sum to two exponentials."""
    root = np.eye(4)[[0, 0, 1, 1, 2, 3]]
    exact = 2 * np.exp(-value / 4) - np.exp(-value / 2)
    assert_allclose(JointNormal(root).squares_tail(value), exact, rtol=0.07)


def test_the_combination_of_independent_parts_is_uniform():
    rng = np.random.default_rng(0)
    simulated = parts._simulated_pvalues(np.split(np.eye(5), [1, 2]))
    z = rng.standard_normal((5, 3000)) ** 2
    pvalues = [
        *stats.chi2.sf(z[:2], 1),
        stats.chi2.sf(z[2:].sum(axis=0), 3),
        1 - stats.chi2.cdf(z[2:].max(axis=0), 1) ** 3,
    ]
    combined = [parts._combined(own, simulated) for own in np.transpose(pvalues)]
    assert stats.kstest(combined, "uniform").statistic < 0.04


@pytest.mark.parametrize("n, size, frequency", [(1000, 10, 0.01), (60, 100, 0.4)])
@pytest.mark.slow
def test_null_sets_of_rare_alleles_or_of_many_terms(n, size, frequency):
    rng = np.random.default_rng(2)
    count = 150
    counts = rng.binomial(2, frequency, (n, count * size))
    case = 1 * (np.arange(n) < max(n / 10, 30))
    model = CompositeLikelihoodModel(counts, case, family=families.Ordinal())
    sets = dict(enumerate(np.reshape(model.term_names, (count, size))))
    table = model.set_test("x1", sets)[["all_terms", "squares", "pvalue"]]
    for _, pvalues in table.items():
        assert abs(stats.norm.isf(pvalues.clip(upper=0.999)).std() - 1) < 0.2
        assert (pvalues < 0.05).mean() < 0.11


def test_a_huge_effect_has_a_pvalue_above_zero():
    data = two_by_two(5000, 5000, cases=5000, n=10_000).assign(
        rs2=lambda d: d.index % 2, rs3=lambda d: d.rs.mask(d.index % 5 == 0, 0)
    )
    found = row(data, "~ case")
    assert (found > 0).all() and found.pvalue < 1e-290


def test_squares_and_largest_do_not_depend_on_the_allele():
    plain = row()
    flipped = row(DATA.assign(rs1=2 - DATA.rs1, rs6=2 - DATA.rs6))
    assert_allclose(flipped[PARTS[2:]], plain[PARTS[2:]], rtol=1e-6)
    assert abs(flipped.all_terms / plain.all_terms - 1) > 0.1


def test_forms_of_one_study_give_one_result():
    plain = row()
    long = DATA.reset_index().melt(["index", "case", "age"], SNPS, "snp", "y")
    for other in [
        row(DATA[::-1]),
        row(
            DATA.assign(age=1e4 * DATA.age + 1e6, case=DATA.case.map({0: "b", 1: "a"}))
        ),
        row(specific="case + age"),
        row(terms="pairwise"),
        row(DATA.assign(w=3.0), sample_weights="w"),
        CompositeLikelihoodModel.from_formula(
            "y ~ case + age",
            long,
            groups="index",
            time="snp",
            family=families.Ordinal(),
        )
        .set_test("case")
        .iloc[0],
    ]:
        assert_allclose(other, plain, rtol=1e-4)


def test_copies_count_and_clusters_do_not():
    twice = pd.concat([DATA, DATA]).reset_index()
    assert_allclose(row(DATA.assign(n=2), freq_weights="n"), row(twice), rtol=1e-4)
    assert_allclose(row(twice, groups="index")[PARTS], row()[PARTS], rtol=0.15)


def test_a_factor_is_tested_whole_whatever_its_coding():
    formulas = "~ site + age", "~ C(site, Sum) + age", "~ C(site, Helmert) + age"
    first, *others = (row(DATA, own, covariate="site") for own in formulas)
    for other in others:
        assert_allclose(other[PARTS[:3]], first[PARTS[:3]], rtol=1e-6)
    shifted = DATA.assign(
        rs7=DATA.rs7.where((DATA.site != "c") | (DATA.index % 2 > 0), 0)
    )
    assert (
        first.pvalue > 0.01 > 1e3 * row(shifted, formulas[0], covariate="site").pvalue
    )


def test_a_variable_is_tested_with_its_interactions():
    modified = DATA.assign(rs7=1 * ((DATA.case == 1) == (DATA.site == "a")))
    model = build(modified, "~ case * site")
    assert model.set_test("case").largest.iloc[0] < 1e-20
    assert model.set_test("case:site").largest.iloc[0] < 1e-20


def test_sets_and_workers_do_not_bear_on_each_other(capsys):
    sets = {"linked": SNPS[4::-1], 7: ["rs5", "rs6", "rs5"], "one": "rs7", "none": []}
    table = build().set_test("case", sets)
    assert list(table) == ["n_terms", *PARTS, "pvalue"]
    assert table.n_terms.to_dict() == {"linked": 5, 7: 2, "one": 1, "none": 0}
    assert table.loc["none"][1:].isna().all()
    assert_allclose(table.loc["linked"], row(responses=SNPS[:5]), rtol=1e-4)
    in_parallel = build().set_test("case", pd.Series(sets), n_jobs=2, progress=True)
    pd.testing.assert_frame_equal(in_parallel, table)
    assert "Testing sets" in capsys.readouterr().err


def test_the_weights_of_terms_apply_to_the_sums():
    weighted = row(weights=[1, 1, 1, 1, 1, 0, 2, 1])
    without = DATA.drop(columns="rs5")
    with pytest.warns(DataWarning, match="identical"):
        doubled = row(without.assign(rs8=DATA.rs6))
    assert weighted.n_terms == 7
    assert_allclose(weighted.all_terms, doubled.all_terms, rtol=1e-2)
    assert_allclose(weighted.squares, row(without).squares, rtol=1e-4)


def test_a_constant_snp_is_left_out_with_one_warning():
    data = DATA.assign(rs8=0, rs9=2)
    with pytest.warns(
        DataWarning, match="'rs8', 'rs9' is constant.*left out"
    ) as caught:
        model = pickle.loads(pickle.dumps(build(data)))
    assert len(caught) == 1 and model.term_names == SNPS
    table = model.set_test("case", {"all": [*SNPS, "rs8"], "empty": ["rs9"]})
    assert_allclose(table.loc["all"], row())
    assert table.n_terms["empty"] == 0
    fit = model.fit()
    assert_allclose(fit.params, build().fit().params)
    assert "'rs8', 'rs9' is constant" in str(fit.summary())
    assert list(fit.predict(data[:2])) == SNPS


def test_a_constant_event_counts_only_under_a_shared_intercept():
    data = DATA.assign(rs8=0)
    options = {"family": sm.families.Binomial(), "trials": 2}
    with pytest.warns(DataWarning, match="Remove it"):
        shared = build(data, **options)
    with pytest.warns(DataWarning, match="left out"):
        own = build(data, specific="1", **options)
    assert (len(shared.term_names), len(own.term_names)) == (9, 8)
    assert_allclose(shared.set_test("case"), own.set_test("case"), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"terms": ["rs0", "rs8"]},
        {"weights": np.ones(9)},
        {"correlation": correlations.Factor("F =~ rs8 + " + " + ".join(SNPS))},
        {"correlation": correlations.Exponential(np.arange(9.0))},
    ],
)
def test_a_constant_response_that_is_named_is_refused(options):
    if "correlation" in options:
        options = {"family": families.Ordinal(**options), "terms": "pairwise"}
    with pytest.raises(ValueError, match="'rs8' is constant"):
        build(DATA.assign(rs8=0), **options)


def test_a_mirror_does_not_cancel_its_snp():
    mirrored = DATA.assign(rs8=(2 - DATA.rs6).mask(DATA.index % 50 == 0))
    for weighting in "binary", "real":
        with pytest.warns(SelectionWarning, match="'rs8' mirrors 'rs6'"):
            chosen = build(mirrored, "~ case").select(weighting=weighting, rng=0)
        plain = build(DATA, "~ case").select(weighting=weighting, rng=0)
        for found in chosen, pickle.loads(pickle.dumps(chosen)):
            assert_allclose(found.summary_frame()[:1], plain.summary_frame()[:1], 1e-4)
            assert found.frequencies["rs8"] == 0
    exact = build(DATA.assign(rs8=2 - DATA.rs6))
    table = exact.set_test("case", {"all": [*SNPS, "rs8"], "pair": ["rs6", "rs8"]})
    assert_allclose(table.selected["all"], row().selected, rtol=1e-4)
    assert table.all_terms["pair"] == 1
    assert_allclose(
        table.loc["pair", PARTS[1:]], row(responses=["rs6"]).pvalue, rtol=1e-2
    )


def test_strong_negative_linkage_is_no_mirror():
    nearly = DATA.assign(rs8=(2 - DATA.rs6).mask(DATA.index % 50 == 0, 1))
    assert (build(nearly, "~ case").select(rng=0).model.weights == 1).all()


def test_an_allele_that_a_covariate_explains_is_not_tested():
    data = DATA.assign(rs8=1 * (DATA.age == DATA.age.max()))
    assert_allclose(row(data), row(), rtol=1e-4)


def test_the_summary_of_a_selection_points_to_the_test():
    text = " ".join(str(build(DATA, "~ case").select(rng=0).summary()).split())
    assert "more power only if the terms share the effect" in text
    assert "set_test()" in text


def test_what_cannot_be_tested_is_refused():
    long = DATA.reset_index().melt(["index", "case"], SNPS, "snp", "y")
    long["t"] = long.snp.str[2:].astype(int)
    by_formula = CompositeLikelihoodModel.from_formula
    for model, arguments, message in [
        (build(), ["Case"], "not a covariate.*'case', 'age'"),
        (build(), ["case", ["rs0"]], "sets must map"),
        (build(), ["case", {}], "sets must map"),
        (build(), ["case", {"a": []}], "No set has a response"),
        (build(), ["case", {"a": ["rs0", "rs99"]}], "'rs99', which is not"),
        (build(constraints="age = 0"), ["case"], "constraints"),
        (by_formula("y ~ case", long, groups="index", terms="pairwise"), ["case"], "rows of"),
        (
            build(DATA[SNPS].gt(0).assign(case=DATA.case), "~ case",
                  family=families.Ising(), terms="conditional"),
            ["case"],
            "needs margins",
        ),
    ]:  # fmt: skip
        with pytest.raises(ValueError, match=message):
            model.set_test(*arguments)
    with pytest.raises(TypeError, match="one name"):
        build().set_test(["case"])
    with pytest.raises(EstimationError, match="'t' cannot be tested"):
        by_formula("y ~ t", long, groups="index", time="snp").set_test("t")
    with pytest.raises(MemoryLimitError, match="smaller sets"):
        build(memory_limit=4e-4).set_test("case")
