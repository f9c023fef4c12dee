"""What a family provides once it is bound to data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._data.panel import Panel
from .._derivatives.tiles import Tile
from .._parameters.base import COEFFICIENT, DEPENDENCE, PAIR, UNUSED, Parameters
from .._parameters.parameter_map import ParameterMap
from .._terms.base import CONDITIONAL, PAIR_CONDITIONAL, PAIRWISE, Terms
from .._typing import Array, Rows
from .model_scores import ModelScores


class Block(ABC):
    """Terms of one form, which can be evaluated together.

    A parameter may fill several slots of a term's row in `index`, as a shared
    coefficient does for the two responses of a pair.
    """

    terms: Array  # (m,) positions among the model's terms
    index: Array  # (m, q) the parameter in each local slot
    is_user_code = False  # then it gets all rows at once, on one thread

    @property
    def n_cells(self) -> int | None:
        """The width of `table`, where there is one."""
        return None

    @property
    def cases_by_unit(self) -> Array | None:
        """How many margins or pairs each unit has in the block, if a term sums several."""
        return None

    @cached_property
    def sums_cases(self) -> bool:
        return self.cases_by_unit is not None

    def n_cases(self, n_units: int) -> int:
        """How many margins or pairs a pass over all of the `n_units` evaluates."""
        counts = self.cases_by_unit
        return len(self.terms) * n_units if counts is None else int(counts.sum())

    @abstractmethod
    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        """Evaluate this block's terms `which` at their local parameters."""

    def table(self, theta: Array, which: Array) -> Tile:
        """Evaluate on the distinct observations, with their counts as shares."""
        raise NotImplementedError

    def rows_in(self, which: Array) -> Array:
        """Mark the panel's rows that count in some of the terms `which`."""
        raise NotImplementedError


# Among very large counts, rounding can hide this much gain, while the slope is still accurate.
NOISY_GAIN = 1e-2


@dataclass(frozen=True)
class Form:
    """A likelihood in coordinates in which it is easier to climb."""

    likelihood: "Likelihood"
    enter: Callable[[Array], Array]  # from the usual parameters
    leave: Callable[[Array], Array]  # and back
    is_exact: bool  # else its maximum is only near the true one
    enough: float  # the Newton decrement after which one more step will do
    has_rough_hessian: bool
    # A matrix that is linear in these coordinates, and must stay positive semi-definite.
    semidefinite: Callable[[Array], Array] | None = None
    noisy_gain: float = NOISY_GAIN


