"""Coordinates as people keep them, in the fit and in predictions."""

import numpy as np
import pandas as pd
import pytest
from fields import SITES, draw, model_of
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.correlations import Exponential, Matern
from statsmodels_cl.exceptions import DataWarning, MemoryLimitError

DATA = draw(n=64)
GRID = np.indices((8, 8)).reshape(2, -1).T
ADJACENCY = 1 * (cdist(GRID, GRID) == 1)
ROUNDINGS = [lambda sites: sites.astype("float32"), lambda sites: sites.round(6)]


def with_repeats(rounding=lambda sites: sites, shift=1.0):
    again = DATA[:4].assign(y=DATA.y + shift)
    again[SITES] = rounding(again[SITES])
    return pd.concat([DATA, again], ignore_index=True)


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_sites_that_differ_by_rounding_are_one(rounding):
    data = with_repeats(rounding)
    with pytest.raises(ValueError, match=r"tied .*4 repeated rows.*nugget=True"):
        model_of(data, correlation=Exponential())
    y = np.random.default_rng(0).normal(size=(20, len(data)))
    family = families.Gaussian(correlation=Exponential(data[SITES].to_numpy()))
    with pytest.raises(ValueError, match="duplicate sites"):
        CompositeLikelihoodModel(y, family=family, terms="pairwise")


def test_near_sites_far_from_the_origin_stay_apart():
    """Metres in a national grid: the sites are nearer than single precision can tell."""
    moved = DATA.assign(east=6e5 + DATA.east, north=7.2e6 + DATA.north)
    fits = [
        model_of(own, correlation=Exponential(), neighbors=4).fit()
        for own in (DATA, moved)
    ]
    assert_allclose(fits[1].params, fits[0].params, 1e-6)


def test_the_date_line_has_one_site_under_two_longitudes():
    data = DATA.assign(lat=DATA.north, lon=170 + DATA.east)
    data.loc[:1, ["lat", "lon"]] = [[3, 180], [3, -180]]
    with pytest.raises(ValueError, match="tied"):
        model_of(
            data, correlation=Exponential(metric="great-circle"), coords=["lat", "lon"]
        )


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(("origin", "step"), [(0, 0.1), ([175, 40], 1 / 30)])
def test_a_rounded_grid_has_the_exact_ones_neighbours(rounding, origin, step):
    exact = origin + step * GRID
    values = [
        model_of(DATA, coords=sites, neighbors=6).loglike([0, 0.5, 1, step, 0.2])
        for sites in (exact, rounding(exact))
    ]
    assert values[1] == pytest.approx(values[0], 1e-5)


class Point:
    __geo_interface__ = None


@pytest.mark.parametrize(
    ("coords", "cause"),
    [
        (ADJACENCY, "adjacency matrix.*centroids"),
        (ADJACENCY / ADJACENCY.sum(axis=1, keepdims=True), "adjacency"),
        (sparse.csr_array(ADJACENCY), "adjacency"),
        (cdist(GRID, GRID), "square matrix"),
        (pd.Series([Point() for _ in GRID], name="geometry"), "'geometry'.*each axis"),
        (pd.Series([f"POINT ({a} {b})" for a, b in GRID], name="wkt"), "a geometry"),
        (DATA[SITES].assign(day=pd.Timestamp("2020-01-01")), "'day' holds dates"),
        (DATA[SITES].assign(day="2020-01-01"), "'day' holds dates"),
    ],
)
def test_what_is_no_coordinate_is_refused(coords, cause):
    with pytest.raises(ValueError, match=cause):
        model_of(DATA, coords=coords)


def test_the_same_for_named_responses():
    for metric in None, "precomputed":
        with pytest.raises(ValueError, match="adjacency"):
            Exponential(ADJACENCY, metric=metric)
    with pytest.raises(ValueError, match="a geometry"):
        Exponential(pd.DataFrame({"area": [1.0, 2.0], "shape": [Point(), Point()]}))


def test_dates_as_the_sites_of_named_responses():
    days = pd.DataFrame({"day": pd.date_range("2020", periods=3)})
    with pytest.warns(DataWarning, match="holds dates"):
        Exponential(days)
    with pytest.raises(ValueError, match="'day' holds dates"):
        Exponential(days.assign(x=[0, 1, 2]))


