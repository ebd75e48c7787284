"""The rows of a table that fall between two dates, found without reading the files of other dates."""

import calendar
import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common.words import fold
from oasis_spark.config import Config
from oasis_spark.tables.listing import Partition
from oasis_spark.tables.table import InputTable, Value
from oasis_spark.tables.times import CLOCK_DIGITS, EPOCH, REAL_DAYS, TICKS, day_number, utc_day

# ----------------------------------------------------------------------------------------------------------------------
# A window as plain comparisons of a column with constants, which is all that Iceberg and Delta can skip files by.
#
# They rule a value out only if it is a time outside the window, however `tables.times` comes to read it. What is left
# still goes through that exact reading, and a value that is no time stays to be counted or refused.

_DAY = dt.timedelta(days=1)
_LATEST = dt.date(2199, 12, 30)
_YEARS_BEFORE = 15  # for text, which is ruled out a year, a month and a day at a time


def _seconds(day: dt.date) -> int:
    return day_number(day) * 86400


def _number_ranges(first: dt.date, last: dt.date) -> Iterator[tuple[int, int]]:
    """Yield the window as ranges of numbers.

    First comes 20260304, and then each unit of epoch time, within the sizes that tell it from the others.
    """
    yield 19000101, int(f"{first - _DAY:%Y%m%d}")
    yield int(f"{last + _DAY:%Y%m%d}"), 21991231
    for per_second in TICKS:
        yield 2 * 10**8 * per_second, (_seconds(first) - 1) * per_second
        if (end := (_seconds(last + _DAY) + 1) * per_second) > 2 * 10**8 * per_second:
            yield end, 9 * 10**9 * per_second


def _number_outside(number: Column, first: dt.date, last: dt.date) -> Iterator[Column]:
    """Yield conditions under which a number is surely outside the window.

    Digits such as 2026030409 lie among the epoch times, so those that spell a day of the window are spared.
    """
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
    """Yield the prefixes of the window's days, as in 2026-03-04 and 20260304.

    Text cannot be ruled out by its order, in which 2026-3-1 follows 2026-03-08.
    """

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
    """Return conditions under which a text is surely outside the window.

    A time with a zone may be written under the day before or after, so only those days' bare dates are out.
    """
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


# ----------------------------------------------------------------------------------------------------------------------
# The rows of a table that fall between two dates, found without reading the partitions of other dates.

_FOLDER_DATE = re.compile(r"(\d{4}-?\d\d-?\d\d)([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


@dataclass(frozen=True)
class Window:
    """Days since 1970 in UTC, from `first` through `last`."""

    first: int
    last: int
    time: str
    date_order: str | None
    partition: str | None = None  # a column of dates that the folders are named by, if that is not `time`

    def _is_inside(self, partition: Partition, column: str) -> bool | None:
        """Say whether a folder may hold rows of the window. It is None if its name does not plainly show that."""
        for key, value in partition:
            if fold(key) == fold(column) and (found := _FOLDER_DATE.fullmatch(value)):
                try:
                    day = day_number(dt.date.fromisoformat(found[1]))
                except ValueError:
                    return None
                slack = int(fold(key) != fold(self.time))
                return self.first - slack <= day <= self.last + slack
        return None

    def keeps(self, partition: Partition) -> bool:
        return self._is_inside(partition, self.partition or self.time) is not False

    def rows_to_read(self, table: InputTable) -> int | None:
        """Return how many rows `apply` leaves. That is known if the table's are, and it has no partition to drop."""
        column = self.time if fold(self.time) in table.partitions else self.partition
        return table.rows if column is None or all(self._is_inside(each, column) for each in table.folders) else None

    def apply(self, table: InputTable) -> tuple[DataFrame, Column, Value]:
        """Return the table less the partitions that need no reading, whether a row is inside, and its day."""
        frame, time_is_partition = table.frame, fold(self.time) in table.partitions
        if table.indexed:
            frame = frame.where(may_be_inside(*table.typed(self.time), self.first, self.last))
        if self.partition and not time_is_partition:
            # A day's slack on each side, since folders are often named in local time.
            if table.indexed:
                frame = frame.where(may_be_inside(*table.typed(self.partition), self.first - 1, self.last + 1))
            near = utc_day(table, self.partition, self.date_order, near=self.first).column
            near = near.between(self.first - 1, self.last + 1)
            frame = frame.where(F.coalesce(near, F.lit(True)))
        day = utc_day(table, self.time, self.date_order, frame, self.first)
        inside = day.column.between(self.first, self.last)
        if time_is_partition:
            frame = frame.where(F.coalesce(inside, F.lit(True)))
        return frame, inside, day


def edge_window(config: Config, as_of: dt.date) -> Window | None:
    """Return the days of the edge log that a run is made from, or None if the log has no time."""
    edges, end = config.edges, day_number(as_of)
    return (
        Window(end - edges.window_days, end - 1, edges.time, edges.date_order, edges.partition) if edges.time else None
    )
