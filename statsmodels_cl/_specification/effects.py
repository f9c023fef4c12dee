"""Check a formula's random effects against the data and the options, and choose the terms."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from .._checks import check_memory, listing
from .._data.assembly.assemble import Dataset, Source
from .._data.assembly.effects import holds
from .._data.assembly.sample_weights import vary_within_units
from .._data.panel import Panel
from .._families.base import Distribution
from .._families.effects import EffectsDistribution
from .._kernels.with_effects import residual_level
from .._likelihood.effects.laplace import effect_places
from .._likelihood.effects.likelihood import EffectsLikelihood
from .._margins.normal import NormalMargin
from .._numerics import NEGLIGIBLE_SHARE
from .._parallel import fixed_draws
from .._terms.base import (
    JOINT,
    MARGINS_AND_PAIRS,
    PAIRWISE,
    SEQUENTIAL,
    WITH_PAIRS,
    Terms,
)
from .._terms.joint import JointDesign
from .._terms.rows import TermClasses, row_terms
from .metric import with_metric
from .rows import TermOptions, check_beside_effects, terms_of_rows

_MOST_PARTNERS = 40  # with more for the mean row, the default takes no pairs
# With more effects in the smaller of two crossed levels, they may count as loosely tied.
_MOST_TIED = 1000
_LOOSE = 0.01  # the share of a value's ties that the diagonal blocks may leave out
_MOST_CONTINUOUS_PAIRS = 20_000  # crossed ones, each of which is simulated 800 times
_DENSE_COPIES = 6  # of the precision that is left, and of the groups' Hessians
_FLOATS_PER_ROW = 8  # for each parameter and each effect


def check_request(source: Source, family: Distribution, options: TermOptions) -> None:
    """Refuse what does not go with random effects, before the rows are read."""
    if source.extras.time is not None or source.extras.wide_times is not None:
        raise ValueError(
            "Random effects are for long data, with a row for each observation or visit. "
            "Leave time= out, and put the time in the formula."
        )
    if source.dropout is not None:
        raise ValueError(
            "dropout= does not go with random effects. Their terms='joint' is valid under "
            "dropout at random as it is."
        )
    terms = options.terms
    if source.responses.shape[1] > 1:
        return _check_outcome_request(source, options)
    if family.kernel is not None and options.is_sequential:
        return
    if not (
        terms is None or (isinstance(terms, str) and terms in (JOINT, *WITH_PAIRS))
    ):
        raise ValueError(
            f"Random effects take terms={listing([JOINT, *WITH_PAIRS])}, not {terms!r:.60}. "
            "The first is the full likelihood."
        )


def _check_outcome_request(source: Source, options: TermOptions) -> None:
    assert source.effects is not None
    levels = [":".join(own) for own in source.effects.level_columns]
    if len(levels) > 1:
        raise ValueError(
            f"Several outcomes take random effects of one grouping, not of {listing(levels)}. "
            "Keep the lowest, and give a higher one as clusters=."
        )
    given = options.thinning + ["size_weights"] * (options.size_weights is not None)
    if given := given + ["coords"] * (source.extras.coords is not None):
        raise ValueError(
            f"{given[0]} applies to pairs of rows, and not to several outcomes."
        )
    kinds = JOINT, PAIRWISE, MARGINS_AND_PAIRS
    if not (
        options.terms is None
        or (isinstance(options.terms, str) and options.terms in kinds)
    ):
        raise ValueError(
            f"Several outcomes with random effects take terms={listing(kinds)}, not "
            f"{options.terms!r:.60}."
        )


def with_terms_of_effects(
    source: Source,
    dataset: Dataset,
    family: EffectsDistribution,
    options: TermOptions,
    memory_limit: float,
) -> tuple[Dataset, Terms]:
    panel = dataset.panel
    family.check_rows()
    joint = _joint_terms(panel)
    likelihood = family.without_correlation(panel, joint)
    _check_levels(likelihood)
    check_slopes(panel)
    if family.kernel is not None:
        check_beside_effects(source, panel, has_correlation=True)
        return _with_correlation(dataset, family, options, memory_limit)
    of_pairs = options.thinning + ["size_weights"] * (options.size_weights is not None)
    of_pairs += ["coords"] * bool(panel.groups.n_axes)
    if options.terms is None:
        options = replace(
            options, terms=PAIRWISE if of_pairs else _default_terms(likelihood)
        )
    check_beside_effects(source, panel, has_correlation=False)
    if options.terms != JOINT:
        terms = terms_of_rows(dataset, family, options, memory_limit)
        _check_simulated_pairs(likelihood, terms)
    elif of_pairs:
        raise ValueError(f"{of_pairs[0]} applies to pairs, and not to terms='joint'.")
    elif vary_within_units(panel):
        raise ValueError(
            "sample_weights vary within a group, but its whole likelihood has one weight. "
            "For lme4's weights of a binomial response, give trials=."
        )
    else:
        terms = joint
        if likelihood.is_approximate and _is_loose(panel):
            panel = replace(panel, effects=replace(panel.effect_design, is_loose=True))
        _check_joint_memory(panel, likelihood, memory_limit)
    family.check(panel, terms)
    remarks = dataset.remarks + _remarks(family.bind(panel, terms))
    return replace(dataset, panel=panel, remarks=remarks), terms


def _with_correlation(
    dataset: Dataset, family: Distribution, options: TermOptions, memory_limit: float
) -> tuple[Dataset, Terms]:
    """The rows are then one normal vector, whose joint term is a product of sequential ones."""
    if options.terms == JOINT and options.thinning:
        raise ValueError(
            f"{options.thinning[0]} does not apply to terms='joint'. Use 'sequential' or pairs."
        )
    if options.terms in (None, JOINT):
        options = replace(options, terms=SEQUENTIAL)
    dataset = with_metric(dataset, family, options.neighbors)
    panel = dataset.panel
    terms = terms_of_rows(dataset, family, options, memory_limit)
    assert family.kernel is not None
    names = panel.effect_design.level_names
    if (level := residual_level(panel)) is not None:
        where = f"within each {names[level]!r}"
    else:
        where = (
            "within each group" if panel.has_replicates else f"across {listing(names)}"
        )
    remarks = [
        on_levels(panel, is_normal=True),
        f"The residuals are correlated {where}, and the scale is their variance.",
        *family.kernel._remarks(panel),
    ]
    return replace(dataset, remarks=dataset.remarks + remarks), terms


def on_levels(panel: Panel, is_normal: bool) -> str:
    design = panel.effect_design
    counts = zip(design.level_counts, design.level_names)
    levels = ", ".join(f"{count:,} levels of {name!r}" for count, name in counts)
    meaning = "They are marginal too, as the response is normal." * is_normal
    return (
        f"The random effects have {levels}. The coefficients are subject-specific: they "
        f"compare rows that have the same effects. {meaning}".strip()
    )


def _remarks(likelihood: Any) -> list[str]:
    """What the summary says of the effects, and of how they are integrated."""
    design = likelihood.panel.effect_design
    is_normal = isinstance(likelihood.margin.uncensored, NormalMargin)
    if not likelihood.terms.is_joint:
        on_terms = (
            "Pairs take responses to be missing completely at random. terms='joint' also "
            "allows dropout that depends on earlier ones."
        )
    elif likelihood.is_approximate:
        on_terms = (
            "The joint term is Laplace's approximation of the full likelihood"
            f"{', with its determinant from diagonal blocks' * design.is_loose}. With few "
            "rows a level, it draws the estimates towards zero; terms='pairwise' does not."
        )
    else:
        how = "" if likelihood.parts.is_normal else ", by adaptive quadrature"
        on_terms = (
            f"The joint term is the full likelihood{how}, so responses may be missing at "
            "random."
        )
    return [on_levels(likelihood.panel, is_normal), on_terms]


def _joint_terms(panel: Panel) -> TermClasses:
    design = JointDesign(JOINT, None, None, spacing=1.0, uses_sizes=False)
    return row_terms(panel, design, False, np.inf)


def _default_terms(likelihood: EffectsLikelihood) -> str:
    """Pairs have no bias, and Laplace's approximation has little where levels are large."""
    panel = likelihood.panel
    if not (likelihood.is_approximate and panel.has_replicates):
        return JOINT
    sizes = panel.row_groups.sizes
    return PAIRWISE if sizes @ (sizes - 1) <= _MOST_PARTNERS * panel.n_rows else JOINT


