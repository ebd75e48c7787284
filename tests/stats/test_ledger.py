"""The general tests of a table's rows and values, on counts whose truth is known."""

import numpy as np
import pytest

from oasis_spark.stats.checks import few_apart
from oasis_spark.stats.ledger import BUCKETS, ColumnSigns, Ledger, Reason, check_ledger, scale_gap
from oasis_spark.stats.members import LENGTH, Tail

ARMS, SIZES = ["control", "treatment"], np.full(4, 1000.0)
CELL = np.arange(4000) % 4
TREATED = CELL >= 2


def by_bucket(counts):
    found = np.zeros((BUCKETS, 4))
    np.add.at(found, (np.arange(4000) // 4 % BUCKETS, CELL), counts)
    return found


def codes(used, reason, marked, end=0):
    """Each array has a count of rows for each member."""
    buckets = np.zeros((2, len(Reason), BUCKETS, 4))
    buckets[end, Reason.USED], buckets[end, reason] = by_bucket(used), by_bucket(marked)
    ledger = Ledger(buckets[end].sum(axis=1, keepdims=True), buckets)
    return [each.code for each in check_ledger(ledger, "t", ARMS, SIZES)]


@pytest.mark.parametrize("reason", [Reason.NO_TIME, Reason.COPY, Reason.ODD_ID, Reason.OUTSIDE_POPULATION])
def test_any_reason_that_falls_on_one_arm_is_found(reason):
    rng = np.random.default_rng(0)
    rows = rng.poisson(12, 4000)
    marked = rng.binomial(rows, np.where(TREATED, 0.05, 0.02))
    assert codes(rows - marked, reason, marked) == ["rows_left_out_unequally"]


def test_feedback_is_also_judged_by_its_consumers_arm():
    marked = np.random.default_rng(0).binomial(12, np.where(TREATED, 0.05, 0.02))
    assert codes(12 - marked, Reason.NO_TIME, marked, end=1) == ["rows_left_out_unequally"]
    assert not codes(12 - marked, Reason.NEW_ID, marked, end=1)  # a ranker may well favour new producers


def test_a_treatment_that_doubles_activity_is_no_unequal_loss():
    """Dirt may follow the rows, as unset times do, or the members, as their earlier history does."""
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(200):
        own = rng.lognormal(1, 1.2, 4000)
        rows = rng.poisson(own * (1 + TREATED))
        unset = rng.binomial(rows, 0.03)
        alarms += bool(codes(rows - unset, Reason.NO_TIME, unset) + codes(rows, Reason.BEFORE_PERIOD, rng.poisson(own)))
    assert alarms <= 1


def test_many_rows_without_a_time_are_too_many_even_if_spread_evenly():
    assert [codes(np.full(4000, 20), Reason.NO_TIME, np.full(4000, n)) for n in (2, 3)] == [[], ["rows_without_time"]]


def signs(empty_shares, zeros=0, ones=0, rises=0, falls=0):
    empty = np.random.default_rng(0).random(4000) < np.where(TREATED, *empty_shares)
    return ColumnSigns(by_bucket(np.ones(4000)), by_bucket(empty), zeros, ones, rises, falls)


def test_unequal_empty_cells_pass_only_where_they_plainly_stand_for_no_activity():
    assert signs((0.05, 0.15)).unequally_empty(ARMS)
    assert signs((0.6, 0.7), zeros=100).unequally_empty(ARMS)
    assert not signs((0.6, 0.7)).unequally_empty(ARMS)
    assert not signs((0.05, 0.15), ones=100).unequally_empty(ARMS)
    assert not signs((0.1, 0.1)).unequally_empty(ARMS)


def test_a_running_total_rises_often_and_hardly_ever_falls():
    found = [
        signs((0, 0), rises=rises, falls=falls).is_running_total for rises, falls in ((900, 3), (900, 200), (9, 0))
    ]
    assert found == [True, False, False]


def test_a_scale_gap_must_be_huge_and_decide_the_metric():
    def level(rows, size):
        return np.array([rows, rows * np.log(size), rows * size])

    assert scale_gap({0.1: level(800, 20), 0.2: level(200, 3000)}) == pytest.approx((0.2, 0.1, 150))
    assert scale_gap({0.1: level(800, 20), 0.2: level(200, 200)}) is None
    assert scale_gap({0.1: level(100_000, 20), 0.2: level(40, 3000)}) is None
    assert scale_gap({}) is None


def few(values):
    distances = np.sort(np.abs(values[values != 0] - np.median(values)))[::-1]
    distances = distances[distances > 0]
    return few_apart(distances, distances**2 / np.sum((values - values.mean()) ** 2), 0.5, len(values))


def test_crawlers_and_typing_errors_stand_apart_and_a_long_tail_seldom_does():
    rng = np.random.default_rng(0)
    assert 1 < few(np.r_[rng.poisson(30, 4000), rng.integers(3000, 6000, 32)].astype(float)) <= 32
    assert few(np.r_[rng.normal(1010, 2, 4000), 2000.0]) == 1
    assert not few(1.0 * (rng.random(4000) < 0.002))  # a rare event
    assert sum(bool(few(rng.lognormal(0, 1.5, 4000))) for _ in range(300)) <= 3


def test_tails_add_up_to_the_tail_of_the_whole_however_it_is_split():
    values, keys = np.random.default_rng(0).integers(-50, 50, 5000).astype(float), np.arange(5000)
    parts = [Tail.of(values[k::7], keys[k::7]) for k in range(7)]
    merged, ordered = sum(parts[1:], parts[0]), sorted((v, k) for v, k in zip(values, keys, strict=True) if v)
    assert list(zip(merged.values, merged.keys, strict=True)) == ordered[:LENGTH] + ordered[-LENGTH:]
