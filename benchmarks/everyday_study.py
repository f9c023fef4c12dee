"""Efficiency and coverage of select() on everyday designs, beside GEE and the MLE.

python benchmarks/everyday_study.py [PART ...] [--samples N] [--seed S]

Efficiency is the mean squared error of fit() over that of the method, with its Monte
Carlo error. For a normal model's coefficient, the square of the error that even GLS
makes is replaced by its known variance; `plain` is the raw ratio, as a check.
"""

import argparse
import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd
import rivals
import studies as s
from designs import autoregressive, exchangeable
from joblib import Parallel, delayed
from selection_study import ratio
from studies import Study

SEED = 1  # of the published study; the method was developed on other seeds
WEIGHTINGS = ("binary", "real")


def gee(working: str) -> dict:
    return {f"GEE {working}": partial(rivals.gee, working=working)}


def panel(true, fitted: str, **options):
    return partial(s.panel, true=true, fitted=fitted, **options)


def ordinal(correlation: np.ndarray, fitted: str, cuts: list[float], terms: str):
    return partial(
        s.ordinal_panel, correlation=correlation, fitted=fitted, cuts=cuts, terms=terms
    )


def normal_mle(correlation) -> dict:
    return {"MLE": partial(rivals.gaussian_mle, correlation=correlation)}


SLOPE = {"x2": 0.5}
SLOPE_AND_RHO = {"x2": 0.5, "rho": 0.7}
# Each GEE has the best of statsmodels' three working correlations on that design.
PARTS = {
    "everyday": [
        Study("trial", 60, s.trial, {"x3": 0.5}, gee("AR(1)")),
        Study("large trial", 300, s.trial, {"x3": 0.5}, gee("AR(1)")),
        Study(
            "trial with dropout",
            60,
            partial(s.trial, dropout=0.12),
            {"x3": 0.5},
            gee("AR(1)"),
        ),
        Study("growth", 50, s.growth, {"x2": 3.0}, gee("exchangeable")),
        Study(
            "curved growth",
            50,
            partial(s.growth, power=1.5),
            {"x2": s.growth_truth(1.5)},
            gee("exchangeable"),
        ),
        Study(
            "rare events", 100, s.rare_events, {"Intercept": -3.0}, gee("exchangeable")
        ),
        Study("serial", 60, s.serial, {"rho": 0.6}),
        Study("spatial", 50, s.spatial_field, {"range": 0.3}),
        Study(
            "varying covariate",
            100,
            panel(autoregressive, "ar1", terms="pairwise"),
            SLOPE,
            gee("AR(1)"),
        ),
        Study(
            "ordinal panel",
            100,
            ordinal(autoregressive(5, 0.7), "ar1", [-0.5, 0.3, 1], "pairwise"),
            SLOPE,
        ),
    ],
    "full": [
        Study(
            "normal AR(1)",
            100,
            panel(autoregressive, "ar1"),
            SLOPE_AND_RHO,
            normal_mle(autoregressive),
        ),
        Study(
            "normal exchangeable",
            100,
            panel(exchangeable, "exchangeable"),
            SLOPE_AND_RHO,
            normal_mle(exchangeable),
        ),
        Study(
            "probit exchangeable",
            100,
            ordinal(exchangeable(6, 0.7), "exchangeable", [0], s.BOTH),
            SLOPE_AND_RHO,
            {"MLE": rivals.probit_mle},
        ),
    ],
    "wrong": [
        Study("AR(1) on exchangeable", 100, panel(exchangeable, "ar1"), SLOPE),
        Study(
            "exchangeable on AR(1)", 100, panel(autoregressive, "exchangeable"), SLOPE
        ),
        Study("t(5) errors", 100, panel(autoregressive, "ar1", df=5), SLOPE),
    ],
    # No constant or rule of the method was chosen with these in view.
    "untuned": [
        Study("crossover", 48, s.crossover, {"x1": 0.3}, gee("exchangeable")),
        Study("counts with frailty", 80, s.counts, {"x3": -0.4}, gee("unstructured")),
        Study("uneven visits", 70, s.uneven_visits, {"x1": 0.5}),
        Study("stations", 60, s.stations, {"x1": 0.5}),
    ],
}


def one_sample(
    study: Study, weightings: tuple[str, ...], seed: int, number: int
) -> dict:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, zlib.crc32(study.name.encode()), number])
    sample = study.draw(rng, study.n)
    fits = {name: sample.model.select(weighting=name, rng=rng) for name in weightings}
    fits["all"] = sample.model.fit(cov_type="jackknife")
    estimates = {name: fit.params for name, fit in fits.items()}
    estimates |= {name: rival(sample.model) for name, rival in study.rivals.items()}
    found = {}
    for parameter, truth in study.truth.items():
        for name, params in estimates.items():
            error = params[parameter] - truth
            found[parameter, "plain", name] = found[parameter, "square", name] = (
                error**2
            )
            if parameter != "rho":
                gap = error - sample.efficient_error
                found[parameter, "square", name] = gap**2 + sample.variance
        for name, fit in fits.items():
            low, high = fit.conf_int().loc[parameter]
            found[parameter, "covered", name] = 100.0 * (low < truth < high)
    return found


def run(study: Study, weightings: tuple[str, ...], samples: int, seed: int) -> None:
    """Any failure of select() stops the study."""
    tasks = (delayed(one_sample)(study, weightings, seed, k) for k in range(samples))
    table = pd.DataFrame(Parallel(-1)(tasks))
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    for parameter in study.truth:
        own = table[parameter]
        squares, plain, covered = own["square"], own["plain"], own["covered"]
        cells = [f"{study.name}, {parameter}", f"n = {study.n}"]
        for name in squares.columns.drop("all"):
            cells.append(
                f"{name} {ratio(squares['all'], squares[name])}, "
                f"plain {ratio(plain['all'], plain[name])}"
            )
        if "MLE" in squares:
            cells.append(f"real {ratio(squares['MLE'], squares['real'])} of the MLE")
        cells += [f"{name} covers {covered[name].mean():.1f}" for name in covered]
        print(" | ".join(cells), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all"
    )
    parser.add_argument("--samples", type=int, default=1000, help="for each design")
    parser.add_argument("--seed", type=int, default=SEED)
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        for each in PARTS[part]:
            weightings = ("real",) if part == "full" else WEIGHTINGS
            run(each, weightings, arguments.samples, arguments.seed)
