"""A window as plain comparisons of a column with constants, which is all that Iceberg and Delta can skip files by.

They rule a value out only if it is a time outside the window, however `tables.times` comes to read it. What is left
still goes through that exact reading, and a value that is no time stays to be counted or refused.
"""

import calendar
import datetime as dt
from collections.abc import Iterator

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.tables.times import CLOCK_DIGITS, EPOCH, REAL_DAYS, TICKS, day_number

_DAY = dt.timedelta(days=1)
_LATEST = dt.date(2199, 12, 30)
_YEARS_BEFORE = 15  # for text, which is ruled out a year, a month and a day at a time


def _seconds(day: dt.date) -> int:
    return day_number(day) * 86400


def _number_ranges(first: dt.date, last: dt.date) -> Iterator[tuple[int, int]]:
    """20260304, and then each unit of epoch time, within the sizes that tell it from the others."""
    yield 19000101, int(f"{first - _DAY:%Y%m%d}")
    yield int(f"{last + _DAY:%Y%m%d}"), 21991231
    for per_second in TICKS:
        yield 2 * 10**8 * per_second, (_seconds(first) - 1) * per_second
        if (end := (_seconds(last + _DAY) + 1) * per_second) > 2 * 10**8 * per_second:
            yield end, 9 * 10**9 * per_second


def _number_outside(number: Column, first: dt.date, last: dt.date) -> Iterator[Column]:
    """Digits such as 2026030409 lie among the epoch times, so those that spell a day of the window are spared."""
    start, end = (int(f"{day:%Y%m%d}") for day in (first, last + _DAY))
    for low, high in _number_ranges(first, last):
        for scale in (10**digits for digits in CLOCK_DIGITS):
            if start * scale <= high and low <= end * scale:
                if low < start * scale:
                    yield number.between(low, start * scale - 1)
                low = end * scale
        if low <= high:
            yield number.between(low, high)


def _text_prefixes(first: dt.date, last: dt.date) -> Iterator[str]:
    """Of 2026-03-04 and 20260304. Text cannot be ruled out by its order, in which 2026-3-1 follows 2026-03-08."""

    def is_outside(start: dt.date, end: dt.date) -> bool:
        return end < first or start > last

    for year in [*range(first.year - _YEARS_BEFORE, first.year + 1), *{last.year, last.year + 1} - {first.year}]:
        if is_outside(dt.date(year, 1, 1), dt.date(year, 12, 31)):
            yield str(year)
            continue
        for month in range(1, 13):
            days = [dt.date(year, month, 1 + k) for k in range(calendar.monthrange(year, month)[1])]
            if is_outside(days[0], days[-1]):
                yield from (f"{year}-{month:02}-", f"{year}{month:02}")
            else:
                yield from (f"{day:{form}}" for day in days if is_outside(day, day) for form in ("%Y-%m-%d", "%Y%m%d"))


def _text_outside(text: Column, first: dt.date, last: dt.date) -> list[Column]:
    """A time with a zone may be written under the day before or after, so only those days' bare dates are out."""
    start, end = str(_seconds(first)), str(_seconds(last + _DAY))
    prefixes = [
        prefix
        for prefix in _text_prefixes(first - _DAY, last + _DAY)
        if not (prefix.isdigit() and start[: len(prefix)] <= prefix <= end[: len(prefix)])  # or an epoch time in text
    ]
    edges = [f"{day:{form}}" for day in (first - _DAY, last + _DAY) for form in ("%Y-%m-%d", "%Y%m%d")]
    return [*(text.startswith(prefix) for prefix in prefixes), *(text == edge for edge in edges)]


def _none_of(conditions: list[Column]) -> Column:
    return ~conditions[0] if len(conditions) == 1 else _none_of(conditions[::2]) & _none_of(conditions[1::2])


def may_be_inside(time: Column, kind: T.DataType, first_day: int, last_day: int) -> Column:
    first, last = (EPOCH + min(max(day, 0), day_number(_LATEST)) * _DAY for day in (first_day, last_day))
    if first in (EPOCH, _LATEST):
        return F.lit(True)
    days = first, last + _DAY, EPOCH + REAL_DAYS[0] * _DAY, EPOCH + (REAL_DAYS[1] + 1) * _DAY
    if isinstance(kind, T.TimestampType):
        start, end, oldest, newest = (F.timestamp_seconds(F.lit(_seconds(day))) for day in days)
    elif isinstance(kind, T.DateType | T.TimestampNTZType):
        start, end, oldest, newest = (F.lit(day.isoformat()).cast(kind) for day in days)
    elif isinstance(kind, T.NumericType):
        return time.isNull() | _none_of(list(_number_outside(time, first, last)))
    elif isinstance(kind, T.StringType):
        return time.isNull() | _none_of(_text_outside(time, first, last))
    else:
        return F.lit(True)
    is_placeholder = (time < oldest) | (time >= newest)
    return time.isNull() | is_placeholder | ((time >= start) if last == _LATEST else (time >= start) & (time < end))
