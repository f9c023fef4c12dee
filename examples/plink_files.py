"""
Genotypes from PLINK files
==========================

How does a study in PLINK's format get into a model of one shared disease effect?

Run ``python examples/plink_files.py STUDY.bed``. The phenotype in the .fam file must be 1
for controls and 2 for cases. Without a path, a small simulated study is written and read
back: 20 linked SNPs and 10 unlinked ones, with a true effect of 0.15.
"""

# %%
# Read the files
# --------------
# bed-reader gives a matrix of allele counts, with NaN for a missing call.

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed, to_bed

from statsmodels_cl import CompositeLikelihoodModel, families


def write_study(path: Path) -> Path:
    rng, case = np.random.default_rng(0), np.arange(400) % 2
    block = np.r_[np.zeros(20, int), np.arange(1, 11)]
    shared = rng.standard_normal((400, 11))[:, block]
    latent = 0.9 * shared + 0.45 * rng.standard_normal((400, 30))
    counts = np.digitize(latent + 0.15 * case[:, None], [0, 1.3]).astype(np.int8)
    to_bed(path, counts, properties={"pheno": (case + 1).astype(str)})
    return path


with tempfile.TemporaryDirectory() as folder:
    path = sys.argv[1] if len(sys.argv) > 1 else write_study(Path(folder, "study.bed"))
    with open_bed(path) as bed:
        # SNPs without an id are all called ".", so their place names them.
        ids = pd.Series(bed.sid, dtype=object)
        places = [f"{c}:{p}" for c, p in zip(bed.chromosome, bed.bp_position)]
        ids = ids.mask(ids.eq(".") | ids.duplicated(keep=False), pd.Series(places))
        repeat = ids.groupby(ids).cumcount()
        ids = ids.mask(repeat > 0, ids + "_" + repeat.astype(str).astype(object))
        counts = pd.DataFrame(bed.read(), columns=ids)
        case = pd.Series(bed.pheno).map({"1": 0, "2": 1})

# %%
# Prepare the counts
# ------------------
# People without a phenotype are dropped first, as a SNP may vary only among them. A shared
# effect needs one coding, so we count the minor allele. Constant SNPs are left out.

counts, case = counts[case.notna()], case.dropna()
counts = counts.where(np.broadcast_to(counts.mean() <= 1, counts.shape), 2 - counts)
counts = counts.loc[:, counts.nunique() > 1]

# %%
# Select
# ------

model = CompositeLikelihoodModel(counts, case.rename("case"), family=families.Ordinal())
chosen = model.select(rng=0)
print(chosen.summary(max_rows=10))
chosen.plot_frequencies()

# %%
# The selection keeps the unlinked SNPs and one of the linked block, which cuts the variance
# to under a third. The estimate also moves by a standard error, and the summary points that
# out. Here we know that it is chance: the two estimates lie on either side of the truth.
#
# What to write
# -------------
# Describe the model as in :doc:`the tutorial on genotypes <snp_case_control>`. With real data
# you could not tell chance from a difference between the SNPs, so after such a note report
# the estimate from all terms too.
