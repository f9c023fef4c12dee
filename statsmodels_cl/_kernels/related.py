"""Correlations between labelled things: relatives in a pedigree, and regions on a map."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import check_option, listing
from .._data.copies import refuse_tied_rows
from .._data.geometry.matrices import read_regions, read_relationships
from .._data.panel import Panel
from .._data.relations import Relation
from .._data.spaces import Reading
from .._parameters.base import DEPENDENCE, Parameter, Parameters
from .._terms.pairs import Pairs
from .._typing import Array, State
from .algebra import Correlations, multiplied
from .base import NUGGET, SHARES, Kernel, OptionalNugget, best_in_turns, sill

_NEARLY_ALL = 0.9999
_SAME = 1e-9  # a diagonal that is this near one is one
_MOST_REGIONS = 10_000  # their matrices then take 6 GB, and a minute for each step
_ALPHA = Parameter(
    "alpha",
    (-0.5, 0.2, 0.5, 0.7, 0.85, 0.95, 0.99, 0.999),
    (-1, 1),
    (-0.99999, 0.99999),
)


class _OfRelation(Kernel):
    _is_always_proper = True
    _has_root = True
    _relation: Relation

    @property
    def _reading(self) -> Reading:
        return Reading(on=(), relation=self._relation)

    def _find_column(self, panel: Panel) -> None:
        geometry = panel.groups.geometry
        if geometry is None:
            raise ValueError(
                f"{type(self).__name__} is for rows of one response. Put one response on the "
                "left, and leave time= out."
            )
        own = self._relation
        self._column = next(
            space.columns[0]
            for space in geometry.spaces
            if space.relation is not None
            and space.relation.name == own.name
            and space.relation.labels.equals(own.labels)
        )

    def _codes(self, panel: Panel, rows: Any = slice(None)) -> Array:
        """The rows' places in the matrix."""
        return panel.row_groups.coords[rows, self._column].astype(np.intp)

    def _check_part(self, panel: Panel, row_labels: pd.Index) -> None:
        return None

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        return best_in_turns(self, pairs, scores)

    def _state(self) -> State:
        options = {name: own for name, own in vars(self).items() if name[0] != "_"}
        relation = self._relation.state()
        return {"kind": self._saved_kind, "options": options, "relation": relation}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        kernel = object.__new__(cls)
        vars(kernel).update(
            state["options"], _relation=Relation.from_state(state["relation"])
        )
        return kernel

    def __copy__(self) -> Self:
        """A copy shares what has been computed of the matrix."""
        kernel = object.__new__(type(self))
        vars(kernel).update(vars(self))
        return kernel

    def __getstate__(self) -> State:
        """A pickle of the kernel by itself names no private class either."""
        relation = self._relation
        return {**vars(self), "_relation": (relation.state(), relation.is_bare)}

    def __setstate__(self, state: State) -> None:
        saved, is_bare = state["_relation"]
        relation = replace(Relation.from_state(saved), is_bare=is_bare)
        vars(self).update(state, _relation=relation)


