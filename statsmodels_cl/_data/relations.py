"""How near labelled things are: relatives by their degree, or regions by borders crossed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._checks import listing, warn
from .._state.labels import decode_index, encode_index
from .._typing import Array, State
from ..exceptions import DataWarning
from .tables.identifiers import find_ids, read_groups

_DENSE_SHARE = 0.1  # a fuller matrix is read and factored sooner as a dense one
# An eigenvalue may lie this far below zero, as when a singular matrix is saved to six digits.
_ROUNDING = 1e-5
_LANDMARKS = 8  # regions, by whose distances the others are placed


@dataclass(frozen=True, eq=False)
class Relation:
    """A matrix of relationships or, if it `is_graph`, of adjacency."""

    name: str  # of the data's column that has the labels
    labels: pd.Index
    matrix: sparse.csr_array
    is_graph: bool
    is_bare: bool = False  # then the labels are only the matrix's row numbers

    def positions(self, column: pd.Series) -> Array:
        """Return each row's place in the matrix."""
        codes, labels = read_groups(column)
        found = find_ids(labels, self.labels)
        what = "neighbors" if self.is_graph else "The relationship matrix"
        if self.is_bare:
            if (found < 0).any() or found.min() > 0:
                raise ValueError(
                    f"{what} has no labels, so its rows cannot be matched to {self.name!r}. "
                    "Give a DataFrame that has the labels as its index and its columns."
                )
            warn(
                f"{what} has no labels, so {self.name!r} is taken to be its row number, from "
                "0. To be sure, give a DataFrame with the labels as its index and columns.",
                DataWarning,
            )
        if (found < 0).any():
            remedy = "Add it, or drop those rows."
            if self.is_graph:
                remedy += " List a region without neighbours as in {'island': []}."
            raise ValueError(
                f"{what} lacks {self.name!r} = {listing(labels[found < 0], 3)}; its labels "
                f"are {listing(self.labels, 3)}. {remedy}"
            )
        return found[codes]

    @cached_property
    def entries(self) -> Any:
        """The matrix, in the form that is quicker."""
        is_dense = self.matrix.nnz > _DENSE_SHARE * len(self.labels) ** 2
        return self.matrix.toarray() if is_dense else self.matrix

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    @cached_property
    def root(self) -> Any:
        """Z, such that Z Z' is the matrix; None unless that is positive semi-definite."""
        size = len(self.labels)
        try:
            if not sparse.issparse(self.entries):
                return np.linalg.cholesky(self.entries + _ROUNDING * np.eye(size))
            # Without pivoting, a symmetric matrix's factors are L and D L'.
            factors = splu(
                sparse.csc_matrix(self.matrix + _ROUNDING * sparse.identity(size)),
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        pivots = factors.U.diagonal()
        if (pivots <= 0).any() or (factors.perm_r != factors.perm_c).any():
            return None
        return sparse.csr_array(factors.L @ sparse.diags(np.sqrt(pivots)))[
            factors.perm_r
        ]

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and vectors of a graph's matrix, over the roots of its row sums."""
        matrix = self.matrix.toarray()
        roots = np.sqrt(matrix.sum(axis=1).clip(1))
        values, vectors = np.linalg.eigh(matrix / np.outer(roots, roots))
        return values, vectors

    def at(self, a: Array, b: Array) -> Array:
        return entries_at(self.entries, a, b)

    @cached_property
    def links(self) -> sparse.csr_array:
        """One more than the distance, for all that are related. A label is with itself."""
        if self.is_graph:
            steps = csgraph.shortest_path(self._graph, unweighted=True)
            return sparse.csr_array(np.where(np.isfinite(steps), steps + 1, 0))
        links = self.matrix.copy()
        links.data = 1 - np.log2(np.abs(links.data)).clip(max=0)
        return links

    def between(self, a: Array, b: Array) -> Array:
        """The degree, which is 1 for a relationship of a half, or the borders to cross."""
        found = entries_at(self.links, a, b)
        return np.where(found > 0, found - 1, np.inf)

    @cached_property
    def _graph(self) -> Any:
        """With the short indices that SciPy's graph routines need."""
        matrix = self.matrix
        indices = (own.astype(np.int32) for own in (matrix.indices, matrix.indptr))
        return sparse.csr_matrix((np.abs(matrix.data), *indices), matrix.shape)

    @cached_property
    def families(self) -> Array:
        """Number the sets of labels that have nothing in common with the others."""
        return csgraph.connected_components(self._graph, directed=False)[1]

    @cached_property
    def points(self) -> Array:
        """Coordinates for regions, in which they are about as far apart as in the graph."""
        is_mainland = self.families == np.bincount(self.families).argmax()
        to_nearest = np.where(is_mainland, np.inf, -1)
        axes = []
        for _ in range(_LANDMARKS):
            landmark = int(to_nearest.argmax())
            steps = csgraph.shortest_path(
                self._graph, unweighted=True, indices=landmark
            )
            to_nearest = np.minimum(to_nearest, steps)
            axes.append(np.where(is_mainland, steps, -1))
        return np.column_stack(axes) / np.sqrt(_LANDMARKS)

    def state(self) -> State:
        matrix = self.matrix
        return {
            "name": self.name,
            "labels": encode_index(self.labels),
            "matrix": [matrix.data, matrix.indices, matrix.indptr],
            "is_graph": self.is_graph,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        labels = decode_index(state["labels"])
        matrix = sparse.csr_array(tuple(state["matrix"]), 2 * (len(labels),))
        return cls(state["name"], labels, matrix, state["is_graph"])


def entries_at(matrix: Any, a: Array, b: Array) -> Array:
    """Of a dense or a sparse matrix. SciPy gives no plain array for no entries."""
    return np.asarray(matrix[a, b]).ravel() if len(a) else np.empty(0)
