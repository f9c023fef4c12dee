"""A family and a choice of terms, joined to data and checked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families as sm

from ._checks import check_memory, check_option, check_positive, listing, warn
from ._typing import Array
from .correlations import Matern
from .data import checks, columns
from .data.assemble import Dataset, Source, assemble
from .data.distances import Distances, Euclidean
from .data.panel import Panel
from .exceptions import DataWarning
from .families import Family, Gaussian, glm
from .families.structures import ordered_times
from .families.user import TermListLikelihood
from .likelihood.base import Likelihood
from .terms import (
    CONDITIONAL,
    MARGINAL,
    TERM_OPTIONS,
    WITH_PAIRS,
    Term,
    TermSet,
    build_terms,
    check_term_memory,
    read_weights,
    unseen_pairs,
    user_terms,
)


class WrittenTerms(Family):
    """Presents a list of `Term` objects as a family."""

    def __init__(self, terms: list[Term], names: Any, start: Any) -> None:
        self.terms, self.names, self.start = terms, names, start

    def __repr__(self) -> str:
        return "User-written terms"

    def _bind(self, panel: Panel, terms: TermSet) -> Likelihood:
        return TermListLikelihood(panel, terms, self.terms, self.names, self.start)


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything that defines a model."""

    dataset: Dataset
    family: Family
    terms: TermSet
    weights: Array
    memory_limit: float
    formula: str | None = None
    columns: tuple[Any, Any] = (None, None)  # names of the groups and time columns
    # For offset and exposure: None if unused, else column names or True for values.
    offset_columns: tuple[Any, Any] = (None, None)
    start: Array | None = None
    n_removed: int = 0  # the rows that the panel had before remove_data

    def bind(self, panel: Panel) -> Likelihood:
        return self.family._bind(panel, self.terms)

    def without_formula(self) -> "Specification":
        """For workers, which then need neither patsy nor the formula's functions."""
        return replace(self, dataset=None)  # type: ignore[arg-type]

    def without_data(self) -> "Specification":
        dataset = self.dataset
        panel = replace(dataset.panel, cluster=None).take(np.arange(0))
        layout = dataset.layout.take(np.zeros(dataset.panel.n_rows, bool))
        return replace(
            self,
            dataset=replace(dataset, panel=panel, layout=layout),
            n_removed=self.n_removed or dataset.panel.n_rows,
        )


def read_family(family: Any, terms: Any, param_names: Any, start_params: Any) -> Family:
    written = (
        [isinstance(t, Term) for t in terms] if isinstance(terms, list | tuple) else []
    )
    if any(written):
        if not all(written) or family is not None:
            raise ValueError(
                "A list of Term objects stands alone: it cannot be mixed with a family "
                "or with built-in terms."
            )
        if param_names is None or start_params is None:
            raise ValueError("User-written terms need param_names= and start_params=.")
        return WrittenTerms(list(terms), param_names, start_params)
    if param_names is not None:
        raise ValueError("param_names is only for a list of Term objects in terms=.")
    if family is None:
        return Gaussian()
    if isinstance(family, glm.SUPPORTED):
        return glm.GLM(family)
    if not isinstance(family, Family):
        is_class = isinstance(family, type) and issubclass(family, Family | sm.Family)
        remedy = (
            "add the parentheses"
            if is_class
            else (
                "use families.Gaussian(), Ordinal(), Ising(), a Family subclass or a "
                "statsmodels GLM family"
            )
        )
        raise TypeError(f"family={family!r} is not an instance of a family; {remedy}.")
    return family


def specify(
    source: Source,
    family: Family,
    *,
    terms: Any,
    weights: Any,
    missing: str,
    max_lag: float | None,
    max_distance: float | None,
    has_exposure: bool,
    memory_limit: float,
) -> Specification:
    if not (isinstance(memory_limit, float) and memory_limit == np.inf):
        memory_limit = check_positive("memory_limit", memory_limit)
    if has_exposure and not (isinstance(family, glm.GLM) and family.has_log_link):
        raise ValueError(
            "exposure needs a GLM family with a log link; use offset instead."
        )
    is_binomial = isinstance(family, glm.GLM) and isinstance(family.family, sm.Binomial)
    if source.extras.trials is not None and not is_binomial:
        raise ValueError("trials= needs family=sm.families.Binomial().")
    if isinstance(terms, str):
        check_option("terms", terms, TERM_OPTIONS)
        for kind in terms.split("+"):
            _check_kind(family, kind, f"terms={terms!r}")
        if terms in WITH_PAIRS and max_lag is None and max_distance is None:
            d = source.responses.shape[1]
            check_term_memory(d * (d - 1) / 2, memory_limit)
    dataset = assemble(
        source, family._encode, missing, family._absorbs_intercept, memory_limit
    )
    panel = dataset.panel
    checks.check_units(panel)
    if isinstance(family, WrittenTerms):
        if max_lag is not None or max_distance is not None:
            raise ValueError(
                "max_lag and max_distance do not apply to user-written terms."
            )
        term_set = user_terms(family.terms)
    else:
        nearby = _nearby(panel, family, max_lag, max_distance)
        term_set = build_terms(terms, panel.responses, nearby, memory_limit)
        for kind, m in zip(*np.unique(term_set.kind, return_index=True)):
            _check_kind(family, kind, f"the term {term_set.names[m]!r}")
        term_set = _without_unseen(
            term_set, panel, family, listed=not isinstance(terms, str)
        )
    on_a_graph = getattr(family, "neighbors", None) is not None
    if family._built_in and CONDITIONAL in term_set.kind and not on_a_graph:
        check_memory(
            20 * panel.n_responses**2,
            memory_limit,
            f"Conditioning on all of {panel.n_responses:,} responses",
            "Use near pairs, give Ising its neighbors=",
        )
    family._check(panel, term_set)
    if entries := family._entries(panel):
        time = source.extras.time
        is_declared = time is not None and columns.is_ordered(time)
        entries.check_order(panel.responses, dataset.layout, is_declared)
    dataset = _counted_units(dataset, family, term_set)
    checks.check_units(dataset.panel)
    if family._built_in:
        checks.check_rank(dataset.panel, family._absorbs_intercept)
        checks.check_variation(dataset.panel, family._needs_variation)
        checks.check_copies(dataset.panel)
    values = (
        np.ones(len(term_set))
        if weights is None
        else read_weights(weights, term_set.names)
    )
    return Specification(dataset, family, term_set, values, memory_limit)


