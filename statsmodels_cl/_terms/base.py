"""Which sub-likelihoods exist, and their names."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import check_memory, check_option, check_positive, listing
from .._data.assembly.long import FOR_OWN_TIMES
from .._data.distances import SLACK, Distances
from .._data.panel import Panel
from .._state.fields import SavedFields
from .._typing import Array
from .histories import Histories
from .pairs import Pairs

MARGINAL, PAIRWISE, PAIR_CONDITIONAL, CONDITIONAL = KINDS = (
    "marginal",
    "pairwise",
    "pairwise-conditional",
    "conditional",
)
MARGINS_AND_PAIRS = "marginal+pairwise"
SEQUENTIAL = "sequential"
JOINT = "joint"  # only with random effects
TERM_OPTIONS = (*KINDS, MARGINS_AND_PAIRS, SEQUENTIAL)
WITH_PAIRS = (PAIRWISE, PAIR_CONDITIONAL, MARGINS_AND_PAIRS)
USER = "user-written"
_NAME_FORMATS = dict(zip(KINDS, ("{0}", "{0},{1}", "{0}|{1}", "{0}|rest")))
_FLOATS_PER_TERM = 150  # its name, and the smallest local Hessians


@dataclass(frozen=True)
class Term:
    """A sub-likelihood written by the user.

    Parameters
    ----------
    name : str
        The term's label in ``term_names`` and in reports.
    loglikeobs : callable
        ``loglikeobs(params, endog, exog)`` returns one log-likelihood value for
        each row of `endog`. It gets read-only NumPy arrays, with NaN for a
        missing response, and must return 0 for a unit that the term leaves out.
    score_obs : callable, optional
        The same call, returning the derivatives with a row for each unit and a
        column for each parameter. Without it derivatives are numerical.

    References
    ----------
    Varin, C., Reid, N. and Firth, D. (2011). An overview of composite likelihood
    methods. *Statistica Sinica* 21, 5-42.

    Examples
    --------
    >>> import numpy as np
    >>> from statsmodels_cl import CompositeLikelihoodModel, Term
    >>> def exponential(params, endog, exog):
    ...     return np.log(params[0]) - params[0] * endog[:, 0]
    >>> model = CompositeLikelihoodModel(
    ...     [1.0, 2.0, 3.0, 2.0],
    ...     terms=[Term("wait", exponential)],
    ...     param_names=["rate"],
    ...     start_params=[1.0],
    ... )
    >>> print(model.fit().params["rate"].round(3))
    0.5
    """

    __module__ = "statsmodels_cl"  # pickles refer to it by this name

    name: str
    loglikeobs: Callable[..., Any]
    score_obs: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"A term's name must be a string, not {self.name!r}.")
        if not callable(self.loglikeobs) or not (
            self.score_obs is None or callable(self.score_obs)
        ):
            raise TypeError(
                f"loglikeobs and score_obs of term {self.name!r} must be functions of "
                "(params, endog, exog)."
            )


@dataclass(frozen=True, eq=False)
class Terms(SavedFields):
    """The terms of a model, which outlast its data. Here each has one or two responses."""

    names: list[str]
    kind: Array
    first: Array
    second: Array  # equal to `first` where a term has no second response
    size_weights: bool = False  # whether a pair counts 1 / (n - 1) in a unit of size n

    def __len__(self) -> int:
        return len(self.names)

    @property
    def description(self) -> str:
        kinds = np.unique(self.kind)
        return "+".join(kinds) if len(kinds) <= 2 else "mixed"

    @property
    def has_only_margins(self) -> bool:
        return bool((self.kind == MARGINAL).all())

    @property
    def has_margins_and_pairs(self) -> bool:
        return MARGINAL in self.kind and not self.has_only_margins

    @property
    def is_sequential(self) -> bool:
        return SEQUENTIAL in self.kind

    @property
    def is_joint(self) -> bool:
        return JOINT in self.kind

    @property
    def most_given(self) -> int | None:
        """How many others an observation is tied to, if ``neighbors=`` limits that."""
        return None

    @property
    def is_thinned(self) -> bool:
        """Whether a row is tied only to some near ones."""
        return self.most_given is not None

    @property
    def is_full_likelihood(self) -> bool:
        """Whether groups are whole, or each observation is given all of the earlier ones."""
        return self.is_joint or (self.is_sequential and self.most_given is None)

    def has_clusters(self, nobs: int, n_independent: int) -> bool:
        """Whether the independent parts each hold several units, given a fit's counts."""
        return n_independent != nobs

    def could_replace(self, other: "Terms") -> bool:
        """Whether they are what `other` would be, had its rows been put in this order."""
        return False

    def check_choice(self) -> None:
        """Refuse to compare terms, or to choose among them, if there is only one."""
        if len(self) == 1:
            raise ValueError(
                "The model has one term, and a target must be a parameter that terms share. "
                "List several responses or, for long data, give time= as well as groups=, or "
                "terms='marginal+pairwise'."
            )

    def of_kind(self, *kinds: str) -> Array:
        return np.flatnonzero(np.isin(self.kind, kinds))

    def pair_graph(self, n_responses: int) -> sparse.csr_array:
        """Count the pair terms from each first response to each second one."""
        pairs = self.of_kind(PAIRWISE, PAIR_CONDITIONAL)
        ends = self.first[pairs], self.second[pairs]
        return sparse.csr_array((np.ones(len(pairs)), ends), (n_responses, n_responses))

    def rows_in(self, panel: Panel) -> Array:
        """Mark the rows that are complete, or have a marginal term's response or a pair."""
        observed = panel.observed
        singles = self.first[self.of_kind(MARGINAL)]
        counted: Array = np.any(observed[singles], axis=0) | observed.all(axis=0)
        if counted.all():
            return counted
        graph = self.pair_graph(len(observed))
        others = observed[:, ~counted]
        counted[~counted] = ((graph @ others > 0) & others).any(axis=0)
        return counted

    def margins_alone(self, panel: Panel) -> "Terms":
        """Return the terms that have every observation's margin once."""
        return build_terms(MARGINAL, panel.responses, [], np.inf)

    def own_pairs(self, panel: Panel, terms: Array) -> Pairs:
        """The pair of responses that each of these pair terms has."""
        return Pairs(self.first[terms], self.second[terms], panel)

    def pairs_in(self, panel: Panel, kept: Array) -> Pairs:
        """The pairs whose correlations must be proper, in the terms that `kept` marks."""
        paired = self.of_kind(PAIRWISE, PAIR_CONDITIONAL)
        return self.own_pairs(panel, paired[kept[paired]])

    def pairs(self, panel: Panel) -> Pairs:
        """The pairs whose correlations the terms need, or enough of them to start from."""
        if CONDITIONAL in self.kind:
            return Pairs.every(panel)
        return self.own_pairs(panel, self.of_kind(PAIRWISE, PAIR_CONDITIONAL))

    def outline(self, panel: Panel) -> Pairs:
        """What decides a kernel's parameters. That takes no work on the rows."""
        return self.pairs(panel)

    def histories(self, term: int, panel: Panel) -> Histories:
        """The cases of a sequential term."""
        raise NotImplementedError

    def members_of(self, term: int, panel: Panel) -> tuple[Array, Pairs]:
        """The responses and the pairs whose parameters a sequential term may touch."""
        raise NotImplementedError

    def as_conditionals(self, panel: Panel) -> Iterator[tuple[int, Histories]]:
        """Write each term as observations given others, for its scores under the model."""
        raise NotImplementedError

    def on_certainty(self, term: int, panel: Panel) -> str:
        """What can make the earlier observations of a sequential term predict the new one."""
        raise NotImplementedError

    def pilot(self, panel: Panel) -> Array | None:
        """In a large job, return a few units whose own fit lies near that of all."""
        return None

    def take(self, kept: Array) -> "Terms":
        names = [self.names[m] for m in kept]
        ends = self.first[kept], self.second[kept]
        return Terms(names, self.kind[kept], *ends, self.size_weights)


