"""Items from known factors, drawn without the package."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
from cases import exchangeable, normals

from statsmodels_cl import CompositeLikelihoodModel, correlations, families

LAVAAN = json.loads((Path(__file__).parent / "reference" / "factors.json").read_text())
TWO = "A =~ a1 + a2 + a3 + a4; B =~ b1 + b2 + b3 + b4"
CUTS = [-0.8, 0, 0.7]


def items_of(statements):
    return list(dict.fromkeys(re.findall(r"\b[A-Za-z]\d\b", statements)))


def statements_for(items):
    letters = dict.fromkeys(item[0] for item in items)
    return "; ".join(
        f"{letter.upper()} =~ {' + '.join(i for i in items if i[0] == letter)}"
        for letter in letters
    )


def implied(loadings=(0.8, -0.7, 0.6, 0.5), n_factors=2, between=0.4):
    pattern = np.kron(np.eye(n_factors), np.array(loadings)[:, None])
    matrix = pattern @ exchangeable(n_factors, between) @ pattern.T
    np.fill_diagonal(matrix, 1)
    names = [f"{f}{j + 1}" for f in "abcde"[:n_factors] for j in range(len(loadings))]
    return pd.DataFrame(matrix, names, names)


def latent(seed=0, n=500, matrix=None):
    matrix = implied() if matrix is None else matrix
    values = normals(np.random.default_rng(seed), n, matrix.to_numpy())
    return pd.DataFrame(values, columns=matrix.columns)


def likert(seed=0, n=500, matrix=None):
    return latent(seed, n, matrix).apply(np.digitize, bins=CUTS)


def exactly(matrix, n=500):
    """Continuous items with just these sample correlations."""
    values = np.random.default_rng(0).standard_normal((n, len(matrix)))
    values = np.linalg.qr(values - values.mean(axis=0))[0] * np.sqrt(n)
    return pd.DataFrame(values @ np.linalg.cholesky(matrix).T, columns=matrix.columns)


def ordinal_model(data, statements=TWO, formula="~ 1", **options):
    family = families.Ordinal(correlation=correlations.Factor(statements))
    defaults = {
        "family": family,
        "terms": "pairwise",
        "responses": items_of(statements),
    }
    return CompositeLikelihoodModel.from_formula(formula, data, **defaults | options)


def normal_model(data, statements=TWO, formula="~ 1", **options):
    family = families.Gaussian("separate", correlations.Factor(statements))
    defaults = {"family": family, "specific": "1"}
    return ordinal_model(data, statements, formula, **defaults | options)


ONE = "A =~ a1 + a2 + a3 + a4"
SCALAR = ["thresholds", "loadings", "intercepts"]


def latent_in_groups(seed=0, n=600, shift=0.0, n_groups=2):
    """A's mean is 0.5 in the later groups, and rises with x. There, a4 has a `shift` too."""
    rng = np.random.default_rng(seed)
    g = np.arange(n) % n_groups
    x = rng.standard_normal(n)
    factor = (0.5 * (g > 0) + 0.3 * x + rng.standard_normal(n))[:, None]
    values = factor * [0.8, -0.7, 0.6, 0.7] + 0.7 * rng.standard_normal((n, 4))
    values[:, 3] += shift * (g > 0)
    return pd.DataFrame(values, columns=items_of(ONE)).assign(g=g + 1, x=x)


def cut(data, items=("a1", "a2", "a3", "a4"), cuts=CUTS):
    return data.assign(**{item: np.digitize(data[item], cuts) for item in items})


def mixed(correlation):
    margins = dict.fromkeys(["a1", "a2", "a4"], families.Ordinal())
    return families.Copula(margins | {"a3": families.Gaussian()}, correlation)


def grouped_model(
    data, text=ONE, equal=SCALAR, partial=None, by="g", kind=families.Ordinal, **options
):
    factor = correlations.Factor(text, by, equal if by else None, partial)
    return ordinal_model(data, text, family=kind(correlation=factor), **options)
