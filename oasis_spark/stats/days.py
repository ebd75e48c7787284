"""Checks of a table's rows by day. They see only counts, and must stay quiet on ordinary traffic."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used
from numpy.lib.stride_tricks import sliding_window_view

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.errors import counted, some
from oasis_spark.groups import cells
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.notices import Action, Notice, warn
from oasis_spark.stats.ledger import Gap

# ----------------------------------------------------------------------------------------------------------------------
# A table's rows, counted by day and by group.

LISTS_EVERYONE = 0.995  # a day on which this share of a group has a row is meant to list all of it
FIGURES = ("rows", "sampled_rows", "squares", "members", "distinct", "repeated", "odd")


@dataclass(frozen=True)
class DayCounts:
    """A table's counts by day, for one side of the graph.

    Its FIGURES have the shape (days, cells), and day 0 is the experiment's first.
    All but `rows` are of a sample of the members. Rows are alike if they have the same ids, time and values.
    """

    rows: Floats
    sampled_rows: Floats
    squares: Floats  # Σ (a member's rows)², or a cluster's in a cluster design
    members: Floats  # who have a row
    distinct: Floats  # rows, with those alike counted once
    repeated: Floats  # distinct rows that occur more than once
    odd: Floats  # distinct rows that occur an odd number of times
    sizes: Floats  # (cells,): the sample's members
    clustered: bool = False

    def over(self, days: int) -> Self:
        """Cut to so many days, or filled up to them with empty ones."""
        cut = {name: getattr(self, name)[:days] for name in FIGURES}
        filled: dict[str, Any] = {name: np.pad(each, ((0, days - len(each)), (0, 0))) for name, each in cut.items()}
        return replace(self, **filled)

    def as_one_day(self) -> Self:
        summed: dict[str, Any] = {name: getattr(self, name).sum(axis=0, keepdims=True) for name in FIGURES}
        return replace(self, **summed)

    @property
    def dispersion(self) -> Floats:
        """Return the variance of a count of rows over its mean. Rows come in bursts, from few members or clusters."""
        own = self.squares / np.maximum(self.sampled_rows, 1)
        seen = own[self.sampled_rows > 0]
        return np.maximum(own, max(float(np.median(seen)), 1.0) if len(seen) else 1.0)


# ----------------------------------------------------------------------------------------------------------------------
# Through which day a table is whole, and which days before that are missing.
#
# Each day is held against what the days before it lead one to expect. A day must be far below that, and by more than
# chance. Where a table lists every member every day, a tenth below is far enough.

_WEEK, _SATURDAY = 7, 5
_INCOMPLETE_ALARM = 0.001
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
    """Say whether a count is clearly below what is allowed.

    It is a Poisson test, on counts that are shrunk by their dispersion.
    """
    return bool(scipy.special.gammaincc(found / dispersion + 1, allowed / dispersion) < _INCOMPLETE_ALARM)


def days_before_strays(counts: DayCounts) -> int:
    """Count the days before any stray rows.

    Strays come after a silence that is longer than a week and than all the days before it, and are few.
    """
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
    """Say whether the rows are nearly all of one day, as when totals over the whole period carry the date of their
    export.
    """
    return len(_ordinary_days(counts.rows.sum(axis=1))) == 1


def _cadence(rows: Floats) -> int:
    """Return how many days each date stands for: more than 1 in a table that has rows for each week or each run."""
    days = _ordinary_days(rows)
    spacings = np.diff(days)
    if not len(spacings) or np.median(rows[days]) < _ENOUGH_ROWS or spacings.min() < (3 if len(spacings) == 1 else 2):
        return 1
    return int(spacings.max())


def _expected(before: Floats, days: Ints, first_weekday: int) -> tuple[Floats, Floats]:
    """Return the expected volume of each of some later days, and the share of that below which it is thin."""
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
    """Say whether these days list everyone, or else the same members far more steadily than activity would."""
    members = members[members > 0]
    if not len(members):
        return False
    is_steady = len(members) >= 3 and np.ptp(members) <= 0.1 * np.sqrt(members.mean())
    return bool(is_steady or np.median(members) >= LISTS_EVERYONE * size)


def _is_thin_after(known: int, counts: DayCounts, first_weekday: int) -> bool:
    """Say whether all the days after the first `known` are thin."""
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
    """Return the days that lack their rows. A day that is as empty in every week is a day off."""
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
    """Check that all the days of `counts` have arrived.

    The day `at_least` is taken to have arrived, whatever its rows.
    """
    rows, last = counts.rows.sum(axis=1), len(counts.rows) - 1
    if (cadence := _cadence(rows)) > 1:
        days = _ordinary_days(rows)
        whole = max(int(days[rows[days] >= _THIN * np.median(rows[days])][-1]), at_least)
        return Completeness(whole, whole + cadence - 1, [])
    candidates = [int(day) for day in np.flatnonzero(rows[:last]) if day >= at_least]
    whole = next((day for day in candidates if _is_thin_after(day + 1, counts, first_weekday)), last)
    return Completeness(whole, whole, [] if is_one_day(counts) else _missing_days(counts.over(whole + 1)))


# ----------------------------------------------------------------------------------------------------------------------
# Days on which a group lacks rows that the other groups have.
#
# A treatment may change how many rows its members have, and more on some days than on others. So only a sudden dip
# counts: against two other groups, against the days beside it, and against the group's own usual level.

_LACKING_ALARM = 0.001  # for a whole table
_UNLISTED = 0.05  # of a group's members, in a table that lists everyone
# How low a group must fall, as a share of its usual level, and the share that it must be clearly below:
_DIP, _COLLAPSE = (0.75, 0.9), (0.2, 0.5)
_NEARBY_DAYS = 3
_REGULAR = 1.02  # the mean square of a member's rows, over the square of their mean
_REFERENCE_NOISE = 1.5  # the usual level is itself estimated, from a few days


def _unlisted(counts: DayCounts, alarm: float) -> Flags:
    """Mark where a group's members are missing.

    In a table that lists everyone, a group's missing members are no effect of the treatment.
    """
    sizes, members = counts.sizes, counts.members
    shares = members / np.maximum(sizes, 1)
    # Busy members all have events too, but not the same number of rows each.
    is_regular = counts.clustered | (counts.squares * members <= _REGULAR * counts.sampled_rows**2)
    is_listed = (shares >= LISTS_EVERYONE) & is_regular
    listed, of = (members * is_listed).sum(axis=1, keepdims=True), (sizes * is_listed).sum(axis=1, keepdims=True)
    chance = scipy.stats.hypergeom.cdf(members, sizes + of, members + listed, sizes)
    return np.asarray((of > 0) & is_listed.any(axis=0) & (shares < 1 - _UNLISTED) & (chance < alarm))


def _dips(own: Floats, other: Floats, dispersion: Floats, even: float, alarm: float) -> Flags:
    """Mark the days on which one group's rows dip against another's, among the days that the other has.

    `even` is the ratio of their sizes.
    """

    def falls(ratio: Floats | float, level: float, depth: tuple[float, float]) -> Flags:
        low, clearly = depth
        share = clearly * ratio / (1 + clearly * ratio)
        chance = scipy.special.betainc(other / dispersion, own / dispersion + 1, 1 - share)  # a binomial's lower tail
        return np.asarray((own < low * ratio * other) & (own < low * level) & (chance < alarm))

    ratios = own / other
    # The highest of the days before, or of those after, whichever is lower. Beyond either end, the groups are even.
    nearby = sliding_window_view(np.pad(ratios, _NEARBY_DAYS), _NEARBY_DAYS).max(axis=1)
    before, after = nearby[: len(ratios)].copy(), nearby[-len(ratios) :].copy()
    before[0] = after[-1] = even
    beside = np.minimum(before, after)
    usual, level = (np.quantile(each, 0.5, method="higher") for each in (ratios, own))
    return falls(np.minimum(usual, beside), level, _DIP) | falls(min(ratios.max(), even), own.max(), _COLLAPSE)


def _dipping(volume: Floats, dispersion: Floats, sizes: Floats, alarm: float) -> Flags:
    present = np.flatnonzero(volume.any(axis=0))  # a group with no row at all was left out of the export
    against = np.zeros(volume.shape, int)
    for other in present:
        days = np.flatnonzero(volume[:, other] >= np.median(volume[volume[:, other] > 0, other]) / 4)
        for own in present[present != other]:
            even = max(sizes[own], 1) / max(sizes[other], 1)
            spread = _REFERENCE_NOISE * dispersion[days][:, [own, other]].max(axis=1)
            against[days, own] += _dips(volume[days, own], volume[days, other], spread, even, alarm)
    return against >= np.clip(len(present) - 1, 1, 2)


def lacking(counts: DayCounts) -> Flags:
    """Mark where a group lacks rows, with shape (days, cells).

    A count of members is steadier than one of rows, unless they come in clusters.
    """
    alarm = _LACKING_ALARM / (np.count_nonzero(counts.rows.any(axis=1)) * len(counts.sizes))
    found = _unlisted(counts, alarm) | _dipping(counts.rows, counts.dispersion, counts.sizes, alarm)
    if not counts.clustered:
        found |= _dipping(counts.members, np.ones_like(counts.members), counts.sizes, alarm)
    return found


# ----------------------------------------------------------------------------------------------------------------------
# Rows that were loaded twice. A busy day has more rows too, so this looks at how often identical rows occur.
#
# Where rows are unique on other days, a copy shows as rows that repeat. Where they repeat anyway, as with a row for
# each like, it shows in their parity: at least about half of them occur an odd number of times, and after a copy none
# does.

_REPEATED_ALARM = 1e-5  # for each day
_ODD, _HARDLY_ODD = 0.4, 0.1  # shares of the distinct rows
_UNIQUE, _CHANCE_REPEATS, _MANY_REPEATS = 0.005, 0.03, 0.05
_UNEVEN = 0.2  # between two groups' shares of repeated rows
_RETRIED, _RETRIES_RATIO = 0.01, 3.0  # a share of an arm's rows, and how many times another arm's share it must be


class Repeats(NamedTuple):
    """Each has an entry for each day."""

    found: Flags
    uneven: Flags  # and in some groups more than in others


def _looks_copied(distinct: Floats, repeated: Floats, odd: Floats) -> Flags:
    count = np.maximum(distinct, 1)
    cleanest = np.argsort(np.where(distinct > 0, (repeated + 1) / count, np.inf))
    cleanest = cleanest[: max(np.count_nonzero(distinct) // 3, 1)]
    usual = distinct[cleanest].sum()
    found = np.zeros(len(distinct), bool)
    if repeated[cleanest].sum() <= _UNIQUE * usual:
        chance = scipy.stats.binom.sf(repeated - 1, distinct, _CHANCE_REPEATS)
        found |= (repeated >= _MANY_REPEATS * count) & (chance < _REPEATED_ALARM)
    # Some tables have two rows for each member by their nature, but then not every pair is alike.
    if odd[cleanest].sum() >= _ODD * usual or not odd.any():
        found |= (odd <= _HARDLY_ODD * count) & (scipy.stats.binom.cdf(odd, distinct, _ODD) < _REPEATED_ALARM)
    return found


def _differ(distinct: Floats, marked: Floats) -> bool:
    """Say whether the groups' shares of marked rows differ."""
    marked, distinct = marked[distinct > 0], distinct[distinct > 0]
    if np.ptp(marked / distinct) < _UNEVEN:
        return False
    return bool(scipy.stats.chi2_contingency([marked, distinct - marked]).pvalue < _REPEATED_ALARM)


