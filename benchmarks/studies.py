"""Designs like everyday studies: trials, growth curves, panels and fields."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import statsmodels.api as sm
from designs import autoregressive, blocks, exchangeable, normals
from scipy import spatial, special, stats

from statsmodels_cl import CompositeLikelihoodModel, correlations, families

BOTH = "marginal+pairwise"


@dataclass(frozen=True)
class Sample:
    """A model, and for normal errors the error of its last coefficient under GLS.

    With the true covariance, that error is independent of every other estimate's
    gap from it, so its known `variance` can stand in for its square.
    """

    model: CompositeLikelihoodModel
    efficient_error: float = 0.0
    variance: float = 0.0


@dataclass(frozen=True)
class Study:
    name: str
    n: int
    draw: Callable[[np.random.Generator, int], Sample]
    truth: dict[str, float]
    rivals: dict[str, Callable[..., dict[str, float]]] = field(default_factory=dict)


def _stack(n: int, d: int, *columns: Any) -> np.ndarray:
    return np.dstack([np.zeros((n, d)) + column for column in columns])


def _arms(n: int) -> np.ndarray:
    return (np.arange(n) % 2)[:, None]


def _normal_sample(
    rng: np.random.Generator,
    mean: np.ndarray,
    x: np.ndarray,
    covariance: np.ndarray,
    seen: np.ndarray | None = None,
    **options: Any,
) -> Sample:
    noise = normals(rng, len(x), covariance)
    seen = np.ones(noise.shape, bool) if seen is None else seen
    # Missingness is monotone, so a triangular whitening never looks at what is missing.
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    design, errors = (whitening @ x)[seen], (noise @ whitening.T)[seen]
    inverse = np.linalg.inv(design.T @ design)
    model = CompositeLikelihoodModel(np.where(seen, mean + noise, np.nan), x, **options)
    return Sample(model, inverse[-1] @ design.T @ errors, inverse[-1, -1])


def trial(rng: np.random.Generator, n: int, dropout: float = 0.0) -> Sample:
    """Arm by time over six visits, as the spread triples."""
    time = np.linspace(0, 1, 6)
    spread = 1 + 2 * time
    covariance = (0.3 + 0.7 * autoregressive(6, 0.7)) * np.outer(spread, spread)
    x = _stack(n, 6, 1, _arms(n), time, _arms(n) * time)
    visits = rng.geometric(dropout, (n, 1)) if dropout else np.full((n, 1), 6)
    mean = time + 0.5 * _arms(n) * time
    return _normal_sample(rng, mean, x, covariance, np.arange(6) < visits)


GROWTH_TIMES = np.linspace(0, 1, 8)


def _growth_design(n: int, power: float) -> tuple[np.ndarray, np.ndarray]:
    time = GROWTH_TIMES
    return _stack(n, 8, 1, time, _arms(n) * time), 3 * (time + _arms(n) * time**power)


def growth(rng: np.random.Generator, n: int, power: float = 1.0) -> Sample:
    """Straight lines as the spread grows sixfold. With a power, one arm curves."""
    spread = 0.5 * 6**GROWTH_TIMES
    covariance = autoregressive(8, 0.85) * np.outer(spread, spread)
    x, mean = _growth_design(n, power)
    return _normal_sample(rng, mean, x, covariance)


def growth_truth(power: float) -> float:
    """The difference in slopes that all terms estimate."""
    x, mean = _growth_design(2, power)
    return np.linalg.lstsq(x.reshape(16, 3), mean.ravel())[0][2]


def rare_events(rng: np.random.Generator, n: int) -> Sample:
    """Twelve events with log-odds of -3, eight of which tend to come together."""
    latent = normals(rng, n, blocks((8, 0.8), (4, 0.0)))
    events = latent < stats.norm.ppf(special.expit(-3))
    return Sample(CompositeLikelihoodModel(events * 1, family=sm.families.Binomial()))


def _without_mean(y: np.ndarray, correlation: Any) -> Sample:
    family = families.Gaussian(correlation=correlation)
    return Sample(
        CompositeLikelihoodModel(y, y[:, :0], family=family, terms="pairwise")
    )


def serial(rng: np.random.Generator, n: int) -> Sample:
    return _without_mean(normals(rng, n, autoregressive(8, 0.6)), "ar1")


def spatial_field(rng: np.random.Generator, n: int) -> Sample:
    sites = np.random.default_rng(1).random((10, 2))
    y = normals(rng, n, np.exp(-spatial.distance_matrix(sites, sites) / 0.3))
    return _without_mean(y, correlations.Exponential(sites))


def panel(
    rng: np.random.Generator,
    n: int,
    true: Callable[[int, float], np.ndarray],
    fitted: str,
    terms: str = BOTH,
    df: int | None = None,
) -> Sample:
    """Six visits with an arm and a covariate that varies; t errors if there is `df`."""
    x = _stack(n, 6, 1, _arms(n), rng.standard_normal((n, 6)))
    mean = 0.5 * (x[..., 1] + x[..., 2])
    options = {"family": families.Gaussian(correlation=fitted), "terms": terms}
    if df is None:
        return _normal_sample(rng, mean, x, true(6, 0.7), **options)
    noise = normals(rng, n, true(6, 0.7)) / np.sqrt(rng.chisquare(df, (n, 1)) / df)
    return Sample(CompositeLikelihoodModel(mean + noise, x, **options))


def ordinal_panel(
    rng: np.random.Generator,
    n: int,
    correlation: np.ndarray,
    fitted: str,
    cuts: list[float],
    terms: str,
) -> Sample:
    d = len(correlation)
    x = _stack(n, d, _arms(n), rng.standard_normal((n, d)))
    y = np.digitize(0.5 * x.sum(axis=2) + normals(rng, n, correlation), cuts)
    family = families.Ordinal(correlation=fitted)
    return Sample(CompositeLikelihoodModel(y, x, family=family, terms=terms))


def crossover(rng: np.random.Generator, n: int) -> Sample:
    """Four doses in a random order, with a noisy first and last period."""
    dose = rng.permuted(np.tile(np.arange(4.0), (n, 1)), axis=1)
    spread = np.array([2.5, 1, 1, 1.8])
    covariance = exchangeable(4, 0.4) * np.outer(spread, spread)
    return _normal_sample(rng, 0.3 * dose, _stack(n, 4, 1, dose), covariance)


def counts(rng: np.random.Generator, n: int) -> Sample:
    """Poisson counts over five visits, with a gamma frailty that the terms ignore."""
    time = np.linspace(0, 1, 5)
    x = _stack(n, 5, 1, _arms(n), time, _arms(n) * time)
    rate = np.exp(x @ [1.0, 0.0, 0.6, -0.4]) * rng.gamma(2, 0.5, (n, 1))
    family = sm.families.Poisson()
    return Sample(CompositeLikelihoodModel(rng.poisson(rate), x, family=family))


def uneven_visits(rng: np.random.Generator, n: int) -> Sample:
    """A Markov process seen at crowded, then sparse, times, with a fifth missing."""
    times = np.array([0, 0.5, 1, 2, 4, 7, 12])
    x = _stack(n, 7, 1, rng.random((n, 7)) < 0.4)
    y = x @ [1.0, 0.5] + normals(rng, n, 0.8 ** np.abs(times[:, None] - times))
    y[:, 1:][rng.random((n, 6)) < 0.2] = np.nan
    family = families.Gaussian(correlation="ar1")
    return Sample(CompositeLikelihoodModel(y, x, family=family, terms=BOTH, time=times))


def stations(rng: np.random.Generator, n: int) -> Sample:
    """A Matern field at twelve stations in a town and six in the country."""
    placing = np.random.default_rng(2)
    sites = np.r_[placing.normal(0, 0.15, (12, 2)), placing.uniform(-2, 2, (6, 2))]
    scaled = spatial.distance_matrix(sites, sites) / 0.4
    covariance = 0.8 * (1 + scaled) * np.exp(-scaled) + 0.2 * np.eye(18)
    x = _stack(n, 18, 1, rng.standard_normal((n, 1)))
    family = families.Gaussian(correlation=correlations.Matern(sites, 1.5, nugget=True))
    options = {"family": family, "terms": "pairwise"}
    return _normal_sample(rng, 0.5 * x[..., 1], x, covariance, **options)
