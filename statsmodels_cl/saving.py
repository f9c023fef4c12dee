"""The function that every saved file calls. It must never move, and is not for scripts.

A pickle of a model or of results is one call of `restore` on plain data: dicts,
lists, strings, numbers and NumPy arrays.
"""

from typing import Any

from ._results.fit import CompositeLikelihoodResults
from ._results.selection import SelectionResults
from ._saving.files import in_present_format
from ._specification.problem import Problem
from ._typing import State
from .model import CompositeLikelihoodModel

__all__ = ["restore"]


def restore(state: State) -> Any:
    """Rebuild a model or results from their saved state, of any format."""
    state = in_present_format(state)
    problem = Problem.from_state(state["model"])
    model = CompositeLikelihoodModel._from_state(state, problem)
    if "results" not in state:
        return model
    kind = SelectionResults if "selection" in state else CompositeLikelihoodResults
    return kind._from_state(state, model)
