"""Look units up in their terms' contingency tables."""

from .._typing import Array
from .decorators import compiled


@compiled
def add_scores(
    total: Array, start: int, index: Array, tables: Array, cell: Array, share: Array
) -> None:
    """Add (m, q, cells) scores into the rows that `index` names, from column `start` on."""
    for term in range(len(index)):
        cells = cell[term]
        shares = share[term]
        for slot in range(index.shape[1]):
            if index[term, slot] >= 0:
                row = total[index[term, slot], start:]
                table = tables[term, slot]
                for i in range(len(cells)):
                    row[i] += shares[i] * table[cells[i]]
