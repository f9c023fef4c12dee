"""A function's value with its derivatives by named variables, and the chain rule."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Array

Firsts = Mapping[Hashable, Array]
# Each pair of variables is listed once, and an absent pair's derivative is zero.
Seconds = Mapping[tuple[Hashable, Hashable], Array]

_ONE = np.ones((1, 1))


@dataclass(frozen=True)
class Derivatives:
    """Arrays are (terms, units), or broadcast to that."""

    value: Array
    first: Firsts
    second: Callable[[], Seconds]  # called only when a Hessian is wanted

    @classmethod
    def variable(cls, name: Hashable, value: Array) -> "Derivatives":
        """The variable itself."""
        return cls(value, {name: _ONE}, dict)

    def remembered(self) -> "Derivatives":
        """Compute the second derivatives once, however often they are asked for."""
        found: list[Seconds] = []

        def second() -> Seconds:
            if not found:
                found.append(self.second())
            return found[0]

        return Derivatives(self.value, self.first, second)

    def _rearranged(self, change: Callable[[Array], Array]) -> "Derivatives":
        return Derivatives(
            change(self.value),
            {name: change(values) for name, values in self.first.items()},
            lambda: {pair: change(values) for pair, values in self.second().items()},
        )

    def take(self, terms: Array) -> "Derivatives":
        """Some rows, where every array has one for each term."""
        return self._rearranged(lambda values: values[terms])

    def at(self, cases: Array) -> "Derivatives":
        """Some columns, each as often as it is listed."""
        return self._rearranged(lambda values: at_cases(values, cases))

    def placed(self, mask: Array, elsewhere: float) -> "Derivatives":
        """Put flat arrays where `mask` is true, and a constant `elsewhere`."""
        places = np.flatnonzero(mask)

        def spread(values: Array, rest: float = 0.0) -> Array:
            whole = np.full(mask.size, rest)
            whole[places] = values
            return whole.reshape(mask.shape)

        return replace(self._rearranged(spread), value=spread(self.value, elsewhere))

    def where(self, mask: Array, other: "Derivatives") -> "Derivatives":
        """Return self where `mask` is true, and else `other`."""

        def chosen(own: Mapping[Any, Array], rest: Mapping[Any, Array]) -> Any:
            return {
                key: np.where(mask, own.get(key, 0), rest.get(key, 0))
                for key in {**own, **rest}
            }

        def second() -> Any:
            own = self.second()
            rest = other.second().items()
            return chosen(
                own, {(b, a) if (b, a) in own else (a, b): v for (a, b), v in rest}
            )

        value = np.where(mask, self.value, other.value)
        return Derivatives(value, chosen(self.first, other.first), second)

    def tagged(self, tag: Hashable) -> "Derivatives":
        """Rename each variable as (tag, name), to tell a pair's responses apart."""
        first = {(tag, name): values for name, values in self.first.items()}

        def second() -> Seconds:
            pairs = self.second().items()
            return {((tag, a), (tag, b)): values for (a, b), values in pairs}

        return Derivatives(self.value, dict(first.items()), second)

    def plus(self, other: "Derivatives", factor: Array | float = _ONE) -> "Derivatives":
        """Return self + factor * other."""
        first = dict(self.first)
        for name, values in other.first.items():
            _add_first(first, name, _times(values, factor))

        def second() -> Seconds:
            total = dict(self.second())
            for (a, b), values in other.second().items():
                _add_second(total, a, b, _times(values, factor))
            return total

        return Derivatives(self.value + _times(other.value, factor), first, second)

    def mapped(self, value: Array, slope: Array, curvature: Array) -> "Derivatives":
        """Return f(self), given f with its first and second derivative there."""
        outer = Derivatives(value, {"u": slope}, lambda: {("u", "u"): curvature})
        return outer.chained({"u": self})

    def times(self, other: "Derivatives") -> "Derivatives":
        first: Firsts = {"u": other.value, "v": self.value}
        outer = Derivatives(self.value * other.value, first, lambda: {("u", "v"): _ONE})
        return outer.chained({"u": self, "v": other})

    def log_sum(self, other: "Derivatives") -> "Derivatives":
        """Return log(exp(self) + exp(other)), where `other` is finite."""
        value = np.logaddexp(self.value, other.value)
        share = np.exp(self.value - value)
        rest = np.exp(other.value - value)

        def second() -> Seconds:
            both = share * rest
            return {("u", "u"): both, ("u", "v"): -both, ("v", "v"): both}

        outer = Derivatives(value, {"u": share, "v": rest}, second)
        return outer.chained({"u": self, "v": other})

    def chained(self, inner: Mapping[Hashable, "Derivatives"]) -> "Derivatives":
        """Differentiate f(u(x)) by x, where `inner` gives each of f's variables u.

        f_x = sum_u f_u u_x, and f_xy = sum_uv f_uv u_x v_y + sum_u f_u u_xy.
        """
        first: dict[Hashable, Array] = {}
        for u, f_u in self.first.items():
            for x, u_x in inner[u].first.items():
                _add_first(first, x, _times(f_u, u_x))

        def second() -> Seconds:
            total: dict[tuple[Hashable, Hashable], Array] = {}
            for (u, v), f_uv in self.second().items():
                _add_products(total, f_uv, inner[u].first, inner[v].first, u == v)
            for u, f_u in self.first.items():
                for (x, y), u_xy in inner[u].second().items():
                    _add_second(total, x, y, f_u * u_xy)
            return total

        return Derivatives(self.value, first, second)


def at_cases(values: Array, cases: Array) -> Array:
    """Index the last axis, unless all cases have one value."""
    is_common = np.shape(values)[-1:] in [(), (1,)]
    return values if is_common else values.take(cases, axis=-1)


def _add_products(
    total: dict[tuple[Hashable, Hashable], Array],
    f_uv: Array,
    of_u: Firsts,
    of_v: Firsts,
    is_diagonal: bool,
) -> None:
    """Add f_uv u_x v_y and, unless u is v, its mirror image f_vu v_x u_y."""
    for i, (x, u_x) in enumerate(of_u.items()):
        scaled = _times(f_uv, u_x)
        for y, v_y in list(of_v.items())[i if is_diagonal else 0 :]:
            product = _times(scaled, v_y)
            is_own_mirror = x == y and not is_diagonal
            _add_second(total, x, y, 2 * product if is_own_mirror else product)


def _times(values: Array, factor: Array | float) -> Array:
    return values if factor is _ONE else values * factor


def _add_first(total: dict[Hashable, Array], name: Hashable, values: Array) -> None:
    total[name] = total[name] + values if name in total else values


def _add_second(
    total: dict[tuple[Hashable, Hashable], Array],
    a: Hashable,
    b: Hashable,
    values: Array,
) -> None:
    pair = (b, a) if (b, a) in total else (a, b)
    total[pair] = total[pair] + values if pair in total else values
