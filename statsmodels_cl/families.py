"""The distributions that terms come from.

A statsmodels GLM family, such as ``sm.families.Poisson()``, serves as it is.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._checks import as_list, check_option, is_number
from ._data.graphs import read_edges
from ._data.panel import Panel
from ._data.terms import CONDITIONAL, KINDS, MARGINAL, PAIR_CONDITIONAL, PAIRWISE
from ._families.base import Distribution
from ._families.gaussian import GaussianDistribution
from ._families.ising import IsingDistribution
from ._families.ordinal import OrdinalDistribution
from ._margins.links import LINKS
from ._state.labels import decode_labels, encode_labels
from ._state.packer import Packer
from ._structures import correlation_from_state, correlation_state, read_structure
from ._typing import Array, State

__all__ = ["Family", "Gaussian", "Ising", "Ordinal"]


class Family:
    """Base class for a family of your own.

    Define :meth:`param_names`, :meth:`start_params` and :meth:`loglikeobs`, and
    set `kinds`. The model then builds the terms, leaves out the units that lack
    a term's responses, and supplies every covariance and selection method.

    Attributes
    ----------
    kinds : tuple of str
        The values of ``terms=`` that the family supports.

    Notes
    -----
    The methods get read-only NumPy arrays. `term` is a tuple of column positions
    in `endog`: ``(a,)`` for a marginal term, ``(a, b)`` for the pair ``a,b`` or
    for ``a|b``, and ``(a, ...)`` with all the others for ``a|rest``.

    References
    ----------
    Varin, C., Reid, N. and Firth, D. (2011). An overview of composite likelihood
    methods. *Statistica Sinica* 21, 5-42.

    Examples
    --------
    >>> import numpy as np
    >>> from statsmodels_cl import CompositeLikelihoodModel, families
    >>> class Waiting(families.Family):
    ...     kinds = ("marginal",)
    ...     def param_names(self, responses, exog_names):
    ...         return ["rate"]
    ...     def start_params(self, endog, exog):
    ...         return [1.0]
    ...     def loglikeobs(self, params, term, endog, exog):
    ...         return np.log(params[0]) - params[0] * endog[:, term[0]]
    >>> waits = [[1.0, 2.0], [3.0, 2.0], [1.0, 3.0]]
    >>> fit = CompositeLikelihoodModel(waits, family=Waiting()).fit()
    >>> print(fit.params["rate"].round(3))
    0.5
    """

    kinds: tuple[str, ...] = KINDS

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def param_names(self, responses: list[str], exog_names: list[str]) -> Sequence[str]:
        """Return the parameters' names, given those of the data's columns."""
        raise self._undefined("param_names")

    def start_params(self, endog: Array, exog: Array) -> Any:
        """Return values at which every term is finite."""
        raise self._undefined("start_params")

    def loglikeobs(
        self, params: Array, term: tuple[int, ...], endog: Array, exog: Array
    ) -> Array:
        """Return the term's log-likelihood for each row of `endog`."""
        raise self._undefined("loglikeobs")

    def score_obs(
        self, params: Array, term: tuple[int, ...], endog: Array, exog: Array
    ) -> Array:
        """Optional: return the derivatives of `loglikeobs`, rows by parameters."""
        raise self._undefined("score_obs")

    def predict(self, params: Array, exog: Array) -> Array:
        """Optional: return the means, rows of `exog` by responses."""
        raise self._undefined("predict")

    def simulate(self, params: Array, exog: Array, rng: Any) -> Array:
        """Optional: draw responses, rows of `exog` by responses."""
        raise self._undefined("simulate")

    def _undefined(self, method: str) -> NotImplementedError:
        remedy = "define it"
        if isinstance(self, _BuiltIn):
            remedy = "call it on the model or results"
        return NotImplementedError(
            f"The family {type(self).__name__} has no {method} method; {remedy}."
        )


