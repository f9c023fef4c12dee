"""The options that arrange rows of one response, checked and turned into terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import check_count, check_option, listing, warn
from .._data.assembly.assemble import Dataset, Source
from .._data.assembly.sample_weights import vary_within_units
from .._data.panel import Panel
from .._families.base import Distribution
from .._kernels.with_effects import residual_level
from .._terms.base import MARGINAL, SEQUENTIAL, WITH_PAIRS
from .._terms.pairing import has_bands, typical_spacing
from .._terms.rows import TermClasses, design_class, row_terms
from ..exceptions import DataWarning
from .time_units import read_reach


@dataclass(frozen=True)
class TermOptions:
    """The model's arguments that say which terms there are."""

    terms: Any
    max_lag: Any
    max_distance: float | None
    neighbors: int | None
    size_weights: bool | None

    def __post_init__(self) -> None:
        check_option("size_weights", self.size_weights, (None, True, False))
        if self.neighbors is not None:
            check_count("neighbors", self.neighbors)
        of_pairs = [name for name in self.thinning if name != "neighbors"]
        of_pairs += ["size_weights"] * bool(self.size_weights)
        if self.is_sequential and of_pairs:
            raise ValueError(
                f"{of_pairs[0]} applies to pairs, and not to terms='sequential'. To "
                "condition on fewer responses, give neighbors=."
            )

    @property
    def is_sequential(self) -> bool:
        return isinstance(self.terms, str) and self.terms == SEQUENTIAL

    @property
    def ties_rows(self) -> bool:
        """Whether the terms need the correlations of rows."""
        return self.asks_for_pairs or self.is_sequential

    @property
    def relates_responses(self) -> bool:
        return isinstance(self.terms, str) and self.terms != MARGINAL

    @property
    def asks_for_pairs(self) -> bool:
        return isinstance(self.terms, str) and self.terms in WITH_PAIRS

    def thins_in_time(self, panel: Panel) -> bool:
        """Whether the times decide which pairs there are."""
        by_distance = self.max_distance is not None and panel.groups.is_in_time
        return self.max_lag is not None or by_distance

    @property
    def thinning(self) -> list[str]:
        """The names of the arguments that were given to thin the pairs."""
        names = "max_lag", "max_distance", "neighbors"
        return [name for name in names if getattr(self, name) is not None]


def are_rows(source: Source, family: Distribution, options: TermOptions) -> bool:
    """Whether the data are rows of one response. Refuse a call that is half of each."""
    extras = source.extras
    has_one_response = source.responses.shape[1] == 1 and extras.time is None
    given = {"coords": extras.coords, "neighbors": options.neighbors}
    asked = [f"{name}=" for name, value in given.items() if value is not None]
    suits_responses = options.is_sequential and extras.coords is None
    if asked and not (has_one_response or suits_responses):
        raise ValueError(
            f"{asked[0]} is for rows of one response, without time=. "
            "Give the times as coords= or, for named responses, thin the pairs with "
            "max_lag= or max_distance=."
        )
    if asked and not family.takes_rows:
        raise ValueError(
            f"{asked[0]} needs one of Gaussian, Ordinal, a GLM family or a Copula with one "
            f"margin, not {family!r}."
        )
    if not (has_one_response and family.takes_rows):
        return False
    if extras.groups is None:
        if not asked and extras.levels is None and extras.ids is None:
            return False
        _check_unreplicated(source, family, options)
    elif not (asked or options.ties_rows):
        return False
    _check_options(source, options)
    return True


def _check_unreplicated(
    source: Source, family: Distribution, options: TermOptions
) -> None:
    """Refuse what one series, field or crossed design cannot determine."""
    extras = source.extras
    if extras.coords is None and extras.levels is None and extras.ids is None:
        raise ValueError(
            "neighbors= needs groups=, the column of independent groups, or coords= for "
            "one series or field."
        )
    if fault := _fault_without_groups(source, family, options):
        raise ValueError(f"Without groups=, {fault}.")
    assert family.kernel is not None
    family.kernel._check_one_group()


def _fault_without_groups(
    source: Source, family: Distribution, options: TermOptions
) -> str | None:
    extras = source.extras
    parts = family.kernel._leaves if family.kernel else []
    are_crossed = all(own._reading.levels for own in parts)
    if not options.ties_rows:
        return (
            "the standard errors come from the fitted correlations, so give "
            "terms='pairwise' or, for Gaussian responses, 'sequential'"
        )
    if extras.clusters is not None:
        return (
            "there are no independent units for clusters= to hold. If the clusters are "
            "independent, give them as groups="
        )
    if extras.sample is not None:
        return "there are no independent units for strata= or fpc= to describe"
    if extras.sample_weights is not None:
        return "a pair of rows has no one sampling weight, so leave sample_weights= out"
    if source.unit_covariates is not None:
        return (
            "the correlation cannot depend on covariates, which belong to a whole group"
        )
    if not family.copula.is_normal:
        return (
            "a t copula cannot be estimated, as all rows share its one random scale. "
            "Leave df= out"
        )
    if are_crossed and extras.coords is not None:
        return "RandomIntercepts pairs rows by their levels alone, so leave coords= out"
    if are_crossed and options.is_sequential and options.neighbors is not None:
        return "crossed rows have no nearest ones to be given. Use terms='pairwise'"
    if options.size_weights and not are_crossed and extras.ids is None:
        return "size_weights has no sizes to go by, so leave it out"
    return None