def _check_kind(family: Family, kind: str, what: str) -> None:
    if kind not in family.kinds:
        raise ValueError(
            f"The family {family!r} has no {kind} terms, so {what} cannot be used. It "
            f"supports terms={listing(family.kinds)}."
        )


def _nearby(
    panel: Panel, family: Family, max_lag: float | None, max_distance: float | None
) -> list[tuple[Distances, float, str]]:
    nearby = []
    if max_distance is not None:
        correlation = getattr(family, "correlation", None)
        if not isinstance(correlation, Matern):
            raise ValueError(
                "max_distance needs coordinates: give the family correlation="
                "correlations.Exponential(coords) or Matern(coords, nu)."
            )
        sites = correlation._sites.distances(panel.responses, panel.times is not None)
        nearby.append((sites, max_distance, "max_distance"))
    if max_lag is not None:
        lags = Euclidean(ordered_times(panel, "max_lag")[:, None])
        nearby.append((lags, max_lag, "max_lag"))
    return nearby


def _without_unseen(
    terms: TermSet, panel: Panel, family: Family, listed: bool
) -> TermSet:
    unseen = unseen_pairs(terms, panel.observed)
    if not unseen.size:
        return terms
    message = (
        f"The responses of the term {listing(terms.names[m] for m in unseen)} are never "
        "observed together"
    )
    own_parameter = getattr(family, "correlation", None) == "unstructured"
    if listed or own_parameter or len(unseen) == np.sum(terms.kind != MARGINAL):
        raise ValueError(
            f"{message}, so nothing estimates their dependence. List the pairs to use "
            "in terms=, or choose a structured correlation."
        )
    warn(f"{message}; such terms are left out.", DataWarning)
    return terms.take(np.setdiff1d(np.arange(len(terms)), unseen))


def _counted_units(dataset: Dataset, family: Family, terms: TermSet) -> Dataset:
    """Drop the units that no term can use, so that nobs is true."""
    panel = dataset.panel
    if len(terms.of_kind(MARGINAL)) == panel.n_responses or panel.observed.all():
        return dataset
    counted = family._bind(panel, terms).units_in(np.ones(len(terms), bool))
    if counted.all():
        return dataset
    if not counted.any():
        raise ValueError(
            f"No unit has all the responses that the term {terms.names[0]!r} needs. Use "
            "pairwise or marginal terms."
        )
    layout = dataset.layout.take(counted)
    dropped = dataset.n_dropped + len(dataset.layout.index) - len(layout.index)
    return replace(
        dataset,
        panel=panel.take(np.flatnonzero(counted)).without_unused_levels(),
        layout=layout,
        n_dropped=dropped,
    )


def check_likelihood(likelihood: Likelihood, memory_limit: float) -> None:
    """Refuse parameters that are absent, ambiguous, uninformed or too many."""
    names = pd.Index(likelihood.parameters.names)
    if not len(names):
        raise ValueError("The model has no parameters to estimate.")
    if names.has_duplicates:
        raise ValueError(
            f"Two parameters would both be named {listing(names[names.duplicated()])}. "
            "Rename the column or parameter."
        )
    width = max(block.index.shape[1] for block in likelihood.blocks)
    check_memory(
        len(likelihood.terms) * width**2 * 5
        + min(len(names), likelihood.panel.n_rows) * len(names)
        + 2 * len(names) * likelihood.panel.n_rows,
        memory_limit,
        f"Fitting {len(likelihood.terms):,} terms with {len(names):,} parameters",
        "Use fewer responses or terms, a structured correlation, or freq_weights for "
        "repeated rows",
    )
    untouched = np.setdiff1d(np.arange(len(names)), likelihood.index)
    if untouched.size:
        raise ValueError(
            f"No term informs the parameter {listing(names[untouched])}. Remove its "
            "response from the model, or add a term that uses it."
        )
