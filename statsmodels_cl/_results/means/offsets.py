"""The offset at which marginal means are predicted."""

from typing import Any

import numpy as np

from ..._checks import check_positive, is_number
from ..._specification.problem import Problem
from ..._typing import Array
from ..predictions.changes import cell_weights
from ..predictions.prediction import check_takes_exposure
from .combinations import label


def grid_offset(problem: Problem, offset: Any, exposure: Any) -> Array | None:
    """Return one for all responses, or one for each: as given, or else at its mean."""
    if offset is None and exposure is None:
        return _mean_offset(problem)
    family = problem.spec.family
    if None not in problem.spec.offset_columns and (offset is None or exposure is None):
        raise ValueError(
            "The model has an offset and an exposure, so give both or neither."
        )
    total = 0.0
    if offset is not None:
        if not (is_number(offset) and family.has_linear_predictor):
            raise ValueError(
                f"offset must be one number, for a linear predictor, not {offset!r}."
            )
        total += offset
    if exposure is not None:
        check_takes_exposure(problem)
        total += np.log(check_positive("exposure", exposure))
    return np.array([total])


def _is_exposure(problem: Problem) -> bool:
    return problem.spec.offset_columns[0] is None and problem.spec.family.takes_exposure


def _mean_offset(problem: Problem) -> Array | None:
    """An exposure is averaged as it was given, and not as its logarithm."""
    panel = problem.panel
    if panel.offset is None:
        return None
    weights = cell_weights(panel)
    values = np.exp(panel.offset) if _is_exposure(problem) else panel.offset
    axis = 1 if problem.spec.family.differs_by_response else None
    means = np.atleast_1d((weights * values).sum(axis) / weights.sum(axis))
    return np.log(means) if _is_exposure(problem) else means


def describe_offset(problem: Problem, offset: Array) -> str:
    if _is_exposure(problem):
        return f"the exposure at {' and '.join(map(label, np.exp(offset)))}"
    return f"the offset at {' and '.join(map(label, offset))}"
