"""A margin that is evaluated once for each row, however many pairs the row is in."""

from functools import cached_property

import numpy as np

from .._derivatives.chain_rule import Derivatives
from .._latent import Elliptical
from .._typing import Array
from .base import Cases, Margin, Observed

_THE_RESPONSE = np.zeros(1, int)


class Outcomes:
    """The margin at some responses, each with the covariates of one of the panel's rows.

    Without `y`, the responses are those rows' own.
    """

    def __init__(
        self,
        margin: Margin,
        theta: Array,
        copula: Elliptical,
        rows: Array,
        y: Array | None = None,
    ) -> None:
        self.rows = rows
        values = margin.values(_THE_RESPONSE, rows) if y is None else y[None]
        cases = Cases(_THE_RESPONSE, rows, values, np.ones(values.shape, bool))
        self._observed = margin.observe(theta[:, : margin.index.shape[1]], cases)
        self._copula = copula
        self.channels = self._observed.channels

    @cached_property
    def log_density(self) -> Derivatives:
        return self._observed.log_density().remembered()

    @cached_property
    def latent(self) -> dict[str, Derivatives]:
        found = self._observed.latent(self._copula)
        return {name: part.remembered() for name, part in found.items()}

    @cached_property
    def adjustment(self) -> Derivatives | None:
        found = self._observed.log_adjustment(self._copula, self.latent)
        return found and found.remembered()

    def at(self, places: Array) -> Observed:
        """Some of the outcomes, each as often as it is listed."""
        return _Listed(self, places)


class _Listed(Observed):
    def __init__(self, outcomes: Outcomes, places: Array) -> None:
        self._outcomes = outcomes
        self._places = places
        self.channels = {
            name: own.at(places) for name, own in outcomes.channels.items()
        }

    def log_density(self) -> Derivatives:
        return self._outcomes.log_density.at(self._places)

    def latent(self, copula: Elliptical) -> dict[str, Derivatives]:
        latent = self._outcomes.latent
        return {name: part.at(self._places) for name, part in latent.items()}

    def log_adjustment(
        self, copula: Elliptical, latent: dict[str, Derivatives]
    ) -> Derivatives | None:
        adjustment = self._outcomes.adjustment
        return adjustment and adjustment.at(self._places)