class _BuiltIn(Family):
    """Holds a family's options, and saves them. Its distribution does the work."""

    _distribution: Callable[[Any], Distribution]

    def __init_subclass__(cls) -> None:
        if "loglikeobs" in vars(cls):
            raise TypeError(
                "A built-in family would not use this loglikeobs. Derive "
                f"{cls.__name__} from families.Family instead."
            )


class Gaussian(_BuiltIn):
    """Multivariate normal responses, with any kind of term.

    Parameters
    ----------
    scale : {"common", "separate"} or float
        The variance, which statsmodels calls the scale: one to estimate, one to
        estimate for each response, or a known value.
    correlation : {"exchangeable", "ar1", "toeplitz", "unstructured"} or a structure
        How the responses are correlated, for terms other than marginal ones.
        See :mod:`statsmodels_cl.correlations` for the spatial structures.

    References
    ----------
    Cox, D. R. and Reid, N. (2004). A note on pseudolikelihood constructed from
    marginal densities. *Biometrika* 91, 729-737.

    Examples
    --------
    >>> import numpy as np
    >>> from statsmodels_cl import CompositeLikelihoodModel, families
    >>> walks = np.random.default_rng(0).standard_normal((100, 4)).cumsum(axis=1)
    >>> family = families.Gaussian(correlation="ar1")
    >>> CompositeLikelihoodModel(walks, family=family, terms="pairwise").param_names
    ['Intercept', 'scale', 'rho']
    """

    _distribution = GaussianDistribution

    def __init__(
        self, scale: str | float = "common", correlation: Any = "exchangeable"
    ) -> None:
        is_option = isinstance(scale, str) and scale in ("common", "separate")
        if not (is_option or (is_number(scale) and float(scale) > 0)):
            raise ValueError(
                f"scale={scale!r} is not an option; use 'common', 'separate' or a "
                "positive number."
            )
        read_structure(correlation)
        self.scale = scale
        self.correlation = correlation

    def __repr__(self) -> str:
        return f"Gaussian(scale={self.scale!r}, correlation={self.correlation!r})"

    def _state(self, panel: Panel, packer: Packer) -> State:
        correlation = correlation_state(self.correlation, packer)
        return {"kind": "gaussian", "scale": self.scale, "correlation": correlation}

    @staticmethod
    def _plain(state: State) -> "Gaussian":
        return Gaussian(state["scale"], correlation_from_state(state["correlation"]))


