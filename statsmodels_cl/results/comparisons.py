"""Comparing a fit with a restricted one, and its terms with one another."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_memory, check_option, listing, refuse_signed, warn
from .._fitting import FitRecord
from .._typing import Array
from ..estimation import nested
from ..estimation.embedding import embed
from ..estimation.fit import Estimate
from ..estimation.homogeneity import homogeneity_statistic
from ..estimation.influence import Expansion
from ..estimation.target import named_target, resolve_target
from ..estimation.term_fits import term_fits
from ..exceptions import ConvergenceWarning, DataWarning
from .hypotheses import ChiSquareTest

if TYPE_CHECKING:
    from ..model import CompositeLikelihoodModel


def with_errors(names: Any, estimates: Array, errors: Array) -> dict[str, Array]:
    """Name the columns of estimates ``x`` and of their errors ``se(x)``."""
    columns = {}
    for name, estimate, error in zip(names, estimates.T, errors.T):
        columns[name], columns[f"se({name})"] = estimate, error
    return columns


class ComparisonMethods:
    """The part of the results class that compares fits or terms."""

    model: "CompositeLikelihoodModel"
    _record: FitRecord
    _homogeneity: ChiSquareTest | None = None  # for the default target

    @property
    def _compared_fit(self) -> Estimate:
        """The fit whose terms are compared with one another."""
        return self._record.estimate

    def _nesting(self, restricted: Any) -> nested.Nesting:
        if not isinstance(restricted, ComparisonMethods):
            raise TypeError(
                "restricted must be the results of a composite likelihood fit, not "
                f"{type(restricted).__name__}."
            )
        likelihood, fit = self.model._data, self._record.estimate
        smaller = restricted._record.estimate
        point, constraints = embed(likelihood, fit, restricted.model._data, smaller)
        sensitivity = self._record.sensitivity
        return nested.Nesting(likelihood, fit, smaller, sensitivity, point, constraints)

    def compare_lr_test(
        self, restricted: Any, adjustment: str = "satterthwaite"
    ) -> ChiSquareTest:
        """Test a nested model by the adjusted composite likelihood ratio.

        Parameters
        ----------
        restricted : CompositeLikelihoodResults
            A fit of a special case of this model, to the same data and with the
            same term weights.
        adjustment : {"satterthwaite", "first-moment", "chandler-bate", "pace-salvan-sartori"}
            How the ratio, a weighted sum of chi-squares, is brought to one.

        Returns
        -------
        ChiSquareTest
        """
        check_option("adjustment", adjustment, nested.ADJUSTMENTS)
        refuse_signed(
            self._record.estimate.is_signed,
            "The likelihood ratio",
            "wald_test or compare_score_test",
        )
        if adjustment == "pace-salvan-sartori":
            self._warn_of_sandwich("The Pace-Salvan-Sartori adjustment")
        outcome = self._nesting(restricted).adjusted_ratio(
            adjustment, self._record.covariance.root
        )
        return ChiSquareTest(
            f"Composite likelihood ratio test ({adjustment})", *outcome
        )

    def compare_score_test(self, restricted: Any) -> ChiSquareTest:
        """Test a nested model by the composite score, with its sandwich variance.

        Parameters
        ----------
        restricted : CompositeLikelihoodResults
            As in :meth:`compare_lr_test`.

        Returns
        -------
        ChiSquareTest
        """
        self._warn_of_sandwich("The score test")
        nesting = self._nesting(restricted)
        df = nesting.constraints.shape[1]
        return ChiSquareTest("Composite score test", nesting.score_statistics()[0], df)

    def _warn_of_sandwich(self, test: str) -> None:
        """Say so where a test cannot use these results' own covariance."""
        if self._record.options.block:
            warn(
                f"{test} treats units as independent; give groups= for blocks.",
                DataWarning,
            )
        self._warn_of_selection(test)

    def _warn_of_selection(self, test: str) -> None:
        """Say so where the terms were chosen, and `test` takes them as given."""

    def _target(self, expansion: Expansion, target: Any) -> Array:
        if target is None and self._record.target.size:
            return self._record.target
        return resolve_target(expansion, target)

    def term_estimates(self, target: Any = None) -> pd.DataFrame:
        """Return each term's own estimate of the target, with its sandwich error.

        Each term is maximised alone. If it cannot identify all its parameters,
        those that it shares with other terms, the target apart, are held.

        Parameters
        ----------
        target : str or list of str, optional
            The parameters; by default the target of selection.

        Returns
        -------
        DataFrame
            A row for each term, with columns ``x`` and ``se(x)`` for each target
            ``x``. They are NaN where a term gives no finite estimate.
        """
        likelihood, expansion = (
            self.model._data,
            Expansion.at(self.model._data, self._compared_fit, "hessian", True),
        )
        positions = (
            self._target(expansion, None)
            if target is None
            else named_target(likelihood, target)
        )
        self._check_term_memory(len(positions))
        estimates, errors = term_fits(expansion, positions)
        touching = np.isin(likelihood.index, positions).any(axis=1)
        failed = touching & np.isnan(estimates).all(axis=1)
        if failed.any():
            warn(
                f"The term {listing(self.model._term_index[failed])} has no finite "
                "estimate of its own: alone it does not identify the target, or the "
                "estimate is on a boundary.",
                ConvergenceWarning,
            )
        columns = with_errors(self.model._names[positions], estimates, errors)
        return pd.DataFrame(columns, self.model._term_index)

    def homogeneity_test(self, target: Any = None) -> ChiSquareTest:
        """Test that all terms estimate the same value of the target.

        The test allows for correlated terms, and for more terms than units. After
        a selection it covers every candidate term, kept or not.

        Parameters
        ----------
        target : str or list of str, optional
            The parameters; by default the target of selection.

        Returns
        -------
        ChiSquareTest
        """
        if target is None and self._homogeneity is not None:
            return self._homogeneity
        fit = self._compared_fit
        if np.count_nonzero(fit.weights) < 2:
            raise ValueError(
                "The homogeneity test needs two or more terms with weight."
            )
        expansion = Expansion.at(self.model._data, fit, "hessian")
        positions = self._target(expansion, target)
        self._check_term_memory(len(positions))
        test = ChiSquareTest(
            "Homogeneity test", *homogeneity_statistic(expansion, fit, positions)
        )
        if target is None:
            self._homogeneity = test
        return test

    def _check_term_memory(self, dimension: int) -> None:
        spec = self.model._spec
        check_memory(
            3 * len(spec.terms) * dimension * spec.dataset.panel.n_rows,
            spec.memory_limit,
            f"Comparing {len(spec.terms):,} terms",
            "Name fewer parameters in target=",
        )
