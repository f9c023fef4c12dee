"""The joint density of two latent variables, a file for each."""

from .base import PairDensity
from .normal import NormalDensity
from .rectangle import NormalRectangle

__all__ = ["DENSITIES", "PairDensity"]

# By the `latent_form` of the two margins.
DENSITIES: dict[tuple[str | None, str | None], PairDensity] = {
    ("point", "point"): NormalDensity(),
    ("interval", "interval"): NormalRectangle(),
}
