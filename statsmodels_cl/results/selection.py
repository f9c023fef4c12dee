"""The results of a selection."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .._checks import warn
from .._fitting import FitRecord, Inference, by_unit
from .._parallel import Runner
from .._selecting import SelectionRecord, Selector
from .._typing import Array
from ..estimation.covariance import Covariance, CovarianceOptions
from ..estimation.fit import Estimate, among_all
from ..exceptions import EstimationError, SelectionWarning
from ..selection import diagnostics
from ..selection.settings import PENALTIES
from . import summaries
from .comparisons import with_errors
from .fit import CompositeLikelihoodResults, Counts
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
        return Selector.prepare(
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
            self._full = CompositeLikelihoodResults(self.model, record, self._counts)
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
        control chart; ``rhat`` is split R-hat and ``ess`` the effective size. Where
        held-out units were consulted, ``held_out_gain`` is their fall in
        log-variance, with ``held_out_error``, and ``helped`` is the verdict.
        """
        found, check = (
            diagnostics.diagnose(self._selection.sample),
            self._selection.check,
        )
        if check is not None:
            found |= {
                "held_out_gain": check.gain,
                "held_out_error": check.error,
                "helped": check.passed,
            }
        return pd.Series(found, dtype=object)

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
            penalty or "none": selector.run(
                settings.with_penalty(penalty), None, self._runner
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
    ) -> Summary:
        """Summarise the fit, its gain over all terms, the stable set and the sampler.

        The arguments are those of :meth:`CompositeLikelihoodResults.summary`.
        """
        title = title or "Composite Likelihood Selection Results"
        report = summaries.fit_summary(self, yname, xname, title, alpha, max_rows)
        return summaries.add_selection(report, self, max_rows)

    def _describe_errors(self) -> str:
        options: CovarianceOptions = self._record.options
        counted = options.cov_type == "crossfit" or (
            options.cov_type == "bootstrap" and options.reselect
        )
        if counted:
            return f"{summaries.describe_errors(self)}, and count the cost of having selected."
        return (
            f"{summaries.describe_errors(self)}. They hold the composition fixed, so they "
            "ignore the selection and may be too small; cov_type='crossfit' counts it."
        )

    def _warn_of_sandwich(self, test: str) -> None:
        super()._warn_of_sandwich(test)
        if not np.array_equal(self._record.estimate.weights, self._full_fit.weights):
            warn(
                f"{test} holds the selected composition fixed and may reject too often. "
                "wald_test and the other adjustments use these results' covariance.",
                SelectionWarning,
            )

    def _settle(self) -> None:
        super()._settle()
        self.homogeneity_test()
        self.full._settle()
        if self.model._has_data:
            with suppress(EstimationError):  # then cov_jackknife alone is unavailable
                self._jackknife_covariance()

    def remove_data(self) -> None:
        """Forget the data, here and in `full`. The summary and reports still work."""
        super().remove_data()
        self._full = self.full._copy()
        self._full.model = self.model
