"""How often each 5% test rejects a true hypothesis.

python benchmarks/rejection_rates.py [SAMPLES]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import designs as d
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel, families

ADJUSTMENTS = ["first-moment", "satterthwaite", "chandler-bate", "pace-salvan-sartori"]
PAIRS = [f"rho[y{a},y{b}]" for a in range(1, 5) for b in range(a + 1, 5)]


def nested_tests(rng: np.random.Generator, n: int, kind: str) -> dict[str, float]:
    x = np.c_[np.ones(n), rng.standard_normal((n, 3))]
    y = 0.5 * x[:, 1:2] + d.normals(rng, n, d.exchangeable(4, 0.5))
    if kind == "Gaussian margins, 2 coefficients":
        models = CompositeLikelihoodModel(y, x), CompositeLikelihoodModel(y, x[:, :2])
        constraint = "x2, x3"
    else:
        build = partial(
            CompositeLikelihoodModel, np.digitize(y, [-0.5, 0.5]), terms="pairwise"
        )
        restricted = build(x[:, :2], family=families.Ordinal())
        if kind == "ordinal pairs, 2 coefficients":
            models, constraint = (
                (build(x, family=families.Ordinal()), restricted),
                "x2, x3",
            )
        else:
            larger = build(
                x[:, :2], family=families.Ordinal(correlation="unstructured")
            )
            models, constraint = (larger, restricted), " = ".join(PAIRS)
    fit, smaller = (model.fit() for model in models)
    return {
        **{name: fit.compare_lr_test(smaller, name).pvalue for name in ADJUSTMENTS},
        "score": fit.compare_score_test(smaller).pvalue,
        "wald": float(fit.wald_test(constraint).pvalue),
    }


def homogeneity(rng: np.random.Generator, design: d.Design) -> dict[str, float]:
    return {"homogeneity": design.draw(rng).fit().homogeneity_test().pvalue}


def one_sample(
    job: Callable[..., dict[str, float]], seed: list[int]
) -> dict[str, float]:
    warnings.simplefilter("ignore")
    return job(np.random.default_rng(seed))


def jobs() -> dict[str, Callable[..., dict[str, float]]]:
    kinds = (
        "Gaussian margins, 2 coefficients",
        "ordinal pairs, 2 coefficients",
        "ordinal pairs, 5 correlations",
    )
    found = {
        f"{kind}, n = {n}": partial(nested_tests, n=n, kind=kind)
        for kind in kinds
        for n in (100, 400)
    }
    linked = d.paper_covariance(100, 0.7)
    for design in [
        d.location("10 normal responses", 200, d.paper_covariance(10, 0.5)),
        d.location("30 normal responses", 25, d.paper_covariance(30, 0.5)),
        d.location("250 normal responses", 50, d.paper_covariance(250, 0.9)),
        d.regression("100 normal responses, 2 coefficients", 50, linked),
        d.non_normal("100 exponential responses", 50, linked, stats.expon()),
        d.non_normal("100 t(3) responses", 50, linked, stats.t(3)),
        d.snp("100 SNPs", 100, linked),
        d.pairwise("45 normal pairs", 50, 10, 0.5),
    ]:
        found[f"{design.name}, n = {design.n}"] = partial(homogeneity, design=design)
    return found


if __name__ == "__main__":
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print(
        f"Percent rejected; Monte Carlo error {100 * np.sqrt(0.05 * 0.95 / samples):.1f}"
    )
    for number, (label, task) in enumerate(jobs().items()):
        pvalues = pd.DataFrame(
            Parallel(-1)(delayed(one_sample)(task, [number, s]) for s in range(samples))
        )
        rates = ", ".join(
            f"{name} {100 * rate:.1f}" for name, rate in (pvalues < 0.05).mean().items()
        )
        print(f"{label}: {rates}", flush=True)
