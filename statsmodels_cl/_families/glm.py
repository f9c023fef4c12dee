"""Marginal terms from statsmodels' GLM families."""

import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families as sm

from .._checks import listing, warn
from .._data.panel import Panel
from .._data.tables.responses import Encoded, binary_responses, holds_labels
from .._likelihood.base import Likelihood
from .._likelihood.latent import EVERY_RESPONSE, LatentLikelihood
from .._margins.base import MarginMaker
from .._margins.binomial import BinomialMargin
from .._margins.gamma import GammaMargin
from .._margins.glm import GLMMargin, per_trial
from .._margins.glm_density import mean_range, variance_function
from .._margins.negative_binomial import (
    EstimatedNegativeBinomialMargin,
    NegativeBinomialMargin,
)
from .._margins.poisson import PoissonMargin
from .._parameters.base import Parameter
from .._state.packer import Packer, with_additions
from .._state.user_code import unpack
from .._terms.base import Terms
from .._typing import Array, State
from ..exceptions import DataWarning
from .base import MarginalDistribution, MarginChoice
from .gaussian import normal_margin
from .plain import PlainMargin, Recipe

SUPPORTED = (
    sm.Binomial,
    sm.Poisson,
    sm.NegativeBinomial,
    sm.Gaussian,
    sm.Gamma,
    sm.InverseGaussian,
    sm.Tweedie,
)
_IN_A_COPULA: dict[type, type[GLMMargin]] = {
    sm.Binomial: BinomialMargin,
    sm.Poisson: PoissonMargin,
    sm.NegativeBinomial: NegativeBinomialMargin,
    sm.Gamma: GammaMargin,
}
_SCALE = Parameter("scale", np.geomspace(1e-8, 1e8, 33), (0, np.inf))
_LINKS_TO_A_PROBABILITY = ("Logit", "Probit", "CLogLog", "LogLog")
_TELLING_MEANS = np.array([0.3, 0.6])  # two links that agree at these are one
_OPTIONS = ("alpha", "var_power", "eql")
_LINK_ARGUMENTS = {"Power": ["power"], "NegativeBinomial": ["alpha"]}
_NO_FAILURES = (
    "Unlike in GLM, 'successes + failures' would be two responses: put only the "
    "successes on the left."
)
_LARGEST_PAIRED_COUNT = 1e10  # its log-density keeps four decimals
_TOO_MANY_FOR_CHANCE = 10  # rows in which two responses add up to the trials


def _normal(mean: Array, scale: Array) -> Any:
    return stats.norm(mean, np.sqrt(scale))


def _inverse_gaussian(mean: Array, scale: Array) -> Any:
    return stats.invgauss(mean * scale, scale=1 / scale)


_BY_MEAN_AND_SCALE = {sm.Gaussian: _normal, sm.InverseGaussian: _inverse_gaussian}


class GLMDistribution(MarginalDistribution):
    """Adapts a statsmodels family."""

    def __init__(self, family: sm.Family) -> None:
        self.public = copy.deepcopy(family)
        if isinstance(family, sm.Binomial):
            self.public.n = 1  # a GLM fit may have left its numbers of trials here
        if isinstance(family, sm.Tweedie) and not 1 < family.var_power < 2:
            raise ValueError(
                "Tweedie needs a var_power between 1 and 2; use Poisson, Gamma or "
                "InverseGaussian for the powers 1, 2 and 3."
            )
        _refuse_changed_distribution(self.public)
        self.takes_exposure = isinstance(family.link, sm.links.Log)
        self.takes_trials = isinstance(family, sm.Binomial)
        self.takes_limits = isinstance(
            family, sm.Gaussian | sm.Gamma | sm.InverseGaussian
        )

    def __repr__(self) -> str:
        return f"{type(self.public).__name__}({type(self.public.link).__name__})"

    def encode(self, table: pd.DataFrame) -> Encoded:
        if isinstance(self.public, sm.Binomial) and holds_labels(table):
            return binary_responses(table)
        return super().encode(table)

    @property
    def _is_normal(self) -> bool:
        is_identity = np.array_equal(self.public.link(_TELLING_MEANS), _TELLING_MEANS)
        return is_identity and _standard_class(self.public) is sm.Gaussian

    def as_margin(self, separate: bool) -> MarginChoice:
        family = self.public
        standard = _standard_class(family)
        link = tuple(family.link(_TELLING_MEANS))
        if self._is_normal:
            return normal_margin("common", separate)
        if standard not in _IN_A_COPULA:
            return super().as_margin(separate)
        make = partial(_IN_A_COPULA[standard], family=family, separate=separate)
        return MarginChoice(make, (standard, link), getattr(family, "alpha", None))

    def margin_given_effects(self) -> MarginMaker:
        standard = _standard_class(self.public)
        if not (self._is_normal or standard in _IN_A_COPULA):
            return super().margin_given_effects()
        links = _LINKS_TO_A_PROBABILITY if standard is sm.Binomial else ("Log",)
        if not (
            self._is_normal
            or type(self.public.link).__name__.lower() in map(str.lower, links)
        ):
            raise ValueError(
                f"A normal random effect could take the mean of {self!r} out of its range. "
                f"Use the link {listing(links)}, as in "
                f"{standard.__name__}(sm.families.links.{links[0]}())."
            )
        return self.as_margin(separate=False).make

    def check_margin(self, panel: Panel, terms: Terms) -> None:
        self._check_range(panel)
        if isinstance(self.public, sm.Binomial | sm.Poisson | sm.NegativeBinomial):
            _check_whole(panel, self.takes_trials)
            if not terms.has_only_margins:
                _check_size(panel)

    def check(self, panel: Panel, terms: Terms) -> None:
        self._check_range(panel)

    def _check_range(self, panel: Panel) -> None:
        low, high = mean_range(self.public)
        y = per_trial(panel)
        remedy = "Recode it or choose another family."
        outside = (y < low) | (y > high)
        allowed = f"from {low:g} to {high:g}"
        if isinstance(self.public, sm.Binomial):
            _check_binomial_habits(panel)
            remedy = (
                f"Recode it or, for counts of successes, give trials=. {_NO_FAILURES}"
            )
        if isinstance(self.public, sm.Gamma | sm.InverseGaussian):
            outside = panel.y <= 0
            allowed = "above 0"
        if outside.any():
            names = np.array(panel.responses)[outside.any(axis=1)]
            raise ValueError(
                f"The {type(self.public).__name__} family needs values {allowed}, but "
                f"the response {listing(names)} has {panel.y[outside][0]:g}. {remedy}"
            )

    def bind(self, panel: Panel, terms: Terms) -> Likelihood:
        standard = _standard_class(self.public)
        make: MarginMaker = partial(GLMMargin, family=self.public)
        if self._is_normal or (panel.limits is not None and standard is sm.Gamma):
            make = self.as_margin(separate=False).make
        elif panel.limits is not None:  # which needs a distribution function
            recipe = Recipe(self.public.link, [_SCALE], _BY_MEAN_AND_SCALE[standard])
            make = partial(PlainMargin, recipe=recipe, separate=False)
        return LatentLikelihood(panel, terms, [(EVERY_RESPONSE, make)])

    def family_state(self, panel: Panel, packer: Packer) -> State:
        family = self.public
        link = family.link
        name = type(link).__name__
        is_standard = getattr(sm.links, name, None) is type(link) and name != "CDFLink"
        arguments = [getattr(link, a) for a in _LINK_ARGUMENTS.get(name, [])]
        state = {
            "kind": "glm",
            "name": _standard_class(family).__name__,
            "options": {o: getattr(family, o) for o in _OPTIONS if hasattr(family, o)},
            "link": (name, arguments) if is_standard else None,
            "link_code": None if is_standard else packer.pack(link, name),
        }
        return {**state, "additions": packer.additions(family, _plain(state))}