def _check_options(source: Source, options: TermOptions) -> None:
    if not options.ties_rows:
        if not (isinstance(options.terms, str) and options.terms == MARGINAL):
            kinds = listing([MARGINAL, *WITH_PAIRS, SEQUENTIAL])
            raise ValueError(
                f"Rows of one response take terms={kinds}. To drop some classes of terms, "
                "give them weights of 0."
            )
        if given := options.thinning or ["size_weights"] * bool(options.size_weights):
            raise ValueError(
                f"{given[0]} applies to pairs, so it needs terms={listing(WITH_PAIRS)}."
            )
    _refuse_copies(source)


def _refuse_copies(source: Source) -> None:
    if source.extras.freq_weights is not None:
        raise ValueError(
            "With rows of one response, freq_weights could count rows or whole groups. Repeat the "
            "rows that they stand for or, for counts of successes, give trials=."
        )


def check_beside_effects(source: Source, panel: Panel, has_correlation: bool) -> None:
    """Refuse the options that rows with random effects, or crossed ones, cannot have."""
    _refuse_copies(source)
    extras = source.extras
    for_groups = {
        "clusters=": extras.clusters,
        "strata= or fpc=": extras.sample,
        "sample_weights=": extras.sample_weights,
        "coords=": None if has_correlation else extras.coords,
    }
    given = [name for name, value in for_groups.items() if value is not None]
    if given and not panel.has_replicates:
        raise ValueError(
            f"The random effects are crossed, so there are no independent groups for "
            f"{given[0]} to describe. Leave it out or, if they are crossed only within "
            "larger groups, give those as groups=."
        )


def terms_of_rows(
    dataset: Dataset, family: Distribution, options: TermOptions, memory_limit: float
) -> TermClasses:
    panel = dataset.panel
    if panel.specific.any():
        raise ValueError(
            "specific= gives each response its own coefficients, and rows have one "
            "response. Write an interaction in the formula."
        )
    groups = panel.row_groups
    has_sizes = groups.has_sizes
    size_weights = (
        has_sizes and options.size_weights is not False and not options.is_sequential
    )
    is_for_dropout = False
    if options.ties_rows:
        if family.kernel is not None:
            family.kernel._check_rows(_as_correlated(panel), dataset.layout.units)
        is_for_dropout = _weights_vary(panel)
    if is_for_dropout and size_weights:
        warn(
            "sample_weights vary within a group, as those for dropout do. A group's size "
            "then depends on its responses, and weighting by it brings the bias back. Give "
            "size_weights=False.",
            DataWarning,
        )
    neighbors = options.neighbors and int(options.neighbors)
    if options.is_sequential and (neighbors or 0) >= groups.sizes.max() - 1:
        neighbors = None
    design = design_class(options.terms, groups)(
        terms=options.terms,
        neighbors=neighbors,
        reach=_reach(panel, options),
        # One field has no use for it, and the search would take time.
        spacing=typical_spacing(groups) if has_sizes or groups.is_in_time else 1.0,
        uses_sizes=size_weights or (has_sizes and not is_for_dropout),
    )
    return row_terms(panel, design, size_weights, memory_limit)


def _as_correlated(panel: Panel) -> Panel:
    """Beside random effects, the groups of the correlation may be those of a lower level."""
    level = None if panel.effects is None else residual_level(panel)
    if level is None:
        return panel
    groups = panel.row_groups
    return replace(panel, groups=replace(groups, group=groups.level_codes(level)))


def _weights_vary(panel: Panel) -> bool:
    """Whether sampling weights vary within a group, which only rows in time allow."""
    if not vary_within_units(panel):
        return False
    if not panel.row_groups.is_in_time:
        raise ValueError(
            "sample_weights vary within a group, so a pair of rows has no one weight. Give "
            "each group one weight, or use terms='marginal'. For dropout, give the times "
            "as coords=, and a pair takes the weight of its later row."
        )
    return True


def _limits(panel: Panel, options: TermOptions) -> tuple[float, ...] | None:
    """Return a distance for each space. ``max_lag`` is for the time, and the other for the rest."""
    groups = panel.row_groups
    assert groups.geometry is not None
    spaces, located = groups.geometry.spaces, groups.geometry.located
    times = [own for own in located if own.is_time]
    times = times or [own for own in located if len(own.columns) == 1]
    if options.max_lag is not None and len(times) != 1:
        raise ValueError(
            "max_lag needs one column of times that a part of the correlation reads by "
            "itself, as AR1(on='day') does. Use max_distance= or neighbors=."
        )
    others = [own for own in located if own not in times or len(times) > 1]
    others = others or [own for own in spaces if own.relation] or times
    limits = dict.fromkeys(spaces, np.inf)
    for name, limited in ("max_lag", times), ("max_distance", others):
        for space in limited if getattr(options, name) is not None else []:
            own = panel if space.relation else panel.on(groups.names_of(space))
            limits[space] = min(
                limits[space], read_reach(name, getattr(options, name), own)
            )
    return tuple(limits.values()) if min(limits.values()) < np.inf else None


def _reach(panel: Panel, options: TermOptions) -> float | tuple[float, ...] | None:
    if has_bands(panel.row_groups):
        return _limits(panel, options)
    n_axes = panel.row_groups.n_axes
    limits = []
    if options.max_lag is not None:
        if n_axes != 1:
            raise ValueError(
                "max_lag needs one column of times as coords=. For several coordinates "
                "use max_distance=, and without any, neighbors=."
            )
        limits.append(read_reach("max_lag", options.max_lag, panel))
    if options.max_distance is not None:
        if not n_axes:
            raise ValueError(
                "max_distance needs coords=. Without them, use neighbors=."
            )
        limits.append(read_reach("max_distance", options.max_distance, panel))
    return float(np.min(limits)) if limits else None
