"""One correlation, rho, for every pair."""

import numpy as np

from .._typing import Array
from .base import Pairs
from .one_correlation import OneCorrelation

_CANDIDATES = np.tanh(np.linspace(-3, 3, 40))


class Exchangeable(OneCorrelation):
    """One correlation for every pair, which may depend on the unit's covariates.

    Parameters
    ----------
    formula : str, optional
        A right side such as ``"~ z"``. Then rho = tanh(z'a), with the parameters
        ``rho:Intercept`` and ``rho:z``. Its columns must not vary within a unit.
        Without it, this is ``"exchangeable"``.

    References
    ----------
    Hirk, R., Hornik, K. and Vana, L. (2020). mvord: an R package for fitting
    multivariate ordinal regression models. *Journal of Statistical Software* 93(4).

    Examples
    --------
    >>> from statsmodels_cl import CompositeLikelihoodModel, correlations, families
    >>> data = {"a": [1, 3, 2, 5], "b": [2, 2, 4, 4], "twin": [0, 0, 1, 1]}
    >>> family = families.Gaussian(correlation=correlations.Exchangeable("~ twin"))
    >>> CompositeLikelihoodModel.from_formula(
    ...     "a + b ~ 1", data, family=family, terms="pairwise"
    ... ).param_names
    ['Intercept', 'scale', 'rho:Intercept', 'rho:twin']
    """

    __module__ = "statsmodels_cl.correlations"  # pickles refer to it by this name
    _saved_kind = "exchangeable"

    def _limits(
        self, pairs: Pairs, largest: float
    ) -> tuple[float, tuple[float, float]]:
        return -1, (-largest, largest)

    def _of_rho(self, rho: Array, pairs: Pairs) -> tuple[Array, Array, Array]:
        return rho, np.ones_like(rho), np.zeros_like(rho)

    def _candidates(self) -> Array:
        return _CANDIDATES
