"""Rows in groups against an independent pairwise fit, and beside lme4, geepack and ordinal."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.correlations import RandomIntercepts
from statsmodels_cl.families import Copula, Gaussian, Ordinal

R = json.loads((Path(__file__).parent / "groups.json").read_text())


def values(named):
    return np.array(list(named.values()))


def fit(formula, data, groups, family=None, **options):
    return CompositeLikelihoodModel.from_formula(
        formula, data, groups=groups, family=family, terms="pairwise", **options
    ).fit()


@pytest.mark.parametrize(("weight", "size_weights"), [("1", False), ("1/(n-1)", None)])
def test_pupils_in_schools(dataset, weight, size_weights):
    formula = "MathAch ~ SES + MEANSES + I(1 * (Minority == 'Yes')) + I(1 * (Sex == 'Female'))"
    found = fit(
        formula, dataset("nlme", "MathAchieve"), "School", size_weights=size_weights
    )
    expected = R["MathAchieve"][weight]
    assert_allclose(found.params, values(expected["estimates"]), atol=1e-6)
    assert_allclose(found.bse, values(expected["se"]), atol=1e-6)
    assert found.llf == pytest.approx(expected["loglik"], rel=1e-10)


@pytest.mark.parametrize("rival", ["glmer", "geeglm"])
def test_women_in_districts_within_one_error(dataset, rival):
    link = sm.families.links.Probit() if rival == "glmer" else sm.families.links.Logit()
    formula = "use ~ I(age / 10) + I((age / 10) ** 2) + I(1 * (urban == 'Y'))"
    formula += " + I(1 * (livch != '0'))"
    data = dataset("mlmRev", "Contraception")
    found = fit(formula, data, "district", Copula(sm.families.Binomial(link)))
    expected = np.concatenate([values(own) for own in R[rival].values()])
    size = 6 if rival == "glmer" else 5
    assert (np.abs(found.params[:size] - expected[:size]) < found.bse[:size]).all()


def test_soup_beside_clmm(dataset):
    found = fit("SURENESS ~ PROD", dataset("ordinal", "soup"), "RESP", Ordinal())
    total = 1 + R["clmm"]["variance"]
    expected = np.r_[
        np.roll(values(R["clmm"]["fixed"]), 1) / np.sqrt(total), 1 - 1 / total
    ]
    assert (np.abs(found.params - expected) < 0.2 * found.bse).all()


def test_years_in_children_in_schools_beside_lmer(dataset):
    family = Gaussian(correlation=RandomIntercepts("childid", "schoolid"))
    formula = "math ~ year + black + hispanic + I(lowinc / 100)"
    found = fit(formula, dataset("mlmRev", "egsingle"), "schoolid", family)
    variances = values(R["lmer"]["variances"])
    shares = variances[:2] / variances.sum()
    expected = np.r_[values(R["lmer"]["fixed"]), variances.sum(), shares]
    assert (np.abs(found.params - expected) < 1.2 * found.bse).all()
