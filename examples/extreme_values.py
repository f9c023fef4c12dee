"""
Extremes: a family of your own
==============================

How strongly do the yearly maxima at six stations depend on one another?

The joint density of a max-stable model has in general too many terms for more than a few
stations, but that of a pair is simple. The package has no such family, so we write the
pair's log-density, and get fitting, standard errors and selection with it.
"""

# %%
# The family
# ----------
# In the logistic model a pair has the distribution function exp(-V), where
# :math:`V = (y_1^{-1/a} + y_2^{-1/a})^a`.

import numpy as np
from matplotlib import pyplot
from numpy.typing import NDArray

from statsmodels_cl import CompositeLikelihoodModel, families


class LogisticMaxima(families.Family):
    """Unit Fréchet margins; `dependence` runs from 0 (complete) to 1 (none)."""

    kinds = ("pairwise",)

    def param_names(self, responses: list, exog_names: list) -> list[str]:
        return ["dependence"]

    def start_params(self, endog: NDArray, exog: NDArray) -> list[float]:
        return [0.7]

    def loglikeobs(
        self, params: NDArray, term: tuple, endog: NDArray, exog: NDArray
    ) -> NDArray:
        (a,), logs = params, np.log(endog[:, term])
        log_sum = np.logaddexp(*(-logs / a).T)
        v = np.exp(a * log_sum)
        jacobian = -(1 / a + 1) * logs.sum(axis=1)
        return -v + (a - 2) * log_sum + np.log(v + (1 - a) / a) + jacobian


# %%
# The data
# --------
# We simulate 200 years with a dependence of 0.5, as a Lévy mixture. The stations agree most
# in the years with the largest maxima.

rng = np.random.default_rng(0)
levy = 1 / (2 * rng.standard_normal((200, 1)) ** 2)
maxima = np.sqrt(levy / rng.exponential(size=(200, 6)))

ax = pyplot.subplots(figsize=(4.8, 4.4), layout="constrained")[1]
ax.loglog(maxima[:, 0], maxima[:, 1], ".")
ax.set(title="Yearly maxima", xlabel="station 1", ylabel="station 2")

# %%
# Fit and select
# --------------

model = CompositeLikelihoodModel(maxima, family=LogisticMaxima(), terms="pairwise")
print(model.select(rng=0).summary())

# %%
# The selection **did not help**, and that is the right answer: all pairs of stations are
# alike, so equal weights are best. Every term is kept, and the table is that of
# ``fit(cov_type="jackknife")``.
#
# What to write
# -------------
#    We fitted a logistic extreme-value model by the pairwise likelihood of all 15 pairs of
#    stations, with jackknife standard errors. The dependence parameter was 0.50 (95% CI 0.47
#    to 0.53), where 1 means independence.
