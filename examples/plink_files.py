"""Read PLINK files with bed-reader, and select among their SNPs.

python examples/plink_files.py [STUDY.bed]

The .fam file's phenotype must be 1 for controls and 2 for cases. Without a path, a
small simulated study is written and read back.
"""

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
    latent = 0.9 * rng.standard_normal((400, 11))[
        :, block
    ] + 0.45 * rng.standard_normal((400, 30))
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

# A SNP may vary only among the people who have no phenotype, so they go first.
counts, case = counts[case.notna()], case.dropna()
# A shared effect needs one coding throughout: count the minor allele.
counts = counts.where(np.broadcast_to(counts.mean() <= 1, counts.shape), 2 - counts)
counts = counts.loc[:, counts.nunique() > 1]

model = CompositeLikelihoodModel(counts, case.rename("case"), family=families.Ordinal())
print(model.select(rng=0).summary(max_rows=10))
