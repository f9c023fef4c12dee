"""The warnings and errors of this package."""

from statsmodels.tools import sm_exceptions

__all__ = [
    "BoundaryWarning",
    "CompositeLikelihoodWarning",
    "ConvergenceWarning",
    "DataWarning",
    "EstimationError",
    "MemoryLimitError",
    "SelectionWarning",
]


class CompositeLikelihoodWarning(UserWarning):
    """Base class of this package's warnings."""


class DataWarning(CompositeLikelihoodWarning):
    """The data can be used, but something in them deserves a look."""


class ConvergenceWarning(CompositeLikelihoodWarning, sm_exceptions.ConvergenceWarning):
    """A fit, or some refits of a resampling, did not converge."""


class BoundaryWarning(CompositeLikelihoodWarning):
    """An estimate lies on or past the edge of the parameter space."""


class SelectionWarning(CompositeLikelihoodWarning):
    """A selection ran, but its result needs care."""


class EstimationError(ValueError):
    """The data do not determine a finite estimate."""


class MemoryLimitError(MemoryError, ValueError):
    """The job would need more memory than the model's ``memory_limit``."""
