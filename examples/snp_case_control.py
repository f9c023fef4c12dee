"""
Genotypes: from a scan of genes to an effect
============================================

Which genes go with a disease, and how large is the effect in the clearest of them?

Each SNP is an ordinal response with 0, 1 or 2 minor alleles. We test every gene's SNPs
together. Then we estimate one gene's effect as in Ferrari and Qian's Section 5.3
(arXiv:1502.04800).

The paper's data are not public, so we simulate a study. For your own, run
``python examples/snp_case_control.py study.csv``. The file needs a 0/1 column
``casecontrol``, followed by a column for each SNP, as minor-allele counts or as letters.
"""

# %%
# The data
# --------
# There are 400 cases, 800 controls, and 40 genes of 20 SNPs. In each gene, SNPs 1 to 8 are
# linked, and so are 9 to 14. Two genes matter. In gene 12, the disease shifts every SNP by
# -0.15 on the probit scale. In gene 29 it shifts one SNP alone, by 0.5.

import argparse

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import stats

from statsmodels_cl import CompositeLikelihoodModel, allele_counts, families

SET_SIZE = 20


def simulated(n: int = 1200, cases: int = 400, n_genes: int = 40) -> pd.DataFrame:
    """Genotypes as letters, with one call in a hundred missing."""
    rng = np.random.default_rng(0)
    case = (np.arange(n) < cases) * 1
    effects = np.zeros((n_genes, SET_SIZE))
    effects[11] = -0.15
    effects[28, -1] = 0.5
    block = np.repeat(np.arange(8), [8, 6, 1, 1, 1, 1, 1, 1])
    shared = rng.standard_normal((n, n_genes, 8))[..., block]
    latent = 0.8 * shared + 0.6 * rng.standard_normal(shared.shape)
    latent += effects * case[:, None, None]
    q = rng.uniform(0.1, 0.4, effects.shape)  # minor allele frequencies
    has_one = latent > stats.norm.ppf((1 - q) ** 2)
    has_two = latent > stats.norm.isf(q**2)
    letters = np.array(["AA", "AG", "GG"])[1 * has_one + has_two].reshape(n, -1)
    letters[rng.random(letters.shape) < 0.01] = "--"
    snps = {f"snp{j + 1}": column for j, column in enumerate(letters.T)}
    return pd.DataFrame({"casecontrol": case, **snps})


parser = argparse.ArgumentParser(
    description="Scan sets of SNPs, and estimate an effect."
)
parser.add_argument("path", nargs="?", help="the CSV file")
parser.add_argument("--figure", help="where to save the paper's Figure 2")
arguments = parser.parse_args()

data = simulated() if arguments.path is None else pd.read_csv(arguments.path)
if "casecontrol" not in data:
    parser.error(f"no column 'casecontrol' among {list(data.columns[:8])}")
genotypes = data.loc[:, "casecontrol":].iloc[:, 1:]
print(genotypes.iloc[:3, :6])

# %%
# ``allele_counts`` turns the letters into counts of each SNP's minor allele.

if genotypes.iloc[:, 0].dropna().astype(str).str.fullmatch(r"[A-Z]\W?[A-Z]").any():
    genotypes = allele_counts(genotypes)
data = genotypes.join(data.casecontrol)
snps = list(genotypes)

# %%
# Scan the genes
# --------------
# A set is a name with a list of SNPs. Here every 20 neighbours form one; with real data,
# take the lists from your annotation. Covariates such as age or ancestry would go in the
# formula, as in ``"~ casecontrol + age"``.

starts = range(0, len(snps), SET_SIZE)
genes = {f"gene{k + 1}": snps[j : j + SET_SIZE] for k, j in enumerate(starts)}
panel = CompositeLikelihoodModel.from_formula(
    "~ casecontrol", data, responses=snps, family=families.Ordinal()
)
scan = panel.set_test("casecontrol", genes)
print(scan.nsmallest(4, "pvalue").to_string(float_format="{:.1e}".format))

