"""`NormalRectangle` by compiled code. The few rectangles in a far tail go back to it."""

from collections.abc import Hashable

import numpy as np

from .._compiled import rectangle as kernel
from .._derivatives.chain_rule import Derivatives, Seconds
from .._typing import Array
from . import plackett
from .base import Latent
from .rectangle import NormalRectangle
from .rectangle_integrals import SMALL

_VARIABLES: list[Hashable] = [(0, "low"), (0, "high"), (1, "low"), (1, "high"), "rho"]
_PAIRS = [(_VARIABLES[u], _VARIABLES[v]) for u, v in zip(*kernel.PAIRS)]


class CompiledRectangle(NormalRectangle):
    def log_density(self, a: Latent, b: Latent, rho: Array) -> Derivatives:
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.arctanh(rho)
        has_rule = np.abs(z) <= plackett.LARGEST_Z
        z = np.where(has_rule, z, 0)
        *ends, rho, z, counts, has_rule = np.broadcast_arrays(
            a["low"],
            a["high"],
            b["low"],
            b["high"],
            rho,
            z,
            plackett.node_counts(z),
            has_rule,
        )
        shape = rho.shape
        limits = np.stack(ends).reshape(4, -1)
        rho = rho.flatten()
        probability = np.empty(rho.size)
        kernel.probabilities(
            limits, z.flatten(), counts.flatten(), plackett.rules(), probability
        )
        is_proper = (limits[0] < limits[1]) & (limits[2] < limits[3])
        hard = np.flatnonzero(~(is_proper & has_rule.ravel() & (probability >= SMALL)))
        probability[hard] = 1
        value = np.log(probability)
        first = np.empty((len(_VARIABLES), rho.size))
        corners = np.empty((2, 2, rho.size))
        kernel.first_derivatives(limits, rho, probability, first, corners)
        corners.sum(axis=(0, 1), out=first[-1])
        if hard.size:
            exact = self._exact(limits[:, None, hard], rho[None, hard])
            value[hard] = exact.value[0]
            first[:, hard] = [exact.first[name][0] for name in _VARIABLES]

        def second() -> Seconds:
            rows = np.empty((len(_PAIRS), rho.size))
            kernel.second_derivatives(limits, rho, first, corners, rows)
            for (u, v), values in exact.second().items() if hard.size else ():
                rows[_PAIRS.index((u, v)), hard] = values[0]
            return dict(zip(_PAIRS, rows.reshape(-1, *shape)))

        by_name = dict(zip(_VARIABLES, first.reshape(-1, *shape)))
        return Derivatives(value.reshape(shape), by_name, second)

    def _exact(self, limits: Array, rho: Array) -> Derivatives:
        a = {"low": limits[0], "high": limits[1]}
        b = {"low": limits[2], "high": limits[3]}
        return super().log_density(a, b, rho)
