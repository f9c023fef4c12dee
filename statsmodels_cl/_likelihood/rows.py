"""The likelihood of rows of one response."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from .._data.panel import Panel
from .._kernels import Pairs, RowPairs, Structure
from .._latent import NORMAL, Elliptical
from .._margins.base import MarginMaker
from .._margins.normal import NormalMargin
from .._terms.base import MARGINAL, PAIR_CONDITIONAL, PAIRWISE, TermSet
from .._terms.rows import RowTerms, TermMembers, margins_alone
from .._typing import Array, Rows
from .latent import JoinedLikelihood
from .model_scores import ModelScores
from .normal_scores import Conditioning, GivenRows, NormalScores
from .row_blocks import ObservedRows, RowDependence, RowMarginBlock, RowPairBlock
from .simulated_rows import SimulatedRows

_PAIRS_FOR_A_START = 5000


def join(
    panel: Panel,
    terms: TermSet,
    makers: Sequence[tuple[Rows, MarginMaker]],
    structure: Structure | None = None,
    copula: Elliptical = NORMAL,
) -> JoinedLikelihood:
    """Return the likelihood of these margins, in the panel's layout."""
    kind = JoinedLikelihood if panel.groups is None else RowLikelihood
    return kind(panel, terms, makers, structure, copula)


class RowLikelihood(JoinedLikelihood):
    """Has a block for each term. The panel holds one response, with a column a row."""

    terms: RowTerms

    def _add_blocks(self, structure: Structure | None) -> None:
        self._members_of_terms = TermMembers(self.terms, self.panel)
        self._add_row_blocks(structure)

    def _add_row_blocks(self, structure: Structure | None) -> None:
        terms = self.terms
        (margin,) = self.margins
        members = self._members_of_terms
        singles = terms.of_kind(MARGINAL)
        observed = ObservedRows(margin, self._copula)
        self.blocks = [RowMarginBlock(observed, term, members) for term in singles]
        paired = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
        if not paired.size:
            return
        assert structure is not None
        dependence = RowDependence(
            self._density(0, 0),
            self._bind(structure),
            PAIR_CONDITIONAL in terms.kind,
        )
        self.blocks += [
            RowPairBlock(observed, term, members, dependence) for term in paired
        ]

    def _bind(self, structure: Structure) -> Structure:
        """Add the structure's parameters, whichever rows a resample or a saved file has."""
        density = self._density(0, 0)
        none = np.empty(0, int)
        no_pairs = RowPairs.of(self.panel, none, none, self.terms.lags)
        largest = density.largest_correlation
        self.structure = structure._bound(self.parameters, no_pairs, largest)
        self.unbounded_at_boundary = density.is_unbounded
        return self.structure

    @cached_property
    def _pairs(self) -> Pairs:  # type: ignore[override]
        """Evenly spaced pairs from every class, to start from and to check."""
        parts = self._members_of_terms.of_pairs
        step = sum(len(own.a) for own in parts) // _PAIRS_FOR_A_START + 1
        groups = self.panel.row_groups
        # With two readings a day, every second pair spans no time, and tells no range.
        for first in range(step):
            a = np.concatenate([own.a[first::step] for own in parts])
            b = np.concatenate([own.b[first::step] for own in parts])
            if not groups.n_axes or groups.places.between(a, b).any():
                break
        return RowPairs.of(self.panel, a, b, self.terms.lags)

    def units_in(self, kept: Array, params: Array | None = None) -> Array:
        counted = np.zeros(self.panel.n_rows, bool)
        for members in compress(self._members_of_terms.by_term, kept):
            counted[members.a] = counted[members.b] = True
        return counted

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        if self.structure is None:
            return super().simulate(params, rng)
        groups = self.panel.row_groups
        normals = self.structure._correlated_rows(params, self.panel, rng)
        # Under a t copula, all rows of a group are divided by one draw.
        ones = np.ones((1, len(groups.sizes)))
        factors = self._copula.from_correlated_normals(ones, rng)[:, groups.group]
        return self._from_latent(params, normals * factors)

    def model_scores(self, params: Array, with_margins: bool = False) -> ModelScores:
        (margin,) = self.margins
        assert self.structure is not None
        if isinstance(margin, NormalMargin):
            cases = list(self._normal_cases())
            if with_margins:
                every = np.ones(self.panel.n_rows)
                cases.append(_margins(len(self.terms), every))
            return NormalScores(
                margin, self.structure, params, cases, self._conditioning
            )
        blocks = [block for block in self.blocks if isinstance(block, RowMarginBlock)]
        if with_margins:
            members = TermMembers(margins_alone(self.panel), self.panel)
            blocks.append(RowMarginBlock(ObservedRows(margin, NORMAL), 0, members))
        root = self.structure._root(params, self.panel)
        return SimulatedRows(margin, blocks, params, root)

    @property
    def _conditioning(self) -> Conditioning:
        return Conditioning()

    def _normal_cases(self) -> Iterator[GivenRows]:
        """Write each term as rows given others. A pair is a given b, and b alone."""
        members = self._members_of_terms
        for term, (kind, own) in enumerate(zip(self.terms.kind, members.by_term)):
            weights = members.weights(own.a, None if kind == MARGINAL else own.b)
            if kind != MARGINAL:
                yield GivenRows(term, own.a, own.b[:, None], weights)
            if kind != PAIR_CONDITIONAL:
                yield _margins(term, np.bincount(own.b, weights))

    @property
    def floats_to_simulate(self) -> float:
        return self.structure._floats_to_draw(self.panel) if self.structure else 0.0

    def correlation(self, params: Array, panel: Panel) -> Array:
        """Return the correlations of the panel's rows; zero between two groups."""
        if self.structure is None:
            return super().correlation(params, panel)
        rows = np.arange(panel.n_rows)[None]
        group = panel.row_groups.group
        matrix = self.structure._row_matrices(params, panel, rows)[0]
        return np.where(group[:, None] == group, matrix, 0)

    def remoteness(self, params: Array, a: Array, b: Array) -> Array | None:
        return None  # the terms are classes already


def _margins(term: int, by_row: Array) -> GivenRows:
    """The rows that have weight, each given nothing."""
    rows = np.flatnonzero(by_row)
    return GivenRows(term, rows, np.empty((len(rows), 0), int), by_row[rows])
