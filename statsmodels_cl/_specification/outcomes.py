"""Check several outcomes with random effects against the data, and choose their terms."""

from dataclasses import replace

import numpy as np

from .._checks import check_memory, listing
from .._data.assembly.assemble import Dataset, Source
from .._data.assembly.sample_weights import vary_within_units
from .._data.panel import Panel
from .._families.effects import OutcomesDistribution
from .._likelihood.effects.blocks import MOST_NODES
from .._likelihood.effects.outcomes import OutcomesLikelihood
from .._terms.base import JOINT, PAIRWISE, Terms, build_terms
from .effects import check_slopes, on_levels
from .rows import TermOptions, check_beside_effects

_MOST_JOINT = 16  # effects; the joint term's work grows as their sixth power
_COPIES = 3  # of the second derivatives of the covariance


def with_terms_of_outcomes(
    source: Source,
    dataset: Dataset,
    family: OutcomesDistribution,
    options: TermOptions,
    memory_limit: float,
) -> tuple[Dataset, Terms]:
    panel = family.arrange(dataset.panel, is_long=False)
    check_beside_effects(source, panel, has_correlation=False)
    if vary_within_units(panel):
        raise ValueError(
            "sample_weights vary within a group, but its terms have one weight."
        )
    check_slopes(panel)
    terms = build_terms(PAIRWISE, panel.responses, [], memory_limit)
    family.check(panel, terms)
    likelihood = family.bind(panel, terms)
    _check_rows(likelihood)
    count = len(panel.effect_design.names)
    n_integrated = count * sum(not own.is_normal for own in likelihood.outcomes)
    is_feasible = (
        n_integrated <= max(MOST_NODES) and count * panel.n_responses <= _MOST_JOINT
    )
    kind = options.terms or (JOINT if is_feasible else PAIRWISE)
    if kind == JOINT:
        _check_integral(n_integrated, "terms='joint'", "terms='pairwise'")
        _check_joint_memory(panel, len(likelihood.parameters), memory_limit)
        none = np.zeros(1, int)
        terms = Terms(["whole groups"], np.array([JOINT]), none, none)
    else:
        most = likelihood.most_integrated
        _check_integral(most, "A pair of these outcomes", "fewer effects")
        terms = build_terms(kind, panel.responses, [], memory_limit)
    remarks = [on_levels(panel, is_normal=False), _on_terms(terms)]
    return replace(dataset, panel=panel, remarks=dataset.remarks + remarks), terms


def _check_rows(likelihood: OutcomesLikelihood) -> None:
    panel = likelihood.panel
    design = panel.effect_design
    (level,) = design.level_names
    has_outcome = np.array([own.sizes > 0 for own in likelihood.outcomes], float)
    for name, own, count in zip(
        panel.responses, likelihood.outcomes, has_outcome.sum(axis=1)
    ):
        n_effects = count * len(design.names)
        if n_effects >= own.sizes.sum() + likelihood.knows_noise(own.margin):
            raise ValueError(
                f"The outcome {name!r} has {own.sizes.sum():,} values, and {n_effects:,.0f} random "
                f"effects in {count:,.0f} levels of {level!r}, so the effects cannot be told "
                "from the rows' own noise. Use fewer effects, or leave that outcome out."
            )
    if (apart := np.argwhere(has_outcome @ has_outcome.T == 0)).size:
        a, b = (panel.responses[j] for j in apart[0])
        raise ValueError(
            f"The outcomes {listing([a, b])} are never seen in one {level!r}, so nothing "
            "estimates the correlations of their effects. Fit them in separate models."
        )


def _check_integral(n_effects: int, what: str, remedy: str) -> None:
    if n_effects > max(MOST_NODES):
        raise ValueError(
            f"{what} needs an integral over {n_effects} random effects of outcomes that are "
            f"not normal, or have limits, and the most is {max(MOST_NODES)}. Use {remedy}."
        )


def _check_joint_memory(panel: Panel, n_params: int, limit: float) -> None:
    check_memory(
        _COPIES * n_params**3,
        limit,
        f"The joint term of {panel.n_responses} outcomes, with {n_params:,} parameters,",
        "Use terms='pairwise'",
    )


def _on_terms(terms: Terms) -> str:
    if terms.is_joint:
        return (
            "Given their effects the outcomes are independent. The joint term is the full "
            "likelihood, so values may be missing at random."
        )
    return (
        "Given their effects the outcomes are independent. A pair term is the full likelihood "
        "of two. With more than two, dropout that depends on an outcome biases the pairs "
        "that lack it."
    )
