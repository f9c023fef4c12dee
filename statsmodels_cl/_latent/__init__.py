"""The standard symmetric distributions of latent variables, a file for each."""

from .base import Elliptical, Symmetric, Tail
from .logistic import LOGISTIC
from .normal import NORMAL
from .student import StudentT

__all__ = ["LOGISTIC", "NORMAL", "Elliptical", "StudentT", "Symmetric", "Tail"]
