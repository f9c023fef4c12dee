"""The terms of one series, field or crossed design, against brute force."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_fit
from fields import LAYOUTS, SITES, apart, draw, model_of, residuals
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_cl._data.order import coarse_to_fine
from statsmodels_cl._kernels.matern_function import matern
from statsmodels_cl.correlations import Exponential
from statsmodels_cl.exceptions import DataWarning

MARGIN = {"Intercept": 0.5, "x": 0.3, "scale": 1.7}


def pair_terms(data, layout):
    """The log-density of every two rows."""
    rho = LAYOUTS[layout].matrix(data) * (1 - np.eye(len(data)))
    e = residuals(data, MARGIN)
    sd = np.sqrt(MARGIN["scale"])
    given = stats.norm.logpdf(e[:, None], rho * e, sd * np.sqrt(1 - rho**2))
    return given + stats.norm.logpdf(e, 0, sd)


def loglike(data, layout, weights=None, **options):
    model = model_of(data, layout, **options)
    return model.loglike(MARGIN | LAYOUTS[layout].truth, weights)


def ranks(data):
    own = apart(data, data).round(9)
    own = stats.rankdata(own, "min", axis=1) - 1
    return np.minimum(own, own.T)


@pytest.mark.parametrize("on_a_grid", [False, True])
def test_the_class_of_a_pair_is_its_rank_among_the_neighbours(on_a_grid):
    data = draw(n=144)
    if on_a_grid:
        data[SITES] = 0.1 * np.indices((12, 12)).reshape(2, -1).T
    terms = np.triu(pair_terms(data, "field"), 1)
    names = model_of(data, neighbors=20).term_names
    assert names[0] == "neighbour 1" and names[-1] == "neighbour 13-20"
    for weights, name in zip(np.eye(len(names)), names):
        ends = list(map(int, name.split()[1].split("-")))
        is_own = (ranks(data) >= ends[0]) & (ranks(data) <= ends[-1])
        found = loglike(data, "field", weights, neighbors=20)
        assert found == pytest.approx(terms[is_own].sum(), rel=1e-12)


def test_pairs_within_a_distance_or_a_lag():
    for layout, columns, limit in (
        ("field", SITES, "max_distance"),
        ("series", ["t"], "max_lag"),
    ):
        data = draw(layout)
        terms = np.triu(pair_terms(data, layout), 1)
        is_near = apart(data, data, columns) <= 3
        assert loglike(data, layout, **{limit: 3}) == pytest.approx(
            terms[is_near].sum()
        )
        assert loglike(data, layout) == pytest.approx(terms.sum())


def test_a_conditional_pair_comes_both_ways():
    data = draw()
    margins = stats.norm.logpdf(residuals(data, MARGIN), 0, np.sqrt(MARGIN["scale"]))
    is_paired = (ranks(data) <= 3) & (ranks(data) > 0)
    expected = (pair_terms(data, "field") - margins)[is_paired].sum()
    found = loglike(data, "field", terms="pairwise-conditional", neighbors=3)
    assert found == pytest.approx(expected)


def test_crossed_rows_are_paired_once_and_a_lone_row_counts_by_its_margin():
    data = draw("crossed")
    data.loc[0, ["rater", "item"]] = 99
    terms = np.triu(pair_terms(data, "crossed"), 1)
    shares = [apart(data, data, [level]) == 0 for level in ("rater", "item")]
    sizes = np.min([np.where(own, own.sum(axis=1), np.inf) for own in shares], axis=0)
    lone = stats.norm.logpdf(residuals(data, MARGIN)[0], 0, np.sqrt(MARGIN["scale"]))
    assert (shares[0] & shares[1]).sum() > len(data)
    expected = (terms / (sizes - 1).clip(1)).sum() + lone
    assert loglike(data, "crossed") == pytest.approx(expected)
    expected = terms[np.isfinite(sizes)].sum() + lone
    assert loglike(data, "crossed", size_weights=False) == pytest.approx(expected)


def test_thinned_crossed_rows_still_count_once_in_each_level():
    data = draw("crossed", n=144)
    data[["rater", "item"]] = np.indices((16, 9)).reshape(2, -1).T
    independent = MARGIN | {"rho[rater]": 0, "rho[item]": 0}
    margins = stats.norm.logpdf(residuals(data, MARGIN), 0, np.sqrt(MARGIN["scale"]))
    found = model_of(data, "crossed", neighbors=2).loglike(independent)
    assert found == pytest.approx(2 * margins.sum())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sequential_terms_with_all_earlier_rows_are_the_full_likelihood(layout):
    data = draw(layout, n=90)
    covariance = MARGIN["scale"] * LAYOUTS[layout].matrix(data)
    expected = stats.multivariate_normal.logpdf(residuals(data, MARGIN), cov=covariance)
    assert loglike(data, layout, terms="sequential") == pytest.approx(
        expected, abs=1e-9
    )


def test_sequential_terms_take_the_nearest_earlier_rows():
    data = draw("smooth field")
    order = data.sort_values(SITES).index
    data = data.loc[order[coarse_to_fine(data.loc[order, SITES].to_numpy())]]
    covariance = MARGIN["scale"] * LAYOUTS["smooth field"].matrix(data)
    e = residuals(data, MARGIN)
    expected = 0
    for i, distances in enumerate(apart(data, data)):
        given = np.argsort(distances[:i])[:4]
        slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, i])
        variance = covariance[i, i] - slopes @ covariance[given, i]
        expected += stats.norm.logpdf(e[i], slopes @ e[given], np.sqrt(variance))
    found = loglike(data.sort_index(), "smooth field", terms="sequential", neighbors=4)
    assert found == pytest.approx(expected, abs=1e-9)


def test_the_first_sites_cover_the_region_in_any_units():
    sites = np.random.default_rng(0).random((4000, 2))
    first = sites[coarse_to_fine(sites)[:64]]
    assert (np.histogram2d(*first.T, 4, [(-0.02, 0.98)] * 2)[0] == 4).all()
    grid = np.indices((17, 33)).reshape(2, -1).T
    assert (coarse_to_fine(grid * 1.0) == coarse_to_fine(grid * 0.1 + 7)).all()


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_closed_forms_of_the_matern(nu):
    t = np.linspace(0.1, 5, 9)
    value, slope = matern(t, nu)
    constant = 2 ** (1 - nu) / special.gamma(nu)
    assert_allclose(value, constant * t**nu * special.kv(nu, t), rtol=1e-12)
    assert_allclose(
        slope, -constant * t ** (nu + 1) * special.kv(nu - 1, t), rtol=1e-12
    )


@pytest.mark.parametrize(
    ("layout", "kind", "options"),
    [
        ("field", "poisson", {"neighbors": 4}),
        ("field", "gaussian", {"terms": "sequential", "neighbors": 4}),
        ("series", "bernoulli", {"max_lag": 2}),
        ("crossed", "probit", {"neighbors": 2}),
    ],
)
def test_neither_the_order_of_the_rows_nor_the_size_of_a_tile_matters(
    layout, kind, options, limits
):
    data = draw(layout, kind)
    data.loc[:9, SITES] = data.loc[10:19, SITES].to_numpy()  # duplicate sites
    fit = model_of(data, layout, kind, **options).fit()
    limits(_SUMMED_CASES=100)
    other = model_of(data.sample(frac=1, random_state=1), layout, kind, **options).fit()
    assert_same_fit(other, fit)


@pytest.mark.slow
def test_a_pilot_fit_leads_to_the_same_maximum_sooner(limits):
    data = draw(n=1500)
    options = {"terms": "sequential", "neighbors": 5}
    plain = model_of(data, **options).fit()
    limits(_FEWEST_FOR_A_PILOT=100)
    model = model_of(data, **options)
    assert len(model._problem.spec.terms.pilot(model._problem.panel)) == 256
    assert_same_fit(model.fit(), plain)


def test_three_dimensions_and_the_sphere():
    data = draw().assign(depth=0.0)
    flat = model_of(data, neighbors=4).fit()
    assert_same_fit(model_of(data, coords=[*SITES, "depth"], neighbors=4).fit(), flat)
    # Across the date line, and so near the equator that the sphere is nearly a plane.
    data = data.assign(lat=data.north / 100, lon=(data.east / 100 + 359.95) % 360 - 180)
    structure = Exponential(nugget=True, metric="great-circle")
    options = {"coords": ["lon", "lat"], "neighbors": 4}
    fit = model_of(data, correlation=structure, **options).fit()
    units = np.where(flat.params.index == "range", 6371 * np.pi / 18000, 1)
    assert_allclose(fit.params, flat.params * units, rtol=1e-4)
    with pytest.warns(DataWarning, match="great-circle"):
        model_of(data, **options)


def test_a_missing_response_is_a_gap_and_dates_count_in_days():
    data = draw("series")
    fit = model_of(data.iloc[10:], "series", max_lag=2).fit()
    data["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.t, "D")
    data.loc[:9, "y"] = np.nan
    assert_same_fit(model_of(data, "series", max_lag=2).fit(), fit)
