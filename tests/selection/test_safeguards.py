"""What keeps the default select() from doing harm. Each test fails without its guard."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    CASES,
    ar1,
    columns,
    exchangeable,
    location_model,
    normals,
    panel,
    paper_covariance,
)
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._covariance.crossfit import CrossFit
from statsmodels_cl._parallel import Runner
from statsmodels_cl._results.reports import selection_summary
from statsmodels_cl._selection import choosing
from statsmodels_cl._selection.sampler import verdict
from statsmodels_cl._selection.selecting import candidates_behind
from statsmodels_cl.exceptions import DataWarning, MemoryLimitError


def growth(seed, power=1.0, n=50):
    """Return the model, and the error of the best linear estimate of `x2`."""
    time, arm = np.linspace(0, 1, 8), np.arange(n)[:, None] % 2
    covariance = ar1(8, 0.85) * np.outer(*[0.5 * 6**time] * 2)
    x = columns(n, 8, 1, time, arm * time)
    noise = normals(np.random.default_rng(seed), n, covariance)
    model = CompositeLikelihoodModel(3 * time + 3 * arm * time**power + noise, x)
    weighted = np.linalg.solve(covariance, x)
    inverse = np.linalg.inv(np.einsum("nda,ndb->ab", weighted, x))
    return model, inverse[2] @ np.einsum("nda,nd->a", weighted, noise), inverse[2, 2]


def growth_efficiency(power, truth, samples, **options):
    """The best estimate's error is independent of any other's gap from it."""
    squares = []
    for seed in range(samples):
        model, best_error, variance = growth(seed, power)
        chosen = model.select(sweeps=20, rng=seed, **options)
        errors = np.array([chosen.full.params["x2"], chosen.params["x2"]]) - truth
        squares.append((errors - best_error) ** 2 + variance)
    return np.divide(*np.mean(squares, axis=0))


@pytest.mark.parametrize("options", [{}, {"penalty": 50}, {"weighting": "real"}])
def test_one_visit_never_stands_for_a_slope(options):
    time, arm = np.linspace(0, 1, 6), np.arange(40)[:, None] % 2
    y = np.random.default_rng(1).normal(size=(40, 6)).cumsum(1) * (1 + 2 * time)
    model = CompositeLikelihoodModel(y, columns(40, 6, 1, arm, time, arm * time))
    chosen = model.select(rng=0, **options)
    assert len(chosen.selected) > 1
    assert (chosen.bse / chosen.full.bse)[chosen.target].max() < 1.2


def test_shrinking_gives_no_term_information_that_it_lacks():
    """Nobody is treated at baseline, which is also the most precise visit."""
    rng = np.random.default_rng(0)
    dose = rng.standard_t(3, (40, 8)) * (np.arange(8) > 0)
    y = dose + rng.standard_normal((40, 8)) * np.r_[0.1, np.ones(7)]
    model = CompositeLikelihoodModel(y, columns(40, 8, 1, dose))
    chosen = model.select(penalty=100, rng=0)
    assert chosen.weights[1:].any() and chosen.bse["x1"] < 1
    criterion = candidates_behind(chosen._record).criterion(chosen._record.settings)
    assert criterion(np.eye(8)[0]) == np.inf


@pytest.mark.parametrize("family", [sm.families.Binomial(), sm.families.Poisson()])
@pytest.mark.parametrize("n_with_events", [1, 6])
def test_a_response_without_events_is_no_more_precise_than_the_others(
    family, n_with_events
):
    """The responses with events have four each, so every term has the same variance."""
    rng = np.random.default_rng(0)
    y = np.zeros((60, 8))
    for j in range(n_with_events):
        y[rng.choice(60, 4, replace=False), j] = 1
    with pytest.warns(DataWarning, match="constant|identical"):
        model = CompositeLikelihoodModel(y, family=family)
    chosen = model.select(rng=0)
    criterion = candidates_behind(chosen._record).criterion(chosen._record.settings)
    assert_allclose(criterion(np.eye(8)[-1]), criterion(np.eye(8)[0]), atol=1e-6)
    assert chosen.weights[:n_with_events].all()


def test_a_slope_is_judged_by_the_whole_covariance_of_the_scores():
    """In a large sample the criterion is known: visits each see one time."""
    model = growth(0, n=4000)[0]
    chosen = model.select(tau=3, rng=0)
    x = model.exog[:2]
    covariance = ar1(8, 0.85) * np.outer(*[0.5 * 6 ** np.linspace(0, 1, 8)] * 2)

    def estimator(w):
        weighted = x.swapaxes(1, 2) * w
        return np.linalg.inv((weighted @ x).sum(axis=0)) @ weighted

    def variance(rows):
        return (rows @ covariance @ rows.swapaxes(1, 2)).sum(axis=0) / 2000

    best = chosen.trace.loc[chosen.trace.criterion.idxmin()]
    rows = estimator(best.composition * 1.0)
    expected = variance(rows) + variance(rows - estimator(np.ones(8)))
    assert not best.composition.all()
    assert best.criterion == pytest.approx(np.linalg.slogdet(expected)[1], abs=0.15)


def test_real_weights_on_many_visits_do_not_fit_the_noise():
    time = np.linspace(0, 1, 24)
    covariance = ar1(24, 0.6) * np.outer(1 + 2 * time, 1 + 2 * time)
    x = columns(30, 24, 1, time)

    def variances(w):
        rows = np.linalg.solve(x[0].T * w @ x[0], x[0].T * w)
        return np.diag(rows @ covariance @ rows.T)

    found = []
    for seed in range(12):
        y = normals(np.random.default_rng(seed), 30, covariance)
        chosen = CompositeLikelihoodModel(y, x).select(
            weighting="real", sweeps=20, rng=seed
        )
        found.append(variances(chosen.weights.to_numpy()))
    assert (variances(np.ones(24)) / np.mean(found, axis=0)).prod() > 1.35


def test_real_weights_for_one_target_spare_the_other_parameters():
    model = panel(0, ar1(6, 0.7), "ar1", 1000)
    chosen = model.select(weighting="real", criterion="model", target="x1", rng=0)
    assert chosen.weights.min() < 0 and (chosen.bse / chosen.full.bse).max() < 1.02


@pytest.mark.slow
def test_real_weights_gain_on_visits_that_each_see_one_time():
    assert growth_efficiency(1.0, 3.0, 40, weighting="real") > 1.08


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["binary", "real"])
def test_a_slight_curve_that_no_test_sees_does_little_harm(weighting):
    time = np.linspace(0, 1, 8)
    x = columns(2, 8, 1, time, np.array([[0], [1]]) * time).reshape(16, 3)
    mean = np.r_[3 * time, 3 * time + 3 * time**1.5]
    truth = np.linalg.lstsq(x, mean, rcond=None)[0][2]
    assert growth_efficiency(1.5, truth, 60, weighting=weighting) > 0.85


def test_the_criterion_trades_no_coefficient_for_another():
    """The first three visits are precise, and the other three have the wide doses."""
    rng = np.random.default_rng(0)
    dose = rng.standard_normal((2000, 6)) * np.repeat([1, 2], 3)
    y = dose + rng.standard_normal((2000, 6)) * np.repeat([1, 2.2], 3)
    model = CompositeLikelihoodModel(y, columns(2000, 6, 1, dose))
    traded, everything = model.fit([1, 1, 1, 0, 0, 0]), model.fit()
    ratios = (traded.bse / everything.bse)[:2] ** 2
    assert ratios.prod() < 0.95 and ratios["x1"] > 1.1
    chosen = model.select(weighting="real", rng=0)
    ratios = (chosen.bse / chosen.full.bse)[:2] ** 2
    assert ratios.max() < 1.03 and ratios.prod() < 0.7
    proposal = chosen.trace.composition[chosen.trace.criterion.idxmin()]
    assert (model.fit(proposal * 1.0).bse / everything.bse)[:2].max() < 1.03


def test_a_clear_loss_on_the_real_units_is_refused(dataset):
    """The fitted model promises a gain that these firms' outliers undo."""
    model = CompositeLikelihoodModel.from_formula(
        "np.log(emp) ~ np.log(wage) + np.log(capital)",
        dataset("plm", "EmplUK"),
        groups="firm",
        time="year",
        family=families.Gaussian(correlation="ar1"),
        terms="pairwise",
    )
    chosen = model.select(rng=0)
    assert (chosen.weights == 1).all()
    assert "clearly less precise" in chosen.summary().extra_txt


