"""Rows of one response in groups of unequal sizes, and their pairs by brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
from copulas import MARGINS
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel, families


def draw(kind="gaussian", seed=0, sizes=None, rho=0.4):
    """Shuffled rows, with whole days, continuous times, sites and a nested level."""
    rng = np.random.default_rng(seed)
    sizes = np.resize([1, 2, 3, 4, 6, 9], 36) if sizes is None else np.asarray(sizes)
    g = np.repeat(np.arange(len(sizes)), sizes)
    n = len(g)
    data = pd.DataFrame({"g": g, "x": rng.standard_normal(n)})
    data["visit"] = data.groupby("g").cumcount()
    data["day"] = data.assign(gap=rng.integers(1, 4, n)).groupby("g").gap.cumsum()
    data["t"] = data.day + rng.uniform(0, 0.5, n)
    data["east"], data["north"] = rng.uniform(0, 3, (2, n))
    data["pupil"] = data.visit // 2
    data["z"] = rng.standard_normal(len(sizes))[g]
    data["w"] = rng.uniform(1, 3, len(sizes))[g]
    data["region"] = g // 2
    latent = np.sqrt(rho) * rng.standard_normal(len(sizes))[g]
    latent += (
        np.sqrt(0.2) * rng.standard_normal((len(sizes), sizes.max()))[g, data.pupil]
    )
    latent += np.sqrt(0.8 - rho) * rng.standard_normal(n)
    margin = MARGINS[kind]
    distribution = margin.distribution(data.x.to_numpy(), *margin.truth.values())
    data["y"] = distribution.ppf(stats.norm.cdf(latent))
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


def model_of(
    data, kind="gaussian", correlation="exchangeable", formula="y ~ x", **options
):
    margin = MARGINS[kind]
    defaults = {
        "family": families.Copula(margin.family, correlation),
        "terms": "pairwise",
        "groups": "g",
        "trials": margin.trials,
    }
    return CompositeLikelihoodModel.from_formula(formula, data, **defaults | options)


def every_pair(data):
    """The labels of each pair's rows."""
    groups = data.groupby("g").groups.values()
    return np.array([pair for rows in groups for pair in combinations(rows, 2)]).T


def normal_log_likelihood(data, params, a, b, rho, weights=None):
    """The listed pairs over n - 1, and the lone rows' margins."""
    sizes = data.groupby("g").y.transform("size").to_numpy()
    weights = np.ones(len(data)) if weights is None else np.asarray(weights)
    sd = np.sqrt(params["scale"])
    e = (data.y - params["Intercept"] - params["x"] * data.x).to_numpy()
    margins = stats.norm.logpdf(e, 0, sd)
    given = stats.norm.logpdf(e[b], rho * e[a], sd * np.sqrt(1 - rho**2))
    pairs = weights[b] * (margins[a] + given) / (sizes[a] - 1)
    return pairs.sum() + (weights * margins)[sizes == 1].sum()
