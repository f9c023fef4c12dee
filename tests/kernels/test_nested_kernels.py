"""Ratio tests between correlations, one of which has a part or a direction more."""

from dataclasses import replace

import pytest
from composed import DESIGNS

from statsmodels_cl.correlations import AR1, Matern, RandomIntercepts
from statsmodels_cl.exceptions import BoundaryWarning

pytestmark = pytest.mark.filterwarnings("ignore:The estimate of")


def both_fits(name, kernel, seed=0, **options):
    larger = DESIGNS[name]
    data = larger.draw(seed)
    designs = larger, replace(larger, kernel=kernel)
    return [own.model(data, **options).fit() for own in designs]


@pytest.mark.slow
def test_isotropy_has_two_degrees_of_freedom_though_the_angle_has_no_score():
    rotated, plain = both_fits("rotated", Matern(nu="estimate"))
    with pytest.warns(BoundaryWarning, match="'angle' has no effect"):
        test = rotated.compare_lr_test(plain)
    assert test.df == 2
    assert test.statistic == pytest.approx(2 * (rotated.llf - plain.llf))
    with (
        pytest.warns(BoundaryWarning),
        pytest.raises(ValueError, match="without an effect"),
    ):
        rotated.compare_score_test(plain)


@pytest.mark.slow
def test_a_fixed_smoothness_is_one_constraint():
    free, fixed = both_fits("rotated", Matern(nu=0.5, anisotropy="rotated"))
    test = free.compare_lr_test(fixed)
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (free.llf - fixed.llf)))


def test_a_serial_part_alone_is_nested_in_a_sum():
    both, serial = both_fits("level plus serial", AR1(), terms="pairwise")
    with pytest.warns(BoundaryWarning, match="conservative"):
        assert both.compare_lr_test(serial).statistic > 0


def test_no_test_is_given_where_only_an_idle_parameter_is_left():
    """In this sample the serial part takes the level's whole share."""
    both, level = both_fits("level plus serial", RandomIntercepts("station"))
    with pytest.raises(ValueError, match="no test applies"):
        both.compare_lr_test(level)
