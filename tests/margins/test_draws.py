"""What simulate() draws, against SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from copulas import MARGINS, alike_model, draw, mixed_model
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel

N = 20_000
LEVEL = 1e-5  # for each of some forty tests


def drawn(kind, df=None, terms="pairwise"):
    """At the true parameters, with a latent correlation of a half."""
    margin = MARGINS[kind]
    data = draw([kind] * 2, n=N, df=df)
    family = {} if terms == "pairwise" else {"family": margin.family}
    model = alike_model(kind, data, df, "a + b ~ x", terms=terms, **family)
    truth = margin.truth | {"rho": 0.5}
    params = np.array([truth[name.split(":")[-1]] for name in model.param_names])
    y = model._problem.likelihood.simulate(params, np.random.default_rng(1))
    distribution = margin.distribution(data.x.to_numpy(), *margin.truth.values())
    return y, data, distribution


def uniforms(y, kind, distribution):
    """A discrete response is spread evenly over its step of F."""
    above = distribution.cdf(y)
    if not MARGINS[kind].is_discrete:
        return above
    below = distribution.cdf(y - 1)
    return below + (above - below) * np.random.default_rng(2).random(y.shape)


@pytest.mark.parametrize("terms", ["marginal", "pairwise"])
@pytest.mark.parametrize("kind", MARGINS)
def test_each_margin_has_its_distribution(kind, terms):
    y, _, distribution = drawn(kind, terms=terms)
    assert stats.kstest(uniforms(y[1], kind, distribution), "uniform").pvalue > LEVEL


@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize("kind", [k for k in MARGINS if k != "logit"])
def test_pairs_have_their_copula(kind, df):
    y, data, distribution = drawn(kind, df)
    edges = [0, 0.05, 0.3, 0.7, 0.95, 1.01]
    tables = [
        np.histogram2d(*uniforms(pair, kind, distribution), [edges] * 2)[0].ravel()
        for pair in (y, data[["a", "b"]].to_numpy().T)
    ]
    assert stats.chi2_contingency(tables).pvalue > LEVEL


@pytest.mark.parametrize("kind", MARGINS)
def test_each_margin_rises_with_its_latent_value(kind):
    """Two like margins that both fell with it would still have their correlation."""
    kinds = [kind, "gaussian"]
    data = draw(kinds, n=2000)
    drawn = mixed_model(kinds, data).fit().simulate(0)
    assert drawn.a.corr(drawn.b) == pytest.approx(data.a.corr(data.b), abs=0.08)


def test_a_fit_draws_from_its_estimate():
    fit = alike_model("gamma", draw(["gamma"] * 4, n=2000)).fit()
    again = pd.concat([fit.simulate(0), pd.Series(fit.exog[:, 1], name="x")], axis=1)
    refit = CompositeLikelihoodModel.from_formula(
        fit.model.formula, again, family=fit.model.family, terms="pairwise"
    ).fit()
    assert (np.abs(refit.params - fit.params) < 4 * fit.bse).all()
