"""The checks that every margin, kernel and kind of term must pass, in every layout.

A new margin needs an entry in `MARGINS`, and a new kernel one in `KERNELS`.
"""

import pickle
from dataclasses import dataclass, replace
from functools import cache
from itertools import cycle

import composed
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from additions import Cauchy, Geometric, Logistic
from cases import assert_same_fit, check_derivatives
from copulas import LINE, Margin, WithZeros, nbinom
from copulas import MARGINS as BUILT_IN
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from statsmodels_cl import CompositeLikelihoodModel, correlations, families
from statsmodels_cl._kernels import BY_NAME
from statsmodels_cl.correlations import (
    AR1,
    Exchangeable,
    Exponential,
    Factor,
    Matern,
    RandomIntercepts,
    Unstructured,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_cl.exceptions.SelectionWarning",
    "ignore::statsmodels_cl.exceptions.BoundaryWarning",
)


class ByThreshold:
    def __init__(self, thresholds):
        self.thresholds = np.array(thresholds)

    def ppf(self, u):
        return (stats.logistic.ppf(u) > self.thresholds).sum(axis=0)


VISITS = ["a", "b", "c", "d"]
PLANE = ["east", "north"]
LINE_OF_VISITS = np.arange(4.0)[:, None]
MARGINS = BUILT_IN | {
    "new logistic": Margin(
        Logistic(),
        LINE | {"spread": 0.8},
        lambda x, a, b, s: stats.logistic(a + b * x, s),
    ),
    "new geometric": Margin(
        Geometric(), LINE, lambda x, a, b: nbinom(np.exp(a + b * x), 1)
    ),
    "extra zeros": Margin(
        families.ZeroInflated(sm.families.Poisson(), "~ x"),
        {"Intercept": 1.4, "x": 0.4, "inflate_const": -0.7, "inflate_x": 0.5},
        lambda x, a, b, c, d: WithZeros(stats.poisson(np.exp(a + b * x)), c + d * x),
    ),
    "nominal": Margin(
        families.Ordinal("logit", nominal="~ x"),
        {"0/1": -1.2, "1/2": 1.2, "0/1:x": -0.3, "1/2:x": -0.4},
        lambda x, a, b, c, d: ByThreshold([a + c * x, b + d * x]),
    ),
    "censored": replace(BUILT_IN["gaussian"], limits=(0, 2.5)),
    "censored gamma": replace(BUILT_IN["gamma"], limits=(1, None)),
}
RECORDED = "extra zeros", "nominal", "censored"
LAYOUTS = {
    "table": {"groups": "id", "time": "visit", "size_weights": True},
    "groups": {"groups": "id", "coords": "t"},
    "series": {"coords": "day", "neighbors": 3},
    "field": {"coords": PLANE, "neighbors": 3},
    "crossed": {},
}
IN_TIME = "table", "groups", "series"
# Each kernel, the layouts that it suits, and its form for a table if that is another.
KERNELS = {
    "exchangeable": ("exchangeable", IN_TIME[:2]),
    "exchangeable by arm": (Exchangeable("~ arm"), IN_TIME[:2]),
    "ar1": ("ar1", IN_TIME),
    "ar1 by arm": (AR1("~ arm"), IN_TIME[:2]),
    "toeplitz": ("toeplitz", IN_TIME),
    "unstructured": ("unstructured", ["table"]),
    "unstructured by arm": (Unstructured(by="arm"), ["table"]),
    "factor": (Factor("F =~ a + b + c + d"), ["table"]),
    "exponential": (Exponential(), [*IN_TIME, "field"], Exponential(LINE_OF_VISITS)),
    "matern": (
        Matern(nu=1.5, nugget=True),
        [*IN_TIME, "field"],
        Matern(LINE_OF_VISITS, 1.5, nugget=True),
    ),
    "levels": (RandomIntercepts("id", "half"), ["groups"]),
    "crossed levels": (RandomIntercepts("id", "item"), ["crossed"]),
    "level plus serial": (Exchangeable() + AR1(), IN_TIME[:2]),
    "serial by arm, with noise": (Exchangeable() * AR1("~ arm"), IN_TIME[:2]),
    "smoothness": (
        Matern(nu="estimate"),
        IN_TIME[:2],
        Matern(LINE_OF_VISITS, "estimate"),
    ),
    "new cauchy": (Cauchy(power=2.0), [*IN_TIME, "field"]),
}
PAIR_TERMS = "pairwise", "marginal+pairwise", "pairwise-conditional"


