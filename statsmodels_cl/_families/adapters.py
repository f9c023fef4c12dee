"""Adapt the user's own code to what the package asks of a family."""

from typing import Any

import numpy as np

from .._data.panel import Panel
from .._likelihood.base import Likelihood
from .._state.packer import Packer
from .._state.user_code import unpack
from .._terms.base import SEQUENTIAL, USER, Term, Terms, user_terms
from .._typing import State
from .base import Distribution
from .user import FamilyLikelihood, TermListLikelihood


class _UsersDistribution(Distribution):
    has_linear_predictor = False

    def check(self, panel: Panel, terms: Terms) -> None:
        if panel.offset is not None or panel.specific.any():
            raise ValueError(
                "offset, exposure and specific apply to the built-in families. For "
                "your own terms, add the column to the covariates and use it there."
            )


class SubclassDistribution(_UsersDistribution):
    """A subclass of the public `Family`. `code` is what a file stores of it."""

    def __init__(
        self, public: Any, has_scores: bool, simulates: bool, code: Any
    ) -> None:
        self.public = public
        self.kinds = tuple(kind for kind in public.kinds if kind != SEQUENTIAL)
        self._has_scores = has_scores
        self._simulates = simulates
        self._code = code

    def bind(self, panel: Panel, terms: Terms) -> Likelihood:
        return FamilyLikelihood(
            self.public, panel, terms, self._has_scores, self._simulates
        )

    def state(self, likelihood: Likelihood, packer: Packer) -> State:
        return {"kind": "subclass", "code": packer.pack(self._code, repr(self))}


class TermListDistribution(_UsersDistribution):
    """A list of `Term` objects."""

    public = None
    kinds = (USER,)

    def __init__(self, terms: list[Term], names: Any, start: Any) -> None:
        self._terms = terms
        self._names = names
        self._start = start

    def __repr__(self) -> str:
        return "User-written terms"

    def own_terms(self) -> Terms:
        return user_terms(self._terms)

    def bind(self, panel: Panel, terms: Terms) -> Likelihood:
        return TermListLikelihood(panel, terms, self._terms, self._names, self._start)

    def state(self, likelihood: Likelihood, packer: Packer) -> State:
        terms = [
            (
                term.name,
                packer.pack(term.loglikeobs, term.name),
                term.score_obs and packer.pack(term.score_obs, term.name),
            )
            for term in self._terms
        ]
        return {"kind": "terms", "terms": terms, "start": np.array(likelihood.start)}

    @classmethod
    def from_state(cls, state: State, names: list[str]) -> "TermListDistribution":
        terms = [
            Term(name, unpack(value), score and unpack(score))
            for name, value, score in state["terms"]
        ]
        return cls(terms, names, state["start"])
