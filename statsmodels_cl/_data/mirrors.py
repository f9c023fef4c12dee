"""Responses that mirror others, as a SNP does when its other allele is counted."""

import numpy as np

from .._numerics import NEGLIGIBLE_SHARE
from .._parallel import fixed_draws
from .._typing import Array
from .panel import Panel

_SKETCH = 128  # random combinations of the units, which keep a correlation near -1
_SUSPECT = (
    -0.8
)  # gaps in the two responses take an exact mirror this far from -1 at most
_FEWEST_UNITS = 20  # with fewer, discrete responses mirror each other by chance
_MOST_UNITS = 10_000  # for the sketch
_AT_ONCE = 1024


def mirrors(panel: Panel, responses: Array) -> dict[int, int]:
    """Map each of these responses that mirrors an earlier one to that one."""
    found: dict[int, int] = {}
    for later, earlier in responses[_suspects(panel, responses)]:
        both = panel.observed[later] & panel.observed[earlier]
        if earlier not in found and panel.copies @ both >= _FEWEST_UNITS:
            a, b = (y - y.mean() for y in panel.y[[later, earlier]][:, both])
            if a @ b < (NEGLIGIBLE_SHARE - 1) * np.sqrt((a @ a) * (b @ b)):
                found[int(later)] = int(earlier)
    return found


def _suspects(panel: Panel, responses: Array) -> Array:
    """List the (later, earlier) pairs whose correlation seems to be near -1."""
    rows = slice(None, None, -(-panel.n_rows // _MOST_UNITS))
    mixing = fixed_draws().standard_normal((len(panel.copies[rows]), _SKETCH))
    starts = range(0, len(responses), _AT_ONCE)
    sketch = np.empty((len(responses), _SKETCH), np.float32)
    for start in starts:
        y = np.ma.masked_invalid(panel.y[responses[start : start + _AT_ONCE], rows])
        mixed = (y - y.mean(axis=1, keepdims=True)).filled(0) @ mixing
        lengths = np.linalg.norm(mixed, axis=1, keepdims=True)
        sketch[start : start + _AT_ONCE] = mixed / np.where(lengths > 0, lengths, 1)
    pairs = []
    for start in starts:
        strip = sketch[start : start + _AT_ONCE] @ sketch[: start + _AT_ONCE].T
        pairs.append(
            np.argwhere(np.tril(strip < _SUSPECT, start - 1)) + np.r_[start, 0]
        )
    return np.concatenate(pairs)
