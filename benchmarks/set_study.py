"""The size, power and speed of set_test, on real genotypes.

python benchmarks/set_study.py PART PATH [--samples N] [--seed S] [--only TEXT]

PATH has SNPassoc's asthma data as counts of minor alleles. Disease is drawn anew in each
sample, from a logistic model. The burden and SKAT-type tests are the logistic model's score
tests, with equal weights for the SNPs.
"""

import argparse
import resource
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scale import FIVE_COVARIATES, snp_table
from scipy import special, stats

from statsmodels_cl import CompositeLikelihoodModel, families, polychoric

SEED = 1229  # of the published study; the test was developed on other seeds
PARTS = ["all_terms", "selected", "squares", "largest"]
# The first window has linkage of both signs, which lets a composition cancel noise.
WINDOW, OTHERS = slice(14, 34), slice(31, 51)


def tested(snps, covariates, **options) -> pd.Series:
    model = CompositeLikelihoodModel(
        snps, covariates, family=families.Ordinal(), **options
    )
    return model.set_test("case").iloc[0].drop("n_terms")


def rare(snps: pd.DataFrame, low: float, high: float, rng) -> pd.DataFrame:
    """Keep each copy of an allele with the chance that leaves a frequency in this range."""
    chances = rng.uniform(low, high, snps.shape[1]) / (snps.mean().to_numpy() / 2)
    kept = rng.binomial(snps.fillna(0).astype(int), chances.clip(max=1))
    return snps.where(snps.isna(), kept)


def null(data, rng, cases=0.215, columns=WINDOW, frequencies=None):
    snps = data.iloc[:, 6:].iloc[:, columns]
    if frequencies:
        snps = rare(snps, *frequencies, rng)
    return tested(snps, pd.DataFrame({"case": 1 * (rng.random(len(data)) < cases)}))


def confounded(data, rng):
    """Disease depends on age, sex and an index of ancestry, which goes with the SNPs."""
    snps = data.iloc[:, 6:26]
    ancestry = snps.fillna(1) @ np.resize([1, -1, 0], 20) / 4
    ancestry += rng.standard_normal(len(data))
    x = pd.DataFrame(
        {"ancestry": ancestry, "age": data.age, "male": data.gender == "Males"}
    )
    x = (x - x.mean()).fillna(0).astype(float)
    risk = special.expit(x @ [0.5, 0.03, -0.4] - 2)
    return tested(snps, x.assign(case=1 * (rng.random(len(x)) < risk)))


def weighted(data, rng, frequencies=None):
    snps = data.iloc[:, 6:26]
    snps = rare(snps, *frequencies, rng) if frequencies else snps
    case = 1 * (rng.random(len(data)) < 0.2)
    weights = rng.uniform(1, 3, len(data)) * np.where(case, 1, 3)
    return tested(snps, pd.DataFrame({"case": case}), sample_weights=weights)


def families_of_four(data, rng):
    """Relatives share half of their genotypes, and a risk of disease."""
    family = np.arange(1200) // 4
    source = np.where(rng.random(1200) < 0.7, 4 * family, np.arange(1200))
    snps = data.iloc[rng.permutation(len(data))[source], 6:26].reset_index(drop=True)
    risk = special.expit(2 * rng.standard_normal(300)[family] - 2)
    case = pd.DataFrame({"case": 1 * (rng.random(1200) < risk)})
    return tested(snps, case, groups=family)


SIZE = {
    "20 SNPs": null,
    "51 SNPs": partial(null, columns=slice(None)),
    "10% cases": partial(null, cases=0.1),
    "alleles of 0.5% to 2%": partial(null, frequencies=(0.005, 0.02)),
    "the same, and 10% cases": partial(null, cases=0.1, frequencies=(0.005, 0.02)),
    "alleles under 0.5%, and 10% cases": partial(
        null, cases=0.1, frequencies=(0.0005, 0.005)
    ),
    "three confounders": confounded,
    "sampling weights": weighted,
    "weights and rare alleles": partial(weighted, frequencies=(0.005, 0.02)),
    "300 families of four": families_of_four,
}


def rivals(snps: pd.DataFrame, case: np.ndarray) -> dict[str, float]:
    centred = (snps - snps.mean()).fillna(0).to_numpy()
    scores = case @ centred
    covariance = case.var() * centred.T @ centred
    normals = np.random.default_rng(0).standard_normal((4000, len(scores)))
    mixture = normals**2 @ np.linalg.eigvalsh(covariance)
    return {
        "burden": stats.chi2.sf(scores.sum() ** 2 / covariance.sum(), 1),
        "SKAT": (mixture > scores @ scores).mean(),
    }


