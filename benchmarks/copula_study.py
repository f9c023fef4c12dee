"""Coverage of pairwise models, their efficiency against GEE, and what a wrong copula costs.

python benchmarks/copula_study.py PART [--samples N] [--seed S]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs import exchangeable, normals
from joblib import Parallel, delayed
from scipy import special, stats

from statsmodels_cl import CompositeLikelihoodModel, correlations
from statsmodels_cl.families import Copula, Gaussian, NegativeBinomial, Ordinal

VISITS = 4
SLOPE = 0.4  # of both the arm and x, which varies within a unit
TRUTH = {"const": 0.3, "x1": SLOPE, "x2": SLOPE}
LOGIT = sm.families.Binomial()
POISSON = sm.families.Poisson()
MARGINS: dict[str, tuple[Any, Callable[..., np.ndarray]]] = {
    "Gaussian": (Gaussian(), lambda u, eta: stats.norm.ppf(u, eta)),
    "logit": (LOGIT, lambda u, eta: u > special.expit(-eta)),
    "Poisson": (POISSON, lambda u, eta: stats.poisson.ppf(u, np.exp(eta))),
    "negative binomial": (
        NegativeBinomial(),
        lambda u, eta: stats.nbinom.ppf(u, 2, 2 / (2 + np.exp(eta))),
    ),
    "gamma": (
        sm.families.Gamma(sm.families.links.Log()),
        lambda u, eta: stats.gamma.ppf(u, 3) * np.exp(eta) / 3,
    ),
    "ordinal logit": (
        Ordinal("logit", thresholds="common"),
        lambda u, eta: np.digitize(special.logit(u) + eta, [-0.5, 1]),
    ),
}


def design(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    arm = np.arange(n)[:, None] % 2 + np.zeros(VISITS)
    x = np.dstack([np.ones((n, VISITS)), arm, rng.standard_normal((n, VISITS))])
    return x, x @ list(TRUTH.values())


def uniforms(rng: np.random.Generator, n: int, df: int | None = None) -> np.ndarray:
    latent = normals(rng, n, exchangeable(VISITS, 0.6))
    if df is None:
        return stats.norm.cdf(latent)
    return stats.t.cdf(latent / np.sqrt(rng.chisquare(df, (n, 1)) / df), df)


def outcome(fit: Any, truth: dict[str, float]) -> pd.DataFrame:
    values = pd.Series(truth)
    low, high = fit.conf_int().loc[values.index].to_numpy().T
    error = fit.params[values.index] - values
    return pd.DataFrame({"error": error, "covered": (low < values) & (values < high)})


def gee(y: np.ndarray, x: np.ndarray, family: Any) -> Any:
    exog = pd.DataFrame(x.reshape(-1, 3), columns=["const", "x1", "x2"])
    units = np.repeat(np.arange(len(y)), y.shape[1])
    working = sm.cov_struct.Exchangeable()
    return sm.GEE(y.ravel() * 1.0, exog, units, family=family, cov_struct=working).fit()


def by_covariance(model: Any, truth: dict[str, float]) -> dict:
    return {
        name: outcome(model.fit(cov_type=name), truth)
        for name in ("sandwich", "jackknife")
    }


def own_model(margin: str, weighted: bool, rng: np.random.Generator) -> dict:
    family, quantile = MARGINS[margin]
    df = 8 if margin == "ordinal logit" else None
    x, eta = design(rng, 100)
    model = CompositeLikelihoodModel(
        quantile(uniforms(rng, 100, df), eta),
        x,
        family=Copula(family, df=df),
        terms="pairwise",
        sample_weights=rng.uniform(1, 3, 100) if weighted else None,
    )
    return by_covariance(model, {"x1": SLOPE, "x2": SLOPE, "rho": 0.6})


def mixed(rng: np.random.Generator) -> dict:
    names = ["Gaussian", "logit", "Poisson", "gamma"]
    x = pd.DataFrame({"const": 1.0, "x": rng.standard_normal(100)})
    draws = uniforms(rng, 100).T
    y = {n: MARGINS[n][1](u, 0.3 + SLOPE * x.x) for n, u in zip(names, draws)}
    family = Copula({n: MARGINS[n][0] for n in names}, correlations.Exchangeable())
    model = CompositeLikelihoodModel(
        y, x, family=family, terms="pairwise", specific="x"
    )
    return by_covariance(model, {f"{n}:x": SLOPE for n in names} | {"rho": 0.6})


def against_gee(
    y: np.ndarray, x: np.ndarray, family: Any, rng: np.random.Generator
) -> dict:
    model = CompositeLikelihoodModel(
        y, x, family=Copula(family), terms="marginal+pairwise"
    )
    chosen = model.select(weighting="real", rng=rng)
    fits = {"GEE": gee(y, x, family), "all terms": chosen.full, "real": chosen}
    return {name: outcome(fit, TRUTH) for name, fit in fits.items()}


def right_copula(margin: str, n: int, rng: np.random.Generator) -> dict:
    family, quantile = MARGINS[margin]
    x, eta = design(rng, n)
    return against_gee(quantile(uniforms(rng, n), eta), x, family, rng)


def random_intercept(rng: np.random.Generator) -> dict:
    """Wang and Louis's bridge distribution keeps the marginal model logistic."""
    x, eta = design(rng, 300)
    attenuation = 0.7
    angle = attenuation * np.pi * rng.random((300, 1))
    intercept = (
        np.log(np.sin(angle) / np.sin(attenuation * np.pi - angle)) / attenuation
    )
    y = rng.random(eta.shape) < special.expit(eta / attenuation + intercept)
    return against_gee(y, x, LOGIT, rng)


