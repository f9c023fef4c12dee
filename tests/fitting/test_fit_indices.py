"""CFI, TLI, RMSEA and omega, against normal theory on the latent values and simulation."""

import numpy as np
import pandas as pd
import pytest
from factors import (
    ONE,
    SCALAR,
    TWO,
    cut,
    exactly,
    grouped_model,
    implied,
    items_of,
    latent,
    latent_in_groups,
    likert,
    mixed,
    normal_model,
    ordinal_model,
)
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.families import Poisson

from statsmodels_cl import correlations, families, polychoric
from statsmodels_cl.exceptions import DataWarning

AS_ONE = TWO.replace("; B =~", " +")


def test_normal_items_have_the_textbook_indices():
    data = latent(n=4000)
    fit = normal_model(data, AS_ONE, terms="sequential").fit()
    saturated = (
        -len(data) / 2 * (np.linalg.slogdet(2 * np.pi * data.cov(ddof=0))[1] + 8)
    )
    misfit = 2 * (saturated - fit.llf) - 20
    baseline = -len(data) * np.linalg.slogdet(data.corr())[1] - 28
    gaps = (data.corr() - fit.correlation()).to_numpy()[np.triu_indices(8)]
    expected = {
        "cfi": 1 - misfit / baseline,
        "tli": 1 - (misfit / 20) / (baseline / 28),
        "rmsea": np.sqrt(misfit / 20 / len(data)),
        "srmr": np.sqrt(np.mean(gaps**2)),
    }
    found = fit.fit_indices()
    assert list(found.index) == list(expected)
    assert_allclose(found, list(expected.values()), atol=1e-3)


def test_the_baseline_is_net_of_noise_too():
    """Weak items show it, as noise is then much of the baseline's discrepancy."""
    matrix = implied((0.45, 0.45, 0.45, 0.45), between=0)
    data = exactly(matrix, n=400)
    fit = normal_model(data, AS_ONE, terms="sequential").fit()
    found = fit.fit_indices()
    excess = found.rmsea**2 * 20 * len(data)
    baseline = -len(data) * np.linalg.slogdet(matrix)[1]
    assert_allclose(baseline - excess / (1 - found.cfi), 28, atol=4)


@pytest.mark.parametrize(
    ("kind", "items", "cuts"),
    [
        (families.Ordinal, ["a1", "a2", "a3", "a4"], [-0.8, -0.2, 0.3, 1]),
        (mixed, ["a1", "a2", "a4"], [-0.5, 0.5]),
    ],
)
def test_ordinal_items_estimate_the_indices_of_their_latent_values(kind, items, cuts):
    """In the second group, one item has another mean and one another variance."""
    data = latent_in_groups(n=6000, shift=0.5)
    data["a1"] *= np.where(data.g == 2, 1.4, 1)
    equal = [*SCALAR, "residuals"]
    seen = grouped_model(data, ONE, equal, kind=families.Gaussian).fit().fit_indices()
    found = grouped_model(cut(data, items, cuts), ONE, equal, kind=kind).fit()
    assert seen.rmsea > 0.1
    assert_allclose(found.fit_indices(), seen, atol=0.02)


def test_an_omitted_direct_effect_counts_as_normal_theory_would_count_it():
    data = latent_in_groups(n=20_000, shift=0.5)
    fit = grouped_model(cut(data, cuts=[-0.5, 0.5]), f"{ONE}; A ~ g", by=None).fit()
    # The true cuts, which are one apart, put the fitted model on the latent values' scale.
    low, high = fit.params.filter(like="/").to_numpy().reshape(4, 2).T
    unit = 1 / (high - low)
    z = np.outer(data.g, fit.params["A:g"] * fit.loadings().A)
    values = data[items_of(ONE)]
    residuals = values - (-0.5 + unit * (z - low))
    implied = fit.correlation() * np.outer(unit, unit)
    within = (values - values.groupby(data.g).transform("mean")).cov()
    discrepancy = (
        np.trace(np.linalg.solve(implied, residuals.T @ residuals / len(data))) - 4
    )
    discrepancy += np.linalg.slogdet(implied)[1] - np.linalg.slogdet(within)[1]
    assert_allclose(fit.fit_indices().rmsea, np.sqrt(discrepancy / 5), atol=0.01)


def test_the_noise_of_coarse_items_is_taken_off():
    """Without that, the TLI of this true model would be about 0.9."""
    fits = [ordinal_model(1 * (likert(seed, 300) > 1)).fit() for seed in range(12)]
    assert_allclose(np.mean([own.fit_indices().tli for own in fits]), 1, atol=0.04)