def check_repeats(counts: DayCounts) -> Repeats:
    figures = np.array([counts.distinct, counts.repeated, counts.odd])
    found = _looks_copied(*figures.sum(axis=2))
    for cell in np.flatnonzero(counts.distinct.any(axis=0)):
        found |= _looks_copied(*figures[:, :, cell])
    uneven = np.zeros(len(found), bool)
    for day in np.flatnonzero(found):
        uneven[day] = _differ(counts.distinct[day], counts.odd[day])
    return Repeats(found, uneven)


def uneven_retries(counts: DayCounts, arms: list[str]) -> Gap | None:
    """Find an arm whose rows repeat on every day, where another arm's hardly do.

    Rows that are alike by chance grow likelier in proportion to a member's activity, so that is allowed for.
    """
    distinct, repeated, sizes = (
        each[MEASURED] + each[SHADOW]
        for each in (counts.distinct.sum(axis=0), counts.repeated.sum(axis=0), counts.sizes)
    )
    if not (distinct.all() and sizes.all()):
        return None
    shares, activity = repeated / distinct, distinct / sizes
    high, low = shares.argmax(), shares.argmin()
    by_chance = _RETRIES_RATIO * max(activity[high] / activity[low], 1) * (repeated[low] + 1) / distinct[low]
    if shares[low] > _MANY_REPEATS or shares[high] < max(_RETRIED, by_chance):
        return None
    dispersion = float(counts.dispersion.max())  # one busy member can repeat many rows
    chance = scipy.stats.poisson.sf(repeated[high] / dispersion - 1, by_chance * distinct[high] / dispersion)
    return Gap([f'arm "{arm}"' for arm in arms], shares) if chance < _REPEATED_ALARM else None


# ----------------------------------------------------------------------------------------------------------------------
# Every check of one table's rows by day, and the warnings that follow.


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
    """Check a table that has no time. Without days, only repeats can show."""
    whole = [side.as_one_day() for side in sides if side.rows.any()]
    return [warning for side in whole for warning in _repeat_warnings(side, calendar, False)]


def _group_warnings(counts: DayCounts, calendar: Calendar) -> tuple[list[Notice], list[int]]:
    """Return the warnings about the groups' rows, and the days on which a group lacks rows."""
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
    """Check a table's rows by day, with each side judged by itself. Return None if no member in an arm has a row."""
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
