"""The joint density of two latent variables, a file for each."""

from functools import partial

from .. import _compiled
from .._latent import Elliptical
from .base import PairDensity
from .by_case import ByCase
from .factored import PointAndInterval, TwoPoints
from .normal import NormalDensity
from .rectangle import NormalRectangle, StudentRectangle

__all__ = ["PairDensity", "fastest", "pair_density"]


def pair_density(forms: set[str | None], copula: Elliptical) -> PairDensity:
    """For two margins with these values of `latent_form`."""
    if "either" in forms:
        return ByCase(copula, partial(pair_density, copula=copula))
    if forms == {"point", "interval"}:
        return PointAndInterval(copula)
    if copula.is_normal:
        return NormalDensity(copula) if forms == {"point"} else NormalRectangle(copula)
    return TwoPoints(copula) if forms == {"point"} else StudentRectangle(copula)


def fastest(density: PairDensity, n_cases: int) -> PairDensity:
    """The density or its compiled twin, for passes over so many cases."""
    if isinstance(density, ByCase):
        return ByCase(
            density.copula, lambda own: fastest(density.of_forms(own), n_cases)
        )
    is_large = _compiled.is_worthwhile(n_cases, _compiled.LEAST_RECTANGLES)
    if not (is_large and type(density) is NormalRectangle):
        return density
    from .compiled_rectangle import CompiledRectangle

    return CompiledRectangle(density.copula)
