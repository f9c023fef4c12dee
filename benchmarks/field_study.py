"""One series, field or crossed design: coverage, efficiency and prediction.

python benchmarks/field_study.py PART [--samples N] [--seed S] [--only TEXT]

The data come from dense matrices that are built here, and not from the package.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.correlations import Exponential, RandomIntercepts
from statsmodels_cl.exceptions import EstimationError
from statsmodels_cl.families import Copula, Gaussian

SEED = 2512  # of the published study; the methods were developed on other seeds
NUGGET = 0.2
MEAN = {"Intercept": 0.3, "x": 0.5}
PROBIT = sm.families.Binomial(sm.families.links.Probit())
PAIRS = {"terms": "pairwise", "neighbors": 10}
SITES = ["east", "north"]


def family_of(margin: str, correlation):
    if margin == "normal":
        return Gaussian(correlation=correlation)
    return Copula(PROBIT if margin == "binary" else sm.families.Poisson(), correlation)


def with_responses(
    rng: np.random.Generator, data: pd.DataFrame, margin: str, z: np.ndarray
) -> pd.DataFrame:
    """The covariate x is rough: independent from row to row."""
    x = rng.standard_normal(len(z))
    eta = MEAN["Intercept"] + MEAN["x"] * x
    if margin == "count":
        return data.assign(x=x, y=stats.poisson.ppf(special.ndtr(z), np.exp(eta)))
    return data.assign(x=x, y=eta + z if margin == "normal" else 1.0 * (eta + z > 0))


def correlations(a: np.ndarray, b: np.ndarray, range_: float) -> np.ndarray:
    apart = cdist(a, b)
    return np.where(apart == 0, 1, (1 - NUGGET) * np.exp(-apart / range_))


def field(rng: np.random.Generator, margin: str, n: int, range_: float):
    """Random sites on the unit square."""
    sites = rng.random((n, 2))
    root = np.linalg.cholesky(correlations(sites, sites, range_))
    data = pd.DataFrame(sites, columns=SITES)
    data = with_responses(rng, data, margin, root @ rng.standard_normal(n))
    options = {"coords": SITES, "family": family_of(margin, Exponential(nugget=True))}
    return data, options, {"range": range_}


def series(rng: np.random.Generator, margin: str, n: int = 300, rho: float = 0.6):
    z = np.linalg.cholesky(linalg.toeplitz(rho ** np.arange(n))) @ rng.standard_normal(
        n
    )
    data = with_responses(rng, pd.DataFrame({"t": range(n)}), margin, z)
    return data, {"coords": "t", "family": family_of(margin, "ar1")}, {"rho": rho}


def crossed(rng: np.random.Generator, margin: str):
    """Each of 80 raters sees each of 50 items with a chance of 0.3."""
    rater, item = np.nonzero(rng.random((80, 50)) < 0.3)
    z = np.sqrt(0.3) * rng.standard_normal(80)[rater]
    z += np.sqrt(0.2) * rng.standard_normal(50)[item]
    z += np.sqrt(0.5) * rng.standard_normal(len(z))
    data = with_responses(rng, pd.DataFrame({"rater": rater, "item": item}), margin, z)
    family = family_of(margin, RandomIntercepts("rater", "item"))
    return data, {"family": family}, {"rho[rater]": 0.3}


def covered(rng: np.random.Generator, design, terms: dict, run=None) -> dict:
    data, options, dependence = design(rng)
    model = CompositeLikelihoodModel.from_formula("y ~ x", data, **options, **terms)
    try:
        fit = model.fit() if run is None else run(model)
    except EstimationError:
        return {"failed": True}
    truth = pd.Series(MEAN | dependence)
    low, high = fit.conf_int().loc[truth.index].to_numpy().T
    summary = str(fit.summary())
    warnings_ = {
        "warns of the range": "too long" in summary,
        "of anything else": summary.count("Warning") > ("too long" in summary),
    }
    return {**((low < truth) & (truth < high)), **warnings_, "failed": False}


def report_coverage(found: pd.DataFrame) -> str:
    failed = found.pop("failed")
    shares = 100 * found[~failed].astype(float).mean()
    listed = " | ".join(f"{name} {share:.1f}" for name, share in shares.items())
    return f"{listed} | no estimate in {failed.sum()}"


def in_blocks(model, cov_type: str, count: int):
    size = model.nobs // count
    return model.fit(cov_type=cov_type, cov_kwds={"block": True, "delete": size})


def normal_field(range_: float):
    return partial(field, margin="normal", n=400, range_=range_)


def selected(model):
    return model.select(target="x", weighting="real", rng=0)


LAGS = {"terms": "pairwise", "neighbors": 3}
FULL = {"terms": "sequential"}
COVERAGE = {
    "normal field, pairs": (normal_field(0.05), PAIRS),
    "normal field, the MLE": (normal_field(0.05), FULL),
    "normal field, 3 neighbours in sequence": (
        normal_field(0.05),
        FULL | {"neighbors": 3},
    ),
    "normal field, selected": (
        normal_field(0.05),
        PAIRS | {"terms": "marginal+pairwise"},
        selected,
    ),
    "normal field, 16 blocks": (
        normal_field(0.05),
        PAIRS,
        partial(in_blocks, cov_type="jackknife", count=16),
    ),
    "long range, pairs": (normal_field(0.3), PAIRS),
    "long range, 16 blocks": (
        normal_field(0.3),
        PAIRS,
        partial(in_blocks, cov_type="jackknife", count=16),
    ),
    "binary field": (partial(field, margin="binary", n=1000, range_=0.04), PAIRS),
    "count field": (partial(field, margin="count", n=600, range_=0.04), PAIRS),
    **{
        f"{margin} series": (partial(series, margin=margin), LAGS)
        for margin in ("normal", "binary", "count")
    },
    "count series, 10 blocks": (
        partial(series, margin="count"),
        LAGS,
        partial(in_blocks, cov_type="jackknife", count=10),
    ),
    **{
        f"{margin} crossed": (partial(crossed, margin=margin), {"terms": "pairwise"})
        for margin in ("normal", "binary")
    },
}

RANGE = 0.1
TRUTH = pd.Series(MEAN | {"scale": 1.0, "range": RANGE, "nugget": NUGGET})


def variances_of_the_mle(data: pd.DataFrame) -> pd.Series:
    """The inverse of Fisher's information at the truth."""
    sites = data[SITES].to_numpy()
    matrix = correlations(sites, sites, RANGE)
    shared = matrix - NUGGET * np.eye(len(data))
    inverse = np.linalg.inv(matrix)
    x = np.c_[np.ones(len(data)), data.x]
    by_range = shared * cdist(sites, sites) / RANGE**2
    by_nugget = np.eye(len(data)) - shared / (1 - NUGGET)
    moves = [np.eye(len(data)), inverse @ by_range, inverse @ by_nugget]
    of_others = [[(a * b.T).sum() / 2 for a in moves] for b in moves]
    information = linalg.block_diag(x.T @ inverse @ x, of_others)
    return pd.Series(np.diag(np.linalg.inv(information)), TRUTH.index)


