"""Margins, structures, the parameter map and unit weights, joined in new ways."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import statsmodels.api as sm
from cases import CASES, NAMES, assert_same_fit, check_derivatives, normals
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._families.base import Distribution
from statsmodels_cl._families.joined import JoinedLikelihood
from statsmodels_cl._likelihood.parameter_map import Restrictions
from statsmodels_cl._likelihood.parameters import DEPENDENCE
from statsmodels_cl._margins.glm import GLMMargin
from statsmodels_cl._margins.normal import NormalMargin
from statsmodels_cl._structures.base import Correlations, Structure
from statsmodels_cl._workflow.problem import Problem


def changed(model, **changes):
    problem = Problem(replace(model._problem.spec, **changes))
    return model._handle_of_copy(problem).model


class Mixed(Distribution):
    public = None

    def bind(self, panel, terms):
        makers = [
            (np.array([1]), partial(NormalMargin, scale="common")),
            (np.array([0, 3]), partial(GLMMargin, family=sm.families.Poisson())),
            (np.array([2]), partial(GLMMargin, family=sm.families.Binomial())),
        ]
        return JoinedLikelihood(panel, terms, makers)


def test_responses_with_different_margins_are_separate_glms():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(200)
    data = {
        "a": rng.poisson(np.exp(x / 2)),
        "b": rng.normal(x),
        "c": rng.binomial(1, special.expit(x)),
        "d": rng.poisson(np.exp(1 - x / 2)),
        "x": x,
    }
    model = changed(CASES["gaussian"].model(data, specific="1 + x"), family=Mixed())
    check_derivatives(model)
    fit = model.fit()
    kinds = sm.families.Poisson, sm.families.Gaussian, sm.families.Binomial
    for name, family in zip(NAMES, [*kinds, kinds[0]]):
        glm = sm.GLM(data[name], sm.add_constant(x), family()).fit(cov_type="HC0")
        own = [f"{name}:Intercept", f"{name}:x"]
        assert_allclose(fit.params[own], glm.params, rtol=1e-6)
        assert_allclose(fit.bse[own], glm.bse, rtol=1e-5)
        assert_allclose(fit.predict()[name], glm.predict(), rtol=1e-6)


class ByCovariate(Structure):
    """rho = tanh(x'a)."""

    _varies_by_unit = True

    def _add_parameters(self, parameters, pairs, largest):
        return parameters.add([f"rho:{c}" for c in pairs.panel.columns], DEPENDENCE)

    def _correlations(self, theta, pairs):
        x = pairs.panel.x[0][:, pairs.rows]
        rho = np.tanh(theta @ x)
        first = (1 - rho**2)[:, None] * x
        return Correlations(
            rho, first, -2 * rho[:, None, None] * first[:, None] * x[:, None]
        )

    def _start(self, pairs, scores):
        return np.full(len(self._positions), 0.1)


def test_a_structure_may_vary_by_unit():
    data = CASES["gaussian"].data(n=40)
    family = families.Gaussian(correlation=ByCovariate())
    model = CASES["gaussian"].model(data, "a + b ~ x", family=family, terms="pairwise")
    expected = [
        stats.multivariate_normal(
            [1 + x / 2] * 2, 2 * np.array([[1, r], [r, 1]])
        ).logpdf([a, b])
        for a, b, x, r in zip(data.a, data.b, data.x, np.tanh(0.3 - 0.4 * data.x))
    ]
    assert_allclose(model.loglikeobs([1, 0.5, 2, 0.3, -0.4]), expected)
    check_derivatives(model)


def test_latent_correlations_that_vary_by_unit_are_recovered_and_simulated():
    rng = np.random.default_rng(0)
    latent = [normals(rng, 2000, (1 - r) * np.eye(3) + r) for r in np.tanh([0.2, 0.9])]
    x = np.repeat([0.0, 1.0], 2000)[:, None]
    family = families.Ordinal(correlation=ByCovariate())

    def fitted(y):
        return CompositeLikelihoodModel(y, x, family=family, terms="pairwise").fit()

    latent[0] = rng.standard_normal((2000, 3))
    fit = fitted(np.digitize(np.vstack(latent), [-0.5, 0.5]))
    check_derivatives(fit.model)
    for found in fit, fitted(fit.simulate(rng=1)):
        assert abs(found.params["rho:x1"] - 0.9) < 5 * found.bse["rho:x1"] < 0.15


def restricted(model, ties=(), fixed=None):
    return changed(model, restrictions=Restrictions(ties, fixed or {}))


@pytest.mark.parametrize("cov_type", ["sandwich", "jackknife", "bootstrap"])
@pytest.mark.parametrize("kind", ["gaussian", "probit"])
def test_tied_correlations_are_exchangeable(kind, cov_type):
    exchangeable = CASES[f"{kind}-exchangeable-pairwise"]
    data = exchangeable.data(missing=0.1)
    family = type(exchangeable.options["family"])(correlation="unstructured")
    free = exchangeable.model(data, family=family)
    rhos = [name for name in free.param_names if name.startswith("rho")]
    options = {"cov_type": cov_type, "rng": 0}
    if cov_type == "bootstrap":
        options["cov_kwds"] = {"replicates": 5}
    tied = restricted(free, list(pairwise(rhos))).fit(**options)
    expected = exchangeable.model(data).fit(**options)
    assert list(tied.params.index) == free.param_names
    names = [name.partition("[")[0] for name in free.param_names]
    assert_allclose(
        tied.summary_frame(), expected.summary_frame().loc[names], 1e-5, 1e-12
    )
    assert tied.aic == pytest.approx(expected.aic)
    assert_allclose(tied.correlation(), expected.correlation(), 1e-6)
    assert_allclose(tied.get_prediction().se, expected.get_prediction().se, 1e-5)


def test_a_fixed_coefficient_is_an_offset():
    case = CASES["poisson"]
    data = case.data()
    free = case.model(data)
    fixed = restricted(free, fixed={"x": 0.4}).fit()
    expected = case.model(data, "a + b + c + d ~ 1", offset=0.4 * data.x).fit()
    assert_allclose(fixed.params, [expected.params["Intercept"], 0.4])
    assert_allclose(fixed.bse, [expected.bse["Intercept"], 0])
    assert_allclose(fixed.resid, expected.resid)
    assert_allclose(
        tuple(free.fit().compare_lr_test(fixed)),
        tuple(free.fit().compare_lr_test(expected)),
        1e-6,
    )


@pytest.mark.parametrize(
    ("ties", "fixed", "message"),
    [
        ([("Intercept", "x")], {"Intercept": 0, "x": 1}, "cannot be both 0 and 1"),
        ([], {"scale": -1}, "-1 is outside the range of 'scale'"),
    ],
)
def test_impossible_restrictions_are_refused(ties, fixed, message):
    with pytest.raises(ValueError, match=message):
        restricted(CASES["gaussian"].model(), ties, fixed)


@pytest.mark.parametrize(
    "name", ["gaussian-ar1-pairwise", "probit-ar1-pairwise", "poisson"]
)
def test_a_units_weight_is_not_its_copies(name):
    """Twice the weight is two copies that are one cluster."""
    data = CASES[name].data(n=300, missing=0.1).dropna(subset=NAMES, thresh=2)
    data["x"] = (data.x > 0) * 1.0
    weights = 1.0 + np.arange(len(data)) % 3
    model = CASES[name].model(data)
    dataset = model._problem.spec.dataset
    panel = replace(dataset.panel, unit_weights=weights)
    weighted = changed(model, dataset=replace(dataset, panel=panel)).fit()
    repeated = data.loc[data.index.repeat(weights.astype(int))].reset_index()
    assert_same_fit(weighted, CASES[name].model(repeated, groups="index").fit())
    copies = CASES[name].model(data, freq_weights=weights).fit()
    assert_allclose(copies.params, weighted.params, 1e-6)
    assert (copies.bse < 0.85 * weighted.bse).all()
