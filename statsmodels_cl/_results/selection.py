"""The results of a selection."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .._checks import check_option
from .._covariance.factor import Covariance
from .._fitting.fitting import for_summary
from .._parallel import Runner
from .._selection.record import SelectionRecord
from .._selection.sampler.selection import Selection
from .._typing import State
from ..exceptions import EstimationError
from .fit import CompositeLikelihoodResults
from .hypotheses import covariances
from .hypotheses.chi_square import ChiSquareTest
from .reports import plots, selection_tables
from .reports.layouts import report_on
from .reports.selection_summary import selection_summary
from .reports.summaries import SummaryOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SelectionResults(CompositeLikelihoodResults):
    """The fit under a selected composition, as :meth:`CompositeLikelihoodModel.select` returns it.

    It has everything that :class:`CompositeLikelihoodResults` has. Each plotting
    method returns the Figure.

    References
    ----------
    Ferrari, D. and Qian, G. Parsimonious and efficient likelihood composition by
    Gibbs sampling. arXiv:1502.04800.

    Examples
    --------
    Five responses have one mean. The first three are nearly the same, so all
    terms together count that information three times.

    >>> import numpy as np
    >>> from statsmodels_cl import CompositeLikelihoodModel
    >>> y = np.random.default_rng(0).standard_normal((500, 5))
    >>> y[:, 1:3] = y[:, :1] + 0.1 * y[:, 1:3]
    >>> results = CompositeLikelihoodModel(y).select(rng=0)
    >>> len(results.selected)
    3
    >>> bool(results.bse.iloc[0] < results.full.bse.iloc[0])
    True
    """

    _record: SelectionRecord

    def __init__(self, model: Any, record: SelectionRecord, runner: Runner) -> None:
        super().__init__(model, record)
        self._runner = runner
        self._full: CompositeLikelihoodResults | None = None
        self._jackknife: Covariance | None = None

    @property
    def target(self) -> list[str]:
        """The parameters whose variance was minimised."""
        return self._record.target_names

    @property
    def selected(self) -> list[str]:
        """The names of the terms that are kept."""
        return self._record.kept_terms

    @property
    def frequencies(self) -> pd.Series:
        """How often each term was in the composition, after the burn-in."""
        return selection_tables.frequencies(self._record)

    @property
    def criterion(self) -> float:
        """The criterion at the selected weights, without the penalty."""
        return self._record.selection.value

    @property
    def full(self) -> CompositeLikelihoodResults:
        """The fit with every term; jackknife errors stand in for cross-fitted ones."""
        if self._full is None:
            record = self._record.record_of_all_terms(self._runner)
            self._full = CompositeLikelihoodResults(self._model, record)
            self._full._homogeneity = self._homogeneity
        return self._full

    def _jackknife_covariance(self) -> Covariance:
        if self._jackknife is None:
            self._jackknife = self._record.jackknife_covariance(self._runner)
        return self._jackknife

    @property
    def cov_jackknife(self) -> pd.DataFrame:
        """The jackknife covariance with the composition held fixed, as in the paper."""
        record = replace(self._record, covariance=self._jackknife_covariance())
        return covariances.dense(record, np.arange(len(self._problem.names)))

    @property
    def trace(self) -> pd.DataFrame:
        """A row for each sweep of each chain.

        The columns are ``chain``, ``sweep``, ``burn_in``, ``criterion``,
        ``penalized``, ``n_terms`` and ``composition``, a boolean array by term.
        """
        return selection_tables.trace(self._record)

    @property
    def diagnostics(self) -> pd.Series:
        """Checks on the penalised criterion after the burn-in.

        ``control_limit``, ``share_above_limit`` and ``in_control`` are the paper's
        control chart; ``rhat`` is split R-hat and ``ess`` the effective size. For
        ``"auto"`` without a penalty, ``helped`` is the verdict. ``held_out_gain`` is
        the fall in log-variance on units that the choice did not see, with its
        ``held_out_error``; they are NaN if the proposal was refused before that.
        """
        return selection_tables.diagnostics(self._record)

    def hausman_test(self) -> ChiSquareTest:
        """Test that the selected terms estimate what all terms do.

        The test covers every shared coefficient and the target. Where it made the
        default keep all terms, it is that of the refused proposal; where they are
        kept for another reason there is no difference, and the p-value is 1.
        ``full.hausman_test()`` compares all terms with the margins alone.

        Returns
        -------
        ChiSquareTest

        Notes
        -----
        The gap between the two estimates is compared with the jackknife covariance
        of that gap, so neither need be efficient. A shift of about one standard
        error cannot be seen by this or any other test.
        """
        self._record = self._record.with_hausman_test()
        statistic, df = self._record.selection.hausman or (0.0, len(self.target))
        return ChiSquareTest("Hausman test", statistic, df)

    def stable_set(self) -> pd.DataFrame:
        """Return the stability report.

        Returns
        -------
        DataFrame
            By term: ``frequency``, its Monte Carlo error ``mc_error``, whether it
            reaches the stability threshold (``stable``) and whether the term is
            kept (``selected``). ``attrs`` holds ``threshold``, ``capped``,
            ``alpha`` and ``false_selection_bound``, which is a guide and no
            guarantee.
        """
        return selection_tables.stable_set(self._record)

    def compare_penalties(self) -> pd.DataFrame:
        """Repeat the selection under each penalty, with the other settings kept.

        Returns
        -------
        DataFrame
            Rows ``none``, ``aic``, ``bic`` and ``hqc``; columns ``n_terms``,
            ``criterion``, and ``x`` and ``se(x)`` for each target ``x``.
        """
        return selection_tables.compare_penalties(self._record, self._runner)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        max_rows: int | None = 40,
        details: bool | None = None,
        *,
        exp: bool = False,
    ) -> Summary:
        """Summarise the coefficients, the verdict and the gain over all terms.

        Parameters
        ----------
        yname, xname, title, alpha, max_rows, exp
            As in :meth:`CompositeLikelihoodResults.summary`.
        details : bool, optional
            Add ordinal thresholds, the sampler's diagnostics and, where they are
            many, the pairs' own parameters and the stable set. The default does so
            for the paper's methods, and if `max_rows` is None.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        check_option("details", details, (None, True, False))
        if details is None:
            details = max_rows is None or not self._record.settings.is_auto
        title = title or "Composite Likelihood Selection Results"
        options = SummaryOptions(yname, xname, title, alpha, max_rows, details, exp)
        self._record = for_summary(self._record)
        frame = self.summary_frame(alpha)
        homogeneity = self._homogeneity_pvalue()
        return selection_summary(
            self._record, self.full._record, frame, homogeneity, options
        )

    def plot_trace(self, ax: "Axes | None" = None) -> "Figure":
        """Draw each sweep's penalised criterion, with the control limit, on `ax`."""
        return plots.trace(self._record, ax)

    def plot_frequencies(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the inclusion frequencies, with the threshold, on `ax`."""
        return plots.frequencies(self._record, ax)

    def plot_pair_frequencies(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the inclusion frequencies of pair terms as a matrix, on `ax`."""
        return plots.pair_frequencies(self._record, ax)

    def plot_progress(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the criterion at the rule's choice from the sweeps so far, on `ax`."""
        return plots.progress(self._record, ax)

    def plot_distance(self, reference: Any, ax: "Axes | None" = None) -> "Figure":
        """Draw the Hamming distance of the progressive solution from a composition.

        Parameters
        ----------
        reference : array_like, mapping or list of str
            A weight for each term, or the names of the terms that it keeps.
        ax : Axes, optional
            Where to draw.
        """
        return plots.distance(self._record, reference, ax)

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
        return plots.estimates(self._record, target, ax)

    def plot_selection(self, reference: Any = None) -> "Figure":
        """Draw the trace, frequencies, progressive solution and spread of estimates.

        Parameters
        ----------
        reference : optional
            A composition, as in :meth:`plot_distance`. The fourth panel then shows
            the distance from it.
        """
        return plots.overview(self._record, reference)

    def _homogeneity_pvalue(self) -> float:
        """NaN if there is only one term, or no independent units to compare terms on."""
        if self._record.is_candidate.sum() < 2:
            return float("nan")
        return report_on(self._record).homogeneity_pvalue(self.homogeneity_test)

    def _compute_from_data(self) -> None:
        super()._compute_from_data()
        self._homogeneity_pvalue()
        self.full._record = replace(self.full._record, checks=self._record.checks)
        self.full._compute_from_data()
        if self._problem.has_data:
            self.hausman_test()
        if self._problem.has_data and not self._record.rests_on_model:
            with suppress(EstimationError):  # then cov_jackknife alone is unavailable
                self._jackknife_covariance()

    def remove_data(self) -> None:
        """Forget the data, here and in `full`. The summary and reports still work."""
        super().remove_data()
        self._full = self.full._copy()
        self._full._move_to(self._model)

    def _state(self) -> State:
        is_new = self._jackknife is not self._record.covariance
        selection = {
            **self._record.selection.state(),
            "full": self.full._fit_state(CompositeLikelihoodResults),
            "jackknife": self._jackknife.state()
            if self._jackknife and is_new
            else None,
        }
        return {"results": self._fit_state(SelectionResults), "selection": selection}

    @classmethod
    def _from_state(cls, state: State, model: Any) -> Self:
        saved = state["selection"]
        full = CompositeLikelihoodResults._from_state({"results": saved["full"]}, model)
        record = SelectionRecord.from_state(
            state["results"],
            model._problem,
            selection=Selection.from_state(saved),
            full_estimate=full._record.estimate,
        )
        results = cls(model, record, Runner())
        results._full = full
        if saved["jackknife"] is not None:
            results._jackknife = Covariance.from_state(saved["jackknife"])
        return results._completed_by(state["results"])
