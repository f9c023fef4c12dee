"""Factor models on data from a known truth: the fit test's size, coverage, selection.

python benchmarks/factor_study.py {size,selection} [--samples N] [--seed S]
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from statsmodels_cl import CompositeLikelihoodModel, correlations, families
from statsmodels_cl.exceptions import EstimationError

LIKERT = (-1.4, -0.6, 0.2, 0.9)
BETWEEN = 0.35  # every two factors' correlation


@dataclass(frozen=True)
class Design:
    name: str
    n: int
    n_factors: int
    loadings: tuple[float, ...] = (0.75, 0.85, -0.55, 0.45, 0.6)  # of each factor
    cuts: tuple[float, ...] | None = LIKERT  # None for continuous items
    df: float | None = None  # of multivariate t items
    is_survey: bool = False  # clusters of 4, sampling weights and 15% missing
    in_both_booklets: int | None = (
        None  # units; the others lack the first or last third
    )

    def model(self, rng: np.random.Generator) -> CompositeLikelihoodModel:
        pattern = np.kron(np.eye(self.n_factors), np.array(self.loadings)[:, None])
        r = pattern @ (BETWEEN + (1 - BETWEEN) * np.eye(self.n_factors)) @ pattern.T
        np.fill_diagonal(r, 1)
        d = len(r)
        normals = rng.standard_normal((self.n, d))
        options: dict[str, Any] = {}
        if self.is_survey:
            groups = np.arange(self.n) // 4
            normals = (normals + rng.standard_normal((self.n, d))[groups]) / np.sqrt(2)
            options = {"groups": groups, "sample_weights": rng.uniform(0.5, 2, self.n)}
        y = normals @ np.linalg.cholesky(r).T
        if self.df is not None:
            y /= np.sqrt(rng.chisquare(self.df, (self.n, 1)) / self.df)
        names = np.array([f"y{j}" for j in range(d)])
        factor = correlations.Factor(
            "; ".join(
                f"F{f} =~ {' + '.join(names[own != 0])}"
                for f, own in enumerate(pattern.T)
            )
        )
        if self.cuts is None:
            family: Any = families.Gaussian("separate", factor)
            options["specific"] = "1"
        else:
            family = families.Ordinal(correlation=factor)
            y = np.digitize(y + np.linspace(-0.4, 0.4, d), self.cuts)
        data = pd.DataFrame(y, columns=names)
        if self.is_survey:
            data = data.mask(rng.random(y.shape) < 0.15)
        if self.in_both_booklets is not None:
            data.iloc[self.in_both_booklets :: 2, : d // 3] = np.nan
            data.iloc[self.in_both_booklets + 1 :: 2, -(d // 3) :] = np.nan
        return CompositeLikelihoodModel(
            data, family=family, terms="pairwise", **options
        )


SIZE_DESIGNS = [
    Design("5 five-level items", 200, 1),
    Design("10 five-level items", 200, 2),
    Design("10 five-level items", 1000, 2),
    Design("10 binary items", 300, 2, cuts=(0.3,)),
    Design("25 five-level items", 300, 5),
    Design("25 five-level items", 1000, 5),
    Design("10 normal items", 200, 2, cuts=None),
    Design("10 items from a t with 9 df", 500, 2, cuts=None, df=9),
    Design("10 items; clusters, weights, gaps", 800, 2, is_survey=True),
    Design("10 items; 8 units in both booklets", 900, 2, in_both_booklets=8),
    Design("10 items; 100 units in both booklets", 900, 2, in_both_booklets=100),
]
UNEVEN = (0.93, 0.88, -0.65, 0.45, 0.55)
SELECTION_DESIGNS = [
    (Design("10 five-level items", 500, 2), "loading[F0,y0]"),
    (Design("15 uneven items", 500, 3, UNEVEN), "rho[F0,F1]"),
    (Design("15 uneven normal items", 500, 3, UNEVEN, None), "loading[F0,y0]"),
    (Design("25 five-level items", 1000, 5), "loading[F0,y2]"),
]


def truth(design: Design, name: str) -> float:
    if name.startswith("rho"):
        return BETWEEN
    return design.loadings[int(name.split(",y")[1][:-1]) % len(design.loadings)]


def covers(design: Design, results: Any, names: list[str]) -> float:
    low, high = results.conf_int().loc[names].to_numpy().T
    values = np.array([truth(design, name) for name in names])
    return float(np.mean((low < values) & (values < high)))


def size_sample(design: Design, rng: np.random.Generator) -> list[float]:
    fit = design.model(rng).fit()
    names = [name for name in fit.params.index if "[" in name]
    return [fit.goodness_of_fit().pvalue, covers(design, fit, names)]


def selection_sample(
    design: Design, target: str, weighting: str, rng: np.random.Generator
) -> list[float]:
    chosen = design.model(rng).select(target=target, weighting=weighting, rng=rng)
    names = [name for name in chosen.params.index if "[" in name]
    values = pd.Series([truth(design, name) for name in names], names)
    squares = [(fit.params[names] - values) ** 2 for fit in (chosen.full, chosen)]
    return [
        *(own[target] for own in squares),
        *(own.drop(target).mean() for own in squares),
        *(covers(design, fit, [target]) for fit in (chosen, chosen.full)),
        (chosen.weights != 1).any(),
    ]


def efficiency(full: Any, selected: Any) -> str:
    ratio = full.mean() / selected.mean()
    error = np.std(full - ratio * selected) / selected.mean() / np.sqrt(len(full))
    return f"{ratio:.3f} ({error:.3f})"


def _or_none(sample: Callable[..., list[float]], *arguments: Any) -> list[float] | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return sample(*arguments)
        except EstimationError:
            return None


def repeat(sample: Any, arguments: tuple[Any, ...], count: int, seed: int) -> Any:
    """Return the outcomes as columns, and how many samples failed."""
    streams = np.random.default_rng(seed).spawn(count)
    found = Parallel(-1)(delayed(_or_none)(sample, *arguments, rng) for rng in streams)
    return np.array([row for row in found if row is not None]).T, found.count(None)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["size", "selection"])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2026)
    given = parser.parse_args()
    for design in SIZE_DESIGNS if given.part == "size" else []:
        (p, covered), failed = repeat(size_sample, (design,), given.samples, given.seed)
        print(
            f"{design.name:36}{design.n:5}  rejects {np.mean(p < 0.05):.3f} at 5%, "
            f"{np.mean(p < 0.01):.3f} at 1%; covers {covered.mean():.3f}; {failed} failed",
            flush=True,
        )
    cases = product(SELECTION_DESIGNS, ["binary", "real"])
    for (design, target), weighting in cases if given.part == "selection" else []:
        outcomes, failed = repeat(
            selection_sample, (design, target, weighting), given.samples, given.seed
        )
        covered, by_all, was_used = outcomes[4:].mean(axis=1)
        print(
            f"{design.name:24}{target:16}{weighting:7} efficiency {efficiency(*outcomes[:2])}, "
            f"of the others {efficiency(*outcomes[2:4])}; covers {covered:.3f}, "
            f"all pairs {by_all:.3f}; selects {was_used:.2f}; {failed} failed",
            flush=True,
        )
