"""The results of a selection."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .._checks import check_option, warn
from .._choosing import Choice, hausman_test
from .._fitting import FitRecord, Inference, by_unit
from .._parallel import Runner
from .._selecting import SelectionRecord, prepare, run
from .._selector import Selector
from .._typing import Array
from ..estimation.covariance import Covariance
from ..estimation.fit import Estimate, among_all
from ..exceptions import EstimationError, SelectionWarning
from ..selection import diagnostics
from ..selection.settings import PENALTIES
from . import selection_summary, summaries
from .comparisons import with_errors
from .fit import CompositeLikelihoodResults, Counts
from .hypotheses import ChiSquareTest
from .selection_plots import SelectionPlots

if TYPE_CHECKING:
    from ..model import CompositeLikelihoodModel


class SelectionResults(SelectionPlots, CompositeLikelihoodResults):
    """The fit under a selected composition, as :meth:`CompositeLikelihoodModel.select` returns it.

    It has everything that :class:`CompositeLikelihoodResults` has.
    """

    def __init__(
        self,
        model: "CompositeLikelihoodModel",
        record: FitRecord,
        chosen: SelectionRecord,
        counts: Counts | None = None,
        runner: Runner | None = None,
    ) -> None:
        super().__init__(model, record, counts)
        self._selection, self._full_fit = chosen.selection, chosen.full
        self._runner = runner or Runner()
        self._full: CompositeLikelihoodResults | None = None
        self._jackknife: Covariance | None = None

    @property
    def _compared_fit(self) -> Estimate:
        return self._full_fit

    def _selector(self) -> Selector:
        record, model = self._record, self.model
        return prepare(
            model._spec,
            model._data,
            self._full_fit,
            self.target,
            record.sensitivity,
            record.options,
            record.seed,
        )

    def _fixed_inference(self, fit: Estimate, cov_type: str) -> Inference:
        """Inference on `fit` with its composition held fixed, in the same groups."""
        record, spec = self._record, self.model._spec
        options = replace(record.options, cov_type=cov_type)
        likelihood = by_unit(spec, self.model._data)
        return Inference(
            spec,
            likelihood,
            fit,
            record.sensitivity,
            options,
            record.seed,
            record.target,
        )

    @property
    def target(self) -> list[str]:
        """The parameters whose variance was minimised."""
        return list(self.model._names[self._record.target])

    @property
    def selected(self) -> list[str]:
        """The names of the terms that are kept."""
        return list(self.model._term_index[self._record.estimate.weights != 0])

    @property
    def frequencies(self) -> pd.Series:
        """How often each term was in the composition, after the burn-in."""
        candidates = (self.model._spec.weights > 0) * 1.0
        values = among_all(self._selection.sample.frequencies, candidates)
        return pd.Series(values, self.model._term_index, name="frequency")

    @property
    def criterion(self) -> float:
        """The criterion at the selected weights, without the penalty."""
        return self._selection.value

    @property
    def full(self) -> CompositeLikelihoodResults:
        """The fit with every term; jackknife errors stand in for cross-fitted ones."""
        if self._full is None:
            cov_type = "jackknife" if self.cov_type == "crossfit" else self.cov_type
            inference = self._fixed_inference(self._full_fit, cov_type)
            record = inference.record("newton", self._record.use_t, self._runner)
            self._full = CompositeLikelihoodResults(self.model, record)
            self._full._homogeneity = self._homogeneity
        return self._full

    def _jackknife_covariance(self) -> Covariance:
        if self.cov_type == "jackknife":
            return self._record.covariance
        if self._jackknife is None:
            inference = self._fixed_inference(self._record.estimate, "jackknife")
            self._jackknife = inference.jackknife(self._runner)
        return self._jackknife

    @property
    def cov_jackknife(self) -> pd.DataFrame:
        """The jackknife covariance with the composition held fixed, as in the paper."""
        return self._dense(
            self._jackknife_covariance().root, np.arange(len(self.model._names))
        )

    @property
    def trace(self) -> pd.DataFrame:
        """A row for each sweep of each chain.

        The columns are ``chain``, ``sweep``, ``burn_in``, ``criterion``,
        ``penalized``, ``n_terms`` and ``composition``, a boolean array by term.
        """
        sample = self._selection.sample
        chain, sweep = np.indices(sample.values.shape).reshape(2, -1)
        compositions = np.zeros((len(sweep), len(self.model._term_index)), bool)
        compositions[:, self.model._spec.weights > 0] = sample.compositions.reshape(
            len(sweep), -1
        )
        return pd.DataFrame(
            {
                "chain": chain,
                "sweep": sweep,
                "burn_in": sweep < sample.settings.burn_in,
                "criterion": sample.values.ravel(),
                "penalized": sample.penalized.ravel(),
                "n_terms": sample.sizes.ravel(),
                "composition": list(compositions),
            }
        )

    @property
    def diagnostics(self) -> pd.Series:
        """Checks on the penalised criterion after the burn-in.

        ``control_limit``, ``share_above_limit`` and ``in_control`` are the paper's
        control chart; ``rhat`` is split R-hat and ``ess`` the effective size. For
        ``"auto"`` without a penalty, ``helped`` is the verdict. ``held_out_gain`` is
        the fall in log-variance on units that the choice did not see, with its
        ``held_out_error``; they are NaN if the proposal was refused before that.
        """
        found: dict[str, Any] = diagnostics.diagnose(self._selection.sample)
        verdict = self._selection.verdict
        if verdict is not None:
            found |= {
                "held_out_gain": verdict.gain,
                "held_out_error": verdict.error,
                "helped": verdict.passed,
            }
        return pd.Series(found, dtype=object)

    def hausman_test(self) -> ChiSquareTest:
        """Test that the selected terms estimate what all terms do.

        The test covers every shared coefficient and the target. Where it made the
        default keep all terms, it is that of the refused proposal; where they are
        kept for another reason there is no difference, and the p-value is 1.

        Returns
        -------
        ChiSquareTest

        Notes
        -----
        The gap between the two estimates is compared with the jackknife covariance
        of that gap, so neither need be efficient. A shift of about one standard
        error cannot be seen by this or any other test.
        """
        selection = self._selection
        if selection.hausman is None and not selection.keeps_all:
            # Saved format 1 has no such test.
            selected = self._fixed_inference(self._record.estimate, "jackknife")
            full = replace(selected, estimate=self._full_fit)
            found = hausman_test(Choice(selection, selected), full)
            self._selection = selection = replace(selection, hausman=found)
        statistic, df = selection.hausman or (0.0, len(self.target))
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
        sample, frequencies = self._selection.sample, self.frequencies
        errors = among_all(
            diagnostics.frequency_errors(sample), (self.model._spec.weights > 0) * 1.0
        )
        table = frequencies.to_frame().assign(
            mc_error=errors,
            stable=frequencies >= sample.stable_threshold - 1e-12,
            selected=self.weights != 0,
        )
        table.attrs = {
            "threshold": sample.stable_threshold,
            "capped": sample.uncapped_threshold > 1,
            "alpha": sample.settings.alpha,
            "false_selection_bound": sample.false_selection_bound,
        }
        return table

    def compare_penalties(self) -> pd.DataFrame:
        """Repeat the selection under each penalty, with the other settings kept.

        Returns
        -------
        DataFrame
            Rows ``none``, ``aic``, ``bic`` and ``hqc``; columns ``n_terms``,
            ``criterion``, and ``x`` and ``se(x)`` for each target ``x``.
        """
        selector, settings = self._selector(), self._selection.sample.settings
        runs = {
            penalty or "none": run(
                selector,
                self.model._data,
                settings.with_penalty(penalty),
                None,
                self._runner,
            )
            for penalty in (None, *PENALTIES)
        }
        failed = [
            name for name, (_, chosen) in runs.items() if chosen.selection.fell_back
        ]
        if failed:
            warn(
                f"With the penalty {', '.join(failed)} the rule kept no usable term, so "
                "the best composition visited is shown.",
                SelectionWarning,
            )
        target = self._record.target
        estimates = np.array(
            [record.estimate.params[target] for record, _ in runs.values()]
        )
        variances = np.array(
            [record.covariance.variances[target] for record, _ in runs.values()]
        )
        columns: dict[str, Array | list[Any]] = {
            "n_terms": [
                np.count_nonzero(record.estimate.weights) for record, _ in runs.values()
            ],
            "criterion": [chosen.selection.value for _, chosen in runs.values()],
            **with_errors(self.target, estimates, np.sqrt(variances)),
        }
        return pd.DataFrame(columns, pd.Index(runs, name="penalty"))

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        max_rows: int | None = 40,
        details: bool | None = None,
    ) -> Summary:
        """Summarise the coefficients, the verdict and the gain over all terms.

        Parameters
        ----------
        yname, xname, title, alpha, max_rows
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
            details = max_rows is None or not self._selection.sample.settings.is_auto
        title = title or "Composite Likelihood Selection Results"
        report = summaries.fit_summary(
            self, yname, xname, title, alpha, max_rows, details
        )
        return selection_summary.add_selection(report, self, max_rows, details)

    def _header_rows(self) -> list[tuple[str, str]]:
        return [("Selection:", selection_summary.outcome(self))]

    def _describe_errors(self) -> str:
        options, selection = self._record.options, self._selection
        if options.cov_type == "crossfit" and self._record.covariance.most_df is None:
            reason = "as the terms were not chosen on the units' own scores"
            if selection.keeps_all:
                reason = "as in a fit with all terms"
            return f"Standard errors are from the one-step jackknife, {reason}."
        if options.cov_type == "crossfit" or options.repeats_selection:
            return f"{summaries.describe_errors(self)}, and count the cost of having selected."
        return (
            f"{summaries.describe_errors(self)}. They hold the composition fixed, so they "
            "ignore the selection and may be too small; cov_type='crossfit' counts it."
        )

    def _warn_of_selection(self, test: str) -> None:
        if not np.array_equal(self._record.estimate.weights, self._full_fit.weights):
            warn(
                f"{test} holds the selected composition fixed and may reject too often. "
                "wald_test and cov_params use these results' own covariance.",
                SelectionWarning,
            )

    def _settle(self) -> None:
        super()._settle()
        self.homogeneity_test()
        self.full._settle()
        if self.model._has_data:
            self.hausman_test()
            with suppress(EstimationError):  # then cov_jackknife alone is unavailable
                self._jackknife_covariance()

    def remove_data(self) -> None:
        """Forget the data, here and in `full`. The summary and reports still work."""
        super().remove_data()
        self._full = self.full._copy()
        self._full.model = self.model
