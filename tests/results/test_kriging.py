"""Conditional predictions against dense formulas and simulation; draws; the correlogram."""

import pickle

import grouped
import numpy as np
import pandas as pd
import pytest
from copulas import MARGINS
from fields import LAYOUTS, SITES, apart, distribution, draw, model_of, residuals
from numpy.testing import assert_allclose
from scipy import special, stats

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._results.reports.correlogram import correlograms
from statsmodels_cl.correlations import Exchangeable, Exponential
from statsmodels_cl.exceptions import DataWarning


def dense_kriging(old, new, layout, params):
    """Return the means, and the variances at known parameters."""
    values = params.to_numpy()[3:]
    between = LAYOUTS[layout].between(new, old, *values)
    slopes = np.linalg.solve(LAYOUTS[layout].matrix(old, values), between.T).T
    mean = params["Intercept"] + params["x"] * new.x + slopes @ residuals(old, params)
    return mean, params["scale"] * (1 - (slopes * between).sum(axis=1))


UNSEEN_LEVELS = pytest.mark.filterwarnings("ignore:.*is not in the fitted data")


@UNSEEN_LEVELS
@pytest.mark.parametrize("layout", LAYOUTS)
def test_kriging_with_all_rows(layout):
    data = draw(layout)
    old, new = data[:130], data[130:].drop(columns="y")
    new.loc[130, "rater"] = 99  # one that has not been seen
    fit = model_of(old, layout, neighbors=3).fit()
    mean, variance = dense_kriging(old, new, layout, fit.params)
    assert_allclose(fit.predict(new, which="conditional"), mean, atol=1e-9)
    found = fit.get_prediction(new, which="conditional")
    assert_allclose(found.se_obs**2 - found.se**2, variance, atol=1e-9)
    limits = found.conf_int(0.1, obs=True).to_numpy().T
    assert_allclose(limits, stats.norm.interval(0.9, mean, found.se_obs), atol=1e-8)
    assert list(found.summary_frame())[4:] == ["obs_ci_lower", "obs_ci_upper"]
    fitted = dense_kriging(old, old, layout, fit.params)[0]
    assert_allclose(fit.predict(which="conditional"), fitted, atol=1e-6)


def test_among_many_rows_the_nearest_lose_almost_nothing(limits):
    data = draw(n=900)
    old, new = data[:700], data[700:]
    fit = model_of(old, neighbors=5).fit()
    limits(MOST_DENSE_ROWS=10, _ENTRIES_AT_ONCE=10**5)
    mean, variance = dense_kriging(old, new, "field", fit.params)
    found = fit.get_prediction(new, which="conditional")
    assert 0 < ((found.predicted - mean) ** 2).mean() < 0.002 * variance.mean()
    assert_allclose(found.se_obs**2 - found.se**2, variance, rtol=0.005)


def test_under_no_correlation_a_fitted_row_predicts_itself():
    data = draw("series")
    model = model_of(data, "series", neighbors=1)
    assert_allclose(model.predict([0, 0, 1, 0], which="conditional"), data.y, atol=1e-8)


def test_without_a_nugget_an_observed_site_is_reproduced():
    data = draw()
    fit = model_of(data, correlation=Exponential(), neighbors=3).fit()
    frame = fit.get_prediction(data[:5], which="conditional").summary_frame()
    assert_allclose(frame.drop(columns="mean_se").T, [data.y[:5]] * 5, atol=1e-5)


TIMES = {
    "dates": lambda t: pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "D"),
    "zoned": lambda t: pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(t, "D"),
    "text": lambda t: TIMES["dates"](t).dt.strftime("%Y-%m-%d"),
    "periods": lambda t: t.map(lambda k: pd.Period("2000-01", "M") + k),
    "steps": lambda t: pd.Categorical.from_codes(
        t, [f"w{k:03}" for k in range(300)], ordered=True
    ),
}


