"""Every check of one table's rows by day, and the warnings that follow."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from oasis_spark.common.arrays import Flags
from oasis_spark.errors import counted, some
from oasis_spark.groups import cells
from oasis_spark.notices import Action, Notice, warn
from oasis_spark.stats.checks.rows.completeness import check_completeness, days_before_strays, is_one_day
from oasis_spark.stats.checks.rows.counts import DayCounts
from oasis_spark.stats.checks.rows.lacking import lacking
from oasis_spark.stats.checks.rows.repeats import check_repeats, uneven_retries


@dataclass(frozen=True)
class Calendar:
    label: str  # of the table
    arms: list[str]
    first_day: dt.date
    last_day: dt.date | None  # that it should have rows for, if that is known
    will_cut: bool = False  # the readout leaves out last days that are incomplete

    def date(self, day: int) -> dt.date:
        return self.first_day + dt.timedelta(days=int(day))

    def listed(self, days: Iterable[int]) -> str:
        return some([self.date(day).isoformat() for day in days], 7)


@dataclass(frozen=True)
class DayReview:
    last_row: dt.date  # but for strays
    last_whole: dt.date  # the last date whose rows have arrived
    whole_through: dt.date | None  # None if that reaches the last day that was checked
    is_one_day: bool
    strays: int  # rows
    warnings: list[Notice]  # but for the strays', since whether those are left out is the caller's choice


def _repeat_warnings(counts: DayCounts, calendar: Calendar, is_dated: bool) -> list[Notice]:
    repeats, warnings = check_repeats(counts), []

    def where(days: Flags) -> str:
        return f"{calendar.label}: on {calendar.listed(np.flatnonzero(days))}," if is_dated else f"{calendar.label}:"

    if repeats.uneven.any():
        message = f"{where(repeats.uneven)} identical rows are repeated in some groups and not in the others."
        warnings.append(warn("group_rows_repeated", message))
    elif gap := uneven_retries(counts, calendar.arms):
        message = f"{calendar.label}: the arms differ in how many rows have an identical twin: {gap}."
        warnings.append(warn("group_rows_repeated", message))
    if (evenly := repeats.found & ~repeats.uneven).any():
        message = f"{where(evenly)} identical rows are repeated as if they had been loaded twice."
        warnings.append(warn("rows_repeated", message))
    return warnings


def review_undated(sides: list[DayCounts], calendar: Calendar) -> list[Notice]:
    """Without days, only repeats can show."""
    whole = [side.as_one_day() for side in sides if side.rows.any()]
    return [warning for side in whole for warning in _repeat_warnings(side, calendar, False)]


def _group_warnings(counts: DayCounts, calendar: Calendar) -> tuple[list[Notice], list[int]]:
    """And the days on which a group lacks rows."""
    lacks, warnings = lacking(counts), []
    if lacks.any():
        day, cell = np.argwhere(lacks)[0]
        message = (
            f"{calendar.label}: on {calendar.listed(np.flatnonzero(lacks.any(axis=1)))}, some groups lack rows"
            f" that the others have. On {calendar.date(day)},"
            f" {cells.describe(int(cell), calendar.arms)} has {counted(int(counts.rows[day, cell]), 'row')}, against up"
            f" to {counts.rows[:, cell].max():,.0f} on other days."
        )
        warnings.append(warn("group_lacks_rows", message))
    return warnings + _repeat_warnings(counts, calendar, True), np.flatnonzero(lacks.any(axis=1)).tolist()


def review_days(sides: list[DayCounts], calendar: Calendar) -> DayReview | None:
    """Each side is judged by itself. None if no member in an arm has a row."""
    sides = [side for side in sides if side.rows.any()]
    if not sides:
        return None
    before_strays = max(days_before_strays(side) for side in sides)
    days = (calendar.last_day - calendar.first_day).days + 1 if calendar.last_day else before_strays
    strays = [int(side.rows[before_strays:].sum()) for side in sides]
    one_day, sides = all(map(is_one_day, sides)), [side.over(before_strays).over(days) for side in sides]

    warnings, checks, uneven = [], [], set()
    for side in (side for side in sides if side.rows.any()):
        found, lacks = _group_warnings(side, calendar)
        warnings += found
        uneven |= set(lacks)
        if one_day or not is_one_day(side):
            checks.append(check_completeness(side, calendar.first_day.weekday(), max(lacks, default=0)))
    last_whole = min((each.last_whole for each in checks), default=days - 1)
    covers = min((each.covers for each in checks), default=days - 1)
    if missing := sorted({day for each in checks for day in each.missing} - uneven):
        message = f"{calendar.label}: in every group, rows are missing on {calendar.listed(missing)}."
        warnings.append(warn("days_missing", message))
    if covers < days - 1:
        later = sum(int(side.rows[covers + 1 :].sum()) for side in sides)
        usual = sum(int(side.rows[last_whole].sum()) for side in sides)
        message = (
            f"{calendar.label}: the rows are complete only through {calendar.date(covers)}. Members in arms have"
            f" {counted(later, 'row')} in all on {calendar.listed(range(covers + 1, days))}, against {usual:,} on"
            f" {calendar.date(last_whole)}."
        )
        if calendar.will_cut:
            message += " Those rows were left out."
        warnings.append(warn("last_days_incomplete", message, action=Action.CORRECT if calendar.will_cut else None))
    return DayReview(
        last_row=calendar.date(before_strays - 1),
        last_whole=calendar.date(last_whole),
        whole_through=calendar.date(covers) if covers < days - 1 else None,
        is_one_day=one_day,
        strays=sum(strays),
        warnings=warnings,
    )
