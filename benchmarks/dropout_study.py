"""Trials with dropout: bias and coverage, how often the summary warns, and speed.

python benchmarks/dropout_study.py PART [--samples N] [--seed S]

The part `speed` needs R with nlme.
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
from joblib import Parallel, delayed
from scipy import special, stats

from statsmodels_cl import CompositeLikelihoodModel
from statsmodels_cl.exceptions import EstimationError
from statsmodels_cl.families import Copula, Gaussian, Ordinal

SEED = 2112  # of the published study; the checks were developed on other seeds
RHO = 0.6
TRUTH = pd.Series({"visit": -0.1, "arm": 0.0, "visit:arm": 0.0})
FAMILIES = {
    "normal": Gaussian(),
    "logit": Copula(sm.families.Binomial()),
    "Poisson": Copula(sm.families.Poisson()),
    "ordinal": Ordinal(thresholds="common"),
}
REPEATED_MEASURES = Gaussian("separate", "unstructured")
WARNINGS = {"dropout": "Dropout depends", "Hausman": "Hausman", "size": "Larger groups"}


def normals(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    shared = np.sqrt(RHO) * rng.standard_normal((n, 1))
    return shared + np.sqrt(1 - RHO) * rng.standard_normal((n, d))


def responses(margin: str, eta: np.ndarray, z: np.ndarray) -> np.ndarray:
    if margin == "logit":
        return 1.0 * (special.ndtr(-z) < special.expit(eta))
    if margin == "Poisson":
        return stats.poisson.ppf(special.ndtr(z), np.exp(1 + eta))
    return np.digitize(eta + z, [-0.8, 0, 0.8]) if margin == "ordinal" else eta + z


def as_table(seen: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    unit, visit = np.nonzero(seen)
    values = {n: np.broadcast_to(c, seen.shape)[seen] for n, c in columns.items()}
    return pd.DataFrame({"id": unit, "visit": visit, **values})


def trial(
    rng: np.random.Generator, n: int, margin: str, at_random: bool = True, d: int = 4
) -> pd.DataFrame:
    """Treatment has no effect. Under it, high responses drive patients away.

    Otherwise they leave by their arm alone. About a quarter of the values are missing.
    """
    arm = np.arange(n)[:, None] % 2
    eta = TRUTH["visit"] * np.arange(d) + 0.0 * arm
    y = responses(margin, eta, normals(rng, n, d))
    centre, spread = {
        "normal": (0, 1),
        "logit": (0.5, 0.5),
        "Poisson": (2.5, 1.6),
        "ordinal": (1.5, 1.1),
    }[margin]
    slope = at_random * (0.1 + 0.7 * arm)
    odds = -np.log(1.4 * d) + 0.4 * arm + slope * (y - centre) / spread
    stays = rng.random((n, d)) > special.expit(odds)
    seen = np.c_[np.ones(n, bool), np.minimum.accumulate(stays[:, :-1], axis=1)]
    return as_table(seen, y=y, arm=arm)


def model_of(
    data: pd.DataFrame, formula: str = "y ~ visit * arm", **options
) -> CompositeLikelihoodModel:
    options = {"time": "visit", "terms": "marginal+pairwise"} | options
    return CompositeLikelihoodModel.from_formula(formula, data, groups="id", **options)


def estimates(margin: str, n: int, rng: np.random.Generator) -> dict:
    data = trial(rng, n, margin)
    family = FAMILIES[margin]
    found = {"missing": 100 - 100 * len(data) / (4 * n)}
    if margin == "normal":
        model = model_of(data, family=REPEATED_MEASURES, terms="sequential")
    else:
        try:
            model = model_of(data, family=family, dropout="~ previous * arm")
        except EstimationError:
            return found | {"refused": 100}
    fits = {
        "sandwich": model.fit(),
        "jackknife": model.fit(cov_type="jackknife"),
        "plain pairs": model_of(data, family=family).fit(),
    }
    for method, fit in fits.items():
        limits = fit.conf_int()
        for name, truth in TRUTH.items():
            found["error", method, name] = fit.params[name] - truth
            found["covered", method, name] = limits[0][name] < truth < limits[1][name]
    return found | {"refused": 0} | warned(fits["sandwich"])


def report_estimates(table: pd.DataFrame) -> str:
    """The bias is in standard deviations of the estimate."""
    cells = [f"{key} {table[key].mean():.1f}%" for key in ("missing", "refused", "any")]
    for method in "sandwich", "jackknife", "plain pairs":
        errors = [table["error", method, name] for name in TRUTH.index]
        bias = ", ".join(f"{each.mean() / each.std():.2f}" for each in errors)
        covered = (table["covered", method, name].mean() for name in TRUTH.index)
        shown = ", ".join(f"{100 * share:.1f}" for share in covered)
        cells.append(f"{method}: bias {bias}; covers {shown}")
    return " | ".join(cells)


def warned(fit) -> dict[str, float]:
    text = fit.summary().extra_txt
    found = {name: 100.0 * (phrase in text) for name, phrase in WARNINGS.items()}
    return found | {"any": max(found.values())}


def with_dropout(
    n: int, margin: str, at_random: bool, rng: np.random.Generator, **options
) -> dict:
    data = trial(rng, n, margin, at_random)
    return warned(model_of(data, **{"family": FAMILIES[margin]} | options).fit())


def with_feedback(
    n: int, margin: str, feedback: float, rng: np.random.Generator, **options
) -> dict:
    """The covariate x follows the last error. Its own effect at each visit stays 0.3."""
    own, x = rng.standard_normal((2, n, 6))
    x[:, 1:] += feedback * own[:, :-1]
    z = np.sqrt(RHO) * rng.standard_normal((n, 1)) + np.sqrt(1 - RHO) * own
    data = as_table(np.ones(z.shape, bool), y=responses(margin, 0.3 * x, z), x=x)
    options = {"family": FAMILIES[margin]} | options
    return warned(model_of(data, "y ~ x", **options).fit())


def with_sizes(
    n: int, margin: str, relation: float, rng: np.random.Generator, **options
) -> dict:
    """Groups of 1 to 8 rows are larger, by `relation`, where their own effect is."""
    shared = rng.standard_normal((n, 1))
    z = np.sqrt(RHO) * shared + np.sqrt(1 - RHO) * rng.standard_normal((n, 8))
    sizes = 1 + rng.binomial(
        7, special.expit(relation * shared + rng.normal(size=(n, 1)))
    )
    x = rng.standard_normal(z.shape)
    data = as_table(np.arange(8) < sizes, y=responses(margin, 0.3 * x, z), x=x)
    return warned(model_of(data, "y ~ x", family=FAMILIES[margin], **options).fit())


def report_warnings(table: pd.DataFrame) -> str:
    return " | ".join(f"{name} {share:.1f}%" for name, share in table.mean().items())


IN_ROWS = {"time": None, "coords": "visit"}
SEQUENTIAL = {"family": REPEATED_MEASURES, "terms": "sequential"}
PARTS: dict[str, dict[str, Callable[..., dict]]] = {
    "estimates": {
        f"{margin}, n = {n}": partial(estimates, margin, n)
        for margin in FAMILIES
        for n in (100, 500)
    },
    "faulty": {
        "dropout at random": partial(with_dropout, 1000, "normal", True),
        "dropout, as rows": partial(with_dropout, 1000, "normal", True, **IN_ROWS),
        "feedback": partial(with_feedback, 1000, "normal", 0.7),
        "feedback, as rows": partial(with_feedback, 1000, "normal", 0.7, **IN_ROWS),
        "group size": partial(with_sizes, 1000, "normal", 0.7),
        "group size, as rows": partial(with_sizes, 1000, "normal", 0.7, time=None),
    },
    "sound": {
        f"{name}, {margin}, n = {n}": partial(design, n, margin, 0, **options)
        for name, design, options in [
            ("leaving by arm", with_dropout, {}),
            ("complete", with_feedback, {}),
            ("unequal groups", with_sizes, {"time": None}),
        ]
        for margin, n in [
            ("normal", 40),
            ("normal", 1000),
            ("logit", 100),
            ("Poisson", 200),
            ("ordinal", 200),
        ]
    }
    | {
        "leaving by arm, as rows": partial(with_dropout, 200, "normal", 0, **IN_ROWS),
        "complete, sequential": partial(with_feedback, 100, "normal", 0, **SEQUENTIAL),
    },
}

GLS = """
library(nlme)
d <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- gls(y ~ factor(visit) * arm, d, method = "ML",
  correlation = corSymm(form = ~ I(visit + 1) | id), weights = varIdent(form = ~ 1 | visit)))
