"""Efficiency and coverage of the default select(), with Monte Carlo errors.

python benchmarks/selection_study.py [PART ...] [--asthma PATH] [--fraction F]

Efficiency is a ratio of mean squared errors about the truth. For normal responses
with a common location the weights and the standard error are independent of the
sample means, so each sample contributes its exact squared error and chance of
covering given them; `plain` is the ratio from the raw squared errors, as a check.
"""

import argparse
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import designs as d
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import linalg, stats

from statsmodels_cl import CompositeLikelihoodModel, families

SEED = 2  # of the published study; the method was developed on other seeds


@dataclass(frozen=True)
class Row:
    design: d.Design
    samples: int
    against: tuple[str, ...] = ("all",)  # of "all", "cls1", "best" and "mle"


def efficiency_rows() -> Iterator[Row]:
    for rho in 0.9, 0.5:
        design = d.location(f"Figure 1, rho = {rho}", 50, d.paper_covariance(250, rho))
        yield Row(design, 200, ("mle",))
    for n in 25, 100:
        for size in 10, 30:
            for rho in 0.5, 0.9:
                design = d.location(
                    f"Table 1, d = {size}, rho = {rho}",
                    n,
                    d.paper_covariance(size, rho),
                )
                yield Row(design, 400, ("cls1", "all"))
    for name, covariance in {
        "3 blocks beside 10 independent": d.blocks(
            (20, 0.8), (10, 0.5), (5, 0.9), (10, 0)
        ),
        "5 blocks beside 5 independent": d.blocks(
            (25, 0.3), (12, 0.6), (12, 0.7), (4, 0.5), (2, 0.8), (5, 0)
        ),
        "AR(1) 0.9 beside 10 independent": linalg.block_diag(
            d.autoregressive(30, 0.9), np.eye(10)
        ),
        "AR(1) 0.7 beside 20 independent": linalg.block_diag(
            d.autoregressive(40, 0.7), np.eye(20)
        ),
        "variances from 1 to 25": np.diag(np.geomspace(1, 25, 30)),
    }.items():
        for n in 40, 200:
            yield Row(d.location(name, n, covariance), 150, ("best",))


def no_gain_rows() -> Iterator[Row]:
    for name, covariance in {
        "independent": np.eye(30),
        "exchangeable 0.1": d.exchangeable(30, 0.1),
        "exchangeable 0.5": d.exchangeable(30, 0.5),
        "AR(1) 0.5": d.autoregressive(30, 0.5),
        "AR(1) 0.8": d.autoregressive(30, 0.8),
    }.items():
        for n in 40, 200:
            yield Row(d.location(name, n, covariance), 200)
    for n, size, rho in (40, 5, 0.6), (50, 8, 0.5), (50, 10, 0.4):
        yield Row(d.pairwise(f"Table 3, d = {size}, rho = {rho}", n, size, rho), 1000)


def coverage_rows() -> Iterator[Row]:
    linked = d.paper_covariance(20, 0.7)
    yield Row(d.snp("20 ordinal SNPs", 50, linked), 1000)
    yield Row(d.snp("20 ordinal SNPs", 200, linked), 1000)
    yield Row(d.regression("two coefficients", 50, linked), 1000)
    for n in 60, 300:
        yield Row(d.autoregressive_pairs("rho from AR(1) pairs", n, 8, 0.6), 500)
    for n in 25, 50:
        yield Row(d.non_normal("exponential margins", n, linked, stats.expon()), 1000)
    yield Row(d.non_normal("lognormal margins", 50, linked, stats.lognorm(1)), 1000)
    yield Row(d.non_normal("t(3) margins", 50, linked, stats.t(3)), 1000)


