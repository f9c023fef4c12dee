"""The tables of a trial and of a survey: coverage, the size of tests, and speed.

python benchmarks/reports_study.py PART [--samples N] [--seed S]

The part `speed` needs R with mmrm.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs import autoregressive, normals
from joblib import Parallel, delayed
from scipy import special

from statsmodels_cl import CompositeLikelihoodModel, SelectionResults
from statsmodels_cl.exceptions import EstimationError
from statsmodels_cl.families import Gaussian, Ordinal

SEED = 3312  # of the published study; the code was developed on other seeds
MIXED_MODEL = {
    "groups": "id",
    "time": "visit",
    "family": Gaussian("separate", "unstructured"),
    "terms": "sequential",
}
TRIAL = "y ~ baseline + arm * visit"
EFFECT = -1.0  # at every visit
from_formula = CompositeLikelihoodModel.from_formula


def covers(row: pd.Series, truth: float) -> bool:
    return bool(row.ci_lower < truth < row.ci_upper)


def trial(rng: np.random.Generator, n: int, d: int = 4) -> pd.DataFrame:
    """The spread doubles, and a third of the patients leave, most after a high response."""
    spread = np.linspace(1, 2, d)
    noise = normals(
        rng, n, (0.3 + 0.7 * autoregressive(d, 0.6)) * np.outer(spread, spread)
    )
    arm = np.arange(n)[:, None] % 2
    baseline = rng.standard_normal((n, 1))
    y = 0.5 * baseline + EFFECT * arm - 0.2 * np.arange(d) + noise
    odds = -np.log(2.4 * (d - 1)) + (0.3 + 0.5 * arm) * noise / spread
    stays = np.minimum.accumulate(rng.random((n, d)) > special.expit(odds), axis=1)
    unit, visit = np.nonzero(np.c_[np.ones(n, bool), stays[:, :-1]])
    return pd.DataFrame(
        {
            "id": unit,
            "visit": [f"V{j}" for j in visit],
            "arm": np.array(["A", "B"])[arm[unit, 0]],
            "baseline": baseline[unit, 0],
            "y": y[unit, visit],
        }
    )


def last_visit(n: int, rng: np.random.Generator) -> dict:
    data = trial(rng, n)
    model = from_formula(TRIAL, data, **MIXED_MODEL)
    found = {"left": 1 - (data.visit == "V3").sum() / n}
    for name, options in {
        "Satterthwaite": {"reml": True},
        "Kenward-Roger": {"reml": True, "cov_kwds": {"df": "kenward-roger"}},
        "ML, model": {"cov_type": "model"},
    }.items():
        fit = model.fit(**options)
        differences = fit.marginal_means("arm", by="visit").contrast("control")
        found[f"{name}: covers"] = covers(differences.summary_frame().iloc[-1], EFFECT)
        found[f"{name}: F rejects"] = fit.anova().pvalue["arm:visit"] < 0.05
    return found


def ordinal_pairs(n: int, rng: np.random.Generator) -> dict:
    arm = np.arange(n) % 2
    latent = 0.5 * arm[:, None] + normals(rng, n, autoregressive(4, 0.6))
    fit = CompositeLikelihoodModel(
        np.digitize(latent, [-0.5, 0.7]),
        pd.DataFrame({"arm": arm}),
        family=Ordinal(correlation="ar1"),
        terms="pairwise",
    ).fit(cov_type="model")
    table = fit.summary_frame()
    return {
        name: covers(table.loc[name], truth)
        for name, truth in [("arm", 0.5), ("rho", 0.6)]
    }


ITEMS = list("abcdefgh")


def population(n_strata: int, n_clusters: int) -> pd.DataFrame:
    """Clusters of ten. Five of the eight items are redundant, and all have one mean."""
    rng = np.random.default_rng(0)
    cluster = np.arange(n_strata * n_clusters * 10) // 10
    stratum = cluster // n_clusters
    n = len(cluster)
    x = rng.standard_normal(n) + rng.standard_normal(n)[cluster] / 2
    shared = (
        rng.standard_normal(n_strata)[stratum] + rng.standard_normal(n)[cluster] / 2
    )
    items = shared[:, None] / 4 + rng.standard_normal((n, 8))
    items[:, :5] += 2 * rng.standard_normal((n, 1))
    return pd.DataFrame(items - items.mean(axis=0), columns=ITEMS).assign(
        stratum=stratum,
        cluster=cluster,
        size=n_clusters,
        x=x,
        y=1 * (rng.random(n) < special.expit(0.5 * x + shared)),
        is_rare=rng.random(n) < special.expit(rng.standard_normal(n)[cluster] - 1.5),
    )


def survey_of(n_strata: int, n_drawn: int) -> Callable[..., dict]:
    """A tenth of each stratum's clusters are drawn, without replacement."""
    whole = population(n_strata, 10 * n_drawn)
    parts = whole, whole[whole.is_rare]
    slopes = [
        sm.Logit.from_formula("y ~ x", own).fit(disp=0).params["x"] for own in parts
    ]
    return partial(survey, whole, slopes, n_drawn)


