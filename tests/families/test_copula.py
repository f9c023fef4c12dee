"""Any margins under a Gaussian or a t copula."""

import pickle
from itertools import combinations_with_replacement

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    CASES,
    NAMES,
    assert_same_fit,
    check_derivatives,
    exchangeable,
    normals,
    to_long,
)
from copulas import (
    MARGINS,
    alike_model,
    draw,
    joint_log_likelihood,
    mixed_model,
    nbinom,
)
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_cl import CompositeLikelihoodModel, correlations, families
from statsmodels_cl.exceptions import BoundaryWarning
from statsmodels_cl.families import Copula, Gaussian, NegativeBinomial, Ordinal

MIXED = ["probit", "gamma", "negative binomial", "bernoulli"]
POISSON = sm.families.Poisson()
PAIRS = [(pair, None) for pair in combinations_with_replacement(MARGINS, 2)]
PAIRS += [((kind, other), 5) for kind in MARGINS for other in ("gaussian", "poisson")]


@pytest.mark.parametrize(("kinds", "df"), PAIRS, ids=str)
def test_two_responses_give_the_full_likelihoods_maximum(kinds, df):
    data = draw(kinds, n=80, df=df)
    model = mixed_model(kinds, data, df)
    fit = model.fit()

    def brute_force(values):
        return joint_log_likelihood(
            kinds, data, pd.Series(values, fit.params.index), df
        )

    assert_allclose(model.loglikeobs(fit.params), brute_force(fit.params), rtol=1e-6)
    scores = approx_fprime(fit.params.to_numpy(), brute_force, 1e-5, centered=True)
    assert np.abs(scores.sum(axis=0) * fit.bse).max() < 1e-4


@pytest.mark.parametrize("df", [None, 3, 4.5])
@pytest.mark.slow
def test_derivatives_of_mixed_margins(df):
    check_derivatives(mixed_model(MIXED, draw(MIXED, n=25, df=df, missing=0.1), df))


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("gaussian-ar1-pairwise", Copula(Gaussian(), "ar1")),
        ("gaussian-ar1-pairwise", Copula(sm.families.Gaussian(), correlations.AR1())),
        ("probit-unstructured-pairwise", Copula(Ordinal(), "unstructured")),
        (
            "probit-ar1-pairwise-conditional",
            Copula(dict.fromkeys(NAMES, Ordinal()), "ar1"),
        ),
        (
            "gaussian-unstructured-pairwise",
            Copula(dict.fromkeys(NAMES, Gaussian()), correlations.Unstructured()),
        ),
    ],
)
def test_gaussian_and_probit_margins_are_the_plain_families(name, family):
    data = CASES[name].data(missing=0.15)
    assert_same_fit(
        CASES[name].model(data, family=family).fit(), CASES[name].model(data).fit()
    )


def test_logit_pairs_have_a_t_copula_with_eight_df():
    data = draw(["logit"] * 4, missing=0.1)
    plain = alike_model("logit", data, family=Ordinal("logit")).fit()
    assert_same_fit(plain, alike_model("logit", data, df=8).fit())
    assert "t(8)" in str(plain.summary())


@pytest.mark.parametrize("df", [None, 8])
@pytest.mark.parametrize("kind", ["probit", "logit", "bernoulli"])
def test_joint_probabilities_are_the_pairs_likelihood(kind, df):
    data = draw([kind] * 2, n=60)
    fit = mixed_model([kind] * 2, data, df).fit()
    joint = fit.predict(which="joint", pair=("a", "b"))
    observed = [joint.loc[row, (a, b)] for row, a, b in data[["a", "b"]].itertuples()]
    assert_allclose(np.log(observed), fit.model.loglikeobs(fit.params))
    assert_allclose(joint.sum(axis=1), 1)


def test_bernoulli_probit_margins_are_ordinal_ones():
    data = draw(["bernoulli"] * 4, missing=0.15)
    probit = Copula(sm.families.Binomial(sm.families.links.Probit()))
    binary = alike_model("bernoulli", data, family=probit).fit()
    ordinal = alike_model("bernoulli", data, family=Ordinal(thresholds="common")).fit()
    assert_allclose(
        binary.params * [-1, 1, 1], ordinal.params[["0/1", "x", "rho"]], 1e-6
    )
    for options in {"which": "prob"}, {"which": "joint", "pair": ("a", "c")}:
        assert_allclose(binary.predict(**options), ordinal.predict(**options), 1e-6)


