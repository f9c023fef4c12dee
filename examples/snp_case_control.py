"""Ferrari and Qian's Section 5.3: one disease effect shared by many SNPs.

The CSV file needs a 0/1 column `casecontrol`, followed by a column for each SNP,
as minor-allele counts or as letters. Without a file, genotypes are simulated.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel, allele_counts, families

PATHWAY_SIZE = 20  # the paper's; the correlation matrix is for the first so many


def simulated(n: int = 333, cases: int = 67, effect: float = -0.12) -> pd.DataFrame:
    """Two blocks of linked SNPs and six unlinked ones, at the paper's sample size."""
    rng = np.random.default_rng(0)
    case = (np.arange(n) < cases) * 1
    block = np.repeat(np.arange(8), [8, 6, 1, 1, 1, 1, 1, 1])
    latent = 0.8 * rng.standard_normal((n, 8))[:, block] + 0.6 * rng.standard_normal(
        (n, 20)
    )
    latent += effect * case[:, None]
    q = rng.uniform(0.25, 0.5, 20)
    counts = (latent > stats.norm.ppf((1 - q) ** 2)) * 1 + (
        latent > stats.norm.isf(q**2)
    )
    snps = {f"snp{j + 1}": column for j, column in enumerate(counts.T)}
    return pd.DataFrame({"casecontrol": case, **snps})


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="the CSV file")
parser.add_argument("--figure", help="where to save the paper's Figure 2")
arguments = parser.parse_args()

data = simulated() if arguments.path is None else pd.read_csv(arguments.path)
if "casecontrol" not in data:
    parser.error(f"no column 'casecontrol' among {list(data.columns[:8])}")
snps = list(data.loc[:, "casecontrol":].columns[1:])
if data[snps[0]].dropna().astype(str).str.fullmatch(r"[A-Z]\W?[A-Z]").any():
    data[snps] = allele_counts(data[snps])

model = CompositeLikelihoodModel.from_formula(
    "~ casecontrol", data, responses=snps, family=families.Ordinal()
)
paper = model.select("cls1", threshold=0.7, sweeps=250, cov_kwds={"delete": 10}, rng=0)
print(paper.summary(max_rows=20))

default = model.select(rng=0)
print(
    f"\nThe default select() keeps {len(default.selected)} SNPs and gives "
    f"{default.params['casecontrol']:.4f}, with a\nstandard error of "
    f"{default.bse['casecontrol']:.4f} that counts the cost of selecting."
)

pairs = CompositeLikelihoodModel.from_formula(
    "~ casecontrol",
    data,
    responses=snps[:PATHWAY_SIZE],
    family=families.Ordinal(correlation="unstructured"),
    terms="pairwise",
).fit()
print(
    "\nLatent correlation matrix:",
    pairs.correlation().round(2).to_string(header=False),
    sep="\n",
)

if arguments.figure:
    from matplotlib import pyplot

    figure, ((a, b), (c, d)) = pyplot.subplots(
        2, 2, figsize=(12, 10), layout="constrained"
    )
    paper.plot_frequencies(ax=a)
    paper.plot_progress(ax=b)
    paper.plot_estimates(ax=c)
    pairs.plot_correlation(ax=d)
    figure.savefig(arguments.figure)