@pytest.mark.parametrize("kind", TIMES)
def test_a_forecast_reads_new_times_on_the_fitted_scale(kind):
    data = draw("series")
    last = data.loc[data.t.idxmax()]
    new = pd.DataFrame({"t": int(last.t) + np.array([3, 1]), "x": 0.0})
    fit = model_of(data.assign(t=TIMES[kind](data.t)), "series", neighbors=2).fit()
    fit = pickle.loads(pickle.dumps(fit))
    b = fit.params
    expected = b.Intercept + b.rho ** np.array([3, 1]) * (
        last.y - b.Intercept - b.x * last.x
    )
    found = fit.predict(new.assign(t=TIMES[kind](new.t)), which="conditional")
    assert_allclose(found, expected)


def test_a_model_from_arrays_takes_the_new_coordinates_as_an_array():
    data = draw()
    old, new = data[3:], data[:3]
    named = model_of(old, formula="y ~ 1", neighbors=3).fit()
    expected = named.predict(new, which="conditional")
    assert_allclose(
        named.predict(new, which="conditional", coords=SITES[::-1]), expected
    )
    fit = CompositeLikelihoodModel(
        old.y.to_numpy(),
        coords=old[SITES].to_numpy(),
        family=named.model.family,
        terms="pairwise",
        neighbors=3,
    ).fit()
    ones = np.ones((3, 1))
    found = fit.predict(ones, which="conditional", coords=new[SITES].to_numpy())
    assert_allclose(found, expected)
    for options, message in [
        ({"which": "conditional"}, "as coords="),
        ({"which": "conditional", "coords": ones}, "has 1 columns"),
        ({"coords": ones}, "only for which='conditional'"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(ones, **options)


def test_the_times_may_be_the_index():
    data = draw("series")
    by_column = model_of(data[5:], "series", neighbors=2).fit()
    by_index = model_of(data[5:].set_index("t"), "series", neighbors=2).fit()
    assert_allclose(
        by_index.predict(data[:5].set_index("t"), which="conditional"),
        by_column.predict(data[:5], which="conditional"),
    )


def test_the_correlations_of_all_rows_are_shown_only_if_they_are_few(limits):
    data = draw("crossed")
    fit = model_of(data, "crossed").fit()
    expected = LAYOUTS["crossed"].matrix(data, fit.params[3:])
    assert_allclose(fit.correlation().loc[data.index, data.index], expected)
    limits(_MOST_ROWS_SHOWN=100)
    with pytest.raises(ValueError, match="Pass a few"):
        fit.correlation()


def accepted_draws(old, new, layout, kind, params):
    """Draw latent normals, and keep those that give the observed responses."""
    size = len(MARGINS[kind].truth)
    matrix = LAYOUTS[layout].matrix(pd.concat([old, new]), params[size:])
    z = np.random.default_rng(0).standard_normal((1_500_000, len(matrix)))
    z = z @ np.linalg.cholesky(matrix).T
    own = distribution(kind, old, params[:size])
    low, high = (stats.norm.ppf(own.cdf(old.y.to_numpy() - step)) for step in (1, 0))
    z = z[((z[:, : len(old)] > low) & (z[:, : len(old)] <= high)).all(axis=1)]
    assert len(z) > 1000
    return distribution(kind, new, params[:size]).ppf(stats.norm.cdf(z[:, len(old) :]))


@pytest.mark.parametrize(
    ("layout", "kind", "n"),
    [
        ("smooth field", "bernoulli", 7),
        ("crossed", "bernoulli", 7),
        ("series", "poisson", 3),
        ("field", "binomial", 3),
        ("field", "logit", 5),
    ],
)
@UNSEEN_LEVELS
def test_discrete_predictions_against_simulation(layout, kind, n):
    data = draw(layout, kind, n=n + 3, seed=1)
    data[SITES] /= 2
    old, new = data[:n], data[n:]
    if kind == "logit":
        old = old.assign(y=[0, 1, 2, 2, 2])
    params = pd.Series(MARGINS[kind].truth | LAYOUTS[layout].truth)
    draws = accepted_draws(old, new, layout, kind, params) / (MARGINS[kind].trials or 1)
    model = model_of(old, layout, kind)
    found = model.predict(params.to_numpy(), new, which="conditional")
    if kind == "logit":
        draws = draws[:, :, None] == np.arange(3)
    errors = draws.std(axis=0) / np.sqrt(len(draws))
    assert (np.abs(found - draws.mean(axis=0)) < 0.002 + 4 * errors).all(axis=None)
    which = "prob" if kind == "logit" else "mean"
    marginal = model.predict(params.to_numpy(), new, which=which)
    assert (np.abs(found - marginal) > 0.002 + 4 * errors).any(axis=None)


def test_many_strongly_correlated_binary_rows_against_a_gibbs_sampler():
    data = draw("smooth field", "bernoulli", n=45)
    old, new = data[:40], data[40:]
    matrix = LAYOUTS["smooth field"].matrix(data, [2.5, 0.1])
    rng = np.random.default_rng(0)
    cuts = stats.norm.ppf(distribution("bernoulli", data).cdf(0))
    old = old.assign(
        y=1 * (np.linalg.cholesky(matrix) @ rng.standard_normal(45) > cuts)[:40]
    )
    precision = np.linalg.inv(matrix[:40, :40])
    signs = 2 * old.y.to_numpy() - 1
    z = np.zeros((1000, 40))
    for j in np.tile(np.arange(40), 150):
        mean = z[:, j] - z @ precision[j] / precision[j, j]
        sd = precision[j, j] ** -0.5
        inside = special.ndtr(signs[j] * (mean - cuts[j]) / sd)
        z[:, j] = mean - signs[j] * sd * special.ndtri(inside * rng.random(len(z)))
    slopes = matrix[40:, :40] @ precision
    sd = np.sqrt(1 - (slopes * matrix[40:, :40]).sum(axis=1))
    chances = special.ndtr((z @ slopes.T - cuts[40:]) / sd)
    model = model_of(old, "smooth field", "bernoulli")
    found = model.predict([0.6, 0.4, 2.5, 0.1], new, which="conditional")
    errors = chances.std(axis=0) / np.sqrt(len(z))
    assert (np.abs(found - chances.mean(axis=0)) < 0.003 + 4 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gamma", "negative binomial"])
def test_intervals_cover_new_responses_and_a_far_site_has_the_marginal_mean(kind):
    data = draw("field", kind, n=700)
    old, new = data[:300], data[300:]
    fit = model_of(old, "field", kind, neighbors=3).fit()
    frame = fit.get_prediction(new, which="conditional").summary_frame(0.2)
    strictly = new.y.between(frame.obs_ci_lower, frame.obs_ci_upper, "neither").mean()
    loosely = new.y.between(frame.obs_ci_lower, frame.obs_ci_upper).mean()
    assert strictly < 0.87 and loosely > 0.73
    far = new[:3].assign(east=1e4, x=[0, 1, np.nan])
    with pytest.warns(DataWarning, match="far outside"):
        kriged = fit.predict(far, which="conditional")
    assert_allclose(kriged, fit.predict(far), rtol=1e-5)


@UNSEEN_LEVELS
def test_rows_in_groups_are_given_their_own_group():
    data = grouped.draw().assign(g=lambda d: "id" + d.g.astype(str))
    fit = grouped.model_of(data, correlation=Exchangeable("~ z")).fit()
    b = fit.params
    own = data[data.g == "id5"]
    rho = np.tanh(b["rho:Intercept"] + b["rho:z"] * own.z.iloc[0])
    shrunk = rho * residuals(own, b).sum() / (1 + (len(own) - 1) * rho)
    new = pd.DataFrame({"g": ["unseen", "id5"], "x": 0.0})
    assert_allclose(
        fit.predict(new, which="conditional"), b.Intercept + np.r_[0, shrunk]
    )


def test_what_cannot_be_predicted_is_refused():
    data = draw("series", "binomial").assign(size=lambda d: 5 + d.index % 2)
    fit = model_of(data, "series", "binomial", trials="size", neighbors=2).fit()
    assert fit.predict(data[:2], which="conditional", trials="size").between(0, 1).all()
    for new, options, message in [
        (data[:2], {}, "pass trials="),
        (data[:2], {"trials": 0}, "at least one"),
        (None, {"trials": 3}, "pass exog"),
        (data[:2].drop(columns="t"), {"trials": 3}, "'t'"),
        (data[:2].assign(t=np.nan), {"trials": 3}, "missing"),
        (data[:2].assign(t=pd.Timestamp("2020")), {"trials": 3}, "held numbers"),
        (data[:2], {"trials": 3, "groups": "rater"}, "no groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(new, which="conditional", **options)
    with pytest.raises(ValueError, match="only for which='conditional'"):
        fit.predict(data[:2], trials=3)
    with pytest.raises(ValueError, match="new observation"):
        fit.get_prediction(data[:2]).conf_int(obs=True)
    fit.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        fit.predict(data[:2], which="conditional", trials=3)
    family = families.Copula(families.Gaussian(), df=5)
    with pytest.raises(ValueError, match="Gaussian copula"):
        grouped.model_of(grouped.draw(), family=family).fit().predict(
            which="conditional"
        )


def test_a_lag_without_a_correlation_is_refused():
    data = draw("series")
    model = model_of(data, "series", correlation="toeplitz", max_lag=2)
    with pytest.raises(ValueError, match="whole steps"):
        model.fit().predict({"t": 0.5, "x": 0}, which="conditional")
    with pytest.raises(ValueError, match="no correlation"):
        model_of(data, "series", max_lag=2).predict(
            [0, 0, 1, -0.5], {"t": 0.5, "x": 0}, which="conditional"
        )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_large_draw_has_the_fitted_correlations(layout, limits):
    data = draw(layout, n=1000)
    fit = model_of(data, layout, neighbors=3).fit()
    limits(MOST_DENSE_ROWS=10)
    root = np.linalg.cholesky(LAYOUTS[layout].matrix(data, fit.params[3:]))
    draws = [
        residuals(data.assign(y=fit.simulate(seed)), fit.params) for seed in range(4)
    ]
    white = np.linalg.solve(root, np.transpose(draws)) / np.sqrt(fit.params["scale"])
    assert white.var() == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


@pytest.mark.parametrize(
    ("layout", "kind"), [("field", "gaussian"), ("series", "bernoulli")]
)
@pytest.mark.slow
def test_the_correlogram_is_on_the_latent_scale(layout, kind):
    data = draw(layout, kind, n=1800)
    fit = model_of(data, layout, kind, neighbors=4).fit()
    (table,) = correlograms(fit._record)
    line = pd.DataFrame({"east": np.r_[0, table.index], "north": 0})
    line["t"] = line.east
    values = fit.params[-len(LAYOUTS[layout].truth) :]
    expected = LAYOUTS[layout].between(line[:1], line[1:], *values)[0]
    assert_allclose(table.fitted, expected, atol=0.02)
    assert table.fitted.iloc[0] > 0.4 > 0.03 > table.fitted.iloc[-1]
    assert_allclose(table.empirical, table.fitted, atol=0.17)
    (ax,) = fit.plot_correlation().axes
    assert_allclose(ax.lines[-1].get_ydata(), table.empirical)


def test_the_correlogram_shows_a_season_that_the_model_lacks():
    data = draw("series", n=600)
    data["y"] += 2 * np.sin(data.t * np.pi / 6)
    (table,) = correlograms(model_of(data, "series", neighbors=1).fit()._record)
    assert (table.empirical - table.fitted).min() < -0.4
    assert apart(data, data, ["t"]).max() > 10 * table.index[-1]
