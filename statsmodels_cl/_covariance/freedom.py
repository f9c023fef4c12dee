"""Satterthwaite's degrees of freedom for each contrast of the estimates.

Take coordinates in which H is the identity, and let M_g = H_g inv(H - H_g) for the
group g. If each group's K is proportional to its H_g, the jackknife variance of a
contrast c is a quadratic form in normals. With u_g = M_g c, the matrix of that form has

    B[g, g] = c'u_g        B[g, h] = -u_g'u_h,

and its degrees of freedom are tr(B)^2 / tr(B^2). That is the method of Bell and
McCaffrey (2002), applied to the jackknife. Both traces are sums over the groups, so B
is never formed.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._inference.influence import Groups
from .._state.fields import SavedFields
from .._typing import Array
from .deletion import Deletion
from .factor import Covariance, square_root
from .inference import Inference

# With a smaller share of the information, M_g is H_g to three digits, and needs no inverse.
_LIGHT = 1e-3
_NUMBERS_AT_ONCE = 2**20

_empty = partial(np.empty, (0, 0))


@dataclass(frozen=True, eq=False)
class Freedom(SavedFields):
    """What decides the degrees of freedom of any function of the estimates.

    A function is described by its slopes along the `directions`. The first p are those
    in which the jackknife allows for leverage. In the others it takes all groups to be
    alike, and so does this. Symmetric matrices are held as their upper triangles.
    """

    even: float  # of a contrast that all groups inform alike
    directions: Array  # (P, p + t)
    is_alike: bool = False  # then nothing is known of the groups, and all have `even`
    covariance: Array = field(default_factory=_empty)  # (p, p) of steps along the first
    total: Array = field(default_factory=_empty)  # (p, p) the sum of the M_g
    # Rows with the sums of squares and products of the M_g, and of their squares.
    matrices: Array = field(default_factory=_empty)
    squares: Array = field(default_factory=_empty)
    # After cross-fitting, each of the last t directions moves one target by its standard
    # error. These are the degrees of freedom that its held-out effects are worth.
    of_targets: Array = field(default_factory=partial(np.empty, 0))

    @classmethod
    def alike(cls, df: float, n_params: int) -> "Freedom":
        """The same degrees of freedom for every contrast."""
        return cls(df, np.empty((n_params, 0)), is_alike=True)

    @classmethod
    def of(cls, inference: Inference, covariance: Covariance) -> "Freedom":
        """`covariance` is the estimate's, by any estimator that rests on the groups."""
        deletion = inference.deletion
        groups = inference.groups
        directions = deletion.directions
        matrices, is_heavy = _leverage_matrices(deletion, groups)
        upper = np.triu_indices(directions.shape[1])
        factors = np.sqrt(groups.counts)[:, None]
        heavy = matrices[is_heavy]
        moved = deletion.moved
        steps = np.linalg.solve(directions[moved], covariance.root[moved])
        found = cls(
            even=groups.size - 1,
            directions=directions,
            covariance=steps @ steps.T,
            total=np.tensordot(groups.counts, matrices, 1),
            matrices=_compacted(matrices[:, *upper] * factors),
            squares=_compacted((heavy @ heavy)[:, *upper] * factors[is_heavy]),
        )
        if inference.held_out is None or covariance.most_df is None:
            return found
        target = inference.target
        moves = np.zeros((len(directions), len(target)))
        moves[target, np.arange(len(target))] = np.sqrt(covariance.variances[target])
        return replace(
            found,
            directions=np.hstack([directions, moves]),
            of_targets=inference.held_out.target_df,
        )

    def __call__(self, slopes: Array, variances: Array) -> Array:
        """Return the degrees of freedom of functions with (n, p + t) slopes."""
        along, by_target = np.split(slopes, [len(self.total)], axis=1)
        variances = np.where(variances > 0, variances, np.inf)
        # The rest of a function's variance is spread evenly over the groups.
        share = (np.sum(along @ self.covariance * along, axis=1) / variances).clip(0, 1)
        inverse = share**2 * self._inverse_df(along) + (1 - share**2) / self.even
        parts = by_target**2
        whole = np.maximum(parts.sum(axis=1), variances)
        inverse = np.maximum(inverse, parts @ (1 / self.of_targets) / whole)
        return 1 / inverse.clip(1 / (self.even + 1), 1)

    @cached_property
    def _unpacked(self) -> tuple[Array, Array]:
        p = len(self.total)
        return _symmetric(self.matrices, p), _symmetric(self.squares, p)

    def _inverse_df(self, contrasts: Array) -> Array:
        """Return tr(B^2) / tr(B)^2 for each of the (n, p) contrasts; 0 where B is."""
        matrices, squares = self._unpacked
        count, p = len(matrices), len(self.total)
        inverse = np.zeros(len(contrasts))
        used = np.flatnonzero(contrasts.any(axis=1))
        step = max(_NUMBERS_AT_ONCE // max(p * max(count, p), 1), 1)
        for part in np.split(used, range(step, len(used), step)):
            c = contrasts[part]
            u = np.tensordot(c, matrices, (1, 2))
            diagonal = np.einsum("ngp,np->ng", u, c)
            lengths = np.einsum("ngp,np->ng", np.tensordot(c, squares, (1, 2)), c)
            # The products u_g'u_h of all g and h, less those of a group with itself.
            outer = u.swapaxes(1, 2) @ u
            others = (outer**2).sum(axis=(1, 2)) - (lengths**2).sum(axis=1)
            trace = np.sum(c @ self.total * c, axis=1)
            of_squares = (diagonal**2).sum(axis=1) + others.clip(0)
            inverse[part] = of_squares / np.where(trace != 0, trace, 1) ** 2
        return inverse


def _leverage_matrices(deletion: Deletion, groups: Groups) -> tuple[Array, Array]:
    """Return the (groups, p, p) matrices M_g, and mark the groups that are not light."""
    matrices = groups.total(deletion.information).transpose(2, 0, 1).copy()
    is_heavy = np.einsum("gab,gab->g", matrices, matrices) > _LIGHT**2
    # A coefficient of one group has its own warning, and no bearing on the others.
    remaining = deletion.remaining_information(matrices[is_heavy], is_strict=False)
    matrices[is_heavy] = np.linalg.inv(remaining) - np.eye(matrices.shape[1])
    return matrices, is_heavy


def _compacted(rows: Array) -> Array:
    """Return at most as many rows as columns, with the same sums of squares and products."""
    return rows if len(rows) <= rows.shape[1] else square_root(rows.T @ rows).T


def _symmetric(triangles: Array, size: int) -> Array:
    a, b = np.triu_indices(size)
    matrices = np.empty((len(triangles), size, size))
    matrices[:, a, b] = matrices[:, b, a] = triangles
    return matrices