class Ordinal(_BuiltIn):
    """Ordered responses with ``P(Y <= c) = F(threshold - x'b)``.

    Each response has its own thresholds, which absorb the intercept. A binary
    response has two levels. Pair terms need the probit link.

    Parameters
    ----------
    link : {"probit", "logit"}
        The distribution F of the latent variable.
    correlation : {"exchangeable", "ar1", "toeplitz", "unstructured"} or a structure
        How the latent variables are correlated, for pair terms.
    levels : sequence or mapping, optional
        The labels from lowest to highest, for all responses or by response.
        Numbers, booleans and ordered categoricals bring their own order. A level
        that nobody chose gets no threshold.

    References
    ----------
    Varin, C., Reid, N. and Firth, D. (2011). An overview of composite likelihood
    methods. *Statistica Sinica* 21, 5-42.

    Examples
    --------
    >>> from statsmodels_cl import CompositeLikelihoodModel, families
    >>> pain = {"before": ["mild", "bad", "bad"], "after": ["none", "mild", "none"]}
    >>> family = families.Ordinal(levels=["none", "mild", "bad"])
    >>> CompositeLikelihoodModel(pain, family=family, terms="pairwise").param_names
    ['before:mild/bad', 'after:none/mild', 'rho']
    """

    kinds = (MARGINAL, PAIRWISE, PAIR_CONDITIONAL)
    _distribution = OrdinalDistribution

    def __init__(
        self,
        link: str = "probit",
        correlation: Any = "exchangeable",
        levels: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        check_option("link", link, LINKS)
        read_structure(correlation)
        self.link = link
        self.correlation = correlation
        self.levels: list[Any] | dict[str, Sequence[Any]] | None = None
        if isinstance(levels, Mapping):
            self.levels = {str(name): _read_levels(own) for name, own in levels.items()}
        elif levels is not None:
            self.levels = _read_levels(levels)

    def __repr__(self) -> str:
        return f"Ordinal(link={self.link!r}, correlation={self.correlation!r})"

    def _state(self, panel: Panel, packer: Packer) -> State:
        by_response = self.levels if isinstance(self.levels, dict) else {}
        return {
            "kind": "ordinal",
            "link": self.link,
            "levels": None if by_response else encode_labels(self.levels or None),
            "levels_by_response": {n: encode_labels(v) for n, v in by_response.items()},
            "correlation": correlation_state(self.correlation, packer),
        }

    @staticmethod
    def _plain(state: State) -> "Ordinal":
        by_response = {
            n: decode_labels(v) for n, v in state["levels_by_response"].items()
        }
        levels = by_response or decode_labels(state["levels"])
        return Ordinal(
            state["link"], correlation_from_state(state["correlation"]), levels
        )


def _read_levels(levels: Any) -> list[Any]:
    ordered = not isinstance(levels, str | set | frozenset) and np.iterable(levels)
    labels = pd.Index(as_list("levels", levels) if ordered else [], dtype=object)
    if len(labels) < 2 or labels.has_duplicates or labels.hasnans:
        raise ValueError(
            f"levels must list two or more distinct labels, lowest first, not {levels!r}."
        )
    return [v.item() if isinstance(v, np.generic) else v for v in labels]


class Ising(_BuiltIn):
    """Binary responses, each logistic given its neighbours.

    The log-odds of a response are x'b plus the couplings of its neighbours
    that equal 1. Use it with ``terms="conditional"``.

    Responses coded -1/1, or with two labels, are read as 0/1. The higher or later
    value is 1, unless a categorical gives another order.

    Parameters
    ----------
    coupling : {"common", "separate"}
        One coupling for all edges, or one for each.
    neighbors : optional
        The undirected graph: a list of pairs of response names, a mapping from a
        response to its neighbours, or a 0/1 adjacency matrix (an array in the
        order of the responses, or a labelled DataFrame). By default every two
        responses are neighbours.

    References
    ----------
    Besag, J. (1975). Statistical analysis of non-lattice data. *The Statistician*
    24, 179-195.

    Examples
    --------
    >>> from statsmodels_cl import CompositeLikelihoodModel, families
    >>> votes = {"a": [0, 1, 1, 0], "b": [0, 1, 0, 1], "c": [1, 1, 0, 0]}
    >>> family = families.Ising("separate", neighbors=[("a", "b"), ("b", "c")])
    >>> CompositeLikelihoodModel(votes, family=family, terms="conditional").param_names
    ['Intercept', 'coupling[a,b]', 'coupling[b,c]']
    """

    kinds = (CONDITIONAL,)
    _distribution = IsingDistribution

    def __init__(self, coupling: str = "common", neighbors: Any = None) -> None:
        check_option("coupling", coupling, ("common", "separate"))
        self.coupling = coupling
        self.neighbors = neighbors

    def __repr__(self) -> str:
        return f"Ising(coupling={self.coupling!r})"

    def _state(self, panel: Panel, packer: Packer) -> State:
        edges = None
        if self.neighbors is not None:
            ends = zip(*read_edges(self.neighbors, panel))
            edges = [(panel.responses[a], panel.responses[b]) for a, b in ends]
        return {"kind": "ising", "coupling": self.coupling, "neighbors": edges}

    @staticmethod
    def _plain(state: State) -> "Ising":
        return Ising(state["coupling"], state["neighbors"])
