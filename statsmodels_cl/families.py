"""The distributions that terms come from.

A statsmodels GLM family, such as ``sm.families.Poisson()``, serves as it is.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.genmod import families as sm

from ._checks import as_list, check_option, check_positive, is_number
from ._data.formula.design import factor_codes, parse_terms, right_side_alone
from ._data.geometry.graphs import read_edges
from ._data.panel import Panel
from ._families.base import Distribution
from ._families.copula import CopulaDistribution, MixedCopulaDistribution
from ._families.gaussian import GaussianDistribution
from ._families.glm import (
    SUPPORTED,
    GLMDistribution,
    NegativeBinomialDistribution,
    glm_family_from_state,
)
from ._families.ising import IsingDistribution
from ._families.ordinal import OrdinalDistribution
from ._families.plain import PlainDistribution
from ._families.zero_inflated import ZeroInflatedDistribution
from ._kernels import correlation_from_state, correlation_state, read_kernel
from ._margins.ordinal import LINKS
from ._parameters.base import Parameter
from ._state.labels import decode_labels, encode_labels
from ._state.packer import Packer, with_additions
from ._terms.base import (
    CONDITIONAL,
    KINDS,
    MARGINAL,
    PAIR_CONDITIONAL,
    PAIRWISE,
    SEQUENTIAL,
)
from ._typing import Array, State

__all__ = [
    "Copula",
    "Family",
    "Gaussian",
    "Ising",
    "NegativeBinomial",
    "Ordinal",
    "ZeroInflated",
]

_BY_SAVED_KIND: dict[str, Any] = {}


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

    _remedy = "define it"

    def _undefined(self, method: str) -> NotImplementedError:
        return NotImplementedError(
            f"The family {type(self).__name__} has no {method} method; {self._remedy}."
        )


class _BuiltIn(Family):
    """Holds a family's options, and saves them. Its distribution does the work."""

    _distribution: Callable[[Any], Distribution]
    _remedy = "call it on the model or results"

    def _state(self, panel: Panel, packer: Packer) -> State:
        raise NotImplementedError

    def __init_subclass__(cls) -> None:
        if "loglikeobs" in vars(cls):
            raise TypeError(
                "A built-in family would not use this loglikeobs. Derive "
                f"{cls.__name__} from families.Family instead."
            )