def test_a_gain_that_held_out_units_do_not_bear_out_is_refused():
    covariance, errors = ar1(30, 0.5), []
    for seed in range(20):
        y = normals(np.random.default_rng(seed), 200, covariance)
        w = CompositeLikelihoodModel(y).select(rng=seed).weights
        errors.append(w @ covariance @ w / w.sum() ** 2)
    assert covariance.mean() / np.mean(errors) > 0.985


@pytest.mark.parametrize("weighting", ["binary", "real"])
@pytest.mark.parametrize("target", [None, "x1"])
def test_a_fold_may_hold_all_that_informs_a_coefficient(target, weighting):
    y = location_model(0, 40).endog
    x = np.c_[np.arange(40) < 2, np.arange(40) >= 2] * 1.0
    for covariates in x, x[:, None] * np.linspace(1, 2, 10)[:, None]:
        model = CompositeLikelihoodModel(y, covariates)
        for seed in range(4):
            options = {"weighting": weighting, "cov_kwds": {"folds": 2}, "rng": seed}
            chosen = model.select(target=target, **options)
            assert (chosen.bse / chosen.full.bse)[chosen.target].max() < 1.15


def test_a_proposal_that_promises_nothing_is_not_tried():
    chosen = (
        CASES["gaussian-exchangeable-pairwise"].model().select(weighting="real", rng=0)
    )
    assert (chosen.weights == 1).all() and np.isnan(chosen.diagnostics["held_out_gain"])


