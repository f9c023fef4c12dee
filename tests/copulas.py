"""Margins and copulas written with SciPy alone, to draw from and to compare with."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm
from cases import NAMES, exchangeable, normals
from scipy import special, stats

from statsmodels_cl import CompositeLikelihoodModel, families


class Cumulative:
    def __init__(self, link, eta, thresholds):
        self.link, self.eta, self.thresholds = link, eta, thresholds

    def cdf(self, y):
        return self.link.cdf(
            np.r_[-np.inf, self.thresholds, np.inf][y.astype(int) + 1] - self.eta
        )

    def ppf(self, u):
        return np.digitize(self.link.ppf(u) + self.eta, self.thresholds)


@dataclass
class Margin:
    family: object
    truth: dict
    distribution: object  # of x and the values of `truth`
    is_discrete: bool = True
    trials: int | None = None
    limits: tuple | None = None


class WithZeros:
    def __init__(self, count, logit):
        self.count, self.share = count, special.expit(logit)

    def cdf(self, y):
        return (y >= 0) * self.share + (1 - self.share) * self.count.cdf(y)

    def ppf(self, u):
        return self.count.ppf(((u - self.share) / (1 - self.share)).clip(1e-300))


def nbinom(mean, alpha):
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * mean))


LINE = {"Intercept": 0.6, "x": 0.4}
CUTS = {"x": 0.4, "0/1": -0.5, "1/2": 0.6}
MARGINS = {
    "gaussian": Margin(
        families.Gaussian(),
        LINE | {"scale": 2.0},
        lambda x, a, b, v: stats.norm(a + b * x, np.sqrt(v)),
        is_discrete=False,
    ),
    "gamma": Margin(
        sm.families.Gamma(sm.families.links.Log()),
        LINE | {"scale": 0.4},
        lambda x, a, b, v: stats.gamma(1 / v, scale=v * np.exp(a + b * x)),
        is_discrete=False,
    ),
    "probit": Margin(
        families.Ordinal(), CUTS, lambda x, b, *t: Cumulative(stats.norm, b * x, t)
    ),
    "logit": Margin(
        families.Ordinal("logit"),
        CUTS,
        lambda x, b, *t: Cumulative(stats.logistic, b * x, t),
    ),
    "bernoulli": Margin(
        sm.families.Binomial(),
        LINE,
        lambda x, a, b: stats.bernoulli(special.expit(a + b * x)),
    ),
    "binomial": Margin(
        sm.families.Binomial(sm.families.links.CLogLog()),
        {"Intercept": -0.6, "x": 0.4},
        lambda x, a, b: stats.binom(5, -np.expm1(-np.exp(a + b * x))),
        trials=5,
    ),
    "poisson": Margin(
        sm.families.Poisson(), LINE, lambda x, a, b: stats.poisson(np.exp(a + b * x))
    ),
    "known alpha": Margin(
        sm.families.NegativeBinomial(alpha=0.7),
        LINE,
        lambda x, a, b: nbinom(np.exp(a + b * x), 0.7),
    ),
    "negative binomial": Margin(
        families.NegativeBinomial(),
        LINE | {"alpha": 0.7},
        lambda x, a, b, alpha: nbinom(np.exp(a + b * x), alpha),
    ),
}


def draw(kinds, seed=0, n=150, df=None, missing=0.0):
    """Responses a, b, ... with these margins and a latent correlation of a half."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n)
    latent = normals(rng, n, exchangeable(len(kinds), 0.5))
    uniforms = stats.norm.cdf(latent)
    if df is not None:
        uniforms = stats.t.cdf(latent / np.sqrt(rng.chisquare(df, (n, 1)) / df), df)
    table = pd.DataFrame(
        {
            name: MARGINS[kind].distribution(x, *MARGINS[kind].truth.values()).ppf(u)
            for name, kind, u in zip(NAMES, kinds, uniforms.T)
        }
    )
    return table.mask(rng.random(table.shape) < missing).assign(x=x)


def mixed_model(kinds, data, df=None, **options):
    margins = {name: MARGINS[kind] for name, kind in zip(NAMES, kinds)}
    trials = {
        name: margin.trials or 1
        for name, margin in margins.items()
        if isinstance(margin.family, sm.families.Binomial)
    }
    defaults = {
        "family": families.Copula({n: m.family for n, m in margins.items()}, df=df),
        "terms": "pairwise",
        "specific": "1 + x",
        "trials": trials if "binomial" in kinds else None,
    }
    formula = options.pop("formula", " + ".join(margins) + " ~ x")
    return CompositeLikelihoodModel.from_formula(formula, data, **defaults | options)


def alike_model(kind, data, df=None, formula="a + b + c + d ~ x", **options):
    margin = MARGINS[kind]
    defaults = {
        "family": families.Copula(margin.family, df=df),
        "terms": "pairwise",
        "trials": margin.trials,
    }
    return CompositeLikelihoodModel.from_formula(formula, data, **defaults | options)


def joint_log_likelihood(kinds, data, params, df=None):
    """Of two responses, as the copula's density summed or integrated over each."""
    latent = stats.norm if df is None else stats.t(df)
    rho = params["rho"]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    points, masses = [], []
    for name, kind in zip(NAMES, kinds):
        margin = MARGINS[kind]
        own = [params[f"{name}:{key}"] for key in margin.truth]
        x = data[f"x_{name}" if f"x_{name}" in data else "x"]
        distribution = margin.distribution(x.to_numpy(), *own)
        y = data[name].to_numpy()
        if margin.is_discrete:
            # On the scale of asinh(z), where even the t has light tails.
            ends = [np.arcsinh(latent.ppf(distribution.cdf(v))) for v in (y - 1, y)]
            low, high = np.clip(ends, *np.arcsinh(latent.ppf([1e-12, 1 - 1e-12])))[
                ..., None
            ]
            angle = low + (high - low) * (nodes + 1) / 2
            points.append(np.sinh(angle))
            masses.append((high - low) / 2 * weights * np.cosh(angle))
        else:
            z = latent.ppf(distribution.cdf(y))
            points.append(z[:, None])
            masses.append((distribution.pdf(y) / latent.pdf(z))[:, None])
    h, k = points[0][:, :, None], points[1][:, None]
    distance = (h**2 - 2 * rho * h * k + k**2) / (1 - rho**2)
    kernel = (
        np.exp(-distance / 2) if df is None else (1 + distance / df) ** (-df / 2 - 1)
    )
    density = kernel / (2 * np.pi * np.sqrt(1 - rho**2))
    return np.log(np.einsum("nab,na,nb->n", density, *masses))