def check_term_memory(count: float, limit: float) -> None:
    check_memory(
        count * _FLOATS_PER_TERM,
        limit,
        f"A model with {count:,.0f} terms",
        "Thin the pairs with max_lag= or max_distance=, list the terms you want, use "
        f"terms='marginal'. {FOR_OWN_TIMES}",
    )


def user_terms(terms: Sequence[Term]) -> Terms:
    none = np.zeros(len(terms), int)
    names = [term.name for term in terms]
    return _checked(Terms(names, np.full(len(terms), USER), none, none))


def build_terms(
    spec: Any,
    responses: list[str],
    nearby: Sequence[tuple[Distances, float, str]],
    limit: float,
) -> Terms:
    """Return the terms that `spec` asks for.

    Each entry of `nearby` keeps the pairs that lie within a distance,
    and names the argument that asked for it.
    """
    if isinstance(spec, str):
        check_option("terms", spec, TERM_OPTIONS)
    paired = isinstance(spec, str) and spec in WITH_PAIRS
    if nearby and not paired:
        raise ValueError(
            f"{nearby[0][2]} thins pairs, so it needs terms='pairwise', "
            "'marginal+pairwise' or 'pairwise-conditional'."
        )
    if not isinstance(spec, str):
        return _named(*_listed(spec, responses), responses)
    first = second = each = np.arange(len(responses))
    if paired:
        first, second = _pairs(len(responses), nearby, limit)
    if spec == MARGINS_AND_PAIRS:
        kind = np.repeat([MARGINAL, PAIRWISE], [len(each), len(first)])
        return _named(kind, np.r_[each, first], np.r_[each, second], responses)
    if spec == PAIR_CONDITIONAL:
        first, second = np.r_[first, second], np.r_[second, first]
        order = np.lexsort((second, first))
        first = first[order]
        second = second[order]
    return _named(np.full(len(first), spec), first, second, responses)