def test_the_bias_counts_against_the_gain():
    everything = np.random.default_rng(0).standard_normal((1, 100)) / 10
    for bias, passed in (0.0, True), (0.8, False):
        found = verdict.judge(0.1, True, everything, 0.9 * everything, np.array([bias]))
        assert found.refusal == (None if passed else verdict.NO_GAIN)


@pytest.mark.slow
def test_the_data_must_prove_a_gain_for_a_dependence_parameter():
    family, gains = families.Gaussian(correlation="ar1"), []
    for seed in range(15):
        y = normals(np.random.default_rng(seed), 60, ar1(8, 0.6))
        model = CompositeLikelihoodModel(y, y[:, :0], family=family, terms="pairwise")
        found = model.select(criterion="data", sweeps=40, rng=seed).diagnostics
        gains += [found["held_out_gain"]] if found["helped"] else []
    assert 0 < len(gains) < 15 and min(gains) > 0


def test_terms_that_cannot_be_fitted_leave_all_terms(pigs):
    """The best weights for the slope would make the variance negative."""
    chosen = pigs.select(target="Time", weighting="real", rng=0)
    assert (chosen.weights == 1).all()
    assert "cannot be fitted on their own" in chosen.summary().extra_txt


def test_terms_whose_fit_does_not_converge_leave_all_terms():
    record = location_model(0).select(rng=0)._record
    candidates = candidates_behind(record)
    failing = replace(
        candidates,
        fit=lambda weights: replace(candidates.fit(weights), converged=False),
    )
    assert not record.selection.keeps_all
    selection, inference = choosing.accept_or_refuse(
        failing, record.selection, 10, Runner()
    )
    assert selection.keeps_all and inference.estimate.converged


def test_with_all_terms_kept_the_errors_are_those_of_the_fit(dataset):
    model = CompositeLikelihoodModel.from_formula(
        "y ~ lbase + trt + lage + V4",
        dataset("MASS", "epil"),
        groups="subject",
        time="period",
        family=sm.families.Poisson(),
    )
    expected = model.fit(cov_type="jackknife").summary_frame()
    for target in None, "trt[T.progabide]":
        assert_allclose(model.select(target=target, rng=0).summary_frame(), expected)


def cross_fit(y, seed):
    chosen = CompositeLikelihoodModel(y).select(penalty=1e-6, sweeps=40, rng=seed)
    record = chosen._record
    candidates = candidates_behind(record)
    _, inference = choosing.accept(candidates, record.selection, CrossFit(), Runner())
    found = inference.held_out
    return chosen, found.effects[0], found.bias[0]


def skewed(seed, n, covariance):
    latent = normals(np.random.default_rng(seed), n, covariance)
    return np.exp(latent) - np.exp(0.5)


@pytest.mark.filterwarnings("ignore:.*Hausman")
@pytest.mark.slow
def test_the_error_includes_the_bias_of_selecting_on_skewed_data():
    shares = []
    for seed in range(12):
        y = skewed(seed, 50, paper_covariance(20, 0.7))
        chosen, effects, bias = cross_fit(y, seed)
        variance = effects @ effects * 49 / 50 + bias**2
        assert chosen.bse["Intercept"] ** 2 == pytest.approx(variance)
        shares.append(bias**2 / variance)
    assert np.mean(shares) > 0.03


@pytest.mark.slow
def test_a_noisy_error_does_not_veto_a_large_gain_for_one_parameter():
    """On lognormal data one selection in ten reports the larger error by chance."""
    ratios = []
    for seed in range(60):
        model = CompositeLikelihoodModel(skewed(seed, 50, paper_covariance(20, 0.7)))
        chosen = model.select(sweeps=20, rng=seed)
        ratios.append(chosen.bse["Intercept"] / chosen.full.bse["Intercept"])
    assert np.median(ratios) < 0.85 and max(ratios) > 1.12


@pytest.mark.parametrize("is_skewed", [False, True])
@pytest.mark.slow
def test_symmetric_or_plentiful_data_pay_little_for_that_bias(is_skewed):
    covariance, shares = paper_covariance(20, 0.9), []
    for seed in range(12):
        y = (
            skewed(seed, 3000, covariance)
            if is_skewed
            else location_model(seed, 50, 20, 0.9).endog
        )
        # A response and its mirror image are symmetric beyond chance.
        y = y if is_skewed else np.r_[y, -y]
        chosen, _, bias = cross_fit(y, seed)
        shares.append((bias / chosen.bse["Intercept"]) ** 2)
    assert np.mean(shares) < 0.005


