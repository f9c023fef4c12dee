"""Products of many small matrices, whose cases run along the last two axes.

There are g matrices, and each serves n cases. An axis of length one stands for values
that do not differ along it.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from .._terms.batches import pair_places
from .._typing import Array

# Multiplications in each product. With fewer, going through all cases at once is faster.
_WORTH_BLAS = 1000


def contract(indices: str, left: Array, right: Array, summed: str = "") -> Array:
    """As `numpy.einsum`, with the axes g and n left out of the `indices`.

    Those of them that are in `summed` are added up, and keep a length of one.
    """
    plan = _plan(indices, left.shape, right.shape, summed)
    left = left.squeeze()
    right = right.squeeze()
    if plan.matrices is None:
        return np.einsum(plan.indices, left, right).reshape(plan.shape)
    left, right = (
        np.einsum(order, own).reshape(shape)
        for own, (order, shape) in zip((left, right), plan.matrices)
    )
    if len(left) > 1:  # BLAS needs each matrix in one piece
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    product = (left @ right).reshape(plan.product_shape)
    return np.einsum(plan.indices, product).reshape(plan.shape)


@dataclass(frozen=True)
class _Plan:
    indices: str  # of the whole product or, with `matrices`, of its last rearrangement
    shape: tuple[int, ...]
    matrices: list[tuple[str, tuple[int, ...]]] | None = None  # to make of each factor
    product_shape: tuple[int, ...] = ()


@lru_cache(4096)
def _plan(
    indices: str, left: tuple[int, ...], right: tuple[int, ...], summed: str
) -> _Plan:
    """NumPy's own einsum uses no BLAS where each case has matrices of its own."""
    *inputs, output = (own + "gn" for own in indices.replace("->", ",").split(","))
    of_left, of_right = (
        {axis: size for axis, size in zip(axes, shape, strict=True) if size != 1}
        for axes, shape in zip(inputs, (left, right))
    )
    sizes = of_left | of_right
    shape = tuple(1 if axis in summed else sizes.get(axis, 1) for axis in output)
    kept = "".join(axis for axis in output if axis in sizes and axis not in summed)
    a, b = "".join(of_left), "".join(of_right)
    stack = "".join(axis for axis in kept if axis in a and axis in b)
    rows = "".join(axis for axis in kept if axis not in b)
    columns = "".join(axis for axis in kept if axis not in a)
    inner = "".join(axis for axis in a if axis in b and axis not in kept)
    count, m, k, n = (
        prod(map(sizes.__getitem__, own)) for own in (stack, rows, inner, columns)
    )
    is_worth_blas = k > 1 and (
        count == 1 or (min(m, n) > 1 and m * k * n >= _WORTH_BLAS)
    )
    if not is_worth_blas:
        return _Plan(f"{a},{b}->{kept}", shape)
    matrices: list[tuple[str, tuple[int, ...]]] = [
        (f"{a}->{stack}{rows}{inner}", (count, m, k)),
        (f"{b}->{stack}{inner}{columns}", (count, k, n)),
    ]
    product = stack + rows + columns
    return _Plan(
        f"{product}->{kept}", shape, matrices, tuple(sizes[i] for i in product)
    )


def symmetric(by_pair: Array, length: int, diagonal: float = 0.0) -> Array:
    """Turn (..., pairs, g, n) values into (..., l, l, g, n) matrices."""
    a, b = pair_places(length)
    matrices = np.empty((*by_pair.shape[:-3], length, length, *by_pair.shape[-2:]))
    matrices[..., a, b, :, :] = matrices[..., b, a, :, :] = by_pair
    matrices[..., range(length), range(length), :, :] = diagonal
    return matrices