def test_a_model_without_restrictions_fits_perfectly():
    found = ordinal_model(likert(), "A =~ a1 + a2 + a3").fit().fit_indices()
    assert_allclose(found, [1, 1, 0, 0], atol=1e-3)


def test_indices_need_every_pair():
    data = likert()
    data.loc[:240, "a1"] = data.loc[260:, "b1"] = np.nan
    with pytest.warns(DataWarning, match="seldom observed together"):
        found = ordinal_model(data).fit().fit_indices()
    assert found.isna().tolist() == [True, True, True, False]
    with pytest.warns(DataWarning, match="leave some pairs out"):
        assert np.isnan(ordinal_model(likert(), max_lag=5).fit().fit_indices().cfi)


def test_each_group_needs_every_pair():
    data = cut(latent_in_groups(n=1000))
    data.loc[(data.g == 2) & (data.index < 480), "a1"] = np.nan
    data.loc[(data.g == 2) & (data.index > 540), "a2"] = np.nan
    with pytest.warns(DataWarning, match="seldom observed together"):
        assert np.isnan(grouped_model(data).fit().fit_indices().cfi)


def test_uncorrelated_items_have_no_baseline():
    data = exactly(implied((0.1, 0.1, 0.1, 0.1), 1), n=100)
    with pytest.warns(DataWarning, match="no more correlated than chance"):
        assert np.isnan(normal_model(data, ONE).fit().fit_indices().cfi)


def test_a_binary_items_shift_counts_as_misfit():
    data = cut(latent_in_groups(n=4000, shift=0.6), cuts=[0])
    fit = grouped_model(data, equal=[*SCALAR, "residuals"]).fit()
    total = 0
    for g, rows in data.groupby("g"):
        answers = rows[items_of(ONE)]
        r, implied = polychoric(answers), fit.correlation({"g": g})
        gaps = (
            stats.norm.ppf(answers.mean()) - stats.norm.ppf(fit.predict({"g": [g]}))[0]
        )
        total += np.trace(np.linalg.solve(implied, r + np.outer(gaps, gaps))) - 4
        total += np.linalg.slogdet(implied)[1] - np.linalg.slogdet(r)[1]
    assert_allclose(fit.fit_indices().rmsea, np.sqrt(total / 10), atol=0.01)


def test_indices_need_a_positive_definite_matrix():
    """Each pair is seen in other units, which give it a correlation that suits no matrix."""
    data = latent(n=900, matrix=implied((0.9, 0.9, 0.9), 1))
    data.loc[:299, "a1"] = data.loc[300:599, "a2"] = data.loc[600:, "a3"] = np.nan
    data.loc[:299, "a2"] *= -1
    family = families.Gaussian("separate", "exchangeable")
    fit = normal_model(data, "A =~ a1 + a2 + a3", family=family).fit()
    with pytest.warns(DataWarning, match="not positive definite"):
        assert np.isnan(fit.fit_indices().rmsea)


@pytest.mark.parametrize("items", [[], ["a1", "a2", "a4"]])
def test_omega_is_the_correlation_of_two_forms_sum_scores(items):
    rng = np.random.default_rng(0)
    common = rng.standard_normal((20_000, 1)) * [0.8, -0.7, 2, 0.7]
    values = common + rng.standard_normal((2, *common.shape))
    forms = [
        cut(pd.DataFrame(own, columns=items_of(ONE)), items, [0.5, 1.2])
        for own in values
    ]
    structure = correlations.Factor(ONE)
    family = mixed(structure) if items else families.Gaussian("separate", structure)
    fit = ordinal_model(forms[0], ONE, family=family, specific="1").fit()
    sums = [own.a1 - own.a2 + own.a3 + own.a4 for own in forms]
    assert_allclose(fit.omega().A, np.corrcoef(sums)[0, 1], atol=0.01)
    sizes = fit.loadings().A.abs()
    common = sizes.sum() ** 2
    assert_allclose(fit.omega(latent=True).A, common / (common + (1 - sizes**2).sum()))


def test_counts_have_only_the_latent_omega():
    family = families.Copula(Poisson(), correlations.Factor(ONE))
    fit = ordinal_model(likert(n=200), ONE, family=family, specific="1").fit()
    assert 0 < fit.omega(latent=True).A < 1
    with pytest.raises(ValueError, match=r"Use omega\(latent=True\)"):
        fit.omega()
