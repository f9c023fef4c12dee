"""Sequential terms, against normal densities written out by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from grouped import draw
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from trials import as_wide, model_of, notes, trial

from statsmodels_cl import CompositeLikelihoodModel, correlations, families
from statsmodels_cl.exceptions import MemoryLimitError
from statsmodels_cl.families import Gaussian

SITES = pd.DataFrame([[0, 0], [2, 0], [0, 1], [1.5, 1]], [0, 1, 3, 4])
OF_RESPONSES = {
    "exchangeable": Gaussian(),
    "ar1": Gaussian("separate", "ar1"),
    "toeplitz": Gaussian(2.0, "toeplitz"),
    "unstructured": Gaussian("separate", "unstructured"),
    "by arm": Gaussian("common", correlations.Unstructured(by="arm")),
    "ar1 of arm": Gaussian("separate", correlations.AR1("~ arm")),
    "matern": Gaussian("common", correlations.Matern(SITES, 1.5)),
    "factor": Gaussian("separate", correlations.Factor("F =~ 0 + 1 + 3 + 4")),
}
OF_ROWS = {
    "exchangeable": ("exchangeable", None),
    "of z": (correlations.Exchangeable("~ z"), None),
    "ar1": ("ar1", "t"),
    "toeplitz": ("toeplitz", "visit"),
    "space": (correlations.Exponential(nugget=True), ["east", "north"]),
    "levels": (correlations.RandomIntercepts("g", "pupil"), None),
}


def with_gaps(seed=0):
    data = trial(seed=seed)
    gaps = np.random.default_rng(seed).random(len(data)) < 0.15
    return data.assign(y=data.y.mask(gaps)).dropna()


def sequential(data, family=None, **options):
    return model_of(data, family=family or Gaussian(), terms="sequential", **options)


def of_rows(data, correlation, coords, **options):
    return CompositeLikelihoodModel.from_formula(
        "y ~ x",
        data,
        groups="g",
        coords=coords,
        family=Gaussian(correlation=correlation),
        terms="sequential",
        **options,
    )


def log_density(residuals, covariance, given_to=None, weights=None):
    """The sum of each residual's density given some earlier ones; by default all."""
    total = 0.0
    for j, residual in enumerate(residuals):
        given = list(range(j)) if given_to is None else given_to(j)
        slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, j])
        sd = np.sqrt(covariance[j, j] - slopes @ covariance[given, j])
        term = stats.norm.logpdf(residual, slopes @ residuals[given], sd)
        total += term if weights is None else weights[j] * term
    return total


def by_hand(fit, data, neighbors=None, sites=None, weights=None):
    total = 0.0
    variances = (fit.resid / fit.resid_pearson) ** 2
    structure = fit.model.family.correlation
    for _, unit in data.groupby("id"):
        names = unit.month.astype(str)
        arm = {"arm": unit.arm.iloc[0]} if "arm" in repr(structure) else None
        sd = np.sqrt(variances[unit.index].to_numpy())
        covariance = fit.correlation(arm).loc[names, names].to_numpy() * np.outer(
            sd, sd
        )
        places = unit[["month"]].to_numpy()
        if sites is not None:
            places = sites.loc[unit.month].to_numpy()
        total += log_density(
            fit.resid[unit.index].to_numpy(),
            covariance,
            nearest_earlier(places, neighbors),
            None if weights is None else weights[unit.index].to_numpy(),
        )
    return total


def nearest_earlier(places, neighbors):
    def given_to(j):
        apart = np.linalg.norm(places[:j] - places[j], axis=1).round(9)
        return sorted(range(j), key=lambda i: (apart[i], -i))[:neighbors]

    return given_to