class Likelihood(ABC):
    """A family's terms on one panel. Building one does no work on the rows."""

    panel: Panel
    terms: Terms
    parameters: Parameters
    blocks: list[Block]
    # Whether the likelihood is infinite where a correlation reaches 1 or -1.
    unbounded_at_boundary = False
    # Whether the scale and dependence have (almost) no bearing on the coefficients.
    mean_is_orthogonal = True
    # Whether a fit's steps move parameters of several terms as one. A term of weight zero
    # must then keep a tiny one.
    needs_every_term = False
    # Of the parameters for which selection chooses by default.
    target_role = COEFFICIENT
    # The `Kernel` of the latent normal, if there is one. Its positions are among the
    # reported parameters.
    kernel: Any = None
    # The (d, k) positions of the coefficients, if there is a linear predictor.
    coefficients: Array | None = None

    @cached_property
    def map(self) -> ParameterMap:
        """From `parameters`, which a fit moves, to those that it reports."""
        return ParameterMap.identity(self.parameters)

    @property
    def unrestricted(self) -> "Likelihood":
        """The same terms as a function of the reported parameters."""
        return self

    @property
    def by_group(self) -> Sequence["Likelihood"]:
        """That of each group of a factor model. Any other model is its own only group."""
        return [self]

    @property
    def is_joint(self) -> bool:
        """Whether `simulate` draws the responses with their dependence."""
        return bool(self.parameters.with_role(DEPENDENCE, PAIR).size)

    @cached_property
    def n_cases(self) -> int:
        """How many margins, pairs or other terms one pass over the units evaluates."""
        return sum(block.n_cases(self.panel.n_units) for block in self.blocks)

    @property
    def floats_to_simulate(self) -> float:
        """The memory that `simulate` needs, where that can be far more than the data's."""
        return 0.0

    @abstractmethod
    def initial_values(self) -> Array:
        """Cheap estimates from which Newton steps converge."""

    @cached_property
    def starts(self) -> list[Array]:
        """Several where there may be several maxima, the most promising first."""
        return [self.initial_values()]

    @property
    def start(self) -> Array:
        return self.starts[0]

    def spare_starts(self) -> list[Array]:
        """To try in turn, if there is no maximum next to the others."""
        return []

    def forms(self, are_constrained: Array) -> Iterator[Form]:
        """Those that a fit is to climb in turn, the cheapest first. Most have none."""
        return iter(())

    def are_at_limit(self, params: Array) -> Array:
        """Mark the values that are as near their boundary as a fit may go."""
        return self.parameters.are_at_limit(params)

    def are_smooth_at_limit(self, params: Array) -> Array:
        """Mark those of them that have derivatives there, and so can have standard errors."""
        return np.zeros(len(params), bool)

    @cached_property
    def index(self) -> Array:
        """Every term's local parameters, (M, q), padded with unused slots."""
        width = max(block.index.shape[1] for block in self.blocks)
        index = np.full((len(self.terms), width), UNUSED)
        for block in self.blocks:
            index[block.terms, : block.index.shape[1]] = block.index
        return index

    @cached_property
    def latest_responses(self) -> Array:
        """For each term, the response whose sampling weight it takes."""
        terms = self.terms
        latest = terms.first.copy()
        if self.panel.weights_vary and self.panel.times is not None:
            pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
            times = self.panel.times
            later = pairs[times[terms.second[pairs]] > times[terms.first[pairs]]]
            latest[later] = terms.second[later]
            latest[terms.of_kind(CONDITIONAL)] = times.argmax()
        return latest

    @property
    def levels(self) -> list[list[Any]]:
        """The labels of each response's probabilities; none if it has no such."""
        return self.panel.binary_labels or [[0, 1]] * self.panel.n_responses

    @property
    def links(self) -> list[str]:
        """The name of each response's link; none if there is no linear predictor."""
        return []

    @cached_property
    def lone_parameters(self) -> Array:
        """The coefficients that one unit or cluster determines."""
        return np.empty(0, int)

    def units_in(self, kept: Array, params: Array | None = None) -> Array:
        """Mark the rows that count in some of the terms that `kept` marks."""
        if self.panel.observed.all():
            return np.ones(self.panel.n_rows, bool)
        return self._incomplete_units_in(self.terms.take(np.flatnonzero(kept)))

    def _incomplete_units_in(self, terms: Terms) -> Array:
        return terms.rows_in(self.panel)

    @property
    def has_user_code(self) -> bool:
        """Whether a term runs the user's code, which may not be safe on threads."""
        return any(block.is_user_code for block in self.blocks)

    def check(self, parameter_map: ParameterMap) -> None:
        """Refuse, or point out, a model that is faulty under these constraints."""
        return None

    @property
    def symmetries(self) -> list[Array]:
        """Sets of parameters whose signs can change together, to no effect."""
        return []

    def conventional(self, params: Array) -> Array:
        """Of the values that give the same terms, such as angles, those that are reported."""
        return params

    def correlation_misfit(self) -> Callable[[Array], float]:
        """With a kernel, a cheap measure of how far parameters are from the data."""
        raise NotImplementedError

    @property
    def of_kernel(self) -> Array:
        """The parameters of the correlations alone, on which no margin depends."""
        return np.empty(0, int)

    @property
    def factor_parameters(self) -> Array:
        """The loadings, factor correlations and residual covariances, if there are any."""
        return np.empty(0, int)

    def faults(self, params: Array) -> list[str]:
        """What makes these parameters improper, though every term has a distribution."""
        return []

    def has_correlations(self, params: Array, kept: Array) -> bool:
        """False if loadings give a pair in the `kept` terms a correlation beyond 1 or -1.

        No range of a single parameter can prevent that.
        """
        return True

    def dead_end(self, params: Array, kept: Array, is_slow: bool) -> str | None:
        """Say why the `kept` terms have no maximum, if a fit that has come here shows it.

        A check that takes a pass over the data waits until the fit `is_slow`.
        """
        return None

    def check_estimate(self, params: Array) -> None:
        """Refuse the end of a fit, if it is no distribution at some of the covariates."""
        return None

    def predictors(self, response: int) -> tuple[Array, Array]:
        """The (1 or thresholds, k) parameters of a response's columns, and the (k,) signs."""
        assert self.coefficients is not None
        return self.coefficients[[response]], np.ones(self.coefficients.shape[1])

    def explain(self, params: Array) -> None:
        """Raise an error that says why `params` gives no finite value, if known."""
        return None

    def residuals(self, params: Array) -> Array:
        """The responses less their expected values, (d, n)."""
        return self.panel.y - self.predict(params, self.panel, "mean")

    def predict(self, params: Array, panel: Panel, which: str) -> Array:
        """Return (d, n) values or, for ``which="prob"``, (d, levels, n)."""
        raise NotImplementedError(
            "User-written terms define no distribution to predict from. Compute "
            "predictions from params, or give a Family subclass a predict method."
        )

    def check_changed_covariates(self, which: str) -> None:
        """Refuse a prediction that needs more than the columns of the design."""
        return None

    def variance(self, params: Array) -> Array:
        """The variance of each of the `residuals`, (d, n) or (d, 1)."""
        raise NotImplementedError(
            "User-written terms define no variance. Use resid, or compute it from params."
        )

    def pearson_residuals(self, params: Array) -> Array:
        """The `residuals` in standard deviations; zero where a response is certain."""
        variance = np.maximum(self.variance(params), np.finfo(float).tiny)
        return self.residuals(params) / np.sqrt(variance)

    def mean_scale(self, params: Array) -> float:
        """The scale, averaged over the responses; 1 in a family without one."""
        return 1.0

    def prediction_range(self, which: str) -> tuple[Array | float, Array | float]:
        """The limits of a prediction, as numbers or as (d, 1) arrays."""
        return -np.inf, np.inf

    def joint(self, params: Array, panel: Panel, a: int, b: int) -> Array:
        """Return the probabilities of a pair's levels, (levels, levels, n)."""
        raise ValueError(
            "Joint probabilities need ordinal or binary responses with pair terms, or Ising."
        )

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        """Draw every response of every unit, (d, n)."""
        raise NotImplementedError(
            "User-written terms define no distribution to draw from. Give a Family "
            "subclass a simulate method."
        )

    def model_scores(self, params: Array, with_margins: bool = False) -> ModelScores:
        """Without replicates, the terms' scores under the model.

        `with_margins` adds a last term, which has the margin of every row.
        """
        raise NotImplementedError

    def correlation(self, params: Array, panel: Panel) -> Array:
        """Between `panel`'s responses, or its rows; NaN for a pair without a parameter."""
        raise ValueError(
            "This model estimates no correlations. Use Gaussian, Ordinal or Copula "
            "with terms='pairwise'."
        )

    def remoteness(self, params: Array, terms: Array) -> Array | None:
        """Rank these pair terms from near to far; None if no such order makes them alike."""
        return None

    def latent_ranges(self, params: Array) -> tuple[Array, Array]:
        """The (d, n) lower and upper limits of the responses, on the normal scale."""
        raise NotImplementedError