def efficiency(
    rng: np.random.Generator, terms: dict, target: str | None = None
) -> dict:
    """Weights are chosen on a sample, and their variance is the exact one at the truth."""
    data, options, _ = field(rng, "normal", 2000, RANGE)
    model = CompositeLikelihoodModel.from_formula("y ~ x", data, **options, **terms)
    weights = None
    if target is not None:
        weights = model.select(target=target, weighting="real", rng=0).weights
    variances = variances_at_truth(model, weights)
    return {**(variances / variances_of_the_mle(data)), "kept all": all_ones(weights)}


def all_ones(weights) -> bool:
    return weights is None or bool((weights == 1).all())


def variances_at_truth(model, weights) -> pd.Series:
    """The tests check this exact sandwich against dense matrices."""
    weights = model.weights if weights is None else weights
    scores = model._problem.likelihood.model_scores(TRUTH.to_numpy())
    sensitivity, variability = scores.exact(weights.to_numpy())
    inverse = np.linalg.inv(sensitivity)
    return pd.Series(np.diag(inverse @ variability @ inverse), TRUTH.index)


def report_efficiency(found: pd.DataFrame) -> str:
    kept_all = found.pop("kept all").sum()
    listed = " | ".join(f"{name} {1 / own.mean():.3f}" for name, own in found.items())
    return f"{listed} | equal weights in {kept_all} of {len(found)}"


