"""What the rest of the package may ask of a family, whoever wrote it."""

import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._data.geometry.labels import Entries
from .._data.panel import Panel
from .._data.tables.responses import Encoded, numeric_responses
from .._kernels import Kernel, read_kernel
from .._kernels.factor import Factor
from .._latent import NORMAL, Elliptical
from .._likelihood.base import Likelihood
from .._likelihood.factors.likelihood import FactorLikelihood
from .._likelihood.latent import EVERY_RESPONSE, LatentLikelihood
from .._margins.base import MarginMaker
from .._state.packer import Packer
from .._terms.base import MARGINAL, Terms
from .._typing import Array, Rows, State


@dataclass(frozen=True)
class MarginChoice:
    """A family as the margin of some responses of a copula."""

    make: MarginMaker
    kind: Hashable  # a coefficient means the same in margins of one kind
    options: Hashable = None  # one object serves the margins that also share these


class Distribution(ABC):
    """A public family, a statsmodels family or the user's own code, once adapted."""

    public: Any  # what the user gave, and ``model.family`` gives back
    kinds: tuple[str, ...]  # of terms
    kernel: Kernel | None = None
    copula: Elliptical = NORMAL

    has_linear_predictor = True  # and so takes offset and specific
    absorbs_intercept = False
    needs_variation = False  # a constant response is then an error
    differs_by_response = False  # in more than its parameters
    takes_exposure = False
    takes_trials = False
    takes_rows = False  # of one response, in groups
    has_pairs = False
    conditions_on_all_responses = False
    has_linear_scores = False  # those of the coefficients, in the responses
    takes_limits = False  # as a continuous margin does
    formulas: tuple[str, ...] = ()  # right sides besides the model's, in its margins
    for_pairs = ""  # what to use instead, if it has none

    def __repr__(self) -> str:
        return repr(self.public)

    @property
    def name(self) -> str:
        return repr(self)

    @property
    def kind(self) -> str:
        """What two families have in common if their `formulas` alone differ."""
        return re.sub(r", (nominal|formula)=('~[^']*'|\"~[^\"]*\")", "", repr(self))

    def margins_of(self, responses: list[str]) -> list["Distribution"]:
        """One for all the responses, or one for each."""
        return [self]

    def absorbed_columns(self, panel: Panel) -> list[str]:
        """Those for which this margin has parameters in place of a coefficient."""
        return []

    def summary_rows(self, likelihood: Likelihood) -> list[tuple[str, str]]:
        return [("Family:", self.name)]

    def summary_remarks(self, likelihood: Likelihood) -> list[str]:
        """Sentences on how to read the parameters."""
        return []

    def predicts_whole_units(self, which: str) -> bool:
        """Whether a response's prediction needs the other rows of its unit."""
        return which in ("joint", "conditional")

    def encode(self, table: pd.DataFrame) -> Encoded:
        return Encoded(numeric_responses(table))

    def complete_trials(self, trials: Any) -> Any:
        """Fill in the responses that `trials` need not name."""
        return trials

    def arrange(self, panel: Panel, is_long: bool) -> Panel:
        """Settle what can be known only once the responses have their names."""
        return panel

    def must_vary(self, panel: Panel) -> Array:
        return np.full(panel.n_responses, self.needs_variation)

    def as_margin(self, separate: bool) -> MarginChoice:
        """With `separate`, each response has its own scale or shape."""
        raise TypeError(
            f"{self!r} cannot be the margin of a Copula. Use Gaussian(), Ordinal(), "
            "NegativeBinomial(), or statsmodels' Binomial, Poisson, NegativeBinomial or Gamma."
        )

    def margin_given_effects(self) -> MarginMaker:
        """The margin, for a formula with random effects."""
        raise ValueError(
            f"Random effects do not go with the family {self!r}. Give one margin by itself: "
            "Gaussian(), Ordinal(), NegativeBinomial(), or statsmodels' Binomial, Poisson, "
            "NegativeBinomial or Gamma."
        )

    @property
    def residual_kernel(self) -> Kernel | None:
        """The correlation that was asked for beside a formula's random effects."""
        return None

    def check_margin(self, panel: Panel, terms: Terms) -> None:
        """Refuse responses that the family cannot describe in a copula."""
        return None

    def check_rows(self) -> None:
        """Refuse the options that only named responses can have."""
        return None

    def own_terms(self) -> Terms | None:
        """The terms, where the family is nothing but a list of them."""
        return None

    def entries(self, panel: Panel) -> Entries | None:
        """The rows of an argument that must be matched to the responses, if any."""
        return None

    def check(self, panel: Panel, terms: Terms) -> None:
        """Refuse data, or terms, that the family cannot describe."""
        return None

    @abstractmethod
    def bind(self, panel: Panel, terms: Terms) -> Likelihood: ...

    def normal_scores(self, panel: Panel, margins: Terms) -> Array:
        """The responses as rough standard normals, by a start for their `margins` alone."""
        likelihood = self.bind(panel, margins)
        assert isinstance(likelihood, LatentLikelihood)
        return likelihood.normal_scores(likelihood.start)

    def state(self, likelihood: Likelihood, packer: Packer) -> State:
        return self.family_state(likelihood.panel, packer)

    def family_state(self, panel: Panel, packer: Packer) -> State:
        """A built-in family writes its own state; a user's subclass goes with it."""
        state = self.public._state(panel, packer)
        plain = self.public._plain(state)
        return {**state, "additions": packer.additions(self.public, plain)}


