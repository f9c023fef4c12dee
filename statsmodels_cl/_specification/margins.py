"""Join the margins to the columns that they absorb, and check that they take the limits."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._checks import listing
from .._data.panel import Panel
from .._families.base import Distribution
from .._terms.base import CONDITIONAL, MARGINAL, SEQUENTIAL, WITH_PAIRS
from .rows import TermOptions


def with_margins(panel: Panel, family: Distribution, options: TermOptions) -> Panel:
    if panel.limits is None and not panel.formulas:
        return panel
    margins = family.margins_of(panel.responses)
    if panel.limits is not None:
        _check_continuous(panel, margins)
        if panel.effects is not None and family.kernel is not None:
            raise ValueError(
                "limits= does not go with both random effects and a correlation. Take the "
                "effects out of the formula, and add them to the correlation, as in "
                "RandomIntercepts('id') + AR1() with terms='pairwise'."
            )
        if isinstance(options.terms, str):
            refuse_terms_without_intervals(panel, [options.terms])
    marks = [np.isin(panel.columns, own.absorbed_columns(panel)) for own in margins]
    return panel.with_idle(np.array(marks))


def _check_continuous(panel: Panel, margins: list[Distribution]) -> None:
    assert panel.limits is not None
    takes_limits = np.array([own.takes_limits for own in margins])
    if (is_refused := np.isfinite(panel.limits).any(axis=(1, 2)) & ~takes_limits).any():
        place = int(is_refused.argmax())
        raise ValueError(
            "limits= needs a continuous margin, such as Gaussian or Gamma, but "
            f"{panel.responses[place]!r} has {margins[place % len(margins)]!r}. To censor "
            "only some responses, give a mapping, as in limits={'a': (0.5, None)}."
        )


def refuse_terms_without_intervals(panel: Panel, kinds: Iterable[Any]) -> None:
    refused = [kind for kind in (SEQUENTIAL, CONDITIONAL) if kind in set(kinds)]
    if refused and panel.limits is not None:
        raise ValueError(
            f"A censored value is an interval, and {refused[0]} terms cannot be given one. "
            f"With limits=, use terms={listing([MARGINAL, *WITH_PAIRS])} or, with random "
            "effects in the formula, 'joint'."
        )
