"""Products of many small matrices, whose cases run along the last two axes.

There are g matrices, and each serves n cases. An axis of length one stands for values
that do not differ along it.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from math import prod

import numpy as np

from .._terms.batches import pair_places
from .._typing import Array

# Multiplications in each product. With fewer, going through all cases at once is faster.
_WORTH_BLAS = 1000


def contract(indices: str, left: Array, right: Array, summed: str = "") -> Array:
    """As `numpy.einsum`, with the axes g and n left out of the `indices`.

    Those of them that are in `summed` are added up, and keep a length of one. NumPy's own
    function uses no BLAS where each case has matrices of its own.
    """
    multiply, shape = _plan(indices, left.shape, right.shape, summed)
    return multiply(left.squeeze(), right.squeeze()).reshape(shape)


_Product = Callable[[Array, Array], Array]
_Sizes = dict[str, int]  # of the axes that are longer than one, by their letters


@lru_cache(4096)
def _plan(
    indices: str, left: tuple[int, ...], right: tuple[int, ...], summed: str
) -> tuple[_Product, tuple[int, ...]]:
    *inputs, output = (own + "gn" for own in indices.replace("->", ",").split(","))
    a, b = (
        {axis: size for axis, size in zip(axes, shape, strict=True) if size != 1}
        for axes, shape in zip(inputs, (left, right))
    )
    sizes = a | b
    shape = tuple(1 if axis in summed else sizes.get(axis, 1) for axis in output)
    kept = "".join(axis for axis in output if axis in sizes and axis not in summed)
    plain = partial(np.einsum, f"{''.join(a)},{''.join(b)}->{kept}")
    return _by_matrices(a, b, kept) or plain, shape


def _by_matrices(a: _Sizes, b: _Sizes, kept: str) -> _Product | None:
    """Return the product as one of stacked matrices, if that is faster."""
    sizes = a | b
    stack = [axis for axis in kept if axis in a and axis in b]
    rows = [axis for axis in a if axis in kept and axis not in b]
    columns = [axis for axis in b if axis in kept and axis not in a]
    inner = [axis for axis in a if axis in b and axis not in kept]

    def size(axes: list[str]) -> int:
        return prod(sizes[axis] for axis in axes)

    m, k, n = size(rows), size(inner), size(columns)
    is_large = min(m, n) > 1 and m * k * n >= _WORTH_BLAS
    if not inner or (stack and not is_large):
        return None
    # Columns on both sides of the inner axes could be joined only by a copy.
    outer = [axis for axis in columns[:-1] if [*b].index(axis) < [*b].index(inner[0])]
    outer = outer if columns and [*b].index(columns[-1]) > [*b].index(inner[0]) else []
    columns = columns[len(outer) :]
    of_a = _arranging(a, [[], stack, rows, inner])
    of_b = _arranging(b, [outer, stack, inner, columns])
    axes = [*outer, *stack, *rows, *columns]
    shape = [sizes[axis] for axis in axes]
    order = [axes.index(axis) for axis in kept]

    def multiply(left: Array, right: Array) -> Array:
        left, right = of_a(left), of_b(right)
        if stack:  # BLAS needs each matrix in one piece
            left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        return (left @ right).reshape(shape).transpose(order)

    return multiply


def _arranging(sizes: _Sizes, groups: list[list[str]]) -> Callable[[Array], Array]:
    """Join each group of axes into one, and add up the axes that are in no group."""
    wanted = [axis for group in groups for axis in group]
    others = tuple(j for j, axis in enumerate(sizes) if axis not in wanted)
    remaining = [axis for axis in sizes if axis in wanted]
    order = [remaining.index(axis) for axis in wanted]
    shape = [prod(sizes[axis] for axis in group) for group in groups]

    def arrange(values: Array) -> Array:
        values = values.sum(axis=others) if others else values
        return values.transpose(order).reshape(shape)

    return arrange


def symmetric(by_pair: Array, length: int, diagonal: float = 0.0) -> Array:
    """Turn (..., pairs, g, n) values into (..., l, l, g, n) matrices."""
    a, b = pair_places(length)
    by_pair, own_diagonal = without_diagonal(by_pair, length, diagonal)
    matrices = np.empty((*by_pair.shape[:-3], length, length, *by_pair.shape[-2:]))
    matrices[..., a, b, :, :] = matrices[..., b, a, :, :] = by_pair
    np.einsum("...iign->...ign", matrices)[:] = own_diagonal
    return matrices


def without_diagonal(
    by_pair: Array, length: int, usual: float
) -> tuple[Array, Array | float]:
    """Where variances differ, the l entries of the diagonal follow those of the pairs."""
    n_pairs = length * (length - 1) // 2
    if by_pair.shape[-3] == n_pairs:
        return by_pair, usual
    return by_pair[..., :n_pairs, :, :], by_pair[..., n_pairs:, :, :]


def stacked_correlations(rho: Array, length: int) -> Array:
    """Turn (pairs, g, 1) correlations into (g, l, l) matrices, as LAPACK takes them."""
    return symmetric(rho, length, 1.0)[..., 0].transpose(2, 0, 1)