class MarginalDistribution(Distribution):
    """A margin by itself. It gets its pairs as the margin of a copula."""

    kinds = (MARGINAL,)
    takes_rows = True
    for_pairs = " For pairs, make it the margin of families.Copula."

    def check(self, panel: Panel, terms: Terms) -> None:
        self.check_margin(panel, terms)

    def bind(self, panel: Panel, terms: Terms) -> Likelihood:
        make = self.as_margin(separate=False).make
        return LatentLikelihood(panel, terms, [(EVERY_RESPONSE, make)])


class CorrelatedDistribution(Distribution):
    """A family that takes ``correlation=``."""

    kernel: Kernel
    takes_rows = True
    has_pairs = True

    def __init__(self, public: Any) -> None:
        self.public = public
        self.kinds = public.kinds
        self._correlation = public.correlation
        self.kernel = read_kernel(public.correlation)

    @property
    def name(self) -> str:
        return type(self.public).__name__

    def _joined(
        self, panel: Panel, terms: Terms, makers: Sequence[tuple[Rows, MarginMaker]]
    ) -> Likelihood:
        """The likelihood of these margins, with the kernel and the copula."""

        def bind(panel: Panel, terms: Terms, kernel: Kernel) -> LatentLikelihood:
            return LatentLikelihood(panel, terms, makers, kernel, self.copula)

        if isinstance(self.kernel, Factor) and self.kernel._moves_margins:
            return FactorLikelihood(panel, terms, bind, self.kernel)
        return bind(panel, terms, self.kernel)

    def summary_rows(self, likelihood: Likelihood) -> list[tuple[str, str]]:
        rows = super().summary_rows(likelihood)
        kernel = likelihood.unrestricted.by_group[0].kernel
        if kernel is not None:
            is_named = isinstance(self._correlation, str)
            title = self._correlation if is_named else kernel._title
            rows.append(("Correlation:", title))
            if self.copula is not NORMAL:
                rows.append(("Copula:", str(self.copula)))
        return rows

    def _refuse_own_correlation(self) -> None:
        if self._correlation != "exchangeable":
            raise ValueError(
                f"The margin {self!r} has a correlation, which would not be used. Give "
                "correlation= to the Copula."
            )

    @property
    def residual_kernel(self) -> Kernel | None:
        return None if self._correlation == "exchangeable" else self.kernel

    def entries(self, panel: Panel) -> Entries | None:
        return self.kernel._entries(panel)

    def check(self, panel: Panel, terms: Terms) -> None:
        if self._correlation != "exchangeable" and terms.has_only_margins:
            raise ValueError(
                f"Marginal terms say nothing about correlation={self._correlation!r}. Use "
                "terms='pairwise', or leave correlation out."
            )
