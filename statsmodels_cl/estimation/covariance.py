"""Covariances of the estimate, held as a factor so that none need be dense."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._checks import check_count, check_option, listing
from .._typing import Array
from ..likelihood import sums
from .fit import Estimate
from .influence import Expansion, Groups, independent_groups
from .linear import Solver

_KEYWORDS = {
    "sandwich": (),
    "jackknife": ("delete", "block", "exact"),
    "bootstrap": ("replicates", "delete", "block"),
    "crossfit": ("folds", "delete", "block"),
}


@dataclass(frozen=True)
class CovarianceOptions:
    """A checked ``cov_type`` with its ``cov_kwds``."""

    cov_type: str
    delete: int = 1
    block: bool = False
    exact: bool = False
    replicates: int = 200
    folds: int = 10
    reselect: bool = True

    @classmethod
    def read(
        cls, cov_type: str, cov_kwds: Mapping[str, Any] | None, selecting: bool
    ) -> "CovarianceOptions":
        if cov_type == "crossfit" and not selecting:
            raise ValueError(
                "cov_type='crossfit' counts the cost of selecting, so it belongs to "
                "select(). In fit(), use 'sandwich', 'jackknife' or 'bootstrap'."
            )
        check_option("cov_type", cov_type, list(_KEYWORDS)[: None if selecting else -1])
        if not isinstance(cov_kwds, Mapping | None):
            raise TypeError(f"cov_kwds must be a dict, not {cov_kwds!r}.")
        allowed = _KEYWORDS[cov_type]
        allowed += ("reselect",) if selecting and cov_type == "bootstrap" else ()
        unknown = [key for key in cov_kwds or {} if key not in allowed]
        if unknown:
            raise ValueError(
                f"cov_kwds has {listing(unknown)}, but cov_type={cov_type!r} takes "
                f"{listing(allowed) or 'no keywords'}."
            )
        options = cls(cov_type, **(cov_kwds or {}))
        for name, least in ("delete", 1), ("replicates", 2), ("folds", 2):
            check_count(f"cov_kwds[{name!r}]", getattr(options, name), least)
        for name in "block", "exact", "reselect":
            check_option(f"cov_kwds[{name!r}]", getattr(options, name), (True, False))
        if options.block and options.delete == 1:
            raise ValueError("cov_kwds['block'] needs 'delete', the units in a block.")
        return options

    @property
    def keywords(self) -> dict[str, Any]:
        names = _KEYWORDS[self.cov_type]
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name in names}

    @property
    def repeats_selection(self) -> bool:
        return self.cov_type == "bootstrap" and self.reselect

    @property
    def splits_rows(self) -> bool:
        """Whether the units that one row stands for must be told apart."""
        return self.delete > 1 or self.cov_type == "bootstrap"


@dataclass(frozen=True, eq=False)
class Covariance:
    """The matrix ``root @ root.T``, estimated from `n_groups` independent parts."""

    root: Array  # (P, at most P)
    n_groups: int
    most_df: int | None = None  # if fewer degrees of freedom than groups are fair

    @classmethod
    def from_deviations(
        cls, deviations: Array, factors: Array | float, n_groups: int
    ) -> "Covariance":
        """Sum the columns' outer products times `factors`, overwriting them."""
        deviations *= np.sqrt(factors)
        if deviations.shape[1] <= len(deviations):
            return cls(deviations, n_groups)
        matrix = deviations @ deviations.T
        scale = np.sqrt(np.diag(matrix))
        safe = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(matrix / safe / safe[:, None])
        return cls(scale[:, None] * vectors * np.sqrt(values.clip(0)), n_groups)

    @property
    def variances(self) -> Array:
        return np.einsum("pr,pr->p", self.root, self.root)


def sandwich(
    expansion: Expansion, fit: Estimate, solver: Solver
) -> tuple[Covariance, float]:
    """Return the Godambe covariance and the effective number of parameters."""
    groups = independent_groups(expansion.likelihood)
    scores = groups.total(
        sums.unit_scores(expansion.likelihood, fit.params, fit.working)
    )
    influence = solver.solve(scores)
    trace = np.einsum("pg,pg->g", scores, influence) @ groups.counts
    covariance = Covariance.from_deviations(influence, groups.counts, groups.size)
    return covariance, float(trace * fit.weights.max())


def jackknife_of(deviations: Array, groups: Groups) -> Covariance:
    """The jackknife covariance of (P, groups) estimates, which it overwrites."""
    deviations -= (deviations @ groups.counts / groups.size)[:, None]
    factors = groups.counts * (groups.size - 1) / groups.size
    return Covariance.from_deviations(deviations, factors, groups.size)
