"""Selecting pairs for a factor model's parameters."""

from dataclasses import replace

import numpy as np
import pytest
from factors import implied, latent, likert, normal_model, ordinal_model, statements_for
from numpy.testing import assert_allclose
from scipy import optimize, stats

from statsmodels_cl._selection.sampler import tuning, verdict
from statsmodels_cl._selection.sampler.criteria.pair_criterion import PairCriterion
from statsmodels_cl._selection.term_classes import alike_terms
from statsmodels_cl.exceptions import MemoryLimitError, SelectionWarning

UNEVEN = implied((0.95, 0.9, -0.6, 0.5, 0.5), 3)
THREE = statements_for(UNEVEN.columns)


def ratios(chosen):
    return ((chosen.bse / chosen.full.bse) ** 2).filter(like="[")


def small_criterion(p):
    rng = np.random.default_rng(0)
    jacobian = rng.standard_normal((14, 4)) * (rng.random((14, 4)) < 0.6)
    jacobian[0] = 0  # a margin
    return PairCriterion.of(jacobian, np.corrcoef(rng.standard_normal((14, 30))), p)


def brute_force(criterion, weights):
    def covariance(w):
        solution = np.linalg.pinv(np.sqrt(w)[:, None] * criterion.jacobian) * np.sqrt(w)
        return solution @ criterion.correlations @ solution.T

    if np.linalg.matrix_rank(criterion.jacobian[weights > 0]) < 4:
        return np.inf
    found = covariance(weights)
    losses = np.log(np.diag(found) / np.diag(covariance(np.ones(14)))).clip(0)
    if losses.max() > np.log(1e3):
        return np.inf
    p = len(criterion.basis)
    volume = np.linalg.slogdet(criterion.basis @ found[:p, :p] @ criterion.basis)[1]
    return volume + ((losses / tuning.LOSS_SCALE) ** 2).sum()


@pytest.mark.parametrize("p", [1, 3])
def test_the_criterion_equals_least_squares(p):
    criterion = small_criterion(p)
    compositions = 1.0 * (
        np.random.default_rng(1).random((40, 14)) < np.linspace(0.2, 1, 40)[:, None]
    )
    expected = [brute_force(criterion, weights) for weights in compositions]
    assert 0 < np.isinf(expected).sum() < 20
    assert_allclose([criterion(weights) for weights in compositions], expected, 1e-3)


@pytest.mark.parametrize("p", [1, 2, 4])
def test_each_flip_is_judged_as_from_afresh(p):
    criterion = small_criterion(p)
    noise = 50 * np.random.default_rng(2).logistic(size=(5, 14))
    visited, values = criterion.sweep(
        criterion.new_state(), np.ones(14), np.ones(5), 0.0, noise
    )
    weights = np.ones(14)
    for t, term in np.ndindex(noise.shape):
        without, including = (
            brute_force(criterion, np.where(np.arange(14) == term, w, weights))
            for w in (0, 1)
        )
        weights[term] = without - including > noise[t, term]
        assert weights[term] == visited[t, term]
    assert not visited.all()
    assert_allclose(
        values[1:], [brute_force(criterion, w * 1.0) for w in visited], 1e-3
    )


def test_a_flip_after_a_rest_does_not_reuse_another_terms_work():
    criterion = small_criterion(2)
    noise = np.full((2, 14), -np.inf)
    noise[:, 2] = noise[1, 9] = np.inf
    visited, values = criterion.sweep(
        criterion.new_state(), np.ones(14), np.ones(2), 0.0, noise
    )
    assert visited[-1].sum() == 12
    assert values[-1] == pytest.approx(brute_force(criterion, visited[-1] * 1.0), 1e-3)


@pytest.mark.slow
def test_the_chains_settle_among_the_pairs_of_many_items():
    data = likert(0, 1000, implied(np.linspace(0.5, 0.85, 8), 5))
    chosen = ordinal_model(data, statements_for(data.columns)).select(rng=0)
    trace = chosen.trace
    later = trace[trace.sweep > trace.sweep.max() / 2].groupby("chain").criterion
    assert later.std().min() > 0 and np.ptp(later.mean()) < later.std().min()


