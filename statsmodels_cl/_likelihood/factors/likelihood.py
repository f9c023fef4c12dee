"""The likelihood of a factor model in several groups, or with covariates in its text."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse

from ..._checks import listing
from ..._data.panel import INTERCEPTS, Panel
from ..._kernels import Kernel
from ..._kernels.base import flat_parameters
from ..._kernels.factor import Factor, not_identified
from ..._parameters.base import DEPENDENCE, PAIR, UNUSED
from ..._parameters.parameter_map import ParameterMap
from ..._terms.base import Terms
from ..._typing import Array
from ..base import Likelihood
from ..latent import LatentLikelihood
from .by_groups import Bind, ByGroups, Group, GroupMap, groups_of, rows_of
from .cells import Cells, covariates_by_unit
from .checks import check_covariates, check_group, check_model, warn_of_small_group
from .standardising import standardising, unstandardised

_NO_RESIDUAL = 1e-4  # of an item's variance
_EXACT = 1e-14


class FactorLikelihood(ByGroups):
    """`bind` gives the likelihood of one group."""

    def __init__(self, panel: Panel, terms: Terms, bind: Bind, factor: Factor) -> None:
        self._bind = bind
        self._factor = factor._in_one_group()
        is_intercept = np.isin(panel.columns, INTERCEPTS)
        # In a group, every item has its own coefficient of every column.
        self._itemwise = replace(
            panel, specific=np.ones(len(panel.columns), bool), idle=None, unit_x=None
        ).with_idle(panel.is_ordinal[:, None] & is_intercept)
        self._pooled = bind(self._itemwise, terms, self._factor)
        check_model(panel, self._pooled, factor)
        assert isinstance(self._pooled.kernel, Factor)
        self.cells = Cells(panel, self._pooled.kernel)
        formulas = standardising(self.cells, self._pooled)
        maps = [
            GroupMap(formulas, own, self.cells.constants)
            for own in self.cells.positions
        ]
        parts = self._parts(panel, terms, self._factor)
        super().__init__(panel, parts, self.cells.parameters, maps)

    def _parts(
        self, panel: Panel, terms: Terms, kernel: Kernel
    ) -> list[LatentLikelihood]:
        panels = map(self._itemwise.take, rows_of(panel))
        return [self._bind(own, terms, kernel) for own in panels]

    def with_kernel(self, terms: Terms, kernel: Kernel) -> ByGroups:
        """The model in which each group has its own margins, and its own such kernel."""
        self.check_groups(has_own_thresholds=True)
        return ByGroups.apart(self.panel, self._parts(self.panel, terms, kernel))

    def initial_values(self) -> Array:
        """Every group starts as all units together do."""
        values = unstandardised(self.cells, self._pooled, self._pooled.start)
        params = np.empty(len(self.parameters) + 1)  # the last is for UNUSED
        params[self.cells.positions] = values
        return params[:-1]

    def check(self, parameter_map: ParameterMap) -> None:
        self.check_groups()
        cells = self.cells
        check_covariates(self.panel, (cells.slopes != UNUSED).any(axis=0))
        # The first group sets the scale of all that the others have to themselves.
        n_own = int(np.sum(cells.positions[-1, ~cells.is_equal] != UNUSED))
        for label, part in zip(cells.labels, self.parts if cells.has_groups else []):
            warn_of_small_group(label, part.panel.nobs, n_own)
        self._check_identified(parameter_map)

    def check_groups(self, has_own_thresholds: bool = False) -> None:
        cells = self.cells
        is_own = [~cells.is_equal[own] | has_own_thresholds for own in cells.thresholds]
        for label, part in zip(cells.labels, self.parts if cells.has_groups else []):
            check_group(label, part.panel, is_own)

    def _check_identified(self, parameter_map: ParameterMap) -> None:
        """The margins and the pairs' correlations, in all groups, must fix the parameters."""
        point = parameter_map.generic_point()
        pairs = self._pooled._pairs
        slopes = sparse.vstack(
            [own.unstructured_slopes(pairs) for own in self.groups(point)]
        )
        moves = parameter_map.directions(np.arange(len(parameter_map.free)))
        if (loose := flat_parameters(slopes, moves)).size:
            of_factors = np.intersect1d(loose, self.factor_parameters)
            names = self.parameters.named(of_factors if of_factors.size else loose)
            raise not_identified("", names)

    @property
    def factor_parameters(self) -> Array:
        return self.parameters.with_role(DEPENDENCE, PAIR)

    @property
    def symmetries(self) -> list[Array]:
        """A factor's sign can change in one group alone, unless the groups share a part of it."""
        cells = self.cells
        found = []
        for f, loadings in enumerate(cells.loadings.T):
            between = np.delete(cells.covariances[f], f)
            signed = np.r_[np.sort(loadings), between, cells.means[f], cells.slopes[f]]
            signed = signed[signed != UNUSED]
            by_group = cells.positions[:, signed]
            for own in [by_group] if cells.is_equal[signed].any() else by_group:
                found.append(np.array(list(dict.fromkeys(own[own != UNUSED]))))
        return found

    def correlation_misfit(self) -> Callable[[Array], float]:
        misfits = [part.correlation_misfit() for part in self.parts]
        return lambda params: sum(
            misfit(own(params)) for misfit, own in zip(misfits, self.maps)
        )

    def dead_end(self, params: Array, kept: Array, is_slow: bool) -> str | None:
        """With its residual variance held at 1, a Heywood case has infinite loadings."""
        cells = self.cells
        are_held = cells.positions[:, cells.residuals.diagonal()] == UNUSED
        for group, is_held in zip(self.groups(params), are_held & cells.has_groups):
            is_lost = is_held & (group.solution.residual_variances < _NO_RESIDUAL)
            if is_lost.any():
                return group.located(
                    f"The item {listing(np.array(cells.items)[is_lost])} has no residual "
                    "variance left, which is a Heywood case, and its loading runs off to "
                    "infinity. The model is wrong, or the group too small for it."
                )
        return super().dead_end(params, kept, is_slow)

    def reproducing(self, smaller: Likelihood, known: Array, start: Array) -> Array:
        """The parameters that come nearest to a smaller factor model's, in every group."""
        if not smaller.factor_parameters.size:
            return start
        theirs = groups_of(smaller, known)
        if len(theirs) != len(self.parts):
            theirs = theirs[:1] * len(self.parts)
        targets = list(map(_as_parameters_of, self.groups(start), theirs))
        return optimize.least_squares(
            lambda params: np.concatenate(
                [own(params) - t for own, t in zip(self.maps, targets)]
            ),
            start,
            lambda params: np.vstack(
                [own.jacobian(params).toarray() for own in self.maps]
            ),
            x_scale="jac",
            ftol=_EXACT,
            xtol=_EXACT,
            gtol=_EXACT,
        ).x

    def factor_moments(self, params: Array) -> tuple[Array, Array]:
        """The factors' means given each row's covariates, and their deviations: (n, factors)."""
        cells, panel = self.cells, self.panel
        means, deviations = np.full((2, panel.n_rows, len(cells.factors)), np.nan)
        covariates = covariates_by_unit(panel)
        for rows, own in zip(rows_of(panel), self.maps):
            values = np.append(own.cells(params), 0)  # the last is for UNUSED
            x = covariates[:, rows]
            means[rows] = values[cells.means] + (values[cells.slopes] @ x).T
            deviations[rows] = np.sqrt(values[cells.covariances.diagonal()])
        return means, deviations

    def check_changed_covariates(self, which: str) -> None:
        if self.cells.has_groups:
            raise ValueError(
                "In a factor model with by=, a prediction needs each row's group. Use "
                "predict() on a table that has it."
            )

    def predictors(self, response: int) -> tuple[Array, Array]:
        raise ValueError(
            "The items of this factor model have no coefficients that could be turned into "
            "ratios. Use standardized() for the sizes of the effects."
        )


def _as_parameters_of(larger: Group, smaller: Group) -> Array:
    """Take values by name, as ``a:x`` from ``x``. What the smaller model lacks is zero."""
    known = dict(zip(smaller.likelihood.parameters.names, smaller.params))
    names = larger.likelihood.parameters.names
    values = np.array(
        [known.get(n, known.get(n.partition(":")[2], 0.0)) for n in names]
    )
    if set(larger.factor._factors) <= set(smaller.factor._factors):
        return values
    of_kernel = larger.likelihood.of_kernel
    values[of_kernel] = larger.params[of_kernel]
    merged = larger.factor._merged(values, smaller.factor, smaller.params)
    return values if merged is None else merged
