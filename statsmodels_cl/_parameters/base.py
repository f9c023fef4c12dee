"""The parameter vector: names, roles and ranges."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Array

UNUSED = -1  # index of a local slot that stands for no parameter

COEFFICIENT = "coefficient"  # shared by the responses
SPECIFIC = "specific"  # one response's own coefficient
THRESHOLD = "threshold"
NOMINAL = "nominal"  # a covariate's effect on one threshold
INFLATION = "inflation"  # a coefficient of the logit of extra zeros
SCALE = "scale"
DEPENDENCE = "dependence"  # shared by the pairs
PAIR = "pair"  # one pair's own dependence
USER = "user"

_OF_A_PAIR = re.compile(r"(.*:|)(rho|residual|coupling|loading)\[(.*)\]")


@dataclass(frozen=True, eq=False)
class Leftover:
    """The share of the variance that a sum's parts leave: weights @ values + constant.

    It cannot be negative. So that a fit can rest on that bound as on any other, it moves
    this in place of one of the `replaceable` parameters.
    """

    positions: Array
    weights: Array
    constant: float
    replaceable: list[int]


class Parameters:
    """Built up by a family, then only read.

    `lower` and `upper` give each parameter's range. `floor` and `ceiling` are
    where a fit stops and reports a boundary; they are infinite for a parameter
    that may come arbitrarily near the end of its range.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self.roles: Array = np.empty(0, str)
        self.ranges: Array = np.empty((4, 0))  # lower, upper, floor, ceiling
        self.order: Array = np.empty((2, 0), int)  # each first is below its second
        self.leftover: Leftover | None = None

    def __len__(self) -> int:
        return len(self.names)

    def add(
        self,
        names: Sequence[str],
        role: str,
        bounds: tuple[float, float] = (-np.inf, np.inf),
        stops: tuple[float, float] = (-np.inf, np.inf),
    ) -> Array:
        """Append parameters and return their positions."""
        positions = np.arange(len(self), len(self) + len(names))
        self.names.extend(names)
        self.roles = np.r_[self.roles, np.full(len(names), role)]
        ranges = np.tile(np.array([*bounds, *stops])[:, None], len(names))
        self.ranges = np.hstack([self.ranges, ranges])
        return positions

    def require_order(self, below: Array, above: Array) -> None:
        self.order = np.hstack([self.order, [below, above]])

    @property
    def lower(self) -> Array:
        return self.ranges[0]

    @property
    def upper(self) -> Array:
        return self.ranges[1]

    @property
    def floor(self) -> Array:
        return self.ranges[2]

    @property
    def ceiling(self) -> Array:
        return self.ranges[3]

    def are_at_limit(self, params: Array) -> Array:
        """Mark the values that are as near their boundary as a fit may go."""
        return (params <= self.floor) | (params >= self.ceiling)

    def admits(self, params: Array) -> Array:
        """Mark the values that lie inside their range, or on a floor at its end."""
        return ((params > self.lower) | (params == self.floor)) & (params < self.upper)

    def take(self, positions: Array) -> "Parameters":
        taken = Parameters()
        taken.names = self.named(positions)
        taken.roles = self.roles[positions].astype(object)
        taken.ranges = self.ranges[:, positions]
        return taken

    def with_role(self, *roles: str) -> Array:
        return np.flatnonzero((self.roles[:, None] == np.array(roles)).any(axis=1))

    def named(self, positions: Array) -> list[str]:
        return [self.names[j] for j in positions]


@dataclass(frozen=True)
class Parameter:
    """One parameter, as a plain kernel or margin declares it."""

    name: str
    candidates: Sequence[float] | Array  # of which the best is the start
    bounds: tuple[float, float] = (-np.inf, np.inf)
    stops: tuple[float, float] = (-np.inf, np.inf)  # the floor and the ceiling
    # Then the candidates are multiples of the mean distance, or of the responses' spread.
    has_units: bool = False

    def add_to(
        self, parameters: Parameters, role: str, prefixes: Sequence[str] = ("",)
    ) -> Array:
        names = [f"{prefix}{self.name}" for prefix in prefixes]
        return parameters.add(names, role, self.bounds, self.stops)

    def unit_at(self, value: Array) -> Array:
        """The way to the nearest bound that it cannot reach; else its size, or one."""
        room = np.full(value.shape, np.inf)
        for bound, stop in zip(self.bounds, self.stops):
            if np.isfinite(bound) and bound != stop:
                room = np.minimum(room, np.abs(value - bound))
        return np.where(np.isfinite(room), room, np.abs(value).clip(1))


def spellings(names: Sequence[str]) -> dict[str, int]:
    """Each name's position, also under ``rho[b,a]`` or ``rho[a, b]`` for ``rho[a,b]``."""
    position = {}
    for j, name in enumerate(names):
        if match := _OF_A_PAIR.fullmatch(name):
            start, kind, inside = match.groups()
            for comma in re.finditer(",", inside):
                pair = inside[: comma.start()], inside[comma.end() :]
                for a, b in [pair] if kind == "loading" else [pair, pair[::-1]]:
                    position[f"{start}{kind}[{a},{b}]"] = j
                    position[f"{start}{kind}[{a}, {b}]"] = j
    return position | {name: j for j, name in enumerate(names)}


def against_convention(symmetries: list[Array], params: Array) -> list[Array]:
    """The sets to change in sign, so that the first of each that is not zero is positive."""
    return [
        positions
        for positions in symmetries
        if next((value for value in params[positions] if value != 0), 0) < 0
    ]


def gather(params: Array, index: Array) -> Array:
    """Return ``params[index]``, with zeros in the unused slots."""
    return np.concatenate([params, np.zeros((1, *params.shape[1:]))])[index]
