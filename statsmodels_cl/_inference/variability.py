"""Where the variability K of the score comes from: independent units, or the model.

One series, field or crossed design has no independent units. Blocks of a series or field
may stand in for them, if a covariance asks for that.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._data.order import compact_blocks
from .._data.panel import Panel
from .._estimation.fit import Estimate
from .._estimation.linear import Solver
from .._likelihood import sums
from .._likelihood.base import Likelihood
from .._parallel import fixed_draws
from .._typing import Array
from .influence import Expansion, Groups, positive_solver
from .model_based import free_directions, simulated_effects, under_model
from .strata import Strata

_SUGGESTED_BLOCKS = 10
_DRAWS = 400  # of paired effects; Hausman's statistic allows for their noise

# A fit, and the positions of some of its parameters.
Compared = tuple[Likelihood, Estimate, Array]
# Two estimates' errors in the same groups or data sets, and how often each of those counts.
Effects = tuple[Array, Array, Array | None]


class Variability:
    """From the scores of the independent units."""

    sandwich = "sandwich"  # the estimator that ``cov_type="sandwich"`` means
    # The checks that a summary makes, beside Hausman's.
    checks: tuple[str, ...] = ("dropout", "size")
    hausman_level = 0.005  # at which a summary warns
    hausman_causes = (
        "effects that differ within and between units (add the unit's mean of the "
        "covariate), a covariate that reacts to the response, informative group size or "
        "dropout, and a wrong mean or copula"
    )
    on_blocks = "treats units as independent; give groups= for blocks"  # of a test

    def units(self, panel: Panel) -> Groups:
        """Return the clusters if there are any, and else the units."""
        labels = panel.unit_cluster
        if panel.survey is None:
            return Groups(panel.unit_copies, labels)
        labels = np.arange(panel.n_units) if labels is None else labels
        starts = np.arange(panel.n_rows)[panel.groups.unit_starts]
        firsts = starts[np.unique(labels, return_index=True)[1]]
        return Groups(panel.unit_copies, labels, Strata.of(panel.survey, firsts))

    def groups(
        self, likelihood: Likelihood, size: int, is_consecutive: bool, seed: int
    ) -> Groups:
        """Those that a covariance leaves out, or draws, together."""
        units = self.units(likelihood.panel)
        if size == 1:
            return units
        return units.merged(size, is_consecutive, np.random.default_rng([seed, 0]))

    def rests_on_model(self, has_blocks: bool) -> bool:
        return False

    def default_after(self, method: str, keywords: Mapping[str, Any] | None) -> str:
        """The ``cov_type`` of a selection."""
        return "crossfit" if method == "auto" else "jackknife"

    def check_resampling(
        self, panel: Panel, cov_type: str, has_blocks: bool, reselects: bool
    ) -> None:
        """Refuse to leave out, or draw, what is not independent."""
        return None

    def solver(self, likelihood: Likelihood, fit: Estimate, sensitivity: str) -> Solver:
        """Of the H that goes with this K."""
        return positive_solver(Expansion.at(likelihood, fit, sensitivity), fit.working)

    def constrained_scores(
        self,
        likelihood: Likelihood,
        fit: Estimate,
        sensitivity: str,
        constraints: Array,
        observed: Callable[[], Solver],
    ) -> tuple[Array, Array, Array]:
        """Return C' inv(H) times the score, with its sandwich variance and its naive one.

        `observed` gives the H of the data at hand.
        """
        projection = observed().solve(constraints).T
        groups = self.units(likelihood.panel)
        scores = sums.unit_scores(likelihood, fit.params, fit.working)
        scores = groups.scores(projection @ scores)
        robust = (scores * groups.counts) @ scores.T
        return scores @ groups.counts, robust, projection @ constraints

    def n_effects(self, n_groups: int) -> int:
        """How many `paired_effects` there are."""
        return n_groups

    def paired_effects(
        self, fit: Compared, margins: Compared, by_groups: Callable[[], Effects]
    ) -> Effects:
        """Those of a fit and of its margins alone. `by_groups` gives the jackknife's."""
        return by_groups()


