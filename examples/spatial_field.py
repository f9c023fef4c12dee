"""
A spatial field from near pairs
===============================

Over what distance are measurements at 400 sites correlated?

The full likelihood factors a 400 by 400 matrix at every step, and its cost grows with the
cube of the sites. Near pairs hold most of the information on the range, and their cost
grows only in proportion. We simulate 50 independent replicates of a Matérn field, so that
the truth is known: a mean of 10, a variance of 2, a range of 4 and a nugget of 0.2.
"""

# %%
# The data
# --------
# The table of sites is indexed by the names of the data's columns.

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.spatial.distance import cdist

from statsmodels_cl import CompositeLikelihoodModel, correlations, families

rng = np.random.default_rng(0)
sites = pd.DataFrame(rng.uniform(0, 100, (400, 2)), columns=["east", "north"])
sites.index = [f"site{j}" for j in sites.index]

t = cdist(sites, sites) / 4
truth = 2 * (0.8 * (1 + t) * np.exp(-t) + 0.2 * np.eye(400))
fields = 10 + rng.standard_normal((50, 400)) @ np.linalg.cholesky(truth).T
data = pd.DataFrame(fields, columns=sites.index)

ax = pyplot.subplots(figsize=(5.6, 4.6), layout="constrained")[1]
points = ax.scatter(sites.east, sites.north, c=data.iloc[0], s=25)
ax.set(title="One of the 50 replicates", xlabel="east", ylabel="north", aspect=1)
ax.figure.colorbar(points, label="measurement")

# %%
# Fit the near pairs
# ------------------
# ``max_distance=10`` keeps 2,375 of the 79,800 pairs.

model = CompositeLikelihoodModel.from_formula(
    "~ 1",
    data,
    responses=sites.index,
    family=families.Gaussian(correlation=correlations.Matern(sites, 1.5, nugget=True)),
    terms="pairwise",
    max_distance=10,
)
fit = model.fit()
print(fit.summary())

# %%
# Check the fitted correlation
# ----------------------------
# The sample correlations, averaged by distance, should follow the fitted curve, also beyond
# the pairs that were used. The curve starts below one because of the nugget.

upper = np.triu_indices(len(sites), 1)
pairs = pd.DataFrame(
    {
        "distance": cdist(sites, sites)[upper],
        "sample": data.corr().to_numpy()[upper],
        "fitted": fit.correlation().to_numpy()[upper],
    }
).query("distance < 25")
bands = pairs.groupby(pairs.distance.round()).mean()
ax = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")[1]
ax.axvspan(0, 10, color="grey", alpha=0.15, linewidth=0, label="pairs in the fit")
ax.plot("distance", "fitted", data=pairs.sort_values("distance"))
ax.plot("distance", "sample", "o", data=bands)
ax.set(title="Correlation by distance", xlabel="distance", ylabel="correlation")
ax.legend()

# %%
# What to write
# -------------
#    We fitted a Gaussian field with a Matérn correlation (smoothness 1.5) and a nugget, by the
#    pairwise likelihood of sites at most 10 apart. Sandwich standard errors treat the 50
#    replicates as independent. The range was 3.99 (95% CI 3.82 to 4.17).
