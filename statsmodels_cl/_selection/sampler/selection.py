"""The outcome of a search: the weights, the chains behind them, and the verdict."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._typing import Array, State
from .rules import Trace
from .settings import Settings
from .verdict import Verdict, is_clear_shift


@dataclass(frozen=True, eq=False)
class Selection:
    weights: Array
    trace: Trace
    value: float  # the criterion at `weights`
    value_of_all: float
    fell_back: bool  # the rule kept nothing usable
    verdict: Verdict | None = None  # None where the proposal is used unchecked
    # The statistic and its degrees of freedom, for these weights or for a proposal
    # that the test refused.
    hausman: tuple[float, int] | None = None

    @property
    def settings(self) -> Settings:
        """Those that were given, with the temperature that the search chose."""
        return self.trace.settings

    @property
    def keeps_all(self) -> bool:
        return bool((self.weights == 1).all())

    def predicted_gain(self, dimension: int) -> float:
        """The fall in log-variance that the criterion expects of a coordinate."""
        return (self.value_of_all - self.value) / dimension

    def missed_gain(self, dimension: int) -> float:
        """How far the sampling chains got below the composition that was proposed."""
        n_terms = int(np.count_nonzero(self.weights))
        proposed = self.value + self.settings.cost * n_terms
        if self.verdict is not None:  # it may have been refused since
            proposed = self.value_of_all - self.verdict.predicted * dimension
        return float(proposed - self.trace.penalized.min()) / dimension

    @property
    def hausman_pvalue(self) -> float:
        if self.hausman is None:
            return 1.0 if self.keeps_all else np.nan
        statistic, df = self.hausman
        return float(special.chdtrc(df, statistic))

    def shifts_clearly(self, dimension: int) -> bool:
        return is_clear_shift(self.hausman_pvalue, self.predicted_gain(dimension))

    def refused(self, verdict: Verdict) -> "Selection":
        """Go back to every term."""
        return replace(
            self,
            weights=np.ones_like(self.weights),
            value=self.value_of_all,
            fell_back=False,
            verdict=verdict,
        )

    def state(self) -> State:
        return {
            "outcome": {
                "weights": self.weights,
                "value": self.value,
                "value_of_all": self.value_of_all,
                "fell_back": self.fell_back,
                "hausman": self.hausman,
            },
            "verdict": self.verdict and self.verdict.state(),
            "settings": self.settings.state(),
            "compositions": np.packbits(self.trace.compositions, axis=2),
            "values": self.trace.values,
        }

    @classmethod
    def from_state(cls, state: State) -> "Selection":
        outcome = state["outcome"]
        kept = np.unpackbits(
            state["compositions"], axis=2, count=len(outcome["weights"])
        )
        settings = Settings.from_state(state["settings"])
        return cls(
            weights=outcome["weights"],
            trace=Trace(kept.astype(bool), state["values"], settings),
            value=outcome["value"],
            value_of_all=outcome["value_of_all"],
            fell_back=outcome["fell_back"],
            verdict=state["verdict"] and Verdict.from_state(state["verdict"]),
            hausman=outcome["hausman"],
        )