def _check_levels(likelihood: EffectsLikelihood) -> None:
    panel = likelihood.panel
    design = panel.effect_design
    names = design.level_names
    for name, count, width in zip(
        names, design.level_counts, np.bincount(design.level)
    ):
        if count == 1:
            raise ValueError(
                f"The grouping {name!r} has one level in the rows used, so its random effect "
                "cannot be told from the mean. Remove it."
            )
        if count * width >= panel.n_rows + likelihood.knows_noise(likelihood.margin):
            raise ValueError(
                f"The {count:,} levels of {name!r} have {count * width:,} random effects, "
                f"and there are only {panel.n_rows:,} rows, so the effects cannot be told "
                "from the rows' own noise. Use fewer effects, or a grouping with more rows."
            )
    codes = panel.row_groups.levels
    for a, b in combinations(range(len(names)), 2):
        common = set(design.names[design.of_level(a)]) & set(
            design.names[design.of_level(b)]
        )
        if common and holds(codes[a], codes[b]) and holds(codes[b], codes[a]):
            raise ValueError(
                f"{names[a]!r} and {names[b]!r} group the rows alike, so their random "
                "effects cannot be told apart. Remove one."
            )


def check_slopes(panel: Panel) -> None:
    design = panel.effect_design
    for level, name in enumerate(design.level_names):
        own = design.of_level(level)
        z = design.z[own]
        names = np.array(design.names[own])
        codes = panel.row_groups.level_codes(level)
        is_fixed = (z == z[:, np.unique(codes, return_index=True)[1][codes]]).all(
            axis=1
        )
        is_constant = np.ptp(z, axis=1) == 0
        # An indicator by itself gives some of the values a variance of their own.
        is_alone = np.bincount(design.block)[design.block[own]] == 1
        is_indicator = np.isin(z, (0, 1)).all(axis=1) & is_alone & ~is_constant.any()
        is_idle = is_fixed & ~is_indicator & (names != "Intercept")
        if is_idle.any():
            raise ValueError(
                f"The random slope {listing(names[is_idle])} never varies within a level of "
                f"{name!r}, so it cannot be told from an intercept. Keep it as a fixed "
                "effect only."
            )
        gram = design.gram[own, own]
        sizes = np.sqrt(gram.diagonal())
        if np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0] < NEGLIGIBLE_SHARE:
            raise ValueError(
                f"The random effects {listing(names, 8)} of {name!r} are collinear, or one "
                f"is given twice. To add a slope to an intercept, write (0 + t | {name})."
            )