def check_derivatives(model, params):
    of_units = approx_fprime(params, model.loglikeobs, 1e-6, centered=True)
    assert_allclose(model.score_obs(params), of_units, atol=1e-5)
    assert model.loglike(params) == pytest.approx(model.loglikeobs(params).sum())
    assert_allclose(model.score(params), of_units.sum(axis=0), rtol=1e-5, atol=1e-5)
    hessian = approx_fprime(params, model.score, 1e-6, centered=True)
    assert_allclose(model.hessian(params), hessian, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("neighbors", [None, 1, 2])
@pytest.mark.parametrize("name", OF_RESPONSES)
@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.BoundaryWarning")
@pytest.mark.filterwarnings("ignore:.*not positive definite")
@pytest.mark.slow
def test_named_responses_with_gaps(name, neighbors):
    data = with_gaps()
    model = sequential(data, OF_RESPONSES[name], neighbors=neighbors, specific="1")
    fit = model.fit()
    sites = SITES if name == "matern" else None
    assert fit.llf == pytest.approx(by_hand(fit, data, neighbors, sites), rel=1e-10)
    check_derivatives(model, 0.9 * fit.params.to_numpy() + 0.001)


@pytest.mark.parametrize(
    ("name", "neighbors"),
    [*((name, None) for name in OF_ROWS), ("ar1", 2), ("toeplitz", 2), ("space", 2)],
)
@pytest.mark.filterwarnings("ignore::statsmodels_cl.exceptions.BoundaryWarning")
def test_rows_in_groups(name, neighbors):
    correlation, coords = OF_ROWS[name]
    data = draw(sizes=np.resize([1, 2, 3, 4, 6, 9], 72)).assign(shift=lambda d: d.z / 2)
    data["y"] += 2 * np.sin(2 * data.east + data.g)
    model = of_rows(data, correlation, coords, neighbors=neighbors, offset="shift")
    fit = model.fit()
    total = 0.0
    for _, group in data.groupby("g"):
        group = group.sort_values(coords or "g")
        covariance = fit.scale * fit.correlation(group).to_numpy()
        places = group[np.atleast_1d(coords or "g")].to_numpy()
        residuals = fit.resid[group.index].to_numpy()
        total += log_density(residuals, covariance, nearest_earlier(places, neighbors))
    assert fit.llf == pytest.approx(total, rel=1e-10)
    check_derivatives(model, 0.9 * fit.params.to_numpy() + 0.001)


def test_on_a_grid_the_later_of_two_equally_near_rows_is_taken():
    places = 0.1 * np.indices((5, 6)).reshape(2, -1).T
    data = draw(sizes=[30] * 8).sort_values(["g", "visit"])
    data[["east", "north"]] = np.tile(places, (8, 1))
    model = of_rows(data, correlations.Exponential(), ["east", "north"], neighbors=3)
    covariance = 2 * np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 0.3)
    expected = sum(
        log_density(own.y.to_numpy(), covariance, nearest_earlier(places, 3))
        for _, own in data.groupby("g")
    )
    assert model.loglike([0, 0, 2, 0.3]) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("neighbors", [None, 1])
def test_both_layouts_agree_even_in_their_weights_and_errors(neighbors):
    data = with_gaps().assign(w=lambda d: 1 + d.month / 4 + d.arm)
    options = {"family": Gaussian(correlation="toeplitz"), "neighbors": neighbors}
    options["sample_weights"] = "w"
    named = sequential(data, **options).fit(cov_type="jackknife")
    rows = sequential(data, time=None, coords="month", **options).fit(None, "jackknife")
    assert_allclose(rows.params, named.params, atol=1e-7)
    assert_allclose(rows.bse, named.bse, rtol=1e-4)
    weights = data.w / data.w.mean()
    assert named.llf == pytest.approx(by_hand(named, data, neighbors, weights=weights))


def test_wide_responses_come_in_the_order_of_their_times():
    data = trial()
    family = Gaussian(correlation="toeplitz")
    options = {"family": family, "terms": "sequential", "neighbors": 1}
    wide = CompositeLikelihoodModel.from_formula(
        "y3 + y0 + y4 + y1 ~ arm", as_wide(data), time=[3, 0, 4, 1], **options
    )
    assert wide.term_names == ["y0|earlier", "y1|earlier", "y3|earlier", "y4|earlier"]
    assert wide.fit().llf == pytest.approx(
        model_of(data, formula="y ~ arm", **options).fit().llf
    )


@pytest.mark.slow
def test_the_one_step_jackknife_is_near_the_exact_one():
    model = sequential(with_gaps())
    exact = model.fit(cov_type="jackknife", cov_kwds={"exact": True})
    assert_allclose(model.fit(cov_type="jackknife").bse[:3], exact.bse[:3], rtol=0.02)


@pytest.mark.parametrize(
    ("terms", "name", "weights"),
    [
        ("sequential", "unstructured", [1, 1, 0, 0]),
        ("sequential", "factor", [1, 1, 0, 0]),
        ("sequential", "exchangeable", [0, 0, 1, 1]),
        ("conditional", "exchangeable", [1, 0, 0, 1]),
        ("pairwise-conditional", "exchangeable", [1] + [0] * 11),
    ],
)
def test_the_jackknife_covers_the_parameters_of_dropped_terms(terms, name, weights):
    model = model_of(trial(), family=OF_RESPONSES[name], terms=terms, specific="1")
    sandwich = model.fit(weights).bse
    assert_allclose(model.fit(weights, "jackknife").bse[:6], sandwich[:6], rtol=0.1)


def test_a_resample_may_lack_a_class_of_rows():
    data = draw(sizes=[2] * 30 + [5])
    fit = of_rows(data, "exchangeable", None).fit(
        None, "jackknife", cov_kwds={"exact": True}
    )
    assert fit.model.term_names[-2:] == ["rows 3-4|earlier", "rows 5-8|earlier"]
    assert np.isfinite(fit.bse).all()


def test_constraints_and_the_likelihood_ratio():
    data = with_gaps()
    free = sequential(data, Gaussian(correlation="unstructured"))
    names = [name for name in free.param_names if name.startswith("rho")]
    tied = free.fit_constrained([f"{names[0]} = {name}" for name in names[1:]])
    exchangeable = sequential(data).fit()
    assert tied.llf == pytest.approx(exchangeable.llf)
    ratio = free.fit().compare_lr_test(exchangeable, "first-moment")
    assert ratio.df == 5
    assert ratio.pvalue == pytest.approx(exchangeable.goodness_of_fit().pvalue, abs=0.1)


