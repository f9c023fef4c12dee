"""How units move the estimate: their groups, scores and profiled directions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._estimation.fit import Estimate
from .._estimation.linear import Solver, assemble
from .._likelihood import sums
from .._likelihood.base import Likelihood
from .._parameters.base import UNUSED
from .._typing import Array
from ..exceptions import EstimationError
from .strata import Strata


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the rows into sets that are summed, or left out, together.

    Without `labels`, each row stands for `copies` separate groups.
    """

    copies: Array
    labels: Array | None = None
    strata: Strata | None = None  # of a survey, whose clusters the groups are

    @cached_property
    def counts(self) -> Array:
        """How many identical groups each column of a total stands for."""
        return self.copies if self.labels is None else np.ones(self.labels.max() + 1)

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    def total(self, values: Array) -> Array:
        """Sum values for one unit a row, rows last, into the groups."""
        if self.labels is None:
            return values
        flat = values.reshape(-1, values.shape[-1])
        return (self._members @ flat.T).T.reshape(*values.shape[:-1], len(self.counts))

    def deviations(self, scores: Array) -> Array:
        """The `total` of scores that sum to zero, such that their outer products sum to K."""
        totals = self.total(scores)
        return totals if self.strata is None else self.strata.deviations(totals)

    def scores(self, scores: Array) -> Array:
        """The `total` of any scores, as if the groups were drawn without strata."""
        totals = self.total(scores)
        return totals if self.strata is None else self.strata.as_unstratified(totals)

    def take(self, rows: Array) -> "Groups":
        """The groups of these rows alone."""
        if self.labels is None:
            return Groups(self.copies[rows])
        labels = np.unique(self.labels[rows], return_inverse=True)[1]
        return Groups(self.copies[rows], labels)

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array(
            (self.copies, (self.labels, np.arange(len(self.copies))))
        )

    def merged(
        self, size: int, consecutive: bool, rng: np.random.Generator
    ) -> "Groups":
        """Join the groups `size` at a time, consecutively or at random."""
        count = self.size // size
        if count < 2:
            raise ValueError(
                f"Too few units: cov_kwds asks to delete {size} at a time, but there "
                f"are only {self.size} independent ones. Use at most {self.size // 2}."
            )
        joined = np.arange(self.size) * count // self.size
        joined = joined if consecutive else rng.permutation(joined)
        return Groups(
            self.copies, joined if self.labels is None else joined[self.labels]
        )


@dataclass(frozen=True, eq=False)
class Expansion:
    """Each term's gradient and sensitivity at an estimate.

    Weighted sums of them give the score and H of any composition, without another pass
    over the data.
    """

    likelihood: Likelihood
    params: Array
    free: Array
    sensitivity: str
    totals: sums.Totals

    @classmethod
    def at(
        cls,
        likelihood: Likelihood,
        fit: Estimate,
        sensitivity: str,
        also: Array | bool = False,
    ) -> "Expansion":
        """Cover the terms that the fit uses, and `also` those that a mask marks."""
        totals = fit.totals
        if totals is None or sensitivity != "hessian":
            wanted = (fit.working != 0) | also
            totals = sums.totals(likelihood, fit.params, wanted, sensitivity)
        return cls(likelihood, fit.params, fit.free, sensitivity, totals)

    @cached_property
    def informing_terms(self) -> Array:
        """How many of the expansion's terms inform each parameter."""
        informs = self.totals.information.any(axis=2)
        informed = np.sort(np.where(informs, self.likelihood.index, UNUSED), axis=1)
        # A parameter may fill several of a term's slots.
        is_new = np.diff(informed, prepend=UNUSED) != 0
        return np.bincount(informed[is_new], minlength=len(self.params))

    def information(self, weights: Array) -> Any:
        """H, as a dense or a sparse matrix."""
        index = self.likelihood.index
        return assemble(index, self.totals.information, weights, len(self.params))

    def solver(self, weights: Array) -> Solver:
        return Solver(self.information(weights), self.free)

    def gradient(self, weights: Array) -> Array:
        values = self.totals.gradient * weights[:, None]
        return sums.add_up(self.likelihood.index, values, len(self.params))


def profile_directions(solver: Solver, target: Array) -> tuple[Array, Array]:
    """Return how all parameters follow the target, and a basis for the target.

    The (P, p) directions move the target by the columns of the basis, with the
    other parameters at their conditional optimum, and are orthonormal under H.
    """
    columns = np.zeros((len(solver.free), len(target)))
    columns[target, np.arange(len(target))] = 1
    inverse = solver.solve(columns)
    basis = np.linalg.cholesky((inverse[target] + inverse[target].T) / 2)
    return np.linalg.solve(basis, inverse.T).T, basis


def scores_along(piece: sums.Piece, directions: Array) -> Array:
    """One unit's scores along (m, q, p) directions, (m, p, n)."""
    return piece.tile.scores_along(directions) * piece.share[:, None]


def information_along(piece: sums.Piece, directions: Array, sensitivity: str) -> Array:
    """One unit's sensitivities along (m, q, p) directions, (m, p, p, n)."""
    if sensitivity == "hessian":
        information = piece.tile.curvature(directions)
        return information * (-1.0 * piece.share[:, None, None])
    return piece.tile.outer_along(directions) * piece.share[:, None, None]


def positive_solver(expansion: Expansion, weights: Array) -> Solver:
    """Factor H under these weights, and raise an error unless it is positive definite."""
    solver = expansion.solver(weights)
    if not solver.is_positive_definite:
        raise EstimationError(
            f"The sensitivity matrix ({expansion.sensitivity!r}) is singular or "
            "indefinite at this estimate, so there are no standard errors. The fit may "
            "be far from converged, or have too few units for its parameters."
        )
    return solver
