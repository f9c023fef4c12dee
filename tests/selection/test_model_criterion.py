"""The criterion from the fitted joint distribution, and real weights."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from cases import (
    CASES,
    KINDS,
    NAMES,
    NormalPairs,
    ar1,
    criterion_of,
    exchangeable,
    location_model,
    normals,
    panel,
    paper_covariance,
)
from numpy.testing import assert_allclose
from scipy import linalg, optimize, spatial

from statsmodels_cl import CompositeLikelihoodModel, correlations, families
from statsmodels_cl._selection.sampler.criteria import real_weights
from statsmodels_cl._selection.selecting import candidates_behind
from statsmodels_cl.exceptions import EstimationError, SelectionWarning


def serial(seed, n=60, d=8, terms="pairwise"):
    y = normals(np.random.default_rng(seed), n, ar1(d, 0.6))
    family = families.Gaussian(correlation="ar1")
    return CompositeLikelihoodModel(y, np.empty((n, 0)), family=family, terms=terms)


def test_the_criterion_is_the_sandwich_variance_under_the_fit():
    """For a mean it has a closed form: each pair is a weighted mean of its two."""
    y = normals(np.random.default_rng(0), 200, ar1(5, 0.7))
    y[100:, 4] = np.nan
    family = families.Gaussian(correlation="ar1")
    model = CompositeLikelihoodModel(y, family=family, terms="pairwise")
    chosen = model.select(criterion="model", tau=2, rng=0)
    scale, rho = chosen.full.params[["scale", "rho"]]
    first, second = np.triu_indices(5, 1)
    trace = chosen.trace[np.isfinite(chosen.trace.criterion)][::40]
    for weights, value in zip(trace.composition, trace.criterion):
        variance = total = 0
        for seen in weights, weights * (second < 4):
            share = seen / (1 + rho ** (second - first))
            by_response = np.bincount(first, share, 5) + np.bincount(second, share, 5)
            variance += 100 * scale * by_response @ ar1(5, rho) @ by_response
            total += 100 * by_response.sum()
        # The simulation's error is sqrt(2 / 10,000).
        assert value == pytest.approx(np.log(variance / total**2), abs=0.06)


@pytest.mark.slow
def test_the_default_takes_the_adjacent_pairs_of_a_chain_and_gains():
    runs = [serial(seed).select(rng=seed) for seed in range(30)]
    lag = -np.subtract(*np.triu_indices(8, 1))
    assert np.mean([run.weights[lag == 1].all() for run in runs]) > 0.9
    assert np.mean([run.weights[lag > 2].mean() for run in runs]) < 0.2
    variances = np.mean([[r.full.bse["rho"] ** 2, r.bse["rho"] ** 2] for r in runs], 0)
    assert variances[0] / variances[1] > 1.25
    assert np.mean([criterion_of(run) == "model" for run in runs]) > 0.85


def test_the_sampler_the_stable_set_and_the_penalties_work_on_it():
    chosen = serial(0).select(criterion="model", rule="stable", rng=0)
    table = chosen.stable_set()
    assert list(table.index[table.stable]) == chosen.selected
    sizes = chosen.compare_penalties().n_terms
    assert sizes["none"] > sizes["aic"] >= sizes["bic"] > 0
    assert_allclose(chosen.cov_params(), chosen.cov_jackknife)


@pytest.mark.parametrize(
    ("covariance", "correlation"),
    [
        (exchangeable(6, 0.7), "ar1"),
        (ar1(6, 0.7), "exchangeable"),
        (paper_covariance(10, 0.8), "exchangeable"),
        (ar1(6, 0.7) * np.outer(*[np.linspace(1, 3, 6)] * 2), "ar1"),
    ],
)
def test_the_default_does_not_believe_a_wrong_structure(covariance, correlation):
    assert criterion_of(panel(0, covariance, correlation).select(rng=0)) == "data"


def test_a_wrong_structure_must_prove_its_gain_on_the_real_units():
    """Adjacent pairs, which AR(1) prefers, lose on exchangeable data."""
    for seed in range(6):
        model = panel(seed, exchangeable(6, 0.7), "ar1", terms="pairwise")
        assert (model.select(criterion="model", rng=0).weights == 1).all()


def test_many_correlations_need_many_units():
    few, many = (panel(0, ar1(6, 0.7), "unstructured", n) for n in (60, 400))
    assert criterion_of(few.select(rng=0)) == "data"
    assert criterion_of(many.select(rng=0)) == "model"
    with pytest.warns(SelectionWarning, match="so many scales and correlations"):
        few.select(criterion="model", rng=0)


def test_correlations_of_no_distribution_leave_the_default_the_data():
    model = CASES["gaussian-unstructured-pairwise"].model(terms=["a,b", "b,c", "c,d"])
    assert criterion_of(model.select(rng=0)) == "data"
    with pytest.raises(EstimationError, match="cannot simulate"):
        model.select(criterion="model", rng=0)


def test_a_resample_that_the_model_cannot_describe_falls_to_the_data():
    """With no unit complete, correlations that fit pair by pair often clash."""
    rng = np.random.default_rng(0)
    y = np.full((300, 3), np.nan)
    for k, pair in enumerate([[0, 1], [0, 2], [1, 2]]):
        # Each pair's sample correlation is exactly -0.48, just short of the limit.
        z = rng.standard_normal((100, 2))
        z = 10 * np.linalg.qr(z - z.mean(axis=0))[0]
        y[k::3, pair] = z @ np.linalg.cholesky(exchangeable(2, -0.48)).T
    family = families.Gaussian(correlation="unstructured")
    model = CompositeLikelihoodModel(y, family=family, terms="pairwise")
    options = {"cov_type": "bootstrap", "cov_kwds": {"replicates": 20}, "rng": 0}
    with warnings.catch_warnings(action="error"):
        chosen = model.select(criterion="model", **options)
    assert chosen.bse["Intercept"] == pytest.approx(np.sqrt(0.26 / 300), rel=0.5)


def test_an_ising_model_is_simulated_on_request_only():
    model = CASES["ising-common"].model()
    assert criterion_of(model.select(rng=0)) == "data"
    chosen = model.select(criterion="model", target="coupling", rng=0)
    assert chosen.criterion == pytest.approx(
        2 * np.log(chosen.bse["coupling"]), abs=0.5
    )


def test_a_family_of_ones_own_can_give_the_model():
    class Simulating(NormalPairs):
        def simulate(self, params, exog, rng):
            noise = normals(rng, len(exog), params[2] * exchangeable(4, params[3]))
            return (exog @ params[:2])[:, None] + noise

    options = {"criterion": "model", "target": "x", "rng": 0}
    own = CASES["subclass"].model(family=Simulating()).select(**options)
    built_in = CASES["gaussian-exchangeable-pairwise"].model().select(**options)
    assert own.criterion == pytest.approx(built_in.criterion, abs=0.1)


@pytest.mark.slow
def test_many_pairs_are_chosen_by_distance():
    rng = np.random.default_rng(0)
    sites = rng.random((60, 2))
    y = normals(rng, 50, np.exp(-spatial.distance_matrix(sites, sites) / 0.3))
    family = families.Gaussian(correlation=correlations.Exponential(sites))
    model = CompositeLikelihoodModel(y, family=family, terms="pairwise")
    distance = spatial.distance.pdist(sites)
    for criterion in "data", None:
        chosen = model.select(target="range", criterion=criterion, penalty=1e-3, rng=0)
        by_distance = chosen.weights.to_numpy()[distance.argsort()]
        assert 0 < np.count_nonzero(np.diff(by_distance)) < 16
    assert criterion_of(chosen) == "model"
    assert by_distance[:30].mean() > 0.5 and by_distance[900:].mean() < 0.1


def test_bands_do_not_hide_where_the_stations_stand():
    """Pairs within a crowd of stations say little about the mean."""
    rng = np.random.default_rng(0)
    sites = np.r_[0.1 * rng.random((14, 2)), 20 * rng.random((5, 2))]
    y = normals(rng, 150, np.exp(-spatial.distance_matrix(sites, sites)))
    family = families.Gaussian(correlation=correlations.Exponential(sites))
    chosen = CompositeLikelihoodModel(y, family=family, terms="pairwise").select(rng=0)
    assert criterion_of(chosen) == "data"
    assert chosen.bse["Intercept"] < 0.7 * chosen.full.bse["Intercept"]


def normal_mle(model, correlation):
    """Generalised least squares, profiled over rho."""
    y, x = model.endog, model.exog

    def profile(rho):
        root = np.linalg.cholesky(correlation(6, rho))
        white_x = np.linalg.solve(root, x).reshape(-1, 3)
        white_y = linalg.solve(root, y.T).T.ravel()
        slopes, squares = np.linalg.lstsq(white_x, white_y, rcond=None)[:2]
        return y.size * np.log(squares[0]) + 2 * len(y) * np.log(
            np.diag(root)
        ).sum(), slopes

    rho = optimize.minimize_scalar(lambda r: profile(r)[0], bounds=(0, 0.95)).x
    return [profile(rho)[1][2], rho]


@pytest.mark.parametrize("name", ["ar1", "exchangeable"])
@pytest.mark.slow
def test_real_weights_on_margins_and_pairs_come_near_the_mle(name):
    correlation, gaps = {"ar1": ar1, "exchangeable": exchangeable}[name], []
    for seed in range(12):
        model = panel(seed, correlation(6, 0.7), name)
        chosen = model.select(weighting="real", criterion="model", rng=seed)
        assert chosen.weights.max() == 1 and chosen.weights.min() < 0
        assert_allclose(chosen.params, model.fit(chosen.weights).params, 1e-9)
        gap = chosen.params[["x2", "rho"]] - normal_mle(model, correlation)
        gaps.append(gap / chosen.bse[["x2", "rho"]])
    # The mean squared gap from an efficient estimate is the efficiency that is lost.
    assert np.mean(np.square(gaps), axis=0).max() < 0.04


def test_real_weights_from_the_data_approach_least_squares():
    covariance = ar1(5, 0.8) * np.outer(*[np.linspace(1, 3, 5)] * 2)
    y = normals(np.random.default_rng(0), 20_000, covariance)
    family = families.Gaussian(1.0)
    chosen = CompositeLikelihoodModel(y, family=family).select(weighting="real", rng=0)
    best = np.linalg.solve(covariance, np.ones(5))
    assert_allclose(chosen.weights, best / best.max(), atol=0.05)


def test_the_gradient_of_the_real_criterion():
    chosen = panel(0, ar1(4, 0.7), "ar1").select(criterion="model", rng=0)
    criterion = candidates_behind(chosen._record).criterion(chosen._record.settings)
    reference = criterion.moments.target_variances(np.ones(10))
    weights = np.random.default_rng(0).uniform(0.05, 1, 10) ** 3

    def at(w, share=0.25):
        return replace(criterion, nuisance_share=share).value_and_gradient(w)

    assert (criterion.moments.target_variances(weights) > reference).any()
    assert at(weights, 0)[0] + criterion.offset == pytest.approx(criterion(weights))
    numerical = optimize.approx_fprime(weights, lambda w: at(w)[0], 1e-7)
    assert_allclose(at(weights)[1], numerical, atol=1e-3 * np.abs(numerical).max())


@pytest.mark.parametrize(
    ("depth", "limit", "expected"),
    [(0.7, np.inf, 0.9), (0.995, np.inf, 0.1), (0.7, 0.0, 0.0)],
)
def test_real_weights_leave_a_start_that_is_clearly_worse(depth, limit, expected):
    """The second weight has a minimum at 0.1 of this depth, and one at 0.9 of depth 1."""

    def criterion(w):
        steepness = np.array([20, 10])
        gaps = w[1] - np.array([0.1, 0.9])
        values = steepness * gaps**2 - [depth, 1]
        lower = values.argmin()
        slope = 2 * steepness[lower] * gaps[lower]
        return values[lower], np.array([0, slope])

    limits = np.array([[1, 0], [1, min(limit, 1)]])
    # So much information keeps the first step within the start's own valley.
    information = np.array([1, 50])
    weights = real_weights.minimize(criterion, information, np.array([1.0, 0]), limits)
    assert_allclose(weights, [1, expected], atol=0.01)


def test_a_term_with_thresholds_of_its_own_gets_no_negative_weight():
    rng = np.random.default_rng(0)
    x = np.arange(150)[:, None] % 2
    y = np.digitize(0.3 * x + normals(rng, 150, paper_covariance(20, 0.7)), [0, 1])
    model = CompositeLikelihoodModel(y, x, family=families.Ordinal())
    chosen = model.select(weighting="real", rng=0)
    assert chosen.weights.min() == 0 and chosen.bse["x1"] < 0.8 * chosen.full.bse["x1"]


def test_with_a_penalty_real_weights_go_to_the_sampled_terms():
    model = location_model(0, 100, 20)
    binary = model.select(penalty="bic", rng=0)
    real = model.select(penalty="bic", weighting="real", rng=0)
    assert real.selected == binary.selected and real.weights.nunique() > 2
    assert real.criterion < binary.criterion


@pytest.mark.parametrize("weighting", ["binary", "real"])
@pytest.mark.parametrize("name", KINDS)
def test_every_family_selects_with_missing_responses(name, weighting):
    case = CASES[name]
    data = case.data(missing=0.05)
    data[NAMES[0]] = data[NAMES[0]].where(data.index > 40)
    model = case.model(data)
    chosen = model.select(weighting=weighting, rng=0)
    assert_allclose(chosen.params, model.fit(chosen.weights).params, 1e-9)
    ratios = (chosen.bse / chosen.full.bse)[chosen.target]
    assert ratios.max() < 1.11 and abs(chosen.params["x"] - 0.5) < 4 * chosen.bse["x"]
