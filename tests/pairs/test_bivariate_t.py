"""The t distribution and its rectangles, against many-digit arithmetic."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_cl._latent import StudentT
from statsmodels_cl._pairs.bivariate_t import log_rectangle

OPEN = StudentT.infinity


def lower_tail(df, z):
    half = mpmath.betainc(df / 2, 0.5, 0, df / (df + z**2), regularized=True) / 2
    return half if z < 0 else 1 - half


@pytest.mark.parametrize("df", [1, 4.5, 8, 300])
def test_quantiles_invert_the_tail(df):
    log_p = -np.array([np.log(2), 0.8, 3, 50, 200, 200 * min(df, 10)])
    z = StudentT(df).quantile_of_log(log_p)
    exact = [float(mpmath.log(lower_tail(mpmath.mpf(df), mpmath.mpf(v)))) for v in z]
    assert_allclose(exact, log_p, rtol=1e-11)


@pytest.mark.parametrize("df", [1, 4.5, 7, 8])
@pytest.mark.parametrize(
    ("low_a", "high_a", "low_b", "high_b", "rho"),
    [
        (-0.5, 1, 0, 2, 0.5),
        (-OPEN, 0, -OPEN, 0.3, -0.999),
        (30, OPEN, -1, 1, 0.9),
        (1e4, OPEN, 2e4, OPEN, 0.7),
        (1, 1.001, -2, -1.999, 0.6),
        (2, 3, -OPEN, -2, 0.99),
    ],
)
def test_rectangles_keep_their_relative_accuracy(df, low_a, high_a, low_b, high_b, rho):
    nu = mpmath.mpf(df)

    def integrand(s):
        x = mpmath.sinh(s)
        sd = mpmath.sqrt((1 - mpmath.mpf(rho) ** 2) * (nu + x**2) / (nu + 1))
        low, high = (low_b - rho * x) / sd, (high_b - rho * x) / sd
        low, high = (-high, -low) if low + high > 0 else (low, high)
        within = lower_tail(nu + 1, high) - lower_tail(nu + 1, low)
        density = (
            (1 + x**2 / nu) ** (-(nu + 1) / 2) / mpmath.beta(nu / 2, 0.5) / nu**0.5
        )
        return within * density * mpmath.cosh(s)

    ends = np.arcsinh([low_a, high_a]).clip(-45, 45)
    near = np.arcsinh([low_b / rho, high_b / rho, 0, np.clip(0, low_a, high_a)])
    edges = np.unique(
        np.r_[ends, (near[:, None] + [-9, -2, -0.3, 0, 0.3, 2, 9]).ravel()].clip(*ends)
    )
    size = max(map(integrand, edges))
    scaled = mpmath.quad(
        lambda s: integrand(s) / size, list(edges), method="gauss-legendre", maxdegree=4
    )
    found = log_rectangle(StudentT(df), low_a, high_a, low_b, high_b, rho)
    assert found[0] == pytest.approx(float(mpmath.log(size * scaled)), abs=1e-9)
