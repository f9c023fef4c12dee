"""The terms for rows of one response, with what must outlast the data."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._checks import check_memory, gigabytes
from .._data.geometry.lags import LagSummary, distinct_lags, lags_between, reveal_sign
from .._data.groups import GroupSizes, RowGroups
from .._data.panel import Panel
from .._typing import Array, State
from ..exceptions import MemoryLimitError
from .base import MARGINAL, MARGINS_AND_PAIRS, PAIR_CONDITIONAL, SEQUENTIAL, TermSet
from .classes import Members, RowDesign, TermClass
from .pairing import Pairing
from .sequential import FLOATS_PER_ENTRY, SequentialTerms
from .sequential_rows import SequentialDesign
from .unreplicated import CrossedDesign, FieldDesign

MOST_LAGS = 100  # that may each have a correlation of their own
FLOATS_PER_PAIR = 4  # its two rows, while they are listed and gathered
_FLOATS_PER_EVALUATED_PAIR = 150  # the derivatives, besides those by each covariate
_FLOATS_PER_COVARIATE = 8
# Without replicates, the model's K needs these besides.
_FLOATS_PER_NEAR_PAIR = 12
_FLOATS_PER_CROSSED_PAIR = 45
# Without replicates, more pairs take minutes, and nearly all of them add only noise.
_MOST_UNTHINNED_PAIRS = 10**7
_SURELY_OVER = 2  # times the limit on memory


@dataclass(frozen=True, eq=False, kw_only=True)
class RowTerms(TermSet):
    """Each term is a class of margins or pairs. Its `first` and `second` are zero."""

    classes: Array  # (M, 4) the fields of each `TermClass`
    design: RowDesign
    lags: LagSummary | None  # of the pairs, if the rows have times
    sizes: GroupSizes

    @property
    def description(self) -> str:
        return self.design.terms

    @property
    def has_margins_and_pairs(self) -> bool:
        """The margins that stand in for the pairs of lone rows do not count."""
        return self.design.terms == MARGINS_AND_PAIRS

    @property
    def is_full_likelihood(self) -> bool:
        return self.is_sequential and self.design.neighbors is None

    @property
    def group_sizes(self) -> GroupSizes:
        return self.sizes

    def state(self) -> State:
        return super().state() | {
            "design": self.design.state(),
            "lags": self.lags and self.lags.state(),
            "sizes": self.sizes.state(),
        }

    @classmethod
    def of_state(cls, state: State, groups: RowGroups) -> Self:
        design = state["design"]
        parts = {
            "design": design_class(design["terms"], groups).from_state(design),
            "lags": state["lags"] and LagSummary.from_state(state["lags"]),
            "sizes": GroupSizes.from_state(state["sizes"]),
        }
        return cls.from_state(state | parts)


class TermMembers:
    """The margins or pairs of each term in one panel, listed when first needed."""

    def __init__(self, terms: RowTerms, panel: Panel) -> None:
        self._terms = terms
        self._panel = panel

    @property
    def _by_class(self) -> dict[TermClass, Members]:
        return self._terms.design.members(self._panel.row_groups)

    def weights(self, a: Array, b: Array | None = None) -> Array:
        """How much each of the pairs (a, b) counts or, without b, each of the rows a."""
        terms = self._terms
        if b is None:
            return terms.design.weights(self._panel, a, a, by_size=False)
        return terms.design.weights(self._panel, a, b, terms.size_weights)

    @cached_property
    def by_term(self) -> list[Members]:
        """A resample may lack a class, which then has no members."""
        none = np.empty(0, np.int32)
        classes = (TermClass(*fields) for fields in self._terms.classes.tolist())
        return [self._by_class.get(key, Members(none, none)) for key in classes]

    @property
    def of_pairs(self) -> list[Members]:
        return list(self._terms.design.pairs(self._panel.row_groups, self._by_class))

    @cached_property
    def n_pairs(self) -> int:
        return sum(len(own.a) for own in self.of_pairs)


def design_class(terms: str, groups: RowGroups) -> type[RowDesign]:
    if terms == SEQUENTIAL:
        return SequentialDesign
    if groups.are_replicates:
        return RowDesign
    return FieldDesign if groups.n_axes else CrossedDesign


def terms_from_state(state: State, panel: Panel) -> TermSet:
    if panel.groups is not None:
        return RowTerms.of_state(state, panel.groups)
    return (SequentialTerms if "given" in state else TermSet).from_state(state)


def row_terms(
    panel: Panel, design: RowDesign, size_weights: bool, memory_limit: float
) -> RowTerms:
    """Make a term of each class that has a member."""
    groups = panel.row_groups
    if design.terms != MARGINAL:
        rough = (
            None if design.terms == SEQUENTIAL else design.pairing.rough_pairs(groups)
        )
        if rough is not None:
            _check_pair_memory(panel, design, rough, memory_limit, is_rough=True)
        _check_pair_memory(panel, design, design.most_pairs(groups), memory_limit)
    members = design.members(groups)
    pairs = design.pairs(groups, members)
    if design.terms != MARGINAL and not any(design.pairs(groups, members)):
        raise ValueError(_on_lack_of_pairs(panel, design))
    none = np.zeros(len(members), int)
    return RowTerms(
        [design.name(key, groups) for key in members],
        np.array([design.kind(key) for key in members]),
        none,
        none,
        size_weights,
        classes=np.array(list(members)),
        design=design,
        lags=_lag_summary(panel, pairs, design) if groups.n_axes == 1 else None,
        sizes=_sizes(panel),
    )


def margins_alone(panel: Panel) -> RowTerms:
    """Return one term, with the margin of every row."""
    one_class = RowDesign(MARGINAL, None, None, spacing=1.0, uses_sizes=False)
    return row_terms(panel, one_class, False, np.inf)


def _on_lack_of_pairs(panel: Panel, design: RowDesign) -> str:
    groups = panel.row_groups
    if groups.sizes.max() == 1:
        return (
            "Every group has one row, so there are no pairs. Check groups=, or use "
            "terms='marginal'."
        )
    if design.reach is None:
        return "No two rows have a level in common; check RandomIntercepts' columns."
    rows = "rows of a group" if groups.are_replicates else "rows"
    unit = "" if panel.clock is None else " days"
    return (
        f"No two {rows} lie within {design.reach:g}{unit} of each other; raise max_lag or "
        "max_distance."
    )


def _check_pair_memory(
    panel: Panel, design: RowDesign, counts: Array, limit: float, is_rough: bool = False
) -> None:
    """All pairs are held as two row numbers, and a whole group's are evaluated at once."""
    groups = panel.row_groups
    if design.terms == PAIR_CONDITIONAL:
        counts = 2 * counts
    width = len(panel.columns) + len(panel.labels[0])
    evaluated = _FLOATS_PER_EVALUATED_PAIR + _FLOATS_PER_COVARIATE * width
    held = FLOATS_PER_PAIR
    most_at_once = counts.max()
    job = f"A model with {'about ' * is_rough}{counts.sum():,.0f} pairs"
    remedy = _on_thinning(groups, design)
    if groups.are_replicates:
        job += f", in groups of up to {groups.sizes.max():,} rows,"
        if design.terms == SEQUENTIAL and design.neighbors is not None:
            # Each row then has a matrix of its own, with the pairs among its neighbours.
            most_at_once *= max(design.neighbors * FLOATS_PER_ENTRY / evaluated, 1)
    else:
        if design.pairing == Pairing() and counts.sum() > _MOST_UNTHINNED_PAIRS:
            raise MemoryLimitError(f"{job} is too large to fit unthinned. {remedy}.")
        held += width
        held += _FLOATS_PER_NEAR_PAIR if groups.n_axes else _FLOATS_PER_CROSSED_PAIR
        if design.terms != SEQUENTIAL or design.neighbors is not None:
            most_at_once = 0  # the one group is evaluated a few rows at a time
    needed = counts.sum() * held + most_at_once * evaluated
    # A guess refuses only what is surely too large.
    if not is_rough or gigabytes(needed) > _SURELY_OVER * limit:
        check_memory(needed, limit, job, remedy)


def _on_thinning(groups: RowGroups, design: RowDesign) -> str:
    if design.neighbors is not None:
        return "Lower neighbors="
    if design.reach is not None:
        return "Lower max_lag or max_distance, or give neighbors=10"
    is_vecchia = design.terms == SEQUENTIAL and not groups.are_replicates
    return f"Tie each row to a few others only, as with neighbors={30 if is_vecchia else 10}"


def _lag_summary(
    panel: Panel, pairs: Iterable[Members], design: RowDesign
) -> LagSummary:
    by_class = [np.unique(lags_between(panel, own.a, own.b, "A lag")) for own in pairs]
    lags = np.concatenate([np.empty(0), *by_class])
    distinct = distinct_lags(lags)[: MOST_LAGS + 1]
    return LagSummary(design.spacing, reveal_sign(lags), distinct)


def _sizes(panel: Panel) -> GroupSizes:
    sizes = panel.row_groups.sizes
    return GroupSizes(
        count=len(sizes),
        least=int(sizes.min()),
        mean=float(sizes.mean()),
        most=int(sizes.max()),
        has_clusters=panel.n_independent < len(sizes),
    )
