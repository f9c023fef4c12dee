"""statsmodels' Wald methods, on a covariance that need not be dense."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats import contrast

from .._checks import as_floats, check_count, listing
from .._fitting import FitRecord
from .._typing import Array
from . import hypotheses
from .constraints import read_constraints

if TYPE_CHECKING:
    from ..model import CompositeLikelihoodModel


def _square(argument: str, value: Any, size: int) -> Array:
    matrix = np.atleast_2d(as_floats(argument, value))
    if matrix.shape != (size, size):
        raise ValueError(f"{argument} must be {size} by {size}, not {matrix.shape}.")
    return matrix


class WaldMethods:
    """The part of the results class that tests linear hypotheses."""

    model: "CompositeLikelihoodModel"
    _record: FitRecord

    if TYPE_CHECKING:
        use_t: bool

        @property
        def df_resid(self) -> int: ...

    def _given_covariance(self, cov_p: Any) -> Array:
        names = self.model._names
        labelled = isinstance(cov_p, pd.DataFrame)
        if labelled and not isinstance(cov_p.columns, pd.RangeIndex):
            if not set(cov_p.index) == set(cov_p.columns) == set(names):
                raise ValueError("The labels of cov_p must be the parameters' names.")
            cov_p = cov_p.loc[names, names]
        return _square("cov_p", cov_p, len(names))

    def _between(self, left: Array, right: Array, cov_p: Any) -> Array:
        if cov_p is not None:
            return left @ self._given_covariance(cov_p) @ right.T
        held = ~self._record.estimate.free & (
            np.r_[np.atleast_2d(left), np.atleast_2d(right)] != 0
        ).any(axis=0)
        if held.any():
            raise ValueError(
                f"{listing(self.model._names[held])} is on its boundary and has no "
                "standard error to test with."
            )
        root = self._record.covariance.root
        return (left @ root) @ (right @ root).T

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> contrast.ContrastResults:
        """Test linear constraints one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints such as ``"female = 0, y1:x = y2:x"``, a matrix R, or
            ``(R, q)`` for ``R params = q``.
        cov_p : array_like, optional
            A covariance to use in place of the estimated one.
        use_t : bool, optional
            Whether to use t rather than normal quantiles; by default `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, null = read_constraints(r_matrix, list(self.model._names))
        return hypotheses.t_test(
            matrix @ self._record.estimate.params,
            null,
            self._between(matrix, matrix, cov_p),
            self.df_resid,
            self.use_t if use_t is None else use_t,
        )

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> contrast.ContrastResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As in :meth:`t_test`.
        invcov : array_like, optional
            The inverse covariance of the constraints, to use as it is.
        use_f : bool, optional
            Whether to use F rather than chi-square; by default `use_t`.
        df_constraints : int, optional
            Replaces the number of independent constraints.
        scalar : bool
            Whether the statistic is a number rather than a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, null = read_constraints(r_matrix, list(self.model._names))
        departure = matrix @ self._record.estimate.params - null
        if invcov is None:
            covariance = self._between(matrix, matrix, cov_p)
            statistic, rank = hypotheses.wald_statistic(matrix, departure, covariance)
        else:
            rank = len(matrix)
            statistic = departure @ _square("invcov", invcov, rank) @ departure
        return hypotheses.wald_result(
            statistic if scalar else np.array([[statistic]]),
            rank
            if df_constraints is None
            else check_count("df_constraints", df_constraints),
            self.df_resid,
            self.use_t if use_f is None else use_f,
        )

    def f_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None
    ) -> contrast.ContrastResults:
        """As :meth:`wald_test`, always with the F distribution."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> contrast.WaldTestResults:
        """Test each term of the formula's right side, over all its coefficients.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, constraint), optional
            Further joint tests; a constraint is as in :meth:`t_test`.
        combine_terms : list of str, optional
            For each entry, test together all terms whose name contains it.
        scalar : bool
            As in :meth:`wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        terms = hypotheses.formula_terms(
            self.model._spec.dataset, self.model._likelihood
        )
        sets = [
            (name, own)
            for name, own in terms.items()
            if len(own) > 1 or not skip_single
        ]
        for part in combine_terms or []:
            matching = [own for name, own in terms.items() if part in name]
            if not matching:
                raise ValueError(
                    f"combine_terms has {part!r}, which is in no term's name."
                )
            sets.append((part, np.concatenate(matching)))
        every = np.arange(len(self.model._names))
        tests = [(name, (own[:, None] == every) * 1.0) for name, own in sets]
        tests += extra_constraints or []
        rows = []
        for _, constraint in tests:
            test = self.wald_test(constraint, scalar=scalar)
            sizes = (
                [int(test.df_num), test.df_denom]
                if self.use_t
                else [int(test.df_denom)]
            )
            rows.append([test.statistic, test.pvalue, *sizes])
        columns = ["statistic", "pvalue", "df_constraint"] + ["df_denom"] * self.use_t
        table = pd.DataFrame(rows, [name for name, _ in tests], columns)
        return contrast.WaldTestResults(
            None, "F" if self.use_t else "chi2", None, table=table
        )

    def t_test_pairwise(
        self,
        term_name: str,
        method: Any = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> contrast.MultiCompResult:
        """Compare every two levels of a categorical covariate.

        Parameters
        ----------
        term_name : str
            The covariate's term in the formula, such as ``"C(arm)"``.
        method : str or list of str
            The correction for multiple tests, as in statsmodels' ``multipletests``.
        alpha : float
            The level at which to reject.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            The table is its ``result_frame``.
        """
        pairs = hypotheses.level_contrasts(
            self.model._spec.dataset, list(self.model._names), term_name, factor_labels
        )
        frame = contrast.t_test_multi(
            self,
            pairs["contrasts"],
            method,
            alpha,
            contrast_names=pairs["contrast_labels"],
        )
        return contrast.MultiCompResult(result_frame=frame, **pairs)
