"""Read which responses are neighbours."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._checks import listing
from ..._typing import Array
from ..panel import Panel
from ..tables.frames import as_frame
from .labels import Entries, canonical, find, read_square


def read_edges(neighbors: Any, panel: Panel) -> tuple[Array, Array]:
    """Return each edge once, as positions among the responses."""
    if neighbors is None:
        first, second = np.triu_indices(panel.n_responses, 1)
        return first, second
    adjacency = read_adjacency(neighbors, panel.n_responses)
    if adjacency is None:
        ends = _ends(listed_pairs(neighbors), panel)
    else:
        matrix, entries = adjacency
        if entries.is_unlabelled:
            rows = entries.positions(panel.responses, panel.times is not None)
            ends = np.column_stack(matrix[rows][:, rows].nonzero())
        else:
            labels = np.array(entries.labelings[0])
            ends = _ends(labels[np.column_stack(matrix.nonzero())].tolist(), panel)
    if not len(ends):
        raise ValueError("neighbors has no edge, so there is no coupling to estimate.")
    first, second = np.unique(np.sort(ends, axis=1), axis=0).T.astype(int)
    return first, second


def read_adjacency(
    neighbors: Any, n_responses: int
) -> tuple[sparse.csr_array, Entries] | None:
    """Return a matrix and its labels, or None if the graph is given as pairs."""
    labelings = []
    if hasattr(neighbors, "to_pandas"):
        neighbors = as_frame(neighbors)
    if isinstance(neighbors, pd.DataFrame):
        is_pairs = neighbors.shape[1] == 2 and not n_responses == len(neighbors) == 2
        if is_pairs:
            return None
        neighbors, labels = read_square(neighbors, "neighbors")
        labelings = [labels]
    elif not sparse.issparse(neighbors):
        try:
            neighbors = np.asarray(neighbors)
        except ValueError:
            return None
    is_square = neighbors.shape == (n_responses, n_responses) or bool(labelings)
    if not is_square or neighbors.dtype.kind not in "biuf":
        return None
    matrix = sparse.csr_array(neighbors.astype(float))
    binary = np.isin(matrix.data, (0, 1)).all()
    if not binary or (matrix != matrix.T).nnz or matrix.diagonal().any():
        raise ValueError(
            "An adjacency matrix in neighbors must be symmetric, hold only 0 and 1, "
            "and have zeros on its diagonal."
        )
    return matrix, Entries("neighbors", matrix.shape[0], labelings)


def listed_pairs(neighbors: Any) -> list[Any]:
    if not isinstance(neighbors, Mapping):
        if isinstance(neighbors, set | frozenset):
            neighbors = list(neighbors)
        if hasattr(neighbors, "to_pandas"):
            neighbors = as_frame(neighbors)
        pairs = np.asarray(neighbors, object).tolist()
        return pairs if isinstance(pairs, list) else [pairs]
    return [
        (a, b)
        for a, others in neighbors.items()
        for b in (
            [others] if isinstance(others, str) or not np.iterable(others) else others
        )
    ]


def _ends(pairs: list[Any], panel: Panel) -> Array:
    responses = panel.responses
    is_pair = [np.ndim(pair) == 1 and len(pair) == 2 for pair in pairs]
    names = [end for pair, ok in zip(pairs, is_pair) for end in (pair if ok else "  ")]
    ends = find(names, responses)
    have_ids = any(not isinstance(canonical(name), str) for name in responses)
    if (ends < 0).any() and not have_ids and panel.times is not None:
        ends = np.where(ends < 0, find(names, range(len(responses))), ends)
    ends = ends.reshape(-1, 2)
    is_edge = (
        np.array(is_pair, bool) & (ends >= 0).all(axis=1) & (np.diff(ends)[:, 0] != 0)
    )
    if not is_edge.all():
        d = len(responses)
        raise ValueError(
            f"neighbors has the entry {pairs[is_edge.argmin()]!r}, which is not a pair of "
            f"two different responses, nor a row of a {d} by {d} matrix. The responses "
            f"are {listing(responses)}."
        )
    return ends
