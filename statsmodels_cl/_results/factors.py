"""The tables of a factor model."""

import pandas as pd

from .._estimation.factor_scores import posterior_modes
from .._families.joined import JoinedLikelihood
from .._structures.factor import Factor
from .._structures.factor_solution import FactorSolution
from .._workflow.record import FitRecord
from ..exceptions import EstimationError


def _solution(record: FitRecord) -> FactorSolution:
    joined = record.problem.likelihood.unrestricted
    if not (
        isinstance(joined, JoinedLikelihood) and isinstance(joined.structure, Factor)
    ):
        raise ValueError(
            "This model has no factors. Give the family correlation=correlations.Factor(...), "
            "with terms='pairwise'."
        )
    return joined.structure._solution(record.params)


def loadings(record: FitRecord) -> pd.DataFrame:
    solution = _solution(record)
    return pd.DataFrame(solution.loadings, solution.items, solution.factors)


def factor_scores(record: FitRecord) -> pd.DataFrame:
    solution = _solution(record)
    if faults := solution.faults():
        raise EstimationError(f"There are no factor scores. {faults[0]}")
    joined = record.problem.on_data.unrestricted
    assert isinstance(joined, JoinedLikelihood)
    modes = posterior_modes(solution, *joined.latent_ranges(record.params))
    units = record.problem.spec.dataset.layout.units
    return pd.DataFrame(modes, units.copy(), solution.factors)
