"""The rows of a table that fall between two dates, found without reading the partitions of other dates."""

import datetime as dt
import re
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.tables.listing import Partition
from oasis_spark.tables.sniff import fold
from oasis_spark.tables.table import InputTable, Value
from oasis_spark.tables.times import utc_day

EPOCH = dt.date(1970, 1, 1)


def day_number(date: dt.date) -> int:
    return (date - EPOCH).days


@dataclass(frozen=True)
class Window:
    """Days since 1970 in UTC, from `first` through `last`."""

    first: int
    last: int
    time: str
    date_order: str | None
    partition: str | None = None  # a column of dates that the folders are named by, if that is not `time`

    def keeps(self, partition: Partition) -> bool:
        for key, value in partition:
            if fold(key) == fold(self.partition or self.time) and re.fullmatch(r"\d{4}-?\d\d-?\d\d", value):
                try:
                    day = day_number(dt.date.fromisoformat(value))
                except ValueError:
                    return True
                slack = int(fold(key) != fold(self.time))
                return self.first - slack <= day <= self.last + slack
        return True

    def apply(self, table: InputTable) -> tuple[DataFrame, Column, Value]:
        """The table less the partitions that need no reading, whether a row is inside, and its day."""
        frame, time_is_partition = table.frame, fold(self.time) in table.partitions
        if self.partition and not time_is_partition:
            # A day's slack on each side, since folders are often named in local time.
            near = utc_day(table, self.partition, self.date_order).column.between(self.first - 1, self.last + 1)
            frame = frame.where(F.coalesce(near, F.lit(True)))
        day = utc_day(table, self.time, self.date_order, frame)
        inside = day.column.between(self.first, self.last)
        if time_is_partition:
            frame = frame.where(F.coalesce(inside, F.lit(True)))
        return frame, inside, day
