from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_cl._pairs.bivariate_normal import cdf, log_rectangle

mpmath = pytest.importorskip("mpmath")
INF = np.inf


def exact_cdf(h, k, rho):
    """Sheppard's integral over the correlation."""
    if -INF in (h, k) or INF in (h, k):
        return mpmath.ncdf(min(h, k))
    h, k = mpmath.mpf(h), mpmath.mpf(k)

    def integrand(angle):
        form = h * h + k * k - 2 * h * k * mpmath.sin(angle)
        return mpmath.exp(-form / (2 * mpmath.cos(angle) ** 2))

    points = [mpmath.asin(rho) * share for share in (0, 0.5, 0.9, 0.99, 1)]
    return mpmath.ncdf(h) * mpmath.ncdf(k) + mpmath.quad(integrand, points) / (
        2 * mpmath.pi
    )


@pytest.mark.parametrize("rho", [-0.9999, -0.93, -0.3, 0.0, 0.6, 0.99, 0.9999])
def test_cdf_to_twelve_decimals(rho):
    limits = list(
        product(
            [-INF, -5.0, -0.7, 0.0, 1e-9, 0.701, 3.0, INF], [-0.7, -0.0, 0.7, 6.0, INF]
        )
    )
    with mpmath.workdps(20):
        expected = [float(exact_cdf(h, k, rho)) for h, k in limits]
    assert_allclose(cdf(*np.array(limits).T, rho), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "box",
    [
        (5, 6, 5, 6, 0.3),
        (-7, -6, 6, 7, 0.5),
        (2, 3, -3, -2, 0.95),
        (8, INF, 8, INF, 0.9999),
        (-INF, -9, -INF, INF, 0.8),
        (-INF, INF, 7, 7.5, -0.9999),
        (0.5, INF, -INF, 0.3, 0.9999),
        (0, 1e-4, 0, 1e-3, 0.2),
        (4.5, INF, -INF, 5, 0.999),
    ],
)
def test_small_rectangles_keep_their_relative_accuracy(box):
    a, b, c, d, rho = box
    with mpmath.workdps(90):
        corners = exact_cdf(b, d, rho) - exact_cdf(a, d, rho) - exact_cdf(b, c, rho)
        expected = float(mpmath.log(corners + exact_cdf(a, c, rho)))
    assert log_rectangle(*box)[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("rho", [-0.9999, 0.0, 0.9999])
def test_cells_of_a_grid_are_positive_and_sum_to_one(rho):
    edges = np.array([-INF, -30, -8, -1, 0, 0.001, 2, 12, INF])
    logs = log_rectangle(edges[:-1, None], edges[1:, None], edges[:-1], edges[1:], rho)
    assert np.isfinite(logs).all()
    assert np.exp(logs).sum() == pytest.approx(1, abs=1e-12)


def test_the_cells_of_tables_may_share_their_corners():
    """Two tables follow one another, with some limits open, as missing responses have them."""
    rng = np.random.default_rng(0)
    a, b = (
        np.pad(
            np.sort(rng.standard_normal((5, 2, count))),
            [(0, 0), (0, 0), (1, 1)],
            constant_values=(-1e6, 1e6),
        )
        for count in (2, 3)
    )
    table, row, column = np.indices((2, 3, 4)).reshape(3, -1)
    are_open = rng.random((2, 5, len(row))) < 0.3
    limits = [
        np.where(is_open, end, own[:, table, level + step])
        for own, level, is_open in zip([a, b], [row, column], are_open)
        for step, end in enumerate([-1e6, 1e6])
    ]
    rho = rng.uniform(-0.8, 0.8, (5, 1))
    assert_allclose(
        log_rectangle(*limits, rho, 4), log_rectangle(*limits, rho), atol=1e-10
    )
