"""Marginal terms from statsmodels' GLM families."""

import copy
from typing import Any

import numpy as np
from statsmodels.genmod import families as sm

from .._checks import check_option, listing, warn
from .._typing import Array
from ..data.panel import Panel
from ..exceptions import DataWarning
from ..likelihood.base import Likelihood
from ..likelihood.parameters import SCALE, UNUSED
from ..terms import MARGINAL, TermSet
from .base import Family
from .glm_terms import (
    GLMBlock,
    deviance,
    mean_range,
    per_trial,
    typical_mean,
    variance_function,
)
from .regression import RegressionLikelihood

SUPPORTED = (
    sm.Binomial,
    sm.Poisson,
    sm.NegativeBinomial,
    sm.Gaussian,
    sm.Gamma,
    sm.InverseGaussian,
    sm.Tweedie,
)
_WITHOUT_SCALE = (sm.Binomial, sm.Poisson, sm.NegativeBinomial)
_NO_FAILURES = (
    "Unlike in GLM, 'successes + failures' would be two responses: put only the "
    "successes on the left."
)
_TOO_MANY_FOR_CHANCE = 10  # rows in which two responses add up to the trials


class GLM(Family):
    """Adapts a statsmodels family."""

    kinds = (MARGINAL,)
    _built_in = True

    def __init__(self, family: sm.Family) -> None:
        self.family = copy.deepcopy(family)
        if isinstance(family, sm.Binomial):
            self.family.n = 1  # a GLM fit may have left its numbers of trials here
        if isinstance(family, sm.Tweedie) and not 1 < family.var_power < 2:
            raise ValueError(
                "Tweedie needs a var_power between 1 and 2; use Poisson, Gamma or "
                "InverseGaussian for the powers 1, 2 and 3."
            )
        _refuse_changed_distribution(self.family)

    def __repr__(self) -> str:
        return f"{type(self.family).__name__}({type(self.family.link).__name__})"

    @property
    def has_log_link(self) -> bool:
        return isinstance(self.family.link, sm.links.Log)

    def _check(self, panel: Panel, terms: TermSet) -> None:
        low, high = mean_range(self.family)
        y, remedy = per_trial(panel), "Recode it or choose another family."
        outside, allowed = (y < low) | (y > high), f"from {low:g} to {high:g}"
        if isinstance(self.family, sm.Binomial):
            _check_binomial_habits(panel)
            remedy = (
                f"Recode it or, for counts of successes, give trials=. {_NO_FAILURES}"
            )
        if isinstance(self.family, sm.Gamma | sm.InverseGaussian):
            outside, allowed = panel.y <= 0, "above 0"
        if outside.any():
            names = np.array(panel.responses)[outside.any(axis=1)]
            raise ValueError(
                f"The {type(self.family).__name__} family needs values {allowed}, but "
                f"the response {listing(names)} has {panel.y[outside][0]:g}. {remedy}"
            )

    def _bind(self, panel: Panel, terms: TermSet) -> Likelihood:
        return GLMLikelihood(self.family, panel, terms)


def _check_binomial_habits(panel: Panel) -> None:
    """Notice the two ways in which GLM is told of trials."""
    y = per_trial(panel)
    if panel.n_responses == 2:
        both = np.all(panel.observed, axis=0)
        are_complements = np.allclose(y[:, both].sum(axis=0), 1)
        if are_complements and panel.freq[both].sum() >= _TOO_MANY_FOR_CHANCE:
            raise ValueError(
                f"The responses {listing(panel.responses)} are each other's complements. "
                f"{_NO_FAILURES} If there are several in a row, give trials=."
            )
    has_proportions = ((y > 0) & (y < 1)).any()
    if panel.trials is None and has_proportions and (panel.freq != 1).any():
        warn(
            "freq_weights counts units with the very same proportion, so the errors are "
            "far too small if it holds numbers of trials. For those, put the successes "
            "on the left and give trials=.",
            DataWarning,
        )


