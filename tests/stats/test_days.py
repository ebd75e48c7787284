"""The checks of rows by day, on tables whose faults were planted."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oasis_spark.stats.days import Calendar, review_days
from scripts.studies.traffic import KINDS, Traffic, clean_traffic, count_by_day, faults, warnings_of

MONDAY, SIZES = dt.date(2026, 1, 5), np.full(4, 1000.0)


def active(chances, seed=0):
    """A row for each member who is active on a day. `chances` are by day, or by day and cell."""
    rng, cell = np.random.default_rng(seed), np.arange(4000) % 4
    chances = np.broadcast_to(np.reshape(chances, (len(chances), -1)), (len(chances), 4))
    day, member = np.nonzero(rng.random((len(chances), 4000)) < chances[:, cell])
    rows = pd.DataFrame({"member": member, "cell": cell[member], "day": day, "value": rng.random(len(day))})
    return Traffic(rows, SIZES, len(chances), MONDAY)


def review(rows, last_day=None):
    last_day = None if last_day is None else MONDAY + dt.timedelta(last_day)
    return review_days([count_by_day(rows, SIZES)], Calendar("rows", ["a", "b"], MONDAY, last_day))


@pytest.mark.parametrize("kind", KINDS)
def test_cycles_growth_novelty_and_sparse_rows_raise_nothing(kind):
    tables = [clean_traffic(np.random.default_rng([5, number]), kind, size=500) for number in range(12)]
    assert [warnings_of(table) for table in tables] == [{}] * len(tables)


@pytest.mark.parametrize("kind", KINDS)
def test_each_whole_fault_is_named(kind):
    rng = np.random.default_rng(5)
    traffic = clean_traffic(rng, kind, rate=0.5, size=1000)
    planted = {name: fault for name, fault in faults(traffic, rng).items() if "alf of" not in name}
    assert [name for name, (code, rows) in planted.items() if code not in warnings_of(traffic, rows)] == []


@pytest.mark.parametrize(
    "chances",
    [
        [0.3] * 5 + [0] * 2 + [0.3] * 5 + [0] * 2,  # nobody works at weekends
        [0.6] * 5 + [0.4] * 2,  # the first weekend
        [0.5 * 0.85**day for day in range(21)],  # first purchases dry up
        [0.9] + [0.2] * 13,  # the first day had a campaign
        [[0.2, 0.2, 0.2 + 0.4 * (day % 7 == 0), 0.2 + 0.4 * (day % 7 == 0)] for day in range(14)],  # a weekly digest
        [[0.05, 0.05, 0.05 + 0.5 * (day > 3), 0.05 + 0.5 * (day > 3)] for day in range(9)],  # a feature starts late
        [0.8 * (day % 7 == 0) for day in range(21)],  # rows are for a week each
    ],
)
def test_what_real_traffic_does_is_no_fault(chances):
    assert warnings_of(active(chances)) == {}


@pytest.mark.parametrize(
    ("chances", "lost", "days"),
    [
        (1.0, 0.1, [2]),  # where everyone is listed, a tenth is enough
        (0.4, 0.6, [0]),
        (0.4, 1.0, [1, 2, 3, 4, 5]),  # most of the days
        (0.03, 1.0, [6]),
    ],
)
def test_the_days_that_a_group_lost_are_named(chances, lost, days):
    by_cell = np.full((7, 4), chances)
    by_cell[np.ix_(days, [2, 3])] *= 1 - lost
    found = warnings_of(active(by_cell))
    assert list(found) == ["group_lacks_rows"]
    assert f"on {', '.join(str(MONDAY + dt.timedelta(day)) for day in days)}, some groups" in found["group_lacks_rows"]


@pytest.mark.parametrize("copies", [0.2, 1, 2])
def test_one_file_of_a_day_or_all_of_them_loaded_again_is_named(copies):
    traffic = active([0.3] * 7)
    again = traffic.rows[traffic.rows.day == 3]
    again = again.sample(frac=copies, random_state=0) if copies < 1 else pd.concat([again] * copies)
    assert "on 2026-01-08, identical" in warnings_of(traffic, pd.concat([traffic.rows, again]))["rows_repeated"]


@pytest.mark.parametrize(("day", "rows"), [(3, 1), (5, 40), (40, 1), (400, 40), (400, 5000)])
def test_rows_that_one_wrong_clock_dated_later_are_not_the_last_day(day, rows):
    strays = pd.DataFrame({"member": 6, "cell": 2, "day": day, "value": np.arange(rows)})
    assert review(pd.concat([active([0.3] * 3).rows, strays])).last_whole == dt.date(2026, 1, 7)


def test_a_whole_day_after_an_outage_is_no_stray():
    found = review(active([0.3] * 3 + [0] * 3 + [0.3]).rows)
    assert (found.last_whole, found.strays) == (dt.date(2026, 1, 11), 0)
    assert [each.code for each in found.warnings] == ["days_missing"]


@pytest.mark.parametrize(
    ("chances", "last_day", "whole"),
    [
        ([1] * 6 + [0.8], 6, 5),
        ([0.3] * 12 + [0.1, 0.01], 13, 11),
        ([0.3] * 4, 20, 3),
        ([0.3], 6, 0),
        ([0.8 * (day % 7 == 0) for day in range(8)], 20, 13),
    ],
)
def test_a_table_is_whole_through_the_day_before_its_thin_ones(chances, last_day, whole):
    assert review(active(chances).rows, last_day).whole_through == MONDAY + dt.timedelta(whole)


def test_a_region_that_takes_a_day_off_is_no_lost_day_in_a_cluster_design():
    by_cell = np.full((7, 4), 0.4)
    by_cell[3, 0] = 0.2
    counts = count_by_day(active(by_cell).rows, SIZES)
    calendar, in_tens = Calendar("rows", ["a", "b"], MONDAY, None), counts.rows**2 / 10
    assert [each.code for each in review_days([counts], calendar).warnings] == ["group_lacks_rows"]
    assert review_days([replace(counts, squares=in_tens, clustered=True)], calendar).warnings == []
