"""What tools written for statsmodels' own results look for in ours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import listing
from ..._fitting.record import FitRecord
from ..._inference.variability import independent_groups
from ..._likelihood import sums
from ..._typing import Array
from ..hypotheses.comparisons import warn_of_selection


@dataclass(frozen=True)
class SandwichParts:
    """Stands for the model in ``cov_cluster``, ``cov_hac`` and their like.

    They form inv(H) K inv(H) from a model's `hessian` and `score_obs`, which know
    nothing of one fit's term weights. Scores that are already multiplied by inv(H),
    beside an identity, give them the sandwich of that very fit.
    """

    _record: FitRecord

    def score_obs(self, params: Array) -> Array:
        """Each row's first-order effect on the estimate, rows by parameters."""
        record = self._record
        problem = record.problem
        fit = record.estimate
        independent_groups(problem.likelihood)  # refuses data without them
        if record.is_held.any():
            raise ValueError(
                f"{listing(problem.names[record.is_held])} is on its boundary, which "
                "statsmodels' sandwich functions cannot allow for. For clusters, give "
                "the model groups=."
            )
        warn_of_selection(record, "A sandwich from statsmodels")
        scores = sums.unit_scores(problem.on_data, fit.params, fit.working)
        influence = record.inference(problem.on_data).solver.solve(scores)
        return (problem.map.expand_changes(influence) * problem.panel.unit_copies).T

    def hessian(self, params: Array) -> Array:
        return -np.eye(len(params))

    @property
    def freq_weights(self) -> Array:
        return self._record.problem.on_data.panel.unit_copies


@dataclass(frozen=True)
class Unwrapped:
    """Results as bare arrays, which statsmodels expects to find in ``_results``."""

    params: Array
    cov_params: Callable[[], Array]
    model: SandwichParts


def register_with_stargazer(results_class: type) -> None:
    """Stargazer takes only the classes that it has been told of."""
    try:
        from stargazer.translators import register_class
    except ImportError:
        return
    register_class(results_class, _stargazer_column)


def _stargazer_column(results: Any) -> dict[str, Any]:
    limits = results.conf_int()
    return {
        "dependent_variable": ", ".join(np.atleast_1d(results.model.endog_names)),
        "cov_names": results.params.index.to_numpy(),
        "cov_values": results.params,
        "cov_std_err": results.bse,
        "p_values": results.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": results.nobs,
        "degree_freedom": results.df_model,
        "degree_freedom_resid": results.df_resid,
        # It asks for these even of a column beside a regression that has them.
        "resid_std_err": None,
        "f_statistic": None,
    }
