"""Find the coefficients that one unit or cluster determines.

Its hat matrix then has an eigenvalue of one. The fit leaves it no residual along
that direction, so the sandwich sees none of its noise.
"""

import numpy as np

from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array
from .panel import Panel


def lone_coefficients(panel: Panel) -> Array:
    """Mark them among each response's coefficients, (d, k)."""
    lone = np.zeros((panel.n_responses, len(panel.columns)), bool)
    if not panel.columns:
        return lone
    if len(panel.x) == 1:
        lone |= _lone_columns(panel.x[0].T, np.arange(panel.n_rows), panel)
    else:
        cells = panel.x.transpose(0, 2, 1)[panel.observed]
        lone |= _lone_columns(cells, panel.observed.nonzero()[1], panel)
    if not panel.specific.any() or (len(panel.x) == 1 and panel.observed.all()):
        return lone
    for response, observed in enumerate(panel.observed):
        rows = np.flatnonzero(observed)
        own = panel.covariates(np.array([response]), rows)[0, panel.specific]
        lone[response, panel.specific] |= _lone_columns(own.T, rows, panel)
    return lone


def _lone_columns(design: Array, rows: Array, panel: Panel) -> Array:
    """`rows` gives the row of the panel for each row of `design`."""
    n_columns = design.shape[1]
    if panel.levels is not None:  # the thresholds stand for an intercept
        design = np.column_stack([design, np.ones(len(design))])
    design = design * np.sqrt(panel.copies[rows, None])
    lengths = np.linalg.norm(design, axis=0)
    design /= np.where(lengths > 0, lengths, 1)
    basis, sizes, axes = np.linalg.svd(design, full_matrices=False)
    spanned = sizes > NEGLIGIBLE_SHARE
    basis = basis[:, spanned]
    to_coefficients = axes[spanned].T / sizes[spanned]
    if panel.cluster is None:
        group = rows
        basis /= np.sqrt(
            panel.copies[rows, None]
        )  # one of the units that a row stands for
    else:
        group = panel.cluster[rows]
    leverage = np.bincount(group, (basis**2).sum(axis=1))
    lone = np.zeros(design.shape[1], bool)
    for suspect in np.flatnonzero(leverage > 1 - NEGLIGIBLE_SHARE):
        _, roots, directions = np.linalg.svd(basis[group == suspect], False)
        for direction in directions[roots**2 > 1 - NEGLIGIBLE_SHARE]:
            moves = (to_coefficients @ direction) ** 2
            lone |= moves > NEGLIGIBLE_SHARE * moves.max()
    return lone[:n_columns]