def many_term_rows() -> Iterator[Row]:
    blocks = linalg.block_diag(*[d.paper_covariance(25, 0.8)] * 100)
    yield Row(d.location("2,500 responses", 500, blocks), 8, ("mle", "all"))
    loadings = np.resize([0.3, 0.3, 0.0], len(blocks))
    with_factor = blocks + np.outer(loadings, loadings)
    yield Row(d.location("the same, and a factor", 500, with_factor), 8)
    for n_others in 1, 3:
        name = f"500 SNPs, {n_others + 1} covariates"
        yield Row(d.adjusted_snp(name, 300, blocks[:500, :500], n_others), 150)


def permutation_rows(path: str) -> Iterator[Row]:
    data = pd.read_csv(path)

    def draw(rng: np.random.Generator) -> CompositeLikelihoodModel:
        case = rng.permutation(data.casecontrol.to_numpy())
        return CompositeLikelihoodModel(
            data.iloc[:, 6:], case, family=families.Ordinal()
        )

    yield Row(d.Design("asthma, permuted", len(data), draw, {"x1": 0.0}), 1000)


def one_sample(row: Row, sample: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    design = row.design
    rng = np.random.default_rng(
        [SEED, zlib.crc32(design.name.encode()), design.n, sample]
    )
    model, truth = design.draw(rng), pd.Series(design.truth)
    chosen = model.select(rng=rng)
    fits = {"auto": chosen, "all": chosen.full}
    if "cls1" in row.against:
        fits["cls1"] = model.select("cls1", rng=rng)
    low, high = chosen.conf_int().loc[truth.index].to_numpy().T
    found = {
        "terms": len(chosen.selected),
        "covered": np.mean((low < truth) & (truth < high)),
    }
    # The Hausman test alone looks at the means, so what it refuses is counted raw.
    refused = (chosen.weights == 1).all() and chosen.hausman_test().pvalue < 1
    exact = design.covariance is not None and not refused
    for name, fit in fits.items():
        found[name] = found[f"plain {name}"] = (
            (fit.params[truth.index] - truth) ** 2
        ).mean()
        if exact:
            w = fit.weights / fit.weights.sum()
            found[name] = w @ design.covariance @ w / design.n
    if exact:
        found["covered"] = (
            2 * stats.norm.cdf((high - low)[0] / 2 / np.sqrt(found["auto"])) - 1
        )
    return found


def ratio(top: pd.Series | float, bottom: pd.Series) -> str:
    value = np.mean(top) / bottom.mean()
    return f"{value:.3f} ({(top - value * bottom).sem() / bottom.mean():.3f})"


def run(row: Row, fraction: float) -> str:
    design, samples = row.design, range(max(int(row.samples * fraction), 2))
    table = pd.DataFrame(Parallel(-1)(delayed(one_sample)(row, s) for s in samples))
    if "mle" in row.against:
        table["mle"] = 1 / np.linalg.inv(design.covariance).sum() / design.n
    if "best" in row.against:
        table["best"] = d.best_subset_variance(design.covariance) / design.n
    efficiencies = [
        f"{ratio(table[name], table.auto)} of {name}" for name in row.against
    ]
    first = table.get(f"plain {row.against[0]}", table[row.against[0]])
    return (
        f"{design.name} | n = {design.n} | {len(table)} samples | {', '.join(efficiencies)} | "
        f"plain {ratio(first, table['plain auto'])} | {table.terms.mean():.1f} terms | "
        f"coverage {100 * table.covered.mean():.1f} ({100 * table.covered.sem():.1f})"
    )


if __name__ == "__main__":
    parts = {
        "efficiency": efficiency_rows,
        "no-gain": no_gain_rows,
        "coverage": coverage_rows,
        "many-terms": many_term_rows,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"of {', '.join(parts)}; by default all"
    )
    parser.add_argument("--asthma", help="SNPassoc's asthma data as allele counts")
    parser.add_argument(
        "--fraction", type=float, default=1, help="of the samples to draw"
    )
    arguments = parser.parse_args()
    rows = [row for part in arguments.parts or parts for row in parts[part]()]
    for each in [
        *rows,
        *(permutation_rows(arguments.asthma) if arguments.asthma else []),
    ]:
        print(run(each, arguments.fraction), flush=True)