TWENTY = {"terms": "pairwise", "neighbors": 20}
BOTH = TWENTY | {"terms": "marginal+pairwise"}
EFFICIENCY = {
    "sequential, 30": (FULL | {"neighbors": 30},),
    "pairs, 20": (TWENTY,),
    "pairs, 20, selected for x": (TWENTY, "x"),
    "pairs, 20, selected for the range": (TWENTY, "range"),
    "margins and pairs, 20, selected for x": (BOTH, "x"),
    "margins and pairs, 20, selected for the range": (BOTH, "range"),
}


def kriging(rng: np.random.Generator, margin: str, n: int, terms: dict) -> dict:
    """Predict 200 sites that the fit has not seen."""
    data, options, _ = field(rng, margin, n + 200, RANGE)
    old, new = data[:n], data[n:]
    fit = CompositeLikelihoodModel.from_formula("y ~ x", old, **options, **terms).fit()
    frame = fit.get_prediction(new, which="conditional").summary_frame()
    is_inside = new.y.between(frame.obs_ci_lower, frame.obs_ci_upper)
    rival = fit.predict(new)
    if margin == "normal":  # all rows, with the true parameters
        sites = old[SITES].to_numpy()
        residuals = old.y - MEAN["Intercept"] - MEAN["x"] * old.x
        weights = np.linalg.solve(correlations(sites, sites, RANGE), residuals)
        rival = correlations(new[SITES].to_numpy(), sites, RANGE) @ weights
        rival += MEAN["Intercept"] + MEAN["x"] * new.x
    return {
        "ours": ((new.y - frame["mean"]) ** 2).mean(),
        "rival": ((new.y - rival) ** 2).mean(),
        "covered": is_inside.mean(),
    }


def report_kriging(found: pd.DataFrame) -> str:
    means = found.mean()
    return (
        f"squared error over the rival's {means.ours / means.rival:.4f} | "
        f"new rows covered {100 * means.covered:.1f}"
    )


KRIGING = {
    "normal, 2,000 sites, against dense kriging": (
        "normal",
        2000,
        FULL | {"neighbors": 30},
    ),
    "normal, 3,000 sites, against dense kriging": (
        "normal",
        3000,
        FULL | {"neighbors": 30},
    ),
    "counts, 600 sites, against the marginal mean": ("count", 600, PAIRS),
}

# The study, its designs, its report, and the samples of the published run.
PARTS = {
    "coverage": (covered, COVERAGE, report_coverage, 500),
    "efficiency": (efficiency, EFFICIENCY, report_efficiency, 12),
    "kriging": (kriging, KRIGING, report_kriging, 12),
}


def quietly(study: Callable[..., dict], seed: np.random.SeedSequence, design: tuple):
    warnings.simplefilter("ignore")
    return study(np.random.default_rng(seed), *design)


def run(part: str, samples: int | None, seed: int, only: str) -> None:
    study, designs, report, published = PARTS[part]
    # Every design has the same seeds, so that methods meet the same samples.
    seeds = np.random.SeedSequence(seed).spawn(samples or published)
    for name, design in designs.items():
        if only in name:
            found = Parallel(-1)(
                delayed(quietly)(study, each, design) for each in seeds
            )
            print(f"{name} | {report(pd.DataFrame(found))}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--samples", type=int, help="for each design")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument(
        "--only", default="", help="the designs with this in their name"
    )
    arguments = parser.parse_args()
    run(arguments.part, arguments.samples, arguments.seed, arguments.only)
