"""Dates fit as the same series numbered 0, 1, 2 does, and the summary names the unit."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from trials import notes

from statsmodels_cl import CompositeLikelihoodModel, correlations, families
from statsmodels_cl.exceptions import BoundaryWarning, DataWarning

N = 60
MONTH = 365.25 / 12


def dates(step, start="2021-01-01", n=N + 2, **options):
    return pd.Series(pd.date_range(start, periods=n, freq=step, **options))


BERLIN = dates("D", "2021-03-01", tz="Europe/Berlin")
# Each with the days that a step counts as. The last two dates are forecast.
CALENDARS = {
    "month starts": (dates("MS"), MONTH),
    "month ends": (dates(pd.offsets.MonthEnd()), MONTH),
    "mid-month": (dates("MS") + pd.Timedelta(days=14), MONTH),
    "the 30th": (dates("MS").map(lambda t: t + pd.DateOffset(day=30)), MONTH),
    "months as text": (dates("MS").astype(str), MONTH),
    "months as dates": (dates("MS").dt.date, MONTH),
    "every other month": (dates("2MS"), 2 * MONTH),
    "quarters": (dates("QS"), 3 * MONTH),
    "five centuries": (dates("8YS", "1700").dt.as_unit("ns"), 96 * MONTH),
    "fortnights": (dates("14D").dt.as_unit("s"), 14),
    "business days": (dates("B"), 1),
    "summer time": (BERLIN, 1),
    "summer time as text": (BERLIN.astype(str), 1),
    "hours": (dates(pd.offsets.Hour(), "2021-10-30", tz="Europe/Berlin"), 1 / 24),
    "quarter hours": (dates("15min"), 1 / 96),
    "durations": (pd.Series(pd.to_timedelta(7 * np.arange(N + 2), "D")), 7),
}


def series(rho, n=N):
    noise, x = np.random.default_rng(3).normal(size=(2, n))
    y = 0.5 * x + signal.lfilter([1], [1, -rho], noise)
    return pd.DataFrame({"t": np.arange(n), "x": x, "y": y})


def model_of(data, correlation="ar1", **options):
    options = {"coords": "t", "terms": "pairwise", "neighbors": 1} | options
    family = families.Gaussian(correlation=correlation)
    return CompositeLikelihoodModel.from_formula(
        "y ~ x", data, family=family, **options
    )


def forecast(fit, times):
    return fit.predict({"t": list(times), "x": [0, 1]}, which="conditional")


@pytest.mark.parametrize("name", CALENDARS)
def test_negative_correlation_with_gaps_fits_and_forecasts_as_numbered(name):
    times = CALENDARS[name][0]
    data = series(-0.6).drop([4, 20, 21])
    numbered = model_of(data).fit()
    dated = model_of(data.assign(t=times)).fit()
    assert_allclose(dated.summary_frame(), numbered.summary_frame(), 1e-6, 1e-9)
    expected = forecast(numbered, [N, N + 1])
    assert_allclose(forecast(dated, times[N:]), expected, 1e-6)


@pytest.mark.parametrize("name", ["month starts", "quarters", "fortnights"])
def test_a_positive_correlation_and_a_range_stay_in_days(name):
    times, step = CALENDARS[name]
    data = series(0.7)
    rho = model_of(data).fit().params["rho"]
    dated = model_of(data.assign(t=times)).fit()
    assert dated.params["rho"] ** step == pytest.approx(rho, 1e-5)
    assert f"counts as {step:.4g} days" in notes(dated)
    ranged = model_of(data.assign(t=times), correlations.Exponential()).fit()
    assert ranged.params["range"] == pytest.approx(-step / np.log(rho), 1e-5)


@pytest.mark.parametrize(
    ("name", "rho", "unit"),
    [
        ("month starts", 0.1, "one month"),
        ("hours", 0.6, "one hour"),
        ("quarter hours", 0.9, "15 minutes"),
    ],
)
def test_where_days_cannot_serve_the_lags_are_steps(name, rho, unit):
    data = series(rho)
    dated = model_of(data.assign(t=CALENDARS[name][0])).fit()
    assert_allclose(dated.pvalues, model_of(data).fit().pvalues, 1e-5)
    assert f"in steps of {unit}" in notes(pickle.loads(pickle.dumps(dated)))


@pytest.mark.parametrize(
    ("name", "lags"),
    [("month starts", [1, 2]), ("summer time", [1, 2]), ("fortnights", [14, 28])],
)
def test_toeplitz_lags(name, lags):
    data = series(0.6)
    dated = model_of(data.assign(t=CALENDARS[name][0]), "toeplitz", neighbors=2).fit()
    assert list(dated.params.index[-2:]) == [f"rho[{lag}]" for lag in lags]
    assert_allclose(dated.params, model_of(data, "toeplitz", neighbors=2).fit().params)


def test_scheduled_visits_by_month():
    data = series(-0.5, 240).assign(id=np.arange(240) // 6, t=np.arange(240) % 6)
    layout = {"coords": None, "neighbors": None, "groups": "id", "time": "t"}
    numbered = model_of(data, max_lag=2, **layout).fit()
    data["t"] = dates("MS")[data.t].to_numpy()
    assert_allclose(model_of(data, max_lag=61, **layout).fit().params, numbered.params)


@pytest.mark.parametrize(
    ("name", "limit", "count"),
    [
        ("month starts", 30, 1),
        ("month starts", 90, 3),
        ("business days", 2, 2),
        ("business days", 7, 5),
        ("hours", 0.125, 3),
        ("hours", pd.Timedelta(hours=2), 2),
        ("summer time", np.timedelta64(2 * 86_400 * 10**9, "ns"), 2),
        ("fortnights", datetime.timedelta(weeks=6), 3),
    ],
)
def test_the_largest_lag_is_in_days_or_a_duration(name, limit, count):
    data = series(0.6).assign(t=CALENDARS[name][0])
    assert len(model_of(data, neighbors=None, max_lag=limit).term_names) == count


def test_a_limit_in_the_wrong_unit_is_refused():
    with pytest.raises(ValueError, match="duration, but the times are not dates"):
        model_of(series(0.6), max_lag=np.timedelta64(2, "D"))
    with pytest.raises(ValueError, match="within 2 days"):
        model_of(series(0.6).assign(t=dates("MS")), max_lag=2)


@pytest.mark.parametrize("days", [[0, 7, 14, 21], [0, 1, 4], [0, 2, 4, 7, 9, 11]])
def test_visits_that_happen_to_avoid_weekends_keep_real_days(days):
    """Patients start on any weekday; on one Thursday; or come three times a week."""
    starts = {7: np.arange(30) % 5, 1: np.full(30, 3), 2: 7 * (np.arange(30) % 3)}
    elapsed = (starts[days[1]][:, None] + days).ravel()
    data = series(0.8, len(elapsed)).assign(
        id=np.repeat(range(30), len(days)), t=elapsed
    )
    dated = data.assign(t=pd.Timestamp("2021-01-04") + pd.to_timedelta(elapsed, "D"))
    fits = [model_of(own, groups="id").fit() for own in (data, dated)]
    assert_allclose(fits[1].params, fits[0].params, 1e-6)


def test_monthly_visits_at_widening_gaps_keep_real_days():
    days = (dates("MS") - dates("MS")[0]).dt.days[[0, 1, 2, 6, 12] * 30].to_numpy()
    data = series(0.8, 150).assign(id=np.arange(150) // 5, t=days)
    dated = data.assign(t=dates("MS")[0] + pd.to_timedelta(days, "D"))
    fits = [model_of(own, groups="id").fit() for own in (data, dated)]
    assert_allclose(fits[1].params, fits[0].params, 1e-6)


def test_a_negative_rho_between_uneven_gaps_gets_a_warning():
    days = (dates("MS") - dates("MS")[0]).dt.days
    with pytest.warns(BoundaryWarning, match="odd or even"):
        model_of(series(-0.7).assign(t=days)).fit()
    model_of(series(-0.7).eval("t = 7 * t")).fit()


def test_new_dates_are_read_as_the_fitted_ones():
    fit = model_of(series(0.7).assign(t=BERLIN)).fit()
    expected = forecast(fit, BERLIN[N:])
    assert_allclose(forecast(fit, BERLIN[N:].dt.tz_convert("Asia/Tokyo")), expected)
    assert_allclose(
        forecast(fit, BERLIN[N:].dt.tz_convert("UTC").astype(str)), expected
    )
    with pytest.raises(ValueError, match=r"had a time zone.*Europe/Berlin"):
        forecast(fit, BERLIN[N:].dt.tz_localize(None))
    with pytest.raises(ValueError, match="held dates in the fit"):
        forecast(fit, [N, N + 1])
    with pytest.raises(ValueError, match="held numbers in the fit"):
        forecast(model_of(series(0.7)).fit(), BERLIN[N:])


def test_periods_and_the_correlations_of_new_rows():
    months = pd.period_range("2021-01", periods=N + 2, freq="M")
    fit = model_of(series(-0.6).assign(t=months[:N])).fit()
    assert_allclose(forecast(fit, months[N:].astype(str)), forecast(fit, months[N:]))
    assert "periods of 'M'" in notes(fit)
    with pytest.raises(ValueError, match="held periods"):
        forecast(fit, [N, N + 1])
    dated = model_of(series(-0.6).assign(t=dates("MS"))).fit()
    matrix = dated.correlation({"t": ["2030-02-01", "2030-03-01"]})
    assert matrix.iloc[0, 1] == pytest.approx(fit.params["rho"])


@pytest.mark.parametrize(
    ("form", "packed"),
    [
        ("yyyymm", dates("MS").dt.strftime("%Y%m").astype(int)),
        ("yyyymmdd", dates("D").dt.strftime("%Y%m%d").astype(int)),
        ("yyyyq", dates("QS").dt.year * 10 + dates("QS").dt.quarter),
        ("yyyy.mm", dates("MS").dt.strftime("%Y.%m").astype(float)),
    ],
)
def test_dates_packed_into_numbers_get_a_warning(form, packed):
    with pytest.warns(DataWarning, match=f"written as {form},"):
        model_of(series(0.7).assign(t=packed), correlations.Exponential())
    model_of(series(0.7, 12).assign(t=202101 + np.arange(12)))  # one year has no jump


def test_visits_in_the_order_of_text_get_a_warning_where_the_order_matters():
    wide = pd.DataFrame(series(0.7, 330).y.to_numpy().reshape(30, 11)).add_prefix("y")
    pivoted = wide[sorted(wide)]
    options = {"family": families.Gaussian(correlation="ar1"), "terms": "pairwise"}
    with pytest.warns(DataWarning, match="order of text"):
        CompositeLikelihoodModel(pivoted, **options)
    CompositeLikelihoodModel(pivoted, time=[int(y[1:]) for y in pivoted], **options)
    CompositeLikelihoodModel(pivoted, terms="pairwise")
    assert "in their order" in notes(CompositeLikelihoodModel(wide, **options).fit())


def test_an_ordered_categorical_keeps_its_numbers_and_says_so():
    data = series(0.7).eval("t = t + t // 3")
    numbers = model_of(data.assign(t=pd.Categorical(data.t, ordered=True))).fit()
    assert_allclose(numbers.params, model_of(data).fit().params)
    assert "gaps between the numbers that label 't'" in notes(numbers)
    labels = pd.Categorical.from_codes(range(N), [f"v{t}" for t in data.t], True)
    assert "from one level of 't'" in notes(model_of(data.assign(t=labels)).fit())


def test_the_remedy_for_toeplitz_lags_across_a_gap_works():
    data = series(0.6).query("not 20 <= t < 25")
    with pytest.raises(ValueError, match="terms='pairwise' with max_lag="):
        model_of(data, "toeplitz", terms="sequential", neighbors=2)
    assert model_of(data, "toeplitz", neighbors=None, max_lag=2).fit().converged
