"""Normal responses, each given the earlier ones that were seen."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._kernels import Pairs, Structure
from .._margins.normal import NormalMargin
from .._terms.pairing import nearest_earlier
from .._terms.sequential import Histories, SequentialTerms
from .._terms.sequential_rows import SequentialDesign
from .._typing import Array
from . import sums
from .base import Block
from .latent import JoinedLikelihood
from .neighbour_block import NeighbourBlock
from .normal_scores import Conditioning, GivenRows
from .rows import RowLikelihood
from .sequential_block import SequentialBlock

_FEWEST_FOR_A_PILOT = 10_000  # rows
_PILOT_SHARE = 1 / 8
_CERTAIN = 1e-6  # of a response's variance, left by the earlier ones


class _Sequential(JoinedLikelihood):
    structure: Structure
    unbounded_at_boundary = True

    @property
    def _margin(self) -> NormalMargin:
        (margin,) = self.margins
        assert isinstance(margin, NormalMargin)
        return margin

    def _is_proper(self, params: Array) -> bool:
        return bool(np.isfinite(sums.term_values(self, params, self.pilot_terms)).all())

    def dead_end(self, params: Array, kept: Array, is_slow: bool) -> str | None:
        """Under AR(1) or a Matern, a response may rightly be all but certain."""
        if is_slow and not self.structure._is_always_proper:
            for block in self.blocks:
                assert isinstance(block, SequentialBlock | NeighbourBlock)
                (term,) = block.terms
                if kept[term] and block.least_variance(params) < _CERTAIN:
                    return self._on_certain_response(term)
        return super().dead_end(params, kept, is_slow)

    def _on_certain_response(self, term: int) -> str:
        if self.panel.groups is None:
            count = self.panel.n_observed[self.terms.first[term]]
            cause = (
                "a response that is a sum of others, or one that too few units have for its "
                f"correlations (the count is {count:,.0f}). Remove or merge it, or choose a "
                "simpler correlation"
            )
        else:
            cause = (
                "groups whose means differ less than chance would make them, as when the "
                "response is centred in each. Use correlations.RandomIntercepts, whose shares "
                "cannot be negative, or terms='marginal'"
            )
        return (
            f"In the term {self.terms.names[term]!r} the earlier responses predict the new one "
            f"exactly, so the likelihood has no maximum. The cause is {cause}."
        )


class SequentialLikelihood(_Sequential):
    """For named responses, with a term for each."""

    terms: SequentialTerms

    def _add_blocks(self, structure: Structure | None) -> None:
        assert structure is not None
        terms = self.terms
        self._pairs = Pairs(terms.pairs[0], terms.pairs[1], self.panel, slice(None))
        largest = self._density(0, 0).largest_correlation
        self.structure = structure._bound(self.parameters, self._pairs, largest)
        for term, (given, response) in enumerate(zip(terms.given, terms.first)):
            parameters = self._parameters_of(np.r_[given, response])
            histories = partial(terms.histories, term, self.panel)
            self.blocks.append(
                SequentialBlock(
                    term, self._margin, self.structure, parameters, histories
                )
            )

    def _pairs_in(self, kept: Array) -> Pairs:
        return self._pairs.take(np.full(len(self._pairs), kept.all()))

    def _parameters_of(self, responses: Array) -> Array:
        """Those of these responses' margins and correlations."""
        of_margins = self._margin.index[responses].ravel()
        if len(responses) == 1:  # a block needs a slot, and the margin may have none
            return np.r_[of_margins, self.structure._positions[0]]
        a, b = responses[np.array(np.triu_indices(len(responses), 1))]
        pairs = Pairs(np.minimum(a, b), np.maximum(a, b), self.panel, slice(None))
        return np.r_[of_margins, self.structure._index(pairs).ravel()]

    def units_in(self, kept: Array, params: Array | None = None) -> Array:
        return np.any(self.panel.observed[self.terms.first[kept]], axis=0)


class SequentialRowLikelihood(_Sequential, RowLikelihood):
    """For rows of one response, with a term for each class of rows."""

    def _add_row_blocks(self, structure: Structure | None) -> None:
        assert structure is not None
        self._bind(structure)
        self.blocks = list(map(self._block, range(len(self.terms))))

    def _block(self, term: int) -> Block:
        neighbors = self.terms.design.neighbors
        if neighbors is not None:
            members = self._members_of_terms
            return NeighbourBlock(
                self._margin, term, members, self.structure, neighbors
            )
        every = np.arange(len(self.parameters))
        histories = partial(self._histories, term)
        return SequentialBlock(term, self._margin, self.structure, every, histories)

    @property
    def pilot_terms(self) -> Array | None:
        """The first rows of a field cover it, and hold most of what tells its range."""
        n_rows = self.panel.n_rows
        if self.panel.has_replicates or n_rows < _FEWEST_FOR_A_PILOT:
            return None
        sizes = [len(own.a) for own in self._members_of_terms.by_term]
        return np.cumsum(sizes) <= _PILOT_SHARE * n_rows

    @property
    def _conditioning(self) -> Conditioning:
        neighbors = self.terms.design.neighbors
        is_complete = neighbors is None or self.structure._is_markov(self.panel)
        return Conditioning(neighbors or 0, is_complete)

    def _normal_cases(self) -> Iterator[GivenRows]:
        neighbors = self.terms.design.neighbors
        groups = self.panel.row_groups
        for term, own in enumerate(self._members_of_terms.by_term):
            given = (
                None if neighbors is None else nearest_earlier(groups, neighbors)[own.a]
            )
            yield GivenRows(term, own.a, given, np.ones(len(own.a)))

    def _histories(self, term: int) -> Histories:
        design = self.terms.design
        assert isinstance(design, SequentialDesign)
        return design.histories(self._members_of_terms.by_term[term].a, self.panel)
