"""The compiled twins against the NumPy code, which small jobs use."""

import subprocess
import sys
from itertools import pairwise, product

import numpy as np
import pytest
from cases import CASES, assert_same_fit, check_derivatives, exchangeable, normals
from copulas import alike_model, draw
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

from statsmodels_cl import CompositeLikelihoodModel, correlations, families
from statsmodels_cl._compiled import elementary
from statsmodels_cl._compiled.decorators import OPTIONS
from statsmodels_cl._estimation.linear import Solver
from statsmodels_cl._latent import NORMAL
from statsmodels_cl._pairs.bivariate_normal import cdf
from statsmodels_cl._pairs.compiled_rectangle import CompiledRectangle
from statsmodels_cl._pairs.rectangle import NormalRectangle
from statsmodels_cl.exceptions import BoundaryWarning, EstimationError

CORRELATIONS = [0, 1e-9, 0.09, -0.29, 0.6, 0.75, -0.92, 0.99, -0.999, 0.9999]


@pytest.fixture
def compile_all(limits):
    def from_now_on():
        limits(LEAST_RECTANGLES=0, LEAST_INTERVALS=0, LEAST_NUMBERS=0)

    return from_now_on


def test_elementary_functions_keep_their_relative_accuracy():
    import numba

    exp = numba.njit(**OPTIONS)(elementary.exp)
    normal_cdf = numba.njit(**OPTIONS)(elementary.normal_cdf)
    x = np.r_[np.linspace(-690, 20, 2000), np.linspace(-1, 1, 500)]
    assert_allclose([exp(value) for value in x], np.exp(x), rtol=3e-13)
    z = np.linspace(-36, 9, 3001)
    found = np.array([normal_cdf(value) for value in z])
    assert_allclose(found, special.ndtr(z), rtol=1e-12)
    assert_allclose(found, special.ndtr(z), rtol=0, atol=5e-15)
    assert (exp(-800.0), normal_cdf(-1e6), normal_cdf(1e6)) == (0, 0, 1)


def owen(h, k, rho):
    """Owen's (1956) reduction of the distribution function to two T functions."""
    root = np.sqrt((1 - rho) * (1 + rho))
    return (
        (special.ndtr(h) + special.ndtr(k) - ((h < 0) != (k < 0))) / 2
        - special.owens_t(h, (k - rho * h) / (h * root))
        - special.owens_t(k, (h - rho * k) / (k * root))
    )


@pytest.mark.parametrize("rho", CORRELATIONS)
def test_the_integral_over_the_correlation_equals_owens_form(rho):
    rng = np.random.default_rng(0)
    h = rng.uniform(-6, 6, (1, 3000))
    k = np.copysign(1, rho) * h + rng.standard_normal(3000) * np.geomspace(
        1e-3, 3, 3000
    )
    assert_allclose(cdf(h, k, rho), owen(h, k, rho), 0, 1e-13)


def grid_of_rectangles():
    edges = [-1e6, -9, -4.5, -1.5, -0.3, 0, 1e-3, 0.7, 2.5, 6, 1e6]
    intervals = [*pairwise(edges), *zip(edges, edges[4:]), (-1e6, 1e6)]
    ends = np.array([[*a, *b] for a, b in product(intervals, intervals)]).T[:, None]
    return {"low": ends[0], "high": ends[1]}, {"low": ends[2], "high": ends[3]}


@pytest.mark.parametrize("rho", [*CORRELATIONS, 0.999999, "by unit"])
def test_rectangles_and_their_derivatives_into_the_tails(rho):
    a, b = grid_of_rectangles()
    if rho == "by unit":
        rho = np.random.default_rng(0).choice(CORRELATIONS, a["low"].shape)
    rho = np.atleast_2d(rho).astype(float)
    found = CompiledRectangle(NORMAL).log_density(a, b, rho)
    expected = NormalRectangle(NORMAL).log_density(a, b, rho)
    assert expected.value.min() < -40
    assert_allclose(np.exp(found.value), np.exp(expected.value), rtol=0, atol=1e-13)
    assert_allclose(found.value, expected.value, rtol=1e-12, atol=1e-9)
    for name, values in expected.first.items():
        assert_allclose(found.first[name], values, rtol=1e-7, atol=1e-9)
    second = found.second()
    assert second.keys() == expected.second().keys()
    for (u, v), values in expected.second().items():
        size = 1 + np.abs(expected.first[u] * expected.first[v]) + np.abs(values)
        assert_allclose(second[u, v] / size, values / size, rtol=0, atol=1e-6)


def test_an_open_limit_has_no_derivative_at_all():
    a, b = grid_of_rectangles()
    first = CompiledRectangle(NORMAL).log_density(a, b, np.array([[0.5]])).first
    assert_array_equal(first[0, "low"][a["low"] == -1e6], 0)


@pytest.mark.parametrize(
    ("low", "high", "rho"),
    [(1, -1, 0.3), (np.nan, 1, 0.3), (-1, 1, 1.2), (-1, 1, np.nan)],
)
def test_outside_the_parameter_space_nothing_is_finite(low, high, rho):
    side = {"low": np.full((1, 1), low, float), "high": np.full((1, 1), high, float)}
    with np.errstate(all="ignore"):
        found = CompiledRectangle(NORMAL).log_density(side, side, np.full((1, 1), rho))
    assert not np.isfinite(found.value).any()