def test_marginal_terms_are_separate_glms():
    kinds = ["poisson", "gaussian", "bernoulli", "poisson"]
    data = draw(kinds)
    fit = mixed_model(kinds, data, terms="marginal").fit()
    glm = sm.families
    for name, family in zip(
        NAMES, [glm.Poisson, glm.Gaussian, glm.Binomial, glm.Poisson]
    ):
        alone = sm.GLM(data[name], sm.add_constant(data.x), family()).fit(
            cov_type="HC0"
        )
        own = [f"{name}:Intercept", f"{name}:x"]
        assert_allclose(fit.params[own], alone.params, rtol=1e-6)
        assert_allclose(fit.bse[own], alone.bse, rtol=1e-5)
        assert_allclose(fit.predict()[name], alone.predict(), rtol=1e-6)


def test_alpha_is_that_of_statsmodels_count_model(dataset):
    quine = dataset("MASS", "quine")
    formula = "Days ~ Eth + Age"
    fit = CompositeLikelihoodModel.from_formula(
        formula, quine, family=NegativeBinomial()
    ).fit()
    theirs = sm.NegativeBinomial.from_formula(formula, quine).fit(
        fit.params + 0.01, method="newton", cov_type="HC0", disp=False
    )
    assert_allclose(fit.params, theirs.params, 1e-6)
    assert_allclose(fit.bse, theirs.bse, 1e-5)
    assert fit.llf == pytest.approx(theirs.llf)


@pytest.mark.parametrize("terms", ["marginal", "pairwise"])
def test_without_overdispersion_alpha_is_held_and_the_fit_is_poissons(terms):
    data = draw(["binomial"] * 4)
    with pytest.warns(BoundaryWarning, match="'alpha'"):
        fit = alike_model("negative binomial", data, terms=terms).fit()
    poisson = alike_model("poisson", data, terms=terms).fit()
    assert fit.converged and np.isnan(fit.bse["alpha"])
    assert_allclose(fit.params.drop("alpha"), poisson.params, 1e-4)


def exact_pair(counts, log_probabilities, rho):
    """log P of two counts under a Gaussian copula, in many digits."""

    def limit(log_probability, count, step):
        """The latent end of the tail that starts at `count` and goes by `step`."""
        total, term = mpmath.mpf(0), mpmath.mpf(1)
        while count >= 0 and term > total * 1e-25:
            term = mpmath.exp(log_probability(count))
            total, count = total + term, count + step
        if not total:
            return step * mpmath.inf
        start = -mpmath.sqrt(-2 * mpmath.log(total)) / 1.2
        z = mpmath.findroot(lambda z: mpmath.log(mpmath.ncdf(z) / total), start)
        return -step * z

    ends = []
    for y, f in zip(counts, log_probabilities):
        is_high = y > 0 and f(y + 1) < f(y)
        ends.append(
            [limit(f, y, 1), limit(f, y + 1, 1)]
            if is_high
            else [limit(f, y - 1, -1), limit(f, y, -1)]
        )
    sd = mpmath.sqrt(1 - mpmath.mpf(rho) ** 2)

    def integrand(x):
        low, high = ((k - rho * x) / sd for k in ends[1])
        low, high = (-high, -low) if low + high > 0 else (low, high)
        return mpmath.npdf(x) * (mpmath.ncdf(high) - mpmath.ncdf(low))

    size = integrand(sum(ends[0]) / 2)
    panels = mpmath.linspace(*ends[0], 5)
    return float(mpmath.log(size * mpmath.quad(lambda x: integrand(x) / size, panels)))


@pytest.mark.parametrize(
    ("mean", "alpha", "counts"),
    [
        (2.0, 0, (40, 3)),
        (2.0, 0, (400, 350)),
        (2.0, 0, (400, 0)),
        (5000.0, 0, (5100, 4950)),
        (5000.0, 0, (900, 5200)),
        (2.0, 0.5, (1500, 3)),
        (5000.0, 0.001, (5400, 4700)),
        (5000.0, 0.001, (300, 9000)),
    ],
)
def test_far_and_large_counts_are_accurate(mean, alpha, counts):
    def log_probability(y):
        mu = mpmath.mpf(mean)
        if not alpha:
            return y * mpmath.log(mu) - mu - mpmath.loggamma(y + 1)
        r = 1 / mpmath.mpf(alpha)
        choices = mpmath.loggamma(y + r) - mpmath.loggamma(r) - mpmath.loggamma(y + 1)
        return choices + r * mpmath.log(r / (r + mu)) + y * mpmath.log(mu / (r + mu))

    family = Copula(NegativeBinomial() if alpha else POISSON)
    y = [counts, (round(mean), round(mean) + 1)]
    model = CompositeLikelihoodModel(
        y, family=family, terms="pairwise", missing_values=[]
    )
    params = np.array([np.log(mean), alpha, 0.4] if alpha else [np.log(mean), 0.4])
    with mpmath.workdps(30):
        exact = exact_pair(counts, [log_probability] * 2, 0.4)
    assert model.loglikeobs(params)[0] == pytest.approx(exact, rel=1e-9)
    for j, step in enumerate(np.diag(1e-5 * params.clip(max=1))):
        change = model.loglike(params + step) - model.loglike(params - step)
        assert model.score(params)[j] == pytest.approx(change / (2 * step[j]), rel=1e-3)