def test_the_data_s_criterion_points_to_the_model_s_when_memory_is_short():
    model = normal_model(latent(0, 170, UNEVEN), THREE, memory_limit=0.05)
    with pytest.raises(MemoryLimitError, match="use criterion='model'"):
        model.select()
    with pytest.warns(SelectionWarning, match="fits their noise"):
        assert len(model.select(criterion="model").target) == 18


def test_the_gradient_for_real_weights():
    criterion = small_criterion(2)
    weights = np.random.default_rng(0).uniform(0.2, 1, 14)
    value, gradient = criterion.value_and_gradient(weights)
    assert value + criterion.offset == pytest.approx(brute_force(criterion, weights))
    numerical = optimize.approx_fprime(
        weights, lambda w: brute_force(criterion, w), 1e-7
    )
    assert_allclose(gradient, numerical, atol=1e-4 * np.abs(numerical).max())


@pytest.mark.parametrize("weighting", ["binary", "real"])
@pytest.mark.parametrize("target", ["loading[A,a3]", "rho[A,B]"])
@pytest.mark.slow
def test_the_target_gains_and_no_other_parameter_loses(target, weighting):
    model = normal_model(latent(0, 6000, UNEVEN), THREE, terms="marginal+pairwise")
    chosen = model.select(target=target, weighting=weighting, rng=0)
    assert ratios(chosen)[target] < 0.97 and ratios(chosen).max() < 1.1
    assert chosen.weights.min() == 0 and (chosen.weights.iloc[:15] > 0).all()
    assert_allclose(model.fit(chosen.weights).params, chosen.params, atol=1e-7)
    assert chosen.goodness_of_fit() == chosen.full.goodness_of_fit()
    assert chosen.loadings().loc["a3", "A"] == chosen.params["loading[A,a3]"]


def test_the_predicted_variance_is_that_of_the_fit():
    data = likert(0, 6000, UNEVEN).assign(w=np.arange(6000) % 3 + 1)
    weights = np.resize([1, 2, 0.5, 0, 1], 105)
    tied = "loading[B,b4] = loading[C,c4]"
    model = ordinal_model(
        data, THREE, sample_weights="w", weights=weights, constraints=tied
    )
    chosen = model.select(target="loading[C,c4]", rng=0)
    variance = np.exp(chosen._record.selection.value_of_all)
    assert variance == pytest.approx(chosen.full.bse["loading[C,c4]"] ** 2, rel=0.15)


def test_pairs_that_would_lose_another_loading_are_refused(monkeypatch):
    monkeypatch.setattr(
        PairCriterion, "under", lambda self, _: replace(self, loss_scale=np.inf)
    )
    chosen = normal_model(latent(0, 6000, UNEVEN), THREE).select(
        target="loading[A,a1]", rng=0
    )
    assert chosen._record.selection.verdict.refusal == verdict.LOSS
    notes = " ".join(chosen.summary().extra_txt.split())
    assert "of the factor model" in notes and "covariate" not in notes


def test_on_real_items_the_model_is_doubted(bfi):
    statements = statements_for([f"{f}{j}" for f in "CN" for j in range(1, 6)])
    model = ordinal_model(bfi, statements)
    chosen = model.select(weighting="real", rng=0)
    assert (chosen.weights == 1).all()
    notes = " ".join(chosen.summary().extra_txt.split())
    assert "The factor model is probably wrong" in notes and "specific=" not in notes
    assert chosen.homogeneity_test().pvalue < 1e-10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.BoundaryWarning")
def test_the_pairs_of_a_true_model_agree():
    pvalues = [
        ordinal_model(likert(seed, 300)).fit().homogeneity_test().pvalue
        for seed in range(100)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


def test_many_pairs_of_items_are_not_chosen_in_bands():
    data = latent(matrix=implied(np.linspace(0.5, 0.8, 9)))
    model = normal_model(data, statements_for(data.columns))
    likelihood = model._problem.likelihood
    classes = alike_terms(likelihood, model.start_params, np.ones(153, bool))
    assert len(set(classes)) == 153


def test_constraints_leave_the_free_loadings_to_be_protected():
    tie = "loading[A,a1] = loading[A,a3], rho[A,B] = 0.4"
    likelihood = normal_model(latent(), constraints=tie)._problem.likelihood
    protected = likelihood.parameters.named(likelihood.factor_parameters)
    assert len(protected) == 7
    assert all(name.startswith("loading") for name in protected)
