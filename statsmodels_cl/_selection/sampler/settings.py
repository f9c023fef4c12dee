"""The options of ``select``, checked and with each method's defaults filled in."""

import math
from dataclasses import dataclass
from typing import Any

from ..._checks import check_count, check_level, check_option, check_positive, is_number
from ..._state.fields import SavedFields
from . import tuning

PENALTIES = ("aic", "bic", "hqc")
_RULES = ("min", "threshold", "stable", "frequency")


@dataclass(frozen=True)
class Settings(SavedFields):
    method: str
    penalty: str | float | None
    rule: str
    tau: float  # for "auto", NaN until the criterion is known
    sweeps: int
    burn_in: int
    threshold: float
    alpha: float
    chains: int
    n_units: int
    n_responses: int
    criterion: str | None  # None for the paper's methods, and until "auto" decides
    weighting: str

    @property
    def is_auto(self) -> bool:
        return self.method == "auto"

    @property
    def is_checked(self) -> bool:
        """Someone who passes a penalty has asked for sparsity, gain or no gain."""
        return self.is_auto and not self.penalty_weight

    @property
    def anneals(self) -> bool:
        """Whether the best composition is sought by a chain of its own, which cools."""
        return self.is_auto and self.rule == "min"

    @property
    def penalty_weight(self) -> float:
        """The paper's lambda."""
        log_n = math.log(self.n_units)
        named = {
            None: 0.0,
            "aic": 1.0,
            "bic": log_n / 2,
            "hqc": max(math.log(log_n), 0),
        }
        return self.penalty if isinstance(self.penalty, float) else named[self.penalty]

    @property
    def cost(self) -> float:
        """What a term costs, in the criterion's units.

        The colder chain of "auto" keeps the cost at the paper's tau = d, or else
        a penalty would all but vanish.
        """
        return self.penalty_weight / (self.n_responses if self.is_auto else self.tau)


def read_settings(
    method: str,
    n_units: int,
    n_responses: int,
    *,
    penalty: Any,
    rule: Any,
    tau: Any,
    sweeps: Any,
    burn_in: Any,
    threshold: Any,
    alpha: Any,
    chains: Any,
    criterion: Any,
    weighting: Any,
) -> Settings:
    check_option("criterion", criterion, (None, "data", "model"))
    check_option("weighting", weighting, ("binary", "real"))
    auto = method == "auto"
    if not auto and (criterion is not None or weighting != "binary"):
        raise ValueError(
            f"criterion and weighting belong to method='auto'; {method!r} is the "
            "paper's algorithm, with its jackknife criterion and weights of 0 or 1."
        )
    if is_number(penalty) and penalty >= 0:
        penalty = float(penalty)
    elif penalty is None:
        penalty = "aic" if method == "cls2" else None
    elif penalty not in PENALTIES:
        raise ValueError(
            f"penalty={penalty!r} is not an option; use None, 'aic', 'bic', 'hqc' or a "
            "number that is not negative."
        )
    if rule is None:
        default = "stable" if method == "cls2" else "min"
        rule = default if threshold is None else "threshold"
    check_option("rule", rule, _RULES)
    if threshold is not None and rule != "threshold":
        raise ValueError(
            f"threshold is for rule='threshold', not rule={rule!r}; the stable rule "
            "takes its threshold from alpha."
        )
    if threshold is not None and not (is_number(threshold) and 0 < threshold <= 1):
        raise ValueError(f"threshold must lie above 0 and up to 1, not {threshold!r}.")
    if tau is None:
        tau = math.nan if auto else float(n_responses)
    else:
        tau = check_positive("tau", tau)
    if sweeps is None:
        sweeps = tuning.SWEEPS if auto else 10 * n_responses
    sweeps = check_count("sweeps", sweeps)
    burn_in = sweeps // 4 if burn_in is None else check_count("burn_in", burn_in, 0)
    if burn_in >= sweeps:
        raise ValueError(
            f"burn_in={burn_in} leaves nothing of sweeps={sweeps}, which includes it. "
            "Lower burn_in or raise sweeps."
        )
    return Settings(
        method=method,
        penalty=penalty,
        rule=rule,
        tau=tau,
        sweeps=sweeps,
        burn_in=burn_in,
        threshold=0.7 if threshold is None else float(threshold),
        alpha=check_level("alpha", alpha),
        chains=(2 if auto else 1) if chains is None else check_count("chains", chains),
        n_units=n_units,
        n_responses=n_responses,
        criterion=criterion,
        weighting=weighting,
    )
