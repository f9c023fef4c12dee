"""The likelihood of rows of one response, in independent groups."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from .._data.panel import Panel
from .._data.rows.classes import Members
from .._data.rows.terms import RowTerms
from .._data.terms import MARGINAL, PAIR_CONDITIONAL, TermSet
from .._latent import NORMAL, Elliptical
from .._margins.base import MarginMaker
from .._pairs import PairDensity, fastest
from .._structures import Pairs, RowPairs, Structure
from .._typing import Array, Rows
from .joined import JoinedLikelihood
from .row_blocks import RowDependence, RowMarginBlock, RowPairBlock

_PAIRS_FOR_A_START = 5000
_NONE = np.empty(0, np.int32)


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
        terms = self.terms
        (margin,) = self.margins
        if (terms.kind != MARGINAL).any():
            assert structure is not None
            density = self._density(0, 0)
            no_pairs = RowPairs.of(self.panel, _NONE, _NONE, terms.lags)
            self.structure = structure._bound(
                self.parameters, no_pairs, density.largest_correlation
            )
            self.unbounded_at_boundary = density.is_unbounded
        for term, kind in enumerate(terms.kind):
            members = partial(self._members_of, term)
            if self.structure is None or kind == MARGINAL:
                self.blocks.append(RowMarginBlock(margin, term, members))
                continue
            dependence = RowDependence(
                self._pair_density,
                self.structure,
                kind == PAIR_CONDITIONAL,
                terms.size_weights,
            )
            self.blocks.append(RowPairBlock(margin, term, members, dependence))

    @cached_property
    def _members_by_term(self) -> list[Members]:
        """A resample may lack a class, which then has no members."""
        found = self.terms.design.members(self.panel.row_groups)
        classes = map(self.terms.class_of, range(len(self.terms)))
        return [found.get(key, Members(_NONE, _NONE)) for key in classes]

    def _members_of(self, term: int) -> Members:
        return self._members_by_term[term]

    @property
    def _pair_members(self) -> list[Members]:
        return [
            self._members_of(m) for m in np.flatnonzero(self.terms.kind != MARGINAL)
        ]

    def _pair_density(self) -> PairDensity:
        n_pairs = sum(len(own.a) for own in self._pair_members)
        return fastest(self._density(0, 0), n_pairs)

    @cached_property
    def _pairs(self) -> Pairs:  # type: ignore[override]
        """Evenly spaced pairs from every class, to start from and to check."""
        members = self._pair_members
        step = sum(len(own.a) for own in members) // _PAIRS_FOR_A_START + 1
        a = np.concatenate([own.a[::step] for own in members])
        b = np.concatenate([own.b[::step] for own in members])
        return RowPairs.of(self.panel, a, b, self.terms.lags)

    def units_in(self, kept: Array, params: Array | None = None) -> Array:
        counted = np.zeros(self.panel.n_rows, bool)
        for members in map(self._members_of, np.flatnonzero(kept)):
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
