"""The terms for rows of one response, with what must outlast the data."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._checks import check_memory, gigabytes
from .._data.geometry.lags import LagSummary, distinct_lags, lags_between, reveal_sign
from .._data.groups import GroupSizes, RowGroups
from .._data.panel import Panel
from .._typing import Array, State
from ..exceptions import MemoryLimitError
from .bands import BandDesign
from .base import (
    JOINT,
    MARGINAL,
    MARGINS_AND_PAIRS,
    PAIR_CONDITIONAL,
    SEQUENTIAL,
    Terms,
)
from .classes import Members, RowDesign, TermClass
from .histories import EarlierRows, Histories, NearRows, PairedRows
from .joint import JointDesign
from .pairing import has_bands, nearest_earlier
from .pairs import Pairs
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
_PAIRS_FOR_A_START = 5000
_FEWEST_FOR_A_PILOT = 10_000  # rows
_PILOT_RUN = 128  # rows, which lie together and so have pairs in common
_RUNS_FOR_EACH_TAKEN = 8
_SURELY_OVER = 2  # times the limit on memory


@dataclass(frozen=True, eq=False, kw_only=True)
class TermClasses(Terms):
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
    def most_given(self) -> int | None:
        return self.design.neighbors

    @property
    def is_thinned(self) -> bool:
        return self.design.pairing.is_thinned

    def has_clusters(self, nobs: int, n_independent: int) -> bool:
        return self.sizes.has_clusters

    def could_replace(self, other: Terms) -> bool:
        return (
            self.design == getattr(other, "design", None)
            and self.size_weights == other.size_weights
        )

    def check_choice(self) -> None:
        """Rows in groups of like size may make one class, which is then kept."""

    def margins_alone(self, panel: Panel) -> "TermClasses":
        """Return one term, with the margin of every row."""
        return margins_of_rows(panel)

    def members(self, term: int, panel: Panel) -> Members:
        """They are listed when first needed. A resample may lack a class."""
        none = np.empty(0, np.int32)
        by_class = self.design.members(panel.row_groups)
        return by_class.get(
            TermClass(*self.classes[term].tolist()), Members(none, none)
        )

    def case_weights(self, panel: Panel, a: Array, b: Array | None = None) -> Array:
        """How much each of the pairs (a, b) counts or, without b, each of the rows a."""
        if b is None:
            return self.design.weights(panel, a, a, by_size=False)
        return self.design.weights(panel, a, b, self.size_weights)

    def paired_members(self, panel: Panel) -> list[Members]:
        groups = panel.row_groups
        return list(self.design.pairs(groups, self.design.members(groups)))

    def pairs(self, panel: Panel) -> Pairs:
        """Evenly spaced pairs from every class."""
        parts = self.paired_members(panel)
        step = sum(len(own.a) for own in parts) // _PAIRS_FOR_A_START + 1
        groups = panel.row_groups
        # With two readings a day, every second pair spans no time, and tells no range.
        for first in range(step):
            a = np.concatenate([own.a[first::step] for own in parts])
            b = np.concatenate([own.b[first::step] for own in parts])
            if not groups.n_axes or groups.places.between(a, b).any():
                break
        return Pairs.of_rows(panel, a, b, self.lags)

    def outline(self, panel: Panel) -> Pairs:
        """It is the same whichever rows a resample or a saved file has."""
        none = np.empty(0, int)
        return Pairs.of_rows(panel, none, none, self.lags)

    def members_of(self, term: int, panel: Panel) -> tuple[Array, Pairs]:
        return np.arange(panel.n_responses), self.outline(panel)

    def histories(self, term: int, panel: Panel) -> Histories:
        groups = panel.row_groups
        rows = self.members(term, panel).a
        if self.kind[term] not in (SEQUENTIAL, MARGINAL):
            others = self.members(term, panel).b
            weights = self.case_weights(panel, rows, others)
            is_given = self.kind[term] == PAIR_CONDITIONAL
            return PairedRows(panel, rows, weights, others, 1 if is_given else 2)
        weights = self.case_weights(panel, rows)
        if self.kind[term] == MARGINAL:
            return _given(panel, rows, weights, np.empty((len(rows), 0), int))
        if (most := self.most_given) is not None:
            nearest = nearest_earlier(groups, most)
            return NearRows(panel, rows, weights, most, lambda own: nearest[rows[own]])
        # A group's rows share one factorisation, where they have one weight.
        changes = np.diff([groups.group[rows], weights], prepend=-1)
        firsts = np.flatnonzero(changes.any(axis=0))
        n_new = np.diff(firsts, append=len(rows))
        rows = rows[firsts]
        return EarlierRows(panel, rows, weights[firsts], groups.ranks[rows], n_new)

    def as_conditionals(self, panel: Panel) -> Iterator[tuple[int, Histories]]:
        """A pair is a given b, and b alone."""
        for term, kind in enumerate(self.kind):
            if kind == SEQUENTIAL:
                yield term, self.histories(term, panel)
                continue
            own = self.members(term, panel)
            weights = self.case_weights(
                panel, own.a, None if kind == MARGINAL else own.b
            )
            if kind != MARGINAL:
                yield term, _given(panel, own.a, weights, own.b[:, None])
            if kind != PAIR_CONDITIONAL:
                by_row = np.bincount(own.b, weights)
                rows = np.flatnonzero(by_row)
                nothing = np.empty((len(rows), 0), int)
                yield term, _given(panel, rows, by_row[rows], nothing)

    def on_certainty(self, term: int, panel: Panel) -> str:
        return (
            "groups whose means differ less than chance would make them, as when the "
            "response is centred in each. Use correlations.RandomIntercepts, whose shares "
            "cannot be negative, or terms='marginal'"
        )

    def pilot(self, panel: Panel) -> Array | None:
        """Runs of rows, from coarse to fine, which keep all their neighbours."""
        is_vecchia = self.is_sequential and self.is_thinned and not panel.has_replicates
        if not is_vecchia or panel.n_rows < _FEWEST_FOR_A_PILOT:
            return None
        return np.flatnonzero(
            np.arange(panel.n_rows) // _PILOT_RUN % _RUNS_FOR_EACH_TAKEN == 0
        )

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


def design_class(terms: str, groups: RowGroups) -> type[RowDesign]:
    if terms == SEQUENTIAL:
        return SequentialDesign
    if terms == JOINT:
        return JointDesign
    if has_bands(groups):
        return BandDesign
    if groups.has_replicates:
        return RowDesign
    return FieldDesign if groups.n_axes else CrossedDesign


def terms_from_state(state: State, panel: Panel) -> Terms:
    if "design" in state:
        return TermClasses.of_state(state, panel.row_groups)
    return (SequentialTerms if "given" in state else Terms).from_state(state)


def row_terms(
    panel: Panel, design: RowDesign, size_weights: bool, memory_limit: float
) -> TermClasses:
    """Make a term of each class that has a member."""
    groups = panel.row_groups
    needs_pairs = design.terms not in (MARGINAL, JOINT)
    if needs_pairs:
        rough = (
            None if design.terms == SEQUENTIAL else design.pairing.rough_pairs(groups)
        )
        if rough is not None:
            _check_pair_memory(panel, design, rough, memory_limit, is_rough=True)
        _check_pair_memory(panel, design, design.most_pairs(groups), memory_limit)
    members = design.members(groups)
    pairs = design.pairs(groups, members)
    if needs_pairs and not any(design.pairs(groups, members)):
        raise ValueError(_on_lack_of_pairs(panel, design))
    none = np.zeros(len(members), int)
    return TermClasses(
        [design.name(key, groups) for key in members],
        np.array([design.kind(key) for key in members]),
        none,
        none,
        size_weights,
        classes=np.array(list(members)),
        design=design,
        lags=_lag_summary(panel, pairs, design) if groups.is_in_time else None,
        sizes=_sizes(panel),
    )


def margins_of_rows(panel: Panel) -> TermClasses:
    one_class = RowDesign(MARGINAL, None, None, spacing=1.0, uses_sizes=False)
    return row_terms(panel, one_class, False, np.inf)


def _given(panel: Panel, rows: Array, weights: Array, given: Array) -> NearRows:
    return NearRows(panel, rows, weights, given.shape[1], given.__getitem__)


def _on_lack_of_pairs(panel: Panel, design: RowDesign) -> str:
    groups = panel.row_groups
    if groups.sizes.max() == 1 and groups.has_replicates:
        return (
            "Every group has one row, so there are no pairs. Check groups=, or use "
            "terms='marginal'."
        )
    if has_bands(groups):
        return (
            "No two rows are related and within the limits. Check the matrix and its labels, "
            "or raise max_lag or max_distance."
        )
    if design.reach is None:
        return "No two rows have a level in common; check RandomIntercepts' columns."
    rows = f"rows{groups.within(' of a group')}"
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
    if groups.has_replicates:
        remedy = _on_thinning(design, 10)
        job += f", in groups of up to {groups.sizes.max():,} rows,"
        if design.terms == SEQUENTIAL and design.neighbors is not None:
            # Each row then has a matrix of its own, with the pairs among its neighbours.
            most_at_once *= max(design.neighbors * FLOATS_PER_ENTRY / evaluated, 1)
    else:
        remedy = _on_thinning(design, 30 if design.terms == SEQUENTIAL else 10)
        if not design.pairing.is_thinned and counts.sum() > _MOST_UNTHINNED_PAIRS:
            raise MemoryLimitError(f"{job} is too large to fit unthinned. {remedy}.")
        held += width
        held += _FLOATS_PER_NEAR_PAIR if groups.n_axes else _FLOATS_PER_CROSSED_PAIR
        if design.terms != SEQUENTIAL or design.neighbors is not None:
            most_at_once = 0  # the one group is evaluated a few rows at a time
    needed = counts.sum() * held + most_at_once * evaluated
    # A guess refuses only what is surely too large.
    if not is_rough or gigabytes(needed) > _SURELY_OVER * limit:
        check_memory(needed, limit, job, remedy)


def _on_thinning(design: RowDesign, advised: int) -> str:
    if design.neighbors is not None:
        return "Lower neighbors="
    if design.reach is not None:
        return "Lower max_lag or max_distance, or give neighbors=10"
    return f"Tie each row to a few others only, as with neighbors={advised}"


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
