"""What a selection did to the estimate, and that rng has no say in it."""

import re

import numpy as np
import pytest
from cases import location_model
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._selection.sampler import search
from statsmodels_cl._selection.sampler.chain import run_chain
from statsmodels_cl._selection.sampler.rules import apply_rule
from statsmodels_cl._selection.selecting import candidates_behind

SENTENCE = "may estimate a somewhat different effect"


def shifted(shift):
    """The selection's mean lies so many errors of all terms from theirs."""
    y = location_model(0, 200, 10, 0.9).endog
    y = y - y.mean(axis=0)
    weights = CompositeLikelihoodModel(y).select(rng=0).weights.to_numpy()
    direction = weights / weights.sum() - 1 / len(weights)
    move = shift * stats.sem(y.mean(axis=1)) * direction / (direction @ direction)
    return CompositeLikelihoodModel(y + move).select(rng=0)


@pytest.mark.parametrize(
    ("shift", "is_told"), [(0.5, False), (0.8, True), (-0.8, True)]
)
def test_the_shift_is_shown_and_weighed_against_the_gain(shift, is_told):
    summary = shifted(shift).summary()
    row = dict(zip(*summary.tables[2].data))
    assert float(row["shift"]) == pytest.approx(shift, abs=0.01)
    assert 0.5 < float(row["var. ratio"]) < 0.65
    assert (SENTENCE in summary.extra_txt) == is_told


def test_real_weights_on_an_observational_panel(dataset):
    chosen = CompositeLikelihoodModel.from_formula(
        "union ~ married + black",
        dataset("wooldridge", "wagepan"),
        groups="nr",
        time="year",
        family=families.Ordinal(correlation="unstructured"),
        terms="marginal+pairwise",
    ).select(weighting="real", rng=0)
    assert chosen.diagnostics["helped"]
    assert f"in 'married' could undo the gain, so the weights {SENTENCE}" in (
        chosen.summary().extra_txt
    )


def test_a_slight_shift_without_a_gain_is_not_worth_a_sentence():
    y = np.random.default_rng(0).standard_normal((100, 20))
    y = y - y.mean(axis=0) + 1e-3 * np.arange(20)
    summary = CompositeLikelihoodModel(y).select(penalty=2, rng=0).summary()
    row = dict(zip(*summary.tables[2].data))
    assert float(row["var. ratio"]) > 1 and abs(float(row["shift"])) < 0.25
    assert SENTENCE not in summary.extra_txt


@pytest.mark.parametrize("weighting", ["binary", "real"])
@pytest.mark.parametrize("criterion", ["data", "model"])
def test_rng_moves_the_frequencies_and_nothing_else(dataset, criterion, weighting):
    model = CompositeLikelihoodModel.from_formula(
        "I(1e4 * fatal / pop) ~ beertax + unemp",
        dataset("AER", "Fatalities"),
        groups="state",
        time="year",
        family=families.Gaussian(correlation="ar1"),
        terms="marginal+pairwise",
    )
    first, *others = (
        model.select(criterion=criterion, weighting=weighting, rng=seed)
        for seed in range(3)
    )
    # The descent to real weights stops at a tolerance, so rounding moves the gain by about
    # 3e-5. Other folds or another composition move it by more than 1e-2.
    for other in others:
        assert other._record.selection.verdict.state() == pytest.approx(
            first._record.selection.verdict.state(), abs=1e-3, nan_ok=True
        )
        assert np.allclose((other.params - first.params) / first.bse, 0, atol=1e-2)
        assert np.allclose(other.bse, first.bse, rtol=1e-3)
        assert not other.frequencies.equals(first.frequencies)


def test_rng_does_not_pick_among_compositions_that_are_nearly_as_good():
    y = location_model(0, 50, 100, 0.5).endog
    first, second = (CompositeLikelihoodModel(y).select(rng=seed) for seed in (0, 1))
    assert first.weights.equals(second.weights) and len(first.selected) < 100


def test_the_annealed_chain_ends_at_rest_and_below_the_sampling_chains():
    chosen = location_model(0, 50, 100, 0.5).select(rng=0)
    assert chosen.criterion < chosen.trace.criterion.min()
    settings = chosen._record.settings
    criterion = candidates_behind(chosen._record).criterion(settings)
    rng = np.random.default_rng(0)
    _, values = run_chain(criterion, settings, rng, lambda _: None, anneals=True)
    assert np.ptp(values[-20:]) < np.ptp(chosen.trace.criterion[-20:]) / 10


def notes_of(chosen):
    return " ".join(chosen.summary().extra_txt.split())


def test_a_search_that_misses_a_better_composition_is_warned_of(monkeypatch):
    model = location_model(0, 50, 40, 0.9)
    assert "search missed" not in notes_of(model.select(rng=0))

    def with_three_more(trace, criterion):
        weights, fell_back = apply_rule(trace, criterion)
        weights[np.flatnonzero(weights == 0)[:3]] = 1
        return weights, fell_back

    monkeypatch.setattr(search, "apply_rule", with_three_more)
    chosen = model.select(rng=0)
    share = 1 - np.exp(chosen.trace.criterion.min() - chosen.criterion)
    assert f"missed a composition with {share:.0%} less" in notes_of(chosen)


def test_a_refused_proposal_is_not_blamed_on_the_search():
    chosen = shifted(8)
    assert (chosen.weights == 1).all() and "search missed" not in notes_of(chosen)
    assert "more power" not in notes_of(chosen)


def test_unsettled_chains_matter_only_to_a_rule_that_uses_their_frequencies():
    model = location_model(0, 50, 100, 0.5)
    options = {"tau": 1e6, "chains": 6, "rng": 0}  # each freezes at a local minimum
    by_frequency = model.select(rule="frequency", **options)
    assert "has not settled" in notes_of(by_frequency)
    assert "has not settled" not in notes_of(model.select(**options))


def test_the_summary_says_what_a_smaller_variance_buys():
    y = location_model(0, 100, 20, 0.9).endog
    of_mean = notes_of(CompositeLikelihoodModel(y).select(rng=0))
    assert "more power only if the terms share" in of_mean and "set_test" not in of_mean
    x = np.c_[np.ones(100), np.arange(100) % 2]
    assert "set_test()" in notes_of(CompositeLikelihoodModel(y, x).select(rng=0))


def test_the_header_says_crossfit_only_if_units_were_held_out():
    gaining = location_model(0, 50, 20, 0.9).select(rng=0)
    alike = CompositeLikelihoodModel(
        np.random.default_rng(0).standard_normal((500, 5))
    ).select(rng=0)
    for chosen, name in (gaining, "crossfit"), (alike, "jackknife"):
        assert re.search(f"Covariance Type: +{name}", str(chosen.summary()))


@pytest.mark.slow
def test_the_search_seldom_misses_among_terms_with_linkage_of_both_signs():
    missed = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        haplotypes = rng.integers(2, size=(8, 24))
        y = haplotypes[rng.integers(8, size=(2, 500))].sum(axis=0)
        y = y - y.mean(axis=0) + 0.3 * rng.standard_normal(y.shape)
        chosen = CompositeLikelihoodModel(y).select(rng=seed)
        missed.append(chosen._record.selection.missed_gain(1))
    assert np.mean(np.array(missed) > 0.035) <= 0.1