def _pairs(
    n_responses: int, nearby: Sequence[tuple[Distances, float, str]], limit: float
) -> tuple[Array, Array]:
    if not nearby:
        check_term_memory(n_responses * (n_responses - 1) / 2, limit)
        first, second = np.triu_indices(n_responses, 1)
        return first, second
    reaches = [check_positive(name, reach) * (1 + SLACK) for _, reach, name in nearby]
    check_term_memory(nearby[0][0].count_within(reaches[0]), limit)
    first, second = nearby[0][0].pairs_within(reaches[0]).T
    for (distances, _, _), reach in zip(nearby[1:], reaches[1:]):
        near = distances.between(first, second) <= reach
        first = first[near]
        second = second[near]
    if not len(first):
        limits = " and ".join(f"{name}={reach}" for _, reach, name in nearby)
        raise ValueError(f"No pair of responses lies within {limits}; raise it.")
    order = np.lexsort((second, first))
    return first[order], second[order]


def _response_positions(responses: list[str]) -> dict[str, int]:
    """Look responses up by name or, unless names are numbers, by position."""
    position = {name: j for j, name in enumerate(responses)}
    if not any(name.isdigit() for name in responses):
        position |= {str(j): j for j in range(len(responses))}
    return position


def _listed(spec: Any, responses: list[str]) -> tuple[Array, Array, Array]:
    is_list = isinstance(spec, Sequence | pd.Index | np.ndarray) and np.iterable(spec)
    if not is_list or not len(spec):
        raise ValueError(
            f"terms must be one of {listing(TERM_OPTIONS)} or a list of terms, not "
            f"{spec!r}."
        )
    position = _response_positions(responses)
    parsed = [_parse(entry, position, responses) for entry in spec]
    keys = pd.Index(
        [(k, *sorted(ab)) if k == PAIRWISE else (k, *ab) for k, *ab in parsed]
    )
    if keys.has_duplicates:
        repeated = [entry for entry, again in zip(spec, keys.duplicated()) if again]
        raise ValueError(
            f"The term {listing(repeated)} is listed twice; use weights= to count it "
            "more."
        )
    kind, first, second = map(np.array, zip(*parsed))
    return kind, first, second


