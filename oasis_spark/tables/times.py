"""Times in any common spelling, as whole days since 1970 in UTC. The session's time zone plays no part."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.errors import InputError
from oasis_spark.tables.sniff import NUMBER
from oasis_spark.tables.table import Check, InputTable, Value

_CLOCK = r"(?:(?:[Tt]|,? +)(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?)(?: ?[AaPp][Mm]| ?(Z|z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?)?$"
_YEAR_FIRST = r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)" + _CLOCK
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})" + _CLOCK
_DAY_THEN_NAME = r"^(\d\d?)[- ]([A-Za-z]{3})[a-z]*\.?[- ,]+(\d{4})" + _CLOCK
_NAME_THEN_DAY = r"^([A-Za-z]{3})[a-z]*\.? (\d\d?),? (\d{4})" + _CLOCK
_MONTHS = "jan,feb,mar,apr,may,jun,jul,aug,sep,oct,nov,dec"


def _day_of_instant(instant: Column) -> Column:
    return F.floor(F.unix_seconds(instant) / 86400)


def _day_of_number(number: Column) -> Column:
    """20260304, or seconds, milliseconds, microseconds or nanoseconds, told apart by their size.

    A small number is no time: it is more likely a year or a spreadsheet's day count than early January 1970.
    """
    digits = F.when(number.between(19000101, 21991231), number.cast("long").cast("string"))
    compact = F.try_to_timestamp(F.regexp_replace(digits, r"(....)(..)(..)", "$1-$2-$3 00:00:00Z"))
    day = F.when(digits.isNotNull(), _day_of_instant(compact))
    for per_second in (1, 10**3, 10**6, 10**9):
        day = day.when(F.abs(number).between(1e6, 1e11 * per_second), F.floor(number / (86400 * per_second)))
    return day


def _day_of_text(text: Column, day_first: bool) -> Column:
    def read(pattern: str, order: str, named: bool = False) -> Column:
        year, month, day = (F.regexp_extract(text, pattern, order.index(part) + 1) for part in "ymd")
        if named:
            month = F.find_in_set(F.lower(month), F.lit(_MONTHS)).cast("string")
        clock, zone = F.regexp_extract(text, pattern, 4), F.upper(F.regexp_extract(text, pattern, 5))
        # Without a zone the time is UTC, so only the date matters.
        rest = F.when(zone == "", "00:00:00Z").otherwise(
            F.concat(F.regexp_replace(clock, r"^(\d+:\d\d)(:\d\d)?.*", "$1:00"), zone)
        )
        return _day_of_instant(F.try_to_timestamp(F.concat(F.concat_ws("-", year, month, day), F.lit(" "), rest)))

    return (
        F.when(text.rlike(_YEAR_FIRST), read(_YEAR_FIRST, "ymd"))
        .when(text.rlike(NUMBER), _day_of_number(text.cast("double")))
        .when(text.rlike(_YEAR_LAST), read(_YEAR_LAST, "dmy" if day_first else "mdy"))
        .when(text.rlike(_DAY_THEN_NAME), read(_DAY_THEN_NAME, "dmy", named=True))
        .when(text.rlike(_NAME_THEN_DAY), read(_NAME_THEN_DAY, "mdy", named=True))
    )


def _day_first(table: InputTable, name: str, wanted: DataFrame) -> bool:
    """Settle 03/04/2026 from the column's other values. A column with no such dates costs one short look."""
    text = F.trim(table.typed(name)[0])
    sample = wanted.select(text.alias("text")).where(F.col("text") != "").limit(1000)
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
            'month comes first. Set edges.date_order to "dmy" or "mdy", or write dates as YYYY-MM-DD.'
        )
    return bool(day_first)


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