def _refuse_changed_distribution(family: sm.Family) -> None:
    """The likelihood is the standard one of the family's class."""
    standard: Any = next(kind for kind in type(family).__mro__ if kind in SUPPORTED)
    means = np.array([0.2, 0.5, 0.7])
    changed = None
    if type(family).loglike_obs is not standard.loglike_obs:
        changed = "loglike_obs"
    elif not np.allclose(family.variance(means), variance_function(family, means)[0]):
        changed = "variance function"
    if changed:
        raise ValueError(
            f"This {standard.__name__} family has its own {changed}, which would not "
            "be used. The sandwich already allows for a wrong variance; for another "
            "likelihood, use Tweedie or NegativeBinomial, or derive from families.Family."
        )


class GLMLikelihood(RegressionLikelihood):
    def __init__(self, family: sm.Family, panel: Panel, terms: TermSet) -> None:
        super().__init__(panel, terms)
        self.family = family
        self.scale = UNUSED
        if not isinstance(family, _WITHOUT_SCALE):
            (self.scale,) = self.parameters.add(["scale"], SCALE, (0, np.inf))
        own = self.coefficients[terms.first]
        index = np.c_[own, np.full(len(own), self.scale)]
        self.blocks = [GLMBlock(family, panel, terms.first, index)]

    @property
    def _trials(self) -> Array | int:
        return 1 if self.panel.trials is None else self.panel.trials

    def initial_values(self) -> Array:
        panel, family = self.panel, self.family
        typical = typical_mean(family, panel)
        y = np.where(panel.observed, per_trial(panel), typical)
        counts = panel.observed * panel.freq * self._trials
        with np.errstate(all="ignore"):
            # The constant mean is the safer start where a link has a limited domain.
            for mean in (y + typical) / 2, np.full_like(y, typical):
                weights = np.nan_to_num(counts * family.weights(mean))
                params = self.least_squares(family.link(mean), weights)
                fitted = family.link.inverse(self.linear(params, panel))
                low, high = mean_range(family)
                if ((fitted > low) & (fitted < high))[panel.observed].all():
                    break
            if self.scale != UNUSED:
                deviances = np.nansum(counts * deviance(family, y, fitted))
                params[self.scale] = deviances / counts.sum()
        return params

    def predict(self, params: Array, panel: Panel, which: str) -> Array:
        check_option("which", which, ("mean", "linear"))
        eta = self.linear(params, panel)
        with np.errstate(over="ignore"):  # on the way to a probability of 0 or 1
            return eta if which == "linear" else self.family.link.inverse(eta)

    def residuals(self, params: Array) -> Array:
        return self.panel.y - self._trials * self.predict(params, self.panel, "mean")

    def variance(self, params: Array) -> Array:
        scale = 1.0 if self.scale == UNUSED else params[self.scale]
        mean = self.predict(params, self.panel, "mean")
        return scale * self._trials * variance_function(self.family, mean)[0]

    def prediction_range(self, which: str) -> tuple[Array | float, Array | float]:
        return (-np.inf, np.inf) if which == "linear" else mean_range(self.family)

    def simulate(self, params: Array, rng: np.random.Generator) -> Array:
        family, scale = self.family, params[self.scale]
        mean = self.predict(params, self.panel, "mean")
        if isinstance(family, sm.Binomial):
            return rng.binomial(np.asarray(self._trials, int), mean)
        if isinstance(family, sm.Poisson):
            return rng.poisson(mean)
        if isinstance(family, sm.NegativeBinomial):
            return rng.negative_binomial(
                1 / family.alpha, 1 / (1 + family.alpha * mean)
            )
        if isinstance(family, sm.Gamma):
            return rng.gamma(1 / scale, mean * scale)
        if isinstance(family, sm.InverseGaussian):
            return rng.wald(mean, 1 / scale)
        if isinstance(family, sm.Tweedie):
            p = family.var_power
            events = rng.poisson(mean ** (2 - p) / (scale * (2 - p)))
            return rng.gamma(
                events * (2 - p) / (p - 1), scale * (p - 1) * mean ** (p - 1)
            )
        return rng.normal(mean, np.sqrt(scale))
