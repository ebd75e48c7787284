"""The rows of a table that fall between two dates, found without reading the partitions of other dates."""

import datetime as dt
import re
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.common.names import fold
from oasis_spark.tables.listing import Partition
from oasis_spark.tables.skipping import may_be_inside
from oasis_spark.tables.table import InputTable, Value
from oasis_spark.tables.times import day_number, utc_day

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
        """The table less the partitions that need no reading, whether a row is inside, and its day."""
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
