"""One correlation, rho, for every pair."""

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._data.spaces import Reading
from .._gaussian.roots import ExchangeableRoot
from .._terms.pairs import Pairs
from .._typing import Array
from .algebra import Correlations
from .base import LEAST_START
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
    _has_root = True
    _has_shared_root = False
    _has_share = True

    def _limits(
        self, pairs: Pairs, largest: float
    ) -> tuple[float, tuple[float, float]]:
        # As a part it is a share of the variance, which cannot be negative.
        return (0, (0, largest)) if self._is_part else (-1, (-largest, largest))

    @property
    def _reading(self) -> Reading:
        return Reading(on=())

    def _check_combinable(self) -> None:
        if self.formula is not None:
            raise TypeError(
                f"In a sum or a product, rho is a share of the variance, so {self!r} cannot "
                "have a formula."
            )

    def _share(self, theta: Array) -> Correlations:
        return Correlations.itself(theta) if self._is_part else super()._share(theta)

    def _of_rho(self, rho: Array, pairs: Pairs) -> tuple[Array, Array, Array]:
        return rho, np.ones_like(rho), np.zeros_like(rho)

    def _candidates(self, pairs: Pairs) -> Array:
        if pairs.panel.groups.most_rows == 1:
            return _CANDIDATES
        # The residuals of the largest groups nearly add up to zero, so their pairs suggest a
        # negative rho. From there the full likelihood rises without bound, past its maximum.
        return np.r_[LEAST_START, _CANDIDATES[_CANDIDATES > LEAST_START]]

    def _check_part(self, panel: Panel, row_labels: pd.Index) -> None:
        return None

    def _check_one_group(self) -> None:
        raise ValueError(
            "One series or field cannot tell an exchangeable correlation, the default, "
            "from its mean. Give the family correlation='ar1', 'toeplitz', "
            "correlations.Exponential() or Matern(nu=1.5), or give groups=."
        )

    def _root(self, params: Array, panel: Panel) -> ExchangeableRoot:
        groups = panel.row_groups
        rows = np.arange(panel.n_rows)
        rho = self._of_rows(params, panel, rows, rows)
        of_mean = 1 + (groups.sizes[groups.group] - 1) * rho
        if (of_mean <= 0).any():
            raise ValueError(
                f"No distribution has the correlation {rho.min():.3g} among as many as "
                f"{groups.sizes.max():,} rows. Fit with the constraint 'rho = 0', or use "
                "RandomIntercepts, whose shares cannot be negative."
            )
        return ExchangeableRoot(panel.n_rows, 0.0, groups.group, 1 - rho, of_mean)
