"""Every kernel that is put together, against the dense formulas on a small design."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import check_derivatives
from composed import DESIGNS, EVERY_DESIGN
from numpy.testing import assert_allclose
from scipy import stats

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_cl.exceptions.BoundaryWarning",
    "ignore::statsmodels_cl.exceptions.SelectionWarning",
)
each = pytest.mark.parametrize("design", EVERY_DESIGN.values(), ids=EVERY_DESIGN)
each_without_effects = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)


def residuals(data, params):
    return (data.y - params["Intercept"] - params["x"] * data.x).to_numpy()


def given(covariance, errors, seen, new):
    slopes = np.linalg.solve(
        covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, new)]
    )
    explained = (slopes * covariance[np.ix_(seen, new)]).sum(axis=0)
    return errors[seen] @ slopes, covariance[new, new] - explained


@each
def test_likelihood_kriging_and_leaving_out(design):
    data = design.draw()
    is_new = np.arange(len(data)) % 7 == 3
    old, new = np.flatnonzero(~is_new), np.flatnonzero(is_new)
    fit = design.held(data.iloc[old].sample(frac=1, random_state=0))
    covariance = design.covariance(data, fit.params)
    errors = residuals(data, fit.params)
    of_old = covariance[np.ix_(old, old)]
    assert fit.llf == pytest.approx(
        stats.multivariate_normal(cov=of_old).logpdf(errors[old]), abs=1e-8
    )
    sd = np.sqrt(covariance.diagonal())
    assert_allclose(fit.correlation(data), covariance / np.outer(sd, sd), atol=1e-10)
    assert_allclose(fit.resid_pearson.sort_index(), (errors / sd)[old], atol=1e-10)

    mean, variance = given(covariance, errors, old, new)
    found = fit.get_prediction(data.iloc[new], which="conditional")
    assert_allclose(data.y.iloc[new] - found.predicted, errors[new] - mean, atol=1e-8)
    assert_allclose(found.se_obs**2 - found.se_mean**2, variance, atol=1e-8)
    nugget = fit.params["scale"] * design.shared_and_own(data, fit.params)[1][0, 0]
    assert_allclose(found.se_obs**2 - found.se_surface**2, nugget, atol=1e-8)

    precision = np.linalg.inv(of_old)
    table = fit.cross_validate().sort_index()
    assert_allclose(
        table["residual"], precision @ errors[old] / precision.diagonal(), atol=1e-8
    )
    assert_allclose(table["se_obs"], precision.diagonal() ** -0.5, atol=1e-8)
    assert_allclose(table["mean"] + table["residual"], data.y.iloc[old])

    table = fit.cross_validate(data.day // 4).sort_index()
    is_first = data.day.to_numpy()[old] < 4
    mean, variance = given(covariance, errors, old[~is_first], old[is_first])
    assert_allclose(
        table["residual"][is_first], errors[old[is_first]] - mean, atol=1e-8
    )
    assert_allclose(table["se_obs"][is_first] ** 2, variance, atol=1e-8)


@each
@pytest.mark.parametrize(
    "terms", ["sequential", "marginal+pairwise", "pairwise-conditional"]
)
@pytest.mark.slow
def test_derivatives(design, terms):
    check_derivatives(design.model(design.draw()[:72], terms=terms, neighbors=4))


@pytest.mark.parametrize(
    "name", ["station plus space by time", "pedigree plus field", "regions"]
)
def test_derivatives_of_a_binary_response(name):
    check_derivatives(DESIGNS[name].model(DESIGNS[name].draw()[:72], True, neighbors=3))


@pytest.mark.parametrize("name", ["families", "slope and serial"])
def test_pairs_of_rows_with_their_own_variances(name):
    design = EVERY_DESIGN[name]
    data = design.draw()[:24]
    model = design.model(data, terms="pairwise", size_weights=False)
    params = pd.Series({"Intercept": 1, "x": 1, "scale": 1} | design.truth)
    covariance, errors = design.covariance(data, params), residuals(data, params)
    expected = sum(
        stats.multivariate_normal(cov=covariance[np.ix_(pair, pair)]).logpdf(
            errors[pair]
        )
        for pair in np.argwhere(np.triu(covariance, 1))
    )
    assert model.loglike(params) == pytest.approx(expected)


def test_another_margin_takes_the_correlations_of_inbred_relatives():
    design = DESIGNS["families"]
    data = design.draw()[:12]
    params = pd.Series({"Intercept": 0, "x": 0} | design.truth)
    covariance = design.covariance(data, params)
    signs = (2 * data.event.to_numpy() - 1) / np.sqrt(covariance.diagonal())
    rho = (covariance * np.outer(signs, signs))[np.triu(covariance, 1) > 0]
    found = design.model(data, True, size_weights=False).loglike(params)
    assert found == pytest.approx(np.log(0.25 + np.arcsin(rho) / (2 * np.pi)).sum())


@each
@pytest.mark.slow
def test_the_errors_of_a_full_likelihood_are_those_of_its_information(design):
    data = design.draw()
    fit = design.model(data).fit(cov_type="model")
    x = np.c_[np.ones(len(data)), data.x]
    params = fit.params

    def covariance(at):
        # The designs with effects give theirs for a scale of one.
        own = at.copy()
        own[own.index.str.startswith("sd[")] /= np.sqrt(at["scale"])
        return design.covariance(data, own)

    precision = np.linalg.inv(covariance(params))
    assert_allclose(
        fit.bse[:2] ** 2, np.linalg.inv(x.T @ precision @ x).diagonal(), 1e-5
    )
    if (
        fit.model._problem.panel.has_replicates
        or fit.bse.isna().any()
        or fit.bse.min() == 0
    ):
        return
    steps = 1e-5 * np.eye(len(params))[2:]
    moves = [
        precision @ (covariance(params + h) - covariance(params - h)) / 2e-5
        for h in steps
    ]
    information = np.einsum("aij,bji->ab", moves, moves) / 2
    if fit._record.estimate.free.all():
        assert_allclose(fit.bse[2:] ** 2, np.linalg.inv(information).diagonal(), 1e-3)


@each
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.slow
def test_draws_have_the_covariance(design, is_large, limits):
    data = design.draw()
    fit = design.held(data, neighbors=20)
    latent = fit._problem.likelihood.unrestricted.latent(fit.params.to_numpy())
    order = fit._problem.dataset.layout.unit
    truth = design.covariance(data, fit.params) / (
        fit.scale if design in DESIGNS.values() else 1
    )
    if fit._problem.panel.has_replicates:
        draws = np.array(
            [fit.simulate(rng=seed) - fit.fittedvalues for seed in range(100)]
        )
        whitened = np.linalg.solve(
            np.linalg.cholesky(design.covariance(data, fit.params)), draws.T
        )
        assert np.mean(whitened**2) == pytest.approx(1, abs=0.05)
        return
    limits(MOST_DENSE_ROWS=10 if is_large else 1000)
    found = latent.root().covariance(np.eye(len(data))[:, order])
    assert_allclose(found, truth, atol=0.06 if is_large else 1e-4)
    assert np.mean(found) == pytest.approx(np.mean(truth), 0.05)


@each
@pytest.mark.slow
def test_the_order_of_the_rows_changes_nothing(design):
    data = design.draw()
    first, second = (
        design.model(own, terms="pairwise", neighbors=4)
        for own in (data, data.sample(frac=1, random_state=1))
    )
    assert first.term_names == second.term_names
    assert first.loglike(first.start_params) == pytest.approx(
        second.loglike(first.start_params)
    )


@each
@pytest.mark.slow
def test_a_saved_fit_opens_with_or_without_its_data(design):
    data = design.draw()
    fit = design.held(data, neighbors=6)
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.model.loglike(fit.params) == pytest.approx(fit.llf)
    assert loaded.simulate(rng=1).equals(fit.simulate(rng=1))
    assert_allclose(
        *(own.predict(data[:9], which="conditional") for own in (fit, loaded))
    )
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert str(loaded.summary()) == str(fit.summary())
    assert repr(pickle.loads(pickle.dumps(design.kernel))) == repr(design.kernel)


@each_without_effects
@pytest.mark.slow
def test_binary_pairs_select_simulate_and_predict(design):
    data = design.draw()
    model = design.model(
        data, True, neighbors=5, terms="marginal+pairwise", constraints=design.truth
    )
    chosen = model.select(target="x", weighting="real", rng=0)
    assert_allclose(chosen.params, model.fit(weights=chosen.weights).params, atol=1e-5)
    assert set(chosen.simulate(rng=0)) == {0, 1}
    # Leaving a row out is then the prediction from a fit that never saw it.
    rest = design.model(data[1:], True, neighbors=5, constraints=design.truth)
    alone = rest.predict(chosen.params, data[:1], which="conditional")
    assert chosen.cross_validate()["mean"][0] == pytest.approx(alone[0], abs=0.02)


@each_without_effects
@pytest.mark.slow
def test_compiled_regressions_give_what_numpy_does(design, limits):
    data = design.draw()

    def outputs():
        fit = design.held(data, neighbors=7)
        free = design.model(data, neighbors=7)
        at = fit.params
        table = fit.cross_validate()
        return [free.loglike(at), free.score(at), free.hessian(at), fit.bse, table]

    limits(MOST_DENSE_ROWS=10)
    plain = outputs()
    limits(_LEAST_ENTRIES=0)
    for ours, theirs in zip(outputs(), plain):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)