ax = pyplot.subplots(figsize=(6.4, 3.4), layout="constrained")[1]
ax.plot(np.arange(len(scan)) + 1, -np.log10(scan.pvalue), "o")
ax.axhline(-np.log10(0.05 / len(scan)), color="C3", label="Bonferroni's 5% limit")
ax.set(xlabel="gene", ylabel="-log10 of the p-value", title="A test of each gene")
ax.legend()

# %%
# Genes 12 and 29 pass the limit. ``pvalue`` is the one to report, and its four parts say
# what kind of effect a gene has. In gene 12 the sums, ``all_terms`` and ``selected``, see
# the most, so its SNPs move together. In gene 29 ``largest`` does, so one SNP stands out.
#
# Estimate one gene's effect
# --------------------------
# We take the gene with the least p-value, and give all its SNPs one effect of disease.
# A pairwise likelihood shows which of them are linked: the two blocks appear as squares.

gene = scan.pvalue.idxmin()
pairs = CompositeLikelihoodModel.from_formula(
    "~ casecontrol",
    data,
    responses=genes[gene],
    family=families.Ordinal(correlation="unstructured"),
    terms="pairwise",
).fit()
pairs.plot_correlation()

# %%
# Linked SNPs repeat one another, so giving each the same weight wastes precision.
# ``select()`` chooses the SNPs that estimate the effect best. It checks its choice on
# held-out people, and counts the cost of choosing in its errors.

model = CompositeLikelihoodModel.from_formula(
    "~ casecontrol", data, responses=genes[gene], family=families.Ordinal()
)
chosen = model.select(rng=0)
print(chosen.summary())

# %%
# The smaller variance is a gain only if the SNPs do share one effect, so the summary points
# out that the estimate has moved. ``homogeneity_test()`` asks whether the SNPs' own estimates
# differ by more than chance. Here they do not. In gene 29 one shared effect would be the
# wrong model.

chosen.plot_terms()
print(chosen.homogeneity_test())

# %%
# The paper's algorithm
# ---------------------
# ``"cls1"`` is the paper's Algorithm 1, here with its delete-10 jackknife. It keeps the SNPs
# that are in at least 70% of the sampled sets. Its standard error treats them as if they had
# been fixed in advance, so report the default above.

paper = model.select("cls1", threshold=0.7, sweeps=250, cov_kwds={"delete": 10}, rng=0)
print(paper.summary(max_rows=10))
paper.plot_selection()

# %%
# - The **trace** is the criterion, the log of the effect's variance, at each sweep. Once
#   the chain has settled, at most a tenth of it should lie above the control limit.
# - The **frequencies** are highest among the unlinked SNPs, which bring new information.
#   A linked SNP can be replaced by its neighbour, so its frequency is lower. A threshold
#   can therefore drop a whole block, though one or two of its SNPs would have helped.
# - The **progressive solution** is the criterion of the set that the rule would keep if
#   the chain stopped there. It should level off. It jumps when a SNP crosses the threshold.
# - The **estimates** show how much the effect depends on which SNPs are used.
#
# What to write
# -------------
#    We tested each gene by a combination of four score tests on its SNPs, with Bonferroni's
#    correction for 40 genes. For the most significant gene we fitted a cumulative probit model
#    with one effect of disease shared by all SNPs, by a composite marginal likelihood. SNPs
#    were selected to minimise the variance of that effect by a Gibbs sampler (after Ferrari
#    and Qian), and standard errors were cross-fitted to allow for that selection.
#
# A kept SNP is one that adds precision. It need not be more strongly associated with the
# disease than a dropped one, so do not report the kept SNPs as findings. The interval does
# not allow for having picked the gene by its p-value. For a gene that only just passes the
# limit, that makes the effect look larger than it is.

low, high = chosen.conf_int().loc["casecontrol"]
print(
    f"{gene}, p = {scan.pvalue[gene]:.1e}; {len(chosen.selected)} of {len(model.term_names)} "
    f"SNPs: effect {chosen.params['casecontrol']:.3f} (95% CI {low:.3f} to {high:.3f})"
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
