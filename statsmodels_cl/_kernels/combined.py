"""Sums and products of kernels.

Every kernel has a share of the latent variance, and what is left is independent. A sum adds
its parts' shares, and a product multiplies them. A part of a sum that has no share of its own
is multiplied by a `Share`.
"""

import copy
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import listing
from .._data.assembly.unit_covariates import UnitFormula
from .._data.copies import refuse_tied_rows
from .._data.distances import Distances
from .._data.geometry.labels import Entries
from .._data.panel import Panel
from .._data.spaces import Reading, Readings
from .._gaussian.roots import side_by_side
from .._parameters.base import DEPENDENCE, Leftover, Parameters
from .._parameters.parameter_map import ParameterMap
from .._terms.pairs import Pairs
from .._typing import Array, State
from ..exceptions import EstimationError
from .algebra import Correlations, added, multiplied
from .base import SHARES, Kernel, best_in_turns, undetermined

_ROUNDING = 1e-12  # by which shares may pass their limits
_NEARLY_ALL = 0.999
_VANISHED = 1e-5  # a share below which nothing can tell a part's other parameters
_SHARED_AT_FIRST = 0.8
# In lengths of a grid of ranges. Two scales start about eight times apart.
_SPREAD = 0.25
_SHIFTS = -0.2, 0.1, -0.45  # of the starts that are tried if the first fails


class Share(Kernel):
    """A constant. It is not to reach zero, where the rest of its part has no effect."""

    _has_share = True
    _is_always_proper = True

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        return parameters.add(["share"], DEPENDENCE, (0, 1))

    @property
    def _reading(self) -> Reading:
        return Reading(on=())

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        return Correlations.itself(theta)

    def _share(self, theta: Array) -> Correlations:
        return Correlations.itself(theta)

    def _grids(self, pairs: Pairs) -> list[Array]:
        return [SHARES]

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        return best_in_turns(self, pairs, scores)