def test_a_first_response_may_have_no_parameter():
    y = as_wide(trial()).filter(like="y")
    options = {"family": Gaussian(2.0), "terms": "sequential"}
    bare = CompositeLikelihoodModel(y, np.empty((120, 0)), **options).fit()
    fixed = CompositeLikelihoodModel(y, constraints="Intercept = 0", **options).fit()
    assert bare.bse["rho"] == pytest.approx(fixed.bse["rho"])


def test_a_start_that_is_not_positive_definite_is_shrunk():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 180))
    near = 0.95 * a + 0.3 * b
    # Each pair of the three is seen in other units, and their correlations conflict.
    y = np.full((180, 3), np.nan)
    y[:60, :2] = np.c_[a, near][:60]
    y[60:120, 1:] = np.c_[a, near][60:120]
    y[120:170, ::2] = np.c_[a, -near][120:170]
    y[170:] = rng.standard_normal((10, 3))
    family = Gaussian(correlation="unstructured")
    assert (
        CompositeLikelihoodModel(y, family=family, terms="sequential").fit().converged
    )


def test_under_ar1_a_term_says_nothing_of_the_responses_before_the_last():
    data = trial(slopes=(0, 0))
    model = sequential(data, Gaussian("separate", "ar1"), specific="1")
    hessian = model.hessian(model.start_params, [0, 0, 0, 1])
    informed = np.array(model.param_names)[hessian.any(axis=0)]
    assert not [name for name in informed if name.startswith(("0:", "1:"))]


def test_the_terms_remove_the_bias_of_dropout_even_when_some_are_dropped():
    data = trial(n=6000)
    pairs = model_of(data).fit()
    assert pairs.params["arm"] < -4 * pairs.bse["arm"]
    model = sequential(data)
    for fit in model.fit(), model.fit([1, 0, 1, 1]):
        assert abs(fit.params["arm"]) < 3 * fit.bse["arm"]
    assert "not the full likelihood" in notes(fit)
    assert "multiply to the full likelihood" in notes(model.fit())


@pytest.mark.parametrize("layout", [{}, {"time": None, "coords": "month"}])
def test_selection_keeps_the_full_likelihood_or_says_that_it_did_not(layout):
    model = sequential(trial(n=200), **layout)
    assert not any("size" in name for name in model.term_names)
    chosen = model.select(rng=0, weighting="real")
    assert_allclose(chosen.params, model.fit().params)
    assert "nothing beats the full likelihood" in notes(chosen)
    sparse = model.select("cls1", penalty=50.0, rng=0, target="x")
    assert len(sparse.selected) < len(model.term_names)
    assert "not the full likelihood" in notes(sparse)


@pytest.mark.parametrize("layout", [{}, {"time": None, "coords": "month"}])
def test_neighbors_are_called_an_approximation_unless_they_are_exact(layout):
    data = trial()
    assert "approximates" in notes(sequential(data, neighbors=2, **layout).fit())
    markov = Gaussian(correlation="ar1")
    for model in (
        sequential(data, neighbors=3, **layout),
        sequential(data, markov, neighbors=1, **layout),
    ):
        assert "multiply to the full likelihood" in notes(model.fit())


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Poisson(),
        families.Ordinal(),
        families.Copula(sm.families.Poisson()),
        families.Ising(),
    ],
)
def test_other_margins_are_sent_to_dropout(family):
    with pytest.raises(ValueError, match=r"families.Gaussian\(\).*dropout="):
        sequential(trial("bernoulli"), family)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_lag": 1}, "max_lag applies to pairs"),
        ({"size_weights": True}, "size_weights applies to pairs"),
        ({"time": "label", "neighbors": 1}, "neighbors.*order"),
        ({"groups": "row"}, "No unit has two responses"),
        ({"groups": None, "time": None}, "at least two responses"),
    ],
)
def test_options_that_do_not_apply(options, message):
    data = trial().assign(label=lambda d: "m" + d.month.astype(str), row=np.arange(480))
    with pytest.raises(ValueError, match=message):
        sequential(data, **options)


def test_long_histories_are_refused_with_the_remedy():
    y = np.random.default_rng(0).standard_normal((20, 600))
    options = {"terms": "sequential", "memory_limit": 0.1}
    with pytest.raises(MemoryLimitError, match="Give neighbors="):
        CompositeLikelihoodModel(y, **options)
    assert len(CompositeLikelihoodModel(y, neighbors=2, **options).term_names) == 600
    rows = pd.DataFrame({"y": y.ravel(), "g": np.arange(y.size) // 1000})
    with pytest.raises(MemoryLimitError, match="neighbors=10"):
        CompositeLikelihoodModel.from_formula("y ~ 1", rows, groups="g", **options)
    with pytest.raises(MemoryLimitError, match="Lower neighbors="):
        CompositeLikelihoodModel.from_formula(
            "y ~ 1", rows, groups="g", neighbors=40, **options
        )
