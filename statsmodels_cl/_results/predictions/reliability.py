"""McDonald's omega: the share of a sum score's variance that is due to its factor.

For ordered items the sum is that of their ranks, as in Green and Yang (2009). The
covariance of two ranks sums, over their thresholds, that of the events of passing them.
"""

import numpy as np

from ..._latent import NORMAL
from ..._likelihood.factors.by_groups import Group
from ..._margins.normal import NormalMargin
from ..._pairs import bivariate_normal
from ..._parameters.base import UNUSED
from ..._typing import Array


def omegas(group: Group, is_latent: bool) -> Array:
    """For each factor. An item with a negative loading is reversed."""
    solution = group.solution
    loadings = solution.loadings
    implied = loadings @ solution.factor_correlations @ loadings.T + solution.theta
    d = len(loadings)
    sd, cuts = (np.ones(d), [np.empty(0)] * d) if is_latent else _answers(group)
    found = []
    for own, positions in zip(loadings.T, group.factor._loadings.T):
        items = np.flatnonzero(positions != UNUSED)
        signs = np.sign(own)
        common, total = (
            sum(
                signs[a]
                * signs[b]
                * _covariance(rho[a, b], sd[[a, b]], cuts[a], cuts[b])
                for a in items
                for b in items
            )
            for rho in (np.outer(own, own), implied)
        )
        found.append(common / total)
    return np.array(found)


def _answers(group: Group) -> tuple[Array, list[Array]]:
    """Each answer's covariance with its latent value, and its thresholds at the mean covariates."""
    likelihood, params = group.likelihood, group.params
    margins = likelihood.margins
    if not margins.copula.is_normal or not all(
        own.levels or isinstance(own, NormalMargin) for own in margins
    ):
        raise ValueError(
            "The omega of the answers needs ordered or uncensored Gaussian items, and a "
            "Gaussian copula. Use omega(latent=True)."
        )
    sd = np.sqrt(margins.by_response(lambda margin, _: margin.scales(params)))
    cuts = [np.empty(0)] * len(sd)
    for j in np.flatnonzero(list(map(len, likelihood.levels))).tolist():
        cuts[j] = likelihood._latent_limits(params, likelihood.panel, j)[1:-1].mean(
            axis=1
        )
        sd[j] = np.exp(NORMAL.log_density(cuts[j])).sum()
    return sd, cuts


def _covariance(rho: float, sd: Array, of_a: Array, of_b: Array) -> float:
    if not (of_a.size and of_b.size):
        return float(rho * sd.prod())
    h, k = of_a[:, None], of_b[None]
    if np.isclose(rho, 1, 0, 1e-4):  # an item with itself
        both = NORMAL.cdf(np.minimum(h, k))
    else:
        both = bivariate_normal.cdf(h, k, np.array(rho))
    return float((both - NORMAL.cdf(h) * NORMAL.cdf(k)).sum())
