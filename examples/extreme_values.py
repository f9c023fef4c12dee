"""A family of your own: pairs from the logistic extreme-value distribution."""

import numpy as np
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


# Maxima at 6 stations in 200 years, with dependence 0.5: a Lévy mixture.
rng = np.random.default_rng(0)
levy = 1 / (2 * rng.standard_normal((200, 1)) ** 2)
maxima = np.sqrt(levy / rng.exponential(size=(200, 6)))

model = CompositeLikelihoodModel(maxima, family=LogisticMaxima(), terms="pairwise")
print(model.select(rng=0).summary())
