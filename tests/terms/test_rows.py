"""Rows of one response against brute force, and against the table of units by times."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import assert_same_fit
from copulas import MARGINS, joint_log_likelihood
from grouped import draw, every_pair, model_of, normal_log_likelihood
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_cl.correlations import (
    AR1,
    Exchangeable,
    Exponential,
    Matern,
    RandomIntercepts,
)
from statsmodels_cl.exceptions import DataWarning

SITES = {"coords": ["east", "north"]}
STRUCTURES = {
    "exchangeable": ("exchangeable", {}),
    "by covariate": (Exchangeable("~ z"), {"neighbors": 2}),
    "ar1": ("ar1", {"coords": "t"}),
    "ar1 by covariate": (AR1("~ z"), {"coords": "day"}),
    "toeplitz": ("toeplitz", {"coords": "day", "max_lag": 3}),
    "exponential": (Exponential(), {"coords": "t", "neighbors": 2}),
    "matern": (Matern(nu=1.5, nugget=True), SITES),
    "levels": (RandomIntercepts("g", "pupil"), {}),
}
AT = {"Intercept": 0.5, "x": 0.3, "scale": 1.8}


def by_group(kind, data, params):
    """Each group's log-likelihood, from SciPy's distributions and quadrature."""
    margin = MARGINS[kind]
    own = {key: params.get(key, params.get(f"y:{key}")) for key in margin.truth}
    a, b = (data.loc[rows].reset_index() for rows in every_pair(data))
    pairs = pd.DataFrame({"a": a.y, "b": b.y, "x_a": a.x, "x_b": b.x})
    named = {f"{side}:{key}": value for side in "ab" for key, value in own.items()}
    values = joint_log_likelihood([kind] * 2, pairs, named | {"rho": params["rho"]})
    sizes = data.groupby("g").size()
    totals = np.bincount(a.g, values, len(sizes)) / (sizes - 1).clip(1).to_numpy()
    lone = data[sizes[data.g].to_numpy() == 1]
    distribution = margin.distribution(lone.x.to_numpy(), *own.values())
    y = lone.y.to_numpy()
    if margin.is_discrete:
        totals[lone.g] = np.log(distribution.cdf(y) - distribution.cdf(y - 1))
    else:
        totals[lone.g] = distribution.logpdf(y)
    return totals


@pytest.mark.parametrize("kind", MARGINS)
def test_each_margin_against_brute_force(kind):
    data = draw(kind)
    model = model_of(data, kind)
    fit = model.fit()

    def brute(values):
        return by_group(kind, data, dict(zip(model.param_names, values)))

    params = fit.params.to_numpy()
    assert_allclose(model.loglikeobs(params), brute(params), atol=1e-6)
    scores = approx_fprime(params, brute, 1e-4, centered=True)
    effects = np.linalg.solve(model.hessian(params), scores.T)
    assert_allclose(effects.sum(axis=1), 0, atol=1e-6)
    assert_allclose(fit.bse, np.linalg.norm(effects, axis=1), rtol=1e-5)
    assert fit.nobs == len(data)


def assert_has_pairs(data, correlation, options, a, b, rho, params):
    model = model_of(data, correlation=correlation, **options)
    expected = normal_log_likelihood(data, AT, a, b, rho)
    assert model.loglike(AT | params) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    "options",
    [{}, {"neighbors": 2}, {"max_lag": 3}, {"neighbors": 2, "max_distance": 3}],
)
def test_pairs_in_time(options):
    data = draw()
    a, b = every_pair(data)
    lag = np.abs(data.day.to_numpy()[a] - data.day.to_numpy()[b])
    apart = np.abs(data.visit.to_numpy()[a] - data.visit.to_numpy()[b])
    reach = options.get("max_lag", options.get("max_distance", np.inf))
    kept = (lag <= reach) & (apart <= options.get("neighbors", np.inf))
    options = options | {"coords": "day"}
    assert_has_pairs(
        data, "ar1", options, a[kept], b[kept], 0.7 ** lag[kept], {"rho": 0.7}
    )


@pytest.mark.parametrize("on_a_grid", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"neighbors": 2}, {"max_distance": 1}, {"neighbors": 1, "max_distance": 1}],
)
def test_pairs_in_space(options, on_a_grid):
    data = draw()
    if on_a_grid:  # every neighbour that ties for the last place is taken
        data = data.assign(east=0.7 * (data.visit % 3), north=0.7 * (data.visit // 3))
    points = data[["east", "north"]].to_numpy()
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    others = np.where(np.equal.outer(*[data.g.to_numpy()] * 2), apart, np.inf)
    radius = np.sort(others, axis=1)[:, options.get("neighbors", -1)] + 1e-8
    a, b = every_pair(data)
    h = apart[a, b]
    kept = (h <= np.maximum(radius[a], radius[b])) & (
        h <= options.get("max_distance", 9)
    )
    rho = 0.8 * np.exp(-h[kept] / 2)
    params = {"range": 2, "nugget": 0.2}
    structure = Exponential(nugget=True)
    assert_has_pairs(data, structure, options | SITES, a[kept], b[kept], rho, params)


def test_pairs_on_the_sphere():
    data = draw().eval("lat = 60 + north").eval("lon = east")
    a, b = every_pair(data)
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy().T)
    haversine = np.sin((lat[a] - lat[b]) / 2) ** 2
    haversine += np.cos(lat[a]) * np.cos(lat[b]) * np.sin((lon[a] - lon[b]) / 2) ** 2
    km = 2 * 6371 * np.arcsin(np.sqrt(haversine))
    kept = km < 150
    options = {"coords": ["lon", "lat"], "max_distance": 150}
    structure = Exponential(metric="great-circle")
    rho = np.exp(-km[kept] / 90)
    assert_has_pairs(data, structure, options, a[kept], b[kept], rho, {"range": 90})
    with pytest.warns(DataWarning, match="great-circle"):
        model_of(data, correlation=Exponential(), coords=["lon", "lat"])


def test_levels_add_their_shares_and_are_read_within_groups():
    data = draw()
    a, b = every_pair(data)
    rho = 0.3 + 0.25 * (data.pupil.to_numpy()[a] == data.pupil.to_numpy()[b])
    params = {"rho[g]": 0.3, "rho[pupil]": 0.25}
    structure = RandomIntercepts("g", "pupil")
    assert_has_pairs(data, structure, {}, a, b, rho, params)
    model = model_of(data, correlation=structure)
    assert "pairs in one pupil, size 5-8" in model.term_names


def test_shares_cannot_pass_one_even_if_no_pair_has_both_levels():
    data = draw().eval("rater = visit % 2")
    model = model_of(data, correlation=RandomIntercepts("pupil", "rater"))
    assert model.loglike(AT | {"rho[pupil]": 0.4, "rho[rater]": 0.4}) > -np.inf
    assert model.loglike(AT | {"rho[pupil]": 0.6, "rho[rater]": 0.6}) == -np.inf


@pytest.mark.parametrize("neighbors", [1, 2, 3, 20])
def test_a_ring_gives_each_row_equally_many_partners(neighbors):
    data = draw()
    model = model_of(data, neighbors=neighbors, size_weights=False)
    # With no correlation, a row's margin counts once for each of its pairs.
    partners = (data.groupby("g").y.transform("size") - 1).clip(1, 2 * neighbors)
    e = data.y - AT["Intercept"] - AT["x"] * data.x
    margins = -(np.log(2 * np.pi * AT["scale"]) + e**2 / AT["scale"]) / 2
    assert model.loglike(AT | {"rho": 0}) == pytest.approx(partners @ margins)


def test_the_ring_does_not_pair_alike_responses():
    data = draw("bernoulli", sizes=[12] * 500, rho=0.1)
    fits = [
        model_of(data, "bernoulli", formula="y ~ 1", neighbors=m).fit()
        for m in (1, None)
    ]
    assert abs(fits[0].params.rho - fits[1].params.rho) < 4 * fits[0].bse.rho < 0.1


def test_few_neighbours_still_identify_a_lower_level():
    data = draw(sizes=[60] * 30)
    structure = RandomIntercepts("g", "pupil")
    few, every = (model_of(data, correlation=structure, neighbors=m) for m in (2, None))
    assert few.fit().bse["rho[pupil]"] < 1.6 * every.fit().bse["rho[pupil]"]


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "jackknife", "sensitivity": "opg"},
        {"cov_type": "jackknife", "cov_kwds": {"exact": True, "delete": 3}},
        {"cov_type": "bootstrap", "cov_kwds": {"replicates": 12}, "rng": 3},
    ],
)
def test_resampling_and_constraints_as_in_the_table(options):
    # One group alone has the largest size, so some resamples lack its classes.
    data = draw(sizes=[2, 3, 4] * 9 + [5])
    shared = {"correlation": "ar1", "constraints": "Intercept = 2 * x"}
    rows = model_of(data, coords="visit", size_weights=False, **shared)
    table = model_of(data, time="visit", **shared)
    assert_same_fit(rows.fit(**options), table.fit(**options))


def test_a_group_has_its_sampling_weight():
    data = draw()
    model = model_of(data, sample_weights="w")
    expected = normal_log_likelihood(
        data, AT, *every_pair(data), 0.3, data.w / data.w.mean()
    )
    assert model.loglike(AT | {"rho": 0.3}) == pytest.approx(expected)


def test_weights_for_dropout_are_those_of_the_later_row():
    data = draw("poisson").eval("w = w + visit")
    options = {"kind": "poisson", "sample_weights": "w"}
    rows = model_of(data, coords="visit", size_weights=False, **options)
    table = model_of(data, time="visit", **options)
    assert_allclose(rows.fit().summary_frame(), table.fit().summary_frame(), rtol=1e-6)
    assert not any("size" in name for name in rows.term_names)
    with pytest.warns(DataWarning, match="size_weights=False"):
        model_of(data, coords="visit", **options)


def test_margins_with_coordinates_are_the_glm():
    data = draw("poisson")
    options = {"family": sm.families.Poisson(), "terms": "marginal", "exposure": "w"}
    with_classes = model_of(data, coords="t", **options)
    assert_same_fit(with_classes.fit(), model_of(data, **options).fit())
    assert "end margins, size 3-4" in with_classes.term_names
    assert model_of(data, **options).term_names == ["y"]


@pytest.mark.parametrize("form", ["dates", "text", "durations", "array"])
def test_dates_count_in_days(form):
    data = draw()
    days = pd.to_timedelta(data.day, "D")
    dates = pd.Timestamp("2021-02-20") + days
    when = {"dates": dates, "text": dates.dt.strftime("%Y-%m-%d"), "durations": days}
    coords = when.get(form, data.day.to_numpy())
    fits = [model_of(data, correlation="ar1", coords=c).fit() for c in (coords, "day")]
    assert_same_fit(*fits)


def test_small_parts_give_the_result_of_whole_ones(limits):
    def fit():
        options = {"terms": "marginal+pairwise", "neighbors": 3, **SITES}
        return model_of(draw(), **options).fit(cov_type="jackknife")

    whole = fit()
    limits(_PAIRS_AT_ONCE=20, _SUMMED_CASES=7)
    assert_same_fit(fit(), whole)


def test_a_lone_count_has_its_margin_alone_in_conditional_terms_of_the_table():
    data = draw("negative binomial", sizes=[1, 2] * 30)
    options = {"kind": "negative binomial", "terms": "pairwise-conditional"}
    table = model_of(data, time="visit", **options)
    assert_same_fit(table.fit(), model_of(data, **options).fit())


def test_the_ring_does_not_pair_levels_with_adjacent_ids():
    data = draw(sizes=[40] * 60, rho=0)
    data["y"] += (data.pupil - 9.5) / 4  # the ids follow the responses
    data["pupil"] += 20 * data.g
    structure = RandomIntercepts("g", "pupil")
    model = model_of(data, correlation=structure, neighbors=2)
    params = {"Intercept": 0.6, "x": 0.4, "scale": 4, "rho[g]": 0, "rho[pupil]": 0.6}
    scores = model.score_obs(params)[:, -2:] @ [1, -1]  # of the pairs of two pupils
    assert abs(scores.mean()) < 4 * scores.std() / np.sqrt(60)


@pytest.mark.parametrize(("gap", "is_signed"), [(1, True), (2, False), (0.5, False)])
def test_only_whole_lags_with_an_odd_one_allow_a_negative_rho(gap, is_signed):
    data = draw(sizes=[4] * 60)
    data["y"] = (data.y - data.y.mean()) * (-1) ** data.visit
    data["at"] = gap * data.visit
    with warnings.catch_warnings(action="ignore"):  # of a rho at its lower limit
        fit = model_of(data, correlation="ar1", formula="y ~ 1", coords="at").fit()
    assert (fit.params.rho < -0.3) if is_signed else (fit.params.rho > 0)
