"""Small simulated data for every family, drawn without the package."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_cl import CompositeLikelihoodModel, Term, correlations, families
from statsmodels_cl._likelihood import sums

NAMES = ["a", "b", "c", "d"]
FORMULA = "a + b + c + d ~ x"
COORDS = pd.DataFrame([[0, 0], [1, 0.2], [0.3, 0.9], [1.6, 1.4]], index=NAMES)
DISTANCE = np.linalg.norm(COORDS.values[:, None] - COORDS.values, axis=2)
EXCHANGEABLE = 0.5 * np.eye(4) + 0.5
AR1 = linalg.toeplitz(0.6 ** np.arange(4))
UNSTRUCTURED = np.array(
    [[1, 0.5, 0.2, -0.3], [0.5, 1, 0.4, 0], [0.2, 0.4, 1, 0.3], [-0.3, 0, 0.3, 1]]
)
EXPONENTIAL = np.exp(-DISTANCE / 1.5)
MATERN = 0.7 * (1 + DISTANCE) * np.exp(-DISTANCE) + 0.3 * np.eye(4)


def normals(rng, n, covariance):
    return rng.standard_normal((n, len(covariance))) @ np.linalg.cholesky(covariance).T


def paper_covariance(d, rho):
    correlated = (1 - rho) * np.eye(d * 4 // 5) + rho
    return linalg.block_diag(correlated, np.eye(d // 5))


def location_model(seed, n=50, d=10, rho=0.8):
    y = normals(np.random.default_rng(seed), n, paper_covariance(d, rho))
    return CompositeLikelihoodModel(y)


def gaussian(correlation):
    return lambda rng, x: 1 + 0.5 * x + 1.5 * normals(rng, len(x), correlation)


def ordinal(correlation):
    return lambda rng, x: np.digitize(
        0.5 * x + normals(rng, len(x), correlation), [-0.5, 0.6]
    )


def from_quantiles(distribution):
    def draw(rng, x):
        return distribution(x).ppf(stats.norm.cdf(normals(rng, len(x), EXCHANGEABLE)))

    return draw


def logit(rng, x):
    return np.digitize(
        from_quantiles(lambda x: stats.logistic(0.5 * x))(rng, x), [-0.5, 0.6]
    )


def ising(rng, x):
    states = np.array([[(s >> j) & 1 for j in range(4)] for s in range(16)])
    ones = states.sum(axis=1)
    energy = (-0.8 + 0.5 * x) * ones + 0.5 * ones * (ones - 1) / 2
    return states[(energy + rng.gumbel(size=energy.shape)).argmax(axis=1)]


def written_terms():
    def term(j):
        def loglikeobs(params, endog, exog):
            z = (endog[:, j] - exog @ params[:2]) ** 2 / params[2]
            return np.nan_to_num(-0.5 * (np.log(2 * np.pi) + z)) - 0.5 * np.log(
                params[2]
            ) * ~np.isnan(z)

        return Term(NAMES[j], loglikeobs)

    return [term(j) for j in range(4)]


class NormalPairs(families.Family):
    kinds = ("pairwise",)

    def param_names(self, responses, exog_names):
        return [*exog_names, "scale", "rho"]

    def start_params(self, endog, exog):
        return [np.nanmean(endog), 0, np.nanvar(endog), 0.1]

    def loglikeobs(self, params, term, endog, exog):
        (a, b), (scale, rho) = (endog[:, term].T - exog @ params[:2]), params[2:]
        form = (a * a - 2 * rho * a * b + b * b) / (scale * (1 - rho**2))
        return -np.log(2 * np.pi * scale * np.sqrt(1 - rho**2)) - form / 2


@dataclass
class Case:
    draw: object
    truth: dict
    options: dict = field(default_factory=dict)

    def data(self, seed=0, n=150, missing=0.0):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((n, 1))
        table = pd.DataFrame(self.draw(rng, x), columns=NAMES)
        if missing:
            table = table.mask(rng.random(table.shape) < missing)
        return table.assign(x=x)

    def model(self, data=None, formula=FORMULA, **options):
        data = self.data() if data is None else data
        return CompositeLikelihoodModel.from_formula(
            formula, data, **self.options | options
        )


def to_long(wide):
    long = wide.assign(id=range(len(wide))).melt(
        [c for c in wide if c not in NAMES] + ["id"], NAMES, "visit", "y"
    )
    return long.assign(visit=pd.Categorical(long.visit, NAMES, ordered=True))


def _cases():
    structures = {
        "exchangeable": ("exchangeable", EXCHANGEABLE, {"rho": 0.5}),
        "ar1": ("ar1", AR1, {"rho": 0.6}),
        "unstructured": ("unstructured", UNSTRUCTURED, {"rho[a,d]": -0.3}),
        "exponential": (correlations.Exponential(COORDS), EXPONENTIAL, {"range": 1.5}),
        "matern": (correlations.Matern(COORDS, 1.5, nugget=True), MATERN, {}),
    }
    normal, cut = {"Intercept": 1, "x": 0.5}, {"x": 0.5, "b:1/2": 0.6}
    yield "gaussian", Case(gaussian(EXCHANGEABLE), normal | {"scale": 2.25})
    yield "probit", Case(ordinal(EXCHANGEABLE), cut, {"family": families.Ordinal()})
    yield "logit", Case(logit, cut, {"family": families.Ordinal("logit")})
    for name, (spec, matrix, truth) in structures.items():
        scale = "separate" if name == "unstructured" else "common"
        for terms in "pairwise", "pairwise-conditional", "conditional":
            options = {"family": families.Gaussian(scale, spec), "terms": terms}
            yield (
                f"gaussian-{name}-{terms}",
                Case(gaussian(matrix), normal | truth, options),
            )
        for terms in ("pairwise", "pairwise-conditional")[
            : 1 + (name in ("ar1", "unstructured"))
        ]:
            options = {"family": families.Ordinal(correlation=spec), "terms": terms}
            yield f"probit-{name}-{terms}", Case(ordinal(matrix), cut | truth, options)
    glm, log = sm.families, sm.families.links.Log()
    for name, (family, margin) in {
        "poisson": (glm.Poisson(), lambda x: stats.poisson(np.exp(1 + 0.5 * x))),
        "binomial": (
            glm.Binomial(),
            lambda x: stats.bernoulli(special.expit(1 + 0.5 * x)),
        ),
        "negative-binomial": (
            glm.NegativeBinomial(alpha=0.5),
            lambda x: stats.nbinom(2, 2 / (2 + np.exp(1 + 0.5 * x))),
        ),
        "gamma": (
            glm.Gamma(log),
            lambda x: stats.gamma(4, scale=np.exp(1 + 0.5 * x) / 4),
        ),
    }.items():
        yield name, Case(from_quantiles(margin), normal, {"family": family})
    for coupling, name in ("common", "coupling"), ("separate", "coupling[a,b]"):
        options = {"family": families.Ising(coupling), "terms": "conditional"}
        yield (
            f"ising-{coupling}",
            Case(ising, {"Intercept": -0.8, "x": 0.5, name: 0.5}, options),
        )
    options = {
        "terms": written_terms(),
        "param_names": ["Intercept", "x", "scale"],
        "start_params": [0, 0, 1],
    }
    yield "written", Case(gaussian(EXCHANGEABLE), normal, options)
    options = {"family": NormalPairs(), "terms": "pairwise"}
    yield "subclass", Case(gaussian(EXCHANGEABLE), normal | {"rho": 0.5}, options)


CASES = dict(_cases())
BUILT_IN = [name for name in CASES if name not in ("written", "subclass")]
# One of each implementation, for the slower checks.
KINDS = [
    "gaussian",
    "logit",
    "gaussian-ar1-pairwise",
    "gaussian-unstructured-pairwise-conditional",
    "gaussian-unstructured-conditional",
    "gaussian-exponential-pairwise",
    "probit-unstructured-pairwise",
    "probit-ar1-pairwise-conditional",
    "poisson",
    "ising-separate",
    "written",
    "subclass",
]


def assert_same_fit(first, second, rtol=1e-6):
    assert list(first.params.index) == list(second.params.index)
    assert_allclose(first.params, second.params, rtol=rtol, atol=rtol * 1e-2)
    assert_allclose(first.bse, second.bse, rtol=rtol)
    assert_allclose(first.llf, second.llf, rtol=rtol)


def check_derivatives(model, n_directions=()):
    rng = np.random.default_rng(1)
    params = model.start_params * rng.uniform(0.9, 1, len(model.param_names)) + 0.01
    weights = rng.uniform(0.5, 2, len(model.term_names))
    scores = approx_fprime(
        params, model.loglikeobs, 1e-6, args=(weights,), centered=True
    ).reshape(-1, len(params))
    hessian = approx_fprime(params, model.score, 1e-5, args=(weights,), centered=True)
    assert np.isfinite(scores).all()
    assert_allclose(model.score_obs(params, weights), scores, rtol=1e-5, atol=1e-6)
    assert_allclose(
        model.score(params, weights), scores.sum(axis=0), rtol=1e-5, atol=1e-5
    )
    assert_allclose(
        model.hessian(params, weights), hessian, atol=2e-6 * np.abs(hessian).max()
    )
    assert model.loglike(params, weights) == pytest.approx(
        model.loglikeobs(params, weights).sum()
    )
    for count in n_directions:
        _check_curvature(model, params, count)
    likelihood = model._problem.likelihood.unrestricted
    for piece in sums.unit_pieces(likelihood, sums.local(likelihood, params)):
        directions = 0.03 * rng.standard_normal((len(piece.terms), piece.width, 2))
        by_unit = np.einsum(
            "mabn,mn->mab", piece.tile.curvature(directions), piece.weights
        )
        whole = (
            directions.swapaxes(1, 2) @ piece.tile.hessian(piece.weights) @ directions
        )
        assert_allclose(by_unit, whole, atol=1e-5 * np.abs(whole).max())
        for along in directions, np.broadcast_to(directions[0], directions.shape):
            _check_totals(piece.tile, along, weights[piece.terms, None] * piece.share)


def _check_curvature(model, params, n_directions):
    """Each unit's second derivatives, on which its leverage rests, against differences."""
    likelihood = model._problem.likelihood.unrestricted
    directions = np.random.default_rng(0).normal(size=(len(params), n_directions))
    found = np.zeros((n_directions, n_directions, likelihood.panel.n_units))
    for piece in sums.plain_pieces(likelihood, sums.local(likelihood, params)):
        local = np.vstack([directions, np.zeros(n_directions)])
        local = local[likelihood.index[piece.terms, : piece.width]]
        found[..., piece.place] += piece.tile.total_curvature(local, piece.weights)
    changes = [
        model.score_obs(params + step) - model.score_obs(params - step)
        for step in 1e-5 * directions.T
    ]
    expected = (np.array(changes) @ directions).transpose(0, 2, 1) / 2e-5
    found = likelihood.panel.groups.by_group(found)
    assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def _check_totals(tile, directions, weights):
    for total, by_term in (
        (tile.total_scores_along, tile.scores_along),
        (tile.total_curvature, tile.curvature),
    ):
        expected = np.einsum("mn,m...n->...n", weights, by_term(directions))
        assert_allclose(total(directions, weights), expected, atol=1e-10)


def ar1(d, rho):
    return linalg.toeplitz(rho ** np.arange(d))


def exchangeable(d, rho):
    return (1 - rho) * np.eye(d) + rho


def columns(n, d, *values):
    return np.dstack([np.zeros((n, d)) + value for value in values])


def panel(seed, covariance, correlation, n=100, terms="marginal+pairwise"):
    """An arm, and a covariate `x2` that varies within units."""
    rng, d = np.random.default_rng(seed), len(covariance)
    x = columns(n, d, 1, np.arange(n)[:, None] % 2, rng.standard_normal((n, d)))
    y = x @ [0, 0.5, 0.5] + normals(rng, n, covariance)
    family = families.Gaussian(correlation=correlation)
    return CompositeLikelihoodModel(y, x, family=family, terms=terms)


def criterion_of(chosen):
    text = str(chosen.summary(details=True))
    return text.split("Criterion from:")[1].split()[0]