class ModelVariability(Variability):
    """From the fitted model."""

    sandwich = "model"
    checks = ("patches", "dispersion")
    # A variance that rests on the fitted range of one field gives the test a long tail.
    hausman_level = 0.0005
    hausman_causes = (
        "an effect that differs between near and far rows (add the covariate's "
        "local mean, or its mean by level), and a wrong mean or correlation"
    )
    on_blocks = "takes K from the model, and not from the blocks"

    def units(self, panel: Panel) -> Groups:
        raise ValueError(
            "This needs independent units, and one series, field or crossed design has "
            "none. Wald tests, compare_lr_test, compare_score_test and hausman_test rest "
            "on the model, and do not."
        )

    def groups(
        self, likelihood: Likelihood, size: int, is_consecutive: bool, seed: int
    ) -> Groups:
        return (
            _blocks(likelihood, size)
            if is_consecutive
            else self.units(likelihood.panel)
        )

    def rests_on_model(self, has_blocks: bool) -> bool:
        return not has_blocks

    def default_after(self, method: str, keywords: Mapping[str, Any] | None) -> str:
        return super().default_after(method, keywords) if keywords else "sandwich"

    def check_resampling(
        self, panel: Panel, cov_type: str, has_blocks: bool, reselects: bool
    ) -> None:
        needs = f"cov_type={cov_type!r} needs independent units"
        if not panel.row_groups.coord_names:
            rows = (
                "related rows have" if panel.groups.n_axes else "a crossed design has"
            )
            raise ValueError(
                f"{needs}, and {rows} none. Use cov_type='sandwich', which takes K from the model."
            )
        if not has_blocks:
            size = max(panel.n_rows // _SUGGESTED_BLOCKS, 2)
            raise ValueError(
                f"{needs}, and one series or field has none. Use cov_type='sandwich', which "
                "takes K from the model, or let blocks stand in for them, as with "
                f"cov_kwds={{'block': True, 'delete': {size}}}."
            )
        if reselects:
            raise ValueError(
                "A bootstrap of blocks cannot repeat the selection. Add 'reselect': False to "
                "cov_kwds, or use cov_type='crossfit'."
            )

    def solver(self, likelihood: Likelihood, fit: Estimate, sensitivity: str) -> Solver:
        if sensitivity == "hessian":
            return under_model(likelihood, fit).solver
        return super().solver(likelihood, fit, sensitivity)

    def constrained_scores(
        self,
        likelihood: Likelihood,
        fit: Estimate,
        sensitivity: str,
        constraints: Array,
        observed: Callable[[], Solver],
    ) -> tuple[Array, Array, Array]:
        found = under_model(likelihood, fit)
        solver = found.solver if sensitivity == "hessian" else observed()
        projection = solver.solve(constraints).T
        score = sums.unit_scores(likelihood, fit.params, fit.working).sum(axis=1)
        robust = projection @ found.variability @ projection.T
        return projection @ score, robust, projection @ constraints

    def n_effects(self, n_groups: int) -> int:
        return _DRAWS

    def paired_effects(
        self, fit: Compared, margins: Compared, by_groups: Callable[[], Effects]
    ) -> Effects:
        likelihood, estimate, ours = fit
        of_margins, alone, theirs = margins
        params = likelihood.map.expand(estimate.params)
        model = likelihood.unrestricted.model_scores(params, with_margins=True)
        simulated = model.simulate(fixed_draws(), _DRAWS)
        # The margins' parameters come first, and their term last.
        directions = free_directions(of_margins)
        directions = np.pad(directions, [(0, len(params) - len(directions)), (0, 0)])
        own = simulated.along(free_directions(likelihood))
        other = simulated.along(directions)
        return (
            simulated_effects(own, np.r_[estimate.working, 0], estimate.free)[ours],
            simulated_effects(other, np.r_[0 * estimate.working, 1], alone.free)[
                theirs
            ],
            None,
        )


def variability_of(panel: Panel) -> Variability:
    return Variability() if panel.has_replicates else ModelVariability()


def independent_groups(likelihood: Likelihood) -> Groups:
    """Every sum of outer products goes through here, and so refuses data without units."""
    return variability_of(likelihood.panel).units(likelihood.panel)


def _blocks(likelihood: Likelihood, size: int) -> Groups:
    """Cut one series or field into blocks of about `size` rows."""
    if likelihood.terms.is_full_likelihood:
        raise ValueError(
            "A term that is given all earlier rows belongs to no one block. For blocks, "
            "give neighbors=."
        )
    panel = likelihood.panel
    count = panel.n_rows // size
    if count < 2:
        raise ValueError(
            f"Too few rows: cov_kwds asks for blocks of {size}, but there are only "
            f"{panel.n_rows}. Use at most {panel.n_rows // 2}."
        )
    return Groups(panel.copies, compact_blocks(panel.row_groups.search.points, count))
