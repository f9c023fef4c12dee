"""Correlations that fall with the distance between sites."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from .._checks import check_option, check_positive
from .._data.copies import refuse_tied_rows
from .._data.distances import Distances
from .._data.geometry.labels import Entries
from .._data.geometry.sites import EUCLIDEAN, GREAT_CIRCLE, Sites, read_sites
from .._data.panel import Panel
from .._parameters.base import Parameter, Parameters
from .._parameters.parameter_map import ParameterMap
from .._terms.pairs import Pairs
from .._typing import Array, State
from ..exceptions import EstimationError
from .base import Correlations
from .plain import PlainKernel

_NOT_SAID = ""  # the metric of a kernel that has no sites to check it against
_LARGEST_NU = 30  # the Bessel function overflows for near sites soon after
# Above this nu, the series of f(t) begins as 1 - t^2 / (4 (nu - 1)) + O(t^4).
_SMOOTH = 3
_NEAR = 1e-5  # in ranges; t^4 is then lost in rounding
_FAR = 1e4  # in ranges; the correlation is zero long before, and K_nu fails long after
_LARGEST_NU_ON_A_SPHERE = 0.5
_RANGE = Parameter("range", np.geomspace(0.02, 50, 30), (0, np.inf), has_units=True)
_NUGGET = Parameter("nugget", (0.02, 0.15, 0.35, 0.6, 0.85), (0, 1), stops=(0, 0.9999))
# At these nu, f(t) and t f'(t) are polynomials times exp(-t), with no Bessel function.
_POLYNOMIALS: dict[float, Callable[[Array], tuple[Any, Array]]] = {
    0.5: lambda t: (1.0, -t),
    1.5: lambda t: (1 + t, -(t**2)),
    2.5: lambda t: (1 + t + t**2 / 3, -(t**2) * (1 + t) / 3),
}


class Matern(PlainKernel):
    r"""Matérn correlation between sites, with a fixed smoothness.

    Parameters
    ----------
    coords : array_like, DataFrame or mapping, optional
        A row of coordinates for each response. An array follows the order of
        the responses; a DataFrame's index or id column, or a mapping's keys, name
        them. Leave it out for rows of one response, where the model has `coords`.
    nu : float
        The smoothness; 0.5 gives the exponential.
    nugget : bool
        Whether to estimate ``nugget``, the share of the variance that has no
        spatial correlation.
    metric : {"euclidean", "great-circle", "precomputed"}, optional
        Euclidean by default. Great-circle distances take columns named latitude and
        longitude, in degrees, and give kilometres; they need `nu` of at most 0.5.
        With ``"precomputed"``, `coords` is the matrix of distances.

    Notes
    -----
    At distance :math:`h`, with :math:`t = h / \mathrm{range}`, the correlation is

    .. math:: (1 - \mathrm{nugget}) \frac{2^{1-\nu}}{\Gamma(\nu)} t^\nu K_\nu(t).

    References
    ----------
    Gneiting, T. (2013). Strictly and non-strictly positive definite functions on
    spheres. *Bernoulli* 19, 1327-1349.

    Examples
    --------
    >>> from statsmodels_cl import correlations, families
    >>> sites = {"north": (0, 3), "east": (4, 0), "middle": (0, 0)}
    >>> families.Gaussian(correlation=correlations.Matern(sites, nu=1.5))
    Gaussian(scale='common', correlation=Matern(nu=1.5))
    """

    __module__ = "statsmodels_cl.correlations"  # pickles refer to it by this name
    _saved_kind = "matern"
    _is_always_proper = True
    _has_unit_variance = True

    def __init__(
        self,
        coords: Any = None,
        nu: float | None = None,
        nugget: bool = False,
        *,
        metric: str | None = None,
    ) -> None:
        if nu is None:
            raise TypeError("Matern needs its smoothness, as in Matern(nu=1.5).")
        self.nu = check_positive("nu", nu)
        if self.nu > _LARGEST_NU:
            raise ValueError(f"nu must be at most {_LARGEST_NU}, not {nu!r}.")
        check_option("nugget", nugget, (True, False))
        self.nugget = nugget
        if coords is None:
            check_option("metric", metric, (None, EUCLIDEAN, GREAT_CIRCLE))
            self._sites = Sites(np.empty((0, 0)), [], None, metric or _NOT_SAID)
        else:
            self._sites = read_sites(coords, metric)
        if self.metric == GREAT_CIRCLE and self.nu > _LARGEST_NU_ON_A_SPHERE:
            raise ValueError(
                f"A Matérn with nu={nu:g} is not valid on a sphere: with great-circle "
                f"distances it is a correlation only up to nu={_LARGEST_NU_ON_A_SPHERE}. "
                "Use Exponential, or project the coordinates."
            )

    @property
    def coords(self) -> Array | None:
        """The coordinates or distances, in the order given; None if the model has them."""
        return self._sites.values if self._sites.values.size else None

    @coords.setter
    def coords(self, values: Any) -> None:
        found = read_sites(values, self.metric)
        is_first = self.coords is None
        self._sites = found if is_first else replace(self._sites, values=found.values)

    @property
    def metric(self) -> str:
        """How distances are measured."""
        return self._sites.metric or EUCLIDEAN

    def _typed_options(self) -> list[str]:
        """Those that are not at their defaults, as they are typed."""
        options = ["nugget=True"] if self.nugget else []
        if self.metric != EUCLIDEAN:
            options.append(f"metric={self.metric!r}")
        return options

    def __repr__(self) -> str:
        return f"Matern({', '.join([f'nu={self.nu:g}', *self._typed_options()])})"

    @property
    def _names_responses(self) -> bool:
        return self.coords is not None

    def _entries(self, panel: Panel) -> Entries | None:
        if self.coords is None:
            return None
        sites = self._sites.for_responses(panel.responses)
        # Increasing points on a line are times, which go with increasing responses.
        on_a_line = (
            sites.values.shape[1] == 1 and (np.diff(sites.values[:, 0]) > 0).all()
        )
        return None if on_a_line else sites.entries()

    def _distances(self, panel: Panel) -> Distances:
        if self.coords is None:
            raise ValueError(
                f"{self!r} has no sites. Give it a row of coordinates for each response or, "
                "for rows of one response, give the model coords= in place of time=."
            )
        return self._sites.distances(panel.responses, panel.times is not None)

    @property
    def _has_nugget(self) -> bool:  # type: ignore[override]
        return self.nugget

    def _is_markov(self, panel: Panel) -> bool:
        return self._depends_on_time(panel) and self.nu == 0.5 and not self.nugget

    @property
    def _row_metric(self) -> str | None:
        return (self._sites.metric or None) if self.coords is None else None

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        if self.coords is not None or not panel.row_groups.n_axes:
            raise ValueError(
                "For rows of one response, give the coordinates to the model as coords=, "
                f"and none to {type(self).__name__}. For sites that all units have in common, "
                "name each row's site with time=."
            )
        if not self.nugget:
            refuse_tied_rows(panel, row_labels, "Use nugget=True")

    def _check_identified(self, pairs: Pairs, parameter_map: ParameterMap) -> None:
        is_fixed = parameter_map.is_fixed[self._positions[0]]
        if not (is_fixed or self._between(pairs).any()):
            raise EstimationError(
                "The range is not identified: each row is paired only with others at its "
                "own place. Give max_distance= or more neighbors=, or check coords=."
            )

    def _between(self, pairs: Pairs) -> Array:
        """Each pair's distance, among the kernel's own sites if it has any."""
        if self.coords is None:
            return pairs.distances
        return pairs.as_feature(self._apart.between(pairs.a, pairs.b))

    def _match_sites(self, panel: Panel) -> None:
        self._apart = self._distances(panel)
        duplicates = self._apart.pairs_within(0)
        if len(duplicates) and not self.nugget:
            a, b = (panel.responses[j] for j in duplicates[0])
            raise ValueError(
                f"The responses {a!r} and {b!r} are duplicate sites in coords, so the "
                f"pair '{a},{b}' would have correlation 1. Merge them, or use "
                "nugget=True."
            )

    @property
    def _parameters(self) -> list[Parameter]:
        return [_RANGE, _NUGGET] if self.nugget else [_RANGE]

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        if not pairs.panel.groups.n_axes:
            self._match_sites(pairs.panel)
        return super()._add_parameters(parameters, pairs, largest)

    def _covariance(self, pairs: Pairs, *values: Array) -> Array:
        range_, *nugget = values
        shared = self._matern(self._between(pairs) / range_)[0]
        return (1 - nugget[0]) * shared if nugget else shared

    def _matern(self, t: Array) -> tuple[Array, Array]:
        """Return f(t) and t f'(t), by (t^nu K_nu)' = -t^nu K_(nu - 1)."""
        nu = self.nu
        if nu in _POLYNOMIALS:
            decay = np.exp(-t)
            of_value, of_slope = _POLYNOMIALS[nu](t)
            return of_value * decay, of_slope * decay
        # Where K_nu would overflow, two terms of the series are exact to rounding.
        is_near = t < (_NEAR if nu > _SMOOTH else np.finfo(float).tiny)
        apart = np.where(is_near, 1, t).clip(max=_FAR)
        log_constant = (1 - nu) * np.log(2) - special.gammaln(nu)
        # kve is the Bessel function times exp(t).
        factor = np.exp(log_constant + nu * np.log(apart) - apart)
        value = factor * special.kve(nu, apart)
        scaled_slope = -apart * factor * special.kve(nu - 1, apart)
        fall = np.where(is_near, t, 0) ** 2 / (4 * max(nu - 1, 1))
        value = np.where(is_near, 1 - fall, value)
        return value, np.where(is_near, -2 * fall, scaled_slope)

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        """These exact derivatives take less time than differences would."""
        range_ = theta[:, :1]
        t = self._between(pairs) / range_
        value, scaled_slope = self._matern(t)
        by_range = -scaled_slope / range_
        # From Bessel's equation, t^2 f'' = t^2 f + (2 nu - 1) t f'.
        by_range_twice = (t**2 * value + (2 * self.nu + 1) * scaled_slope) / range_**2
        if not self.nugget:
            return Correlations(value, by_range[:, None], by_range_twice[:, None, None])
        sill = 1 - theta[:, 1:]
        first = np.empty((len(t), 2, t.shape[1]))
        first[:, 0] = sill * by_range
        first[:, 1] = -value
        second = np.zeros((len(t), 2, 2, t.shape[1]))
        second[:, 0, 0] = sill * by_range_twice
        second[:, 0, 1] = second[:, 1, 0] = -by_range
        return Correlations(sill * value, first, second)

    def _nugget(self, params: Array) -> float:
        return float(params[self._positions[1]]) if self.nugget else 0.0

    def _state(self) -> State:
        return {
            "kind": self._saved_kind,
            "nu": self.nu,
            "nugget": self.nugget,
            **self._sites.state(),
        }

    @classmethod
    def _from_state(cls, state: State) -> Self:
        # Past the constructor, whose checks may have grown since the file was saved.
        kernel = object.__new__(cls)
        kernel.nu = state["nu"]
        kernel.nugget = state["nugget"]
        kernel._sites = Sites.from_state(state)
        return kernel

    def __getstate__(self) -> State:
        """A pickle of the kernel by itself names no private class either."""
        return {**vars(self), "_sites": self._sites.state()}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        if "coords" in state:  # as version 0.1 wrote it
            labelings = [] if state["_sites"] is None else [state["_sites"]]
            sites = Sites(state.pop("coords"), labelings, None, EUCLIDEAN)
        else:
            sites = Sites.from_state(state["_sites"])
        vars(self).update(state, _sites=sites)


class Exponential(Matern):
    """Correlation ``(1 - nugget) * exp(-distance / range)`` between sites.

    Parameters
    ----------
    coords : array_like, DataFrame or mapping, optional
        A row of coordinates for each response, as for :class:`Matern`.
    nugget : bool
        Whether to estimate ``nugget``, the share of the variance that has no
        spatial correlation.
    metric : {"euclidean", "great-circle", "precomputed"}, optional
        As for :class:`Matern`.

    References
    ----------
    It is the :class:`Matern` with ``nu=0.5``, and so is valid on a sphere.

    Examples
    --------
    >>> import pandas as pd
    >>> from statsmodels_cl import correlations
    >>> towns = pd.DataFrame({"lat": [59.9, 60.4], "lon": [10.8, 5.3]}, ["Oslo", "Bergen"])
    >>> correlations.Exponential(towns, metric="great-circle")
    Exponential(metric='great-circle')
    """

    __module__ = "statsmodels_cl.correlations"
    _saved_kind = "exponential"

    def __init__(
        self, coords: Any = None, nugget: bool = False, *, metric: str | None = None
    ) -> None:
        super().__init__(coords, 0.5, nugget, metric=metric)

    def __repr__(self) -> str:
        return f"Exponential({', '.join(self._typed_options())})"