class Known(_OfRelation):
    """A known relationship matrix, such as that of a pedigree or of genotypes.

    Two rows have the covariance ``rho[id]`` times their entry, as a share of the latent
    variance. What is left is independent. With additive relationships, ``rho[id]`` is the
    heritability.

    Parameters
    ----------
    matrix : DataFrame, sparse matrix or array_like
        A DataFrame, dense or sparse, with the ids as its index and its columns. Or one with
        three columns: two ids and their relationship, the diagonal included. It may have
        more ids than the data, and the data may have several rows for an id.
    id : str
        The column of the data that has the ids.
    labels : array_like, optional
        The id of each row of a matrix that is no DataFrame.

    Notes
    -----
    The median of the diagonal should be near one. From 0.375 up to 0.75 the entries are
    taken as coefficients of kinship, and doubled. Below that, or from 1.5 on, they are
    divided by the diagonal's mean. The summary says so.

    Where the diagonal varies, as with inbreeding, a Gaussian response has the variance
    ``scale * (rho * K[i, i] + 1 - rho)``, as in the animal model. Any other margin keeps
    its own variance, and the latent covariances are scaled to correlations.

    References
    ----------
    Lynch, M. and Walsh, B. (1998). *Genetics and Analysis of Quantitative Traits*. Sinauer.

    Examples
    --------
    >>> import pandas as pd
    >>> from statsmodels_cl import correlations
    >>> trio = ["mother", "father", "child"]
    >>> additive = [[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]]
    >>> correlations.Known(pd.DataFrame(additive, trio, trio), "person")
    Known(<3 by 3>, 'person')
    """

    __module__ = "statsmodels_cl.correlations"  # pickles refer to it by this name
    _saved_kind = "known"
    _has_share = True
    _has_nugget = True

    def __init__(self, matrix: Any, id: str, *, labels: Any = None) -> None:
        relation = read_relationships(matrix, id, labels)
        diagonal = relation.matrix.diagonal()
        if (diagonal <= 0).any():
            raise ValueError(
                f"matrix has no positive entry on its diagonal for "
                f"{listing(relation.labels[diagonal <= 0], 3)}, so it is no relationship "
                "matrix. Add each id's relationship with itself, which is usually 1."
            )
        self.id = id
        self.unit = _unit_of(diagonal)
        self._relation = replace(relation, matrix=relation.matrix / self.unit)
        if self._relation.root is None:
            raise ValueError(
                "matrix is not positive semi-definite, so no variables have it as their "
                "covariance. If rounding or dropping small entries did that, set its "
                "negative eigenvalues to zero, or add a little to its diagonal."
            )

    def __repr__(self) -> str:
        size = len(self._relation.labels)
        return f"Known(<{size} by {size}>, {self.id!r})"

    @property
    def _has_variances(self) -> bool:  # type: ignore[override]
        return bool(np.abs(self._relation.diagonal - 1).max() > _SAME)

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        self._find_column(pairs.panel)
        return parameters.add([f"rho[{self.id}]"], DEPENDENCE, (0, 1), (0, _NEARLY_ALL))

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        codes = (self._codes(pairs.panel, own) for own in (pairs.a, pairs.b))
        entries = pairs.as_feature(self._relation.at(*codes))
        return Correlations(theta * entries, entries[:, None])

    def _share(self, theta: Array) -> Correlations:
        return Correlations.itself(theta)

    def _grids(self, pairs: Pairs) -> list[Array]:
        return [SHARES]

    def _shared_root(self, params: Array, panel: Panel) -> Any:
        root: Any = self._relation.root
        return np.sqrt(params[self._positions[0]]) * root[self._codes(panel)]

    def _remarks(self, panel: Panel) -> list[str]:
        remark = f"rho[{self.id}] is the share of the variance that follows the relationships."
        if self.unit == 0.5:
            remark += (
                " Their diagonal is near a half, so they were doubled, as kinships are."
            )
        elif self.unit != 1:
            remark += f" They were divided by their mean diagonal, {self.unit:.4g}."
        return [remark]


def _unit_of(diagonal: Array) -> float:
    """The diagonal of one who is not inbred: 1 for relationships, and a half for kinships."""
    for unit in 1.0, 0.5:
        if 0.75 * unit <= np.median(diagonal) < 1.5 * unit:
            return unit
    return float(diagonal.mean())


