"""The latent normal of a whole panel, at given parameters: its matrices and its draws."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._gaussian.algebra import stacked_correlations
from .._gaussian.roots import MatrixRoot, Root, SequentialRoot, SumRoot
from .._kernels import Kernel
from .._terms.batches import Batch
from .._terms.pairing import nearest_earlier
from .._terms.pairs import Pairs
from .._typing import Array

# Of one series or field, whose whole matrix then takes about a second.
MOST_DENSE_ROWS = 2000
_ENTRIES_AT_ONCE = 2**18  # of the groups' correlation matrices
LONG_GROUP = 100  # rows, beyond which its matrix takes longer than its thinned pairs


@dataclass(frozen=True, eq=False)
class LatentNormal:
    kernel: Kernel
    params: Array
    panel: Panel
    # Whether the rows keep the kernel's variances. Any but a normal margin sets its own.
    has_variances: bool = False

    @cached_property
    def deviations(self) -> Array:
        """Each row's standard deviation."""
        rows = np.arange(self.panel.n_rows)
        if not self.has_variances:
            return np.ones(len(rows))
        return self.kernel._deviations(self.params, self.panel, rows)

    def nuggets(self, rows: Array) -> Array:
        """The part of each row's variance that no other row has."""
        nugget = np.full(len(rows), self.kernel._nugget(self.params))
        if self.has_variances or not self.kernel._has_variances:
            return nugget
        return nugget / self.kernel._deviations(self.params, self.panel, rows) ** 2

    def between(self, a: Array, b: Array) -> Array:
        """The correlations of any rows a and b of one group, paired in the terms or not."""
        return self.kernel._of_rows(self.params, self.panel, a, b)

    def of_responses(self) -> Array:
        """The (n, d, d) correlation matrices; one, unless units differ."""
        rho = self.kernel._at(self.params, Pairs.every(self.panel))
        return stacked_correlations(rho[..., None], self.panel.n_responses)

    def of_rows(self, rows: Array) -> Array:
        """The (g, l, l) correlation matrices of g sets of rows, given as (g, l)."""
        return self.of_batch(Batch.of_rows(self.panel, rows.T))

    def of_batch(self, batch: Batch) -> Array:
        rho = self.between(batch.pairs.a, batch.pairs.b)
        return stacked_correlations(batch.of_pairs(rho[None]), batch.length)

    def root(self, least_neighbors: int = 0) -> Root:
        """Return a root of the covariance matrix of one series, field or crossed design.

        Among many rows it is approximate, and gives each at least so many neighbours.
        """
        kernel, n_rows = self.kernel, self.panel.n_rows
        if not kernel._has_root and n_rows <= MOST_DENSE_ROWS:
            root: Root = MatrixRoot.dense(self.between, n_rows)
            return root.scaled(self.deviations) if self.has_variances else root
        if kernel._has_root:
            root = kernel._root(self.params, self.panel)
        else:
            root = self.sequential_root(least_neighbors)
        if self.has_variances or not kernel._has_variances:
            return root
        return root.scaled(
            1 / kernel._deviations(self.params, self.panel, np.arange(n_rows))
        )

    def sequential_root(self, least_neighbors: int = 0) -> Root:
        """No few neighbours screen off a level or a family, so those keep their exact roots."""
        kernel, params, panel = self.kernel, self.params, self.panel
        rows = np.arange(panel.n_rows)
        exact, others, factor = kernel._split(params, panel)
        nugget = kernel._nugget(params)
        nearest = self._neighbours(others, least_neighbors)
        if others == [kernel] and not kernel._has_variances:
            return SequentialRoot.of(panel, self.between, nugget, nearest, 1 - nugget)

        def covariance(a: Array, b: Array) -> Array:
            pairs = Pairs.of_rows(panel, a, b)
            return factor * sum(own._at(params, pairs)[0] for own in others) + 0 * a

        sd = np.sqrt(covariance(rows, rows).clip(np.finfo(float).tiny))
        rest = SequentialRoot.of(
            panel, lambda a, b: covariance(a, b) / (sd[a] * sd[b]), 0.0, nearest, 1.0
        )
        parts = [rest.scaled(sd), *(MatrixRoot(len(rows), 0.0, own) for own in exact)]
        return SumRoot(len(rows), nugget, parts, np.ones(len(rows)))

    def _neighbours(self, parts: list[Kernel], least_neighbors: int) -> Array:
        """Those that screen off the far rows, under these parts of the kernel."""
        groups = self.panel.row_groups
        if self.kernel._is_markov(self.panel):
            return nearest_earlier(groups, 1)
        least = self.kernel._least_neighbors * (2 if groups.n_axes > 2 else 1)
        most = max(least_neighbors, least)
        if groups.ties and all(
            own._reading.reads_coords for part in parts for own in part._leaves
        ):
            return groups.search.nearest_earlier(groups.group, most)
        return nearest_earlier(groups, most)

    def correlated_responses(self, normals: Array) -> Array:
        """Give (d, n) standard normals each unit's correlations."""
        return _correlated(normals, self.of_responses())

    def correlated_rows(self, normals: Array) -> Array:
        """Give (n,) standard normals each group's correlations."""
        groups = self.panel.row_groups
        for size in np.unique(groups.sizes):
            rows = groups.starts[groups.sizes == size, None] + np.arange(size)
            if size > LONG_GROUP:
                for copies in _alike_groups(self.panel, rows):
                    matrix = self.of_rows(copies[:1])
                    normals[copies] = _correlated(normals[copies].T, matrix).T
                continue
            step = _ENTRIES_AT_ONCE // size**2
            for part in np.split(rows, range(step, len(rows), step)):
                normals[part] = _correlated(normals[part].T, self.of_rows(part)).T
        return normals


def _alike_groups(panel: Panel, rows: Array) -> list[Array]:
    """Split the (g, n) rows of groups into those with one matrix, as a selection's copies have."""
    groups = panel.row_groups
    alike = defaultdict(list)
    for own in rows:
        covariates = b"" if panel.unit_x is None else panel.unit_x[:, own[0]].tobytes()
        slopes = b"" if panel.effects is None else panel.effects.z[:, own].tobytes()
        levels = tuple(
            pd.factorize(codes)[0].tobytes() for codes in groups.levels[:, own]
        )
        alike[groups.coords[own].tobytes(), covariates, slopes, levels].append(own)
    return [np.array(copies) for copies in alike.values()]


def _correlated(independent: Array, matrices: Array) -> Array:
    """Give (d, n) standard normals one correlation matrix, or one for each unit."""
    if np.isnan(matrices).any():
        raise ValueError(
            "Some pairs have no estimated correlation, so the responses cannot be "
            "drawn together. Fit all pairs, or use a structured correlation."
        )
    try:
        roots = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The estimated correlation matrix is not positive definite, so no "
            "distribution has it. Use a structured correlation."
        ) from None
    if len(roots) == 1:
        return roots[0] @ independent
    return np.einsum("nab,bn->an", roots, independent)
