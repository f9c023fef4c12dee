"""Bad input gets an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES, COORDS, FORMULA, NAMES, to_long

from statsmodels_cl import CompositeLikelihoodModel, Term
from statsmodels_cl.correlations import Exponential, Matern
from statsmodels_cl.exceptions import EstimationError, MemoryLimitError
from statsmodels_cl.families import Family, Gaussian, Ising, Ordinal

DATA = CASES["probit"].data(n=60)
Y = DATA[NAMES].to_numpy()
LONG = to_long(DATA)


def build(formula=FORMULA, data=DATA, **options):
    return CompositeLikelihoodModel.from_formula(formula, data, **options)


def written(function, score=None):
    return build(
        terms=[Term("mine", function, score)],
        param_names=["p", "q"],
        start_params=[1, 1],
    )


def bowl(params, y, x):
    return -((y[:, 0] - x @ params) ** 2)


CALLS = [
    (lambda: CompositeLikelihoodModel(Y[..., None]), "endog has shape"),
    (lambda: CompositeLikelihoodModel(Y, np.ones(59)), "exog has shape"),
    (
        lambda: CompositeLikelihoodModel(DATA[NAMES], DATA.x[::-1]),
        "indexes of endog and exog",
    ),
    (lambda: CompositeLikelihoodModel(Y[:1]), "Too few units"),
    (lambda: build(data=DATA[:2]), "Too few units"),
    (lambda: build(groups=np.zeros(60)), "Too few clusters"),
    (lambda: build(groups=np.arange(5)), "groups has shape"),
    (lambda: build(groups="nope"), "groups 'nope' is not a column"),
    (
        lambda: build(groups=np.r_[np.nan, np.arange(59)]),
        "'groups' is missing in 1 rows",
    ),
    (lambda: build("a + b"), "one '~'"),
    (lambda: build("~ x"), "responses="),
    (lambda: build(responses=NAMES), "either on the left"),
    (lambda: build("a + e ~ x"), "response 'e' is not a column"),
    (lambda: build("a + a ~ x"), "'a' is listed twice"),
    (lambda: build("a + b ~ z"), "covariate 'z' is not a column"),
    (lambda: build("a + b ~ x +"), "formula cannot be read"),
    (lambda: build(data=DATA.assign(b=np.inf)), "'b' has infinite"),
    (lambda: build(data=DATA.assign(x=np.r_[np.inf, DATA.x[1:]])), "'x' has infinite"),
    (
        lambda: build(data=DATA.assign(a=np.r_[np.nan, Y[1:, 0]]), missing="raise"),
        "'a' has missing",
    ),
    (lambda: build(missing="none"), "missing='none'.*'available'"),
    (
        lambda: build("a + b ~ x + I(2 * x - 1)"),
        r"collinear: 'I\(2 \* x - 1\)'.*'Intercept', 'x'",
    ),
    (
        lambda: build("a + b ~ x + z", DATA.assign(z=3), family=Ordinal()),
        "collinear: 'z'.*thresholds",
    ),
    (
        lambda: build(
            "y ~ t",
            LONG.assign(t=LONG.visit.cat.codes),
            family=Ordinal(),
            groups="id",
            time="visit",
        ).fit(),
        "'t'.*not identified",
    ),
    (lambda: build(drop_cols=["z"]), "drop_cols names 'z'"),
    (lambda: build(subset=[99]), "subset has the label 99"),
    (lambda: build(subset=slice("p", 3)), "subset does not pick rows"),
    (lambda: build(subset="x > 0"), "boolean mask"),
    (lambda: build(subset=DATA.x > 99), "no rows to fit"),
    (lambda: build(subset=lambda d: d.x > 0, time=[0, 1]), "4 distinct numbers"),
    (lambda: build(specific=3), "specific must be a label"),
    (lambda: build(offset=np.ones((60, 3))), "offset has 3 columns"),
    (lambda: build(offset=np.inf), "offset has infinite"),
    (lambda: build(groups=Y), "groups must be one column"),
    (lambda: build("a ~ my x"), "'my x' in the formula is not valid"),
    (lambda: build("a ~ o.z", eval_env={"o": DATA}), "'o.z' cannot be computed"),
    (
        lambda: build("a ~ f(x)", eval_env={"f": lambda x: x[1:]}),
        "index does not match",
    ),
    (
        lambda: build(data=pd.concat([DATA, DATA.x], axis=1)),
        "several columns named 'x'",
    ),
    (lambda: CompositeLikelihoodModel([[1, 2], [3]]), "rows of endog"),
    (
        lambda: build("y ~ 1", LONG, groups="id", time=[pd.Timestamp(0), 1] * 120),
        "mixes dates",
    ),
    (lambda: Exponential(COORDS.set_axis(list("aabc"))), "duplicate row.*'a'"),
    (lambda: Exponential({"a": [0, 1], "b": 2}), "map each site"),
    (lambda: Exponential(COORDS.assign(east=list("pqrs"))), "'east' does not"),
    (
        lambda: Exponential(
            pd.DataFrame(1 - np.eye(2), ["a", "b"], ["a", "c"]), metric="precomputed"
        ),
        "only the rows have 'b'",
    ),
    (
        lambda: build(
            data=DATA > 0, family=Ising(neighbors=np.eye(4)), terms="conditional"
        ),
        "zeros on its diagonal",
    ),
    (lambda: build().fit().t_test([np.nan, 1, 0]), "finite numbers"),
    (lambda: build("a + b ~ 1").fit().get_margeff(), "no covariate that varies"),
    (lambda: build(subset=np.arange(60) % 2), "subset holds 0s and 1s"),
    (lambda: build(subset=[[1, 2], [3]]), "subset must be a label"),
    (lambda: build(data={"a": [1, 2], "x": [1]}), "one value for every row"),
    (lambda: build(groups=pd.Series([[1]] * 60)), "holds lists"),
    (lambda: build(freq_weights=np.full(60, 1e30)), "freq_weights count"),
    (lambda: build().fit(callback=3), "callback must"),
    (lambda: build().fit().wald_test("x", invcov=np.eye(2)), "invcov must be 1 by 1"),
    (lambda: build().fit().cov_params("x"), "r_matrix must hold numbers"),
    (lambda: build(weights=[1, 1]), "weights has shape"),
    (lambda: build(weights=[1, -1, 1, 1]), "not negative; check the term 'b'"),
    (lambda: build(weights=[0] * 4), "all zero"),
    (lambda: build(weights={"a": 1}), "no entry for the term 'b'"),
    (lambda: build().fit(weights={"z": 1}), "'z', which is not a term"),
    (lambda: build(freq_weights=np.full(60, 0.5)), "whole numbers"),
    (lambda: build(exposure=np.ones(60)), "log link"),
    (lambda: build(family=Gaussian), "parentheses"),
    (lambda: build(family=sm.families.Binomial()), "from 0 to 1.*'a'"),
    (lambda: build(family=Ising(), terms="conditional"), "0/1.*'a'"),
    (lambda: build(family=Ising()), "no marginal terms.*'conditional'"),
    (
        lambda: build(family=sm.families.Poisson(), terms="pairwise"),
        "no pairwise terms",
    ),
    (
        lambda: build(family=Ordinal(), terms=["a", "b|rest"]),
        r"no conditional terms.*'b\|rest'",
    ),
    (lambda: build(family=Gaussian(correlation="ar1")), "Marginal terms say nothing"),
    (
        lambda: build(family=Ordinal(), terms=["a", "b"]),
        "No term informs the parameter 'c:0/1'",
    ),
    (lambda: build(terms="pairs"), "terms='pairs'.*'pairwise'"),
    (lambda: build(terms=[("a", "z")]), r"\('a', 'z'\) is not"),
    (lambda: build(terms=[("a", "b"), ("b", "a")]), "listed twice"),
    (lambda: build("a ~ x", terms="pairwise"), "at least two responses"),
    (lambda: build(max_lag=1), "max_lag thins pairs"),
    (lambda: build(terms="pairwise", max_lag=0.5), "No pair.*max_lag"),
    (lambda: build(terms="pairwise", max_distance=1), "max_distance needs coordinates"),
    (lambda: build("y ~ x", LONG, time="visit"), "groups="),
    (
        lambda: build(
            "y ~ x",
            LONG.astype({"visit": str}),
            groups="id",
            time="visit",
            terms="pairwise",
            max_lag=1,
        ),
        "order of the labels",
    ),
    (
        lambda: build(
            family=Gaussian(correlation=Exponential(COORDS.values[:3])),
            terms="pairwise",
        ),
        "coords has 3 rows",
    ),
    (
        lambda: build(
            family=Gaussian(correlation=Exponential([0, 1, 1, 2])), terms="pairwise"
        ),
        "'b' and 'c' are duplicate sites",
    ),
    (
        lambda: build(
            data=DATA.assign(b=2 * DATA.a),
            family=Gaussian("separate", "unstructured"),
            terms="pairwise",
            specific="1 + x",
        ).fit(),
        r"'rho\[a,b\]' of the term 'a,b' reaches the boundary",
    ),
    (
        lambda: build(
            data=(DATA > 0) * 1,
            family=Ising(neighbors=[("a", "z")]),
            terms="conditional",
        ),
        "neighbors has the entry",
    ),
    (lambda: Gaussian(scale=-1), "scale=-1"),
    (lambda: Gaussian(correlation="ar2"), "correlation='ar2'.*'ar1'"),
    (lambda: Ordinal(link="cloglog"), "link='cloglog'"),
    (lambda: Ordinal(levels=["a", "a"]), "distinct"),
    (lambda: Matern(COORDS, nu=0), "nu must"),
    (lambda: Exponential([[0, np.nan]]), "finite"),
    (lambda: build(terms=[Term("mine", bowl)]), "param_names"),
    (lambda: build(param_names=["p"]), "param_names is only"),
    (
        lambda: written(lambda p, y, x: 0.0).fit(),
        "loglikeobs of term 'mine' returned shape",
    ),
    (
        lambda: written(lambda p, y, x: np.log(y[:, 0] - 1)).fit(),
        "loglikeobs of term 'mine' returned NaN",
    ),
    (
        lambda: written(bowl, lambda p, y, x: y).fit(),
        "score_obs of term 'mine' returned shape",
    ),
    (
        lambda: written(bowl, lambda p, y, x: x * np.nan).fit(),
        "score_obs of term 'mine' returned NaN",
    ),
    (
        lambda: written(lambda p, y, x: -((y[:, 0] - p[0]) ** 2)).fit(),
        "'q' is not identified",
    ),
    (
        lambda: written(lambda p, y, x: -((y[:, 0] - p[0] * p[1]) ** 2)).fit(),
        "'p', 'q' are not identified",
    ),
    (lambda: build(family=Family()), "param_names"),
    (lambda: build(nonsense=1), "nonsense"),
    (lambda: build().fit(cov_type="HC0"), "cov_type='HC0'.*'sandwich'"),
    (lambda: build().fit(cov_type="crossfit"), r"select\(\)"),
    (lambda: build().fit(cov_kwds={"delete": 2}), "takes no keywords"),
    (
        lambda: build().fit(cov_type="jackknife", cov_kwds={"delete": 40}),
        "Too few units",
    ),
    (
        lambda: build().fit(cov_type="jackknife", cov_kwds={"block": True}),
        "needs 'delete'",
    ),
    (lambda: build().fit(sensitivity="fisher"), "sensitivity='fisher'"),
    (lambda: build().fit(method="magic"), "method='magic'"),
    (lambda: build().fit(start_params=[0, 0]), "start_params must be 3"),
    (lambda: build().fit(start_params=[0, 0, -1]), "'scale' on or beyond"),
    (lambda: build().select("cls3"), "method='cls3'"),
    (lambda: build().select(rule="best"), "rule='best'"),
    (lambda: build().select(penalty=-1), "penalty=-1"),
    (lambda: build().select(rule="min", threshold=0.7), "threshold is for"),
    (lambda: build().select(threshold=2), "threshold must"),
    (lambda: build().select(sweeps=10, burn_in=10), "burn_in=10"),
    (lambda: build().select(tau=0), "tau must"),
    (lambda: build().select(chains=0), "chains must"),
    (lambda: build().select(alpha=1), "alpha must"),
    (lambda: build().select(rng="seed"), "rng must"),
    (lambda: build().select(n_jobs=0), "n_jobs must"),
    (lambda: build().select(target="z"), "target.*'z'"),
    (lambda: build(family=Ordinal()).select(target="a:0/1"), "'a:0/1'.*terms share"),
    (
        lambda: build("a + b ~ 1", family=Ordinal()).select(),
        "parameter that terms share",
    ),
    (lambda: build().select(criterion="both"), "criterion='both' is not an option"),
    (lambda: build().select(weighting="signed"), "weighting='signed' is not an option"),
    (lambda: build().select("cls1", weighting="real"), "belong to method='auto'"),
    (lambda: build().select("cls2", criterion="data"), "belong to method='auto'"),
    (lambda: build().select(criterion="model"), "needs a joint distribution"),
    (
        lambda: build(terms="pairwise").select(
            criterion="model", cov_kwds={"folds": 5}
        ),
        "holds none out",
    ),
    (lambda: build().select().summary(details="yes"), "details='yes'"),
    (lambda: build().fit([-1, -1, 0, -2]), "all zero or negative"),
    (lambda: build(data=DATA[:4]).select(), "Too few units"),
    (
        lambda: build("a + b ~ x + z", DATA.assign(z=np.arange(60) == 0)).select(),
        "A single unit determines",
    ),
    (lambda: build().fit().correlation(), "no correlations"),
    (lambda: build().fit().predict(which="prob"), "which='prob'"),
    (lambda: build().fit().conf_int(95), "alpha must"),
    (lambda: build().fit().t_test("z = 0"), "constraint cannot be read"),
]


@pytest.mark.parametrize(
    ("call", "message"), CALLS, ids=[message[:30] for _, message in CALLS]
)
def test_the_error_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call()


@pytest.mark.parametrize(
    "family", [Ordinal(), Ordinal("logit"), sm.families.Binomial()]
)
@pytest.mark.parametrize("complete", [True, False])
def test_perfect_separation(family, complete):
    y = (DATA[NAMES] > 0) * 1
    treated = DATA.x > 0.3
    y.loc[treated] = 1
    if complete:
        y.loc[~treated] = 0
    model = build("a ~ treated", y.assign(treated=treated * 1.0), family=family)
    with pytest.raises(EstimationError, match=r"'treated'.*perfect separation"):
        model.fit()


def test_jobs_past_the_memory_limit_are_refused():
    wide = pd.DataFrame(np.random.default_rng(0).standard_normal((5, 50_000)))
    with pytest.raises(MemoryLimitError, match=r"max_lag.*memory_limit"):
        CompositeLikelihoodModel(wide, terms="pairwise")
    assert (
        len(CompositeLikelihoodModel(wide, terms="pairwise", max_lag=1).term_names)
        == 49_999
    )
    with pytest.raises(MemoryLimitError, match="Conditioning on all"):
        CompositeLikelihoodModel(wide, terms="conditional")
    with pytest.raises(MemoryLimitError, match="memory_limit"):
        build(memory_limit=1e-6)
    with pytest.raises(MemoryLimitError, match="Lower sweeps"):
        build().select(sweeps=10**10)
