"""Judging a map: the scores of left-out rows, the error of the surface, and the correlogram."""

import numpy as np
import pytest
from composed import DESIGNS
from fields import draw, model_of
from numpy.testing import assert_allclose
from scipy import integrate, stats

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl._results.reports.correlogram import correlograms

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_cl.exceptions.BoundaryWarning"
)


def test_the_scores_of_a_normal_response():
    data = draw()
    table = model_of(data, terms="sequential").fit().cross_validate()
    assert list(table) == ["mean", "se_obs", "residual"] and table.index.equals(
        data.index
    )
    grid = np.linspace(0, 12, 4001)[:, None]
    below, above = (
        stats.norm.cdf(table.residual.to_numpy() + s * grid, 0, table.se_obs)
        for s in (-1, 1)
    )
    crps = integrate.simpson(below**2 + (1 - above) ** 2, x=grid[:, 0], axis=0).mean()
    assert table.attrs == pytest.approx(
        {
            "rmse": np.sqrt(np.mean(table.residual**2)),
            "crps": crps,
            "coverage": np.mean(abs(table.residual) < 1.959964 * table.se_obs),
        }
    )


def test_the_crps_of_a_binary_response_is_its_brier_score():
    table = (
        model_of(draw("series", "bernoulli"), "series", "bernoulli", max_lag=2)
        .fit()
        .cross_validate()
    )
    assert table.attrs["crps"] == pytest.approx(np.mean(table.residual**2), abs=1e-3)
    assert_allclose(table.se_obs**2, table["mean"] * (1 - table["mean"]), atol=1e-8)


@pytest.mark.parametrize(
    ("layout", "kind", "options", "tolerance"),
    [
        ("crossed", "gaussian", {}, 1e-8),
        ("crossed", "probit", {"neighbors": 3}, 0.02),
        ("field", "poisson", {"neighbors": 4}, 0.02),
    ],
)
def test_leaving_one_out_is_a_fold_of_one(layout, kind, options, tolerance):
    data = draw(layout, kind)
    fit = model_of(data, layout, kind, **options).fit()
    alone = fit.cross_validate(data.index == 7).iloc[7]
    assert_allclose(fit.cross_validate().iloc[7], alone, atol=tolerance)


def test_among_many_rows_each_is_given_its_nearest(limits):
    data = draw()
    fit = model_of(data, terms="sequential", neighbors=10).fit()
    exact = [fit.cross_validate(folds) for folds in (None, 5)]
    limits(MOST_DENSE_ROWS=10)
    for folds, expected in zip((None, 5), exact):
        assert_allclose(fit.cross_validate(folds), expected, atol=0.05)
    assert exact[1].attrs["rmse"] > exact[0].attrs["rmse"]


def test_folds_follow_the_index_and_skip_dropped_rows():
    data = draw().set_index(np.arange(150)[::-1] * 2)
    data.iloc[3, data.columns.get_loc("y")] = np.nan
    fit = model_of(data, terms="sequential").fit()
    folds = (data.east > data.east.median()).map({True: "east", False: "west"})
    expected = fit.cross_validate(folds[data.y.notna()].to_numpy())
    assert fit.cross_validate(folds.sort_index()).equals(expected)
    with pytest.raises(ValueError, match="150 labels, but 149 rows"):
        fit.cross_validate(folds.to_numpy())


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "from 2 to 150"),
        ("east", "a label for each row"),
        (2.5, "a number of folds"),
        (["a"] * 150, "only the label 'a'"),
        ([None, *range(149)], "'folds' is missing in 1 rows"),
    ],
)
def test_faulty_folds(folds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model_of(draw(), neighbors=3).fit().cross_validate(folds)


def test_only_correlated_rows_are_left_out():
    data = DESIGNS["pedigree"].draw()
    for formula in "y + x ~ 1", "y ~ x + (1 | family)":
        with pytest.raises(
            ValueError, match="needs rows of one response with a correlation"
        ):
            CompositeLikelihoodModel.from_formula(formula, data).fit().cross_validate()


@pytest.mark.slow
def test_the_surface_of_counts_is_their_mean_without_the_nugget():
    data = draw("field", "poisson")
    fit = model_of(
        data, "field", "poisson", neighbors=4, constraints="nugget = 0.4"
    ).fit()
    found = fit.get_prediction(
        data[:1].assign(east=data.east[0] + 0.01), which="conditional"
    )
    latent = found._new_responses
    rng = np.random.default_rng(0)
    surface = latent.mean + np.sqrt(latent.variance - 0.4) * stats.norm.ppf(
        (np.arange(400) + 0.5) / 400
    )
    noise = np.sqrt(0.4) * rng.normal(size=(400, 1))
    mean = fit.predict(data[:1]).iloc[0]
    means = (
        stats.poisson(mean)
        .ppf(stats.norm.cdf(surface + np.r_[noise, -noise]))
        .mean(axis=0)
    )
    assert np.sqrt(found.se_surface**2 - found.se_mean**2).iloc[0] == pytest.approx(
        means.std(), 0.03
    )


def test_the_surface_under_random_effects_leaves_out_the_residual():
    data = DESIGNS["pedigree"].draw()
    fit = CompositeLikelihoodModel.from_formula("y ~ x + (1 | family)", data).fit()
    found = fit.get_prediction(data[:9], which="conditional")
    assert_allclose(found.se_obs**2 - found.se_surface**2, fit.scale, 1e-6)


def tables_of(name):
    design = DESIGNS[name]
    fit = design.held(design.draw())
    return fit, correlograms(fit._record)


def test_the_correlogram_shows_each_space_and_each_part():
    fit, (space, time) = tables_of("station plus space by time")
    assert (space.index.name, time.index.name) == (
        "distance in east and north",
        "lag in day",
    )
    assert list(time)[2:] == ["1: random intercepts", "2: Exponential * AR1"]
    assert_allclose(
        time.iloc[:, 2:], np.c_[0 * time.index + 0.3, 0.6 * 0.5**time.index]
    )
    assert_allclose(space["fitted"], 0.6 * np.exp(-space.index / 40), atol=0.01)
    assert len(fit.plot_correlation().axes) == 2
    with pytest.raises(ValueError, match="2 panel"):
        fit.plot_correlation(fit.plot_correlation().axes[0])


@pytest.mark.parametrize(
    ("name", "longer", "shorter"),
    [("axes", "u", "v"), ("rotated", "along the angle", "across it")],
)
def test_the_correlogram_shows_each_direction(name, longer, shorter):
    fit, (table,) = tables_of(name)
    near = table[table.index.get_level_values(1) < 2].groupby(level=0).mean()
    assert (near.loc[longer] > near.loc[shorter] + 0.1).all()
    assert [
        own.get_text() for own in fit.plot_correlation().axes[0].get_legend().texts
    ] == [longer, shorter]


@pytest.mark.parametrize(
    ("name", "axis"),
    [
        ("pedigree", "degree of kinship in person"),
        ("regions", "borders crossed in person"),
    ],
)
def test_the_correlogram_of_a_relation(name, axis):
    _, (table,) = tables_of(name)
    assert table.index.name == axis and 1 in table.index
    assert table["fitted"].is_monotonic_decreasing
    assert_allclose(*table.loc[[1]].to_numpy().T, atol=0.2)