def caused(data, rng, count, odds_ratio, columns=WINDOW, signs=(1,), frequencies=None):
    snps = data.iloc[:, 6:].iloc[:, columns]
    snps = rare(snps, *frequencies, rng) if frequencies else snps
    effects = np.zeros(snps.shape[1])
    effects[rng.permutation(len(effects))[:count]] = rng.choice(signs, count)
    linear = (snps - snps.mean()).fillna(0) @ effects * np.log(odds_ratio)
    case = 1 * (rng.random(len(data)) < special.expit(linear - 1.3)).to_numpy()
    return {**tested(snps, pd.DataFrame({"case": case})), **rivals(snps, case)}


def shifted(data, rng, shift, columns=WINDOW):
    """The paper's model: in cases, the latent value behind every SNP is higher by `shift`."""
    real = data.iloc[:, 6:].iloc[:, columns]
    cuts = stats.norm.ppf([(real < k).sum() / real.count() for k in (1, 2)])
    case = 1 * (rng.random(len(data)) < 0.215)
    # The root of the nearest positive semidefinite matrix.
    values, vectors = np.linalg.eigh(polychoric(real))
    root = vectors * np.sqrt(values.clip(0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    latent = rng.standard_normal(real.shape) @ root.T
    latent += shift * case[:, None]
    snps = pd.DataFrame((latent[:, None] > cuts).sum(axis=1))
    return {**tested(snps, pd.DataFrame({"case": case})), **rivals(snps, case)}


POWER = {
    "every SNP, 1.07": partial(caused, count=20, odds_ratio=1.07),
    "three SNPs, 1.3": partial(caused, count=3, odds_ratio=1.3),
    "one SNP, 1.5": partial(caused, count=1, odds_ratio=1.5),
    "every SNP, 1.1 with random signs": partial(
        caused, count=20, odds_ratio=1.1, signs=(-1, 1)
    ),
    "the paper's common shift": partial(shifted, shift=0.028),
    "other SNPs: half of them, 1.1": partial(
        caused, count=10, odds_ratio=1.1, columns=OTHERS
    ),
    "other SNPs: the common shift": partial(shifted, shift=0.04, columns=OTHERS),
    "51 SNPs: two with random signs, 1.5": partial(
        caused, count=2, odds_ratio=1.5, columns=slice(None), signs=(-1, 1)
    ),
    "rare alleles: half of them, 1.7": partial(
        caused, count=10, odds_ratio=1.7, frequencies=(0.005, 0.02)
    ),
}


def quietly(study, data, seed):
    warnings.simplefilter("ignore")
    return dict(study(data, np.random.default_rng(seed)))


def report(part: str, name: str, found: pd.DataFrame) -> None:
    levels = (0.05, 0.001) if part == "size" else (0.05,)
    cells = [
        " ".join([key, *(f"{100 * (own < level).mean():.2f}" for level in levels)])
        for key, own in found.items()
    ]
    if part == "power":
        power = (found < 0.05).mean()
        cells.append(f"of the best part {power.pvalue / power[PARTS].max():.2f}")
    print(" | ".join([name, *cells]), flush=True)


def speed() -> None:
    data = snp_table(np.random.default_rng(0), 10_000)
    snps = data.filter(like="rs").columns
    sets = dict(enumerate(snps.to_numpy().reshape(500, -1)))
    jobs = {
        "set_test": lambda model, count: model.set_test(
            "case", dict(list(sets.items())[: count // 20])
        ),
        "select": lambda model, count: model.select(rng=0),
    }
    for name, job in jobs.items():
        for count in 1000, len(snps):  # the first compiles
            start = time.perf_counter()
            model = CompositeLikelihoodModel.from_formula(
                f"~ case + {FIVE_COVARIATES}",
                data,
                responses=snps[:count],
                family=families.Ordinal(),
            )
            job(model, count)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{name} | {time.perf_counter() - start:.1f} s | {peak:.2f} GB so far")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["size", "power", "speed"])
    parser.add_argument("path", nargs="?", help="not needed for speed")
    parser.add_argument("--samples", type=int, default=1000, help="for each design")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--only", default="", help="the rows with this in their name")
    arguments = parser.parse_args()
    designs = {"size": SIZE, "power": POWER}.get(arguments.part)
    if designs is None:
        speed()
    for name, study in (designs or {}).items():
        if arguments.only in name:
            data = pd.read_csv(arguments.path)
            sequence = np.random.SeedSequence([arguments.seed, *name.encode()])
            seeds = sequence.spawn(arguments.samples)
            found = Parallel(-1)(delayed(quietly)(study, data, own) for own in seeds)
            report(arguments.part, name, pd.DataFrame(found))
