"""The object that tests return."""

from dataclasses import dataclass
from typing import Any

from scipy import stats

from ..._typing import State


@dataclass(frozen=True)
class ChiSquareTest:
    """The outcome of a test. It unpacks as ``statistic, pvalue, df``.

    Attributes
    ----------
    name : str
        Which test this is.
    statistic : float
        Approximately chi-square under the null hypothesis.
    df : float
        The degrees of freedom, which need not be whole.
    """

    name: str
    statistic: float
    df: float

    @property
    def pvalue(self) -> float:
        """The upper tail probability."""
        return float(stats.chi2.sf(self.statistic, self.df))

    def __iter__(self) -> Any:
        return iter((self.statistic, self.pvalue, self.df))

    def __str__(self) -> str:
        return (
            f"{self.name}: chi2 = {self.statistic:.4g}, df = {self.df:.4g}, "
            f"p = {self.pvalue:.4g}"
        )

    def _state(self) -> State:
        return {"name": self.name, "statistic": self.statistic, "df": self.df}

    @classmethod
    def _from_state(cls, state: State) -> "ChiSquareTest":
        return cls(state["name"], state["statistic"], state["df"])


# A pickle of a test then names the public class, and not this module.
ChiSquareTest.__module__ = "statsmodels_cl"
