"""Which REML fits can be compared: only those with one mean.

The restricted likelihood is that of the residuals, which differ from one mean to another.
"""

from collections.abc import Hashable
from typing import Any, Self

from ..._fitting.record import FitRecord
from ..._parameters.base import COEFFICIENT, SPECIFIC

_REMEDY = (
    "Fit both without reml=True or, to test coefficients, use anova() or wald_test()."
)


def _coefficients(record: FitRecord) -> list[str]:
    parameters = record.problem.likelihood.parameters
    return parameters.named(parameters.with_role(COEFFICIENT, SPECIFIC))


def check_ratio(record: FitRecord, restricted: FitRecord) -> None:
    """Of two nested means, one with as many coefficients is the same."""
    if record.estimate.is_reml != restricted.estimate.is_reml:
        raise ValueError("One fit is by REML and the other is not. Fit both alike.")
    are_alike = len(_coefficients(record)) == len(_coefficients(restricted))
    if record.estimate.is_reml and not are_alike:
        raise ValueError(
            f"REML fits with different means cannot be compared by a ratio test. {_REMEDY}"
        )


def refuse_reml(record: FitRecord, restricted: FitRecord, test: str) -> None:
    if record.estimate.is_reml or restricted.estimate.is_reml:
        raise ValueError(
            f"{test} needs the full likelihood's score, not REML's. {_REMEDY}"
        )


def comparable(value: float, record: FitRecord) -> float:
    """Return a log-likelihood or a criterion; under REML, one that knows its mean."""
    if not record.estimate.is_reml:
        return value
    names = frozenset(_coefficients(record))
    problem = record.problem
    of_mean = set(
        problem.parameters.named(problem.parameters.with_role(COEFFICIENT, SPECIFIC))
    )
    constraints = [
        str(own) for own in problem.spec.restrictions if of_mean & set(own.factors)
    ]
    return _OfOneMean(value, (names, frozenset(constraints)))


class _OfOneMean(float):
    """A number that refuses to be ordered against, or taken from, that of another mean."""

    _mean: Hashable

    def __new__(cls, value: float, mean: Hashable) -> Self:
        number = super().__new__(cls, value)
        number._mean = mean
        return number

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)

    def _checked(self, other: Any) -> Any:
        if isinstance(other, _OfOneMean) and other._mean != self._mean:
            raise ValueError(
                "REML fits with different means, or different codings of one, cannot be "
                f"compared by their log-likelihood, AIC or BIC. {_REMEDY}"
            )
        return other

    def __sub__(self, other: Any) -> Any:
        return super().__sub__(self._checked(other))

    def __lt__(self, other: Any) -> bool:
        return super().__lt__(self._checked(other))

    def __le__(self, other: Any) -> bool:
        return super().__le__(self._checked(other))

    def __gt__(self, other: Any) -> bool:
        return super().__gt__(self._checked(other))

    def __ge__(self, other: Any) -> bool:
        return super().__ge__(self._checked(other))
