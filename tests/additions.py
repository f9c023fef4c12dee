"""Kernels and margins that the package does not have, each written as a new one would be."""

import numpy as np
import statsmodels.api as sm
from scipy import stats

from statsmodels_cl._kernels.plain import PlainKernel
from statsmodels_cl._parameters.base import Parameter
from statsmodels_cl.families import _Plain

POSITIVE = (0, np.inf)
RANGE = Parameter("range", [0.1, 0.3, 1, 3], POSITIVE, has_units=True)


class Cauchy(PlainKernel):
    """A long-tailed correlation beside each observation's own noise. Its diagonal is not one."""

    _saved_kind = "test cauchy"
    _parameters = RANGE, Parameter("noise", [0.2, 1, 3], POSITIVE, stops=POSITIVE)

    def __init__(self, power=1.0):
        self.power = power

    def _covariance(self, pairs, range_, noise):
        return (1 + pairs.distances / range_) ** -self.power + noise * pairs.are_same


class Logistic(_Plain):
    _saved_kind = "test logistic"
    _parameters = (Parameter("spread", [0.2, 0.5], POSITIVE, has_units=True),)

    def _response(self, location, spread):
        return stats.logistic(location, spread)


class Geometric(_Plain):
    _saved_kind = "test geometric"
    _link = sm.families.links.Log()

    def _response(self, mean):
        return stats.nbinom(1, 1 / (1 + mean))
