"""One series, field or crossed design, with its correlations as a dense matrix."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from copulas import MARGINS
from scipy import stats
from scipy.spatial.distance import cdist

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.correlations import Exponential, Matern, RandomIntercepts

SITES = ["east", "north"]


@dataclass
class Layout:
    structure: object
    options: dict
    truth: dict
    between: (
        object  # the correlations of two tables' distinct rows, given `truth`'s values
    )

    def matrix(self, data, values=None):
        values = self.truth.values() if values is None else values
        matrix = self.between(data, data, *values)
        np.fill_diagonal(matrix, 1)
        return matrix


def apart(a, b, columns=SITES):
    return cdist(a[columns], b[columns])


def _smooth(a, b, range_, nugget):
    t = apart(a, b) / range_
    return (1 - nugget) * (1 + t) * np.exp(-t)


def _shares(a, b, rater, item):
    return rater * (apart(a, b, ["rater"]) == 0) + item * (apart(a, b, ["item"]) == 0)


LAYOUTS = {
    "series": Layout(
        "ar1", {"coords": "t"}, {"rho": 0.6}, lambda a, b, r: r ** apart(a, b, ["t"])
    ),
    "field": Layout(
        Exponential(nugget=True),
        {"coords": SITES},
        {"range": 1.5, "nugget": 0.25},
        lambda a, b, r, nugget: (1 - nugget) * np.exp(-apart(a, b) / r),
    ),
    "smooth field": Layout(
        Matern(nu=1.5, nugget=True),
        {"coords": SITES},
        {"range": 0.8, "nugget": 0.25},
        _smooth,
    ),
    "crossed": Layout(
        RandomIntercepts("rater", "item"),
        {},
        {"rho[rater]": 0.3, "rho[item]": 0.25},
        _shares,
    ),
}


def distribution(kind, data, values=None):
    margin = MARGINS[kind]
    values = margin.truth.values() if values is None else values
    return margin.distribution(data.x.to_numpy(), *values)


def draw(layout="field", kind="gaussian", n=150, seed=0):
    """Shuffled rows, with gaps in time, sites of unit density, and repeated ratings."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(0, np.sqrt(n), (n, 2)), columns=SITES)
    data["t"] = rng.permutation(rng.choice([1, 1, 1, 2], n).cumsum())
    data["rater"], data["item"] = rng.integers(0, int(np.sqrt(n)) + 2, (2, n))
    data["x"] = rng.standard_normal(n)
    z = np.linalg.cholesky(LAYOUTS[layout].matrix(data)) @ rng.standard_normal(n)
    return data.assign(y=distribution(kind, data).ppf(stats.norm.cdf(z)))


def model_of(data, layout="field", kind="gaussian", formula="y ~ x", **options):
    margin = MARGINS[kind]
    structure = options.pop("correlation", LAYOUTS[layout].structure)
    family = families.Copula(margin.family, structure)
    if kind == "gaussian":
        family = families.Gaussian(correlation=structure)
    defaults = {"family": family, "terms": "pairwise", "trials": margin.trials}
    options = defaults | LAYOUTS[layout].options | options
    return CompositeLikelihoodModel.from_formula(formula, data, **options)


def residuals(data, params):
    return (data.y - params["Intercept"] - params["x"] * data.x).to_numpy()