def test_no_coordinate_is_ignored_on_the_sphere():
    table = pd.DataFrame({"lat": DATA.north, "lon": DATA.east, "depth": DATA.x})
    with pytest.raises(ValueError, match="also has 'depth'"):
        model_of(DATA, coords=table, correlation=Exponential(metric="great-circle"))
    with pytest.warns(DataWarning, match="also has 'depth'"):
        Exponential(table, metric="great-circle")


@pytest.mark.parametrize(
    "fill", [-32768, 65535, float(np.finfo("float32").min), 9.96921e36]
)
def test_a_rasters_fill_value_gets_a_remedy_that_works(fill):
    data = DATA.assign(x=(500 + 100 * DATA.x).mask(DATA.index < 3, fill))
    with pytest.warns(DataWarning, match="missing_values") as caught:
        model_of(data, neighbors=2)
    shown = str(caught[0].message).split("missing_values=[")[1].split("]")[0]
    assert model_of(data, neighbors=2, missing_values=[float(shown)]).nobs == 61


def test_a_code_among_the_coordinates_gets_a_warning():
    with pytest.warns(DataWarning, match="'east' has the value -9999"):
        model_of(DATA.assign(east=DATA.east.mask(DATA.index < 1, -9999)), neighbors=2)


def test_rows_entered_twice():
    twice = with_repeats(shift=0)
    for structure in Exponential(), Exponential(nugget=True):
        with pytest.raises(ValueError, match="drop_duplicates"):
            model_of(twice, correlation=structure)
    beside_real_repeats = pd.concat([with_repeats(), DATA[10:12]], ignore_index=True)
    with pytest.warns(DataWarning, match="nugget too small"):
        model_of(beside_real_repeats)
    binary = draw(kind="probit", n=64)
    model_of(pd.concat([binary, binary[:3]]), kind="probit")  # these agree by chance


def test_two_readings_a_day_identify_the_range_at_any_length():
    """Every second pair of these 5,999 lies within one day."""
    data = pd.DataFrame({"t": np.arange(6000) // 2})
    data[["x", "y"]] = np.random.default_rng(0).normal(size=(6000, 2))
    assert "range" in model_of(data, coords="t", neighbors=1).param_names


@pytest.mark.parametrize("nu", [3.5, 25, 30])
def test_a_smooth_matern_at_extreme_distances(nu):
    import mpmath

    def exact(t):
        t = mpmath.mpf(t)
        return float(2 ** (1 - nu) / mpmath.gamma(nu) * t**nu * mpmath.besselk(nu, t))

    t = np.array([1e-14, 9e-6, 2e-5, 1.0, 1e12])
    rows = pd.DataFrame({"east": np.r_[0, t], "north": 0.0})
    fixed = {"constraints": "range = 1, nugget = 0.5", "neighbors": 2}
    fit = model_of(DATA, correlation=Matern(nu=nu, nugget=True), **fixed).fit()
    assert_allclose(2 * fit.correlation(rows).iloc[0, 1:], list(map(exact, t)), 1e-12)


@pytest.mark.parametrize("thinning", [{"max_distance": 0.5}, {"neighbors": 9000}])
def test_too_many_pairs_are_refused_from_a_guess(thinning):
    data = pd.DataFrame(np.random.default_rng(0).random((20_000, 4)))
    with pytest.raises(MemoryLimitError, match="with about"):
        model_of(data.set_axis([*SITES, "x", "y"], axis=1), **thinning)


def test_computed_coordinates_are_not_read_raw():
    new = DATA[:3].assign(east=DATA.east + 0.1)
    expected = model_of(DATA, neighbors=4).fit().predict(new, which="conditional")
    plain = model_of(DATA, coords=DATA[SITES], neighbors=4).fit()
    assert_allclose(plain.predict(new, which="conditional"), expected)
    scaled = model_of(DATA, coords=DATA[SITES] / 10, neighbors=4).fit()
    for call in (
        scaled.correlation,
        lambda rows: scaled.predict(rows, which="conditional"),
    ):
        with pytest.raises(ValueError, match="coords were computed"):
            call(new)
    found = scaled.predict(new, which="conditional", coords=new[SITES] / 10)
    assert_allclose(found, expected, 1e-5)


def test_places_far_off_the_map_get_one_warning():
    fit = model_of(DATA, neighbors=4).fit()
    fit.predict(DATA[:3].assign(east=12.0), which="conditional")
    with pytest.warns(DataWarning, match="2 of the 3 new rows lie far") as caught:
        fit.get_prediction(DATA[:3].assign(east=[1, 1e3, 1e5]), which="conditional")
    assert len(caught) == 1