@pytest.mark.parametrize("df", [None, 5])
@pytest.mark.parametrize("family", [POISSON, NegativeBinomial()])
def test_counts_in_the_thousands_are_fitted(family, df):
    rng = np.random.default_rng(0)
    latent = normals(rng, 200, exchangeable(3, 0.5))
    uniforms = stats.norm.cdf(latent)
    if df:
        uniforms = stats.t.cdf(latent / np.sqrt(rng.chisquare(df, (200, 1)) / df), df)
    y = (stats.poisson(8000) if family is POISSON else nbinom(8000, 0.05)).ppf(uniforms)
    fit = CompositeLikelihoodModel(
        y, family=Copula(family, df=df), terms="pairwise"
    ).fit()
    truth = pd.Series({"Intercept": np.log(8000), "alpha": 0.05, "rho": 0.5})
    assert fit.converged and ((fit.params - truth) / fit.bse).abs().max() < 4


@pytest.mark.parametrize("df", [None, 5])
@pytest.mark.parametrize("kind", MARGINS)
def test_the_truth_is_recovered(kind, df):
    data = draw([kind] * 4, n=600, df=df, missing=0.1)
    fit = alike_model(kind, data, df).fit()
    truth = MARGINS[kind].truth | {"rho": 0.5}
    for name, value in fit.params.items():
        assert abs(value - truth[name.split(":")[-1]]) < 4 * fit.bse[name]


@pytest.mark.parametrize("kind", ["binomial", "mixed"])
def test_long_data_equal_wide_data(kind):
    kinds = MIXED if kind == "mixed" else [kind] * 4
    wide = draw(kinds, missing=0.1)
    long = to_long(wide).dropna().sample(frac=1, random_state=0)
    build, first = (mixed_model, kinds) if kind == "mixed" else (alike_model, kind)
    fit = build(first, long, formula="y ~ x", groups="id", time="visit").fit()
    by_columns = build(first, wide).fit()
    assert_same_fit(fit, by_columns)
    expected = by_columns.predict(wide).to_numpy()[long.id, long.visit.cat.codes]
    assert_allclose(fit.predict(long), expected, 1e-6)
    assert fit.simulate(rng=0).index.equals(fit.resid.index)


@pytest.mark.filterwarnings("ignore:.*(kept no usable term|chosen without one fold)")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "real"},
        {"criterion": "data", "target": "rho"},
        {"method": "cls1"},
        {"method": "cls2"},
        {"criterion": "data", "cov_type": "bootstrap", "cov_kwds": {"replicates": 4}},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["poisson", "mixed"])
@pytest.mark.slow
def test_every_selection_works(kind, options):
    if kind == "mixed":
        model = mixed_model(MIXED, draw(MIXED, missing=0.05), terms="marginal+pairwise")
    else:
        model = alike_model(
            kind, draw([kind] * 4, missing=0.05), terms="marginal+pairwise"
        )
    chosen = model.select(rng=0, **options)
    assert_allclose(chosen.params, model.fit(weights=chosen.weights).params, 1e-9)
    assert chosen.converged and np.isfinite(chosen.bse).all()
    assert str(pickle.loads(pickle.dumps(chosen)).summary()) == str(chosen.summary())


@pytest.mark.slow
def test_a_mixed_model_predicts_tests_and_saves(tmp_path):
    data = draw(MIXED, n=300, df=6, missing=0.05)
    data["a"] = pd.Categorical.from_codes(
        data.a.fillna(-1).astype(int), list("lmh"), True
    )
    model = mixed_model(MIXED, data, df=6)
    fit = model.fit()
    assert "a:Intercept" not in fit.params and "a:l/m" in fit.params
    assert_allclose(model.fit(cov_type="jackknife").bse, fit.bse, rtol=0.06)
    new = pd.DataFrame({"x": [0.0, 1.0]})
    means = fit.predict(new)
    assert_allclose(
        means.c, np.exp(fit.params["c:Intercept"] + new.x * fit.params["c:x"])
    )
    probabilities = fit.predict(new, which="prob")
    assert list(probabilities.columns.unique(0)) == ["a", "d"]
    joint = fit.predict(new, which="joint", pair=("a", "d")).to_numpy().reshape(2, 3, 2)
    assert_allclose(joint.sum(axis=2), probabilities["a"])
    assert_allclose(joint.sum(axis=1)[:, 1], means.d)
    effects = fit.get_margeff().summary_frame()["dy/dx"]
    seen = fit.predict().c[fit.resid.c.notna()]
    assert effects["c", "mean", "x"] == pytest.approx(fit.params["c:x"] * seen.mean())
    assert effects["a"].sum() == pytest.approx(0, abs=1e-8)
    draws = fit.simulate(rng=0)
    assert list(draws.a.cat.categories) == list("lmh") and draws.b.dtype == float
    assert fit.resid_pearson.std().between(0.8, 1.2).all()
    assert fit.wald_test_terms().table.df_constraint.tolist() == [3, 4]
    without = mixed_model(MIXED, data, df=6, formula="a + b + c + d ~ 1", specific=None)
    assert fit.compare_lr_test(without.fit(), "first-moment").df == 4
    fit.save(tmp_path / "fit", remove_data=True)
    loaded = fit.load(tmp_path / "fit")
    assert loaded.predict(new).equals(means) and str(loaded.summary()) == str(
        fit.summary()
    )
    assert repr(loaded.model.family) == repr(model.family)


