"""Fit a Matérn field from its near pairs: 400 simulated sites, 50 replicates."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from statsmodels_cl import CompositeLikelihoodModel, correlations, families

rng = np.random.default_rng(0)
sites = pd.DataFrame(rng.uniform(0, 100, (400, 2)), columns=["east", "north"])
sites.index = [f"site{j}" for j in sites.index]

t = cdist(sites, sites) / 4
truth = 2 * (0.8 * (1 + t) * np.exp(-t) + 0.2 * np.eye(400))
fields = 10 + rng.standard_normal((50, 400)) @ np.linalg.cholesky(truth).T
data = pd.DataFrame(fields, columns=sites.index)

model = CompositeLikelihoodModel.from_formula(
    "~ 1",
    data,
    responses=sites.index,
    family=families.Gaussian(correlation=correlations.Matern(sites, 1.5, nugget=True)),
    terms="pairwise",
    max_distance=10,
)
print(model.fit().summary())
print("\nThe truth is Intercept 10, scale 2, range 4 and nugget 0.2.")
