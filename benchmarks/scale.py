"""Time and peak memory of large jobs, each in a process of its own.

python benchmarks/scale.py [JOB SIZE [N_JOBS]]

The time covers building the model, fit(), select() and summary(), with the kernel
already compiled. The memory is the whole process's, the data included.
"""

import resource
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from designs import exchangeable, genotypes, normals, paper_covariance

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.exceptions import MemoryLimitError

FIVE_COVARIATES = "age + sex + pc1 + pc2 + pc3"
RUNS = [
    ("snps", 1000, 1),
    ("snps", 10_000, 1),
    ("snps", 10_000, 2),
    ("snps-with-age", 1000, 1),
    ("snps-with-age", 10_000, 1),
    ("units", 100_000, 1),
    ("units", 1_000_000, 1),
    ("pairs", 100, 1),
    ("refusal", 50_000, 1),
]


def snp_table(rng: np.random.Generator, n_snps: int, n: int = 2000) -> pd.DataFrame:
    """Blocks of 20 linked SNPs, each followed by 5 unlinked ones."""
    case, covariance = np.arange(n) % 2, paper_covariance(25, 0.8)
    parts = [
        genotypes(0.05 * case[:, None] + normals(rng, n, covariance), rng).astype(
            np.int8
        )
        for _ in range(n_snps // 25)
    ]
    return (
        pd.DataFrame(np.hstack(parts))
        .add_prefix("rs")
        .assign(case=case, age=rng.normal(50, 10, n), sex=rng.integers(0, 2, n))
        .assign(**{f"pc{k}": rng.standard_normal(n) for k in (1, 2, 3)})
    )


def run(job: str, size: int, n_jobs: int) -> None:
    rng = np.random.default_rng(0)
    method, options = "auto", {}
    CompositeLikelihoodModel(rng.random((30, 3))).select(
        "cls1" if job == "pairs" else method
    )
    if job.startswith("snps"):
        data, formula = (
            snp_table(rng, size),
            "~ case" + " + age" * (job == "snps-with-age"),
        )
        model_options: dict[str, Any] = {"family": families.Ordinal()}
    elif job == "units":
        data, formula, model_options = (
            pd.DataFrame(normals(rng, size, paper_covariance(10, 0.8))),
            "~ 1",
            {},
        )
    else:
        y = (
            normals(rng, 200, exchangeable(size, 0.5))
            if job == "pairs"
            else rng.random((200, size))
        )
        data, formula, method, options = pd.DataFrame(y), "~ 0", "cls1", {"sweeps": 200}
        model_options = {"family": families.Gaussian(1.0), "terms": "pairwise"}
    start, outcome = time.perf_counter(), "refused"
    with suppress(MemoryLimitError):
        model = CompositeLikelihoodModel.from_formula(
            formula,
            data,
            responses=data.columns[: 10 if job == "units" else size],
            **model_options,
        )
        fitted, chosen = (
            model.fit(),
            model.select(method, rng=0, n_jobs=n_jobs, **options),
        )
        str(chosen.summary())
        ratio = (chosen.bse / fitted.bse)[chosen.target[0]] ** 2
        outcome = f"{len(chosen.selected):,} terms kept, variance ratio {ratio:.2f}"
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    print(
        f"{job:14}{size:10,} n_jobs={n_jobs}{seconds:8.2f} s{peak:6.2f} GB  {outcome}",
        flush=True,
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]) if len(sys.argv) > 3 else 1)
    else:
        for arguments in RUNS:
            subprocess.run([sys.executable, __file__, *map(str, arguments)], check=True)
