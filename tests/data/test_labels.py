"""What has labels is matched by them; position serves only where it is plain."""

import io
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from cases import CASES, COORDS, DISTANCE, NAMES, assert_same_fit, normals, to_long
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel, Term
from statsmodels_cl.correlations import Exponential, Matern
from statsmodels_cl.exceptions import DataWarning
from statsmodels_cl.families import Gaussian, Ising

FIELD = CASES["gaussian-exponential-pairwise"]
WIDE = FIELD.data()
POINTS = COORDS.set_axis(["east", "north"], axis=1)


def reread(table, index=True, **options):
    return pd.read_csv(io.StringIO(table.to_csv(index=index)), **options)


def long_with(ids):
    long = to_long(WIDE)
    return long.assign(site=np.array(ids)[long.visit.cat.codes])


def spatial(coords, long=None, metric=None, **options):
    options["family"] = Gaussian(correlation=Exponential(coords, metric=metric))
    if long is None:
        return FIELD.model(WIDE, **options).fit()
    return FIELD.model(long, "y ~ x", groups="id", time="site", **options).fit()


@pytest.mark.parametrize(
    "ids", [[3, 1, 4, 2], [2, 0, 3, 1], ["07", "02", "11", "05"], list("qpsr")]
)
def test_coordinates_with_ids(ids):
    sites, long = POINTS.assign(site=ids).reset_index(drop=True), long_with(ids)
    for coords in (
        sites,
        sites[::-1].set_index("site"),
        sites.set_index("site", drop=False),
        sites.rename(columns={"site": "plot"})[::-1],
        reread(sites),
        dict(zip(ids, POINTS.to_numpy())),
        pytest.importorskip("polars").DataFrame(sites.to_dict("list")),
    ):
        assert_same_fit(spatial(coords, long), FIELD.model(WIDE).fit())


def test_coordinates_without_ids():
    expected, bare = FIELD.model(WIDE).fit(), POINTS.reset_index(drop=True)
    for ids in [0, 1, 2, 3], [1, 2, 3, 4]:
        shuffled = long_with(ids).sample(frac=1, random_state=0)
        assert_same_fit(spatial(bare.to_numpy(), shuffled), expected)
    declared = long_with([3, 1, 4, 2]).astype(
        {"site": pd.CategoricalDtype([3, 1, 4, 2], True)}
    )
    assert_same_fit(spatial(bare, declared), expected)
    for coords in bare, bare.to_numpy():
        with pytest.raises(ValueError, match="coords has no labels"):
            spatial(coords, long_with([3, 1, 4, 2]))
    for coords, ids in [
        (bare, [1, 2, 3, 4]),
        (bare.to_numpy(), [10, 20, 30, 40]),
        (bare, [2, 0, 3, 1]),
        (pd.concat([bare, bare + 9], ignore_index=True), [1, 2, 3, 4]),
    ]:
        with pytest.warns(DataWarning, match="coords does not name the sites"):
            spatial(coords, long_with(ids))
    with pytest.raises(ValueError, match="coords has no row for the response 'a'"):
        spatial(bare.assign(site=[3, 1, 4, 2]))


def test_precomputed_distances():
    table = pd.DataFrame(DISTANCE, NAMES, NAMES).loc[list("cadb"), list("bdca")]
    for coords in DISTANCE, table, reread(table), reread(table, index_col=0):
        fit = spatial(coords, metric="precomputed", max_distance=1.4)
        assert_same_fit(fit, FIELD.model(WIDE, max_distance=1.4).fit())
        assert pickle.loads(pickle.dumps(fit)).model.fit().params.equals(fit.params)
        with pytest.raises(ValueError, match=r"coords looks like.*precomputed"):
            Exponential(coords)
    for coords in COORDS.to_numpy(), DISTANCE + 1, np.triu(DISTANCE), -DISTANCE:
        with pytest.raises(ValueError, match="square, symmetric"):
            Exponential(coords, metric="precomputed")


