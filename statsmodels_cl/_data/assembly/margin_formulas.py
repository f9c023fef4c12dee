"""The formulas that margins have besides the model's, such as that of extra zeros.

Their terms join the model's in one design, so new data, grids and effects need nothing more.
"""

from collections.abc import Sequence

import patsy

from ..._checks import listing
from ..._typing import Array
from ..formula.bars import split_bars
from ..formula.design import Design, factor_codes, learn_design, parse_terms
from ..formula.learning import Learned, Scope
from ..formula.sides import unquoted
from ..panel import INTERCEPT

_Terms = list[patsy.Term]


class MarginFormulas:
    def __init__(self, right_sides: Sequence[str], scope: Scope) -> None:
        for text in right_sides:
            if split_bars(text, scope)[1]:
                raise ValueError(
                    f"The formula '~ {text}' has a random effect, and only the model's own "
                    "formula can."
                )
        self._terms = {text: parse_terms(text) for text in right_sides}

    def added_to(self, of_mean: _Terms) -> _Terms:
        """An intercept is not added, as it would change how the others are coded."""
        added = [term for own in self._terms.values() for term in own if term.factors]
        return list(dict.fromkeys([*of_mean, *added]))

    def columns_in(self, design: Design, dropped: list[str]) -> dict[str, list[str]]:
        found = {}
        for text, terms in self._terms.items():
            names = design.columns_of([term for term in terms if term.factors])
            leading = [INTERCEPT] * (patsy.INTERCEPT in terms)
            found[text] = leading + [name for name in names if name not in dropped]
        return found

    def check_coding(
        self,
        design: Design,
        of_mean: _Terms,
        factors: dict[str, Learned],
        rows: Array,
        memory_limit: float,
    ) -> None:
        """Refuse a term that has other columns in the one design than in its own formula."""
        for terms in of_mean, *self._terms.values():
            own = {code: factors[code] for code in factor_codes(terms)}
            alone = learn_design(terms, own, rows, memory_limit)
            for term in filter(lambda term: term.factors, terms):
                if len(alone.columns_of([term])) != len(design.columns_of([term])):
                    raise ValueError(
                        f"The model's formula and the family's code {term.name()!r} in "
                        "different ways. Give each formula an intercept, and each "
                        "interaction its main effects; the fit is then the same."
                    )


def columns_named(right_side: str, names: list[str]) -> list[str]:
    """Without a table, a formula can only list columns of exog."""
    wanted = [unquoted(term.name()) for term in parse_terms(right_side)]
    if unknown := [name for name in wanted if name not in [INTERCEPT, *names]]:
        raise ValueError(
            f"The formula '~ {right_side}' has {listing(unknown)}, which is not a column of "
            f"exog; those are {listing(names, 10)}. Use from_formula."
        )
    return wanted
