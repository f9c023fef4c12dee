"""A family and a choice of terms, joined to data and checked."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_memory, check_memory_limit, check_option, listing, warn
from .._data import overlap
from .._data.assembly import checks
from .._data.assembly.assemble import AsRows, Dataset, Source, assemble
from .._data.assembly.long import FOR_OWN_TIMES
from .._data.assembly.sample_weights import normalized
from .._data.copies import check_copied_rows
from .._data.distances import Distances, Euclidean
from .._data.geometry.lags import ordered_times
from .._data.panel import Panel
from .._data.tables import columns
from .._families.base import Distribution
from .._families.effects import EffectsDistribution, OutcomesDistribution, with_effects
from .._likelihood.base import Likelihood
from .._terms.base import (
    CONDITIONAL,
    JOINT,
    MARGINAL,
    PAIR_CONDITIONAL,
    PAIRWISE,
    SEQUENTIAL,
    TERM_OPTIONS,
    USER,
    WITH_PAIRS,
    Terms,
    build_terms,
    check_term_memory,
    read_weights,
)
from .._terms.sequential import sequential_terms
from .._typing import Array
from ..exceptions import DataWarning
from .effects import check_request, with_terms_of_effects
from .layout_advice import layout_advice
from .margins import refuse_terms_without_intervals, with_margins
from .metric import with_metric
from .outcomes import with_terms_of_outcomes
from .problem import Specification
from .rows import TermOptions, are_rows, terms_of_rows
from .time_units import read_reach, with_time_unit

_FLOATS_PER_CONDITIONED_PAIR = 20
_DENSE_MATRICES = 4
_LEFT_OUT_NAMED = 20


def specify(
    source: Source,
    family: Distribution,
    options: TermOptions,
    *,
    weights: Any,
    missing: str,
    has_exposure: bool,
    has_constraints: bool,
    memory_limit: float,
) -> tuple[Specification, Dataset]:
    """Assemble the data and list the terms, refusing what the family cannot fit."""
    memory_limit = check_memory_limit(memory_limit)
    if has_exposure and not family.takes_exposure:
        raise ValueError(
            "exposure needs a GLM family with a log link, for every response; use offset instead."
        )
    if source.extras.trials is not None and not family.takes_trials:
        raise ValueError("trials= needs family=sm.families.Binomial().")
    if source.effects is None:
        options = _checked_terms(source, family, options, memory_limit)
    else:
        family = with_effects(family, source.responses.shape[1])
        check_request(source, family, options)
    readings = family.kernel._readings if family.kernel else ()

    def read(as_rows: AsRows | None = None) -> Dataset:
        absorbs = family.absorbs_intercept
        found = assemble(source, family.encode, missing, absorbs, memory_limit, as_rows)
        return replace(found, panel=with_margins(found.panel, family, options))

    if isinstance(family, OutcomesDistribution):
        dataset = read(AsRows(by_level=False))
        dataset, term_set = with_terms_of_outcomes(
            source, dataset, family, options, memory_limit
        )
    elif isinstance(family, EffectsDistribution):
        dataset = read(AsRows(options.neighbors is not None, readings))
        dataset, term_set = with_terms_of_effects(
            source, dataset, family, options, memory_limit
        )
    elif are_rows(source, family, options):
        # A row's few neighbours must include some with its own levels.
        in_groups = source.extras.groups is not None
        dataset = read(AsRows(in_groups and options.neighbors is not None, readings))
        checks.check_units(dataset.panel)
        dataset, term_set = _with_terms_of_rows(
            dataset, family, options, memory_limit, has_constraints
        )
    else:
        dataset = read()
        checks.check_units(dataset.panel)
        if weights is None and not _names_responses(family, options):
            dataset = _without_constant_responses(dataset, family)
        dataset, term_set = _with_terms_of_responses(
            source, dataset, family, options, memory_limit
        )
    panel = normalized(dataset.panel)
    checks.check_units(panel)
    if family.has_linear_predictor:
        checks.check_rank(panel, family.absorbs_intercept, dataset.empty_cells)
        if not has_constraints:  # which may identify the effects
            checks.check_time_effects(panel)
        checks.check_variation(panel, family.must_vary(panel), dataset.layout.is_long)
        checks.check_copies(panel)
    values = (
        np.ones(len(term_set))
        if weights is None
        else read_weights(weights, term_set.names)
    )
    spec = Specification(family, term_set, values, memory_limit)
    dataset = replace(dataset, panel=panel)
    return spec, with_time_unit(
        dataset, family, term_set, source.extras, options.thins_in_time(panel)
    )


def _checked_terms(
    source: Source, family: Distribution, options: TermOptions, memory_limit: float
) -> TermOptions:
    """For a model without random effects, whose default is marginal terms."""
    terms = MARGINAL if options.terms is None else options.terms
    if isinstance(terms, str):
        if terms == JOINT:
            raise ValueError(
                "terms='joint' needs random effects in the formula, as in 'y ~ x + (1 | id)'. "
                "Without them, a Gaussian model's full likelihood is terms='sequential'."
            )
        check_option("terms", terms, TERM_OPTIONS)
        for kind in terms.split("+"):
            _check_kind(family, kind, f"terms={terms!r}")
        if options.asks_for_pairs and not options.thinning:
            d = source.responses.shape[1]
            check_term_memory(d * (d - 1) / 2, memory_limit)
    return replace(options, terms=terms)


def _names_responses(family: Distribution, options: TermOptions) -> bool:
    """Whether the terms, the margins or the correlations list the responses."""
    kernel = family.kernel
    return (
        not (family.has_linear_predictor and isinstance(options.terms, str))
        or family.differs_by_response
        or MARGINAL not in family.kinds
        or (kernel is not None and kernel._names_responses)
    )


def _without_constant_responses(dataset: Dataset, family: Distribution) -> Dataset:
    """Leave out the columns that never vary, if they would need a parameter of their own.

    Under a shared intercept, an event that no unit had does say how rare events are.
    """
    panel = dataset.panel
    has_own_intercept = (panel.x[:, panel.specific] == 1).all(axis=(0, 2)).any()
    is_left_out = panel.is_constant & (family.must_vary(panel) | has_own_intercept)
    is_left_out &= panel.is_ordinal | (panel.n_observed >= checks.ENOUGH_TO_BE_CONSTANT)
    if dataset.layout.is_long or is_left_out.all() or not is_left_out.any():
        return dataset
    names = [panel.responses[j] for j in np.flatnonzero(is_left_out)]
    remark = (
        f"The response {listing(names, _LEFT_OUT_NAMED)} is constant in the rows used, so "
        "it is left out."
    )
    warn(remark, DataWarning)
    panel = panel.of_responses(np.flatnonzero(~is_left_out))
    remarks = [*dataset.remarks, remark]
    dataset = replace(dataset, panel=panel, remarks=remarks, left_out=names)
    has_response = panel.observed.sum(axis=0) > 0
    return dataset if has_response.all() else dataset.of_units(has_response)


def _with_terms_of_rows(
    dataset: Dataset,
    family: Distribution,
    options: TermOptions,
    memory_limit: float,
    has_constraints: bool,
) -> tuple[Dataset, Terms]:
    if options.ties_rows:
        dataset = with_metric(dataset, family, options.neighbors)
    panel = dataset.panel
    kernel = family.kernel
    terms = terms_of_rows(dataset, family, options, memory_limit)
    family.check(panel, terms)
    family.check_rows()
    if kernel is not None and kernel._has_nugget and options.ties_rows:
        # A constraint may hold the nugget away from zero.
        is_unbounded = family.bind(panel, terms).unbounded_at_boundary
        check_copied_rows(
            panel, dataset.layout.units, is_unbounded and not has_constraints
        )
    remarks = kernel._remarks(panel) if kernel else []
    return replace(dataset, remarks=dataset.remarks + remarks), terms


def _with_terms_of_responses(
    source: Source,
    dataset: Dataset,
    family: Distribution,
    options: TermOptions,
    memory_limit: float,
) -> tuple[Dataset, Terms]:
    panel = family.arrange(dataset.panel, dataset.layout.is_long)
    time = source.extras.time
    if time is not None and panel.n_responses == 1 and options.relates_responses:
        raise ValueError(
            f"{time.name!r} has only the value {panel.responses[0]} in the rows used, so "
            f"there is one visit, and terms={options.terms!r} has no second one to relate "
            "it to. Use terms='marginal', or check subset and the missing values."
        )
    terms = _terms(options, panel, family, memory_limit)
    if options.size_weights:
        terms = _with_size_weights(terms, panel)
    if family.conditions_on_all_responses and CONDITIONAL in terms.kind:
        check_memory(
            _FLOATS_PER_CONDITIONED_PAIR * panel.n_responses**2,
            memory_limit,
            f"Conditioning on all of {panel.n_responses:,} responses",
            "Use near pairs, give Ising its neighbors=",
        )
    refuse_terms_without_intervals(panel, terms.kind)
    family.check(panel, terms)
    _check_weighted_terms(panel, terms)
    if entries := family.entries(panel):
        is_declared = time is not None and columns.is_ordered(time)
        entries.check_order(panel.responses, dataset.layout, is_declared)
    dataset = _counted_units(replace(dataset, panel=panel), family, terms)
    remarks = dataset.remarks + layout_advice(dataset, family, terms)
    return replace(dataset, remarks=remarks), terms


def _with_size_weights(terms: Terms, panel: Panel) -> Terms:
    if not terms.of_kind(PAIRWISE, PAIR_CONDITIONAL).size:
        raise ValueError(
            f"size_weights applies to pairs, so it needs terms={listing(WITH_PAIRS)}."
        )
    if panel.weights_vary:
        raise ValueError(
            "The weights vary within a unit, as those for dropout do. A unit's size then "
            "depends on its responses, and size_weights would bring the bias back."
        )
    return replace(terms, size_weights=True)


def _terms(
    options: TermOptions, panel: Panel, family: Distribution, memory_limit: float
) -> Terms:
    terms = options.terms
    if options.size_weights and family.kernel is None:
        raise ValueError(
            "size_weights applies to the pairs of Gaussian, Ordinal and Copula families."
        )
    own = family.own_terms()
    if own is not None:
        if options.thinning:
            raise ValueError(
                "max_lag and max_distance do not apply to user-written terms."
            )
        return own
    if options.relates_responses and panel.n_responses < 2:
        raise ValueError(
            f"terms={terms!r} needs at least two responses. List several on the left "
            "side or, for long data, give groups=, with time= or coords= if the rows "
            "have times."
        )
    if options.is_sequential:
        assert family.kernel is not None
        sites = family.kernel._distances(panel)
        return sequential_terms(panel, options.neighbors, sites, memory_limit)
    nearby = _nearby(panel, family, options.max_lag, options.max_distance)
    term_set = build_terms(terms, panel.responses, nearby, memory_limit)
    for kind, m in zip(*np.unique(term_set.kind, return_index=True)):
        _check_kind(family, kind, f"the term {term_set.names[m]!r}")
    return _without_uninformative_pairs(
        term_set, panel, family, listed=not isinstance(terms, str)
    )


def _check_kind(family: Distribution, kind: str, what: str) -> None:
    if kind == SEQUENTIAL and kind not in family.kinds:
        raise ValueError(
            f"terms='sequential' needs family=families.Gaussian(), not {family!r}. To allow "
            "for dropout with other responses, use marginal or pairwise terms with "
            "dropout=, such as dropout='~ previous * arm'."
        )
    if kind not in family.kinds:
        raise ValueError(
            f"The family {family!r} has no {kind} terms, so {what} cannot be used. It "
            f"supports terms={listing(family.kinds)}.{family.for_pairs}"
        )


def _nearby(
    panel: Panel,
    family: Distribution,
    max_lag: float | None,
    max_distance: float | None,
) -> list[tuple[Distances, float, str]]:
    """Return the distances, the limit and the name of each argument that thins pairs."""
    nearby = []
    if max_distance is not None:
        sites = None if family.kernel is None else family.kernel._distances(panel)
        if sites is None:
            raise ValueError(
                "max_distance needs coordinates: give the family correlation="
                "correlations.Exponential(coords) or Matern(coords, nu)."
            )
        nearby.append((sites, max_distance, "max_distance"))
    if max_lag is not None:
        lags = Euclidean(ordered_times(panel, "max_lag")[:, None])
        nearby.append((lags, read_reach("max_lag", max_lag, panel), "max_lag"))
    return nearby


def _without_uninformative_pairs(
    terms: Terms, panel: Panel, family: Distribution, listed: bool
) -> Terms:
    """Leave out, or refuse, the pairs that say nothing about their dependence."""
    pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
    if not pairs.size or panel.observed.all():
        return terms
    a = terms.first[pairs]
    b = terms.second[pairs]
    own_parameter = family.kernel is not None and family.kernel._has_pair_parameters
    unseen = pairs[:0]
    if not panel.observed.all(axis=0).any():
        unseen = pairs[overlap.units_with_both(panel, a, b) == 0]
    if unseen.size:
        _report_pairs(
            f"The responses of the term {listing(terms.names[m] for m in unseen)} are "
            "never observed together",
            is_fatal=listed or own_parameter or len(unseen) == len(pairs),
        )
    one_sided = overlap.are_one_sided(panel, a, b)
    if one_sided.any() and own_parameter:
        _report_pairs(
            _describe_one_sided(terms, pairs[one_sided]),
            is_fatal=listed or bool(one_sided.all()),
        )
        return terms.take(np.delete(np.arange(len(terms)), pairs[one_sided]))
    routed = pairs[one_sided][overlap.look_routed(panel, a[one_sided], b[one_sided])]
    if routed.size:
        warn(
            f"{_describe_one_sided(terms, routed)}. The gaps are then not completely at "
            "random, and the correlations are biased. Merge the filter question with its "
            "follow-up, or fit the units who were asked both.",
            DataWarning,
        )
    return (
        terms.take(np.delete(np.arange(len(terms)), unseen)) if unseen.size else terms
    )


def _describe_one_sided(terms: Terms, pairs: Array) -> str:
    return (
        f"In the term {listing(terms.names[m] for m in pairs)}, one response is constant "
        "wherever the other is observed, as under skip logic"
    )


def _report_pairs(fault: str, is_fatal: bool) -> None:
    if is_fatal:
        raise ValueError(
            f"{fault}, so nothing estimates their dependence. List the pairs to use "
            f"in terms=, or choose a structured correlation. {FOR_OWN_TIMES}."
        )
    warn(f"{fault}; such terms are left out.", DataWarning)


def _counted_units(dataset: Dataset, family: Distribution, terms: Terms) -> Dataset:
    """Drop the units that no term can use, so that nobs is true."""
    panel = dataset.panel
    if len(terms.of_kind(MARGINAL)) == panel.n_responses or panel.observed.all():
        return dataset
    counted = family.bind(panel, terms).units_in(np.ones(len(terms), bool))
    if counted.all():
        return dataset
    if not counted.any():
        raise ValueError(
            f"No unit has all the responses that the term {terms.names[0]!r} needs. Use "
            "pairwise or marginal terms."
        )
    # A unit that is in no term still informs the model of leaving.
    return dataset.of_units(counted) if panel.dropout is None else dataset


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
    # A factor model's parameters all meet, so its matrices are dense.
    n_dense = len(likelihood.unrestricted.factor_parameters)
    check_memory(
        len(likelihood.terms) * width**2 * 5
        + _DENSE_MATRICES * n_dense**2
        + min(len(names), likelihood.panel.n_rows) * len(names)
        + 2 * len(names) * likelihood.panel.n_rows,
        memory_limit,
        f"Fitting {len(likelihood.terms):,} terms with {len(names):,} parameters",
        "Use fewer responses or terms, a structured correlation, or freq_weights for "
        f"repeated rows. {FOR_OWN_TIMES}",
    )
    likelihood.unrestricted.check(likelihood.map)
    untouched = np.setdiff1d(np.arange(len(names)), likelihood.index)
    if untouched.size:
        raise ValueError(
            f"No term informs the parameter {listing(names[untouched])}. Remove its "
            "response from the model, or add a term that uses it."
        )


def _check_weighted_terms(panel: Panel, terms: Terms) -> None:
    """With weights that vary within a unit, each term must have a latest response."""
    if panel.dropout is not None and USER in terms.kind:
        raise ValueError(
            "dropout= cannot tell which visits a user-written Term needs. Derive a class "
            "from families.Family, whose terms name their responses."
        )
    if not panel.weights_vary or panel.dropout is not None:
        return
    others = np.flatnonzero(
        ~np.isin(terms.kind, [MARGINAL, PAIRWISE, PAIR_CONDITIONAL, SEQUENTIAL])
    )
    if others.size:
        raise ValueError(
            f"sample_weights vary within a unit, so the term {terms.names[others[0]]!r} "
            "has no one weight. Use marginal or pairwise terms, or one weight for each unit."
        )
    if panel.times is None and not terms.has_only_margins:
        raise ValueError(
            "sample_weights vary within a unit, and a pair takes that of its later visit, "
            f"but the order of {listing(panel.responses, 3)} is not known. Make time "
            "numeric, dates or an ordered categorical."
        )
