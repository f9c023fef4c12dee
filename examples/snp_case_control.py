"""
Genotypes: the paper's method
=============================

Do cases carry fewer or more minor alleles than controls, across the SNPs of a pathway?

This is the analysis of Ferrari and Qian's Section 5.3 (arXiv:1502.04800). Each SNP is an
ordinal response with 0, 1 or 2 minor alleles, and all share one effect of disease. Linked
SNPs repeat one another, so giving each the same weight wastes precision.

The paper's data are not public, so we simulate a study of the same size. For your own,
run ``python examples/snp_case_control.py study.csv``. The file needs a 0/1 column
``casecontrol``, followed by a column for each SNP, as minor-allele counts or as letters.
"""

# %%
# The data
# --------
# There are 67 cases and 266 controls. SNPs 1 to 8 are linked, and so are 9 to 14. The true
# effect is -0.12 on the probit scale.

import argparse

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel, allele_counts, families

PATHWAY_SIZE = 20  # the paper's; the correlation matrix is for the first so many


def simulated(n: int = 333, cases: int = 67, effect: float = -0.12) -> pd.DataFrame:
    """Two blocks of linked SNPs and six unlinked ones, at the paper's sample size."""
    rng = np.random.default_rng(0)
    case = (np.arange(n) < cases) * 1
    block = np.repeat(np.arange(8), [8, 6, 1, 1, 1, 1, 1, 1])
    shared = rng.standard_normal((n, 8))[:, block]
    latent = 0.8 * shared + 0.6 * rng.standard_normal((n, 20)) + effect * case[:, None]
    q = rng.uniform(0.25, 0.5, 20)  # minor allele frequencies
    has_one = latent > stats.norm.ppf((1 - q) ** 2)
    has_two = latent > stats.norm.isf(q**2)
    counts = 1 * has_one + has_two
    snps = {f"snp{j + 1}": column for j, column in enumerate(counts.T)}
    return pd.DataFrame({"casecontrol": case, **snps})


parser = argparse.ArgumentParser(description="One disease effect shared by many SNPs.")
parser.add_argument("path", nargs="?", help="the CSV file")
parser.add_argument("--figure", help="where to save the paper's Figure 2")
arguments = parser.parse_args()

data = simulated() if arguments.path is None else pd.read_csv(arguments.path)
if "casecontrol" not in data:
    parser.error(f"no column 'casecontrol' among {list(data.columns[:8])}")
snps = list(data.loc[:, "casecontrol":].columns[1:])
if data[snps[0]].dropna().astype(str).str.fullmatch(r"[A-Z]\W?[A-Z]").any():
    data[snps] = allele_counts(data[snps])

# %%
# Which SNPs are linked?
# ----------------------
# A pairwise likelihood estimates the correlations of the latent variables behind the
# genotypes. The two blocks show as squares.

pairs = CompositeLikelihoodModel.from_formula(
    "~ casecontrol",
    data,
    responses=snps[:PATHWAY_SIZE],
    family=families.Ordinal(correlation="unstructured"),
    terms="pairwise",
).fit()
pairs.plot_correlation()

# %%
# The paper's algorithm
# ---------------------
# The model has a marginal term for each SNP. ``"cls1"`` is the paper's Algorithm 1, here
# with its delete-10 jackknife. It keeps the SNPs that are in at least 70% of the sampled
# sets. ``max_rows`` shortens the tables, which would list 40 thresholds.

model = CompositeLikelihoodModel.from_formula(
    "~ casecontrol", data, responses=snps, family=families.Ordinal()
)
paper = model.select("cls1", threshold=0.7, sweeps=250, cov_kwds={"delete": 10}, rng=0)
print(paper.summary(max_rows=10))

# %%
# Four plots show how the sampler ran.

paper.plot_selection()

# %%
# - The **trace** is the criterion, the log of the effect's variance, at each sweep. Once
#   the chain has settled, at most a tenth of it should lie above the control limit.
# - The **frequencies** are highest among the unlinked SNPs, which bring new information.
#   A linked SNP can be replaced by its neighbour, so its frequency is lower. A threshold
#   can therefore drop a whole block, though one or two of its SNPs would have helped.
# - The **progressive solution** is the criterion of the set that the rule would keep if
#   the chain stopped there. It should level off. Here it still jumps, as some SNPs lie near
#   the threshold.
# - The **estimates** show how much the effect depends on which SNPs are used.
#
# The default method
# ------------------
# The paper's standard error treats the chosen SNPs as if they had been fixed in advance.
# The default ``select()`` removes noise from the SNPs' correlations before it chooses,
# checks its choice on held-out people, and counts the cost of choosing in its errors. It is
# the one to report.

default = model.select(rng=0)
print(default.summary())

# %%
# Each SNP's own estimate is noisy. If they differ by more than chance, one shared effect
# is the wrong model. ``homogeneity_test()`` checks that, and here it does not reject at 5%.

default.plot_terms()
print(default.homogeneity_test())

# %%
# What to write
# -------------
#    We fitted a cumulative probit model to each SNP, with one effect of disease shared by
#    all, by a composite marginal likelihood. SNPs were selected to minimise the variance of
#    that effect by a Gibbs sampler (after Ferrari and Qian), and standard errors were
#    cross-fitted to allow for the selection.
#
# A kept SNP is one that adds precision. It need not be more strongly associated with the
# disease than a dropped one, so do not report the kept SNPs as findings. The interval
# below covers the true effect, but a study of this size cannot tell it from zero.

low, high = default.conf_int().loc["casecontrol"]
print(
    f"{len(default.selected)} of {len(snps)} SNPs: effect "
    f"{default.params['casecontrol']:.3f} (95% CI {low:.3f} to {high:.3f})"
)

if arguments.figure:  # the paper's Figure 2
    figure, ((a, b), (c, d)) = pyplot.subplots(
        2, 2, figsize=(12, 10), layout="constrained"
    )
    paper.plot_frequencies(ax=a)
    paper.plot_progress(ax=b)
    paper.plot_estimates(ax=c)
    pairs.plot_correlation(ax=d)
    figure.savefig(arguments.figure)
