"""The test of a structure against the unstructured model."""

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