class _Plain(_BuiltIn):
    """The base of a margin that needs only its parameters and `_response`."""

    kinds = (MARGINAL,)
    _distribution = PlainDistribution
    _saved_kind: ClassVar[str]  # its name in a file
    _link: ClassVar[Any] = sm.links.Identity()
    _parameters: ClassVar[Sequence[Parameter]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_saved_kind" in vars(cls):
            _BY_SAVED_KIND[cls._saved_kind] = cls

    def _response(self, location: Array, *values: Array) -> Any:
        """Return a frozen SciPy distribution, given the inverse link of x'b."""
        raise NotImplementedError

    def _state(self, panel: Panel, packer: Packer) -> State:
        return {"kind": self._saved_kind}

    @classmethod
    def _plain(cls, state: State) -> "_Plain":
        return cls()


class Gaussian(_BuiltIn):
    """Multivariate normal responses, with any kind of term.

    Parameters
    ----------
    scale : {"common", "separate"} or float
        The variance, which statsmodels calls the scale: one to estimate, one to
        estimate for each response, or a known value.
    correlation : {"exchangeable", "ar1", "toeplitz", "unstructured"} or a structure
        How the responses are correlated, for terms other than marginal ones.
        See :mod:`statsmodels_cl.correlations` for the structures.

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

    kinds = (*KINDS, SEQUENTIAL)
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
        read_kernel(correlation)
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

    The thresholds absorb the intercept. A binary response has two levels.

    Parameters
    ----------
    link : {"probit", "logit"}
        The distribution F of the latent variable. Pairs have a Gaussian copula
        under the probit link, and a t copula with 8 df under the logit.
    correlation : {"exchangeable", "ar1", "toeplitz", "unstructured"} or a structure
        How the latent variables are correlated, for pair terms.
    levels : sequence or mapping, optional
        The labels from lowest to highest, for all responses or by response.
        Numbers, booleans and ordered categoricals bring their own order. A level
        that nobody chose gets no threshold.
    thresholds : {"separate", "common"}
        A set for each response, named ``a:1/2``, or one for all, named ``1/2``.
        Only common thresholds leave room for an effect of time.
    nominal : str, optional
        Covariates without proportional odds, such as ``"~ x"``. Each has an effect
        that is added to each threshold, such as ``1/2:x``, and no coefficient, even if
        the model's formula has it too. Thresholds that cross are refused.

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
    # For a family that was pickled without them.
    thresholds = "separate"
    nominal: str | None = None

    def __init__(
        self,
        link: str = "probit",
        correlation: Any = "exchangeable",
        levels: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
        thresholds: str = "separate",
        nominal: str | None = None,
    ) -> None:
        if nominal is not None:
            if not factor_codes(
                parse_terms(right_side_alone(nominal, "nominal", "~ x"))
            ):
                raise ValueError(f"nominal={nominal!r} has no covariate.")
            self.nominal = nominal.strip()
        check_option("link", link, LINKS)
        check_option("thresholds", thresholds, ("separate", "common"))
        read_kernel(correlation)
        self.link = link
        self.thresholds = thresholds
        self.correlation = correlation
        self.levels: list[Any] | dict[str, Sequence[Any]] | None = None
        if isinstance(levels, Mapping):
            self.levels = {str(name): _read_levels(own) for name, own in levels.items()}
        elif levels is not None:
            self.levels = _read_levels(levels)

    def __repr__(self) -> str:
        common = ", thresholds='common'" if self.thresholds == "common" else ""
        nominal = f", nominal={self.nominal!r}" if self.nominal else ""
        return f"Ordinal(link={self.link!r}, correlation={self.correlation!r}{common}{nominal})"

    def _state(self, panel: Panel, packer: Packer) -> State:
        by_response = self.levels if isinstance(self.levels, dict) else {}
        return {
            "kind": "ordinal",
            "link": self.link,
            "thresholds": self.thresholds,
            "nominal": self.nominal,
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
        correlation = correlation_from_state(state["correlation"])
        return Ordinal(
            state["link"],
            correlation,
            levels,
            state["thresholds"],
            state.get("nominal"),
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


class NegativeBinomial(_BuiltIn):
    """Counts with a log link and the variance ``mean + alpha * mean**2``.

    Unlike statsmodels' family of this name, it estimates ``alpha``. It has marginal
    terms; for pairs, make it the margin of a :class:`Copula`.

    References
    ----------
    Lawless, J. F. (1987). Negative binomial and mixed Poisson regression. *The
    Canadian Journal of Statistics* 15, 209-225.

    Examples
    --------
    >>> from statsmodels_cl import CompositeLikelihoodModel, families
    >>> falls = {"before": [0, 7, 1, 12], "after": [1, 3, 0, 8]}
    >>> fit = CompositeLikelihoodModel(falls, family=families.NegativeBinomial()).fit()
    >>> list(fit.params.index), round(float(fit.predict().iloc[0, 0]), 3)
    (['Intercept', 'alpha'], 4.0)
    """

    kinds = (MARGINAL,)
    _distribution = NegativeBinomialDistribution

    def _state(self, panel: Panel, packer: Packer) -> State:
        return {"kind": "negative binomial"}

    @staticmethod
    def _plain(state: State) -> "NegativeBinomial":
        return NegativeBinomial()


class ZeroInflated(_BuiltIn):
    """Counts with extra zeros, whose chance has a logit of its own.

    It has marginal terms and takes random effects, which act on the count. For pairs,
    make it the margin of a :class:`Copula`.

    Parameters
    ----------
    margin : family
        The count: :class:`NegativeBinomial`, or statsmodels' Poisson or NegativeBinomial.
    formula : str
        The covariates of the logit. Its parameters are ``inflate_const``, ``inflate_z``
        and so on, as in statsmodels.

    References
    ----------
    Lambert, D. (1992). Zero-inflated Poisson regression, with an application to defects
    in manufacturing. *Technometrics* 34, 1-14.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from statsmodels_cl import CompositeLikelihoodModel, families
    >>> catch = [0, 0, 0, 0, 9, 12, 8, 11]
    >>> family = families.ZeroInflated(sm.families.Poisson())
    >>> fit = CompositeLikelihoodModel(catch, family=family).fit()
    >>> fit.params.abs().round(2).to_dict()
    {'Intercept': 2.3, 'inflate_const': 0.0}
    """

    kinds = (MARGINAL,)

    def __init__(self, margin: Any, formula: str = "~ 1") -> None:
        if not isinstance(margin, NegativeBinomial | sm.Poisson | sm.NegativeBinomial):
            raise TypeError(
                "ZeroInflated takes sm.families.Poisson() or families.NegativeBinomial(), "
                f"with the parentheses, and not {margin!r:.60}."
            )
        self.margin = margin
        self.formula = formula
        self._distribution()  # checks the formula

    def __repr__(self) -> str:
        margin = _adapt_margin(self.margin)
        return f"ZeroInflated({margin!r}, formula={self.formula.strip()!r})"

    def _distribution(self) -> Distribution:  # type: ignore[override]
        return ZeroInflatedDistribution(self, _adapt_margin(self.margin))

    def _state(self, panel: Panel, packer: Packer) -> State:
        margin = _adapt_margin(self.margin).family_state(panel, packer)
        return {"kind": "zero-inflated", "margin": margin, "formula": self.formula}

    @staticmethod
    def _plain(state: State) -> "ZeroInflated":
        return ZeroInflated(_from_state(state["margin"]), state["formula"])


class Copula(_BuiltIn):
    """Any margins, tied in pairs by a Gaussian or a t copula.

    The coefficients keep their marginal meaning, as in GEE. Use it with
    ``terms="pairwise"`` or ``"marginal+pairwise"``.

    Parameters
    ----------
    margins : family or mapping
        One family for all responses, or one for each by name: :class:`Gaussian`,
        :class:`Ordinal`, :class:`NegativeBinomial`, :class:`ZeroInflated`, or statsmodels'
        Binomial, Poisson, NegativeBinomial or Gamma. In a mapping, each response has its
        own scale or ``alpha``. With random effects in the formula, those tie the
        responses in place of a copula.
    correlation : {"exchangeable", "ar1", "toeplitz", "unstructured"} or a structure
        How the latent variables are correlated.
    df : float, optional
        The degrees of freedom of a t copula, at least 1. Whole numbers are much
        faster. By default the copula is Gaussian.

    Notes
    -----
    Margins of different kinds share no coefficient unless the model's `constraints`
    say so. Each has its own intercept, and every covariate must be in `specific`.

    References
    ----------
    Song, P. X.-K. (2000). Multivariate dispersion models generated from Gaussian
    copula. *Scandinavian Journal of Statistics* 27, 305-320.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from statsmodels_cl import CompositeLikelihoodModel, families
    >>> data = {"visits": [0, 4, 1, 7], "weight": [61, 75, 70, 83], "age": [3, 5, 4, 6]}
    >>> margins = {"visits": sm.families.Poisson(), "weight": families.Gaussian()}
    >>> CompositeLikelihoodModel.from_formula(
    ...     "visits + weight ~ age",
    ...     data,
    ...     family=families.Copula(margins),
    ...     terms="pairwise",
    ...     specific="age",
    ... ).param_names[2:]
    ['weight:Intercept', 'weight:age', 'weight:scale', 'rho']
    """

    kinds = (MARGINAL, PAIRWISE, PAIR_CONDITIONAL)

    def __init__(
        self, margins: Any, correlation: Any = "exchangeable", df: float | None = None
    ) -> None:
        if df is not None and check_positive("df", df) < 1:
            raise ValueError(f"df must be at least 1, not {df!r}.")
        if isinstance(margins, Mapping):
            margins = {str(name): margin for name, margin in margins.items()}
            if not margins:
                raise ValueError("margins must name at least one response.")
        self.margins = margins
        self.correlation = correlation
        self.df = df
        self._distribution()  # checks the margins and the correlation

    def __repr__(self) -> str:
        shown = [repr(margin) for margin in self._adapted_margins()]
        margins = shown[0]
        if isinstance(self.margins, dict):
            entries = (f"{name!r}: {text}" for name, text in zip(self.margins, shown))
            margins = "{" + ", ".join(entries) + "}"
        df = "" if self.df is None else f", df={self.df!r}"
        return f"Copula({margins}, correlation={self.correlation!r}{df})"

    def _adapted_margins(self) -> list[Distribution]:
        given = (
            self.margins.values() if isinstance(self.margins, dict) else [self.margins]
        )
        return [_adapt_margin(margin) for margin in given]

    def _distribution(self) -> Distribution:  # type: ignore[override]
        is_mixed = isinstance(self.margins, dict)
        kind = MixedCopulaDistribution if is_mixed else CopulaDistribution
        return kind(self, self._adapted_margins())

    def _state(self, panel: Panel, packer: Packer) -> State:
        return {
            "kind": "copula",
            "responses": list(self.margins) if isinstance(self.margins, dict) else None,
            "margins": [m.family_state(panel, packer) for m in self._adapted_margins()],
            "correlation": correlation_state(self.correlation, packer),
            "df": self.df,
        }

    @staticmethod
    def _plain(state: State) -> "Copula":
        margins = [_from_state(margin) for margin in state["margins"]]
        names = state["responses"]
        return Copula(
            margins[0] if names is None else dict(zip(names, margins)),
            correlation_from_state(state["correlation"]),
            state["df"],
        )


def _adapt_margin(margin: Any) -> Distribution:
    if isinstance(margin, _BuiltIn):
        return type(margin)._distribution(margin)
    if isinstance(margin, SUPPORTED):
        return GLMDistribution(margin)
    remedy = "use Gaussian(), Ordinal(), NegativeBinomial() or a statsmodels GLM family"
    if isinstance(margin, type) and issubclass(margin, Family | sm.Family):
        remedy = "add the parentheses"
    raise TypeError(f"{margin!r:.60} cannot be the margin of a Copula; {remedy}.")


_BY_SAVED_KIND |= {
    "gaussian": Gaussian,
    "ordinal": Ordinal,
    "ising": Ising,
    "negative binomial": NegativeBinomial,
    "zero-inflated": ZeroInflated,
    "copula": Copula,
}


def _from_state(state: State) -> Any:
    """A built-in or a statsmodels family."""
    if state["kind"] == "glm":
        return glm_family_from_state(state)
    return with_additions(
        _BY_SAVED_KIND[state["kind"]]._plain(state), state["additions"]
    )
