"""Input under which a fit would be of another model than the one that was meant."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from grouped import draw
from numpy.testing import assert_allclose
from scipy import special
from trials import notes

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._estimation.fit import Optimizer, estimate
from statsmodels_cl._fitting.fitting import report_problems
from statsmodels_cl.correlations import Exponential, RandomIntercepts
from statsmodels_cl.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    EstimationError,
)

build = CompositeLikelihoodModel.from_formula
DATA = draw()
VISITS = draw(sizes=[4] * 40).assign(arm=lambda d: np.where(d.g % 2, "a", "b"))
MMRM = {"family": families.Gaussian("separate", "unstructured"), "terms": "sequential"}


def pairs(data=DATA, formula="y ~ x", correlation="exchangeable", **options):
    family = families.Gaussian(correlation=correlation)
    options = {"groups": "g", "terms": "pairwise", "family": family} | options
    return build(formula, data, **options)


def given(fit, ids, **options):
    return fit.predict({"g": ids, "x": [0, 0]}, which="conditional", **options)


@pytest.mark.parametrize(
    ("first", "later"), [("{}", "{:03d}"), ("P{}", "P{:02d}"), ("{}", "{}.0")]
)
def test_one_id_in_two_spellings_is_refused(first, later):
    ids = [(later if v else first).format(g) for g, v in zip(DATA.g, DATA.visit)]
    with pytest.raises(ValueError, match=r"'g' has the labels .* spell one number"):
        pairs(DATA.assign(g=ids))
    pairs(DATA.assign(g=pd.Categorical(ids)))
    pairs(DATA.assign(g=[f"1.{g + 1}" for g in DATA.g]))  # 1.1 and 1.10 differ


def test_known_ids_are_found_in_any_type_and_unknown_ones_are_named():
    fit = pairs().fit()
    expected = given(fit, [3, 4])
    for ids in ["3", "4"], [3.0, 4.0], ["003", " 4"], pd.Categorical([3, 4]):
        assert_allclose(given(fit, ids), expected)
    assert_allclose(given(pairs(DATA.astype({"g": str})).fit(), [3, 4]), expected)
    with pytest.warns(DataWarning, match="'g' = 99 is not in the fitted data"):
        assert_allclose(given(fit, [3, 99]), [expected[0], fit.params["Intercept"]])


def test_computed_groups_are_not_read_raw():
    assert_allclose(
        given(pairs(groups=DATA.g.astype(str)).fit(), [3, 4]),
        given(pairs().fit(), [3, 4]),
    )
    fit = pairs(groups=DATA.g // 2).fit()
    with pytest.raises(ValueError, match="pass groups="):
        given(fit, [3, 4])
    expected = (
        pairs(groups="region")
        .fit()
        .predict({"region": [1, 2], "x": [0, 0]}, which="conditional")
    )
    assert_allclose(given(fit, [3, 4], groups=[1, 2]), expected)


def test_rows_of_two_groups_are_not_correlated():
    fit = pairs().fit()
    matrix = fit.correlation({"g": [1, 2, 1]})
    assert_allclose(matrix.iloc[0], [1, 0, fit.params["rho"]])


@pytest.mark.parametrize("size", [5, 8])
def test_no_prediction_under_an_impossible_correlation(size):
    """Five rows can have the correlation -0.22, but not six."""
    model = pairs(draw(sizes=[2] * 30 + [size]), constraints="rho = -0.22")
    fit = model.fit()
    assert given(fit, [0, 1]).notna().all()
    with pytest.raises(ValueError, match="No distribution has"):
        given(fit, [0, 30])


def test_crossed_levels_beside_groups():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        np.indices((12, 6, 2)).reshape(3, -1).T, columns=["g", "item", "x"]
    )
    noise = rng.normal(size=12)[data.g] + rng.normal(size=144)
    levels = RandomIntercepts("g", "item")
    with pytest.warns(DataWarning, match="crossed.*leave groups= out"):
        pairs(
            data.assign(y=noise + np.linspace(-2, 2, 6)[data.item]), correlation=levels
        )
    nested = data.assign(y=noise + rng.normal(size=(12, 6))[data.g, data.item])
    assert "same labels in 'item'" in notes(pairs(nested, correlation=levels).fit())


def test_the_or_of_booleans_stays_and_a_covariance_term_is_translated():
    data = VISITS.assign(a=VISITS.x > 0, b=VISITS.g % 2)
    assert len(pairs(data, "y ~ (a | b)").param_names) == 4
    spelling = "groups='g', time='visit'.*scale='separate', correlation='ar1'"
    with pytest.raises(ValueError, match=spelling):
        pairs(data, "y ~ x + ar1h(visit | g)")


def test_separate_scales_need_named_responses():
    separate = families.Gaussian("separate")
    for family in separate, families.Copula(separate):
        with pytest.raises(ValueError, match=r"scale='separate'.*time="):
            pairs(family=family)


def test_clusters_are_not_called_valid_under_dropout():
    assurance = "so responses may be missing at random."
    assert assurance in notes(pairs(terms="sequential").fit())
    found = notes(pairs(terms="sequential", clusters="region").fit())
    assert assurance not in found and "fitted as independent" in found


def test_unlike_outcomes_that_share_an_intercept(dataset):
    trial = dataset("medicaldata", "opt")
    options = {"responses": ["V3.PD.avg", "V3..BOP"], **MMRM}
    with pytest.warns(DataWarning, match="share an intercept"):
        build("~ 1", trial, specific="Group", **options)
    build("~ 1", trial, specific="1 + Group", **options)
    z = np.arange(5000) % 2
    counts = np.random.default_rng(0).poisson(np.exp(np.outer(z, [0, 1, 2.5]) - 1))
    x = np.c_[np.ones(5000), z]
    CompositeLikelihoodModel(counts, x, specific="x1", family=sm.families.Poisson())


def test_a_prediction_ignores_no_argument():
    fit = pairs(correlation="ar1", coords="day").fit()
    with pytest.raises(ValueError, match="pass them as that"):
        fit.predict(DATA[:2], which="conditional", time=[1, 2])
    with pytest.warns(DataWarning, match="no effect"):
        fit.predict(DATA[:2], groups=[1, 2])


def test_an_empty_cell_and_a_single_visit_are_named():
    with pytest.raises(ValueError, match=r"arm = 'a' with C\(visit\) = 3"):
        pairs(VISITS.query("arm != 'a' or visit != 3"), "y ~ arm * C(visit)")
    with pytest.raises(ValueError, match="'visit' has only the value 2"):
        pairs(VISITS.query("visit == 2"), time="visit")


@pytest.mark.parametrize("count", [1, 4])
def test_a_visit_that_too_few_have_stops_the_fit(count):
    extra = VISITS.query(f"visit == 0 and g < {count}").assign(
        visit=9, y=lambda d: d.east
    )
    with pytest.raises(EstimationError, match=rf"'9\|earlier'.*count is {count}"):
        pairs(pd.concat([VISITS, extra]), time="visit", **MMRM).fit()


@pytest.mark.parametrize("neighbors", [None, 3])
def test_responses_that_add_up_to_zero_stop_the_fit(neighbors):
    centred = VISITS.assign(y=VISITS.y - VISITS.groupby("g").y.transform("mean"))
    if neighbors:  # any four rows in turn then add up to zero
        centred = pd.concat([centred, centred.eval("visit = visit + 4")])
    options = {"terms": "sequential", "coords": "visit", "neighbors": neighbors}
    with pytest.raises(EstimationError, match="no maximum"):
        pairs(centred, "y ~ 1", **options).fit()


def unequal_clusters(means):
    """Ten clusters of 5 to 150 rows, with exactly these means."""
    g = np.repeat(range(10), np.geomspace(5, 150, 10).round().astype(int))
    noise = pd.Series(np.random.default_rng(0).standard_normal(len(g)))
    y = np.array(means)[g] + noise - noise.groupby(g).transform("mean")
    return pd.DataFrame({"g": g, "y": y})


def test_large_clusters_that_agree_do_not_hide_the_maximum():
    data = unequal_clusters([1.2, -1.2, 1.2, -0.6] + [0] * 6)
    fit = pairs(data, "y ~ 1", terms="sequential").fit()
    mixed = sm.MixedLM.from_formula("y ~ 1", data, groups="g").fit(reml=False)
    between = mixed.cov_re.iloc[0, 0]
    assert_allclose(fit.params["rho"], between / (between + mixed.scale), rtol=1e-2)


@pytest.mark.slow
def test_clusters_that_hardly_differ_get_a_remedy_that_works():
    data = unequal_clusters([0.1, -0.1] + [0] * 8)
    with pytest.raises(EstimationError, match=r"differ less.*RandomIntercepts"):
        pairs(data, "y ~ 1", terms="sequential").fit()
    with pytest.warns(BoundaryWarning):
        fit = pairs(data, "y ~ 1", RandomIntercepts("g"), terms="sequential").fit()
    assert_allclose(fit.params["Intercept"], data.y.mean())


def test_only_a_fit_that_was_cut_short_is_told_to_raise_maxiter():
    with pytest.warns(ConvergenceWarning, match="Raise maxiter"):
        pairs().fit(maxiter=0)
    problem = pairs()._problem
    unfinished = estimate(
        problem.likelihood, problem.spec.weights, None, Optimizer(maxiter=0)
    )
    with pytest.warns(ConvergenceWarning, match="no maximum in '"):
        report_problems(problem.likelihood, unfinished)


def test_tests_of_a_factor_that_interacts_say_where_they_hold():
    fit = pairs(VISITS, "y ~ arm * C(visit)").fit()
    with pytest.warns(DataWarning, match=r"'arm' only at C\(visit\) = 0"):
        fit.t_test_pairwise("arm")
    with pytest.warns(DataWarning, match=r"'C\(visit\)' only at arm = 'a'"):
        fit.wald_test_terms()
    pairs(VISITS, "y ~ C(arm, Sum) * center(x)").fit().wald_test_terms()


def test_the_forest_plot_draws_a_slope_and_no_empty_row():
    model = pairs(VISITS, time="visit", terms="marginal")
    assert model.fit().plot_terms().axes[0].get_xlabel() == "x"
    late = VISITS.assign(x=VISITS.x * (VISITS.visit > 0))
    fit = pairs(late, "y ~ 0 + x", time="visit", terms="marginal").fit()
    with pytest.warns(ConvergenceWarning):
        labels = fit.plot_terms().axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["1", "2", "3"]


def test_a_long_correlation_name_stays_in_its_half_of_the_header():
    data = DATA.assign(lat=DATA.north, lon=DATA.east)
    structure = Exponential(nugget=True, metric="great-circle")
    fit = pairs(data, correlation=structure, coords=["lat", "lon"]).fit()
    lines = fit.summary().tables[0].as_text().splitlines()[2:-1]
    assert all(line[37:41].strip() == "" and len(line) <= 78 for line in lines)
    assert all(line[41:].strip() for line in lines[:9])


@pytest.mark.parametrize("correlation", ["ar1", Exponential(nugget=True)])
def test_long_groups_are_drawn_with_their_correlations(correlation):
    data = draw(sizes=[120] * 25).assign(t=lambda d: d.visit * (1 + d.g % 2))
    fixed = "rho = 0.7" if correlation == "ar1" else "range = 3, nugget = 0.2"
    fit = pairs(
        data, "y ~ 0", correlation, coords="t", neighbors=1, constraints=fixed
    ).fit()
    drawn = data.assign(y=fit.simulate(0)).sort_values(["g", "t"])
    for gap in 1, 2:
        own = drawn[drawn.g % 2 == gap - 1]
        found = own.y.corr(own.groupby("g").y.shift())
        assert found == pytest.approx(
            fit.correlation({"t": [0, gap]}).iloc[0, 1], abs=0.08
        )


def counts_with_dropout():
    rng = np.random.default_rng(0)
    y = 1.0 * rng.poisson(np.exp(1 + 0.9 * rng.normal(size=(200, 1))), (200, 3))
    for j in 1, 2:
        leaves = rng.random(200) < special.expit(0.15 * y[:, j - 1] - 2)
        y[np.isnan(y[:, j - 1]) | leaves, j] = np.nan
    return y


def test_one_outlier_among_leavers_is_no_separation():
    y = counts_with_dropout()
    options = {"family": sm.families.Poisson(), "dropout": "~ previous"}
    without = CompositeLikelihoodModel(y[1:], **options).fit().dropout_results
    y[0] = 400, np.nan, np.nan
    found = CompositeLikelihoodModel(y, **options).fit().dropout_results
    assert_allclose(found.params, without.params, 1e-6)


def test_the_model_of_leaving_has_clusters_under_frequency_weights():
    y = counts_with_dropout()
    copies, cluster = np.arange(200) % 3 + 1, np.arange(200) // 10
    rows = np.repeat(range(200), copies)
    options = {"family": sm.families.Poisson(), "dropout": "~ previous"}
    counted = CompositeLikelihoodModel(
        y, freq_weights=copies, clusters=cluster, **options
    )
    repeated = CompositeLikelihoodModel(y[rows], clusters=cluster[rows], **options)
    errors = [model.fit().dropout_results.bse for model in (counted, repeated)]
    assert_allclose(*errors, 2e-3)  # statsmodels' small-sample factor counts the rows
