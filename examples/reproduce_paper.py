"""Regenerate Tables 1, 2 and 3 and Figure 1 of Ferrari and Qian (arXiv:1502.04800)."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import linalg

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.exceptions import EstimationError, SelectionWarning

METHODS = {
    "min": {"method": "cls1"},
    "threshold": {"method": "cls1", "threshold": 0.7},
    "cls2": {"method": "cls2"},
}
FIGURE_ONE = {"method": "cls2", "sweeps": 1000, "burn_in": 250}


def exchangeable(d: int, rho: float) -> np.ndarray:
    return (1 - rho) * np.eye(d) + rho


def partly_redundant(d: int, rho: float) -> np.ndarray:
    return linalg.block_diag(exchangeable(d * 4 // 5, rho), np.eye(d // 5))


def draw(
    n: int, covariance: np.ndarray, seed: list[int]
) -> tuple[np.ndarray, np.random.Generator]:
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n, len(covariance))) @ np.linalg.cholesky(
        covariance
    ).T, rng


def selections(
    model: CompositeLikelihoodModel, methods: dict, rng: np.random.Generator
) -> dict:
    """Each method's estimate and number of terms; NaN where it has no answer."""
    found = {"all": model.fit().params.iloc[0]}
    for name, options in methods.items():
        try:
            with warnings.catch_warnings(action="ignore", category=SelectionWarning):
                # Only the estimate is used, so take the cheapest covariance.
                chosen = model.select(**options, cov_type="sandwich", rng=rng)
        except EstimationError:
            found[name] = found[f"terms {name}"] = np.nan
        else:
            found[name], found[f"terms {name}"] = (
                chosen.params.iloc[0],
                len(chosen.selected),
            )
    return found


def location_sample(n: int, d: int, rho: float, methods: dict, seed: list[int]) -> dict:
    covariance = partly_redundant(d, rho)
    y, rng = draw(n, covariance, seed)
    found = selections(CompositeLikelihoodModel(y), methods, rng)
    for name, matrix in ("MLE", covariance), ("MLE, estimated", np.cov(y.T)):
        weights = (
            np.linalg.solve(matrix, np.ones(d)) if name == "MLE" or d < n else None
        )
        found[name] = (
            np.nan if weights is None else y.mean(axis=0) @ weights / weights.sum()
        )
    return found


def pairwise_sample(n: int, d: int, rho: float, methods: dict, seed: list[int]) -> dict:
    y, rng = draw(n, exchangeable(d, rho), seed)
    model = CompositeLikelihoodModel(
        y, np.empty((n, 0)), family=families.Gaussian(1.0), terms="pairwise"
    )
    return selections(model, methods, rng)


def study(
    sample: Callable, cells: Iterable, methods: dict, replications: int
) -> pd.DataFrame:
    """A row for each replication, grouped by (n, d, rho)."""
    runs = list(product(cells, range(replications)))
    rows = Parallel(-1)(
        delayed(sample)(*cell, methods, [*cell[:2], round(10 * cell[2]), i])
        for cell, i in runs
    )
    index = pd.MultiIndex.from_tuples(
        [cell for cell, _ in runs], names=["n", "d", "rho"]
    )
    return pd.DataFrame(rows, index)


def by_cell(table: pd.DataFrame) -> Any:
    return table.groupby(level=["n", "d", "rho"])


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.round(2).to_string()}", flush=True)


def split(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    terms = table.filter(like="terms ")
    return table.drop(columns=terms.columns), by_cell(terms).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=250)
    parser.add_argument(
        "--with-auto", action="store_true", help="add the default method"
    )
    parser.add_argument(
        "--figure", default="figure1.png", help="where to save Figure 1"
    )
    arguments = parser.parse_args()
    count, auto = arguments.replications, {"auto": {}} if arguments.with_auto else {}

    cells = product((5, 25, 100), (10, 30), (0.5, 0.9))
    estimates, terms = split(study(location_sample, cells, METHODS | auto, count))
    show("Table 1: variance x 1000", 1000 * by_cell(estimates).var())
    show("Table 1: squared bias x 1000", 1000 * by_cell(estimates).mean() ** 2)
    show("Table 2: number of terms", terms)

    cells = product((10, 50), (5, 8, 10), (0.4, 0.5, 0.6))
    methods = {
        "min": METHODS["min"],
        "min, opg": {"method": "cls1", "sensitivity": "opg"},
    }
    estimates, terms = split(study(pairwise_sample, cells, methods | auto, count))
    variances = by_cell(estimates).var()
    ratios = variances.rdiv(variances.pop("all"), axis=0)
    show(
        "Table 3: variance of all pairs over that of the selection", ratios.join(terms)
    )
    print("Samples without an answer:", estimates.isna().sum().to_dict())

    estimates, terms = split(
        study(location_sample, [(50, 250, 0.9)], {"cls2": FIGURE_ONE} | auto, count)
    )
    errors = by_cell(estimates.dropna(axis=1) ** 2).mean()
    show(
        "Figure 1: efficiency against the MLE",
        errors.rdiv(errors.pop("MLE"), axis=0).join(terms),
    )
    y, rng = draw(50, partly_redundant(250, 0.9), [0])
    best = np.r_[1, np.zeros(199), np.ones(50)]
    CompositeLikelihoodModel(y).select(**FIGURE_ONE, rng=rng).plot_selection(
        best
    ).savefig(arguments.figure)
    print(f"\nFigure 1 is in {arguments.figure}")


if __name__ == "__main__":
    main()
