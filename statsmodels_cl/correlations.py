"""Spatial correlation structures for the Gaussian and ordinal families.

The other structures need no set-up and are named by a string:
``"exchangeable"``, ``"ar1"`` and ``"unstructured"``.
"""

from dataclasses import replace
from typing import Any

from ._checks import check_option, check_positive
from ._typing import Array
from .data.sites import EUCLIDEAN, GREAT_CIRCLE, read_sites

__all__ = ["Exponential", "Matern"]

_LARGEST_NU = 30  # the Bessel function overflows for near sites soon after
_LARGEST_NU_ON_A_SPHERE = 0.5  # Gneiting (2013), Bernoulli 19, 1327-1349


class Matern:
    r"""Matérn correlation between sites, with a fixed smoothness.

    Parameters
    ----------
    coords : array_like, DataFrame or mapping
        A row of coordinates for each response. An array follows the order of
        the responses; a DataFrame's index or id column, or a mapping's keys, name
        them.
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
    """

    def __init__(
        self, coords: Any, nu: float, nugget: bool = False, *, metric: str | None = None
    ) -> None:
        self.nu = check_positive("nu", nu)
        if self.nu > _LARGEST_NU:
            raise ValueError(f"nu must be at most {_LARGEST_NU}, not {nu!r}.")
        check_option("nugget", nugget, (True, False))
        self.nugget = nugget
        self._sites = read_sites(coords, metric)
        if self.metric == GREAT_CIRCLE and self.nu > _LARGEST_NU_ON_A_SPHERE:
            raise ValueError(
                f"A Matérn with nu={nu:g} is not valid on a sphere: with great-circle "
                f"distances it is a correlation only up to nu={_LARGEST_NU_ON_A_SPHERE}. "
                "Use Exponential, or project the coordinates."
            )

    @property
    def coords(self) -> Array:
        """The coordinates or distances, in the order given."""
        return self._sites.values

    @coords.setter
    def coords(self, values: Any) -> None:
        self._sites = replace(
            self._sites, values=read_sites(values, self.metric).values
        )

    @property
    def metric(self) -> str:
        """How distances are measured."""
        return self._sites.metric

    def _options(self) -> list[str]:
        """Those that are not at their defaults, as they are typed."""
        options = ["nugget=True"] if self.nugget else []
        if self.metric != EUCLIDEAN:
            options.append(f"metric={self.metric!r}")
        return options

    def __repr__(self) -> str:
        return f"Matern({', '.join([f'nu={self.nu:g}', *self._options()])})"


class Exponential(Matern):
    """Correlation ``(1 - nugget) * exp(-distance / range)`` between sites.

    Parameters
    ----------
    coords : array_like, DataFrame or mapping
        A row of coordinates for each response, as for :class:`Matern`.
    nugget : bool
        Whether to estimate ``nugget``, the share of the variance that has no
        spatial correlation.
    metric : {"euclidean", "great-circle", "precomputed"}, optional
        As for :class:`Matern`.
    """

    def __init__(
        self, coords: Any, nugget: bool = False, *, metric: str | None = None
    ) -> None:
        super().__init__(coords, 0.5, nugget, metric=metric)

    def __repr__(self) -> str:
        return f"Exponential({', '.join(self._options())})"
