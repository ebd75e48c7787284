"""The algebra of `Errors`, on values that can be worked out on paper."""

import numpy as np
import pytest

from oasis_spark.stats.effects import MetricMeans, compare
from oasis_spark.stats.variance import Errors, Means, Sandwich


def with_overlap(size):
    """Two estimates that share one source of error, and have another each. Only the second has an overlap."""
    return Errors(np.array([[3.0, 3.0], [4.0, 0.0], [0.0, 4.0]]), overlap=(Sandwich(np.array([[0.0, size]])),))


def test_a_difference_loses_the_error_that_both_share():
    errors = with_overlap(0.0)
    assert errors.standard_error() == pytest.approx([5, 5])
    assert (errors[1] - errors[0]).variance() == pytest.approx(32)


@pytest.mark.parametrize(("overlap", "expected"), [(3.0, 4.0), (4.9, 2.5), (100.0, 2.5)])
def test_an_overlap_is_taken_back_but_leaves_a_quarter(overlap, expected):
    assert with_overlap(overlap)[1].standard_error() == pytest.approx(expected)


def test_the_floor_reaches_the_lifts_interval_as_it_does_the_effects():
    """The control's mean is known exactly, so the lift's interval is the effect's over that mean."""
    errors = Errors(np.array([[0.0, 2.0]]), overlap=(Sandwich(np.array([[0.0, 3.0]])),))
    means = MetricMeans.of(10.0, Means(np.array([0.0, 1.0]), errors, np.full(2, 1e9)))
    row = compare(("y", "a1", "dose"), means, 1, 0.95, relative_to=means)
    assert row.std_error == pytest.approx(1)
    assert (row.lift_low, row.lift_high) == pytest.approx((row.ci_low / 10, row.ci_high / 10))


def test_a_meat_gives_the_covariance_of_its_sources():
    errors = Errors(separate=(Sandwich(np.eye(2), meat=np.array([[4.0, 1.0], [1.0, 9.0]])),))
    assert (errors[1] - errors[0]).variance() == pytest.approx(4 + 9 - 2)


def test_two_fits_are_paired_only_if_both_are_by_bucket():
    by_bucket, apart = Errors(np.array([3.0, 4.0])), Errors(separate=(Sandwich(np.array([3.0, 4.0])),))
    assert by_bucket.joined(by_bucket * -1.0).variance() == 0
    assert by_bucket.joined(apart * -1.0).variance() == pytest.approx(50)


def test_a_huge_error_does_not_overflow():
    assert (with_overlap(3.0) * 1e300).standard_error() == pytest.approx([5e300, 4e300])
