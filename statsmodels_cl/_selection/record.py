"""All that results know of a selection, and the cautions that follow from it."""

from dataclasses import dataclass, replace

import numpy as np

from .._covariance.factor import Covariance
from .._covariance.inference import Inference
from .._covariance.jackknife import Jackknife
from .._estimation.fit import Estimate
from .._fitting.record import FitRecord
from .._likelihood.factors.likelihood import FactorLikelihood
from .._parallel import Runner
from .._parameters.base import DEPENDENCE
from .._typing import Array
from .candidates import has_parsimonious_covariance
from .choosing import with_hausman_test
from .sampler.selection import Selection
from .sampler.settings import Settings

_TRUSTED_UNITS = 25  # the fewest with which the method has been checked


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectionRecord(FitRecord):
    """The fit of the selected terms, with the selection and the fit that it started from."""

    selection: Selection
    full_estimate: Estimate

    @property
    def all_terms(self) -> Estimate:
        return self.full_estimate

    @property
    def settings(self) -> Settings:
        return self.selection.settings

    @property
    def is_candidate(self) -> Array:
        return self.problem.spec.weights > 0

    @property
    def kept_terms(self) -> list[str]:
        return list(self.problem.term_names[self.estimate.weights != 0])

    @property
    def is_for_factors(self) -> bool:
        """Whether the target holds a parameter of the factors, or a loading."""
        likelihood = self.problem.likelihood
        if isinstance(likelihood.unrestricted, FactorLikelihood):
            return True
        of_factors = np.intersect1d(self.target, likelihood.factor_parameters)
        return DEPENDENCE in likelihood.parameters.roles[of_factors]

    @property
    def suspect(self) -> str:
        """The part of the model to doubt, if the terms do not estimate the same thing."""
        if self.rests_on_model:
            return "The model for the mean or for the correlation"
        return "The factor model" if self.is_for_factors else "The model for the mean"

    def _by_unit(self, fit: Estimate) -> Inference:
        return self.inference(self.problem.by_unit(), fit)

    def record_of_all_terms(self, runner: Runner) -> FitRecord:
        estimator = self.estimator.for_all_terms()
        options = replace(self.options, estimator=estimator, use_t=self.use_t)
        inference = self._by_unit(self.all_terms)
        if self.was_selected or not self.estimator.ignored_selection(self.covariance):
            return FitRecord.estimated(self.problem, options, inference, runner)
        return FitRecord.of(
            self.problem,
            options,
            inference,
            self.covariance,
            known_freedom=self.known_freedom,
        )

    def jackknife_covariance(self, runner: Runner) -> Covariance:
        """Return the jackknife covariance with the composition held fixed."""
        jackknife = Jackknife.like(self.estimator)
        is_alike = self.estimator.for_all_terms() == jackknife
        if is_alike and self.estimator.ignored_selection(self.covariance):
            return self.covariance
        return jackknife.covariance(self._by_unit(self.estimate), runner)

    def with_hausman_test(self) -> "SelectionRecord":
        """Add the test to a selection of saved format 1, which had none."""
        if self.selection.hausman is not None or self.selection.keeps_all:
            return self
        fits = self._by_unit(self.estimate), self._by_unit(self.all_terms)
        return replace(self, selection=with_hausman_test(self.selection, *fits))


def cautions(record: SelectionRecord) -> list[str]:
    """What is both warned of and repeated in the summary."""
    selection = record.selection
    settings = record.settings
    parameters = record.problem.likelihood.parameters
    found = []
    n_groups = record.sample_size
    if settings.is_auto and n_groups < _TRUSTED_UNITS:
        net = ", net of the strata" * bool(record.counts.strata)
        found.append(
            f"With only {n_groups} independent units{net}, selection and its intervals cannot "
            f"be trusted; the method has been checked from {_TRUSTED_UNITS} on. Prefer fit()."
        )
    if selection.fell_back:
        found.append(
            f"The rule {settings.rule!r} kept no usable term, so the best composition "
            "visited is used instead."
        )
    if selection.keeps_all:
        return found
    if selection.shifts_clearly(len(record.target)):
        pvalue = selection.hausman_pvalue
        found.append(
            "The selected terms estimate something else than all terms do (Hausman "
            f"test, p = {pvalue:.2g}). {record.suspect} is probably wrong; report "
            "fit(), or mend the model."
        )
    if (
        settings.criterion == "model"
        and not record.estimator.repeats_selection
        and not has_parsimonious_covariance(parameters, n_groups)
    ):
        found.append(
            f"With so many scales and correlations for {n_groups} units, "
            "criterion='model' fits their noise and the errors may be too small. Use "
            "criterion='data', or cov_type='bootstrap'."
        )
    return found