@cache
def draw(margin, layout, n_units):
    """Four visits of each unit, some of them missing, with a latent normal that suits."""
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(4 * n_units), 4)
    n = len(t)
    data = pd.DataFrame({"id": unit, "t": t, "day": np.arange(n), "half": t // 2})
    data["visit"] = pd.Categorical.from_codes(t, VISITS, ordered=True)
    data = data.assign(arm=unit % 2, clinic=unit // 2, w=1 + unit % 3)
    data = data.assign(x=rng.normal(size=n), shift=rng.random(n) / 5)
    data[PLANE] = rng.uniform(0, np.sqrt(n), (n, 2))
    data["item"] = rng.integers(0, n_units, n)
    apart = cdist(*[data[PLANE if layout == "field" else ["day"]]] * 2) / 1.2
    shared = 0.7 * (1 + apart) * np.exp(-apart)
    if layout in ("table", "groups"):
        shared *= unit[:, None] == unit
    if layout == "crossed":
        shared = sum(0.3 * (cdist(*[data[[own]]] * 2) == 0) for own in ("id", "item"))
    np.fill_diagonal(shared, 1)
    z = np.linalg.cholesky(shared) @ rng.normal(size=n)
    own = MARGINS[margin]
    data["y"] = own.distribution(data.x.to_numpy(), *own.truth.values()).ppf(
        stats.norm.cdf(z)
    )
    return data if layout == "series" else data[rng.random(n) < 0.85]


@dataclass(frozen=True)
class Case:
    margin: str
    kernel: str
    terms: str
    layout: str
    df: int | None = None
    neighbors: int | None = None

    def __str__(self):
        return "; ".join(str(value) for value in vars(self).values() if value)

    def data(self, n_units=60):
        return draw(self.margin, self.layout, n_units)

    def family(self, layout):
        kernel, _, *of_table = KERNELS[self.kernel]
        kernel = of_table[0] if of_table and layout == "table" else kernel
        margin = MARGINS[self.margin].family
        if self.margin == "gaussian" and not self.df:
            return families.Gaussian(correlation=kernel)
        if isinstance(margin, families.Ordinal):
            margin = families.Ordinal(
                margin.link, thresholds="common", nominal=margin.nominal
            )
        return families.Copula(margin, kernel, self.df)

    def model(self, data, layout=None, **more):
        layout = layout or self.layout
        options = LAYOUTS[layout] | {"family": self.family(layout), "terms": self.terms}
        options |= {"trials": MARGINS[self.margin].trials, "offset": "shift"}
        options["limits"] = MARGINS[self.margin].limits
        if self.terms not in PAIR_TERMS:
            options.pop("size_weights", None)
        if self.neighbors:
            options["neighbors"] = self.neighbors
        if "groups" in options:
            options |= {"clusters": "clinic", "sample_weights": "w"}
        return CompositeLikelihoodModel.from_formula("y ~ x", data, **options | more)


def every_case():
    """Each margin and each kernel meets every layout, and each kernel every kind of term."""
    turns = cycle(PAIR_TERMS)
    for kernel, (_, layouts, *_) in KERNELS.items():
        for layout in layouts:
            yield Case("gaussian", kernel, next(turns), layout)
            yield Case("gaussian", kernel, "sequential", layout)
        if "table" in layouts and "by arm" not in kernel:
            yield Case("gaussian", kernel, "conditional", "table")
    for layout in IN_TIME[:2]:
        yield Case("gaussian", "matern", "sequential", layout, neighbors=2)
        yield Case("gaussian", "ar1", next(turns), layout, df=4)
    kernels = ["ar1", "ar1", "ar1", "exponential", "crossed levels"]
    for margin in list(MARGINS)[1:]:
        for layout, kernel in zip(LAYOUTS, kernels):
            yield Case(margin, kernel, next(turns), layout)
        yield Case(margin, "exchangeable", next(turns), "groups", df=4)
        yield Case(margin, "exchangeable", "marginal", "table")


CASES = list(every_case())


def each(condition=lambda case: True):
    """So many cases take minutes in all."""
    cases = [
        pytest.param(case, id=str(case), marks=pytest.mark.slow)
        for case in filter(condition, CASES)
    ]
    return pytest.mark.parametrize("case", cases)


def test_every_kernel_and_margin_is_checked():
    kernels = {
        type(BY_NAME[own]() if own in BY_NAME else own) for own, *_ in KERNELS.values()
    }
    # Relations, and a user's own kernel, have layouts and checks of their own.
    parts = (part for own in composed.DESIGNS.values() for part in own.kernel._leaves)
    kernels |= {kind for part in parts for kind in type(part).__mro__}
    assert kernels >= {
        *BY_NAME.values(),
        *(getattr(correlations, n) for n in correlations.__all__),
    }
    margins = {type(own.family).__name__ for own in MARGINS.values()}
    assert margins >= set(families.__all__) - {"Copula", "Family", "Ising"}


@each()
def test_derivatives_are_those_of_differences(case):
    # Four directions or more are summed by matrix products.
    check_derivatives(case.model(case.data(30)), n_directions=[2, 4])


@each(lambda case: case.layout == "groups" and "table" in KERNELS[case.kernel][1])
def test_a_table_gives_what_its_rows_give(case):
    data = case.data()
    models = [case.model(data, layout) for layout in ("groups", "table")]
    # The sampling weights get a mean of one over the rows, or over the units.
    factor = data.groupby("id").w.first().mean() / data.w.mean()
    for options in {"sensitivity": "opg"}, {"cov_type": "jackknife"}:
        if case.terms == "sequential" and "sensitivity" in options:
            continue  # a class of rows is one term, so its outer product is another
        rows, table = (model.fit(**options) for model in models)
        assert_allclose(rows.params, table.params[rows.params.index], atol=1e-6)
        assert_allclose(rows.bse, table.bse, rtol=1e-5)
        assert rows.llf == pytest.approx(factor * table.llf)


@each(lambda case: case.layout == "table" and case.margin == "gaussian")
def test_a_wide_table_gives_what_the_long_one_gives(case):
    long = case.data().assign(x=lambda data: data.arm + data.id % 5, shift=0.0)
    wide = long.pivot(
        index=["id", "arm", "clinic", "w", "x"], columns="visit", values="y"
    )
    wide = wide.set_axis(VISITS, axis=1).reset_index()
    model = CompositeLikelihoodModel.from_formula(
        "a + b + c + d ~ x",
        wide,
        family=case.family("table"),
        terms=case.terms,
        size_weights=case.terms in PAIR_TERMS or None,
        neighbors=case.neighbors,
        clusters="clinic",
        sample_weights="w",
    )
    params = model.start_params
    assert_allclose(
        case.model(long).score_obs(params), model.score_obs(params), atol=1e-10
    )


@each()
def test_the_rows_may_come_in_any_order(case):
    data = case.data(30).assign(x=lambda table: table.x.round())  # so that rows tie
    other = data.sample(frac=1, random_state=5)
    first, second = case.model(data), case.model(other)
    params = first.start_params
    assert first.term_names == second.term_names
    assert_allclose(first.score_obs(params), second.score_obs(params), atol=1e-10)
    predicted = first.predict(params)
    assert_allclose(second.predict(params).loc[predicted.index], predicted)


@pytest.mark.slow
@each()
def test_the_draws_of_a_fit_have_scores_that_average_zero(case):
    """They do so only if the likelihood is that of the distribution which is drawn from."""
    data = case.data(100)
    fit = case.model(data).fit()
    assert fit.simulate(rng=1).equals(fit.simulate(rng=1))
    draws = (data.assign(y=fit.simulate(rng=seed)) for seed in range(20))
    scores = [case.model(own).score(fit.params) for own in draws]
    assert stats.ttest_1samp(scores, 0).pvalue.min() > 1e-5


@each()
@pytest.mark.slow
def test_a_saved_fit_opens_with_or_without_its_data(case):
    data = case.data()
    fit = case.model(data).fit()
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.model.loglike(fit.params) == pytest.approx(fit.llf)
    assert loaded.simulate(rng=1).equals(fit.simulate(rng=1))
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.predict(data).loc[fit.resid.index], fit.predict())


@pytest.mark.slow
@each(lambda case: "new" in str(case) and case.terms != "marginal" and not case.df)
def test_a_new_kernel_or_margin_selects_and_predicts(case):
    data = case.data()
    model = case.model(data)
    chosen = model.select(target="x", rng=0)
    assert_allclose(chosen.params, model.fit(weights=chosen.weights).params, atol=1e-5)
    truth = MARGINS[case.margin].truth
    if case.layout != "table":
        given = chosen.predict(data, which="conditional")
        assert (given - data.y).std() < 0.9 * (chosen.predict(data) - data.y).std()
    values = chosen.params[list(truth)].to_numpy()
    x = data.x + data["shift"] / chosen.params.x  # which takes in the offset
    expected = MARGINS[case.margin].distribution(x.to_numpy(), *values).mean()
    assert_allclose(chosen.predict(data), expected)


@pytest.mark.slow
@each(lambda case: case.margin in RECORDED and case.terms != "marginal" and not case.df)
def test_a_margin_as_recorded_selects_and_has_means(case):
    data = case.data()
    model = case.model(data, offset=None)
    target = "0/1:x" if case.margin == "nominal" else "x"
    chosen = model.select(target=target, weighting="real", rng=0)
    assert_allclose(chosen.params, model.fit(weights=chosen.weights).params, atol=1e-4)
    means = chosen.marginal_means("x", at={"x": [0, 1]}).summary_frame().iloc[:, 0]
    new = data.drop_duplicates("id")[:2].assign(x=[0, 1])
    assert_allclose(means, chosen.predict(new))


def test_one_pair_has_the_jackknife_of_its_rows():
    """With no coefficient, the leverage that the jackknife allows for is the correlation's."""
    data = draw("probit", "groups", 60).query("t < 2")
    options = {"family": families.Ordinal(thresholds="common"), "terms": "pairwise"}
    rows, table = (
        CompositeLikelihoodModel.from_formula(
            "y ~ 1",
            data[data.duplicated("id", keep=False)],
            groups="id",
            **options,
            **layout,
        ).fit(cov_type="jackknife")
        for layout in [{"coords": "t"}, {"time": "t"}]
    )
    assert_same_fit(rows, table)
    assert table.df_params.rho < 0.9 * (
        table.nobs - 1
    )  # as the units inform it unevenly
