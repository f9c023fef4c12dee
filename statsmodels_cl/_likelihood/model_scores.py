"""The terms' scores under the fitted model, for data without independent units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._typing import Array


@dataclass(frozen=True, eq=False)
class SimulatedScores:
    """Of M terms by P parameters, in B data sets drawn from the model."""

    scores: Array  # (M, P, B)
    sensitivity: Array  # (M, P, P) the expected H

    def joined(self, other: "SimulatedScores") -> "SimulatedScores":
        scores = np.concatenate([self.scores, other.scores], axis=2)
        share = self.scores.shape[2] / scores.shape[2]
        sensitivity = share * self.sensitivity + (1 - share) * other.sensitivity
        return SimulatedScores(scores, sensitivity)

    def along(self, directions: Array) -> "SimulatedScores":
        """By the coordinates that move the parameters along (P, q) directions."""
        rows = directions.T
        return SimulatedScores(rows @ self.scores, rows @ self.sensitivity @ directions)

    def total(self, weights: Array) -> tuple[Array, Array]:
        """Return a composition's (P, B) scores about their mean, and its H."""
        scores = np.tensordot(weights, self.scores, 1)
        scores -= scores.mean(axis=1, keepdims=True)
        return scores, np.tensordot(weights, self.sensitivity, 1)


class ModelScores(ABC):
    """At given values of the reported parameters."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, count: int) -> SimulatedScores:
        """Draw `count` data sets. The result does not depend on the number of threads."""

    def exact(self, weights: Array) -> tuple[Array, Array] | None:
        """Return H and K of a composition, if that is cheap."""
        return None

    def refined(self, variability: Array, weights: Array) -> Array:
        """Replace the parts of a simulated K that can be computed."""
        return variability