class Areal(OptionalNugget, _OfRelation):
    """A conditional autoregression on a graph of regions.

    Given all others, a region's latent value has ``alpha[region]`` times the mean of its
    neighbours as its mean, and a variance of one over their number.

    Parameters
    ----------
    neighbors : list of pairs, mapping or DataFrame
        The pairs of regions that share a border, a mapping from each region to its
        neighbours, or a labelled matrix of zeros and ones. It may have more regions than the
        data, and up to 10,000. A region without neighbours is independent of the others.
    region : str
        The column of the data that names each row's region.
    nugget : bool
        Whether to estimate ``nugget``, the share of the variance that is independent.

    Notes
    -----
    With the adjacency matrix W, and the numbers of neighbours on the diagonal of D, the
    correlations are those of ``inv(D - alpha * W)``. The margin sets each row's variance.
    Neighbours are far less correlated than ``alpha``; see ``results.correlation()``.

    References
    ----------
    Hughes, J. (2015). copCAR: a flexible regression model for areal data. *Journal of
    Computational and Graphical Statistics* 24, 733-755.

    Examples
    --------
    >>> from statsmodels_cl import correlations
    >>> borders = {"Spain": ["Portugal", "France"], "Iceland": []}
    >>> correlations.Areal(borders, "country")
    Areal(<4 regions>, 'country')
    """

    __module__ = "statsmodels_cl.correlations"
    _saved_kind = "areal"

    def __init__(self, neighbors: Any, region: str, nugget: bool = False) -> None:
        check_option("nugget", nugget, (True, False))
        self.region = region
        self.nugget = nugget
        self._relation = read_regions(neighbors, region)
        if (size := len(self._relation.labels)) > _MOST_REGIONS:
            raise ValueError(
                f"Areal takes up to {_MOST_REGIONS:,} regions, not {size:,}. Use Matern on "
                "the regions' centroids."
            )

    def __repr__(self) -> str:
        size = len(self._relation.labels)
        return (
            f"Areal(<{size} regions>, {self.region!r}{', nugget=True' * self.nugget})"
        )

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        self._find_column(pairs.panel)
        self._latest: tuple[float, list[Array]] = np.nan, []
        own = [replace(_ALPHA, name=f"alpha[{self.region}]"), *[NUGGET] * self.nugget]
        return np.concatenate([each.add_to(parameters, DEPENDENCE) for each in own])

    def _covariances(self, alpha: float, count: int) -> list[Array]:
        """The first `count` of inv(I - alpha A) and its derivatives, where A is W scaled by D."""
        known, matrices = self._latest
        if known != alpha or len(matrices) < count:
            values, vectors = self._relation.spectrum
            inverse = 1 / (1 - alpha * values)
            by_order = inverse, values * inverse**2, 2 * values**2 * inverse**3
            matrices = [(vectors * own) @ vectors.T for own in by_order[:count]]
            self._latest = alpha, matrices
        return matrices

    def _values(self, theta: Array, pairs: Pairs) -> Array:
        (matrix, *_) = self._covariances(float(theta[0, 0]), 1)
        a, b = (self._codes(pairs.panel, own) for own in (pairs.a, pairs.b))
        rho = matrix[a, b] / np.sqrt(matrix[a, a] * matrix[b, b])
        return self._share(theta).value * pairs.as_feature(rho)

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        matrices = self._covariances(float(theta[0, 0]), 3)
        a, b = (self._codes(pairs.panel, own) for own in (pairs.a, pairs.b))

        def at(i: Array, j: Array) -> Correlations:
            value, first, second = (pairs.as_feature(own[i, j]) for own in matrices)
            return Correlations(value, first[:, None], second[:, None, None])

        rho = at(a, b).over_deviations(at(a, a), at(b, b))
        return multiplied(rho, sill(theta[:, 1:])) if self.nugget else rho

    def _grids(self, pairs: Pairs) -> list[Array]:
        return [np.array(own.candidates) for own in [_ALPHA, *[NUGGET] * self.nugget]]

    def _shared_root(self, params: Array, panel: Panel) -> Array:
        values, vectors = self._relation.spectrum
        root = vectors[self._codes(panel)] / np.sqrt(
            1 - params[self._positions[0]] * values
        )
        sizes = np.linalg.norm(root, axis=1, keepdims=True)
        return root * (np.sqrt(1 - self._nugget(params)) / sizes)

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        if not self.nugget:
            refuse_tied_rows(panel, row_labels, "Use nugget=True")

    def _remarks(self, panel: Panel) -> list[str]:
        relation = self._relation
        islands = relation.labels[np.diff(relation.matrix.indptr) == 0]
        remarks = [
            f"alpha[{self.region}] is how much a region follows the mean of its neighbours. "
            "Their correlation is far lower."
        ]
        if len(islands):
            remarks.append(
                f"{listing(islands, 3)} has no neighbour, and is independent."
            )
        return remarks
