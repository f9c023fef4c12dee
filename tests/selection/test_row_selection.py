"""Selection among classes of margins and pairs."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from grouped import draw, model_of
from numpy.testing import assert_allclose
from scipy import linalg

from statsmodels_cl._parallel import Runner
from statsmodels_cl._selection import choosing
from statsmodels_cl._selection.sampler import verdict
from statsmodels_cl._selection.selecting import candidates_behind
from statsmodels_cl.correlations import RandomIntercepts
from statsmodels_cl.exceptions import MemoryLimitError

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_cl.exceptions.SelectionWarning"
)
BOTH = {"terms": "marginal+pairwise"}
SIZES = [1, 2, 3, 4, 6, 9] * 12


@pytest.fixture(autouse=True)
def few_simulated_pairs(limits):
    limits(SIMULATED_PAIRS=50_000)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cls1"},
        {"method": "cls2"},
        {},
        {"weighting": "real"},
        {"criterion": "data", "penalty": "aic"},
        {"cov_type": "bootstrap", "cov_kwds": {"replicates": 3}},
    ],
)
@pytest.mark.parametrize("kind", ["gaussian", "probit"])
@pytest.mark.slow
def test_the_weights_reproduce_the_selection(kind, options):
    data = draw(kind, sizes=[*SIZES, 17])
    model = model_of(data, kind, RandomIntercepts("g", "pupil"), **BOTH)
    chosen = model.select(rng=0, **options)
    assert_allclose(model.fit(weights=chosen.weights).params, chosen.params, atol=1e-6)
    assert list(chosen.stable_set().index) == model.term_names
    assert str(pickle.loads(pickle.dumps(chosen)).summary()) == str(chosen.summary())


def test_the_order_of_the_rows_does_not_change_the_choice():
    data = draw("bernoulli", sizes=SIZES)
    first, second = (
        model_of(table, "bernoulli", **BOTH).select(weighting="real", rng=0)
        for table in (data, data[::-1])
    )
    assert first.weights.min() < 0
    assert_allclose(first.weights, second.weights, atol=1e-6)


def test_real_weights_come_near_generalised_least_squares(limits):
    """The coefficients are linear in the responses, so their variance is exact."""
    limits(SIMULATED_PAIRS=1_500_000)
    sizes = np.array([2, 4, 8, 16, 64] * 16)
    data = draw(sizes=sizes).sort_values("g")
    rng = np.random.default_rng(1)
    data["y"] = 0.8 * rng.standard_normal(len(sizes))[data.g] + rng.standard_normal(
        len(data)
    )
    chosen = model_of(data, formula="y ~ x + z", **BOTH).select(weighting="real", rng=0)
    rho = chosen.params.rho
    true = linalg.block_diag(*(0.64 + np.eye(n) for n in sizes))
    x = np.column_stack([np.ones(len(data)), data.x, data.z])

    def variances(weights):
        def precision(n):
            band = f"size {n // 2 + 1}-{n}" if n > 2 else "size 2"
            of_pairs = (np.eye(n) - rho * (1 - np.eye(n)) / (n - 1)) / (1 - rho**2)
            return (
                weights[f"margins, {band}"] * np.eye(n)
                + weights[f"pairs, {band}"] * of_pairs
            )

        weighted = x.T @ linalg.block_diag(*map(precision, sizes))
        estimator = np.linalg.solve(weighted @ x, weighted)
        return np.diag(estimator @ true @ estimator.T)

    of_gls = np.diag(np.linalg.inv(x.T @ np.linalg.solve(true, x)))
    assert (of_gls / variances(chosen.weights) > 0.92).all()
    assert (of_gls / variances(chosen.full.weights) < 0.85).all()


def test_real_weights_from_the_margins_alone_reach_the_best_ones():
    """Margins say nothing about rho, so no descent can start from them."""
    data = draw("probit", sizes=[2, 4, 8, 16, 32] * 12)
    model = model_of(data, "probit", formula="y ~ x + z", **BOTH)
    record = model.select(rng=0)._record
    criterion = candidates_behind(record).criterion(record.settings)
    margins = np.array([name.startswith("margins") for name in model.term_names]) * 1.0
    ours, best = (
        criterion(criterion.real_weights(start, 0 * margins, True))
        for start in (margins, margins**0)
    )
    assert ours == pytest.approx(best, abs=0.01)
    assert best < criterion(margins**0) - 0.1


def with_margins_of(weight, model, criterion="model"):
    """Return the candidates, and a proposal with this weight that promises a gain."""
    record = model.select(weighting="real", criterion=criterion, rng=0)._record
    candidates = candidates_behind(record)
    weights = np.where(candidates.full.likelihood.terms.kind == "marginal", weight, 1.0)
    value = record.selection.value_of_all - 1
    return candidates, replace(
        record.selection, weights=weights, value=value, verdict=None
    )


def judged(candidates, proposal):
    return choosing.accept_or_refuse(candidates, proposal, 10, Runner())


def test_weights_that_cancel_in_the_real_groups_are_moved_towards_one(limits):
    """At -1 / (1 + rho), the margins take away all that pairs say about the intercept."""
    model = model_of(draw(sizes=[32] * 60), **BOTH)
    cancelling = -1 / (1 + model.fit().params.rho) - 0.005
    candidates, proposal = with_margins_of(cancelling, model)
    selection, inference = judged(candidates, proposal)
    assert cancelling < selection.weights.min() < -0.5
    fit = model.fit(weights=inference.estimate.weights, cov_type="jackknife")
    assert fit.bse.x < 0.9 * model.fit(cov_type="jackknife").bse.x
    assert_allclose(fit.params, inference.estimate.params, atol=1e-6)
    criterion = candidates.criterion(proposal.settings)
    assert selection.value == pytest.approx(criterion(selection.weights))
    limits(GROUP_RETREAT=0.0)
    assert judged(candidates, proposal)[0].keeps_all


@pytest.mark.parametrize(
    ("weight", "criterion", "layout", "has_milder"),
    [
        (-0.5, "model", {}, True),
        (0.5, "model", {}, False),
        (-0.5, "data", {}, False),
        (-0.5, "model", {"time": "visit"}, False),
    ],
)
def test_only_negative_weights_on_simulated_rows_have_milder_ones(
    weight, criterion, layout, has_milder
):
    model = model_of(draw(sizes=[3] * 60), **BOTH, **layout)
    candidates, proposal = with_margins_of(weight, model, criterion)
    assert (candidates.milder(proposal) is not None) == has_milder


@pytest.mark.parametrize(("between", "refusal"), [(0, None), (2, verdict.SHIFT)])
def test_weights_that_pass_or_that_shift_the_estimate_are_not_moved(between, refusal):
    data = draw(sizes=[8] * 300)
    data["y"] += between * data.groupby("g").x.transform("mean")
    candidates, proposal = with_margins_of(-0.5, model_of(data, **BOTH))
    selection, _ = judged(candidates, proposal)
    assert selection.verdict.refusal == refusal
    assert selection.verdict.predicted == proposal.predicted_gain(2)


def test_margins_are_advised_though_lone_rows_have_theirs():
    notes = model_of(draw(sizes=[1, 3, 4] * 20)).select(rng=0).summary().extra_txt
    assert "terms='marginal+pairwise'" in " ".join(notes.split())


def test_one_class_is_kept():
    chosen = model_of(draw(sizes=[3, 4] * 20)).select(rng=0)
    assert chosen.selected == ["pairs, size 3-4"]
    assert "did not help" in str(chosen.summary(details=True))
    assert pickle.loads(pickle.dumps(chosen)).params.equals(chosen.params)


def test_the_papers_d_is_the_number_of_classes():
    model = model_of(draw(sizes=SIZES), **BOTH)
    assert len(model.select("cls1", rng=0).trace) == 10 * len(model.term_names)


def test_a_loss_that_one_group_decides_is_not_clear():
    everything = np.random.default_rng(0).standard_normal((1, 60))
    one_large = everything.copy()
    one_large[0, 0] = 6
    assert verdict.has_clear_loss(everything, one_large)
    assert not verdict.has_clear_loss(everything, one_large, n_errors=2)
    assert verdict.has_clear_loss(everything, 1.3 * everything, n_errors=2)


@pytest.mark.filterwarnings("ignore:The term .* has no finite estimate")
def test_every_plot_is_drawn():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = model_of(draw(sizes=SIZES), correlation="ar1", coords="t", **BOTH)
    chosen = model.select(rng=0)
    for name in dir(chosen):
        needs_more = name in ("plot_distance", "plot_random_effects")
        if name.startswith("plot") and not needs_more:
            assert getattr(chosen, name)().axes
            pyplot.close("all")


@pytest.mark.parametrize(
    ("correlation", "fits"), [("exchangeable", True), ("ar1", False)]
)
def test_the_model_guides_always_but_is_believed_only_if_it_fits(
    correlation, fits, limits
):
    data = draw(sizes=[2, 4, 8] * 60).assign(y=lambda table: table.z + table.east)
    model = model_of(data, correlation=correlation, coords="visit", **BOTH)
    chosen = model.select(weighting="real", rng=0)
    assert re.search(r"Criterion from: +model", str(chosen.summary(details=True)))
    candidates, proposal = with_margins_of(0.0, model)
    assert candidates.is_trusted(proposal.settings) == fits
    limits(DOUBT_LEVEL=0.0)  # so that no shift is found first
    assert judged(candidates, proposal)[0].verdict.passed
    # Only a choice that is believed is allowed some errors of loss, here fewer than none.
    limits(GROUP_LOSS_ERRORS=-1e6)
    assert judged(candidates, proposal)[0].verdict.passed != fits


def test_the_scores_of_classes_are_not_denoised():
    chosen = model_of(draw(sizes=SIZES), formula="y ~ 1").select(
        criterion="data", rng=0
    )
    record = chosen._record
    assert not candidates_behind(record).source(record.settings).is_denoised


def test_a_simulation_past_the_memory_limit_is_refused():
    model = model_of(draw(sizes=[20, 40] * 15), memory_limit=0.005, **BOTH)
    with pytest.raises(MemoryLimitError, match="Simulating"):
        model.select(criterion="model")
