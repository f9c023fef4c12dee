"""Simulated designs with a known truth, shared by the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, stats

from statsmodels_cl import CompositeLikelihoodModel, families


def exchangeable(d: int, rho: float) -> np.ndarray:
    return (1 - rho) * np.eye(d) + rho


def autoregressive(d: int, rho: float) -> np.ndarray:
    return linalg.toeplitz(rho ** np.arange(d))


def blocks(*sizes_and_rhos: tuple[int, float]) -> np.ndarray:
    return linalg.block_diag(*(exchangeable(d, rho) for d, rho in sizes_and_rhos))


def paper_covariance(d: int, rho: float) -> np.ndarray:
    """Section 5.1: four fifths of the responses are correlated."""
    return blocks((d * 4 // 5, rho), (d // 5, 0.0))


def best_subset_variance(covariance: np.ndarray) -> float:
    """The least variance of an unweighted mean of responses, by annealing."""
    rng, d, best = np.random.default_rng(0), len(covariance), np.inf
    for _ in range(5):
        kept, pull = np.ones(d), covariance.sum(axis=1)
        total, count = pull.sum(), d
        for tau in d * np.geomspace(1, 300, 150):
            for m, noise in enumerate(rng.logistic(size=d)):
                sign = 1 - 2 * kept[m]
                other = total + 2 * sign * pull[m] + covariance[m, m]
                if (
                    count + sign
                    and tau * np.log(other / total * (count / (count + sign)) ** 2)
                    < noise
                ):
                    kept[m], total, count = kept[m] + sign, other, count + sign
                    pull = pull + sign * covariance[m]
                    best = min(best, total / count**2)
    return float(min(best, covariance.mean()))


@dataclass(frozen=True)
class Design:
    """Draws a model whose target has the value `truth`."""

    name: str
    n: int
    draw: Callable[[np.random.Generator], CompositeLikelihoodModel]
    truth: dict[str, float]
    # For normal responses with a common location, where errors have a closed form.
    covariance: np.ndarray | None = None


def normals(rng: np.random.Generator, n: int, covariance: np.ndarray) -> np.ndarray:
    return rng.standard_normal((n, len(covariance))) @ np.linalg.cholesky(covariance).T


def location(name: str, n: int, covariance: np.ndarray) -> Design:
    def draw(rng: np.random.Generator) -> Any:
        return CompositeLikelihoodModel(normals(rng, n, covariance))

    return Design(name, n, draw, {"Intercept": 0.0}, covariance)


def non_normal(name: str, n: int, covariance: np.ndarray, margin: Any) -> Design:
    """A normal copula whose margins are `margin`, centred."""

    def draw(rng: np.random.Generator) -> Any:
        uniform = stats.norm.cdf(normals(rng, n, covariance))
        return CompositeLikelihoodModel(margin.ppf(uniform) - margin.mean())

    return Design(name, n, draw, {"Intercept": 0.0})


def regression(name: str, n: int, covariance: np.ndarray) -> Design:
    def draw(rng: np.random.Generator) -> Any:
        x = rng.standard_normal((n, 1))
        y = 1 + 0.5 * x + normals(rng, n, covariance)
        return CompositeLikelihoodModel(y, np.c_[np.ones(n), x])

    return Design(name, n, draw, {"const": 1.0, "x1": 0.5})


def pairwise(name: str, n: int, d: int, rho: float) -> Design:
    """Section 5.2."""

    def draw(rng: np.random.Generator) -> Any:
        return CompositeLikelihoodModel(
            normals(rng, n, exchangeable(d, rho)),
            np.empty((n, 0)),
            family=families.Gaussian(scale=1.0),
            terms="pairwise",
        )

    return Design(name, n, draw, {"rho": rho})


def autoregressive_pairs(name: str, n: int, d: int, rho: float) -> Design:
    """The scale is estimated too, and far pairs say little about rho."""

    def draw(rng: np.random.Generator) -> Any:
        y, family = (
            normals(rng, n, autoregressive(d, rho)),
            families.Gaussian(correlation="ar1"),
        )
        return CompositeLikelihoodModel(
            y, np.empty((n, 0)), family=family, terms="pairwise"
        )

    return Design(name, n, draw, {"rho": rho})


def genotypes(latent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cut latent normals into minor-allele counts."""
    q = rng.uniform(0.2, 0.5, latent.shape[1])
    return (latent > stats.norm.ppf((1 - q) ** 2)) * 1.0 + (
        latent > stats.norm.isf(q**2)
    )


def snp(name: str, n: int, covariance: np.ndarray, effect: float = 0.2) -> Design:
    """Section 5.3, with as many cases as controls."""

    def draw(rng: np.random.Generator) -> Any:
        case = np.arange(n)[:, None] % 2
        y = genotypes(effect * case + normals(rng, n, covariance), rng)
        return CompositeLikelihoodModel(y, case, family=families.Ordinal())

    return Design(name, n, draw, {"x1": effect})


def adjusted_snp(name: str, n: int, covariance: np.ndarray, n_others: int) -> Design:
    """As `snp`, with covariates that go with the cases, and 5% of genotypes missing."""
    effects = np.r_[0.2, np.full(n_others, 0.05)]

    def draw(rng: np.random.Generator) -> Any:
        case = np.arange(n)[:, None] % 2
        x = np.c_[case, (case + 2 * rng.standard_normal((n, n_others))) / 4]
        y = genotypes((x @ effects)[:, None] + normals(rng, n, covariance), rng)
        y[rng.random(y.shape) < 0.05] = np.nan
        return CompositeLikelihoodModel(y, x, family=families.Ordinal())

    truth = {f"x{k + 1}": effect for k, effect in enumerate(effects)}
    return Design(name, n, draw, truth)