def glm_family_from_state(state: State) -> sm.Family:
    return with_additions(_plain(state), state["additions"])


class NegativeBinomialDistribution(MarginalDistribution):
    """The public family, which estimates its alpha."""

    takes_exposure = True

    def __init__(self, public: Any) -> None:
        self.public = public
        # It lends its link, its range and its weights for a start.
        self._with_known_alpha = GLMDistribution(sm.NegativeBinomial(alpha=1.0))

    def as_margin(self, separate: bool) -> MarginChoice:
        known = self._with_known_alpha
        make = partial(
            EstimatedNegativeBinomialMargin, family=known.public, separate=separate
        )
        return MarginChoice(make, known.as_margin(separate).kind, "estimated")

    def margin_given_effects(self) -> MarginMaker:
        return self.as_margin(separate=False).make

    def check_margin(self, panel: Panel, terms: Terms) -> None:
        self._with_known_alpha.check_margin(panel, terms)


def _check_whole(panel: Panel, is_binomial: bool) -> None:
    fractional = panel.y % 1 > 0
    if fractional.any():
        names = np.array(panel.responses)[fractional.any(axis=1)]
        remedy = "For a rate, give the count with exposure=."
        if is_binomial:
            remedy = "For a proportion, give the successes with trials=."
        raise ValueError(
            f"A count must be a whole number, but the response {listing(names)} has "
            f"{panel.y[fractional][0]:g}. {remedy}"
        )


def _check_size(panel: Panel) -> None:
    too_large = panel.y > _LARGEST_PAIRED_COUNT
    if too_large.any():
        names = np.array(panel.responses)[too_large.any(axis=1)]
        raise ValueError(
            f"The response {listing(names)} has the count {np.nanmax(panel.y):.3g}, and "
            f"pairs are accurate for counts up to {_LARGEST_PAIRED_COUNT:g}. Such counts "
            "are as good as continuous: use a Gamma or Gaussian margin."
        )


def _standard_class(family: sm.Family) -> Any:
    return next(kind for kind in type(family).__mro__ if kind in SUPPORTED)


def _check_binomial_habits(panel: Panel) -> None:
    """Notice the two ways in which GLM is told of trials."""
    y = per_trial(panel)
    if panel.n_responses == 2:
        both = np.all(panel.observed, axis=0)
        are_complements = np.allclose(y[:, both].sum(axis=0), 1)
        if are_complements and panel.copies[both].sum() >= _TOO_MANY_FOR_CHANCE:
            raise ValueError(
                f"The responses {listing(panel.responses)} are each other's complements. "
                f"{_NO_FAILURES} If there are several in a row, give trials=."
            )
    has_proportions = ((y > 0) & (y < 1)).any()
    if panel.trials is None and has_proportions and (panel.copies != 1).any():
        warn(
            "freq_weights counts units with the very same proportion, so the errors are "
            "far too small if it holds numbers of trials. For those, put the successes "
            "on the left and give trials=.",
            DataWarning,
        )


def _refuse_changed_distribution(family: sm.Family) -> None:
    """The likelihood is the standard one of the family's class."""
    standard = _standard_class(family)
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


def _plain(state: State) -> sm.Family:
    family = getattr(sm, state["name"])(**state["options"])
    # Set past the property, which would repeat any warning about the link.
    if state["link"] is None:
        family._link = unpack(state["link_code"])
    else:
        name, arguments = state["link"]
        family._link = getattr(sm.links, name)(*arguments)
    return family
