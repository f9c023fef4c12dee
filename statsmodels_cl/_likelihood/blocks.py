"""The one marginal block and the one pair block, for any margins in any layout.

A pair term is two margins, a pair density and a correlation:

    log f(y_a, y_b) = log g(z_a, z_b; rho) + log |dz_a / dy_a| + log |dz_b / dy_b|,

where z is a response's latent value. A discrete response has an interval for z, and
no Jacobian. A block gets its observations from its `TermCases`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._derivatives.chain_rule import Derivatives
from .._derivatives.tiles import Channel, ChannelTile, Tile
from .._kernels import Kernel
from .._margins.base import Observed
from .._pairs import PairDensity, fastest
from .._terms.base import Terms
from .._terms.pairs import Pairs
from .._typing import Array, Rows
from .base import Block
from .latent_normal import LatentNormal
from .margin_set import MarginSet


@dataclass(frozen=True)
class Sides:
    """The one or two observations of m terms, in n cases."""

    observed: list[Observed]
    first_slots: list[int]  # of each side's margin
    seen: list[Array]
    share: Array  # (m, n) how much each case counts
    pairs: Pairs
    n_in_a_pass: int  # the cases of the whole job, which decide on compiled code
    row_length: int | None = None  # if the cases are the cells of tables


Join = Callable[[Sides], Tile]


class TermCases(ABC):
    """Finds the observations of some terms, and evaluates their margins."""

    terms: Array
    index: Array  # (m, q) the margins' parameters
    has_lone_responses = False  # pairs that count with only one side seen

    @property
    def n_cells(self) -> int | None:
        return None

    @property
    def cases_by_unit(self) -> Array | None:
        return None

    @property
    @abstractmethod
    def outline(self) -> Pairs:
        """What decides which of a kernel's parameters each term has."""

    @abstractmethod
    def tile(self, theta: Array, which: Array, rows: Rows, join: Join) -> Tile: ...

    def table(self, theta: Array, which: Array, join: Join) -> Tile:
        raise NotImplementedError

    @abstractmethod
    def rows_in(self, which: Array) -> Array:
        """Mark the panel's rows that count in some of these terms."""


class Observations(ABC):
    """A panel's observations as the engine sees them: a table, or rows that terms list.

    The blocks of one likelihood share it.
    """

    def __init__(
        self, margins: MarginSet, terms: Terms, latest_responses: Array
    ) -> None:
        self.margins = margins
        self.panel = margins.panel
        self.terms = terms
        self.latest_responses = latest_responses

    @abstractmethod
    def cases(self) -> Iterator[TermCases]:
        """Those of the marginal terms, and then those of the pairs."""

    @abstractmethod
    def draw(self, latent: LatentNormal, rng: np.random.Generator) -> Array:
        """Return a standard normal for each observation, (d, n)."""

    def floats_to_draw(self, kernel: Kernel) -> float:
        """The memory that a draw needs, where that can be far more than the data's."""
        return 0.0

    @abstractmethod
    def correlation(self, latent: LatentNormal) -> Array:
        """The matrix that a user is shown, for the panel of `latent`."""


class CaseBlock(Block):
    def __init__(self, cases: TermCases) -> None:
        self.cases = cases
        self.terms = cases.terms
        self.index = cases.index

    @property
    def n_cells(self) -> int | None:
        return self.cases.n_cells

    @property
    def cases_by_unit(self) -> Array | None:
        return self.cases.cases_by_unit

    def rows_in(self, which: Array) -> Array:
        return self.cases.rows_in(which)

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        return self.cases.tile(theta, which, rows, partial(self.join, theta, which))

    def table(self, theta: Array, which: Array) -> Tile:
        return self.cases.table(theta, which, partial(self.join, theta, which))

    @abstractmethod
    def join(self, theta: Array, which: Array, sides: Sides) -> Tile:
        """Return the log-density of each case."""


class MarginalBlock(CaseBlock):
    def join(self, theta: Array, which: Array, sides: Sides) -> Tile:
        (observed,) = sides.observed
        return ChannelTile(observed.log_density(), sides.share, observed.channels)


class PairBlock(CaseBlock):
    """A term that `is_conditional` is a|b: the pair, less the margin of b."""

    def __init__(
        self,
        cases: TermCases,
        density: PairDensity,
        kernel: Kernel,
        is_conditional: Array,
    ) -> None:
        super().__init__(cases)
        self._density = density
        self._kernel = kernel
        self._is_conditional = is_conditional
        self.index = np.c_[cases.index, kernel._index(cases.outline)]

    def join(self, theta: Array, which: Array, sides: Sides) -> Tile:
        width = self.cases.index.shape[1]
        rho = self._kernel._standardised(theta[:, width:], sides.pairs)
        density = fastest(self._density, sides.n_in_a_pass).on_tables(sides.row_length)
        term = _joint_log_density(density, sides.observed, rho.value)
        if self.cases.has_lone_responses and not density.takes_missing:
            term = _with_lone_margins(term, sides.observed, sides.seen)
        is_conditional = self._is_conditional[which, None]
        if is_conditional.any():
            is_given = is_conditional & sides.seen[1]
            term = term.plus(sides.observed[1].log_density().tagged(1), -1.0 * is_given)
        channels: dict[Hashable, Channel] = {
            (tag, name): channel.shifted(sides.first_slots[tag])
            for tag, observed in enumerate(sides.observed)
            for name, channel in observed.channels.items()
        }
        channels["rho"] = Channel(width, rho.first, rho.second)
        return ChannelTile(term, sides.share, channels)


def _joint_log_density(
    density: PairDensity, sides: list[Observed], rho: Array
) -> Derivatives:
    """Return log f(y_a, y_b), with derivatives by both margins' channels and by rho."""
    latents = sides[0].latent_beside(sides[1], density.copula)
    inner: dict[Hashable, Derivatives] = {"rho": Derivatives.variable("rho", rho)}
    for tag, latent in enumerate(latents):
        inner |= {(tag, name): part.tagged(tag) for name, part in latent.items()}
    a, b = ({name: part.value for name, part in own.items()} for own in latents)
    term = density.log_density(a, b, rho).chained(inner)
    for tag, (side, latent) in enumerate(zip(sides, latents)):
        if adjustment := side.log_adjustment(density.copula, latent):
            term = term.plus(adjustment.tagged(tag))
    return term


def _with_lone_margins(
    term: Derivatives, sides: list[Observed], seen: list[Array]
) -> Derivatives:
    """Where a pair has only one response, put that one's margin in its place."""
    has_a, has_b = seen
    term = term.times(Derivatives(1.0 * (has_a & has_b), {}, dict))
    for tag, is_alone in enumerate([has_a & ~has_b, has_b & ~has_a]):
        term = term.plus(sides[tag].log_density().tagged(tag), 1.0 * is_alone)
    return term