def tabled_model(**options):
    """Enough parameters for a sparse H, and enough units for tables."""
    rng = np.random.default_rng(0)
    arm = rng.integers(0, 2, (700, 1))
    y = np.digitize(0.4 * arm + normals(rng, 700, exchangeable(30, 0.4)), [-0.4, 0.6])
    y = np.where(rng.random(y.shape) < 0.1, np.nan, y)
    y[:20, 1:] = np.nan
    return CompositeLikelihoodModel(
        y,
        arm,
        family=families.Ordinal(correlation="unstructured"),
        terms="marginal+pairwise",
        sample_weights=rng.uniform(1, 2, 700),
        **options,
    )


def by_unit_model():
    case = CASES["probit-exchangeable-pairwise"]
    family = families.Ordinal(correlation=correlations.Exchangeable("~ x"))
    return case.model(case.data(missing=0.2), family=family)


def uneven_margins(name):
    """Some responses are missing, and one has fewer levels than the others."""
    case = CASES[name]
    data = case.data(missing=0.2)
    return case.model(data.assign(b=data.b.clip(upper=1)), specific="x")


MODELS = {
    "probit margins": lambda: uneven_margins("probit"),
    "logit margins": lambda: uneven_margins("logit"),
    "conditional": CASES["probit-ar1-pairwise-conditional"].model,
    "rho by unit": by_unit_model,
    "counts": lambda: alike_model("poisson", draw(["poisson"] * 4, missing=0.1)),
    "t copula": lambda: alike_model("probit", draw(["probit"] * 4, n=60), df=4),
    "tables": tabled_model,
    "constrained tables": lambda: tabled_model(constraints="rho[y1,y2] = rho[y3,y4]"),
}


@pytest.mark.parametrize("name", MODELS)
def test_fits_do_not_depend_on_the_path(name, compile_all):
    def fits():
        model = MODELS[name]()
        weights = np.resize([1, 0.5, 2], len(model.term_names))
        return model.fit(), model.fit(weights, "jackknife")

    expected = fits()
    compile_all()
    for found, plain in zip(fits(), expected):
        assert_same_fit(found, plain, 1e-8)
        assert found.aic == pytest.approx(plain.aic, rel=1e-10)


@pytest.mark.parametrize("name", ["rho by unit", "probit margins", "logit margins"])
def test_compiled_derivatives_equal_differences(name, compile_all):
    compile_all()
    check_derivatives(MODELS[name]())


@pytest.mark.parametrize(
    ("name", "slope"), [("probit", 9), ("probit", 40), ("logit", 30), ("logit", 900)]
)
def test_margins_keep_their_accuracy_in_both_tails(name, slope, compile_all):
    model = CASES[name].model()
    params = np.r_[-slope, model.start_params[1:]]
    expected = model.loglikeobs(params), model.score_obs(params)
    compile_all()
    assert_allclose(model.loglikeobs(params), expected[0], rtol=1e-10, atol=1e-14)
    assert_allclose(model.score_obs(params), expected[1], rtol=1e-8, atol=1e-10)


def test_separation_and_boundaries_are_still_seen(compile_all):
    compile_all()
    margins = CASES["probit"]
    with pytest.raises(EstimationError, match="separation"):
        margins.model(margins.data().eval("a = x > 0"), specific="x").fit()
    case = CASES["probit-unstructured-pairwise"]
    data = case.data()
    with pytest.raises(EstimationError, match="separation"):
        case.model(data.assign(a=data.x > 0), specific="x").fit()
    with pytest.warns(BoundaryWarning, match=r"rho\[a,b\]"):
        case.model(data.assign(b=data.a > 0), "a + b + c + d ~ 1").fit()


def test_substitution_solves_a_sparse_system_with_held_parameters(compile_all):
    rng = np.random.default_rng(0)
    part = sparse.random(300, 300, 0.005, random_state=0)
    scale = sparse.diags(10 ** rng.uniform(-4, 4, 300))
    matrix = sparse.csc_array(scale @ (part @ part.T + sparse.eye(300)) @ scale)
    free = rng.random(300) < 0.9
    right = scale @ rng.standard_normal((300, 700))
    expected = np.zeros(right.shape)
    unscaled = (part @ part.T + sparse.eye(300)).toarray()[np.ix_(free, free)]
    sizes = scale.diagonal()[:, None]
    expected[free] = np.linalg.solve(unscaled, (right / sizes)[free])
    compile_all()
    found = right.copy()
    forms = Solver(matrix, free).solve_in_place(found)
    assert_allclose(found * sizes, expected, atol=1e-10)
    assert_allclose(forms, (right / sizes * expected).sum(axis=0), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("disabled", "is_loaded"), [("0", "True"), ("1", "False")])
def test_only_a_large_fit_loads_the_compiler(disabled, is_loaded, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", disabled)
    script = (
        "import sys, numpy as np; from statsmodels_cl import *;"
        "rng = np.random.default_rng(0); y = rng.integers(0, 3, (4000, 5));"
        "fit = lambda n: CompositeLikelihoodModel(y[:n], rng.random((n, 1)),"
        " family=families.Ordinal(), terms='pairwise').fit();"
        "fit(500); polychoric(y); print('numba' in sys.modules);"
        "fit(4000); print('numba' in sys.modules)"
    )
    shown = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert shown.split() == ["False", is_loaded]
