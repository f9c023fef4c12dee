"""A correlation, rho[a,b], for each pair."""

from dataclasses import replace
from typing import Self

import numpy as np

from .._data.assembly.unit_covariates import UnitFormula, read_by
from .._data.panel import Panel
from .._parameters.base import PAIR, Parameters
from .._terms.pairs import Pairs
from .._typing import Array, State
from .algebra import Correlations
from .base import LARGEST_START, Kernel, find_positions


class Unstructured(Kernel):
    """A correlation for each pair, or for each pair in each group of units.

    Parameters
    ----------
    by : str, optional
        A column that does not vary within a unit. Each of its levels has its own
        matrix, with parameters such as ``g=1:rho[a,b]``. Without it, this is
        ``"unstructured"``.

    References
    ----------
    Hirk, R., Hornik, K. and Vana, L. (2020). mvord: an R package for fitting
    multivariate ordinal regression models. *Journal of Statistical Software* 93(4).

    Examples
    --------
    >>> from statsmodels_cl import CompositeLikelihoodModel, correlations, families
    >>> data = {"a": [1, 3, 2, 5], "b": [2, 2, 4, 4], "sex": ["f", "f", "m", "m"]}
    >>> family = families.Gaussian(correlation=correlations.Unstructured(by="sex"))
    >>> CompositeLikelihoodModel.from_formula(
    ...     "a + b ~ 1", data, family=family, terms="pairwise"
    ... ).param_names
    ['Intercept', 'scale', 'sex=f:rho[a,b]', 'sex=m:rho[a,b]']
    """

    __module__ = "statsmodels_cl.correlations"
    _saved_kind = "unstructured"
    _has_pair_parameters = True

    def __init__(self, by: str | None = None) -> None:
        self.by = read_by(by)

    def __repr__(self) -> str:
        return "Unstructured()" if self.by is None else f"Unstructured(by={self.by!r})"

    @property
    def _unit_formula(self) -> UnitFormula | None:
        return None if self.by is None else UnitFormula.of_groups(self.by)

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        responses = pairs.panel.responses
        self._keys = np.unique(_keys(pairs))
        self._a, self._b = np.divmod(self._keys, len(responses))
        names = [
            f"rho[{responses[a]},{responses[b]}]" for a, b in zip(self._a, self._b)
        ]
        if self.by is not None:
            names = [
                f"{group}:{name}"
                for group in pairs.panel.unit_columns
                for name in names
            ]
        return parameters.add(names, PAIR, (-1, 1), (-largest, largest))

    def _own_pairs(self, panel: Panel) -> Pairs:
        """In the order of their parameters."""
        return Pairs(self._a, self._b, panel)

    def _index(self, pairs: Pairs) -> Array:
        by_group = self._positions.reshape(-1, len(self._keys))
        keys = _keys(pairs)
        return np.hstack([find_positions(keys, self._keys, own) for own in by_group])

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        if self.by is None:
            return Correlations.itself(theta)
        is_in_group = pairs.unit_covariates
        return Correlations(theta @ is_in_group, is_in_group[None])

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        r = replace(pairs, a=self._a, b=self._b).moments(scores).product[:, 0]
        return np.resize(r.clip(-LARGEST_START, LARGEST_START), len(self._positions))

    def _state(self) -> State:
        return {"kind": self._saved_kind, "by": self.by}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(state["by"])


def _keys(pairs: Pairs) -> Array:
    """A number for each pair, whichever response comes first."""
    earlier = np.minimum(pairs.a, pairs.b)
    return earlier * pairs.panel.n_responses + np.maximum(pairs.a, pairs.b)
