"""Regress rows on their neighbours, with the derivatives of each regression.

`_gaussian/near_sets.py` has the formulas. Members are rows of (g, l) arrays: first the row
itself, then its neighbours, and then any padding of -1.
"""

import math

from .._typing import Array
from .decorators import compiled, helper, inlined

_GOLDEN = 0x1E3779B97F4A7C15  # spreads the keys over the table


@compiled
def number_pairs(
    members: Array, n_rows: int, table: Array, keys: Array, index: Array
) -> int:
    """Give each set's pairs their places among the distinct `keys`, and count those.

    `table` is a hash table of zeros, whose length is a power of two.
    """
    mask = len(table) - 1
    count = 0
    for case in range(len(members)):
        rows = members[case]
        pair = 0
        for i in range(_size(rows)):
            for j in range(i):
                key = min(rows[i], rows[j]) * n_rows + max(rows[i], rows[j])
                slot = (key * _GOLDEN >> 32) & mask
                while table[slot] and keys[table[slot] - 1] != key:
                    slot = (slot + 1) & mask
                if not table[slot]:
                    keys[count] = key
                    count += 1
                    table[slot] = count
                index[case, pair] = table[slot] - 1
                pair += 1
    return count


@compiled
def regress(
    members: Array,
    index: Array,
    rho: Array,
    first: Array,
    second: Array,
    variance: float,
    values: Array,
    scratch: tuple[Array, Array, Array, Array, Array],
    w: Array,
    shifts: Array,
    moments: Array,
    growth: Array,
    bends: Array,
) -> None:
    """Fill in the last five arrays, which are those of `Regressions`."""
    root, s, t, u, products = scratch
    for case in range(len(members)):
        size = _size(members[case])
        pairs = index[case]
        own = w[case]
        _factor(rho, pairs, size, variance, root)
        for i in range(1, size):
            own[i] = -rho[pairs[i * (i - 1) // 2]]
            s[i] = values[case, i]
        _solve(root, size, own)
        _solve(root, size, s)
        own[0] = 1
        s[0] = 0
        left = variance
        for i in range(1, size):
            left += own[i] * rho[pairs[i * (i - 1) // 2]]
        moments[case, 0] = left
        moments[case, 1] = _dot(own, values[case], size)
        if not len(first):
            continue
        for a in range(len(first)):
            _times(first[a], pairs, size, own, s, t[a], u[a])
            growth[case, 0, a] = _dot(own, t[a], size)
            growth[case, 1, a] = -_dot(s, t[a], size)
            for i in range(1, size):
                shifts[case, a, i] = t[a, i]
            _solve(root, size, shifts[case, a])
        _pair_products(own, s, size, products)
        for a in range(len(first)):
            for b in range(a + 1):
                of_variance = of_residual = 0.0
                if len(second):
                    entries = second[a, b]
                    for pair in range(size * (size - 1) // 2):
                        entry = entries[pairs[pair]]
                        of_variance += products[0, pair] * entry
                        of_residual -= products[1, pair] * entry
                of_shifts = _dot(t[a], shifts[case, b], size)
                of_residual += _dot(u[a], shifts[case, b], size)
                of_residual += _dot(u[b], shifts[case, a], size)
                of_variance -= 2 * of_shifts
                bends[case, 0, a, b] = bends[case, 0, b, a] = of_variance
                bends[case, 1, a, b] = bends[case, 1, b, a] = of_residual
                bends[case, 2, a, b] = bends[case, 2, b, a] = of_shifts


@inlined
def _size(rows: Array) -> int:
    size = len(rows)
    while rows[size - 1] < 0:
        size -= 1
    return size


@inlined
def _dot(a: Array, b: Array, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@helper
def _factor(rho: Array, pairs: Array, size: int, variance: float, root: Array) -> None:
    """Cholesky's factor of the neighbours' matrix, with the inverse of its diagonal.

    Row and column i - 1 belong to member i.
    """
    for j in range(size - 1):
        column = root[j]
        inverse = 1 / math.sqrt(variance - _dot(column, column, j))
        column[j] = inverse
        for i in range(j + 1, size - 1):
            entry = rho[pairs[i * (i + 1) // 2 + j + 1]]
            root[i, j] = root[j, i] = (entry - _dot(root[i], column, j)) * inverse


@helper
def _solve(root: Array, size: int, x: Array) -> None:
    """Multiply the neighbours' entries by the inverse of their matrix."""
    own = x[1:]
    for j in range(size - 1):
        own[j] = (own[j] - _dot(root[j], own, j)) * root[j, j]
    for j in range(size - 2, -1, -1):
        own[j] *= root[j, j]
        value = own[j]
        row = root[j]
        for i in range(j):
            own[i] -= row[i] * value


@helper
def _times(
    entries: Array, pairs: Array, size: int, w: Array, s: Array, t: Array, u: Array
) -> None:
    """Multiply w and s by a symmetric matrix that has zeros on its diagonal."""
    for i in range(size):
        before = i * (i - 1) // 2
        of_w = of_s = 0.0
        own_w, own_s = w[i], s[i]
        for j in range(i):
            entry = entries[pairs[before + j]]
            of_w += entry * w[j]
            of_s += entry * s[j]
            t[j] += entry * own_w
            u[j] += entry * own_s
        t[i] = of_w
        u[i] = of_s


@helper
def _pair_products(w: Array, s: Array, size: int, products: Array) -> None:
    """The factors of each pair's entry in w'R w and in s'R w."""
    for i in range(size):
        before = i * (i - 1) // 2
        for j in range(i):
            products[0, before + j] = 2 * w[i] * w[j]
            products[1, before + j] = s[i] * w[j] + s[j] * w[i]
