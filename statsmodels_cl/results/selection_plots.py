"""The plots of a selection: what each one shows. `graphics` draws them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._selector import Selector
from .._typing import Array
from ..selection.rules import progressive_solution
from ..selection.search import Selection
from ..terms import PAIR_CONDITIONAL, PAIRWISE, read_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..model import CompositeLikelihoodModel

_MOST_POINTS = 200
_MOST_COMPOSITIONS = 2000


class SelectionPlots:
    """The plotting methods of the selection results. Each returns the Figure."""

    model: "CompositeLikelihoodModel"
    _selection: Selection

    if TYPE_CHECKING:

        @property
        def params(self) -> pd.Series: ...
        @property
        def weights(self) -> pd.Series: ...
        @property
        def frequencies(self) -> pd.Series: ...
        @property
        def diagnostics(self) -> pd.Series: ...
        @property
        def target(self) -> list[str]: ...
        def _selector(self) -> Selector: ...

    def plot_trace(self, ax: "Axes | None" = None) -> "Figure":
        """Draw each sweep's penalised criterion, with the control limit, on `ax`."""
        from .. import graphics

        sample = self._selection.sample
        limit = self.diagnostics["control_limit"]
        return graphics.trace(sample.penalized, sample.settings.burn_in, limit, ax)

    def plot_frequencies(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the inclusion frequencies, with the threshold, on `ax`."""
        from .. import graphics

        sample = self._selection.sample
        by_rule = sample.settings.rule == "threshold"
        threshold = sample.settings.threshold if by_rule else sample.stable_threshold
        return graphics.frequencies(self.frequencies, self.weights != 0, threshold, ax)

    def plot_pair_frequencies(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the inclusion frequencies of pair terms as a matrix, on `ax`."""
        from .. import graphics

        terms, names = self.model._spec.terms, self.model._spec.dataset.panel.responses
        pairs, both_ways = (
            terms.of_kind(PAIRWISE, PAIR_CONDITIONAL),
            terms.of_kind(PAIRWISE),
        )
        if not pairs.size:
            raise ValueError("The model has no pair terms; use plot_frequencies().")
        matrix, values = (
            np.full((len(names), len(names)), np.nan),
            self.frequencies.to_numpy(),
        )
        matrix[terms.second[both_ways], terms.first[both_ways]] = values[both_ways]
        matrix[terms.first[pairs], terms.second[pairs]] = values[pairs]
        return graphics.frequency_map(pd.DataFrame(matrix, names, names), ax)

    def _progress(self) -> tuple[Array, Array]:
        sample = self._selection.sample
        sweeps = np.unique(
            np.linspace(0, sample.settings.sweeps - 1, _MOST_POINTS).astype(int)
        )
        return sweeps, progressive_solution(sample, sweeps)

    def plot_progress(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the criterion at the rule's choice from the sweeps so far, on `ax`."""
        from .. import graphics

        settings, (sweeps, solutions) = (
            self._selection.sample.settings,
            self._progress(),
        )
        criterion = self._selector().criterion(settings)
        values = [
            criterion(weights) + settings.cost * weights.sum() for weights in solutions
        ]
        return graphics.by_sweep(
            sweeps, np.array(values), "Progressive solution", "criterion", ax
        )

    def plot_distance(self, reference: Any, ax: "Axes | None" = None) -> "Figure":
        """Draw the Hamming distance of the progressive solution from a composition.

        Parameters
        ----------
        reference : array_like, mapping or list of str
            A weight for each term, or the names of the terms that it keeps.
        ax : Axes, optional
            Where to draw.
        """
        from .. import graphics

        names = self.model.term_names
        by_name = not isinstance(reference, Mapping | pd.Series)
        if by_name and all(isinstance(entry, str) for entry in reference):
            reference = dict.fromkeys(names, 0) | dict.fromkeys(reference, 1)
        kept = read_weights(reference, names, signed=True) != 0
        candidates, (sweeps, solutions) = self.model._spec.weights > 0, self._progress()
        distance = (
            np.abs(solutions - kept[candidates]).sum(axis=1) + kept[~candidates].sum()
        )
        return graphics.by_sweep(
            sweeps, distance, "Distance from the reference", "Hamming distance", ax
        )

    def plot_estimates(
        self, target: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the spread of one-step estimates over the sampled compositions.

        Parameters
        ----------
        target : str, optional
            The parameter; by default the first of the target.
        ax : Axes, optional
            Where to draw.
        """
        from .. import graphics

        name = self.target[0] if target is None else target
        if name not in self.target:
            raise ValueError(
                f"target must be one of {listing(self.target)}, not {name!r}."
            )
        sample, selector = self._selection.sample, self._selector()
        kept = np.s_[:, sample.settings.burn_in :]
        compositions = sample.compositions[kept][np.isfinite(sample.values[kept])]
        compositions = compositions[:: -(-len(compositions) // _MOST_COMPOSITIONS)]
        scores = selector.source(sample.settings).scores
        shifts = scores.steps(compositions) @ scores.basis.T
        estimates = selector.full.estimate.params[selector.full.target] + shifts
        return graphics.spread(
            estimates[:, self.target.index(name)], name, self.params[name], ax
        )

    def plot_selection(self, reference: Any = None) -> "Figure":
        """Draw the trace, frequencies, progressive solution and spread of estimates.

        Parameters
        ----------
        reference : optional
            A composition, as in :meth:`plot_distance`. The fourth panel then shows
            the distance from it.
        """
        from .. import graphics

        figure, (a, b, c, d) = graphics.four_panels()
        self.plot_trace(a)
        self.plot_frequencies(b)
        self.plot_progress(c)
        if reference is None:
            self.plot_estimates(ax=d)
        else:
            self.plot_distance(reference, d)
        return figure