def gamma_frailty(family: Any, rng: np.random.Generator) -> dict:
    x, eta = design(rng, 300)
    y = rng.poisson(np.exp(eta) * rng.gamma(2, 1 / 2, (300, 1)))
    model = CompositeLikelihoodModel(y, x, family=Copula(family), terms="pairwise")
    fits = {"GEE": gee(y, x, POISSON), "pairs": model.fit()}
    return {name: outcome(fit, TRUTH) for name, fit in fits.items()}


PARTS: dict[str, dict[str, Callable[..., dict]]] = {
    "coverage": {
        **{margin: partial(own_model, margin, False) for margin in MARGINS},
        "mixed": mixed,
        **{f"{m}, weighted": partial(own_model, m, True) for m in ("logit", "Poisson")},
    },
    "gee-100": {m: partial(right_copula, m, 100) for m in ("logit", "Poisson")},
    "gee-1000": {m: partial(right_copula, m, 1000) for m in ("logit", "Poisson")},
    "wrong": {
        "random intercept, logit": random_intercept,
        "gamma frailty, Poisson": partial(gamma_frailty, POISSON),
        "gamma frailty, negative binomial": partial(gamma_frailty, NegativeBinomial()),
    },
}


def quietly(study: Callable[..., dict], seed: np.random.SeedSequence) -> dict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return study(np.random.default_rng(seed))


def report(name: str, samples: list[dict]) -> None:
    for method in samples[0]:
        errors = pd.DataFrame([sample[method].error for sample in samples])
        covered = pd.DataFrame([sample[method].covered for sample in samples])
        for parameter, error in errors.items():
            line = (
                f"{name:34}{method:11}{parameter:12}bias {error.mean():7.4f}  "
                f"sd {error.std():.4f}  cover {100 * covered[parameter].mean():.1f}"
            )
            if "GEE" in samples[0] and method != "GEE":
                rival = (
                    np.array([sample["GEE"].error[parameter] for sample in samples])
                    ** 2
                )
                ours = error.to_numpy() ** 2
                ratio = rival.mean() / ours.mean()
                spread = np.std(rival - ratio * ours) / ours.mean() / np.sqrt(len(ours))
                line += f"  efficiency {ratio:.3f} ({spread:.3f})"
            print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name, study in PARTS[arguments.part].items():
        seeds = np.random.SeedSequence([arguments.seed, *name.encode()]).spawn(
            arguments.samples
        )
        report(name, Parallel(-1)(delayed(quietly)(study, seed) for seed in seeds))
