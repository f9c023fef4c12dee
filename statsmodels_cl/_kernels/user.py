"""The base of a user's own correlation, as a function of distance."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._checks import check_option
from .._data.copies import refuse_tied_rows
from .._data.panel import Panel
from .._data.spaces import Reading
from .._parameters.base import Parameter
from .._terms.pairs import Pairs
from .._typing import Array, State
from .base import NUGGET, OptionalNugget, read_on
from .plain import PlainKernel

_IN_DISTANCES = np.geomspace(0.02, 50, 13)
_WITHOUT_UNITS = np.geomspace(0.1, 10, 5)
_BETWEEN_BOUNDS = np.linspace(0.05, 0.95, 7)
_SAME = 1e-8
_ROOM = 1e-3  # of the way between two bounds; the function need have no value on them


def _stops(lower: float, upper: float) -> tuple[float, float]:
    room = _ROOM * (upper - lower)
    return (lower + room, upper - room) if np.isfinite(room) else (-np.inf, np.inf)


class Kernel(OptionalNugget, PlainKernel):
    """The base of your own correlation, which falls with the distance in `coords`.

    Give the subclass `parameters`, which maps each name to its lower and upper bound, and
    the method :meth:`correlation`. Starting values and derivatives are found for you.

    Parameters
    ----------
    nugget : bool
        Whether to estimate ``nugget``, the share of the variance that is independent.
    on : str or list of str, optional
        The columns of the model's `coords` in which the distance is measured. By default
        it is in all of them or, for named responses, between their times.

    Notes
    -----
    The function must be a valid correlation in as many dimensions as it is used in, and
    smooth in its parameters. A parameter with two bounds stops a thousandth of the way
    from each. A saved model holds the class, and its numbers open even where that cannot be loaded.

    References
    ----------
    Gneiting, T. and Schlather, M. (2004). Stochastic models that separate fractal dimension
    and the Hurst effect. *SIAM Review* 46, 269-282.

    Examples
    --------
    >>> import numpy as np
    >>> from statsmodels_cl import correlations
    >>> class Cauchy(correlations.Kernel):
    ...     parameters = {"range": (0, np.inf)}
    ...
    ...     def correlation(self, distance, range):
    ...         return 1 / (1 + (distance / range) ** 2)
    >>> Cauchy(on=["east", "north"]) * correlations.AR1(on="day")
    Cauchy(on=['east', 'north']) * AR1(on='day')
    """

    __module__ = "statsmodels_cl.correlations"
    _saved_kind = "user"
    _has_unit_variance = True
    _has_own_code = True

    parameters: ClassVar[Mapping[str, tuple[float, float]]] = {}
    # A subclass with a constructor of its own need not call this one.
    nugget = False

    def __init__(self, nugget: bool = False, *, on: Any = None) -> None:
        check_option("nugget", nugget, (True, False))
        self.nugget = nugget
        self.on = read_on(on)

    def correlation(self, distance: Array, **parameters: float) -> Array:
        """Return the correlation at each distance, which is 1 at zero.

        Parameters
        ----------
        distance : ndarray
            Between the two observations of each pair.
        **parameters
            A number for each name in `parameters`.

        Returns
        -------
        ndarray
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no method correlation(self, distance, ...). Define "
            "it or, for a saved model, make its class available before loading."
        )

    def __repr__(self) -> str:
        options = ["nugget=True"] * self.nugget + self._typed_on()
        return f"{type(self).__name__}({', '.join(options)})"

    @property
    def _reading(self) -> Reading:
        return Reading(self.on)

    @property
    def _bounds(self) -> dict[str, tuple[float, float]]:
        try:
            bounds = {n: (float(a), float(b)) for n, (a, b) in self.parameters.items()}
        except (AttributeError, TypeError, ValueError):
            bounds = {}
        if not bounds or not all(a < b for a, b in bounds.values()):
            raise TypeError(
                f"{type(self).__name__}.parameters must map each name to its lower and upper "
                f"bound, as in {{'range': (0, np.inf)}}, not {self.parameters!r:.60}."
            )
        return bounds

    @property
    def _parameters(self) -> list[Parameter]:
        own = [
            Parameter(name, (), bounds, _stops(*bounds))
            for name, bounds in self._bounds.items()
        ]
        return own + [NUGGET] * self.nugget

    def _grids(self, pairs: Pairs) -> list[Array]:
        """A parameter with an open end may be a distance, or may have no units."""
        sizes = np.sort(
            np.r_[_IN_DISTANCES * self._typical_distance(pairs), _WITHOUT_UNITS]
        )
        grids = []
        for lower, upper in self._bounds.values():
            if np.isfinite(upper - lower):
                grids.append(lower + _BETWEEN_BOUNDS * (upper - lower))
            elif np.isfinite([lower, upper]).any():
                grids.append(lower + sizes if np.isfinite(lower) else upper - sizes)
            else:
                grids.append(np.r_[-_WITHOUT_UNITS[::-1], _WITHOUT_UNITS])
        middle = [own[len(own) // 2] for own in grids]
        at_zero = self._of_user(np.zeros(1), middle)[0]
        if not abs(at_zero - 1) < _SAME:
            raise ValueError(
                f"{type(self).__name__}.correlation must be 1 at a distance of zero, not "
                f"{at_zero:g}. The margin has the variance, and nugget=True adds noise."
            )
        return grids + [np.array(NUGGET.candidates)] * self.nugget

    def _of_user(self, distances: Array, values: Any) -> Array:
        named = dict(zip(self.parameters, map(float, values)))
        with np.errstate(all="ignore"):  # a trial step may go where it has no value
            found = np.asarray(self.correlation(distances.copy(), **named), float)
        if found.shape != distances.shape:
            raise ValueError(
                f"{type(self).__name__}.correlation must return a value for each distance, "
                f"but gave the shape {found.shape} for {distances.shape}."
            )
        return found

    def _covariance(self, pairs: Pairs, *values: Array) -> Array:
        theta = np.hstack(values)
        distances = self._between(pairs)
        rho = np.empty(distances.shape)
        # Terms differ in their parameters only where each is fitted on its own.
        for own in np.unique(theta, axis=0):
            terms = (theta == own).all(axis=1)
            rho[terms] = self._of_user(distances[terms].ravel(), own).reshape(
                -1, distances.shape[1]
            )
        return rho * self._share(theta).value

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        if not self.nugget and panel.groups.n_axes:
            refuse_tied_rows(panel, row_labels, "Use nugget=True")

    def _state(self) -> State:
        options = {"nugget": self.nugget, "on": self.on, "parameters": self._bounds}
        return {"kind": self._saved_kind, "options": options}
