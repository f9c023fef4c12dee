"""The target parameters: those that are named, or that the terms share."""

from typing import Any

import numpy as np

from .._checks import as_list, listing
from .._likelihood.base import Likelihood
from .._parameters.base import DEPENDENCE, USER, spellings
from .._typing import Array
from ..exceptions import EstimationError
from .influence import Expansion


def single_unit_error() -> EstimationError:
    return EstimationError(
        "A single unit determines a coefficient, or there are too few units, so the "
        "target's variance cannot be found by leaving units out. Merge rare "
        "categories, name another target=, or use fit() with cov_type='sandwich'."
    )


def shared_parameters(expansion: Expansion) -> Array:
    """The default target, which is empty if the terms share nothing."""
    parameters = expansion.likelihood.parameters
    usual = expansion.likelihood.unrestricted.target_role
    if len(expansion.likelihood.terms) == 1:
        chosen = parameters.with_role(usual, USER)
        if chosen.size:
            return chosen
        return np.intersect1d(
            parameters.with_role(DEPENDENCE), np.flatnonzero(expansion.free)
        )
    counts = expansion.informing_terms
    # Of a user's parameters, those that the most terms have in common.
    for role, least in (usual, 2), (DEPENDENCE, 2), (USER, max(counts.max(), 2)):
        chosen = parameters.with_role(role)
        chosen = chosen[(counts[chosen] >= least) & expansion.free[chosen]]
        if chosen.size:
            break
    return chosen


def named_target(likelihood: Likelihood, target: Any) -> Array:
    """Return the positions among the free parameters of those that the user named."""
    names = as_list("target", target) if np.iterable(target) else [target]
    position = {name: j for j, name in enumerate(likelihood.parameters.names)}
    reported = likelihood.map.reported.names
    spelled = spellings(reported)
    names = [reported[spelled[name]] if name in spelled else name for name in names]
    for name in set(names).intersection(reported).difference(position):
        equal = likelihood.map.equal_to(reported.index(name))
        if equal is None:
            raise ValueError(
                f"The target {name!r} is determined by the constraints; name a free parameter."
            )
        position[name] = equal
    unknown = [name for name in names if name not in position]
    if unknown or not names or len(set(names)) < len(names):
        raise ValueError(
            f"target must name distinct parameters, but has {listing(unknown or names) or 'none'}. "
            f"The parameters are {listing(position, 8)}."
        )
    return np.array(list(dict.fromkeys(position[name] for name in names)))


def resolve_target(expansion: Expansion, target: Any) -> Array:
    """Return the named or the default target, which two or more terms must inform."""
    parameters = expansion.likelihood.parameters
    is_one_term = len(expansion.likelihood.terms) == 1
    expansion.likelihood.terms.check_choice()
    if target is None:
        chosen = shared_parameters(expansion)
        if not chosen.size:
            raise ValueError(
                "Selection and comparing terms need a target parameter that terms share, "
                "and this model has no shared coefficient or dependence parameter among "
                "two or more terms. Add a shared covariate, use a structured correlation, "
                "or name a target=."
            )
        return chosen
    chosen = named_target(expansion.likelihood, target)
    is_unshared = expansion.informing_terms[chosen] < (1 if is_one_term else 2)
    alone = chosen[is_unshared | ~expansion.free[chosen]]
    if alone.size:
        raise ValueError(
            f"The target {listing(parameters.named(alone))} is on its boundary or is "
            "identified by one term at most. The target must be a parameter that terms "
            "share."
        )
    return chosen
