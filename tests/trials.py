"""Trials in which patients leave, as long tables."""

import numpy as np
import pandas as pd
from copulas import MARGINS
from scipy import special, stats

from statsmodels_cl import CompositeLikelihoodModel, families

VISITS = np.array([0, 1, 3, 4])


def trial(kind="gaussian", n=120, seed=0, slopes=(0.2, 0.9)):
    """Every scheduled row, with NaN once a patient has left.

    The log-odds of leaving rise with the standardised last response, by a slope for each arm.
    """
    rng = np.random.default_rng(seed)
    shape = n, len(VISITS)
    arm = np.arange(n)[:, None] % 2
    x = rng.standard_normal(shape)
    latent = np.sqrt(0.6) * rng.normal(size=(n, 1)) + np.sqrt(0.4) * rng.normal(
        size=shape
    )
    margin = MARGINS[kind]
    y = margin.distribution(x, *margin.truth.values()).ppf(stats.norm.cdf(latent))
    odds = -1.7 + 0.4 * arm + np.take(slopes, arm) * (y - y.mean()) / y.std()
    stays = np.minimum.accumulate(rng.random(shape) > special.expit(odds), axis=1)
    y = np.where(np.c_[np.ones(n), stays[:, :-1]], y, np.nan)
    columns = {"id": np.arange(n)[:, None], "month": VISITS, "arm": arm, "x": x, "y": y}
    return pd.DataFrame(
        {name: np.broadcast_to(own, shape).ravel() for name, own in columns.items()}
    )


def model_of(data, kind="gaussian", formula="y ~ x + arm", **options):
    margin = MARGINS[kind]
    family = families.Copula(margin.family)
    defaults = {
        "family": families.Gaussian() if kind == "gaussian" else family,
        "terms": "marginal+pairwise",
        "groups": "id",
        "time": "month",
        "trials": margin.trials,
    }
    return CompositeLikelihoodModel.from_formula(formula, data, **defaults | options)


def as_wide(data):
    wide = data.pivot(index=["id", "arm"], columns="month", values="y")
    return wide.add_prefix("y").reset_index()


def notes(fit):
    return " ".join(fit.summary().extra_txt.split())
