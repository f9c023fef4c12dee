"""The latent normals of some rows, given the responses of others."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from ..._checks import check_memory
from ..._data.panel import Panel
from ..._gaussian.intervals import GivenLimits, are_proper, given_levels
from ..._gaussian.roots import correlation_matrix, regressions
from ..._likelihood.latent import LatentLikelihood
from ..._likelihood.latent_normal import MOST_DENSE_ROWS, LatentNormal
from ..._parallel import threaded
from ..._terms.batches import Batch
from ..._terms.pairing import in_turns
from ..._typing import Array

_NEIGHBORS = 40  # they give up well under a percent of the squared error of all rows
_MOST_DISCRETE_ROWS = 300  # that are propagated together
_ENTRIES_AT_ONCE = 2**20  # of correlation matrices
_DENSE_COPIES = 5  # of a matrix, while it is factored


class GivenRows:
    """Each `new` row is given the `observed` rows of its group or, among many, its nearest.

    Both are places in the `panel`, which begins with the fitted rows. Without `new`, each
    observed row is given the others.
    """

    def __init__(
        self,
        likelihood: LatentLikelihood,
        panel: Panel,
        observed: Array,
        new: Array | None,
        memory_limit: float,
    ) -> None:
        self._likelihood = likelihood
        self._panel = panel
        self._observed = observed
        self._leaves_one_out = new is None
        self._new = observed if new is None else new
        self._memory_limit = memory_limit
        self._are_points = likelihood.margins[0].latent_form == "point"
        self._first_slopes: tuple[bytes, Array, Array] | None = None

    def at(self, params: Array) -> tuple[Array, Array]:
        """Return the new rows' latent means and variances."""
        latent = self._likelihood.latent(params, self._panel)
        deviations = latent.deviations
        limits = np.vstack(self._likelihood.latent_ranges(params))
        low, high = limits / deviations[: limits.shape[1]]
        groups = self._panel.row_groups
        if groups.has_replicates or groups.n_axes:
            # A negative rho has no power of a half.
            with np.errstate(invalid="ignore", divide="ignore"):
                mean, variance = self._by_group(latent, low, high)
        else:
            mean, variance = self._by_levels(latent, low, high)
        if np.isnan(mean).any():
            raise ValueError(
                "The model has no correlation for some of these rows, as at a lag that was "
                "not fitted."
            )
        return mean * deviations[self._new], variance * deviations[self._new] ** 2

    def _check_memory(self, size: int, what: str) -> None:
        check_memory(
            _DENSE_COPIES * float(size) ** 2,
            self._memory_limit,
            f"Conditioning on {size:,} {what}",
            "Use which='mean', or thin the terms with neighbors=",
        )

    def _by_levels(self, latent: LatentNormal, low: Array, high: Array) -> Array:
        shared = latent.kernel._shared_root(latent.params, self._panel)
        self._check_memory(shared.shape[1], "values of the levels")
        seen = self._observed
        rows = seen if self._leaves_one_out else np.r_[seen, self._new]
        own = latent.kernel._nugget(latent.params)
        found = given_levels(shared[rows], own, low[seen], high[seen])
        return found[:, -len(self._new) :]

    @cached_property
    def _groups(self) -> list[tuple[Array, Array]]:
        """The observed rows of each group that has some, with the places of its new ones."""
        group = self._panel.row_groups.group
        observed, new = (
            pd.Series(rows).groupby(group[rows]).indices
            for rows in (self._observed, self._new)
        )
        return [
            (self._observed[observed[key]], own)
            for key, own in new.items()
            if key in observed
        ]

    @property
    def _most_given_together(self) -> float:
        """In a larger group, a new row is given only its nearest."""
        is_unthinned = not self._likelihood.terms.is_thinned
        if not self._panel.groups.n_axes or (self._are_points and is_unthinned):
            return np.inf
        return MOST_DENSE_ROWS if self._are_points else _MOST_DISCRETE_ROWS

    @cached_property
    def _among_many(self) -> Array:
        """The places of the new rows that are given their nearest."""
        most = self._most_given_together
        return np.concatenate(
            [np.empty(0, int), *(own for seen, own in self._groups if len(seen) > most)]
        )

    def _by_group(self, latent: LatentNormal, low: Array, high: Array) -> Array:
        found = np.tile([[0.0], [1.0]], len(self._new))
        for observed, places in self._groups:
            if len(observed) <= self._most_given_together:
                found[:, places] = self._given_all(
                    latent, low, high, observed, self._new[places]
                )
        if self._among_many.size:
            found[:, self._among_many] = self._given_nearest(latent, low, high)
        return found

    def _check_proper(
        self, latent: LatentNormal, matrices: Array, correlations: Array
    ) -> None:
        """Pairs may fit correlations that a larger set of rows cannot have together."""
        if latent.kernel._is_always_proper or np.isnan(correlations).any():
            return
        if not are_proper(matrices, correlations):
            raise ValueError(
                f"No distribution has the fitted correlations among {matrices.shape[1]:,} "
                "observed rows and a new one: their matrix is not positive definite. Fit "
                "correlation='ar1' or RandomIntercepts, or use which='mean'."
            )

    def _given_all(
        self, latent: LatentNormal, low: Array, high: Array, observed: Array, new: Array
    ) -> Array:
        self._check_memory(len(observed), "rows")
        matrix = correlation_matrix(latent.between, observed)[None]
        given = GivenLimits(matrix, low[None, observed], high[None, observed])
        if self._leaves_one_out:
            self._check_proper(latent, matrix, 0 * matrix[..., :1])
            return np.vstack(given.left_out())

        def predict(rows: Array) -> Array:
            a, b = np.meshgrid(observed, rows, indexing="ij")
            rho = latent.between(a.ravel(), b.ravel()).reshape(1, *a.shape)
            self._check_proper(latent, matrix, rho)
            return np.vstack(given.predict(rho))

        step = max(_ENTRIES_AT_ONCE // len(observed), len(observed))
        return np.hstack([predict(new[i : i + step]) for i in range(0, len(new), step)])

    @cached_property
    def _neighbours(self) -> Array:
        """Of the rows among many, padded with -1."""
        groups = self._panel.row_groups
        rows = self._new[self._among_many]
        kernel = self._likelihood.kernel
        assert kernel is not None
        n_kinds = len(groups.ties) + bool(groups.search.points.size)
        fitted = self._likelihood.terms.most_given or 0
        most = max(fitted, kernel._least_neighbors, n_kinds * _NEIGHBORS)
        found = [own.padded(rows, self._observed, most) for own in groups.ties]
        if groups.search.points.size:
            found.insert(
                0,
                groups.search.nearest_others(groups.group, rows, most, self._observed),
            )
        return in_turns(found)

    def _given_nearest(self, latent: LatentNormal, low: Array, high: Array) -> Array:
        if self._are_points and latent.kernel._is_always_proper:
            slopes, variance = self._slopes(latent)
            return np.array(
                [np.einsum("nm,nm->n", slopes, low[self._neighbours]), variance]
            )
        rows = self._new[self._among_many]

        def predict(part: slice) -> Array:
            batch = Batch.of_neighbours(self._panel, rows[part], self._neighbours[part])
            matrices = latent.of_batch(batch)
            among, with_new = matrices[:, :-1, :-1], matrices[:, -1, :-1, None]
            self._check_proper(latent, among, with_new)
            given = self._neighbours[part, : batch.length - 1]
            return np.hstack(
                GivenLimits(among, low[given], high[given]).predict(with_new)
            ).T

        parts = list(self._parts())
        return np.hstack(list(threaded(predict, parts, len(parts) > 1)))

    def _parts(self) -> Iterator[slice]:
        count, size = self._neighbours.shape
        step = max(_ENTRIES_AT_ONCE // size**2, 1)
        return (slice(first, first + step) for first in range(0, count, step))

    def _slopes(self, latent: LatentNormal) -> tuple[Array, Array]:
        """Each row's regression on its neighbours. The delta method comes back to the first."""
        key = latent.params[latent.kernel._positions].tobytes()
        if self._first_slopes is not None and self._first_slopes[0] == key:
            return self._first_slopes[1:]
        rows = self._new[self._among_many]
        slopes, sd = regressions(
            self._panel, latent.between, rows, self._neighbours, 1.0
        )
        self._first_slopes = self._first_slopes or (key, slopes, sd**2)
        return slopes, sd**2