def _parse(
    entry: Any, position: Mapping[str, int], responses: list[str]
) -> tuple[str, int, int]:
    readings: list[tuple[str, Any, Any]] = []
    if isinstance(entry, tuple | list | np.ndarray):
        if len(entry) in (1, 2):
            readings = [(KINDS[len(entry) - 1], str(entry[0]), str(entry[-1]))]
    else:
        text = str(entry)
        readings = [(MARGINAL, text, text)]
        if text.endswith("|rest"):
            readings.append((CONDITIONAL, text[:-5], text[:-5]))
        for cut, symbol in enumerate(text):
            if symbol in ",|":
                kind = PAIRWISE if symbol == "," else PAIR_CONDITIONAL
                readings.append((kind, text[:cut], text[cut + 1 :]))
    for kind, a, b in readings:
        distinct = (a != b) == (kind in (PAIRWISE, PAIR_CONDITIONAL))
        if a in position and b in position and distinct:
            return kind, position[a], position[b]
    raise ValueError(
        f"The term {entry!r} is not a response, a pair of two different responses, "
        f"'a|b' or 'a|rest'. The responses are {listing(responses)}."
    )


def _named(kind: Array, first: Array, second: Array, responses: list[str]) -> Terms:
    names = [
        _NAME_FORMATS[k].format(responses[a], responses[b])
        for k, a, b in zip(kind.tolist(), first.tolist(), second.tolist())
    ]
    return _checked(Terms(names, kind, first, second))


def _checked(terms: Terms) -> Terms:
    if len(set(terms.names)) < len(terms):
        names = pd.Index(terms.names)
        raise ValueError(
            f"Two terms would both be named {listing(names[names.duplicated()])}. "
            "Rename the terms, or the responses with ',' or '|' in their names."
        )
    return terms


def read_weights(weights: Any, names: list[str], signed: bool = False) -> Array:
    """Return one checked weight a term, from an array or a mapping by name."""
    if isinstance(weights, pd.Series) and not (
        isinstance(weights.index, pd.RangeIndex)
        and set(map(str, weights.index)) != set(names)
    ):
        if weights.index.has_duplicates:
            raise ValueError("weights names a term twice.")
        weights = weights.to_dict()
    if isinstance(weights, Mapping):
        given = {
            ",".join(map(str, key)) if isinstance(key, tuple) else str(key): value
            for key, value in weights.items()
        }
        known = set(names)
        unknown = [name for name in given if name not in known]
        if unknown:
            raise ValueError(
                f"weights names {listing(unknown)}, which is not a term. The terms "
                f"are {listing(names)}."
            )
        absent = [name for name in names if name not in given]
        if absent:
            raise ValueError(
                f"weights has no entry for the term {listing(absent)}. Give every "
                "term a weight, with 0 for those to drop."
            )
        weights = [given[name] for name in names]
    try:
        values = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("weights must be numbers, one for each term.") from None
    if values.shape != (len(names),):
        raise ValueError(
            f"weights has shape {values.shape}, but there are {len(names)} terms. Give "
            "one number a term; for counts of units use freq_weights."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            "weights must be finite; check the term "
            f"{listing(np.array(names)[~np.isfinite(values)])}."
        )
    if not signed and (values < 0).any():
        raise ValueError(
            "A model's weights must be finite and not negative; check the term "
            f"{listing(np.array(names)[values < 0])}. Give negative ones to fit()."
        )
    if not (values > 0).any():
        raise ValueError(
            "weights are all zero or negative; give some term a positive weight."
        )
    return values
