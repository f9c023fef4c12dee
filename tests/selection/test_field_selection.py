"""Choosing lags and neighbours, and what data without replicates refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fields import LAYOUTS, SITES, draw, model_of
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import cov_hac

from statsmodels_cl import families
from statsmodels_cl._selection import simulation
from statsmodels_cl._selection.sampler import tuning
from statsmodels_cl.correlations import AR1, Exponential, RandomIntercepts
from statsmodels_cl.exceptions import EstimationError, MemoryLimitError

BLOCKS = {"block": True, "delete": 15}


def words(summary):
    return " ".join(str(summary).split())


@pytest.fixture(scope="module")
def series():
    return model_of(draw("series", n=450), "series", neighbors=6)


@pytest.fixture(scope="module")
def chosen(series):
    return series.select(target="rho", rng=0)


def test_an_autoregression_needs_only_its_first_lag(series, chosen):
    assert chosen.selected == ["pairs 1 apart"]
    assert_allclose(chosen.bse, series.fit(weights=chosen.weights).bse)
    assert chosen.stable_set().frequency.idxmax() == "pairs 1 apart"
    assert "accepted" in str(chosen.summary(details=True))
    assert "other data sets from the fitted model" in words(chosen.summary())
    assert (series.select(target="rho", rng=1).bse == chosen.bse).all()


def test_the_criterion_is_the_log_of_the_exact_variance(series, chosen):
    value = chosen._record.selection.value_of_all
    assert value == pytest.approx(2 * np.log(series.fit().bse["rho"]), abs=0.15)


@pytest.mark.parametrize(
    ("affordable", "expected"), [(10, 1600), (3000, 3000), (10**6, 4800)]
)
def test_as_many_data_sets_are_simulated_as_are_affordable(affordable, expected):
    n_pairs = tuning.SIMULATED_FIELD_PAIRS // affordable
    assert simulation.fields_to_simulate(n_pairs) == pytest.approx(expected, rel=1e-3)


def test_the_reports_of_a_selection_work_and_survive_saving(chosen):
    assert list(chosen.compare_penalties().index) == ["none", "aic", "bic", "hqc"]
    assert len(chosen.plot_selection().axes) == 4
    chosen.plot_pair_frequencies()
    loaded = pickle.loads(pickle.dumps(chosen))
    loaded.remove_data()
    assert str(loaded.summary()) == str(chosen.summary())
    assert loaded.hausman_test().pvalue == chosen.hausman_test().pvalue


@pytest.mark.parametrize(("layout", "efficiency"), [("field", 0.9), ("crossed", 0.75)])
def test_real_weights_come_near_the_full_likelihood(layout, efficiency):
    data = draw(layout, n=500)
    model = model_of(data, layout, terms="marginal+pairwise", neighbors=10)
    chosen = model.select(target="x", weighting="real", rng=0)
    covariance = chosen.params["scale"] * LAYOUTS[layout].matrix(
        data, chosen.params[3:]
    )
    x = np.c_[np.ones(len(data)), data.x]
    least = np.linalg.inv(x.T @ np.linalg.solve(covariance, x))[1, 1]
    assert efficiency < least / chosen.bse["x"] ** 2 <= 1
    assert chosen.bse["x"] < 0.95 * chosen.full.bse["x"]


@pytest.mark.slow
def test_a_choice_that_shifts_the_estimate_is_refused():
    data = draw("series", n=1500)
    data["x"] += 2 * np.random.default_rng(0).standard_normal(999)[data.t // 6]
    chosen = model_of(data, "series", neighbors=6).select(target="x", weighting="real")
    assert (chosen.weights == 1).all()
    assert "shifts the estimate" in str(chosen.summary())


def test_counts_are_selected_too():
    model = model_of(draw("series", "poisson", 200), "series", "poisson", neighbors=5)
    chosen = model.select(target="rho", penalty="bic", rng=0)
    assert chosen.selected[0] == "pairs 1 apart" and len(chosen.selected) < 3


@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.SelectionWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"method": "cls1"},
        {"criterion": "data"},
        {},
        {
            "cov_type": "bootstrap",
            "cov_kwds": BLOCKS | {"reselect": False, "replicates": 20},
        },
    ],
)
def test_blocks_stand_in_for_units(series, chosen, options):
    found = series.select(**{"target": "rho", "cov_kwds": BLOCKS, "rng": 0} | options)
    assert "30 blocks are taken" in words(found.summary())
    assert 0.5 < found.bse["rho"] / chosen.bse["rho"] < 2


def test_what_needs_independent_units_is_refused(series, chosen):
    crossed = model_of(draw("crossed"), "crossed")
    for call in [
        chosen.homogeneity_test,
        chosen.term_estimates,
        lambda: chosen.cov_jackknife,
        lambda: cov_hac(chosen),
        lambda: series.fit(cov_type="jackknife"),
        lambda: series.fit(cov_type="bootstrap", cov_kwds={"delete": 5}),
        lambda: series.select("cls2"),
        lambda: series.select(criterion="data"),
        lambda: series.select(cov_type="crossfit"),
        lambda: crossed.fit(cov_type="jackknife", cov_kwds=BLOCKS),
    ]:
        with pytest.raises(ValueError, match=r"needs? independent units"):
            call()
    with pytest.raises(ValueError, match="'reselect': False"):
        series.select(cov_type="bootstrap", cov_kwds=BLOCKS)
    with pytest.raises(ValueError, match="at most 225"):
        series.fit(cov_type="jackknife", cov_kwds=BLOCKS | {"delete": 300})
    assert series.score_obs(chosen.params).shape == (1, 4)
    assert series.loglikeobs(chosen.params) == pytest.approx(
        [series.loglike(chosen.params)]
    )


def test_blocks_need_terms_that_are_local():
    model = model_of(draw(), terms="sequential")
    with pytest.raises(ValueError, match="give neighbors="):
        model.fit(cov_type="jackknife", cov_kwds=BLOCKS)


DATA = draw().assign(w=2.0, one=1, own=range(150), u=lambda d: d.t + d.x / 9)
DATA["twice"] = DATA.t.mask(DATA.index == 70, DATA.t[3])
DATA["gap"] = DATA.east.mask(DATA.index == 7)
DATA["level"] = DATA.north.mask(DATA.index == 70, DATA.north[3])
CROSSED = {"layout": "crossed"}
REFUSED = [
    ({"coords": None, "time": "t", "correlation": "ar1"}, "give the times as coords="),
    ({"terms": "marginal"}, "give terms='pairwise'"),
    ({"correlation": "exchangeable"}, "cannot tell an exchangeable"),
    ({"correlation": "unstructured"}, "between named responses"),
    ({"correlation": "ar1"}, "one column in coords"),
    ({"coords": "t", "correlation": AR1("~ w")}, "cannot depend on covariates"),
    ({"coords": "twice", "correlation": "ar1"}, "The rows .*70.* are tied in 'twice'"),
    ({"coords": ["twice", "level"], "correlation": Exponential()}, "70.*nugget=True"),
    ({"coords": ["gap", "north"]}, "'gap' is missing in the row 7"),
    ({"coords": "u", "correlation": "toeplitz", "max_lag": 1}, "equal steps"),
    ({"coords": ["w", "one"], "neighbors": 3}, "only with others at its own place"),
    ({"clusters": "rater"}, "give them as groups="),
    ({"groups": "one"}, "coords= without groups="),
    ({"sample_weights": "w"}, "no one sampling weight"),
    ({"freq_weights": "w"}, "freq_weights"),
    ({"dropout": "~ previous"}, "scheduled visits"),
    ({"size_weights": True}, "no sizes"),
    ({"max_distance": 1e-5}, "No two rows lie within"),
    ({"family": families.Copula(families.Gaussian(), Exponential(), df=4)}, "t copula"),
    ({"family": sm.families.Gaussian(), "terms": "marginal"}, "give terms='pairwise'"),
    (CROSSED | {"coords": "t"}, "leave coords= out"),
    (CROSSED | {"terms": "sequential", "neighbors": 3}, "no nearest ones"),
    (CROSSED | {"correlation": RandomIntercepts("rater", "one")}, "has one value"),
    (CROSSED | {"correlation": RandomIntercepts("own")}, "No two rows have a level"),
    (CROSSED | {"correlation": RandomIntercepts("rater", "own")}, "not identified"),
    ({"formula": "y ~ C(own)"}, "Too few rows"),
]


@pytest.mark.parametrize(("options", "message"), REFUSED)
def test_a_refusal_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        model_of(DATA, **options)


@pytest.mark.parametrize(("terms", "value"), [("pairwise", 10), ("sequential", 30)])
def test_a_large_job_must_be_thinned(terms, value):
    data = pd.DataFrame(
        np.random.default_rng(0).random((5000, 4)), columns=[*SITES, *"xy"]
    )
    with pytest.raises(MemoryLimitError, match=f"neighbors={value}"):
        model_of(data, terms=terms, memory_limit=np.inf)


def test_correlations_that_no_series_has_are_refused():
    model = model_of(draw("series"), "series", correlation="toeplitz", max_lag=2)
    with pytest.raises(EstimationError, match="No series has"):
        model.fit_constrained("rho[1] = 0.9, rho[2] = 0")


def test_rows_out_of_reach_are_counted_as_left_out():
    data = draw()
    data.loc[:2, "east"] = [100, 200, 300]
    fit = model_of(data, max_distance=4).fit()
    assert fit.nobs == 147 and "3 rows with missing values or no neighbour" in str(
        fit.summary()
    )
