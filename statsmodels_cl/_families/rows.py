"""The likelihood of rows of one response, in independent groups."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from .._data.panel import Panel
from .._data.rows.terms import RowTerms, TermMembers
from .._data.terms import MARGINAL, PAIR_CONDITIONAL, PAIRWISE, TermSet
from .._latent import NORMAL, Elliptical
from .._margins.base import MarginMaker
from .._structures import Pairs, RowPairs, Structure
from .._typing import Array, Rows
from .joined import JoinedLikelihood
from .row_blocks import RowDependence, RowMarginBlock, RowPairBlock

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
        self.blocks = [RowMarginBlock(margin, term, members) for term in singles]
        paired = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
        if not paired.size:
            return
        assert structure is not None
        dependence = RowDependence(
            self._density(0, 0),
            self._bind(structure),
            PAIR_CONDITIONAL in terms.kind,
            terms.size_weights,
        )
        self.blocks += [
            RowPairBlock(margin, term, members, dependence) for term in paired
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
        a = np.concatenate([own.a[::step] for own in parts])
        b = np.concatenate([own.b[::step] for own in parts])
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

    @property
    def floats_to_simulate(self) -> float:
        return self.structure._floats_to_draw(self.panel) if self.structure else 0.0

    def correlation(self, params: Array, panel: Panel) -> Array:
        """Return the correlations of the panel's rows, which are taken to be one group."""
        if self.structure is None:
            return super().correlation(params, panel)
        rows = np.arange(panel.n_rows)[None]
        return self.structure._row_matrices(params, panel, rows)[0]

    def remoteness(self, params: Array, a: Array, b: Array) -> Array | None:
        return None  # the terms are classes already