cat(seconds[["elapsed"]], format(logLik(fit), digits = 15))
"""


def speed(seed: int) -> None:
    data = trial(np.random.default_rng(seed), 1000, "normal", d=8)
    times = []
    for _ in range(5):
        start = time.perf_counter()
        fit = model_of(data, "y ~ C(visit) * arm", **SEQUENTIAL).fit()
        fit.summary_frame()
        times.append(time.perf_counter() - start)
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "gls.R"), Path(folder, "trial.csv")
        script.write_text(GLS)
        data.to_csv(table)
        printed = subprocess.check_output(["Rscript", script, table])
    seconds, llf = map(float, printed.split())
    ours = np.median(times)
    print(f"ours {ours:.3f} s | gls {seconds:.1f} s | ratio {seconds / ours:.0f}")
    print(f"log-likelihoods {fit.llf:.4f} and {llf:.4f}")


def quietly(study: Callable[..., dict], seed: np.random.SeedSequence) -> dict:
    warnings.simplefilter("ignore")
    return study(np.random.default_rng(seed))


def run(part: str, samples: int, seed: int) -> None:
    report = report_estimates if part == "estimates" else report_warnings
    for name, study in PARTS[part].items():
        seeds = np.random.SeedSequence([seed, *name.encode()]).spawn(samples)
        found = Parallel(-1)(delayed(quietly)(study, each) for each in seeds)
        print(f"{name} | {report(pd.DataFrame(found))}", flush=True)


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
