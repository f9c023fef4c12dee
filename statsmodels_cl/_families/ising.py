"""Besag's (1975) pseudolikelihood for binary responses on a graph.

logit P(y_a = 1 | rest) = x'b + the sum of coupling[a,b] y_b over a's neighbours b.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .._checks import check_option
from .._data.geometry.graphs import read_adjacency, read_edges
from .._data.geometry.labels import Entries
from .._data.panel import Panel, pick
from .._data.tables.responses import Encoded, binary_responses
from .._derivatives.chain_rule import Derivatives
from .._derivatives.tiles import Channel, ChannelTile, Tile
from .._likelihood.base import Block, Likelihood
from .._likelihood.regression import RegressionLikelihood
from .._parameters.base import DEPENDENCE, PAIR, UNUSED
from .._terms.base import Terms
from .._typing import Array, Rows
from .base import Distribution

_MOST_TO_ENUMERATE = 16
_SIMULATION_SWEEPS = 500
_UNITS_AT_ONCE = 64  # each has a probability for every state


class IsingDistribution(Distribution):
    def __init__(self, public: Any) -> None:
        self.public = public
        self.kinds = public.kinds
        self.conditions_on_all_responses = public.neighbors is None

    def predicts_whole_units(self, which: str) -> bool:
        return which != "linear"

    def encode(self, table: pd.DataFrame) -> Encoded:
        return binary_responses(table)

    def entries(self, panel: Panel) -> Entries | None:
        adjacency = read_adjacency(self.public.neighbors, panel.n_responses)
        return None if adjacency is None else adjacency[1]

    def bind(self, panel: Panel, terms: Terms) -> Likelihood:
        edges = read_edges(self.public.neighbors, panel)
        return IsingLikelihood(panel, terms, edges, self.public.coupling == "common")


class IsingLikelihood(RegressionLikelihood):
    mean_is_orthogonal = False

    def __init__(
        self, panel: Panel, terms: Terms, edges: tuple[Array, Array], is_common: bool
    ) -> None:
        super().__init__(panel, terms)
        self.edges = a, b = edges
        self.common = is_common
        if self.common:
            position = self.parameters.add(["coupling"], DEPENDENCE)
            self._couplings = np.repeat(position, len(a))
        else:
            names = panel.responses
            labels = [f"coupling[{names[i]},{names[j]}]" for i, j in zip(a, b)]
            self._couplings = self.parameters.add(labels, PAIR)
        # Entries are positions plus one, as a sparse matrix drops zeros.
        self.graph = self._symmetric(self._couplings + 1)
        self.blocks = [_IsingBlock(self)]

    def _symmetric(self, values: Array) -> sparse.csr_array:
        (a, b) = self.edges
        d = self.panel.n_responses
        return sparse.csr_array(
            (np.r_[values, values], (np.r_[a, b], np.r_[b, a])), (d, d)
        )

    @property
    def links(self) -> list[str]:
        return ["logit"] * self.panel.n_responses

    def initial_values(self) -> Array:
        return np.zeros(len(self.parameters))

    @cached_property
    def latest_responses(self) -> Array:
        """A term needs only its own response and that one's neighbours."""
        first = self.terms.first
        order = self.panel.in_order_of_time
        rank = np.argsort(order)
        of_neighbors = (self.graph[first] > 0).multiply(rank).max(axis=1)
        return order[np.maximum(rank[first], of_neighbors.toarray().ravel())]

    def _incomplete_units_in(self, terms: Terms) -> Array:
        observed = self.panel.observed
        absent_neighbors = self.graph[terms.first] @ (~observed * 1.0)
        return (observed[terms.first] & (absent_neighbors == 0)).any(axis=0)

    def _states(self) -> Array:
        d = self.panel.n_responses
        if d > _MOST_TO_ENUMERATE:
            raise ValueError(
                f"Exact probabilities of an Ising model need at most {_MOST_TO_ENUMERATE} "
                "responses. Use predict(which='conditional'), or average simulate()."
            )
        return (np.arange(2**d)[:, None] >> np.arange(d) & 1).astype(float)

    def _expected(self, params: Array, panel: Panel, features: Array) -> Array:
        """Average (features, states) over each unit's distribution of states."""
        states = self._states()
        (a, b) = self.edges
        energy = (states[:, a] * states[:, b]) @ params[self._couplings]
        fields, unit = np.unique(
            self.linear(params, panel), axis=1, return_inverse=True
        )
        means = [
            features @ special.softmax(energy[:, None] + states @ part, axis=0)
            for part in np.array_split(
                fields, -(-fields.shape[1] // _UNITS_AT_ONCE), axis=1
            )
        ]
        return np.hstack(means)[:, unit.ravel()]

    def predict(self, params: Array, panel: Panel, which: str) -> Array:
        check_option("which", which, ("mean", "linear", "prob", "conditional"))
        eta = self.linear(params, panel)
        if which == "linear":
            return eta
        if which == "conditional":
            return special.expit(
                eta + self._symmetric(params[self._couplings]) @ panel.y
            )
        mean = self._expected(params, panel, self._states().T)
        return mean if which == "mean" else np.stack([1 - mean, mean], axis=1)

    def variance(self, params: Array) -> Array:
        mean = self.predict(params, self.panel, "mean")
        return mean * (1 - mean)

    def prediction_range(self, which: str) -> tuple[Array | float, Array | float]:
        return (-np.inf, np.inf) if which == "linear" else (0.0, 1.0)

    def joint(self, params: Array, panel: Panel, a: int, b: int) -> Array:
        states = self._states()
        cells = (2 * states[:, a] + states[:, b] == np.arange(4)[:, None]) * 1.0
        return self._expected(params, panel, cells).reshape(2, 2, -1)

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        eta = self.linear(params, self.panel)
        if len(eta) > _MOST_TO_ENUMERATE:
            return self._gibbs_draws(eta, self._symmetric(params[self._couplings]), rng)
        states = self._states()
        (a, b) = self.edges
        energy = (states[:, a] * states[:, b]) @ params[self._couplings]
        chosen = []
        for part in np.array_split(eta, -(-eta.shape[1] // _UNITS_AT_ONCE), axis=1):
            below = special.softmax(energy[:, None] + states @ part, axis=0).cumsum(
                axis=0
            )
            chosen.append((below[:-1] < rng.random(part.shape[1])).sum(axis=0))
        return states[np.concatenate(chosen)].T.astype(int)

    @staticmethod
    def _gibbs_draws(
        eta: Array, couplings: sparse.csr_array, rng: np.random.Generator
    ) -> Array:
        """Draw each unit's responses by Gibbs sweeps from a random start."""
        y = (rng.random(eta.shape) < 0.5) * 1.0
        for _ in range(_SIMULATION_SWEEPS):
            noise = rng.logistic(size=eta.shape)
            for a in range(len(y)):
                row = slice(*couplings.indptr[a : a + 2])
                y[a] = (
                    eta[a] + couplings.data[row] @ y[couplings.indices[row]] > noise[a]
                )
        return y.astype(int)


class _IsingBlock(Block):
    def __init__(self, likelihood: IsingLikelihood) -> None:
        self._likelihood = likelihood
        self.terms = np.arange(len(likelihood.terms))
        self._graph = graph = likelihood.graph[likelihood.terms.first]
        degree = np.diff(graph.indptr)
        self._used = np.arange(degree.max()) < degree[:, None]
        self._neighbors = np.zeros(self._used.shape, int)
        self._neighbors[self._used] = graph.indices
        couplings = np.full(self._used.shape, UNUSED)
        couplings[self._used] = graph.data - 1
        own = likelihood.coefficients[likelihood.terms.first]
        self.index = np.c_[own, couplings[:, :1] if likelihood.common else couplings]

    def tile(self, theta: Array, which: Array, rows: Rows) -> Tile:
        panel = self._likelihood.panel
        responses = self._likelihood.terms.first[which]
        every = panel.y[:, rows]
        if self._likelihood.common:
            around = ((self._graph[which] > 0) @ every)[:, None]
        else:
            around = np.where(
                self._used[which, :, None], every[self._neighbors[which]], 0
            )
        y = pick(panel.y, responses, rows)
        seen = ~np.isnan(y + around.sum(axis=1))
        y = np.nan_to_num(y)
        around = np.nan_to_num(around)
        k = len(panel.columns)
        eta = panel.linear_predictor(theta[:, :k], responses, rows)
        eta = eta + np.einsum("mj,mjn->mn", theta[:, k:], around)
        x = np.broadcast_to(panel.covariates(responses, rows), (len(y), k, y.shape[1]))
        sign = 2 * y - 1
        miss = special.expit(-sign * eta)
        term = Derivatives(
            special.log_expit(sign * eta),
            {"eta": sign * miss},
            lambda: {("eta", "eta"): -miss * (1 - miss)},
        )
        return ChannelTile(
            term, seen, {"eta": Channel(0, np.concatenate([x, around], axis=1))}
        )
