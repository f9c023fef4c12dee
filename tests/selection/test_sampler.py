"""The paper's criterion and sampler against slow, obvious versions."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from cases import CASES, location_model, normals, paper_covariance
from numpy.testing import assert_allclose
from scipy import special

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._selection.sampler import diagnostics
from statsmodels_cl._selection.selecting import candidates_behind
from statsmodels_cl.exceptions import SelectionWarning


def closed_form(y, weights):
    """Section 5.1, with its constant."""
    spread = (((y - y.mean(axis=0)) @ weights) ** 2).sum()
    return np.log(spread) - 2 * np.log(weights.sum() * (len(y) - 1))


def log_spread(estimates):
    centred = estimates - estimates.mean(axis=0)
    return np.linalg.slogdet(centred.T @ centred)[1]


def distinct_sweeps(chosen, most=6):
    trace = chosen.trace
    rows = trace[~trace.composition.map(bytes).duplicated()][:most]
    assert len(rows) > 1
    return [(w * 1.0, value) for w, value in zip(rows.composition, rows.criterion)]


def test_criterion_is_the_closed_form_even_after_many_sweeps():
    model = location_model(0, n=30, d=20)
    trace = model.select("cls1", sweeps=5000, tau=5, rng=0).trace[::250]
    expected = [closed_form(model.endog, w * 1.0) for w in trace.composition]
    assert_allclose(trace.criterion, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("delete", [1, 5])
@pytest.mark.parametrize(
    "formula", ["a + b + c + d ~ 1", "a + b + c + d ~ x + I(x**2)"]
)
def test_criterion_equals_refits_in_a_linear_model(formula, delete):
    case = CASES["gaussian"]
    data = case.data(n=40, missing=0.15).dropna(subset=list("abcd"), how="all")[:35]
    options = {"delete": delete, "block": delete > 1}
    chosen = case.model(data, formula).select("cls1", tau=0.5, cov_kwds=options, rng=0)
    models = [
        case.model(data[np.arange(35) // delete != k], formula)
        for k in range(35 // delete)
    ]
    for weights, value in distinct_sweeps(chosen, 3):
        refits = np.array(
            [model.fit(weights=weights).params[chosen.target] for model in models]
        )
        assert value == pytest.approx(log_spread(refits), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("probit", None),
        ("poisson", None),
        ("gaussian", "x"),
        ("gaussian-ar1-pairwise", "rho"),
        ("ising-common", "coupling"),
    ],
)
def test_criterion_is_near_refits_with_nuisance_profiled_out(name, target):
    case = CASES[name]
    data = case.data(n=120)
    data["x"] += 5  # so that holding the nuisance parameters would be far off
    chosen = case.model(data).select("cls1", target=target, tau=2, rng=0)
    models = [case.model(data.drop(i)) for i in range(120)]
    for weights, value in distinct_sweeps(chosen, 2):
        refits = np.array(
            [model.fit(weights=weights).params[chosen.target] for model in models]
        )
        assert value == pytest.approx(log_spread(refits), abs=0.15)


def test_outer_product_criterion_is_the_papers_pseudo_values():
    y = normals(np.random.default_rng(0), 40, 0.5 * np.eye(5) + 0.5)
    family = families.Gaussian(scale=1.0)
    model = CompositeLikelihoodModel(
        y, np.empty((40, 0)), family=family, terms="pairwise"
    )
    chosen = model.select("cls1", sensitivity="opg", rng=0)
    rho, (j, k) = chosen.full.params["rho"], np.triu_indices(5, 1)
    cubic = (1 + rho**2) * y[:, j] * y[:, k] - rho * (
        y[:, j] ** 2 + y[:, k] ** 2 - 1 + rho**2
    )
    scores = cubic / (1 - rho**2) ** 2
    for weights, value in distinct_sweeps(chosen):
        score, outer = scores @ weights, scores**2 @ weights
        pseudo = rho + (score.sum() - score) / (outer.sum() - outer)
        assert value == pytest.approx(log_spread(pseudo[:, None]), abs=1e-9)


@pytest.mark.parametrize(
    ("penalty", "size"),
    [
        (None, 0),
        ("aic", 1),
        ("bic", np.log(30) / 2),
        ("hqc", np.log(np.log(30))),
        (0.4, 0.4),
    ],
)
def test_frequencies_match_the_enumerated_distribution(penalty, size):
    model, tau = location_model(1, n=30, d=10, rho=0.5), 6.0
    every = np.array(list(product([0.0, 1.0], repeat=10)))[1:]
    energy = np.array(
        [tau * closed_form(model.endog, w) + size * w.sum() for w in every]
    )
    exact = special.softmax(-energy)
    chosen = model.select(
        "cls1", penalty=penalty, tau=tau, sweeps=20000, chains=2, rng=0
    )
    table = chosen.stable_set()
    assert_allclose(chosen.frequencies, exact @ every, atol=0.015)
    assert (
        0.3
        < np.std((chosen.frequencies - exact @ every) / table.mc_error, ddof=0)
        < 2.2
    )
    visits = np.bincount(
        np.stack(chosen.trace.composition) @ 2 ** np.arange(9, -1, -1), minlength=1024
    )
    assert visits[0] == 0 and np.abs(visits[1:] / visits.sum() - exact).sum() / 2 < 0.07
    assert_allclose(chosen.weights, every[energy.argmin()])
    assert chosen.diagnostics["in_control"] and chosen.diagnostics["rhat"] < 1.01


@pytest.mark.parametrize(
    ("n_terms", "target", "by_visit"),
    [(12, None, False), (300, None, False), (12, "x1", False), (12, None, True)],
)
def test_sandwich_kernel_equals_its_formula(n_terms, target, by_visit):
    rng = np.random.default_rng(0)
    x = np.ones((60, n_terms, 2))
    x[..., 1] = np.linspace(0, 2, n_terms)
    if not by_visit:
        x[..., 1] += rng.standard_normal((60, n_terms))
    y = normals(rng, 60, paper_covariance(n_terms + 3, 0.6)[:n_terms, :n_terms])
    options = {"tau": 3, "sweeps": 20, "cov_kwds": {"folds": 2}, "rng": 0}
    chosen = CompositeLikelihoodModel(y, x).select(target=target, **options)
    criterion = candidates_behind(chosen._record).criterion(chosen._record.settings)
    moments, p = criterion.moments, len(chosen.target)
    assert len(moments.entries) == (3 if by_visit else 2)
    width = moments.within.shape[2]
    forms = np.zeros((len(moments.entries), n_terms, n_terms + width))
    for m, start in enumerate(moments.community_start):
        forms[:, m, start : start + width] = moments.within[:, m]
    forms = forms[:, :, :n_terms] + moments.loadings @ moments.loadings.swapaxes(1, 2)

    def covariance(weights):
        w, k = criterion.by_position(weights), np.zeros((2, 2))
        for (a, b), form in zip(moments.entries, forms):
            k[a, b] = k[b, a] = w @ form @ w
        rows = (
            moments.basis @ np.linalg.inv(np.tensordot(w, moments.sensitivity, 1))[:p]
        )
        return rows @ k @ rows.T

    for weights, value in distinct_sweeps(chosen):
        ratios = np.diag(covariance(weights)) / np.diag(covariance(np.ones(n_terms)))
        charge = ((np.log(ratios).clip(0) / 0.1) ** 2).sum() if p > 1 else 0
        expected = np.linalg.slogdet(covariance(weights))[1] + charge
        assert value == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
# Variance x 1000 and mean number of terms from an independent implementation,
# 400 samples of n = 100: threshold 0.7; Algorithm 2, with the threshold of 0.7
# that the paper's Table 1 states; minimum.
@pytest.mark.parametrize(
    ("d", "rho", "expected"),
    [
        (10, 0.9, [(5.00, 2.0), (5.12, 2.0), (3.37, 3.1)]),
        (30, 0.5, [(1.69, 6.0), (1.84, 5.5), (1.48, 8.1)]),
        (30, 0.9, [(1.73, 5.8), (1.85, 5.5), (1.48, 7.0)]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*kept no usable term")
def test_the_papers_location_study(d, rho, expected):
    covariance, runs = (
        paper_covariance(d, rho),
        [("cls1", "threshold"), ("cls2", "threshold"), ("cls1", None)],
    )
    models = [location_model(seed, 100, d, rho) for seed in range(100)]
    for (method, rule), (variance, size) in zip(runs, expected):
        weights = np.array(
            [m.select(method, rule=rule, rng=i).weights for i, m in enumerate(models)]
        )
        # The selection is independent of the means, so this is the exact squared error.
        errors = (
            10
            * ((weights @ covariance) * weights).sum(axis=1)
            / weights.sum(axis=1) ** 2
        )
        assert errors.mean() == pytest.approx(variance, rel=2 * np.sqrt(2 / 400))
        assert weights.sum(axis=1).mean() == pytest.approx(size, abs=0.35)


def test_rules_and_the_stable_set():
    model = location_model(2, d=20, rho=0.4)
    runs = {
        rule: model.select("cls1", rule=rule, burn_in=30, rng=3)
        for rule in ("min", "threshold", "stable", "frequency")
    }
    trace, frequencies = runs["min"].trace, runs["min"].frequencies
    assert len(trace) == 200 and trace.burn_in.sum() == 30
    assert_allclose(frequencies, np.stack(trace.composition)[30:].mean(axis=0))
    threshold = (frequencies.sum() / (0.1 * 20**2) + 1) / 2
    assert_allclose(runs["min"].weights, trace.composition[trace.criterion.idxmin()])
    assert_allclose(runs["threshold"].weights, frequencies >= 0.7)
    assert_allclose(runs["stable"].weights, frequencies >= threshold)
    assert_allclose(runs["frequency"].weights, frequencies)
    assert_allclose(
        model.select("cls1", threshold=0.3, burn_in=30, rng=3).weights,
        frequencies >= 0.3,
    )
    table = runs["threshold"].stable_set()
    assert list(table.index[table.stable]) == runs["stable"].selected
    assert list(table.index[table.selected]) == runs["threshold"].selected
    assert table.attrs["threshold"] == pytest.approx(threshold)
    assert table.attrs["false_selection_bound"] == pytest.approx(0.1 * 20)


def test_a_capped_threshold_that_keeps_nothing_falls_back():
    with pytest.warns(SelectionWarning, match="best composition visited"):
        chosen = (
            CASES["gaussian"]
            .model()
            .select("cls2", tau=0.1, sweeps=200, alpha=0.01, rng=0)
        )
    assert chosen.stable_set().attrs["threshold"] == 1 and "capped at 1" in " ".join(
        str(chosen.summary()).split()
    )
    assert_allclose(
        chosen.weights, chosen.trace.composition[chosen.trace.penalized.idxmin()]
    )


def test_degenerate_compositions_are_never_visited():
    y = np.random.default_rng(0).standard_normal((30, 3))
    y[:, 1] = -y[:, 0]
    visited = {
        tuple(w)
        for w in CompositeLikelihoodModel(y)
        .select("cls1", sweeps=2000, tau=0.1, rng=0)
        .trace.composition
    }
    assert len(visited) == 6 and (True, True, False) not in visited


def test_model_weights_scale_the_candidates():
    y = location_model(0).endog
    base = np.array([0, 2, 1, 1, 1, 1, 1, 1, 0.5, 3])
    chosen = CompositeLikelihoodModel(y, weights=base).select("cls1", rng=0)
    assert ((chosen.weights == base) | (chosen.weights == 0)).all()
    assert (
        chosen.frequencies["y1"] == 0
        and not np.stack(chosen.trace.composition)[:, 0].any()
    )
    assert chosen.criterion == pytest.approx(closed_form(y, chosen.weights.to_numpy()))


@pytest.mark.parametrize("method", ["cls1", "auto"])
def test_compare_penalties_repeats_the_selection(method):
    model = location_model(0, d=30, rho=0.3)
    table = model.select(method, rng=5).compare_penalties()
    assert list(table.index) == ["none", "aic", "bic", "hqc"]
    assert table.n_terms["none"] >= table.n_terms["aic"] >= table.n_terms["bic"]
    assert table.n_terms["none"] > table.n_terms["bic"]
    bic = model.select(method, penalty="bic", rng=5)
    assert_allclose(
        table.loc["bic"],
        [
            len(bic.selected),
            bic.criterion,
            bic.params["Intercept"],
            bic.bse["Intercept"],
        ],
    )


@pytest.mark.parametrize("method", ["cls1", "auto"])
def test_the_same_rng_gives_the_same_result(method):
    model = location_model(0)
    first, second, other = (
        model.select(method, rng=np.random.default_rng(s)) for s in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(first.trace, second.trace)
    assert str(first.summary()) == str(second.summary())
    assert not first.trace.criterion.equals(other.trace.criterion)


def test_fixed_composition_errors_are_the_jackknife_and_say_so():
    model = location_model(0)
    paper, default = model.select("cls1", rng=0), model.select(rng=0)
    for chosen in paper, default:
        assert_allclose(
            chosen.cov_jackknife, model.fit(chosen.weights, "jackknife").cov_params()
        )
    assert np.log(paper.cov_params().iloc[0, 0] * 50 / 49) == pytest.approx(
        paper.criterion
    )
    assert "hold the composition fixed" in paper.summary().extra_txt
    assert "hold the composition fixed" not in default.summary().extra_txt


def test_diagnostics_on_series_with_known_behaviour():
    rng = np.random.default_rng(0)
    series = rng.standard_normal((4, 5000))
    for t in range(1, 5000):
        series[:, t] += 0.8 * series[:, t - 1]
    rhat, size = diagnostics.rhat_and_effective_size(series)
    assert rhat < 1.01 and size == pytest.approx(20000 * 0.2 / 1.8, rel=0.2)
    assert diagnostics.rhat_and_effective_size(series + 5 * np.eye(4, 1))[0] > 1.3
    early = series[:, :2500]
    limit = early.min() + np.sqrt(
        10 * early.var(ddof=1) + 10 * (early.mean() - early.min()) ** 2
    )
    assert diagnostics.control_chart(series) == pytest.approx((limit, 0))
    assert diagnostics.control_chart(series + 50 * (np.arange(5000) >= 4000))[1] == 0.4


def test_among_thousands_of_terms_the_running_sums_stay_exact():
    y = np.random.default_rng(0).standard_normal((30, 2100))
    trace = CompositeLikelihoodModel(y).select("cls1", sweeps=40, tau=5, rng=0).trace
    expected = [closed_form(y, 1.0 * kept) for kept in trace.composition]
    assert_allclose(trace.criterion, expected, atol=1e-9)