def test_different_kinds_share_a_coefficient_only_by_a_constraint():
    kinds = ["poisson", "gamma"]
    data = draw(kinds, n=400)
    with pytest.raises(
        ValueError, match=r"different kinds.*'x'.*specific=.*'a:x = b:x'"
    ):
        mixed_model(kinds, data, specific="1")
    fit = mixed_model(kinds, data, specific="x", constraints="a:x = b:x").fit()
    assert (
        fit.params["a:x"]
        == fit.params["b:x"]
        == pytest.approx(0.4, abs=4 * fit.bse["a:x"])
    )
    assert {"a:Intercept", "b:Intercept"} < set(fit.params.index)


def test_seizure_counts_agree_with_gee(dataset):
    epil = dataset("MASS", "epil")
    formula = "y ~ lbase + trt + lage + V4"
    fit = CompositeLikelihoodModel.from_formula(
        formula,
        epil,
        groups="subject",
        time="period",
        family=Copula(NegativeBinomial()),
        terms="pairwise",
    ).fit()
    family = sm.families.NegativeBinomial(alpha=fit.params["alpha"])
    gee = sm.GEE.from_formula(
        formula, "subject", epil, family=family, cov_struct=sm.cov_struct.Exchangeable()
    ).fit()
    assert ((fit.params - gee.params) / gee.bse).abs().max() < 0.5
    assert_allclose(fit.bse[gee.params.index], gee.bse, rtol=0.2)


COUNTS = draw(["poisson"] * 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": Copula(dict.fromkeys("abc", POISSON))}, "'d' has no margin"),
        (
            {"family": Copula(dict.fromkeys("abcde", POISSON))},
            "margin for 'e', which is not",
        ),
        ({"data": COUNTS.assign(c=COUNTS.c / 2)}, "whole number.*'c'.*exposure="),
        ({"data": COUNTS.assign(c=COUNTS.c - 1)}, "values from 0.*'c'"),
        (
            {"data": COUNTS / 2 % 1, "family": Copula(sm.families.Binomial())},
            "whole number.*trials=",
        ),
        (
            {"data": COUNTS / 2, "family": NegativeBinomial(), "terms": "marginal"},
            "whole number",
        ),
        ({"family": POISSON}, "margin of families.Copula"),
        ({"df": 4, "terms": "marginal"}, "nothing about the copula's df"),
        ({"terms": "conditional"}, "no conditional terms"),
        (
            {
                "family": Copula(dict.fromkeys("abc", POISSON) | {"d": Gaussian()}),
                "exposure": 2,
            },
            "log link, for every response",
        ),
    ],
)
def test_bad_models(options, message):
    with pytest.raises(ValueError, match=message):
        alike_model("poisson", **{"data": COUNTS} | options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([sm.families.Poisson], "add the parentheses"),
        (["poisson"], "cannot be the margin"),
        ([families.Ising()], "cannot be the margin"),
        ([sm.families.InverseGaussian()], "cannot be the margin"),
        ([{}], "at least one response"),
        ([Gaussian(correlation="ar1")], "Give correlation= to the Copula"),
        ([POISSON, "ar2"], "'ar2' is not an option"),
        ([POISSON, "ar1", 0.5], "df must be at least 1"),
        ([POISSON, "ar1", "8"], "df must be a positive number"),
    ],
)
def test_bad_copulas(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Copula(*arguments)


def test_what_mixed_margins_cannot_do():
    kinds = ["binomial", "gaussian", "poisson", "poisson"]
    wide = draw(kinds)
    with pytest.raises(ValueError, match="'b', which is not Binomial"):
        mixed_model(kinds, wide, trials={"a": 5, "b": 2})
    long = {"formula": "y ~ x", "groups": "id", "time": "visit"}
    with pytest.raises(ValueError, match="only some margins"):
        mixed_model(kinds, to_long(wide), trials=5, **long)
    with pytest.raises(ValueError, match="averaged over the responses"):
        mixed_model(MIXED, to_long(draw(MIXED)), **long).fit().get_margeff()
