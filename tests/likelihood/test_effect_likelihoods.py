"""The likelihoods of random effects, against brute force and dense matrices."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from effects import CROSSED, FAMILIES, NESTED, SLOPE, model_of, simulated
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime

CROSSED_SLOPES = "y ~ x + t + (1 + t | id) + (1 + x | item)"
THREE_LEVELS = "y ~ x + t + (1 + t | id) + (1 | site) + (1 | item)"
WITHIN_SITES = "y ~ x + t + (1 | site) + (1 | id) + (1 | site:item)"
VALUES = {"Intercept": 0.2, "x": 0.4, "t": -0.3, "scale": 0.6, "alpha": 0.4}
VALUES |= {"y:0/1": -0.8, "y:1/2": 0.3, "y:2/3": 1.4}
GRID = np.linspace(-8, 8, 201)
LOG_WEIGHTS = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])


def point_of(model, sd=1.0):
    params = pd.Series(VALUES).reindex(model.param_names)
    for kind, first, last in [("sd", sd, sd / 2), ("corr", 0.4, -0.2)]:
        own = params.index.str.startswith(kind)
        params[own] = np.linspace(first, last, own.sum())
    return params


def linear(data, params):
    return (
        params.get("Intercept", 0) + data[["x", "t"]] @ params[["x", "t"]]
    ).to_numpy()


def log_density(kind, y, eta):
    mean = np.exp(eta)
    cuts = np.array(
        [-np.inf, VALUES["y:0/1"], VALUES["y:1/2"], VALUES["y:2/3"], np.inf]
    )
    size, shape = 1 / VALUES["alpha"], 1 / VALUES["scale"]
    return {
        "normal": lambda: stats.norm.logpdf(y, eta, VALUES["scale"] ** 0.5),
        "binary": lambda: special.log_expit((2 * y - 1) * eta),
        "probit": lambda: special.log_ndtr((2 * y - 1) * eta),
        "count": lambda: stats.poisson.logpmf(y, mean),
        "negbin": lambda: stats.nbinom.logpmf(y, size, size / (size + mean)),
        "gamma": lambda: stats.gamma.logpdf(y, shape, scale=mean / shape),
        "ordinal": lambda: np.log(
            special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta)
        ),
    }[kind]()


def loadings(data, params):
    """The dense matrix that takes standard normals to what the effects add to each row."""
    effects = params.index.str.extract(r"sd\[(.*):(.*)\]").dropna()
    parts = []
    for level, names in effects.groupby(0)[1]:
        sds = [params[f"sd[{level}:{name}]"] for name in names]
        correlation = np.eye(len(sds))
        for (i, a), (j, b) in combinations(enumerate(names), 2):
            correlation[j, i] = params.get(f"corr[{level}:{a},{b}]", 0)
        z = data.assign(Intercept=1.0)[names].to_numpy() * sds
        dummies = pd.get_dummies(data.groupby(level.split(":")).ngroup(), dtype=float)
        parts += [
            dummies.mul(own, axis=0) for own in (z @ np.linalg.cholesky(correlation)).T
        ]
    return np.hstack(parts)


def on_a_grid(kind, rows, params):
    """The log-likelihood of rows whose effects span at most two dimensions."""
    axes, lengths, _ = np.linalg.svd(loadings(rows, params), full_matrices=False)
    root = np.pad(axes * lengths, [(0, 0), (0, 1)])[..., None, None]
    eta = (
        linear(rows, params)[:, None, None]
        + root[:, 0] * GRID[:, None]
        + root[:, 1] * GRID
    )
    logs = log_density(kind, rows.y.to_numpy()[:, None, None], eta).sum(axis=0)
    return special.logsumexp(logs + LOG_WEIGHTS[:, None] + LOG_WEIGHTS)


@pytest.mark.parametrize(
    ("kind", "sd"),
    [*((kind, 1.0) for kind in FAMILIES), ("binary", 3.0), ("count", 1.6)],
)
def test_each_group_with_a_slope_equals_brute_force(kind, sd):
    data = simulated(kind, 6).drop([0, 1, 2, 3, 4, 8])
    model = model_of(SLOPE, data, kind)
    params = point_of(model, sd)
    expected = [on_a_grid(kind, rows, params) for _, rows in data.groupby("id")]
    assert_allclose(model.loglikeobs(params), expected, 0, 1e-6)


@pytest.mark.parametrize("kind", ["binary", "count"])
def test_nested_levels_equal_brute_force(kind):
    data = simulated(kind, 9, 4).drop([0, 5, 6])
    model = model_of(NESTED, data, kind)
    params = point_of(model)
    shift = (
        params["sd[site:Intercept]"] * GRID[:, None]
        + params["sd[site:id:Intercept]"] * GRID
    )

    def of_id(rows):
        eta = linear(rows, params)[:, None, None] + shift
        logs = log_density(kind, rows.y.to_numpy()[:, None, None], eta).sum(axis=0)
        return special.logsumexp(logs + LOG_WEIGHTS, axis=1)

    expected = [
        special.logsumexp(
            sum(of_id(own) for _, own in rows.groupby("id")) + LOG_WEIGHTS
        )
        for _, rows in data.groupby("site")
    ]
    assert_allclose(model.loglikeobs(params), expected, 0, 1e-6)


@pytest.mark.parametrize("kind", ["normal", "binary", "count"])
@pytest.mark.parametrize("terms", ["pairwise", "pairwise-conditional"])
def test_pairs_of_three_effects_equal_brute_force(kind, terms):
    data = simulated(kind, 3, 4).drop(5)
    formula = "y ~ x + t + (1 + t | id) + (0 + x | id)"
    model = model_of(formula, data, kind, terms=terms)
    params = point_of(model)
    expected = 0
    for _, rows in data.groupby("id"):
        for pair in combinations(rows.index, 2):
            value = on_a_grid(kind, data.loc[[*pair]], params)
            if terms != "pairwise":
                value = 2 * value - sum(
                    on_a_grid(kind, data.loc[[j]], params) for j in pair
                )
            expected += value / (len(rows) - 1)
    assert model.loglike(params) == pytest.approx(expected, abs=1e-5)


PATHS = {
    "listed": {"_DENSE_PRODUCTS_PER_PAIR": 1e-9},
    "dense": {"_MOST_LISTED_PAIRS": 0, "_NUMBERS_AT_ONCE": 1, "_FEW_PRODUCTS": 0},
}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "formula", [SLOPE, NESTED, CROSSED, CROSSED_SLOPES, THREE_LEVELS, WITHIN_SITES]
)
def test_a_normal_response_has_the_dense_likelihood(formula, path, limits):
    limits(**PATHS[path])
    data = simulated(n=18).drop([0, 1, 7])
    model = model_of(formula, data)

    def dense(values):
        params = pd.Series(values, model.param_names)
        own = loadings(data, params)
        covariance = own @ own.T + params["scale"] * np.eye(len(data))
        return stats.multivariate_normal(
            linear(data, params),
            stats.Covariance.from_cholesky(np.linalg.cholesky(covariance)),
        ).logpdf(data.y)

    params = point_of(model).to_numpy()
    assert model.loglike(params) == pytest.approx(dense(params), abs=1e-8)
    assert_allclose(
        model.score(params), approx_fprime(params, dense, centered=True), 0, 1e-5
    )


def laplace(kind, data, params):
    own, eta, y = loadings(data, params), linear(data, params), data.y.to_numpy()

    def differences(u, step=1e-3):
        below, at, above = (
            log_density(kind, y, eta + own @ u + h) for h in (-step, 0, step)
        )
        return at, (above - below) / (2 * step), (2 * at - above - below) / step**2

    def precision(u):
        return np.eye(len(u)) + own.T * differences(u)[2] @ own

    mode = optimize.root(
        lambda u: u - own.T @ differences(u)[1],
        np.zeros(own.shape[1]),
        jac=precision,
        tol=1e-12,
    ).x
    height = differences(mode)[0].sum() - mode @ mode / 2
    return height - np.log(linalg.det(precision(mode))) / 2


@pytest.mark.parametrize(
    "kind", ["binary", "probit", "count", "negbin", "gamma", "ordinal"]
)
def test_crossed_levels_have_laplaces_approximation(kind):
    data = simulated(kind, 15)
    model = model_of(CROSSED_SLOPES, data, kind)
    params = point_of(model)
    assert model.loglike(params) == pytest.approx(laplace(kind, data, params), abs=1e-5)


def assert_derivatives(model):
    params = point_of(model).to_numpy()
    along = np.random.default_rng(0).uniform(0.5, 1, len(params)) * 1e-4
    along[::2] *= -1
    for function, derivative in (
        (model.loglike, model.score),
        (model.score, model.hessian),
    ):
        change = (function(params + along) - function(params - along)) / 2
        assert_allclose(
            derivative(params) @ along, change, 0, 3e-4 * np.abs(change).max()
        )


@pytest.mark.parametrize("kind", ["normal", "binary", "negbin", "gamma", "ordinal"])
@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        (SLOPE, "joint"),
        (NESTED, "joint"),
        (THREE_LEVELS, "joint"),
        (CROSSED_SLOPES, "pairwise"),
    ],
)
def test_derivatives(kind, formula, terms):
    assert_derivatives(model_of(formula, simulated(kind, 9, 4), kind, terms=terms))


def test_three_correlated_effects_have_derivatives_and_a_range():
    model = model_of("y ~ x + t + (1 + t + x | id)", simulated(n=12))
    assert_derivatives(model)
    params = point_of(model)
    params[-3:] = 0.9, 0.9, -0.9
    assert not np.isfinite(model.loglike(params))


def test_loosely_tied_levels_come_close_to_laplaces_fit(limits):
    rng = np.random.default_rng(0)
    ids, items = np.divmod(rng.choice(300 * 250, 4500, replace=False), 250)
    x, t = rng.standard_normal((2, len(ids)))
    eta = x / 2 + rng.normal(size=300)[ids] + rng.normal(size=250)[items]
    data = pd.DataFrame({"id": ids, "item": items, "x": x, "t": t})
    data["y"] = 1 * (rng.logistic(eta) > 0)
    whole = model_of(CROSSED, data, "binary").fit()
    limits(_MOST_TIED=100)
    model = model_of(CROSSED, data, "binary")
    fit = model.fit()
    assert "diagonal blocks" in " ".join(str(fit.summary()).split())
    assert fit.llf != whole.llf
    assert_allclose((fit.params - whole.params) / whole.bse, 0, atol=0.1)
    assert_allclose(fit.bse, whole.bse, 0.02)
    assert_derivatives(model)
    # Items that share most of their ids keep the whole determinant.
    tied = model_of(CROSSED, data.assign(id=ids % 2 + 2 * (items // 2)), "binary")
    assert "diagonal" not in " ".join(tied._problem.dataset.remarks)


def test_many_crossed_levels_of_a_normal_response_take_the_average_information(limits):
    data = simulated(n=100, visits=30, sds=(1, 0, 0, 0.7))
    observed = model_of(CROSSED, data).fit(reml=True)
    limits(_MANY_LEVELS=50)
    average = model_of(CROSSED, data).fit(reml=True)
    assert_allclose(average.params, observed.params, 1e-6)
    assert_allclose(average.bse, observed.bse, 0.02)
    assert not np.allclose(average.bse, observed.bse, 1e-6, 0)


def test_a_step_to_absurd_means_gives_a_low_likelihood_and_no_error():
    model = model_of(SLOPE, simulated("count", 6), "count")
    params = point_of(model)
    params["t"] = 200
    assert not model.loglike(params) > model.loglike(point_of(model))


@pytest.mark.parametrize("size", [1e4, 1e7])
def test_large_counts_have_the_errors_of_their_logarithms(size):
    """Each id's effect is then all but seen, so the fit is that of a normal sample."""
    rng = np.random.default_rng(0)
    ids = np.arange(72) // 6
    data = pd.DataFrame(
        {"id": ids, "y": rng.poisson(size * rng.lognormal(size=12)[ids])}
    )
    fit = model_of("y ~ (1 | id)", data, "count").fit(cov_type="model")
    logs = np.log(data.groupby("id").y.mean())
    sd = logs.std(ddof=0)
    assert_allclose(fit.params, [logs.mean(), sd], 1e-4)
    assert_allclose(fit.bse, sd / np.sqrt([12, 24]), 1e-3)


def test_offsets_trials_and_weights():
    data = simulated("binary", 12, 4).assign(
        x=lambda d: 1.0 * (d.x > 0), t=lambda d: d.t > 0
    )
    data = data.astype({"t": float})
    model = model_of(SLOPE.replace("1 + t", "1"), data, "binary")
    params = point_of(model)
    by_group = model.loglikeobs(params)
    cells = data.groupby(["id", "x", "t"]).y.agg(y="sum", n="size").reset_index()
    summed = model_of(model.formula, cells, "binary", trials="n")
    choices = np.log(special.comb(cells.n, cells.y)).sum()
    assert summed.loglike(params) == pytest.approx(by_group.sum() + choices)
    shifted = model_of("y ~ t + (1 | id)", data, "binary", offset=params["x"] * data.x)
    assert_allclose(shifted.loglikeobs(params.drop("x")), by_group)
    weights = 1.0 + np.arange(12) % 3
    weighted = model_of(model.formula, data, "binary", sample_weights=weights[data.id])
    assert weighted.loglike(params) == pytest.approx(
        by_group @ weights / weights.mean()
    )
