"""Any margins, tied by a Gaussian or a t copula."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._data.geometry.labels import find
from .._data.panel import Panel
from .._data.tables.responses import Encoded, numeric_responses, with_common_levels
from .._latent import StudentT
from .._likelihood.base import Likelihood
from .._likelihood.latent import EVERY_RESPONSE
from .._terms.base import Terms
from .._typing import Array
from .base import CorrelatedDistribution, Distribution, MarginChoice


class CopulaDistribution(CorrelatedDistribution):
    """One family for all responses."""

    def __init__(self, public: Any, margins: list[Distribution]) -> None:
        super().__init__(public)
        self._margins = margins
        if public.df is not None:
            self.copula = StudentT(float(public.df))
        separate = self.differs_by_response or self.kernel._moves_margins
        self._choices = [margin.as_margin(separate) for margin in margins]
        self.absorbs_intercept = all(margin.absorbs_intercept for margin in margins)
        self.takes_exposure = all(margin.takes_exposure for margin in margins)
        self.takes_trials = any(margin.takes_trials for margin in margins)
        self.formulas = tuple(own for margin in margins for own in margin.formulas)

    def margins_of(self, responses: list[str]) -> list[Distribution]:
        return self._margins

    def summary_rows(self, likelihood: Likelihood) -> list[tuple[str, str]]:
        names = (margin.name for margin in self._margins)
        family, *others = super().summary_rows(likelihood)
        return [family, ("Margins:", ", ".join(dict.fromkeys(names))), *others]

    def summary_remarks(self, likelihood: Likelihood) -> list[str]:
        remarks = (
            text
            for margin in self._margins
            for text in margin.summary_remarks(likelihood)
        )
        latent = ["Correlations are latent."] if likelihood.kernel else []
        return [*latent, *dict.fromkeys(remarks)]

    def encode(self, table: pd.DataFrame) -> Encoded:
        return self._margins[0].encode(table)

    def must_vary(self, panel: Panel) -> Array:
        return self._margins[0].must_vary(panel)

    def check(self, panel: Panel, terms: Terms) -> None:
        super().check(panel, terms)
        if self.public.df is not None and terms.has_only_margins:
            raise ValueError(
                "Marginal terms say nothing about the copula's df. Use terms='pairwise'."
            )
        self._check_margins(panel, terms)

    def check_rows(self) -> None:
        self._margins[0].check_rows()

    def _check_margins(self, panel: Panel, terms: Terms) -> None:
        self._margins[0].check_margin(panel, terms)

    def bind(self, panel: Panel, terms: Terms) -> Likelihood:
        return self._joined(panel, terms, [(EVERY_RESPONSE, self._choices[0].make)])


class MixedCopulaDistribution(CopulaDistribution):
    """A family for each response, in the order of the user's mapping."""

    differs_by_response = True
    takes_rows = False

    def __init__(self, public: Any, margins: list[Distribution]) -> None:
        super().__init__(public, margins)
        self._names = list(public.margins)

    def _order(self, responses: list[str]) -> Array:
        """Each response's place in the mapping."""
        order = find(responses, self._names)
        if (order < 0).any():
            raise ValueError(
                f"The response {listing(np.array(responses)[order < 0])} has no margin. "
                f"Add it to the Copula's margins, which name {listing(self._names)}."
            )
        unused = np.setdiff1d(np.arange(len(self._names)), order)
        if unused.size:
            raise ValueError(
                f"The Copula has a margin for {listing(self._names[j] for j in unused)}, "
                f"which is not among the responses, {listing(responses)}."
            )
        return order

    def margins_of(self, responses: list[str]) -> list[Distribution]:
        return [self._margins[place] for place in self._order(responses)]

    def complete_trials(self, trials: Any) -> Any:
        if not isinstance(trials, Mapping):
            return trials
        others = [
            n
            for n, margin in zip(self._names, self._margins)
            if not margin.takes_trials
        ]
        if named := [name for name in others if name in trials]:
            raise ValueError(f"trials names {listing(named)}, which is not Binomial.")
        return {**dict.fromkeys(others, 1), **trials}

    def encode(self, table: pd.DataFrame) -> Encoded:
        if table.shape[1] == 1:  # long data, whose responses `arrange` will encode
            has_trials = all(margin.takes_trials for margin in self._margins)
            return Encoded(numeric_responses(table), has_trials=np.array([has_trials]))
        return self._encode_each(table)

    def _encode_each(self, table: pd.DataFrame) -> Encoded:
        names = list(table)
        margins = self.margins_of(names)
        parts = [margin.encode(table[[name]]) for name, margin in zip(names, margins)]
        levels = [part.levels[0] if part.levels else [] for part in parts]
        labels = [part.binary_labels[0] if part.binary_labels else [] for part in parts]
        encoded = Encoded(
            np.vstack([part.y for part in parts]),
            levels if any(levels) else None,
            labels if any(labels) else None,
            declared=[name for part in parts for name in part.declared],
            has_trials=np.array([margin.takes_trials for margin in margins]),
        )
        common = np.array([part.common_levels is not None for part in parts])
        return with_common_levels(encoded, names, common) if common.any() else encoded

    def arrange(self, panel: Panel, is_long: bool) -> Panel:
        if is_long or panel.n_responses == 1:
            if panel.trials is not None and not all(
                m.takes_trials for m in self._margins
            ):
                raise ValueError(
                    "With trials= for only some margins, give the data in wide form."
                )
            encoded = self._encode_each(
                pd.DataFrame(panel.y.T, columns=panel.responses)
            )
            panel = replace(
                panel,
                y=encoded.y,
                levels=encoded.levels,
                common_levels=encoded.common_levels,
            ).without_unused_levels()
        if len({choice.kind for choice in self._choices}) == 1:
            return panel
        return self._without_shared_coefficients(panel)

    def _without_shared_coefficients(self, panel: Panel) -> Panel:
        """Give margins of different kinds their own intercepts, and refuse a shared slope."""
        is_constant = panel.is_intercept
        is_used = True if panel.idle is None else ~panel.idle.all(axis=0)
        shared = np.array(panel.columns)[~panel.specific & ~is_constant & is_used]
        if shared.size:
            a, b = panel.responses[:2]
            raise ValueError(
                f"The margins are of different kinds, so a shared coefficient of {listing(shared)} "
                "would mean different things. List each covariate in specific=. To share one "
                f"all the same, add constraints='{a}:{shared[0]} = {b}:{shared[0]}'."
            )
        panel = replace(panel, specific=panel.specific | is_constant)
        return panel.without_ordinal_intercepts()

    def must_vary(self, panel: Panel) -> Array:
        return np.concatenate(
            [margin.must_vary(own) for margin, own in self._alone(panel)]
        )

    def _check_margins(self, panel: Panel, terms: Terms) -> None:
        for margin, own in self._alone(panel):
            margin.check_margin(own, terms)

    def _alone(self, panel: Panel) -> list[tuple[Distribution, Panel]]:
        margins = self.margins_of(panel.responses)
        return [
            (margin, panel.of_responses(np.array([j])))
            for j, margin in enumerate(margins)
        ]

    def bind(self, panel: Panel, terms: Terms) -> Likelihood:
        alike: dict[Any, tuple[list[int], MarginChoice]] = {}
        for response, place in enumerate(self._order(panel.responses)):
            choice = self._choices[place]
            alike.setdefault((choice.kind, choice.options), ([], choice))[0].append(
                response
            )
        makers = [
            (np.array(members), choice.make) for members, choice in alike.values()
        ]
        return self._joined(panel, terms, makers)
