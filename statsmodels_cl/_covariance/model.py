"""The covariance under the fitted model: H and K are those that it expects.

Under a full likelihood K is H, and the covariance is the inverse information. One of
normal responses also has Satterthwaite's, or Kenward and Roger's, degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np

from .._checks import check_memory, check_option, warn
from .._data.assembly.sample_weights import vary_within_units
from .._data.panel import Panel
from .._estimation.linear import dense
from .._estimation.reml import require_mixed_model, why_not_a_mixed_model
from .._inference.model_based import UnderModel, under_model
from .._inference.simulated_units import in_simulated_units
from .._likelihood.base import Likelihood
from .._parallel import Runner
from .._parameters.base import COEFFICIENT, SPECIFIC
from .._terms.base import USER, Terms
from .._typing import Array
from ..exceptions import DataWarning
from .factor import Covariance, square_root
from .freedom import Freedom
from .inference import Inference
from .mixed_model import MixedFreedom
from .sandwich import Sandwich

SATTERTHWAITE = "satterthwaite"
KENWARD_ROGER = "kenward-roger"
_DENSE_MATRICES = 8  # H and K, their factors, and the covariance with its root
# The slopes say how the coefficients' information moves with each other parameter.
_COPIES_OF_SLOPES = 3
IGNORED_DEPENDENCE = (
    "Marginal terms estimate no dependence, so cov_type='model' takes all responses to be "
    "independent, even those of one unit or cluster. If they are not, the errors are wrong. "
    "Use cov_type='sandwich', or terms that estimate the correlations."
)


@dataclass(frozen=True)
class FromModel(Sandwich):
    name = "model"
    runs_small = False
    is_from_model = True

    df: str | None = None

    def __post_init__(self) -> None:
        check_option("cov_kwds['df']", self.df, (None, SATTERTHWAITE, KENWARD_ROGER))

    @classmethod
    def allowed_keywords(cls, selecting: bool) -> list[str]:
        return [] if selecting else super().allowed_keywords(selecting)

    @property
    def uses_t(self) -> bool:
        return self.df is not None

    def check(
        self, likelihood: Likelihood, weights: Array, memory_limit: float
    ) -> None:
        is_crossed = likelihood.terms.is_joint and not likelihood.panel.has_replicates
        if self.df is not None and not is_crossed:
            require_mixed_model(likelihood, weights, f"cov_kwds={{'df': {self.df!r}}}")
        if fault := _why_not_from_model(likelihood):
            raise ValueError(
                f"cov_type='model' takes K from the fitted model, but {fault}. Use "
                "cov_type='sandwich' or 'jackknife'."
            )
        n_params = len(likelihood.parameters)
        floats = _DENSE_MATRICES * n_params**2
        if not why_not_a_mixed_model(likelihood, weights):
            p = len(likelihood.parameters.with_role(COEFFICIENT, SPECIFIC))
            floats += _COPIES_OF_SLOPES * (n_params - p) * p**2
        check_memory(
            floats,
            memory_limit,
            f"The model's own covariance of {n_params:,} parameters",
            "Use fewer parameters or, with independent units, cov_type='sandwich'",
        )
        if ignores_dependence(likelihood.panel, likelihood.terms):
            warn(IGNORED_DEPENDENCE, DataWarning)

    def _is_of_mixed_model(self, inference: Inference) -> bool:
        """Without independent units the expected information serves, unless t is to be used."""
        likelihood = inference.likelihood
        return (
            (self.uses_t or likelihood.panel.has_replicates)
            and inference.sensitivity == "hessian"
            and not why_not_a_mixed_model(likelihood, inference.estimate.weights)
        )

    def with_effective_params(
        self, inference: Inference, runner: Runner
    ) -> tuple[Covariance, float]:
        fit = inference.estimate
        count = inference.likelihood.panel.n_independent
        if self._is_of_mixed_model(inference):
            root = inference.mixed_model.root(self.df == KENWARD_ROGER)
            return Covariance(root, count), len(fit.params) * float(fit.weights.max())
        found = _moments(inference)
        solver = inference.solver if inference.sensitivity == "opg" else found.solver
        half = solver.solve(found.variability)
        root = square_root(solver.solve(half.T))
        covariance = Covariance(root, count, simulation=found.simulation)
        return covariance, float(np.trace(half) * fit.weights.max())

    def freedom(
        self, inference: Inference, covariance: Covariance, df_resid: int
    ) -> Freedom | MixedFreedom:
        # Crossed effects of any response have the degrees of freedom of their working model.
        if self.uses_t or self._is_of_mixed_model(inference):
            return inference.mixed_model.freedom(self.df == KENWARD_ROGER)
        return Freedom.alike(df_resid, len(inference.estimate.params))

    def describe(self) -> str:
        whose = ", with Kenward and Roger's adjustment" * (self.df == KENWARD_ROGER)
        return (
            f"Standard errors rest on the model{whose}: they are right only if its margins "
            "and its correlations are"
        )

    def describe_after_selection(self, covariance: Covariance, keeps_all: bool) -> str:
        return f"{self.describe()}. They hold the composition fixed."


@dataclass(frozen=True)
class ModelSandwich(FromModel):
    """What ``cov_type="sandwich"`` means for data without independent units."""

    name = "sandwich"

    @classmethod
    def allowed_keywords(cls, selecting: bool) -> list[str]:
        return []

    def check(
        self, likelihood: Likelihood, weights: Array, memory_limit: float
    ) -> None:
        """The model was checked for it when it was built."""

    def describe(self) -> str:
        return (
            "There are no independent units, so the standard errors rest on the model: "
            "they are right only if its margin and its correlations are"
        )

    def describe_after_selection(self, covariance: Covariance, keeps_all: bool) -> str:
        return f"{self.describe()}. The terms were chosen on simulated data."


def ignores_dependence(panel: Panel, terms: Terms) -> bool:
    """Whether the model takes as independent what the data's layout does not."""
    return terms.has_only_margins and (
        panel.n_responses > 1 or panel.cluster is not None
    )


def _why_not_from_model(likelihood: Likelihood) -> str | None:
    panel = likelihood.panel
    terms = likelihood.terms
    if panel.survey is not None:
        return "that knows nothing of the survey's strata or population sizes"
    if panel.dropout is not None or vary_within_units(panel):
        return "that does not say how responses come to be missing, as these weights do"
    has_clusters = panel.has_replicates and panel.n_independent < panel.n_groups
    if has_clusters and not terms.has_only_margins:
        return "that has no dependence between the units of a cluster"
    if likelihood.has_user_code and (USER in terms.kind or not likelihood.is_joint):
        return "user-written terms give none to draw from, unless a Family has simulate"
    return None


def _moments(inference: Inference) -> UnderModel:
    likelihood = inference.likelihood
    fit = inference.estimate
    if not likelihood.panel.has_replicates:
        return under_model(likelihood, fit)
    if not has_uncorrelated_terms(likelihood):
        return in_simulated_units(inference.bind, likelihood, fit)
    variability = inference.expansion.information(fit.working**2)
    return UnderModel(inference.solver, dense(variability), None)


def has_uncorrelated_terms(likelihood: Likelihood) -> bool:
    """Whether the terms multiply to the model's full likelihood. Each then has K = H."""
    panel = likelihood.panel
    terms = likelihood.terms
    if panel.sample_weights is not None or likelihood.has_user_code:
        return False
    is_one_term = len(terms) == 1 and not (panel.has_rows or terms.size_weights)
    return is_one_term or terms.is_full_likelihood or terms.has_only_margins
