"""The test of a structure against the unstructured model."""

import re

import numpy as np
import pytest
from cases import CASES
from factors import (
    LAVAAN,
    exactly,
    implied,
    items_of,
    latent,
    likert,
    normal_model,
    ordinal_model,
    statements_for,
)
from scipy import stats

from statsmodels_cl import correlations, families
from statsmodels_cl._estimation.linear import Solver
from statsmodels_cl._inference import misfit
from statsmodels_cl.exceptions import BoundaryWarning, DataWarning, MemoryLimitError


def lavaan_case(name, bfi, **options):
    case = LAVAAN["models"][name]
    data = bfi[items_of(case["model"])].dropna().head(case["nobs"])
    return ordinal_model(data, case["model"], **options)


def test_it_is_near_lavaans_where_that_works(bfi):
    assert lavaan_case("one", bfi).fit().goodness_of_fit().pvalue == pytest.approx(
        0.568, abs=0.02
    )


def test_its_degrees_of_freedom_are_positive_where_lavaans_are_not(bfi):
    found = lavaan_case("two", bfi).fit().goodness_of_fit()
    larger = lavaan_case(
        "two", bfi, family=families.Ordinal(correlation="unstructured")
    )
    general = larger.fit().compare_lr_test(lavaan_case("two", bfi).fit())
    assert 1 < found.df <= 34 and found.pvalue < 1e-100
    assert (found.statistic, found.df) == pytest.approx(
        (general.statistic, general.df), 0.05
    )


def in_clusters(seed):
    """Each unit has a twin in its cluster, and a weight."""
    data = likert(seed, 250).assign(w=np.arange(250) % 3 + 1.0)
    return ordinal_model(
        data.loc[data.index.repeat(2)].reset_index(), groups="index", sample_weights="w"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [lambda seed: normal_model(latent(seed, 150)), in_clusters]
)
@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.BoundaryWarning")
def test_a_true_model_gives_uniform_pvalues(model):
    pvalues = np.array(
        [model(seed).fit().goodness_of_fit().pvalue for seed in range(150)]
    )
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001
    assert (pvalues < 0.05).mean() < 0.11


def test_exact_and_wrong_correlations():
    matrix = implied()
    assert normal_model(exactly(matrix)).fit().goodness_of_fit().statistic < 1e-6
    matrix.loc["a3", "b4"] = matrix.loc["b4", "a3"] = 0.45
    assert ordinal_model(likert(0, 500, matrix)).fit().goodness_of_fit().pvalue < 1e-3


def test_other_structures_are_tested_too():
    case = CASES["probit-ar1-pairwise"]
    data = case.data(n=1500)
    assert case.model(data).fit().goodness_of_fit().pvalue > 0.001
    assert (
        case.model(data, family=families.Ordinal()).fit().goodness_of_fit().pvalue
        < 1e-6
    )


def test_a_common_factor_in_the_weights_changes_nothing():
    model = ordinal_model(likert())
    weights = np.r_[0, np.resize([1, 2], 27)]
    first, second = (model.fit(c * weights).goodness_of_fit() for c in (1, 7))
    assert (first.statistic, first.df) == pytest.approx(
        (second.statistic, second.df), 1e-6
    )


def test_empty_cells_get_a_warning_and_still_a_test():
    data = likert()
    fit = ordinal_model(data.assign(a3=data.a4 > 0, a4=data.a4 > 2)).fit()
    with pytest.warns(BoundaryWarning, match=r"rho\[a3,a4\].*rough guide"):
        found = fit.goodness_of_fit()
    assert found.df >= 1 and found.pvalue < 0.05


