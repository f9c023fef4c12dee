"""Sequential terms against the full likelihoods of nlme's gls and lme4's lmer."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.correlations import Exponential, RandomIntercepts
from statsmodels_cl.families import Gaussian

R = json.loads((Path(__file__).parent / "likelihoods.json").read_text())
BILIRUBIN = "np.log(bili) ~ years + trt + I(1 * (sex == 'f')) + I((age - 50) / 10)"


def check(name, formula, data, correlation, scale="common", **options):
    fit = CompositeLikelihoodModel.from_formula(
        formula,
        data,
        family=Gaussian(scale, correlation),
        terms="sequential",
        **options,
    ).fit()
    assert_allclose(fit.params, R[name]["estimates"], rtol=1e-5, atol=1e-6)
    assert fit.llf == pytest.approx(R[name]["loglik"], abs=1e-6)


@pytest.mark.parametrize("neighbors", [None, 1])
@pytest.mark.parametrize("layout", ["time", "coords"])
def test_rats_at_uneven_times(dataset, layout, neighbors):
    options = {"groups": "Rat", layout: "Time", "neighbors": neighbors}
    rats = dataset("nlme", "BodyWeight")
    check("BodyWeight", "weight ~ Time * C(Diet)", rats, "ar1", **options)


@pytest.mark.parametrize(
    ("name", "correlation"),
    [("pbcseq", "ar1"), ("pbcseq with a nugget", Exponential(nugget=True))],
)
def test_patients_at_their_own_times(dataset, name, correlation):
    data = dataset("survival", "pbcseq")
    data["years"] = data.day / 365.25
    check(name, BILIRUBIN, data, correlation, groups="id", coords="years")


def test_pupils_in_schools(dataset):
    formula = "MathAch ~ SES + MEANSES + I(1 * (Minority == 'Yes')) + I(1 * (Sex == 'Female'))"
    pupils = dataset("nlme", "MathAchieve")
    check("MathAchieve", formula, pupils, "exchangeable", groups="School")


@pytest.mark.slow
def test_years_in_children_in_schools(dataset):
    formula = "math ~ year + black + hispanic + I(lowinc / 100)"
    levels = RandomIntercepts("childid", "schoolid")
    check("egsingle", formula, dataset("mlmRev", "egsingle"), levels, groups="schoolid")


def test_the_mixed_model_for_repeated_measures(dataset):
    wide = dataset("HSAUR", "BtheB").rename(columns={"bdi.pre": "baseline"})
    visits = wide.filter(like="bdi.").columns
    data = wide.melt(["rownames", "treatment", "baseline"], visits, "visit", "score")
    assert np.isnan(data.score).sum() == 120
    formula = "score ~ treatment * visit + baseline"
    options = {"groups": "rownames", "time": "visit"}
    check("BtheB", formula, data, "unstructured", "separate", **options)
