"""Spatial correlation structures for the Gaussian and ordinal families.

The other structures need no set-up and are named by a string:
``"exchangeable"``, ``"ar1"`` and ``"unstructured"``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._checks import check_option, check_positive, listing
from ._typing import Array
from .data import columns

__all__ = ["Exponential", "Matern"]

_LARGEST_NU = 30  # the Bessel function overflows for near sites soon after


class Matern:
    r"""Matérn correlation between sites, with a fixed smoothness.

    Parameters
    ----------
    coords : array_like, DataFrame or mapping
        A row of coordinates for each response. An array follows the order of
        the responses; a DataFrame's index or a mapping's keys name them.
        Distances are Euclidean, so project longitude and latitude first.
    nu : float
        The smoothness; 0.5 gives the exponential.
    nugget : bool
        Whether to estimate ``nugget``, the share of the variance that has no
        spatial correlation.

    Notes
    -----
    At distance :math:`h`, with :math:`t = h / \mathrm{range}`, the correlation is

    .. math:: (1 - \mathrm{nugget}) \frac{2^{1-\nu}}{\Gamma(\nu)} t^\nu K_\nu(t).
    """

    def __init__(self, coords: Any, nu: float, nugget: bool = False) -> None:
        self.nu = check_positive("nu", nu)
        if self.nu > _LARGEST_NU:
            raise ValueError(f"nu must be at most {_LARGEST_NU}, not {nu!r}.")
        check_option("nugget", nugget, (True, False))
        self.nugget = nugget
        self.coords, self._sites = _read_coords(coords)

    def __repr__(self) -> str:
        return f"Matern(nu={self.nu:g}{', nugget=True' * self.nugget})"

    def _located(self, responses: list[str], ordered: bool) -> Array:
        """Return the coordinates in the order of the responses."""
        sites = self._sites
        if sites is not None:
            position = {site: i for i, site in enumerate(sites)}
            absent = [name for name in responses if name not in position]
            if not absent:
                return self.coords[[position[name] for name in responses]]
            if sites != [str(i) for i in range(len(sites))]:
                raise ValueError(
                    f"coords has no row for the response {listing(absent)}. Index it "
                    "by the responses' names."
                )
        if len(self.coords) != len(responses):
            raise ValueError(
                f"coords has {len(self.coords)} rows, but there are {len(responses)} "
                "responses. Give one row for each."
            )
        if not ordered:
            raise ValueError(
                "The sites in time= are labels with no order, so coords must name "
                "them: pass a DataFrame indexed by site."
            )
        return self.coords


class Exponential(Matern):
    """Correlation ``(1 - nugget) * exp(-distance / range)`` between sites.

    Parameters
    ----------
    coords : array_like, DataFrame or mapping
        A row of coordinates for each response, as for :class:`Matern`.
    nugget : bool
        Whether to estimate ``nugget``, the share of the variance that has no
        spatial correlation.
    """

    def __init__(self, coords: Any, nugget: bool = False) -> None:
        super().__init__(coords, 0.5, nugget)

    def __repr__(self) -> str:
        return f"Exponential({'nugget=True' * self.nugget})"


def _read_coords(coords: Any) -> tuple[Array, list[str] | None]:
    if isinstance(coords, Mapping):
        coords = pd.DataFrame(list(coords.values()), index=list(coords))
    elif columns.is_polars(coords):
        coords = coords.to_numpy()
    sites = None
    if isinstance(coords, pd.Series | pd.DataFrame):
        if coords.index.has_duplicates:
            twice = coords.index[coords.index.duplicated()]
            raise ValueError(
                f"coords has a duplicate row for the site {listing(twice)}."
            )
        sites = [str(label) for label in coords.index]
    try:
        values = np.array(coords, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("coords must hold numbers, a row for each site.") from None
    if values.ndim not in (1, 2) or not values.size or not np.isfinite(values).all():
        raise ValueError("coords must hold finite numbers, a row for each site.")
    return values.reshape(len(values), -1), sites
