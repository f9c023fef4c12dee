"""Score tests of the equalities between groups, each with the others held.

Releasing an equality lets the groups' standardised parameters move along some columns C,
beside the columns T along which the model moves them. With their scores s and their H, a
unit's efficient score is C's - C'H T inv(T'H T) T's. The statistic is the square of the
sum of those, over their sum of squares (Boos, 1992).
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from .._estimation.fit import Estimate
from .._estimation.linear import dense
from .._likelihood import sums
from .._likelihood.base import Likelihood
from .._likelihood.factors.by_groups import ByGroups
from .._likelihood.factors.likelihood import FactorLikelihood
from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array
from .influence import Expansion
from .variability import independent_groups


def released_scores(
    likelihood: Likelihood, fit: Estimate, sensitivity: str, releases: list[Array]
) -> list[tuple[float, int]]:
    """Return the statistic and the degrees of freedom of each set of cells."""
    whole = likelihood.unrestricted
    assert isinstance(whole, FactorLikelihood)
    params = likelihood.map.expand(fit.params)
    apart = ByGroups.apart(whole.panel, whole.parts)
    point = np.concatenate([own(params) for own in whole.maps])
    at_point = replace(fit, params=point, free=np.ones(len(point), bool), totals=None)
    h = dense(Expansion.at(apart, at_point, sensitivity).information(fit.working))
    units = independent_groups(apart)
    scores = units.scores(sums.unit_scores(apart, point, fit.working))
    # In these units, rounding does not depend on those of the items.
    size = np.sqrt(np.abs(h.diagonal()))[:, None]
    size[size == 0] = 1
    h, scores = h / size / size.T, scores / size
    moves = likelihood.map.directions(np.flatnonzero(fit.free))
    tangents = size * (
        sparse.vstack([own.jacobian(params) for own in whole.maps]) @ moves
    )
    basis = np.linalg.qr(tangents)[0]
    efficient = scores - h @ basis @ np.linalg.solve(
        basis.T @ h @ basis, basis.T @ scores
    )
    by_cell = [own.formulas.jacobian(own.cells(params)).toarray() for own in whole.maps]
    found = []
    for cells in releases:
        columns = size * linalg.block_diag(*(own[:, cells] for own in by_cell))
        columns = columns[:, len(cells) :]  # the first group keeps its values
        columns /= np.linalg.norm(columns, axis=0)
        new, lengths, _ = np.linalg.svd(columns - basis @ (basis.T @ columns), False)
        own = new[:, lengths**2 > NEGLIGIBLE_SHARE].T @ efficient
        total = own @ units.counts
        statistic = total @ np.linalg.solve((own * units.counts) @ own.T, total)
        found.append((float(statistic), len(own)))
    return found
