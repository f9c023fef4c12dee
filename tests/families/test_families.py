"""Every family: values, derivatives, recovery, and that all features reach it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    AR1,
    BUILT_IN,
    CASES,
    COORDS,
    KINDS,
    MATERN,
    NAMES,
    assert_same_fit,
    check_derivatives,
    normals,
    to_long,
)
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_cl import CompositeLikelihoodModel, Term, correlations, families
from statsmodels_cl.exceptions import BoundaryWarning, DataWarning

# The common checks cover the others.
WITHOUT_A_KERNEL = [
    name for name in CASES if not name.startswith(("gaussian-", "probit-"))
]

# Few, as each takes hundreds of fits.
RESAMPLED = [
    "logit",
    "gaussian-exponential-pairwise",
    "gaussian-ar1-conditional",
    "probit-exchangeable-pairwise",
    "poisson",
    "ising-common",
]
# With four sites a nugget is often estimated as zero.
allow_boundary = pytest.mark.filterwarnings(
    "ignore::statsmodels_cl.exceptions.BoundaryWarning"
)


@pytest.mark.parametrize("name", WITHOUT_A_KERNEL)
def test_derivatives_match_finite_differences(name):
    data = CASES[name].data(n=60, missing=0.15)
    extra = {"specific": "I(x**2)", "offset": data.x / 5} if name in BUILT_IN else {}
    check_derivatives(CASES[name].model(data, **extra))


@pytest.mark.parametrize("link", ["Probit", "CLogLog", "Cauchy", "LogLog"])
def test_derivatives_with_other_links(link):
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    check_derivatives(CASES["binomial"].model(family=family))


@pytest.mark.parametrize(
    "name", ["gaussian-ar1-pairwise", "gaussian-ar1-conditional", "probit-ar1-pairwise"]
)
def test_derivatives_with_covariates_and_gaps_that_vary(name):
    long = to_long(CASES[name].data(n=60, missing=0.1))
    long["x"] += np.random.default_rng(0).standard_normal(len(long))
    long["visit"] = np.array([0, 0.5, 2, 4.2])[long.visit.cat.codes]
    check_derivatives(CASES[name].model(long, "y ~ x", groups="id", time="visit"))


@pytest.mark.parametrize(
    "name",
    ["probit", "probit-unstructured-pairwise", "probit-ar1-pairwise-conditional"],
)
def test_pair_tables_give_what_the_units_give(name):
    data = CASES[name].data(n=300, missing=0.2)
    data["x"] = (data.x > 0) * 1.0
    tabulated = CASES[name].model(data)
    by_unit = CASES[name].model(data, offset=1e-13 * np.arange(len(data)))
    assert (
        tabulated._problem.likelihood.blocks[0].n_cells
        and not by_unit._problem.likelihood.blocks[0].n_cells
    )
    assert_same_fit(
        tabulated.fit(cov_type="jackknife"), by_unit.fit(cov_type="jackknife")
    )
    check_derivatives(tabulated)


@pytest.mark.parametrize(
    ("correlation", "values", "matrix"),
    [
        ("ar1", [0.6], AR1),
        (correlations.Matern(COORDS, 1.5, nugget=True), [1, 0.3], MATERN),
    ],
)
def test_gaussian_terms_are_normal_densities(correlation, values, matrix):
    data = CASES["gaussian"].data(missing=0.1)
    terms = ["a", ("b", "d"), "c|a", "b|rest"]
    model = CASES["gaussian"].model(
        data, family=families.Gaussian(correlation=correlation), terms=terms
    )
    residual = data[NAMES].to_numpy() - 1 - 0.5 * data[["x"]].to_numpy()

    def density(*kept):
        return stats.multivariate_normal(cov=2 * matrix[np.ix_(kept, kept)]).logpdf(
            np.nan_to_num(residual[:, kept])
        ) + 0 * residual[:, kept].sum(axis=1)

    expected = (
        density(0),
        density(1, 3),
        density(0, 2) - density(0),
        density(0, 1, 2, 3) - density(0, 2, 3),
    )
    assert model.term_names == ["a", "b,d", "c|a", "b|rest"]
    for weights, own in zip(np.eye(4), expected):
        assert model.loglike([1, 0.5, 2, *values], weights) == pytest.approx(
            np.nansum(own)
        )


def test_a_lone_ordinal_response_counts_once_through_its_margin():
    data = CASES["probit"].data()
    case, lone = (
        CASES["probit-exchangeable-pairwise"],
        pd.DataFrame({"b": [2], "x": [0.7]}),
    )
    params = case.model(data).fit().params
    gain = case.model(pd.concat([data, lone])).loglike(params) - case.model(
        data
    ).loglike(params)
    assert gain == pytest.approx(stats.norm.logsf(params["b:1/2"] - 0.7 * params["x"]))


def assert_calibrated(fits, truth):
    """The bounds are four Monte Carlo errors, and a tenth of an error for bias."""
    assert all(fit.converged for fit in fits)
    truth = pd.Series(truth)
    scores = np.array([((fit.params - truth) / fit.bse)[truth.index] for fit in fits])
    limits = np.array([fit.conf_int().loc[truth.index].T for fit in fits])
    covered = (limits[:, 0] < truth.to_numpy()) & (truth.to_numpy() < limits[:, 1])
    assert np.abs(scores.mean(axis=0)).max() < 0.1 + 4 / np.sqrt(len(fits))
    assert_allclose(scores.std(axis=0), 1, atol=4 / np.sqrt(2 * len(fits)))
    assert_allclose(
        covered.mean(axis=0), 0.95, atol=4 * np.sqrt(0.95 * 0.05 / len(fits))
    )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_estimates_recover_the_truth_with_godambes_errors(name):
    case = CASES[name]
    model = case.model(case.data(n=5000, missing=0.05))
    fit = model.fit()
    truth = pd.Series(case.truth)
    assert ((fit.params - truth) / fit.bse)[truth.index].abs().max() < 4
    params = fit.params.to_numpy()
    scores = approx_fprime(params, model.loglikeobs, 1e-6, centered=True)
    hessian = approx_fprime(params, model.score, 1e-5, centered=True)
    influence = np.linalg.solve(hessian, scores.T)
    assert_allclose(fit.bse, np.linalg.norm(influence, axis=1), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", RESAMPLED)
def test_intervals_cover(name):
    case = CASES[name]
    fits = [case.model(case.data(seed, 200, missing=0.05)).fit() for seed in range(200)]
    assert_calibrated(fits, case.truth)


@pytest.mark.slow
@pytest.mark.parametrize("family", [families.Gaussian, families.Ordinal])
def test_intervals_cover_the_range_and_the_nugget(family):
    sites = np.array([[x, y] for x in (0, 0.3, 1.5, 3) for y in (0, 1)])
    distance = np.linalg.norm(sites[:, None] - sites, axis=2)
    matrix = 0.7 * (1 + distance) * np.exp(-distance) + 0.3 * np.eye(8)
    matern = family(correlation=correlations.Matern(sites, 1.5, nugget=True))
    fits = []
    for seed in range(200):
        y = normals(np.random.default_rng(seed), 400, matrix)
        if family is families.Ordinal:
            y = np.digitize(y, [-0.5, 0.6])
        fits.append(CompositeLikelihoodModel(y, family=matern, terms="pairwise").fit())
    assert_calibrated(fits, {"range": 1.0, "nugget": 0.3})


@allow_boundary
@pytest.mark.parametrize(
    "name", [name for name in WITHOUT_A_KERNEL if name in BUILT_IN]
)
def test_simulate_draws_from_the_fitted_model(name):
    case = CASES[name]
    data = case.data(n=2500)
    fit = case.model(data).fit()
    draws = fit.simulate(rng=1)
    assert draws.equals(fit.simulate(rng=1)) and list(draws) == NAMES
    again = case.model(draws.assign(x=data.x)).fit()
    assert ((again.params - fit.params) / again.bse).abs().max() < 4.5


@allow_boundary
@pytest.mark.parametrize("name", WITHOUT_A_KERNEL)
def test_long_data_equal_wide_data(name):
    case = CASES[name]
    wide = case.data(missing=0.1)
    long = to_long(wide).dropna().sample(frac=1, random_state=0)
    assert_same_fit(
        case.model(wide).fit(),
        case.model(long, "y ~ x", groups="id", time="visit").fit(),
    )


@pytest.mark.parametrize(
    "name", [n for n in KINDS if "ar1" not in n and n != "written"]
)
def test_the_order_of_the_responses_does_not_matter(name):
    case = CASES[name]
    data = case.data(missing=0.1)
    first, second = case.model(data).fit(), case.model(data, "c + a + d + b ~ x").fit()
    assert first.llf == pytest.approx(second.llf, rel=1e-10)
    assert_allclose(np.sort(first.params), np.sort(second.params), atol=1e-7)
    assert_allclose(np.sort(first.bse), np.sort(second.bse), rtol=1e-5)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.slow
def test_every_covariance_agrees_in_a_large_sample(name):
    model = CASES[name].model(CASES[name].data(n=300, missing=0.05))
    weights = np.linspace(1, 2, len(model.term_names))
    sandwich = model.fit(weights).bse
    assert_allclose(model.fit(weights, "jackknife").bse, sandwich, rtol=0.06)
    options = {"delete": 20, "block": True}
    exact = model.fit(weights, "jackknife", cov_kwds=options | {"exact": True})
    one_step = model.fit(weights, "jackknife", cov_kwds=options)
    assert_allclose(one_step.bse, exact.bse, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", RESAMPLED)
def test_the_bootstrap_agrees_with_the_sandwich(name):
    model = CASES[name].model(CASES[name].data(n=300, missing=0.05))
    weights = np.linspace(1, 2, len(model.term_names))
    bootstrap = model.fit(weights, "bootstrap", cov_kwds={"replicates": 350}, rng=0)
    # Four Monte Carlo errors.
    assert_allclose(bootstrap.bse, model.fit(weights).bse, rtol=0.15)


@pytest.mark.parametrize("name", KINDS)
def test_opg_sums_each_terms_outer_products(name):
    model = CASES[name].model()
    weights = np.linspace(1, 2, len(model.term_names))
    fit = model.fit(weights, sensitivity="opg")
    by_term = [model.score_obs(fit.params, alone) for alone in np.eye(len(weights))]
    inverse = np.linalg.inv(sum(w * s.T @ s for w, s in zip(weights, by_term)))
    influence = np.tensordot(weights, by_term, 1) @ inverse
    assert_allclose(fit.bse, np.linalg.norm(influence, axis=0), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*(kept no usable term|chosen without one fold)")
@pytest.mark.parametrize("method", ["auto", "cls1", "cls2"])
@pytest.mark.parametrize("name", KINDS)
def test_every_method_selects_in_every_family(name, method):
    model = CASES[name].model(CASES[name].data(missing=0.05))
    chosen = model.select(method, cov_type="crossfit", rng=0)
    assert chosen.converged and set(chosen.weights) <= {0, 1}
    assert_allclose(chosen.params, model.fit(weights=chosen.weights).params, 1e-9)
    assert_allclose(chosen.full.params, model.fit().params)
    assert 0.6 < chosen.bse["x"] / chosen.full.bse["x"] < 2
    assert np.isfinite(chosen.bse).all() and "Stable set" in str(chosen.summary())


def test_ar1_follows_the_gaps_in_time():
    times = np.array([0, 1, 4, 4.5])
    y = normals(np.random.default_rng(0), 3000, 0.7 ** np.abs(times[:, None] - times))
    long = to_long(pd.DataFrame(y, columns=NAMES))
    long["visit"] = times[long.visit.cat.codes]
    options = {"family": families.Gaussian(correlation="ar1"), "terms": "pairwise"}
    fit = CompositeLikelihoodModel.from_formula(
        "y ~ 1", long, groups="id", time="visit", **options
    ).fit()
    assert fit.params["rho"] == pytest.approx(0.7, abs=3.5 * fit.bse["rho"])
    assert_same_fit(fit, CompositeLikelihoodModel(y, time=times, **options).fit())
    near = CompositeLikelihoodModel(y, time=times, max_lag=3, **options)
    assert near.term_names == ["y1,y2", "y2,y3", "y3,y4"]


def test_max_distance_keeps_the_near_pairs():
    model = CASES["gaussian-exponential-pairwise"].model(max_distance=1.05)
    assert model.term_names == ["a,b", "a,c", "b,c"]


def test_coordinates_are_matched_by_name():
    case = CASES["gaussian-exponential-pairwise"]
    family = families.Gaussian(correlation=correlations.Exponential(COORDS.iloc[::-1]))
    assert_same_fit(case.model().fit(), case.model(family=family).fit())


def test_neighbors_in_every_form():
    matrix = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0]])
    frame = pd.DataFrame(matrix, NAMES, NAMES).iloc[::-1]
    forms = (
        [("a", "b"), ("c", "b"), ("c", "d")],
        {"b": ["a", "c"], "d": ["c"]},
        matrix,
        frame,
        [(0, 1), (1, 2), (2, 3)],
    )
    fits = [
        CASES["ising-common"].model(family=families.Ising(neighbors=f)).fit()
        for f in forms
    ]
    for fit in fits[1:]:
        assert_same_fit(fit, fits[0])


def test_a_large_ising_model_simulates_by_gibbs_sampling():
    chain = [(f"y{j}", f"y{j + 1}") for j in range(1, 20)]
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.random((400, 20)) < 0.3, axis=1) % 2
    options = {"family": families.Ising(neighbors=chain), "terms": "conditional"}
    fit = CompositeLikelihoodModel(y, **options).fit()
    again = CompositeLikelihoodModel(fit.simulate(rng=0), **options).fit()
    assert ((again.params - fit.params) / again.bse).abs().max() < 4


def test_users_terms_equal_the_built_in_ones():
    data = CASES["gaussian"].data(missing=0.1).dropna(subset=NAMES, thresh=2)
    assert_same_fit(
        CASES["written"].model(data).fit(), CASES["gaussian"].model(data).fit(), 1e-5
    )
    pairs = CASES["gaussian-exchangeable-pairwise"].model(data)
    assert_same_fit(CASES["subclass"].model(data).fit(), pairs.fit(), 1e-5)


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize("analytic", [True, False])
def test_users_derivatives_work_in_any_units(unit, analytic):
    y = np.random.default_rng(0).exponential(unit, (200, 1))
    term = Term(
        "wait",
        lambda params, y, x: np.log(params[0]) - params[0] * y[:, 0],
        (lambda params, y, x: 1 / params[0] - y) if analytic else None,
    )
    fit = CompositeLikelihoodModel(
        y, terms=[term], param_names=["rate"], start_params=[0.5 / unit]
    ).fit()
    assert fit.params["rate"] == pytest.approx(1 / y.mean(), rel=1e-7)
    assert fit.bse["rate"] == pytest.approx(
        y.std() / y.mean() ** 2 / np.sqrt(200), rel=1e-5
    )


def test_a_correlation_on_the_boundary_is_named_and_held():
    data = (CASES["probit"].data(n=300)[NAMES] > 0) * 1
    data["b"] = data.b | data.a  # leaves one cell of the table empty
    model = CASES["probit-unstructured-pairwise"].model(
        data, "a + b + c + d ~ 1", terms=[("a", "b"), ("c", "d")]
    )
    with pytest.warns(
        BoundaryWarning, match=r"'rho\[a,b\]' \(term 'a,b'\) is on the boundary"
    ):
        fit = model.fit()
    assert fit.params["rho[a,b]"] == 0.9999 and fit.converged
    assert list(fit.bse.index[fit.bse.isna()]) == ["rho[a,b]"]
    assert "boundary" in str(fit.summary())
    with pytest.raises(ValueError, match="boundary"):
        fit.t_test("rho[a,b] = 0")


def test_correlation_warns_when_not_positive_definite():
    rng, parts = np.random.default_rng(0), []
    for pair, rho in ("ab", 0.9), ("bc", 0.9), ("ac", -0.9):
        y = normals(rng, 200, np.array([[1, rho], [rho, 1]])) > 0
        parts.append(pd.DataFrame(y * 1.0, columns=list(pair)))
    fit = (
        CASES["probit-unstructured-pairwise"]
        .model(pd.concat(parts), "a + b + c ~ 1")
        .fit()
    )
    with pytest.warns(BoundaryWarning, match="not positive definite"):
        matrix = fit.correlation()
    assert matrix.loc["c", "a"] == fit.params["rho[a,c]"] < -0.8
    with pytest.raises(ValueError, match="not positive definite"):
        fit.simulate()


def test_a_pair_never_seen_together():
    data = CASES["probit"].data()
    data.loc[:74, "a"] = np.nan
    data.loc[75:, "b"] = np.nan
    with pytest.raises(ValueError, match="'a,b' are never observed together"):
        CASES["probit-unstructured-pairwise"].model(data)
    with pytest.warns(DataWarning, match="'a,b' are never observed together"):
        model = CASES["probit-exchangeable-pairwise"].model(data)
    assert "a,b" not in model.term_names and model.fit().converged


def test_ar1_with_times_of_each_units_own():
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 6, (150, 3))
    y = [normals(rng, 1, 0.7 ** np.abs(own[:, None] - own))[0] for own in times]
    options = {"family": families.Gaussian(correlation="ar1"), "terms": "pairwise"}
    with pytest.warns(DataWarning, match="never observed together"):
        model = CompositeLikelihoodModel(
            np.ravel(y),
            groups=np.repeat(np.arange(150), 3),
            time=times.ravel(),
            **options,
        )
    fit = model.fit()
    assert len(model.term_names) == 450
    assert abs(fit.params["rho"] - 0.7) < 3.5 * fit.bse["rho"] < 0.15


def test_a_flat_likelihood_at_zero_is_not_taken_for_the_boundary():
    y = normals(np.random.default_rng(0), 300, 1.5 * np.eye(2) - 0.5) > 0
    family = families.Ordinal(correlation="ar1")
    model = CompositeLikelihoodModel(
        np.c_[y, y[::-1, 0]], family=family, terms="pairwise", time=[0, 4, 1]
    )
    with pytest.raises(ValueError, match=r"'rho'.*flat"):
        model.fit(weights=[1, 0, 0])  # rho to the fourth cannot be negative


def test_a_term_given_the_rest_counts_only_in_complete_units():
    case = CASES["gaussian-ar1-conditional"]
    data = case.data(missing=0.2)
    both = case.model(data, terms=["a", "b|rest"])
    params = both.start_params
    of_complete = case.model(data.dropna(), terms=["b|rest"])
    of_margin = case.model(data, terms=["a", "b,c"])
    expected = of_complete.score(params) + of_margin.score(params, [1, 0])
    assert_allclose(both.score(params), expected, atol=1e-8)
