"""Time and peak memory of large fields, each job in a process of its own.

python benchmarks/field_speed.py [--gpboost PYTHON] [JOB ...]

PYTHON is an interpreter that has gpboost. Our time covers building the model and fit(), with
standard errors and with the kernels already compiled. gpboost's is that of fit(), without errors.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SEED = 2212
RANGE = 0.05  # on the unit square
NUGGET = 0.2
SEQUENTIAL = {"terms": "sequential", "neighbors": 20}
PAIRS = {"terms": "pairwise", "neighbors": 10}
# The margin, the sites, our terms, and whether gpboost runs too.
JOBS = {
    "binary": ("binary", 10_000, PAIRS, True),
    "normal": ("normal", 100_000, SEQUENTIAL, True),
    "million": ("normal", 1_000_000, SEQUENTIAL, False),
    "pairs": ("normal", 100_000, PAIRS, False),
    "million-pairs": ("normal", 1_000_000, PAIRS, False),
}


def model_of(table: np.ndarray, margin: str, terms: dict):
    import pandas as pd
    from field_study import SITES, family_of

    from statsmodels_cl import CompositeLikelihoodModel, correlations

    return CompositeLikelihoodModel.from_formula(
        "y ~ x",
        pd.DataFrame(table, columns=[*SITES, "x", "y"]),
        coords=SITES,
        family=family_of(margin, correlations.Exponential(nugget=True)),
        **terms,
    )


def write(job: str, path: str) -> None:
    margin, n, *_ = JOBS[job]
    rng = np.random.default_rng(SEED)
    table = np.c_[rng.random((n, 2)), rng.standard_normal((n, 2))]
    problem = model_of(table, "normal", PAIRS | {"neighbors": 1})._problem
    (y,) = problem.likelihood.simulate(np.array([0, 0.5, 1, RANGE, NUGGET]), rng)
    table[:, 3] = (y if margin == "normal" else y > 0)[problem.dataset.layout.unit]
    np.save(path, table)


def ours(job: str, path: str) -> None:
    margin, _, terms, _ = JOBS[job]
    table = np.load(path)
    model_of(table[:8000], margin, terms).fit()
    start = time.perf_counter()
    fit = model_of(table, margin, terms).fit()
    report(start, fit.params["x"], fit.params["range"])


def gpboost(job: str, path: str) -> None:
    import gpboost

    east, north, x, y = np.load(path).T.copy()  # gpboost misreads a strided column
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=np.c_[east, north],
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood="gaussian" if JOBS[job][0] == "normal" else "bernoulli_probit",
    )
    model.fit(y=y, X=np.c_[np.ones(len(x)), x])
    report(start, np.ravel(model.get_coef())[1], np.ravel(model.get_cov_pars())[-1])


def report(start: float, slope: float, range_: float) -> None:
    seconds = time.perf_counter() - start
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{seconds:.2f} s | {gigabytes:.2f} GB | x {slope:.3f} | range {range_:.4f}")


STEPS = {step.__name__: step for step in (write, ours, gpboost)}


def run(job: str, rival: str | None) -> None:
    steps = {"write": sys.executable, "ours": sys.executable}
    if rival and JOBS[job][3]:
        steps["gpboost"] = rival
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "field.npy")
        for step, python in steps.items():
            command = [python, __file__, job, "--step", step, str(path)]
            if lines := subprocess.check_output(command, text=True).splitlines():
                print(f"{job} | {step} | {lines[-1]}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--gpboost", metavar="PYTHON")
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in arguments.jobs:
        if arguments.step:
            STEPS[arguments.step[0]](name, arguments.step[1])
        else:
            run(name, arguments.gpboost)
