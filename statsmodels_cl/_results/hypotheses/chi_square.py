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
    is_mixture : bool
        Whether the null hypothesis puts a variance at zero. The reference is then an equal
        mixture of chi-squares with df and df - 1 degrees of freedom.
    """

    name: str
    statistic: float
    df: float
    is_mixture: bool = False

    @property
    def pvalue(self) -> float:
        """The upper tail probability."""
        tail = stats.chi2.sf(self.statistic, self.df)
        if not (self.is_mixture and self.statistic):
            return float(tail)
        fewer = stats.chi2.sf(self.statistic, self.df - 1) if self.df > 1 else 0
        return float(tail + fewer) / 2

    def __iter__(self) -> Any:
        return iter((self.statistic, self.pvalue, self.df))

    def __str__(self) -> str:
        df = f"{self.df:.4g}"
        if self.is_mixture:
            df = f"{self.df - 1:.4g} and {df} in equal parts"
        return f"{self.name}: chi2 = {self.statistic:.4g}, df = {df}, p = {self.pvalue:.4g}"

    def _state(self) -> State:
        return {"name": self.name, "statistic": self.statistic, "df": self.df}

    @classmethod
    def _from_state(cls, state: State) -> "ChiSquareTest":
        return cls(state["name"], state["statistic"], state["df"])


# A pickle of a test then names the public class, and not this module.
ChiSquareTest.__module__ = "statsmodels_cl"
