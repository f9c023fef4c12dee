"""Which combinations of a formula's columns the data can estimate.

A collinear design is refused, so the question arises only after ``drop_cols=``. The
column of an empty cell can be dropped, but that does not make the cell's mean known.
"""

import numpy as np
from scipy import linalg

from ..._data.assembly.assemble import Dataset
from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array

_ROUNDING = np.sqrt(NEGLIGIBLE_SHARE)


def undetermined_directions(dataset: Dataset) -> Array:
    """Return the moves of all the formula's coefficients that change no fitted row.

    They are (columns, any), and scaled so that an empty cell moves by about one.
    """
    assert dataset.design is not None
    names = dataset.design.info.column_names
    if len(dataset.input_columns) == len(names):
        return np.empty((len(names), 0))
    design, variables = dataset.formula_parts("With drop_cols=, this table")
    matrix = design.matrix_of(variables, len(dataset.layout.index)).to_numpy()
    sizes = np.abs(matrix).max(axis=0)
    sizes[sizes == 0] = 1
    triangle = np.linalg.qr(matrix / sizes, mode="r")
    directions = linalg.null_space(triangle, NEGLIGIBLE_SHARE)
    directions[np.abs(directions) < NEGLIGIBLE_SHARE] = 0
    return directions / sizes[:, None]


def are_estimable(moves: Array) -> Array:
    """Given how far some combinations move along each undetermined direction."""
    return np.all(np.abs(moves) < _ROUNDING, axis=1)


def estimable_part(hypothesis: Array, directions: Array) -> Array:
    """Return the combinations of a hypothesis's rows that the data can estimate."""
    moves = hypothesis @ directions
    if are_estimable(moves).all():
        return hypothesis
    vectors, sizes, _ = np.linalg.svd(moves)
    return vectors[:, np.count_nonzero(sizes >= _ROUNDING) :].T @ hypothesis
