"""Keeps the batches that Spark hands to Python under Arrow's limit, which is 1 GiB a column on Spark 3.5."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from oasis_spark.runtime.driver import size_in_bytes
from oasis_spark.runtime.packing import FRAME_BYTES

_ROWS, _BYTES = "spark.sql.execution.arrow.maxRecordsPerBatch", "spark.sql.execution.arrow.maxBytesPerBatch"
MOST_BYTES = 500_000_000


@contextmanager
def bounded_batches(spark: SparkSession, widest_row: Callable[[], int] = lambda: 0) -> Iterator[None]:
    """Lowers the session's rows in a batch for a while, if its own settings would let such rows pass the limit.

    Rows are taken to be at least as wide as the frames that packed tables and zipped text travel in.
    Spark 4 also has a limit in bytes. Where that is in force, nobody need find out how wide a row can be.
    """
    before = str(spark.conf.get(_ROWS))
    by_bytes = not spark.version.startswith("3.") and 0 < size_in_bytes(str(spark.conf.get(_BYTES))) <= MOST_BYTES
    most = None if by_bytes else max(MOST_BYTES // max(widest_row(), FRAME_BYTES), 1)
    if most is None or 0 < int(before) <= most:
        yield
        return
    spark.conf.set(_ROWS, min(most, 10_000))
    try:
        yield
    finally:
        spark.conf.set(_ROWS, before)
