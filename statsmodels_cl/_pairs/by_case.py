"""Pairs whose sides are points in some cases and intervals in others, as censored values are."""

from collections.abc import Callable, Hashable, Iterator
from functools import reduce
from itertools import product

import numpy as np

from .._derivatives.chain_rule import Derivatives
from .._latent import Elliptical
from .._typing import Array
from .base import Latent, PairDensity


class ByCase(PairDensity):
    """A side whose ends are equal is a point, and has its derivative by the low end."""

    is_unbounded = True

    def __init__(
        self, copula: Elliptical, of_forms: Callable[[set[str | None]], PairDensity]
    ) -> None:
        super().__init__(copula)
        self.of_forms = of_forms

    def log_density(self, a: Latent, b: Latent, rho: Array) -> Derivatives:
        return reduce(Derivatives.plus, self._parts(a, b, rho))

    def _parts(self, a: Latent, b: Latent, rho: Array) -> Iterator[Derivatives]:
        """One for each two forms, which is zero in the cases that have others."""
        shape = np.broadcast_shapes(*map(np.shape, [rho, *a.values(), *b.values()]))
        are_points = [
            np.broadcast_to("point" in own or own["low"] == own["high"], shape)
            for own in (a, b)
        ]
        for forms in product(["point", "interval"], repeat=2):
            wanted = (own == (form == "point") for own, form in zip(are_points, forms))
            mask = np.logical_and(*wanted)
            if not mask.any():
                continue
            sides: list[dict[str, Array]] = [{}, {}]
            variables: dict[Hashable, Derivatives] = {
                "rho": Derivatives.variable("rho", rho)
            }
            for tag, (own, form) in enumerate(zip((a, b), forms)):
                for name in ["point"] if form == "point" else ["low", "high"]:
                    end = name if name in own else "low"
                    sides[tag][name] = np.broadcast_to(own[end], shape)[mask][None]
                    variables[tag, name] = Derivatives.variable((tag, end), own[end])
            density = self.of_forms(set(forms))
            part = density.log_density(
                sides[0], sides[1], np.broadcast_to(rho, shape)[mask][None]
            )
            yield part.chained(variables).placed(mask, 0.0)