def test_what_cannot_be_tested():
    case = CASES["probit-exchangeable-pairwise"]
    by_unit = families.Ordinal(correlation=correlations.Exchangeable("~ x"))
    for fit, message in [
        (ordinal_model(likert(), "A =~ a1 + a2 + a3").fit(), "no degrees of freedom"),
        (CASES["probit-unstructured-pairwise"].model().fit(), "no degrees of freedom"),
        (CASES["probit"].model().fit(), "no correlation structure"),
        (case.model(family=by_unit).fit(), "differ from unit to unit"),
        (case.model().fit([1, 1, 1, 1, 1, -0.1]), "negative"),
        (
            case.model(terms="marginal+pairwise").fit(weights=np.r_[[1] * 4, [0] * 6]),
            "No pair",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.goodness_of_fit()
    with pytest.warns(Warning, match="onverge"):
        fit = ordinal_model(likert()).fit(maxiter=1)
    with pytest.raises(ValueError, match="converged"):
        fit.goodness_of_fit()


def test_blocks_of_units_are_pointed_out():
    fit = ordinal_model(likert()).fit(
        cov_type="jackknife", cov_kwds={"delete": 5, "block": True}
    )
    with pytest.warns(DataWarning, match="independent"):
        fit.goodness_of_fit()


def test_a_test_that_would_not_fit_in_memory_is_refused():
    fit = ordinal_model(
        likert(0, 2000, implied(n_factors=5)),
        statements_for(implied(n_factors=5).columns),
        memory_limit=0.015,
    ).fit()
    with pytest.raises(MemoryLimitError, match="190 correlations"):
        fit.goodness_of_fit()


def booklets(data, in_both):
    """But for a few, units lack either the first or the last three items."""
    data = data.astype(float)
    data.iloc[in_both::2, :3] = np.nan
    data.iloc[in_both + 1 :: 2, -3:] = np.nan
    return data


def shown_srmr(fit):
    return float(re.search(r"SRMR: +(\S+)", str(fit.summary()))[1])


def test_thin_pairs_are_left_out_as_if_they_were_no_terms():
    data = booklets(likert(0, 600), 8)
    model = ordinal_model(data)
    pairs = [tuple(name.split(",")) for name in model.term_names]
    thick = [(a, b) for a, b in pairs if len(data[[a, b]].dropna()) > 8]
    fit, without = model.fit(), ordinal_model(data, terms=thick).fit()
    found, expected = fit.goodness_of_fit(), without.goodness_of_fit()
    assert tuple(found) == pytest.approx(tuple(expected), 1e-5)
    assert "without 9 thinly" in found.name and "without" not in expected.name
    assert shown_srmr(fit) == pytest.approx(shown_srmr(without), abs=1e-3)


def test_a_pair_with_one_row_in_its_table_is_left_out():
    data = likert(0, 600).assign(a1=lambda d: 1 * (d.a1 > 0))
    with pytest.warns(DataWarning, match="skip logic"):
        fit = ordinal_model(data.assign(a2=data.a2.where(data.a1 == 1))).fit()
    assert "without 1 thinly" in fit.goodness_of_fit().name


def test_the_srmr_counts_each_pair_by_its_units():
    data = booklets(latent(0, 1500), 100)
    fit = normal_model(data).fit()
    family = families.Gaussian("separate", "unstructured")
    gaps = normal_model(data, family=family).fit().correlation() - fit.correlation()
    counts = np.triu(data.notna().T @ (1 * data.notna()))
    expected = np.sqrt(np.average(gaps**2, weights=counts))
    assert shown_srmr(fit) == pytest.approx(expected, abs=6e-5)


def test_constraints_on_the_margins_hold_in_both_models():
    data = likert(0, 600)
    tied = [f"a1:{cut} = b1:{cut}" for cut in ("0/1", "1/2", "2/3")] + ["a2:0/1 = -0.5"]
    fit = ordinal_model(data, constraints=tied).fit()
    family = families.Ordinal(correlation="unstructured")
    larger = ordinal_model(data, family=family, constraints=tied).fit()
    assert fit.goodness_of_fit().pvalue == pytest.approx(
        larger.compare_lr_test(fit).pvalue, abs=0.03
    )


@pytest.mark.parametrize(("spread", "n"), [(30.0, 40), (1.0, 40), (30.0, 10)])
def test_the_matched_moments_against_sums_over_pairs_of_units(spread, n):
    rng = np.random.default_rng(0)
    size = 12
    scores = np.linalg.qr(rng.standard_normal((40, size)))[0][:n].T
    scores *= np.geomspace(1, spread, size)[:, None]
    solver = Solver(np.eye(size), np.ones(size, bool))
    basis = misfit.tangent_basis(solver, np.eye(size)[:, :2])
    centred = (scores - scores.mean(axis=1, keepdims=True))[2:]
    products = centred.T @ centred * n / (n - 1)
    mean = np.trace(products)
    half_variance = 2 * (np.triu(products, 1) ** 2).sum() * (n - 1) / n
    df = min(mean**2 / half_variance, size - 2)
    assert (df == size - 2) == (spread == 1)  # no more than there are constraints
    scores -= scores.mean(axis=1, keepdims=True)
    projected = scores - basis @ (basis.T @ scores)
    found = misfit.matched_ratio(3.0, scores, projected, np.ones(n), size - 2)
    assert found == pytest.approx((3 * df / mean, df))
