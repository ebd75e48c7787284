"""Through which day a table is whole, and which days before that are missing.

Each day is held against what the days before it lead one to expect. A day must be far below that, and by more than
chance. Where a table lists every member every day, a tenth below is far enough.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.stats.checks.rows.counts import LISTS_EVERYONE, DayCounts

_WEEK, _SATURDAY = 7, 5
_ALARM = 0.001
# Shares of what is expected:
_EMPTY = 0.1
_THIN = 0.6
_THIN_UNPRECEDENTED = 0.25  # for the first weekend, or for the first weekday after one
_THIN_ROLL = 0.9  # where everyone is listed
_MOST_GROWTH = 1.2  # from one week to the next, that is expected to last
_PARTLY_LOADED_DAYS = 3  # at most. Any more days of lower traffic are the new normal
_ENOUGH_ROWS = 15  # for their absence to be no accident


@dataclass(frozen=True)
class Completeness:
    last_whole: int  # the last day whose rows have arrived
    covers: int  # the same, or later where each date stands for several days
    missing: list[int]


def _is_clearly_below(found: float, allowed: float, dispersion: float) -> bool:
    """A Poisson test, on counts that are shrunk by their dispersion."""
    return bool(scipy.special.gammaincc(found / dispersion + 1, allowed / dispersion) < _ALARM)


def days_before_strays(counts: DayCounts) -> int:
    """Strays come after a silence that is longer than a week and than all the days before it, and are few."""
    rows, members = counts.rows.sum(axis=1), counts.members.sum(axis=1)
    days = np.flatnonzero(rows)
    for day, following in pairwise(days.tolist()):
        span, silence = day + 1, following - day - 1
        for volume in (rows, members) if silence > max(_WEEK, span) else ():
            before, after = volume[:span].sum(), volume[span:].sum()
            if after < before / 2 and before * silence / span >= _ENOUGH_ROWS:
                return int(span)
    return int(days[-1]) + 1


def _ordinary_days(volume: Floats) -> Ints:
    return np.flatnonzero(volume >= _EMPTY * np.quantile(volume[volume > 0], 0.75))


def is_one_day(counts: DayCounts) -> bool:
    """As when totals over the whole period carry the date of their export."""
    return len(_ordinary_days(counts.rows.sum(axis=1))) == 1


def _cadence(rows: Floats) -> int:
    """How many days each date stands for: more than 1 in a table that has rows for each week or each run."""
    days = _ordinary_days(rows)
    spacings = np.diff(days)
    if not len(spacings) or np.median(rows[days]) < _ENOUGH_ROWS or spacings.min() < (3 if len(spacings) == 1 else 2):
        return 1
    return int(spacings.max())


def _expected(before: Floats, days: Ints, first_weekday: int) -> tuple[Floats, Floats]:
    """For each of some later days, its expected volume, and the share of that below which it is thin."""
    known, week = len(before), before[-_WEEK:]
    usual = week[_ordinary_days(week)]
    expected = np.full(len(days), usual.min())
    same_weekday = days - _WEEK * (1 + (days - known) // _WEEK)
    has_precedent = same_weekday >= 0
    if known > _WEEK:
        recent = min(3, known - _WEEK)
        trend = before[-recent:].sum() / max(before[-_WEEK - recent : -_WEEK].sum(), 1)
        expected[:] = np.median(usual)
        expected = np.minimum(expected, before[same_weekday]) * min(trend, _MOST_GROWTH)
    else:
        expected[has_precedent] = np.minimum(expected[has_precedent], before[same_weekday[has_precedent]])

    def is_weekend(numbers: Ints) -> Flags:
        return np.asarray((first_weekday + numbers) % _WEEK >= _SATURDAY)

    has_its_kind = np.isin(is_weekend(days), is_weekend(np.flatnonzero(before)))
    return expected, np.where(has_its_kind, _THIN, _THIN_UNPRECEDENTED)


def _is_a_roll(members: Floats, size: float) -> bool:
    """Whether these days list everyone, or else the same members far more steadily than activity would."""
    members = members[members > 0]
    if not len(members):
        return False
    is_steady = len(members) >= 3 and np.ptp(members) <= 0.1 * np.sqrt(members.mean())
    return bool(is_steady or np.median(members) >= LISTS_EVERYONE * size)


def _is_thin_after(known: int, counts: DayCounts, first_weekday: int) -> bool:
    """Whether all the days after the first `known` are."""
    later = np.arange(known, len(counts.rows))
    rows, members = counts.rows.sum(axis=1), counts.members.sum(axis=1)
    dispersion = float(np.median(counts.dispersion[:known]))
    is_a_roll = _is_a_roll(members[:known][-_WEEK:], counts.sizes.sum())
    for volume, spread, share in ((rows, dispersion, None), (members, 1.0, _THIN_ROLL if is_a_roll else None)):
        if not volume[known - 1]:
            continue
        expected, thin = _expected(volume[:known], later, first_weekday)
        found, allowed = volume[later], expected * (share or thin)
        partly_loaded = np.count_nonzero(found > _EMPTY * expected)
        is_low = (found <= allowed).all() and partly_loaded <= min(_PARTLY_LOADED_DAYS, known)
        if is_low and _is_clearly_below(found.sum(), allowed.sum(), spread):
            return True
    return False


def _missing_days(counts: DayCounts) -> list[int]:
    """A day that is as empty in every week is a day off."""
    rows, members = counts.rows.sum(axis=1), counts.members.sum(axis=1)
    usual, dispersion = np.quantile(rows[rows > 0], 0.25), float(np.median(counts.dispersion))
    low = np.array([_is_clearly_below(found, _EMPTY * usual, dispersion) for found in rows])
    if members.any() and np.median(members) >= LISTS_EVERYONE * counts.sizes.sum():
        low |= [_is_clearly_below(found, _THIN_ROLL * np.median(members), 1.0) for found in members]
    weekdays = [low[day::_WEEK] for day in range(_WEEK)]
    return [
        int(day) for day in np.flatnonzero(low) if len(weekdays[day % _WEEK]) < 2 or not weekdays[day % _WEEK].all()
    ]


def check_completeness(counts: DayCounts, first_weekday: int, at_least: int = 0) -> Completeness:
    """Over all the days of `counts`. The day `at_least` is taken to have arrived, whatever its rows."""
    rows, last = counts.rows.sum(axis=1), len(counts.rows) - 1
    if (cadence := _cadence(rows)) > 1:
        days = _ordinary_days(rows)
        whole = max(int(days[rows[days] >= _THIN * np.median(rows[days])][-1]), at_least)
        return Completeness(whole, whole + cadence - 1, [])
    candidates = [int(day) for day in np.flatnonzero(rows[:last]) if day >= at_least]
    whole = next((day for day in candidates if _is_thin_after(day + 1, counts, first_weekday)), last)
    return Completeness(whole, whole, [] if is_one_day(counts) else _missing_days(counts.over(whole + 1)))