def _is_loose(panel: Panel) -> bool:
    """Whether two levels are large, and values of the smaller share few of the other's.

    With T for that sharing, one random vector finds the mean square of T off its diagonal.
    """
    design = panel.effect_design
    places = effect_places(panel)
    if len(design.level_names) != 2 or places.block_sizes.max() <= _MOST_TIED:
        return False
    larger, smaller = panel.row_groups.levels[
        design.level[[places.eliminated[0], places.others[0]]]
    ]
    shares = (np.bincount(larger)[larger] * np.bincount(smaller)[smaller]) ** -0.5
    ties = sparse.csr_array((shares, (larger, smaller)))
    probe = fixed_draws().standard_normal(ties.shape[1])
    moved = ties.T @ (ties @ probe) - (ties * ties).sum(axis=0) * probe
    return bool(np.mean(moved**2) < _LOOSE)


def _check_joint_memory(
    panel: Panel, likelihood: EffectsLikelihood, limit: float
) -> None:
    width = len(likelihood.parameters)
    entries = panel.n_groups * width**2
    if likelihood.uses_mode:
        places = effect_places(panel)
        entries += places.indptr[-1] + places.n_listed_pairs
    check_memory(
        _DENSE_COPIES * float(entries)
        + _FLOATS_PER_ROW * panel.n_rows * (width + len(panel.effect_design.names)),
        limit,
        f"The joint likelihood of {sum(panel.effect_design.level_counts):,} levels",
        "Use terms='pairwise' with neighbors=10",
    )


def _check_simulated_pairs(likelihood: EffectsLikelihood, terms: TermClasses) -> None:
    panel = likelihood.panel
    if panel.has_replicates or likelihood.margin.latent_form == "interval":
        return
    count = sum(len(own.a) for own in terms.paired_members(panel))
    if count > _MOST_CONTINUOUS_PAIRS:
        raise ValueError(
            f"The errors of {count:,} crossed pairs of a continuous response would take too "
            f"long to simulate; the limit is {_MOST_CONTINUOUS_PAIRS:,}. Use terms='joint', "
            "which is quicker and more precise, or lower neighbors=."
        )
