"""Times in any common spelling, as whole days since 1970 in UTC. The session's time zone plays no part."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import pyspark
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common.words import fold
from oasis_spark.errors import InputError
from oasis_spark.runtime.platforms import release
from oasis_spark.tables.spellings import NO_VALUE, NUMBER
from oasis_spark.tables.table import Check, InputTable, Value

EPOCH = dt.date(1970, 1, 1)
DAY_MINUTES = 1440
REAL_DAYS = (3652, 47481)  # from 1980 through 2099. Any other day is a placeholder for a time that was never set

# All in upper case.
_ZONE = r" ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)"
_CLOCK = r"(?:T|,? +)(\d{1,2}:\d\d)(?::\d\d(?:[.,]\d+)?)?"
_YEAR_FIRST = r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})"
_DAY_THEN_NAME = r"^(\d\d?)[- ]([A-Z]{3})[A-Z]*\.?[- ,]+(\d{4})"
_NAME_THEN_DAY = r"^([A-Z]{3})[A-Z]*\.? (\d\d?),? (\d{4})"
_PLAIN_ISO = r"^\d{4}-\d\d-\d\d[T ](?:[01]\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d+)?)?(?:Z|\+00(?::00)?| UTC)?$"
_DATE_ENDS = r"(?=$|[T, ])"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
TICKS = (1, 10**3, 10**6, 10**9)  # in a second
_NAMED_ZONE = r" ([A-Za-z]+(?:/[A-Za-z0-9_+-]+)+)$"  # such as America/Los_Angeles, whose letter case matters
_ZONE_AFTER_OFFSET = r"\[[A-Za-z0-9/_+-]+\]$"  # as Java writes it
# How many digits may follow a date such as 20260304: hours, minutes, seconds, milliseconds and microseconds.
CLOCK_DIGITS = (2, 4, 6, 9, 12)
_TEN_DIGITS_CLASH = dt.date(2033, 1, 1)  # from this year on, epoch seconds look like a date and an hour
_UNDERSTOOD = "\x01"  # marks a time that has been rewritten, since Spark would make something of most other text too


def day_number(date: dt.date) -> int:
    return (date - EPOCH).days


def _try_instant(text: Column) -> Column:
    """Parse a time, or give null if the text is no time.

    `try_to_timestamp` would drop the zone if the session's timestamps have none.
    """
    if release(pyspark.__version__) >= (4, 0):
        return text.try_cast(T.TimestampType())
    parsed, session = F.try_to_timestamp(text), SparkSession.getActiveSession()
    if session and str(session.conf.get("spark.sql.timestampType")).upper() == "TIMESTAMP_NTZ":
        return F.when(parsed.isNotNull(), F.to_timestamp_ltz(text))
    return parsed


def _day_of_instant(instant: Column) -> Column:
    return F.floor(F.unix_seconds(instant) / 86400)


def _day_of_digits(date: Column) -> Column:
    """Return the day of a number such as 20260304, or null if it spells no date."""
    digits = date.cast("long").cast("string")
    return _day_of_instant(_try_instant(F.regexp_replace(digits, r"(....)(..)(..)", "$1-$2-$3 00:00:00Z")))


def _day_of_number(number: Column, near: int | None) -> Column:
    """Return the day of a number.

    It is 20260304 with or without the time of day, or else seconds to nanoseconds since 1970, told apart by their size.

    A small number is no time: it is more likely a year or a spreadsheet's day count than early January 1970. Digits
    such as 2026030409 are also epoch seconds in 2034, so in those years they mean whichever lies nearer to `near`.
    """
    is_date = number.between(19000101, 21991231)
    spelt, epoch = F.when(is_date, number), F.when(is_date, F.lit(None).cast("long"))
    for digits in CLOCK_DIGITS:
        spelt = spelt.when((number >= 2e7 * 10**digits) & (number < 2.1e7 * 10**digits), number / 10.0**digits)
    for per_second in TICKS:
        epoch = epoch.when(F.abs(number).between(1e6, 1e11 * per_second), F.floor(number / (86400 * per_second)))
    day = _day_of_digits(spelt)
    if near is not None and near >= day_number(_TEN_DIGITS_CLASH):
        return F.when(F.abs(epoch - near) < F.abs(day - near), epoch).otherwise(F.coalesce(day, epoch))
    return F.coalesce(day, epoch)


def _instant_of_text(text: Column, day_first: bool) -> Column:
    """Return the time that a text spells: to the minute if it has a zone, and otherwise its midnight.

    Each step uses the last only once. Otherwise the expression grows so large that planning it takes seconds.
    """
    has_name = text.contains("/") | text.endswith("]")
    unnamed = F.regexp_replace(F.regexp_replace(text, _ZONE_AFTER_OFFSET, ""), _NAMED_ZONE, " Z")
    zone = F.when(has_name, F.nullif(F.regexp_extract(text, _NAMED_ZONE, 0), F.lit("")))
    time = F.upper(F.when(has_name, unnamed).otherwise(text))
    year_last = "$3-$2-$1" if day_first else "$3-$1-$2"
    for form, year_first in ((_YEAR_LAST, year_last), (_DAY_THEN_NAME, "$3-$2-$1"), (_NAME_THEN_DAY, "$3-$1-$2")):
        time = F.regexp_replace(time, form + _DATE_ENDS, year_first)
    for number, month in enumerate(_MONTHS, 1):
        time = F.replace(time, F.lit(month), F.lit(str(number)))
    time = F.regexp_replace(time, f"{_YEAR_FIRST}{_CLOCK}{_ZONE}$", f"{_UNDERSTOOD}$1-$2-$3 $4:00$5")
    # Without a zone the time is UTC, so only the date matters.
    time = F.regexp_replace(time, f"{_YEAR_FIRST}(?:{_CLOCK}(?: ?[AP]M)?)?$", f"{_UNDERSTOOD}$1-$2-$3 00:00:00Z")
    time = F.replace(F.regexp_extract(time, f"^{_UNDERSTOOD}(.*)", 1), F.lit("Z"), F.coalesce(zone, F.lit("Z")))
    return _try_instant(time)


def _day_of_iso(text: Column) -> Column:
    """Return the day of a text that begins as 2026-03-04 does, or null if there is no such day."""
    date = F.substring(text, 1, 10)
    if release(pyspark.__version__) >= (4, 0):
        return F.unix_date(date.try_cast(T.DateType()))
    return _day_of_instant(_try_instant(F.concat(date, F.lit(" 00:00:00Z"))))


def _day_of_text(text: Column, day_first: bool, near: int | None) -> Column:
    """Return the day that a text spells. Most are ISO dates or times in UTC, which need none of the rewriting."""
    has_dashes = (F.substring(text, 5, 1) == "-") & (F.substring(text, 8, 1) == "-")
    return (
        F.when((has_dashes & (F.octet_length(text) == 10)) | text.rlike(_PLAIN_ISO), _day_of_iso(text))
        .when(text.rlike(NUMBER), _day_of_number(text.cast("double"), near))
        .otherwise(_day_of_instant(_instant_of_text(text, day_first)))
    )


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
    """Say whether all these cells are dates in text, or numbers such as 20260304 or an epoch time from 2014 to 2039."""

    def is_time(text: str) -> bool:
        if not re.match(NUMBER, text):
            return any(
                re.match(form + _DATE_ENDS, text.upper())
                for form in (_YEAR_FIRST, _YEAR_LAST, _DAY_THEN_NAME, _NAME_THEN_DAY)
            )
        compact = re.fullmatch(r"20[1-3]\d(0[1-9]|1[0-2])[0-3]\d(([0-2]\d)([0-5]\d){0,2})?(\.0)?", text)
        return bool(compact) or any(1.4e9 < float(text) / per_second < 2.2e9 for per_second in TICKS)

    texts = [text for value in values if (text := str(value).strip()).lower() not in NO_VALUE]
    return bool(texts) and all(map(is_time, texts))


def utc_day(
    table: InputTable, name: str, date_order: str | None, wanted: DataFrame | None = None, near: int | None = None
) -> Value:
    """Read a column as days since 1970 in UTC.

    `wanted` is the table less the partitions that need no reading, if there are any.

    `near` is a day that the rows should be close to.
    """
    raw, kind = table.typed(name)
    checks = []
    if isinstance(kind, T.TimestampType):
        day = _day_of_instant(raw)
    elif isinstance(kind, T.DateType | T.TimestampNTZType):
        day = F.unix_date(raw.cast("date"))
    elif isinstance(kind, T.NumericType):
        day = _day_of_number(raw.cast("double"), near)
    elif isinstance(kind, T.StringType):
        wanted = table.frame if wanted is None else wanted
        day_first = date_order == "dmy" if date_order else _day_first(table, name, wanted)
        day = _day_of_text(F.trim(raw), day_first, near)
    else:
        raise table.wrong_type(name, "dates or times")
    cure = "Write times as ISO text such as 2026-03-04T09:30:00Z, as dates, or as epoch seconds."
    checks.append(Check(day.isNull(), f'column "{name}" is empty or not a time', cure, raw))
    return Value(day, checks)


def is_blank(table: InputTable, name: str) -> Column:
    """Say whether a time was never set: it is empty, or it is 0 in any spelling."""
    text = F.lower(F.trim(table.typed(name)[0].cast("string")))
    return text.isNull() | text.isin(*NO_VALUE, "nat") | text.rlike(r"^(-1|0[-0:. tz]*)$")


def _clock_of_number(number: Column, day: Column) -> Column:
    """Return the minutes into the day that `_day_of_number` found."""
    clock = F.when(number.between(19000101, 21991231), 0)
    for per_second in TICKS:
        is_epoch = F.floor(number / (86400 * per_second)) == day
        clock = clock.when(is_epoch, F.floor(number / (60 * per_second)) - day * DAY_MINUTES)
    for digits in CLOCK_DIGITS:
        hours_and_minutes = F.floor(number * 10.0 ** (4 - digits)) % 10_000
        is_spelt = number.between(2e7 * 10**digits, 2.1e7 * 10**digits)
        clock = clock.when(is_spelt, F.floor(hours_and_minutes / 100) * 60 + hours_and_minutes % 100)
    return clock


def _clock_of_text(text: Column, day_first: bool) -> Column:
    upper = F.upper(text)
    hour, minute = (F.nullif(F.regexp_extract(upper, r"[T ](\d\d?):(\d\d)", k), F.lit("")).cast("int") for k in (1, 2))
    hour = F.when(upper.rlike(r"\d ?[AP]M$"), hour % 12 + 12 * upper.endswith("PM").cast("int")).otherwise(hour)
    has_zone = upper.rlike(_CLOCK + _ZONE) | text.rlike(_NAMED_ZONE)
    in_utc = F.floor(F.unix_seconds(_instant_of_text(text, day_first)) / 60) % DAY_MINUTES
    return F.when(has_zone, in_utc).otherwise(60 * hour + minute)


def utc_minute(table: InputTable, name: str, date_order: str | None) -> Value:
    """Read a column as minutes since 1970. A date alone is its midnight."""
    (raw, kind), day = table.typed(name), utc_day(table, name, date_order)
    if isinstance(kind, T.TimestampType):
        return Value(F.floor(F.unix_seconds(raw) / 60), day.checks)
    if isinstance(kind, T.DateType):
        clock = F.lit(0)
    elif isinstance(kind, T.TimestampNTZType):
        clock = 60 * F.hour(raw) + F.minute(raw)
    elif isinstance(kind, T.NumericType):
        clock = _clock_of_number(raw.cast("double"), day.column)
    else:
        text, day_first = F.trim(raw), date_order == "dmy" if date_order else _day_first(table, name, table.frame)
        clock = F.when(text.rlike(NUMBER), _clock_of_number(text.cast("double"), day.column))
        clock = clock.otherwise(_clock_of_text(text, day_first))
    return Value(day.column.cast("long") * DAY_MINUTES + F.coalesce(clock, F.lit(0)), day.checks)
