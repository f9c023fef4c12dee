"""Coverage and the size of joint tests with few, or unequal, groups.

python benchmarks/few_groups_study.py PART [--samples N] [--seed S] [--only TEXT]

`coverage` has the jackknife's intervals for the treatment, beside those on units less
coefficients. `joint` has F tests at 5%. `sandwich` has the default's intervals, by their
degrees of freedom: it is the ground for the summary's advice.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from dropout_study import responses
from joblib import Parallel, delayed
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.exceptions import EstimationError
from statsmodels_cl.families import Copula, Gaussian

SEED = 1225  # of the published study; the rule was developed on other seeds
RHO = 0.1
EFFECT = 0.3
FAMILIES = {
    "normal": Gaussian(),
    "logit": Copula(sm.families.Binomial()),
    "Poisson": Copula(sm.families.Poisson()),
}


def stepped_wedge(clusters: int = 12, periods: int = 10) -> pd.DataFrame:
    """Three patients in each cluster and period."""
    k, period, _ = np.indices((clusters, periods, 3)).reshape(3, -1)
    treated = period > k * (periods - 1) // clusters
    return pd.DataFrame({"k": k, "period": period, "x": 1 * treated})


def parallel(sizes: np.ndarray, arms: np.ndarray) -> pd.DataFrame:
    k = np.repeat(np.arange(len(sizes)), sizes)
    return pd.DataFrame({"k": k, "x": arms[k]})


UNEQUAL = np.geomspace(5, 150, 10).round().astype(int)
DESIGNS = {
    "stepped wedge": (stepped_wedge(), "y ~ x + C(period)"),
    "10 clusters of 5 to 150": (parallel(UNEQUAL, np.arange(10) % 2), "y ~ x"),
    "3 of 20 treated": (parallel(np.full(20, 10), 1 * (np.arange(20) < 3)), "y ~ x"),
}


def model_of(design, formula, margin, terms, rng, effect=EFFECT):
    shared = rng.standard_normal(design.k.max() + 1)[design.k]
    z = np.sqrt(RHO) * shared + np.sqrt(1 - RHO) * rng.standard_normal(len(design))
    data = design.assign(y=responses(margin, effect * design.x.to_numpy(), z))
    return CompositeLikelihoodModel.from_formula(
        formula, data, groups="k", family=FAMILIES[margin], terms=terms
    )


def coverage(design, formula, margin, terms, rng) -> dict:
    fit = model_of(design, formula, margin, terms, rng).fit(cov_type="jackknife")
    low, high = fit.conf_int().loc["x"]
    plain = stats.t.isf(0.025, fit.df_resid) * fit.bse["x"]
    return {
        "df": fit.df_params["x"],
        "covers": 100 * (low < EFFECT < high),
        "on units less coefficients": 100 * (abs(fit.params["x"] - EFFECT) < plain),
    }


def joint(design, formula, term, rng) -> dict:
    fit = model_of(design, formula, "normal", "marginal", rng, 0).fit(None, "jackknife")
    test = fit.wald_test_terms().table.loc[term]
    plain = stats.f.sf(test.statistic, test.df_constraint, fit.df_resid)
    return {
        "df": test.df_denom,
        "rejects": 100 * (test.pvalue < 0.05),
        "on units less coefficients": 100 * (plain < 0.05),
    }


def sandwich(design, rng) -> dict:
    fit = model_of(design, "y ~ x", "normal", "marginal", rng).fit()
    low, high = fit.conf_int().loc["x"]
    advised = "prefer cov_type='jackknife'" in fit.summary().extra_txt
    fit.use_t = True
    return {
        "df": fit.df_params["x"],
        "covers": 100 * (low < EFFECT < high),
        "advised": 100 * advised,
    }


def arms_of(*counts: int) -> pd.DataFrame:
    """Groups of five, with so many groups in each arm."""
    return parallel(np.full(sum(counts), 5), np.repeat(range(len(counts)), counts))


PARTS = {
    "coverage": {
        f"{name}, {margin}, {terms}": partial(coverage, *design, margin, terms)
        for name, design in DESIGNS.items()
        for margin in FAMILIES
        for terms in ["marginal", "pairwise"] + ["sequential"] * (margin == "normal")
    },
    "joint": {
        "9 periods, 12 clusters": partial(
            joint, *DESIGNS["stepped wedge"], "C(period)"
        ),
        "4 arms of 5": partial(joint, arms_of(5, 5, 5, 5), "y ~ C(x)", "C(x)"),
        "arms of 4, 13, 13": partial(joint, arms_of(4, 13, 13), "y ~ C(x)", "C(x)"),
        "6 arms of 15": partial(joint, arms_of(*[15] * 6), "y ~ C(x)", "C(x)"),
    },
    "sandwich": {
        f"arms of {a} and {b}": partial(sandwich, arms_of(a, b))
        for a, b in [(2, 2), (10, 10), (10, 190), (25, 25), (110, 110)]
    },
}


def quietly(study, seed: np.random.SeedSequence) -> dict:
    warnings.simplefilter("ignore")
    try:
        return study(np.random.default_rng(seed)) | {"refused": 0}
    except EstimationError:
        return {"refused": 100}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--samples", type=int, default=1000, help="for each design")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--only", default="", help="the rows with this in their name")
    arguments = parser.parse_args()
    for name, study in PARTS[arguments.part].items():
        if arguments.only in name:
            sequence = np.random.SeedSequence([arguments.seed, *name.encode()])
            seeds = sequence.spawn(arguments.samples)
            found = Parallel(-1)(delayed(quietly)(study, each) for each in seeds)
            means = pd.DataFrame(found).mean().items()
            cells = (f"{key} {value:.1f}" for key, value in means)
            print(" | ".join([name, *cells]), flush=True)