class Combination(Kernel):
    """Once it is bound, its `parts` are bound too, and their parameters follow one another."""

    _sign: str
    parts: list[Kernel]

    def __init__(self, *parts: Kernel) -> None:
        self.parts = [
            inner
            for part in parts
            for inner in (part.parts if type(part) is type(self) else [part])  # type: ignore[attr-defined]
        ]
        for part in self._leaves:
            part._check_combinable()
        if sum(own._unit_formula is not None for own in self._leaves) > 1:
            raise ValueError("Only one part of a correlation may have a formula.")

    @staticmethod
    @abstractmethod
    def _join(a: Correlations, b: Correlations) -> Correlations: ...

    @staticmethod
    @abstractmethod
    def _join_values(a: Array, b: Array) -> Array: ...

    def __repr__(self) -> str:
        return self._written(repr)

    def _written(self, write: Callable[[Kernel], str]) -> str:
        texts = (
            own._written(write) if isinstance(own, Combination) else write(own)
            for own in self._given
        )
        bracketed = (
            f"({text})" if isinstance(own, Sum) else text
            for own, text in zip(self._given, texts)
        )
        return f" {self._sign} ".join(bracketed)

    @property
    def _given(self) -> list[Kernel]:
        """The parts that the user wrote."""
        return [own for own in self.parts if not isinstance(own, Share)]

    @property
    def _title(self) -> str:
        return self._written(lambda own: type(own).__name__)

    @property
    def _leaves(self) -> list[Kernel]:
        return [leaf for part in self.parts for leaf in part._leaves]

    # What the parts decide between them.

    @property
    def _is_always_proper(self) -> bool:  # type: ignore[override]
        return all(own._is_always_proper for own in self.parts)

    @property
    def _has_variances(self) -> bool:  # type: ignore[override]
        return any(own._has_variances for own in self.parts)

    @property
    def _has_own_code(self) -> bool:  # type: ignore[override]
        return any(own._has_own_code for own in self.parts)

    @property
    def _has_nugget(self) -> bool:  # type: ignore[override]
        """Rows that have only levels all lie at one place, and are no copies for that."""
        readings = [own._reading for own in self._leaves]
        return self._has_share and any(
            own.reads_coords or own.relation for own in readings
        )

    @property
    def _unit_formula(self) -> UnitFormula | None:
        return next(filter(None, (own._unit_formula for own in self.parts)), None)

    @property
    def _names_responses(self) -> bool:
        return any(own._names_responses for own in self.parts)

    def _entries(self, panel: Panel) -> Entries | None:
        return next(filter(None, (own._entries(panel) for own in self.parts)), None)

    def _distances(self, panel: Panel) -> Distances | None:
        return next(filter(None, (own._distances(panel) for own in self.parts)), None)

    def _depends_on_time(self, panel: Panel) -> bool:
        return any(own._depends_on_time(panel) for own in self.parts)

    def _needs_steps(self, panel: Panel, start: Callable[[], Array]) -> bool:
        return any(own._reading.is_time for own in self._leaves)

    def _check_one_group(self) -> None:
        for part in self.parts:
            if isinstance(self, Sum) or len(part._leaves) > 1:
                part._check_one_group()

    def _check_part(self, panel: Panel, row_labels: pd.Index) -> None:
        for part in self.parts:
            part._check_part(panel, row_labels)

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        self._check_part(panel, row_labels)
        if not self._has_share:
            refuse_tied_rows(panel, row_labels, "Give one part nugget=True")

    # Its parameters.

    def _bound(self, parameters: Parameters, pairs: Pairs, largest: float) -> Self:
        """A part's name goes into its share, and into any name that another part has too."""
        bound = super()._bound(parameters, pairs, largest)
        labels = _labels([own for own in bound._leaves if not isinstance(own, Share)])
        counts = Counter(parameters.named(bound._positions))
        for leaf, label in labels.items():
            for j in leaf._positions:
                if counts[name := parameters.names[j]] > 1:
                    stem = f"{name[:-1]}," if name.endswith("]") else f"{name}["
                    parameters.names[j] = f"{stem}{label}]"
        for part in bound._addends():
            if isinstance(first := part._leaves[0], Share) and first in part.parts:  # type: ignore[attr-defined]
                label = "*".join(
                    labels[own] for own in part._leaves[1:] if own in labels
                )
                parameters.names[first._positions[0]] = f"share[{label}]"
        parameters.leftover = bound._leftover()
        return bound

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        self.parts = [copy.copy(own) for own in self.parts]
        for part in self.parts:
            part._is_part = True
            part._positions = part._add_parameters(parameters, pairs, largest)
        return np.concatenate([own._positions for own in self.parts])

    def _addends(self) -> Iterator[Kernel]:
        """The parts of every sum in it."""
        for part in self.parts:
            if isinstance(self, Sum):
                yield part
            if isinstance(part, Combination):
                yield from part._addends()

    def _own(self, part: Kernel) -> Array:
        """A part's places among this kernel's parameters."""
        return part._positions - self._positions[0]

    def _leftover(self) -> Leftover | None:
        """The independent share, where it is linear in the parameters.

        It can stand in a fit for the share of a part that has other parameters too. Such a
        share cannot be zero, whereas this one often is.
        """
        point = np.full((1, len(self._positions)), 0.5)
        share = self._share(point)
        weights = share.first[0, :, 0]
        if np.count_nonzero(weights) < 2 or np.any(share.second):
            return None
        replaceable = [
            j
            for part in self._addends()
            if not weights[self._own(part)].all()
            for j in part._positions[weights[self._own(part)] != 0]
        ]
        at_zero = 1 - float(share.value[0, 0] - weights @ point[0])
        used = weights != 0
        return Leftover(self._positions[used], -weights[used], at_zero, replaceable)

    def _joined(
        self, evaluate: Callable[[Kernel, Array], Any], theta: Array
    ) -> list[Any]:
        return [evaluate(own, theta[:, self._own(own)]) for own in self.parts]

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        found = self._joined(lambda own, at: own._correlations(at, pairs), theta)
        rho = reduce(self._join, found)
        value = np.broadcast_to(
            rho.value, pairs.as_feature(pairs.a).shape[:1] + rho.value.shape[1:]
        )
        return Correlations(self._where_valid(theta, value), rho.first, rho.second)

    def _values(self, theta: Array, pairs: Pairs) -> Array:
        found = self._joined(lambda own, at: own._values(at, pairs), theta)
        return self._where_valid(theta, reduce(self._join_values, found))

    def _where_valid(self, theta: Array, values: Array) -> Array:
        return values

    def _share(self, theta: Array) -> Correlations:
        return reduce(self._join, self._joined(lambda own, at: own._share(at), theta))

    def _grids(self, pairs: Pairs) -> list[Array]:
        return [grid for part in self.parts for grid in part._grids(pairs)]

    @property
    def _ranges_by_axis(self) -> list[Array]:
        return [
            self._own(part)[own] for part in self.parts for own in part._ranges_by_axis
        ]

    def _guess(
        self, pairs: Pairs, theta: Array | None = None, shift: float = 0.0
    ) -> Array:
        """Give the parts equal shares, and spread out those that read the same columns.

        Each can then find a scale of its own. They lie about the middle of their grids, or
        about their values in `theta`. The `shift` moves all ranges, in lengths of the grid.
        """
        grids = self._grids(pairs)
        theta = (
            np.array([own[len(own) // 2] for own in grids])
            if theta is None
            else theta.copy()
        )
        by_columns = defaultdict(list)
        for leaf in self._leaves:
            if leaf._reading.reads_coords:
                by_columns[frozenset(leaf.on or ())].append(self._own(leaf)[0])
        for ranges in by_columns.values():
            places = [
                np.abs(grids[j] - theta[j]).argmin() / len(grids[j]) for j in ranges
            ]
            offsets = _SPREAD * (np.arange(len(ranges)) - (len(ranges) - 1) / 2)
            for j, place in zip(ranges, np.mean(places) + offsets + shift):
                theta[j] = grids[j].take(round(place * len(grids[j])), mode="clip")
        for whole in [self, *self._addends(), *self.parts]:
            for part in whole.parts if isinstance(whole, Sum) else []:
                _set_share(
                    part,
                    theta,
                    self._own(part),
                    _SHARED_AT_FIRST / len(whole._summands),
                )
        return theta

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        """Pairs alone hardly tell two scales apart, and would make them one."""
        theta = best_in_turns(self, pairs, scores, self._guess(pairs))
        read = [
            frozenset(own.on or ()) for own in self._leaves if own._reading.reads_coords
        ]
        return theta if len(set(read)) == len(read) else self._guess(pairs, theta)

    def _spare_starts(self, pairs: Pairs, first: Array) -> list[Array]:
        return [self._guess(pairs, first, shift) for shift in _SHIFTS]

    def _conventional(self, params: Array) -> Array:
        return reduce(lambda own, part: part._conventional(own), self.parts, params)

    def _check_identified(self, pairs: Pairs, parameter_map: ParameterMap) -> None:
        if self._has_own_code or self._unit_formula is not None:
            return  # nothing says at what values to look, and the fit itself will tell
        point = parameter_map.generic_point()
        guess = self._guess(pairs)
        point[self._positions] = guess * (1 - point[self._positions] / 10)
        if (loose := undetermined(self, pairs, parameter_map, point)).size:
            raise EstimationError(
                f"The parts of {self._title} cannot be told apart: these pairs of observations "
                f"do not determine {listing(parameter_map.reported.named(loose), 8)}. Remove a "
                "part, or hold a parameter with constraints=. If the terms are thinned, they "
                "may need more neighbors= or longer lags."
            )

    def _dead_end(self, params: Array) -> str | None:
        for part in self._addends():
            theta = params[None, part._positions]
            share = part._share(theta)
            if share.value[0, 0] < _VANISHED and not share.first.all():
                name = (
                    part._title
                    if isinstance(part, Combination)
                    else type(part).__name__
                )
                return (
                    f"The share of the part {name} falls to zero, so the data show no such "
                    "dependence beside the other parts. Leave it out."
                )
        return None

    def _faults(self, params: Array) -> list[str]:
        faults = [own for part in self.parts for own in part._faults(params)]
        leftover = None if self._is_part else self._leftover()
        if (
            leftover
            and not leftover.replaceable
            and self._nugget(params) < 1 - _NEARLY_ALL
        ):
            faults.append(
                "The parts' shares add up to 1, so nothing is left for the rows' own noise, "
                "and the standard errors are not to be trusted. Remove a part."
            )
        return faults

    def _remarks(self, panel: Panel) -> list[str]:
        leaves = self._leaves
        remarks = [
            own
            for leaf in leaves
            if leaf._reading.relation
            for own in leaf._remarks(panel)
        ]
        if isinstance(self, Sum) or any(self._addends()):
            remarks.append(
                "Each part of a sum has a share of the variance, and what is left is independent."
            )
        return remarks

    def _state(self) -> State:
        return {"kind": self._saved_kind}


def _labels(leaves: list[Kernel]) -> dict[Kernel, str]:
    """Each part's class, with a number if several have it."""
    names = [type(own).__name__ for own in leaves]
    return {
        leaf: name + f"_{names[: j + 1].count(name)}" * (names.count(name) > 1)
        for j, (leaf, name) in enumerate(zip(leaves, names))
    }


def _set_share(part: Kernel, theta: Array, places: Array, wanted: float) -> None:
    """Move a part's shares equally, until together they have the `wanted` one."""
    share = part._share(theta[None, places])
    slopes = share.first[0, :, 0]
    values = theta[places]
    # A nugget is what a share leaves.
    shares = np.where(slopes < 0, 1 - values, values) * wanted / share.value[0, 0]
    moved = np.where(slopes < 0, 1 - shares, shares).clip(SHARES[0] / 10, _NEARLY_ALL)
    theta[places] = np.where(slopes != 0, moved, values)


class Sum(Combination):
    _saved_kind = "sum"
    _sign = "+"
    _has_share = True
    _join = staticmethod(added)
    _join_values = staticmethod(np.add)  # type: ignore[assignment]

    @property
    def _readings(self) -> Readings:
        return [own for part in self.parts for own in part._readings]

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        self.parts = [
            own if own._has_share else Product(Share(), own) for own in self.parts
        ]
        return super()._add_parameters(parameters, pairs, largest)

    def _where_valid(self, theta: Array, values: Array) -> Array:
        """No range of a single parameter keeps the shares from passing one together."""
        shares = np.array(
            self._joined(lambda own, at: own._share(at).value + 0 * at[:, :1], theta)
        )
        is_valid = (shares.sum(axis=0) <= 1 + _ROUNDING) & (shares >= -_ROUNDING).all(
            axis=0
        )
        return values if is_valid.all() else np.where(is_valid, values, np.nan)

    @property
    def _has_root(self) -> bool:  # type: ignore[override]
        return all(own._has_shared_root for own in self.parts)

    def _shared_root(self, params: Array, panel: Panel) -> Any:
        return side_by_side([own._shared_root(params, panel) for own in self.parts])

    @property
    def _summands(self) -> list[Kernel]:
        return self.parts


class Product(Combination):
    _saved_kind = "product"
    _sign = "*"
    _join = staticmethod(multiplied)
    _join_values = staticmethod(np.multiply)  # type: ignore[assignment]

    @property
    def _has_share(self) -> bool:  # type: ignore[override]
        return any(own._has_share for own in self.parts)

    @property
    def _readings(self) -> Readings:
        choices = product(*(own._readings for own in self.parts))
        return [[own for factor in choice for own in factor] for choice in choices]

    @property
    def _has_root(self) -> bool:  # type: ignore[override]
        return len(self._given) == 1 and self._given[0]._has_shared_root

    def _shared_root(self, params: Array, panel: Panel) -> Any:
        share, part = self.parts
        return np.sqrt(params[share._positions[0]]) * part._shared_root(params, panel)