def test_heavy_tails_get_fewer_degrees_of_freedom():
    y = location_model(0, 100).endog
    heavy = y / np.sqrt(np.random.default_rng(0).chisquare(3, (100, 1)))
    df = [
        CompositeLikelihoodModel(values).select(penalty=1e-6, rng=0).df_params.iloc[0]
        for values in (y, heavy)
    ]
    assert df[0] > 70 and df[1] < 40


def test_the_memory_estimate_counts_the_nuisance_parameters_that_are_carried():
    """One coordinate would take 0.006 GB; with four more it is 0.086 GB."""
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2000, 60, 5)), rng.standard_normal((2000, 60))
    model = CompositeLikelihoodModel(y, x, memory_limit=0.04)
    with pytest.raises(MemoryLimitError, match="with 4 more"):
        model.select(target="x1")


def test_the_summary_says_what_might_help():
    notes = CASES["gaussian"].model().select(rng=0).summary().extra_txt
    assert "did not help" in notes and "weighting='real'" in notes
    assert "marginal+pairwise" in notes and "target=" in notes
    counts = CASES["poisson"].model().select(rng=0).summary().extra_txt
    assert "did not help" in counts and "marginal+pairwise" not in counts


def test_margins_are_not_advised_for_a_list_that_has_them():
    y = normals(np.random.default_rng(0), 100, exchangeable(3, 0.5))
    data = dict(zip("abc", y.T))
    terms = ["a", "b", "c", ("a", "b"), "c|b"]
    model = CompositeLikelihoodModel(pd.DataFrame(data), terms=terms)
    record = model.select(rng=0)._record
    assert "marginal+pairwise" not in selection_summary._what_might_help(record)


def test_the_summary_warns_of_what_happens_outside_the_target():
    model = panel(0, ar1(6, 0.7), "exchangeable", 400)
    notes = model.select(weighting="real", rng=0).summary().extra_txt
    assert "disagree about 'rho'" in notes and "Outside the target" not in notes
    notes = model.select(target="x2", penalty=20, rng=0).summary().extra_txt
    assert "Outside the target" in notes


def test_the_summary_fits_a_screen_and_gives_the_rest_on_request():
    y = np.digitize(location_model(0, 200, 20).endog, [0, 1])
    model = CompositeLikelihoodModel(y, np.arange(200) % 2, family=families.Ordinal())
    chosen = model.select(rng=0)
    brief, whole = str(chosen.summary()), str(chosen.summary(details=True))
    assert len(brief.splitlines()) < 40 and "y20" in brief
    assert "y1:0/1" not in brief and "R-hat" not in brief
    assert "y1:0/1" in whole and "R-hat" in whole and "MC error" in whole


@pytest.mark.parametrize(
    ("selecting_with", "fitting_with"),
    [
        ({"penalty": 1e-6}, {"cov_type": "jackknife"}),
        ({"cov_type": "bootstrap"}, {"cov_type": "bootstrap"}),
    ],
)
@pytest.mark.slow
def test_the_fit_of_all_terms_has_no_cost_of_selecting(selecting_with, fitting_with):
    """Every term is kept here, though not in each fold or bootstrap sample."""
    y = normals(np.random.default_rng(2), 40, exchangeable(4, 0.5))
    model = CompositeLikelihoodModel(y)
    chosen = model.select(rng=0, **selecting_with)
    fit = model.fit(rng=0, **fitting_with)
    assert len(chosen.selected) == 4
    assert abs(chosen.bse["Intercept"] / fit.bse["Intercept"] - 1) > 1e-4
    assert_allclose(chosen.full.bse, fit.bse)
    assert_allclose(chosen.cov_jackknife, model.fit(cov_type="jackknife").cov_params())


def test_cov_jackknife_is_the_jackknife_under_any_cov_type():
    model = location_model(0)
    chosen = model.select(cov_type="sandwich", rng=0)
    fit = model.fit(weights=chosen.weights, cov_type="jackknife")
    assert_allclose(chosen.cov_jackknife, fit.cov_params())


def test_cross_fitting_leaves_the_candidates_as_they_were():
    """compare_penalties() uses them again for each penalty."""
    y = normals(np.random.default_rng(2), 40, exchangeable(4, 0.5))
    record = CompositeLikelihoodModel(y).select(penalty=1e-6, rng=0)._record
    candidates = candidates_behind(record)
    _, inference = choosing.accept(candidates, record.selection, CrossFit(), Runner())
    assert record.selection.keeps_all and inference.held_out is not None
    assert candidates.full.held_out is None
