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