def haversine(places):
    north, east = np.radians(places.lat.to_numpy()), np.radians(places.lon.to_numpy())
    half = np.sin((north[:, None] - north) / 2) ** 2
    half += (
        np.outer(np.cos(north), np.cos(north)) * np.sin((east[:, None] - east) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def test_great_circles_across_the_date_line():
    places = pd.DataFrame(
        {"lon": [179.5, -179.6, 178.2, -177.9], "lat": [-60, -60.3, -61, -59]}, NAMES
    )
    distances = haversine(places)
    y = pd.DataFrame(normals(np.random.default_rng(0), 300, np.exp(-distances / 150)))

    def fit(coords, metric):
        family = Gaussian(correlation=Exponential(coords, metric=metric))
        options = {"family": family, "terms": "pairwise", "max_distance": 200}
        return CompositeLikelihoodModel(y.set_axis(NAMES, axis=1), **options).fit()

    expected = fit(distances, "precomputed")
    assert 2 < len(expected.weights) < 6 and 120 < expected.params["range"] < 180
    renamed = pd.DataFrame(
        {"Latitude": places.lat, "height": 5, "decimalLongitude": places.lon % 360}
    )
    for coords in places, renamed:
        found = fit(coords, "great-circle")
        assert_same_fit(found, expected)
        assert "great-circle" in str(pickle.loads(pickle.dumps(found)).summary())
    for call, message in [
        (lambda: Matern(places, 1.5, metric="great-circle"), "not valid on a sphere"),
        (
            lambda: Exponential(places.to_numpy(), metric="great-circle"),
            "named 'latitude'",
        ),
        (
            lambda: fit(places.set_axis(["lat", "lon"], axis=1), "great-circle"),
            "swapped",
        ),
        (
            lambda: fit(places.assign(lat=5, lon=[180, -180, 1, 2]), "great-circle"),
            "duplicate",
        ),
        (lambda: Exponential(places, metric="haversine"), "metric='haversine'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(DataWarning, match="metric='great-circle'"):
        Exponential(places)
    assert Exponential(places, metric="euclidean").coords.shape == (4, 2)


@pytest.mark.parametrize("nodes", [[1, 2, 3, 4], [0, 1, 2, 3], NAMES])
def test_neighbours_as_people_keep_them(nodes):
    y = CASES["ising-common"].data()[NAMES].set_axis(nodes, axis=1)
    chain = np.eye(4, k=1) + np.eye(4, k=-1)
    order = [nodes[j] for j in (2, 0, 3, 1)]
    table = pd.DataFrame(chain, nodes, nodes).loc[order, order]
    edges = pd.DataFrame({"from": nodes[:-1], "to": nodes[1:]})

    def names(neighbors):
        family = Ising("separate", neighbors)
        return CompositeLikelihoodModel(
            y, family=family, terms="conditional"
        ).param_names

    for neighbors in (
        table[nodes],
        reread(table, index_col=0),
        reread(table),
        reread(table, index=False),
        edges,
        edges if nodes == NAMES else edges * 1.0,
        dict(pairwise(nodes)),
        set(pairwise(nodes)),
    ):
        assert names(neighbors) == names(chain)
    with pytest.raises(ValueError, match="neighbors"):
        names(table.set_axis(list("wxyz")).set_axis(list("wxyz"), axis=1))


def test_neighbours_by_position_need_one_order():
    long = to_long(CASES["ising-common"].data())
    for sites, neighbors, message in [
        ([3, 1, 4, 2], np.eye(4, k=1) + np.eye(4, k=-1), "neighbors has no labels"),
        (list("qpsr"), [(0, 1), (1, 2)], r"entry \[0, 1\]"),
    ]:
        options = {"groups": "id", "time": np.array(sites)[long.visit.cat.codes]}
        with pytest.raises(ValueError, match=message):
            CASES["ising-common"].model(
                long, "y ~ x", family=Ising(neighbors=neighbors), **options
            )


def test_groups_and_time_in_the_index():
    case = CASES["probit-ar1-pairwise"]
    long = to_long(case.data())
    options = {"formula": "y ~ x", "groups": "id", "time": "visit"}
    expected, indexed = (
        case.model(long, **options).fit(),
        long.set_index(["id", "visit"]),
    )
    fit = case.model(indexed, **options).fit()
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(indexed[::50]), expected.predict(long[::50]))
    with pytest.raises(ValueError, match="reset_index"):
        case.model(indexed, "y ~ id")


def test_ids_that_are_one_float():
    big = [2**60 + j for j in range(4)]
    model = CASES["gaussian"].model(long_with(big), "y ~ x", groups="id", time="site")
    assert model.term_names == list(map(str, big))
    halves = long_with(["1.1", "1.10", "2", "3"]).query("visit != 'a' or id < 70")
    halves = halves.query("visit != 'b' or id >= 70")
    with pytest.warns(DataWarning, match="labels that are one number"):
        CASES["gaussian"].model(halves, "y ~ x", groups="id", time="site")


def test_times_offsets_and_starts_by_name():
    case, times = CASES["gaussian-ar1-pairwise"], {"d": 7, "a": 0, "c": 3, "b": 1}
    for time in times, pd.Series(times):
        assert_same_fit(
            case.model(time=time).fit(), case.model(time=[0, 1, 3, 7]).fit()
        )
    y = WIDE[NAMES].set_axis([4, 3, 2, 1], axis=1)
    assert_same_fit(
        CompositeLikelihoodModel(y, offset=0.5 * y[[1, 2, 3, 4]]).fit(),
        CompositeLikelihoodModel(0.5 * y).fit(),
    )
    with pytest.raises(ValueError, match="must be the responses"):
        CompositeLikelihoodModel(y, offset=y.rename(columns={1: 5}))
    term = Term("t", lambda p, y, x: -((y[:, 0] - p[0]) ** 2) + np.log(p[1]) - p[1])
    options = {
        "terms": [term],
        "param_names": ["m", "s"],
        "start_params": {"s": 2, "m": -1},
    }
    model = pickle.loads(pickle.dumps(CompositeLikelihoodModel(y, **options)))
    assert list(model.start_params) == [-1, 2]


def test_a_series_beside_arrays_has_nothing_to_match():
    table = WIDE.assign(school=np.arange(150) // 5).sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="index of groups"):
        CompositeLikelihoodModel(table[NAMES].to_numpy(), groups=table.school)


def test_new_columns_that_are_numbered():
    exog = pd.DataFrame({2: WIDE.x, 0: WIDE.x**2, 1: 1.0})
    fit = CompositeLikelihoodModel(WIDE[NAMES], exog).fit()
    assert_allclose(fit.predict(exog[[0, 1, 2]]), fit.fittedvalues)
