"""Correlations that fall with the distance between sites."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import check_option, check_positive, listing
from .._data.copies import refuse_tied_rows
from .._data.distances import Distances, Euclidean
from .._data.geometry.labels import Entries
from .._data.geometry.sites import EUCLIDEAN, GREAT_CIRCLE, Sites, read_sites
from .._data.panel import Panel
from .._data.spaces import Reading
from .._parameters.base import Parameter, Parameters
from .._parameters.parameter_map import ParameterMap
from .._terms.pairs import Pairs
from .._typing import Array, State
from ..exceptions import EstimationError
from .algebra import Correlations, multiplied
from .anisotropy import BY_OPTION, RANGE, Anisotropy
from .base import NUGGET, OptionalNugget, read_on, sill
from .matern_function import LARGEST_NU, curvature, matern
from .plain import PlainKernel

_NOT_SAID = ""  # the metric of a kernel that has no sites to check it against
_LARGEST_NU_ON_A_SPHERE = 0.5
_ESTIMATE = "estimate"
# Its differences need some room below the largest.
_NU = Parameter("nu", (0.3, 0.5, 0.8, 1.2, 2.0), (0, np.inf), stops=(0.05, 25))


class Matern(OptionalNugget, PlainKernel):
    r"""Matérn correlation between sites.

    Parameters
    ----------
    coords : array_like, DataFrame or mapping, optional
        A row of coordinates for each response. An array follows the order of
        the responses; a DataFrame's index or id column, or a mapping's keys, name
        them. Leave it out for rows of one response, where the model has `coords`.
    nu : float or "estimate"
        The smoothness; 0.5 gives the exponential. With ``"estimate"`` it is the parameter
        ``nu``, between 0.05 and 25.
    nugget : bool
        Whether to estimate ``nugget``, the share of the variance that has no
        spatial correlation.
    metric : {"euclidean", "great-circle", "precomputed"}, optional
        Euclidean by default. Great-circle distances take columns named latitude and
        longitude, in degrees, and give kilometres; they need `nu` of at most 0.5.
        With ``"precomputed"``, `coords` is the matrix of distances.
    on : str or list of str, optional
        The columns of the coordinates in which the distance is measured; by default all.
    anisotropy : {"axes", "rotated"}, optional
        With ``"axes"``, each column has a range of its own, such as ``range[east]``. With
        ``"rotated"``, in a plane, ``range`` holds in the direction ``angle``, and ``ratio``
        times as much across it. The angle is in radians, from the first axis towards the
        second. A fit reports the longer range, so its ratio is at most 1.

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
    anisotropy: str | None = None
    _directions: Anisotropy | None = None  # once it is bound

    def __init__(
        self,
        coords: Any = None,
        nu: Any = None,
        nugget: bool = False,
        *,
        metric: str | None = None,
        on: Any = None,
        anisotropy: str | None = None,
    ) -> None:
        if nu is None:
            raise TypeError("Matern needs its smoothness, as in Matern(nu=1.5).")
        if isinstance(nu, str):
            check_option("nu", nu, (_ESTIMATE,))
        self.nu: Any = nu if _is_estimated(nu) else check_positive("nu", nu)
        if not _is_estimated(nu) and self.nu > LARGEST_NU:
            raise ValueError(f"nu must be at most {LARGEST_NU}, not {nu!r}.")
        check_option("nugget", nugget, (True, False))
        check_option("anisotropy", anisotropy, (None, *BY_OPTION))
        self.nugget = nugget
        self.on = read_on(on)
        self.anisotropy = anisotropy
        if coords is None:
            check_option("metric", metric, (None, EUCLIDEAN, GREAT_CIRCLE))
            self._sites = Sites(np.empty((0, 0)), [], None, metric or _NOT_SAID)
        else:
            self._sites = read_sites(_columns_of(coords, self.on), metric)
        if anisotropy is not None and self.metric != EUCLIDEAN:
            raise ValueError(
                f"anisotropy needs axes in a plane, which metric={metric!r} does not have. "
                "Project the coordinates."
            )
        is_smooth = _is_estimated(nu) or self.nu > _LARGEST_NU_ON_A_SPHERE
        if self.metric == GREAT_CIRCLE and is_smooth:
            raise ValueError(
                f"A Matérn with {self._typed_nu} is not valid on a sphere: with great-circle "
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
        options += self._typed_on()
        if self.anisotropy is not None:
            options.append(f"anisotropy={self.anisotropy!r}")
        return options

    @property
    def _typed_nu(self) -> str:
        return f"nu={self.nu!r}" if _is_estimated(self.nu) else f"nu={self.nu:g}"

    def __repr__(self) -> str:
        return f"Matern({', '.join([self._typed_nu, *self._typed_options()])})"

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

    def _is_markov(self, panel: Panel) -> bool:
        return self._depends_on_time(panel) and self.nu == 0.5 and not self.nugget

    @property
    def _reading(self) -> Reading:
        metric = (self._sites.metric or None) if self.coords is None else None
        return Reading(self.on, metric, anisotropy=self.anisotropy)

    def _check_part(self, panel: Panel, row_labels: pd.Index) -> None:
        if self.coords is not None or not panel.row_groups.n_axes:
            raise ValueError(
                "For rows of one response, give the coordinates to the model as coords=, "
                f"and none to {type(self).__name__}. For sites that all units have in common, "
                "name each row's site with time=."
            )

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        self._check_part(panel, row_labels)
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
            return super()._between(pairs)
        return pairs.as_feature(self._apart.between(pairs.a, pairs.b))

    def _match_sites(self, panel: Panel) -> None:
        self._apart = self._distances(panel)
        duplicates = self._apart.pairs_within(0)
        if len(duplicates) and not (self.nugget or self._is_part):
            a, b = (panel.responses[j] for j in duplicates[0])
            raise ValueError(
                f"The responses {a!r} and {b!r} are duplicate sites in coords, so the "
                f"pair '{a},{b}' would have correlation 1. Merge them, or use "
                "nugget=True."
            )

    def _offsets(self, pairs: Pairs) -> Array:
        """Along each axis, (m, axes, n)."""
        places = pairs.on(self.on).places if self.coords is None else self._apart
        assert isinstance(places, Euclidean)
        found = places.offsets(pairs.a, pairs.b)
        return found.reshape(len(found), *pairs.as_feature(pairs.a).shape).swapaxes(
            0, 1
        )

    def _axis_names(self, panel: Panel) -> list[str]:
        if self.coords is None:
            names = panel.on(self.on).row_groups.coord_names
        else:
            sites = self._sites.for_responses(panel.responses)
            names = sites.columns or [str(j) for j in range(sites.values.shape[1])]
        if len(names) < 2:
            raise ValueError(
                f"anisotropy needs two or more axes, not only {listing(names)}."
            )
        return names

    @property
    def _ranges(self) -> list[Parameter]:
        return [RANGE] if self._directions is None else self._directions.parameters

    @property
    def _parameters(self) -> list[Parameter]:
        return self._ranges + [_NU] * _is_estimated(self.nu) + [NUGGET] * self.nugget

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        if not pairs.panel.groups.n_axes:
            self._match_sites(pairs.panel)
        if self.anisotropy is not None:
            self._directions = BY_OPTION[self.anisotropy](self._axis_names(pairs.panel))
        return super()._add_parameters(parameters, pairs, largest)

    @property
    def _ranges_by_axis(self) -> list[Array]:
        return [np.arange(len(self._ranges))] if self.anisotropy == "axes" else []

    def _grids(self, pairs: Pairs) -> list[Array]:
        grids = super()._grids(pairs)
        if self._directions is not None:
            units = self._directions.units(self._offsets(pairs.some()))
            for j, (own, unit) in enumerate(zip(self._ranges, units)):
                grids[j] = np.multiply(own.candidates, (own.has_units and unit) or 1)
        return grids

    def _matern(self, t: Array, theta: Array, count: int) -> list[Array]:
        if not _is_estimated(self.nu):
            return matern(t, self.nu, count)
        nu = theta[:, len(self._ranges)]
        if not np.ptp(nu):
            return matern(t, float(nu[0]), count)
        # Each term is then fitted on its own.
        by_term = [matern(own, float(value), count) for own, value in zip(t, nu)]
        return list(np.swapaxes(by_term, 0, 1))

    def _covariance(self, pairs: Pairs, *values: Array) -> Array:
        theta = np.hstack(values)
        ranges = theta[:, : len(self._ranges)]
        if self._directions is None:
            t = self._between(pairs) / ranges
        else:
            t = self._directions.distance(ranges, self._offsets(pairs))
        (shared,) = self._matern(t, theta, 1)
        return (1 - values[-1]) * shared if self.nugget else shared

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        """These exact derivatives take less time than differences would."""
        c = len(self._ranges)
        ranges = theta[:, :c]
        if self._directions is None:
            inverse = 1 / ranges[..., None]
            u = Correlations(
                self._between(pairs) / ranges, -inverse, inverse[:, None] ** 2
            )
        else:
            u = self._directions.log_distance(ranges, self._offsets(pairs))
        value, slope, *of_nu = self._matern(
            u.value, theta, 5 if _is_estimated(self.nu) else 2
        )
        nu = theta[:, c : c + 1] if of_nu else self.nu
        rho = u.mapped(value, slope, curvature(u.value, nu, value, slope))
        if of_nu:
            by_nu, mixed, by_nu_twice = of_nu
            rho = rho.widened(0, 1)
            assert rho.second is not None
            rho.first[:, c] = by_nu
            rho.second[:, c, :c] = rho.second[:, :c, c] = mixed[:, None] * u.first
            rho.second[:, c, c] = by_nu_twice
        return multiplied(rho, sill(theta[:, -1:])) if self.nugget else rho

    def _stretch(self, params: Array) -> Array | None:
        if self._directions is None:
            return None
        return self._directions.stretch(
            params[None, self._positions[: len(self._ranges)]]
        )[0]

    def _conventional(self, params: Array) -> Array:
        if self._directions is None:
            return params
        own = self._positions[: len(self._ranges)]
        moved = params.copy()
        moved[own] = self._directions.conventional(params[own])
        return moved

    def _state(self) -> State:
        return {
            "kind": self._saved_kind,
            "nu": self.nu,
            "nugget": self.nugget,
            "on": self.on,
            "anisotropy": self.anisotropy,
            **self._sites.state(),
        }

    @classmethod
    def _from_state(cls, state: State) -> Self:
        # Past the constructor, whose checks may have grown since the file was saved.
        kernel = object.__new__(cls)
        kernel.nu = state["nu"]
        kernel.nugget = state["nugget"]
        kernel.on = state.get("on")
        kernel.anisotropy = state.get("anisotropy")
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


def _is_estimated(nu: Any) -> bool:
    return isinstance(nu, str) and nu == _ESTIMATE


def _columns_of(coords: Any, on: tuple[str, ...] | None) -> Any:
    """Of a table of sites. Its columns of labels stay, as they may name the responses."""
    if on is None:
        return coords
    if not isinstance(coords, pd.DataFrame) or not set(on) <= set(coords):
        raise ValueError(
            f"on= needs coords to be a DataFrame with the columns {listing(on)}."
        )
    labels = coords.drop(columns=list(on)).select_dtypes(exclude="number")
    return coords[[*labels, *on]]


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
    on, anisotropy : optional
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
        self,
        coords: Any = None,
        nugget: bool = False,
        *,
        metric: str | None = None,
        on: Any = None,
        anisotropy: str | None = None,
    ) -> None:
        super().__init__(
            coords, 0.5, nugget, metric=metric, on=on, anisotropy=anisotropy
        )

    def __repr__(self) -> str:
        return f"Exponential({', '.join(self._typed_options())})"