def survey(
    whole: pd.DataFrame, slopes: list[float], n_drawn: int, rng: np.random.Generator
) -> dict:
    draws = rng.random((whole.stratum.nunique(), 10 * n_drawn))
    data = whole[draws.argsort(axis=1).ravel()[whole.cluster] < n_drawn]
    design = {"strata": "stratum", "clusters": "cluster", "fpc": "size"}
    found = {}
    subsets = {"slope": None, "domain": data.is_rare}
    for (name, subset), truth in zip(subsets.items(), slopes):
        model = from_formula(
            "y ~ x", data, subset, family=sm.families.Binomial(), **design
        )
        for cov_type in "sandwich", "jackknife":
            row = model.fit(cov_type=cov_type).summary_frame().loc["x"]
            found[f"{name}, {cov_type}"] = covers(row, truth)
    chosen = from_formula("~ 1", data, responses=ITEMS, **design).select(rng=0)
    return found | of_selection(chosen)


def of_selection(chosen: SelectionResults) -> dict:
    return {
        "selection covers": covers(chosen.summary_frame().loc["Intercept"], 0),
        "selected square": chosen.params["Intercept"] ** 2,
        "full square": chosen.full.params["Intercept"] ** 2,
        "homogeneity rejects": chosen.homogeneity_test().pvalue < 0.05,
    }


def many_items(n_strata: int, rng: np.random.Generator) -> dict:
    """Two units from each stratum answer 20 items, of which 8 are redundant."""
    n = 2 * n_strata
    y = rng.standard_normal((n, 20)) + rng.standard_normal((n, 1)) / 2
    y[:, :8] += rng.standard_normal((n, 1))
    chosen = CompositeLikelihoodModel(y, strata=np.arange(n) // 2).select(rng=0)
    return of_selection(chosen)


PARTS: dict[str, dict[str, Callable[..., dict]]] = {
    "trial": {f"{n} patients": partial(last_visit, n) for n in (40, 100)},
    "model": {"ordinal pairs, 100 units": partial(ordinal_pairs, 100)},
    "survey": {
        f"{n_strata} strata, {n_drawn} from each": survey_of(n_strata, n_drawn)
        for n_strata, n_drawn in [(15, 2), (50, 2), (5, 20)]
    }
    | {"15 strata, 2 units from each, 20 items": partial(many_items, 15)},
}

MMRM = """
suppressMessages(library(mmrm))
given <- commandArgs(TRUE)
if (!file.exists(given[1])) write.csv(bcva_data, given[1])
d <- read.csv(given[1], stringsAsFactors = TRUE)
d[[given[3]]] <- factor(d[[given[3]]])
run <- function() {
  fit <- mmrm(as.formula(given[2]), d)
  summary(fit)
  as.numeric(logLik(fit))
}
invisible(run())
seconds <- system.time(found <- run())[["elapsed"]]
cat(seconds, format(found, digits = 15))
"""
ROUNDS = 5


def race(folder: str, table: Path, formula: str, unit: str, visit: str) -> None:
    """The two take turns, each after a first call that is not timed."""
    script = Path(folder, "mmrm.R")
    script.write_text(MMRM)
    command = ["Rscript", script, table, f"{formula} + us({visit} | {unit})", unit]
    layout = MIXED_MODEL | {"groups": unit, "time": visit}
    rounds = []
    for _ in range(ROUNDS):
        theirs, llf = map(float, subprocess.check_output(command).split())
        data = pd.read_csv(table)
        for _ in range(2):
            start = time.perf_counter()
            fit = from_formula(formula, data, **layout).fit(reml=True)
            fit.summary_frame()
            to_table = time.perf_counter() - start
            fit.summary()
        rounds.append([theirs, to_table, time.perf_counter() - start])
    theirs, to_table, to_summary = np.median(rounds, axis=0)
    print(
        f"{table.stem} | mmrm {theirs:.2f} s | to the table {to_table:.2f} s, "
        f"{theirs / to_table:.1f} times | with summary() {to_summary:.2f} s, "
        f"{theirs / to_summary:.1f} times | log-likelihoods {llf:.4f} and {fit.llf:.4f}"
    )


def speed(seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        formula = "BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT"
        race(folder, Path(folder, "bcva_data.csv"), formula, "USUBJID", "AVISIT")
        table = Path(folder, "3000 patients at 7 visits.csv")
        trial(np.random.default_rng(seed), 3000, 7).to_csv(table)
        race(folder, table, TRIAL, "id", "visit")


def quietly(study: Callable[..., dict], seed: np.random.SeedSequence) -> dict:
    warnings.simplefilter("ignore")
    try:
        return study(np.random.default_rng(seed)) | {"refused": False}
    except EstimationError:
        return {"refused": True}


def run(part: str, samples: int, seed: int) -> None:
    for name, study in PARTS[part].items():
        seeds = np.random.SeedSequence([seed, *name.encode()]).spawn(samples)
        found = Parallel(-1)(delayed(quietly)(study, each) for each in seeds)
        means = pd.DataFrame(found).astype(float).mean()
        if "full square" in means:
            means["selection's error"] = means.pop("selected square") / means.pop(
                "full square"
            )
        shown = " | ".join(f"{key} {share:.1%}" for key, share in means.items())
        print(f"{name} | {shown}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*PARTS, "speed"])
    parser.add_argument("--samples", type=int, default=1000, help="for each design")
    parser.add_argument("--seed", type=int, default=SEED)
    arguments = parser.parse_args()
    if arguments.part == "speed":
        speed(arguments.seed)
    else:
        run(arguments.part, arguments.samples, arguments.seed)
