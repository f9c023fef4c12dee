"""Sums and products: their names, their limits, their neighbours, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_fit
from composed import DESIGNS, PLANE, Cauchy, Design, bessel, rows
from numpy.testing import assert_allclose
from trials import notes

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._kernels.matern_function import matern
from statsmodels_cl._terms.pairing import in_turns, nearest_earlier
from statsmodels_cl.correlations import (
    AR1,
    Exchangeable,
    Exponential,
    Factor,
    Kernel,
    Matern,
    RandomIntercepts,
)
from statsmodels_cl.exceptions import BoundaryWarning, EstimationError

DATA = DESIGNS["station plus space by time"].draw()
AXES = [*PLANE, "day"]
SEPARABLE = Exponential(on=PLANE, nugget=True) * AR1(on="day")
LEVEL = RandomIntercepts("station")


def model_of(kernel, data=DATA, formula="y ~ x", **options):
    return Design(kernel, {}, None, formula=formula).model(data, **options)


def test_how_they_are_written_and_named():
    kernel = (Exponential(on=PLANE) + LEVEL) * AR1(on="day") + AR1(on="day")
    assert repr(kernel) == (
        "(Exponential(on=['east', 'north']) + RandomIntercepts('station')) * AR1(on='day') "
        "+ AR1(on='day')"
    )
    assert model_of(kernel, coords=AXES).param_names[3:] == [
        *("share[Exponential]", "range", "rho[station]", "rho[AR1_1]"),
        *("share[AR1_2]", "rho[AR1_2]"),
    ]
    assert repr("exchangeable" + AR1()) == "Exchangeable() + AR1()"


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: AR1() + 1, TypeError, "unsupported operand"),
        (lambda: AR1() * "spherical", ValueError, "not an option"),
        (lambda: AR1() + "unstructured", TypeError, "Use it by itself"),
        (lambda: Factor("F =~ a + b + c") * AR1(), TypeError, "Use it by itself"),
        (lambda: AR1() + Exchangeable("~ x"), TypeError, "cannot have a formula"),
        (lambda: AR1("~ x") + AR1("~ x"), ValueError, "Only one part"),
        (lambda: AR1(on=0), TypeError, "names of distinct columns"),
        (lambda: Exponential(on=["a", "a"]), TypeError, "names of distinct columns"),
        (lambda: Exponential(anisotropy="yes"), ValueError, "anisotropy"),
        (
            lambda: Exponential(anisotropy="axes", metric="great-circle"),
            ValueError,
            "Project",
        ),
        (
            lambda: Matern(nu="estimate", metric="great-circle"),
            ValueError,
            "on a sphere",
        ),
        (lambda: Matern(nu="free"), ValueError, "'estimate'"),
        (
            lambda: Exponential(np.eye(2)[:1], on="east"),
            ValueError,
            "a DataFrame with the",
        ),
    ],
)
def test_kernels_that_cannot_be_made(make, error, message):
    with pytest.raises(error, match=message):
        make()


TWO_DAYS = {"data": DATA.query("day < 2"), "groups": "station", "coords": "day"}
REFUSED = [
    (SEPARABLE, {"coords": PLANE}, "on= names 'day', but coords= has only"),
    (
        AR1(on="day"),
        {"coords": AXES},
        "No part of the correlation reads .*'east', 'north'",
    ),
    (LEVEL + AR1(), {"groups": "station"}, "Give the model coords="),
    (Exponential(on="day") * AR1(on=PLANE), {"coords": AXES}, "one column"),
    (
        Exponential(on=PLANE) * AR1(on="nest"),
        {"coords": [*PLANE, "nest"]},
        "one part nugget=True",
    ),
    (Exponential(anisotropy="axes"), {"coords": "u"}, "two or more axes"),
    (Exponential(anisotropy="rotated"), {"coords": AXES}, "two axes in a plane"),
    (Exponential(nugget=True), {"coords": [*PLANE, "week"]}, r"AR1\(on='week'\)"),
    (
        Exponential(metric="great-circle") + Exponential(),
        {"coords": ["lat", "lon"]},
        "all of them",
    ),
    (
        AR1(on="day"),
        {"groups": "station", "time": "day"},
        "named responses do not have",
    ),
    (Exchangeable() + AR1(), {"coords": "u"}, "cannot tell an exchangeable"),
    (LEVEL + AR1(), TWO_DAYS, "cannot be told apart"),
    (
        LEVEL + Exchangeable(),
        {"groups": "station"},
        r"cannot be told apart.*'rho\[station\]', 'rho'",
    ),
    (Exponential(on="u") * AR1(on="u"), {"coords": "u"}, "cannot be told apart"),
    (LEVEL * SEPARABLE, {"coords": AXES}, "cannot be told apart"),
    (
        Exponential(on="u") * Exponential(on="v"),
        {"coords": ["u", "v"], "terms": "pairwise", "max_lag": 1},
        "max_lag needs one column of times",
    ),
    (
        LEVEL + AR1(),
        {"coords": "day", "formula": "y ~ x + (1 | nest)"},
        "Write every level",
    ),
    (
        AR1(),
        {
            "coords": "day",
            "formula": "y ~ x + (1 | station)",
            "terms": "joint",
            "neighbors": 2,
        },
        "does not apply to terms='joint'",
    ),
]


@pytest.mark.parametrize(("kernel", "options", "message"), REFUSED)
def test_models_that_are_refused(kernel, options, message):
    with pytest.raises((ValueError, EstimationError), match=message):
        model_of(kernel, **options)


def test_shares_cannot_pass_one_together():
    model = DESIGNS["level plus serial"].model(DATA)
    with pytest.raises(ValueError, match="the independent share"):
        model.fit(start_params=[1, 1, 1, 0.6, 0.6, 0.5])
    likelihood = model._problem.likelihood.unrestricted
    rows = np.array([0]), np.array([5])
    for shares in (0.6, 0.5), (0.6, -0.1):
        at = np.array([1, 1, 1, *shares, 0.5])
        assert np.isnan(likelihood.kernel._of_rows(at, likelihood.panel, *rows))


def test_a_part_that_the_data_lack_is_named():
    """The rows alternate, which no falling correlation can give."""
    rng = np.random.default_rng(0)
    data = rows().assign(y=(-1) ** rows().day + rng.normal(size=144) / 3)
    data["y"] += rng.normal(size=12).repeat(12)
    kernel = LEVEL + Exponential()
    with pytest.raises(EstimationError, match="part Exponential falls to zero"):
        model_of(
            kernel, data, groups="station", coords="day", constraints="range = 1"
        ).fit()


def test_shares_that_leave_nothing_are_pointed_out():
    data = DATA.assign(y=DATA.east / 30 + np.sin(DATA.day), half=DATA.day)
    with pytest.warns(Warning) as caught:
        model_of(LEVEL + RandomIntercepts("half"), data, "y ~ 1").fit()
    assert any("shares add up to 1" in str(own.message) for own in caught)


@pytest.mark.filterwarnings("ignore:The estimate of .the independent share")
def test_a_spare_start_finds_the_maximum_that_the_first_misses(monkeypatch):
    model = DESIGNS["two scales"].model(DESIGNS["two scales"].draw(3))
    best = model.fit()
    likelihood = model._problem.likelihood
    hopeless = likelihood.start.copy()
    hopeless[likelihood.parameters.names.index("share[Exponential]")] = 1e-9
    monkeypatch.setitem(vars(likelihood), "starts", [hopeless])
    assert model.fit().llf == pytest.approx(best.llf)


def test_named_responses_take_sums_and_anisotropy():
    options = {"groups": "station", "terms": "pairwise", "size_weights": False}
    of_rows = model_of(LEVEL + AR1(), coords="day", **options)
    table = model_of(Exchangeable() + AR1(), time="day", **options)
    at = [1, 1, 1.2, 0.3, 0.5, 0.6]
    assert table.loglike(at) == pytest.approx(of_rows.loglike(at))
    sites = DATA.groupby("station")[[*PLANE, "lat"]].first()
    kernel = Exponential(sites, on=PLANE, anisotropy="rotated")
    table = model_of(kernel, time="station", groups="day")
    of_rows = model_of(Exponential(anisotropy="rotated"), coords=PLANE, groups="day")
    at = [1, 1, 1.2, 30, 0.4, 1]
    assert table.loglike(at) == pytest.approx(of_rows.loglike(at))


@pytest.mark.parametrize(
    "time", [DATA.week, DATA.week.dt.strftime("%Y-%m-%d"), DATA.week.dt.to_period("W")]
)
@pytest.mark.slow
def test_regular_dates_count_in_their_steps(time):
    options = {"coords": AXES, "neighbors": 8}
    plain = model_of(SEPARABLE, **options).fit()
    dated = model_of(SEPARABLE, DATA.assign(day=time), **options).fit()
    assert_same_fit(dated, plain)
    assert "one week" in notes(dated) or "periods" in notes(dated)
    ahead = (
        own.predict(data[5:9], which="conditional")
        for own, data in [(plain, DATA), (dated, DATA.assign(day=time))]
    )
    assert_allclose(*ahead, 1e-5)


def test_the_unit_of_a_coordinate_does_not_choose_the_neighbours():
    options = {"coords": AXES, "neighbors": 8}
    plain = model_of(SEPARABLE, **options).fit()
    in_metres = model_of(
        SEPARABLE,
        DATA.assign(east=1024 * DATA.east, north=1024 * DATA.north),
        **options,
    ).fit()
    assert in_metres.llf == pytest.approx(plain.llf)


def test_arrays_with_a_table_of_coordinates():
    family = families.Gaussian(correlation=SEPARABLE)
    x = DATA[["x"]].assign(const=1)
    options = {"family": family, "terms": "sequential", "coords": DATA[AXES]}
    fit = CompositeLikelihoodModel(DATA.y, x, **options).fit()
    found = fit.predict(x[:3], which="conditional", coords=DATA[AXES[::-1]][:3])
    assert_allclose(
        found,
        model_of(SEPARABLE, coords=AXES).fit().predict(DATA[:3], which="conditional"),
        1e-5,
    )


def neighbours_of(model):
    groups = model._problem.panel.row_groups
    found = nearest_earlier(groups, 12)[-50:]
    return np.abs(groups.coords[found] - groups.coords[-50:, None])


@pytest.mark.parametrize("anisotropy", ["axes", "rotated"])
def test_neighbours_lie_along_the_longer_range(anisotropy):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 10, (500, 2)), columns=["u", "v"])
    waves = rng.normal(size=(2, 200)) / [[4], [0.5]]
    data["y"] = (
        np.cos(data.to_numpy() @ waves + rng.uniform(0, 7, 200)).sum(axis=1) / 10
        + rng.normal(size=500) / 10
    )
    kernel = Exponential(nugget=True, anisotropy=anisotropy)
    along, across = neighbours_of(
        model_of(kernel, data, "y ~ 1", coords=["u", "v"], neighbors=12)
    ).mean(axis=(0, 1))
    assert along > 3 * across


def test_every_direction_keeps_some_neighbours():
    """Here a station hardly changes in time, so its own days are by far its nearest rows."""
    rng = np.random.default_rng(0)
    data = pd.concat(
        [DATA.assign(day=DATA.day + 12 * j) for j in range(6)], ignore_index=True
    )
    data["y"] = (
        data.station.map(dict(zip(data.station.unique(), rng.normal(size=12))))
        + rng.normal(size=864) / 50
    )
    kernel = Exponential(on=PLANE) * AR1(on="day")
    apart = neighbours_of(model_of(kernel, data, "y ~ 1", coords=AXES, neighbors=12))
    assert (apart[..., 0] > 0).mean() > 0.2


def test_lists_of_neighbours_take_turns():
    merged = in_turns([np.array([[4, 7, 9]]), np.array([[7, 2, -1]])])
    assert merged.tolist() == [[4, 7, 2]]


def test_limits_in_space_and_in_time_give_just_those_pairs():
    model = model_of(
        SEPARABLE, coords=AXES, terms="pairwise", max_lag=1, max_distance=40
    )
    panel = model._problem.panel
    members = model._problem.spec.terms.paired_members(panel)
    coords = panel.row_groups.coords
    gaps = np.abs(coords[:, None] - coords)
    is_near = (np.hypot(gaps[..., 0], gaps[..., 1]) <= 40) & (gaps[..., 2] <= 1)
    found = {pair for own in members for pair in zip(own.a, own.b)}
    assert found == set(zip(*np.nonzero(np.triu(is_near, 1))))
    assert model.term_names[0] == "pairs 0 apart in east and north, 1 apart in day"
    for name, own in zip(model.term_names, members):
        assert (gaps[own.a, own.b, 2] == name.endswith("1 apart in day")).all()


@pytest.mark.slow
def test_a_part_is_tested_on_the_larger_model_s_neighbours():
    options = {"coords": ["u", "v"], "neighbors": 10}
    data = DESIGNS["axes"].draw()
    stretched = model_of(Exponential(nugget=True, anisotropy="axes"), data, **options)
    round_ = model_of(Exponential(nugget=True), data, **options).fit()
    tied = model_of(
        Exponential(nugget=True, anisotropy="axes"),
        data,
        constraints="range[u] = range[v]",
        **options,
    ).fit()
    tests = [stretched.fit().compare_lr_test(own) for own in (round_, tied)]
    assert tests[0].statistic == pytest.approx(tests[1].statistic, 1e-3)
    assert tests[0].pvalue < 0.05


def test_the_reported_range_is_the_longer_one():
    design = DESIGNS["rotated"]
    model = design.model(design.draw(), constraints="nu = 0.8")
    fit = model.fit()
    turned = fit.params.copy()
    turned[["range", "ratio", "angle"]] = (
        turned["range"] * turned["ratio"],
        1 / turned["ratio"],
        turned["angle"] + 5 * np.pi / 2,
    )
    assert_same_fit(model.fit(start_params=turned), fit, 1e-4)
    assert fit.params["ratio"] < 1 and 0 <= fit.params["angle"] < np.pi


@pytest.mark.slow
def test_a_smoothness_at_its_limit_is_a_boundary_like_any_other():
    t = np.arange(80.0)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": t, "y": np.sin(t / 3) + rng.normal(size=80) / 10})
    with pytest.warns(BoundaryWarning, match="'nu'"):
        fit = model_of(
            Matern(nu="estimate", nugget=True), data, "y ~ 1", coords="t"
        ).fit()
    assert fit.params["nu"] == 25


@pytest.mark.parametrize("nu", [0.07, 0.5, 0.8, 1, 3.3, 12])
def test_the_spline_of_the_matern_is_bessel_s_function(nu):
    t = np.r_[0, np.geomspace(1e-9, 600, 2000)]
    value, slope, by_nu, _, by_nu_twice = matern(t, nu, 5)
    assert_allclose(value, bessel(t, nu), atol=1e-12)
    h = 1e-4
    assert_allclose(
        slope,
        (bessel(t * np.exp(h), nu) - bessel(t / np.exp(h), nu)) / (2 * h),
        atol=1e-7,
    )
    up, down = bessel(t, nu * (1 + h)), bessel(t, nu * (1 - h))
    assert_allclose(by_nu * nu, (up - down) / (2 * h), atol=1e-7)
    assert_allclose(
        by_nu_twice * nu**2, (up + down - 2 * bessel(t, nu)) / h**2, atol=1e-4
    )


class Falling(Kernel):
    """It has a constructor of its own, and its method takes only numbers."""

    parameters = {"length": (0, np.inf)}  # noqa: RUF012

    def __init__(self, base):
        self.base = base

    def correlation(self, distance, length):
        return self.base ** (-distance / float(length))


@pytest.mark.filterwarnings("ignore:The estimate of .the independent share")
def test_a_user_s_exponential_is_the_built_in_one():
    options = {"groups": "station", "coords": "day"}
    theirs, ours = (
        model_of(LEVEL + own, **options).fit() for own in (Falling(np.e), Exponential())
    )
    assert_allclose(theirs.summary_frame(), ours.summary_frame(), 1e-4)
    loaded = pickle.loads(pickle.dumps(theirs))
    assert loaded.model.loglike(theirs.params) == pytest.approx(theirs.llf)


def test_a_fit_opens_without_the_user_s_class(monkeypatch):
    fit = DESIGNS["own"].held(DESIGNS["own"].draw())
    saved = pickle.dumps(fit)
    monkeypatch.delattr("composed.Cauchy")
    loaded = pickle.loads(saved)
    assert loaded.summary_frame().equals(fit.summary_frame())
    with pytest.raises(NotImplementedError, match="make its class available"):
        loaded.simulate(rng=0)


@pytest.mark.parametrize(
    ("members", "error", "message"),
    [
        (
            {"parameters": ["range"]},
            TypeError,
            "must map each name to its lower and upper",
        ),
        (
            {"parameters": {"range": (1, 0), "power": (0, 2)}},
            TypeError,
            "must map each name",
        ),
        (
            {"correlation": lambda _, d, **__: 2 * np.exp(-d)},
            ValueError,
            "1 at a distance of zero",
        ),
        (
            {"correlation": lambda *_, **__: 1.0},
            ValueError,
            "a value for each distance",
        ),
    ],
)
def test_a_faulty_kernel_of_one_s_own(members, error, message):
    with pytest.raises(error, match=message):
        model_of(type("Faulty", (Cauchy,), members)(), coords=["u", "v"]).fit()


def test_no_axis_collapses_at_the_start():
    """In this sample, a start that moves one range at a time ends 29 below the maximum."""
    design = DESIGNS["axes"]
    model = design.model(design.draw(1))
    from_truth = model.fit(start_params=[1, 1, 1, *design.truth.values()])
    assert model.fit().llf == pytest.approx(from_truth.llf)


@pytest.mark.parametrize("nu", [-1, 0, 100])
def test_a_smoothness_out_of_range_has_no_likelihood(nu):
    design = DESIGNS["rotated"]
    model = design.model(design.draw())
    assert not np.isfinite(model.loglike([1, 1, 1, 2, 0.3, 0.6, nu]))


def test_a_part_s_ranges_start_together_too():
    design = DESIGNS["axes"]
    kernel = RandomIntercepts("nest") + Exponential(anisotropy="axes")
    likelihood = model_of(kernel, design.draw(), coords=["u", "v"])._problem.likelihood
    (own,) = likelihood.kernel._ranges_by_axis
    names = likelihood.parameters.named(likelihood.kernel._positions[own])
    assert list(names) == ["range[u]", "range[v]"]


@pytest.mark.slow
def test_a_dense_network_with_levels_keeps_its_telling_neighbours(limits):
    """Many stations are nearer than the next day is, and could crowd it out."""
    rng = np.random.default_rng(0)
    day, station = np.divmod(np.arange(1500), 50)
    data = pd.DataFrame({"station": station, "day": day})
    data[PLANE] = rng.uniform(0, 100, (50, 2))[station]
    design = DESIGNS["station plus space by time"]
    truth = dict(zip(design.truth, [0.1, 0.85, 200, 0.5]))
    covariance = design.covariance(data, pd.Series(truth))
    data["y"] = np.linalg.cholesky(covariance) @ rng.normal(size=len(data))
    held = truth | {"scale": 1}
    model = model_of(
        design.kernel, data, "y ~ 1", coords=AXES, neighbors=10, constraints=held
    )
    groups = model._problem.panel.row_groups
    rows, days = np.arange(len(data)), groups.coords[:, 2]
    by_place = groups.search.nearest_others(groups.group, rows, 5)  # half of them
    assert np.mean(days[by_place] != days[:, None]) > 0.2
    (by_station,) = groups.ties[0].padded(rows, rows, 1).T
    assert (np.abs(days[by_station] - days) == 1).all()

    limits(MOST_DENSE_ROWS=100)
    variances = model.fit().cross_validate().se_obs ** 2
    assert 1 < np.mean(variances * np.linalg.inv(covariance).diagonal()) < 1.13
