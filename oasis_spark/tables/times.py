"""Times in any common spelling, as whole days since 1970 in UTC. The session's time zone plays no part."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.errors import InputError
from oasis_spark.tables.sniff import fold
from oasis_spark.tables.spellings import NO_VALUE, NUMBER
from oasis_spark.tables.table import Check, InputTable, Value

EPOCH = dt.date(1970, 1, 1)

# All in upper case.
_ZONE = r" ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)"
_CLOCK = r"(?:T|,? +)(\d{1,2}:\d\d)(?::\d\d(?:[.,]\d+)?)?"
_YEAR_FIRST = r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})"
_DAY_THEN_NAME = r"^(\d\d?)[- ]([A-Z]{3})[A-Z]*\.?[- ,]+(\d{4})"
_NAME_THEN_DAY = r"^([A-Z]{3})[A-Z]*\.? (\d\d?),? (\d{4})"
_DATE_ENDS = r"(?=$|[T, ])"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
TICKS = (1, 10**3, 10**6, 10**9)  # in a second
_UNDERSTOOD = "\x01"  # marks a time that has been rewritten, since Spark would make something of most other text too


def day_number(date: dt.date) -> int:
    return (date - EPOCH).days


def _day_of_instant(instant: Column) -> Column:
    return F.floor(F.unix_seconds(instant) / 86400)


def _day_of_number(number: Column) -> Column:
    """20260304, or seconds, milliseconds, microseconds or nanoseconds, told apart by their size.

    A small number is no time: it is more likely a year or a spreadsheet's day count than early January 1970.
    """
    digits = F.when(number.between(19000101, 21991231), number.cast("long").cast("string"))
    compact = F.try_to_timestamp(F.regexp_replace(digits, r"(....)(..)(..)", "$1-$2-$3 00:00:00Z"))
    day = F.when(digits.isNotNull(), _day_of_instant(compact))
    for per_second in TICKS:
        day = day.when(F.abs(number).between(1e6, 1e11 * per_second), F.floor(number / (86400 * per_second)))
    return day


def _day_of_text(text: Column, day_first: bool) -> Column:
    """Each step uses the last only once. Otherwise the expression grows so large that planning it takes seconds."""
    time = F.upper(text)
    year_last = "$3-$2-$1" if day_first else "$3-$1-$2"
    for form, year_first in ((_YEAR_LAST, year_last), (_DAY_THEN_NAME, "$3-$2-$1"), (_NAME_THEN_DAY, "$3-$1-$2")):
        time = F.regexp_replace(time, form + _DATE_ENDS, year_first)
    for number, month in enumerate(_MONTHS, 1):
        time = F.replace(time, F.lit(month), F.lit(str(number)))
    time = F.regexp_replace(time, f"{_YEAR_FIRST}{_CLOCK}{_ZONE}$", f"{_UNDERSTOOD}$1-$2-$3 $4:00$5")
    # Without a zone the time is UTC, so only the date matters.
    time = F.regexp_replace(time, f"{_YEAR_FIRST}(?:{_CLOCK}(?: ?[AP]M)?)?$", f"{_UNDERSTOOD}$1-$2-$3 00:00:00Z")
    instant = F.try_to_timestamp(F.regexp_extract(time, f"^{_UNDERSTOOD}(.*)", 1))
    return F.when(text.rlike(NUMBER), _day_of_number(text.cast("double"))).otherwise(_day_of_instant(instant))


def _day_first(table: InputTable, name: str, wanted: DataFrame) -> bool:
    """Settle 03/04/2026 from the column's other values. A column with no such dates costs one short look."""
    text = F.trim(table.typed(name)[0])
    sample = wanted.select(text.alias("text")).where(F.col("text") != "")
    if fold(name) not in table.partitions or table.indexed:  # or else Spark tests the folders' names, and opens no file
        sample = sample.limit(1000)
    if not sample.where(F.col("text").rlike(_YEAR_LAST)).take(1):
        return True
    first, second = (F.regexp_extract("text", _YEAR_LAST, k).cast("int") for k in (1, 2))
    matching = table.frame.select(text.alias("text")).where(F.col("text").rlike(_YEAR_LAST))
    day_first, month_first, example = matching.agg(
        F.max(first) > 12, F.max(second) > 12, F.min(F.when(first != second, F.col("text")))
    ).collect()[0]
    if example and day_first == month_first:
        raise InputError(
            f'{table.label}: column "{name}" has dates such as {example}, and nothing settles whether the day or the '
            f'month comes first. Set {table.section}.date_order to "dmy" or "mdy", or write dates as YYYY-MM-DD.'
        )
    return bool(day_first)


def look_like_times(values: Sequence[Any]) -> bool:
    """Whether all these cells are dates in text, or numbers such as 20260304 or an epoch time from 2014 to 2039."""

    def is_time(text: str) -> bool:
        if not re.match(NUMBER, text):
            return any(
                re.match(form + _DATE_ENDS, text.upper())
                for form in (_YEAR_FIRST, _YEAR_LAST, _DAY_THEN_NAME, _NAME_THEN_DAY)
            )
        compact = re.fullmatch(r"20[1-3]\d(0[1-9]|1[0-2])[0-3]\d(\.0)?", text)
        return bool(compact) or any(1.4e9 < float(text) / per_second < 2.2e9 for per_second in TICKS)

    texts = [text for value in values if (text := str(value).strip()).lower() not in NO_VALUE]
    return bool(texts) and all(map(is_time, texts))


def utc_day(table: InputTable, name: str, date_order: str | None, wanted: DataFrame | None = None) -> Value:
    """`wanted` is the table less the partitions that need no reading, if there are any."""
    raw, kind = table.typed(name)
    checks = []
    if isinstance(kind, T.TimestampType):
        day = _day_of_instant(raw)
    elif isinstance(kind, T.DateType | T.TimestampNTZType):
        day = F.unix_date(raw.cast("date"))
    elif isinstance(kind, T.NumericType):
        day = _day_of_number(raw.cast("double"))
    elif isinstance(kind, T.StringType):
        wanted = table.frame if wanted is None else wanted
        day = _day_of_text(F.trim(raw), date_order == "dmy" if date_order else _day_first(table, name, wanted))
    else:
        raise table.wrong_type(name, "dates or times")
    cure = "Write times as ISO text such as 2026-03-04T09:30:00Z, as dates, or as epoch seconds."
    checks.append(Check(day.isNull(), f'column "{name}" is empty or not a time', cure, raw))
    return Value(day, checks)
