"""What results hold of the model that made them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._typing import State
from .._workflow.problem import Problem


@dataclass(frozen=True, eq=False)
class ModelHandle:
    """A model hands this over, so that results need not know its class."""

    model: Any  # results use only its public members
    state: Callable[[], State]
    with_problem: Callable[[Problem], "ModelHandle"]  # of a copy of the model
