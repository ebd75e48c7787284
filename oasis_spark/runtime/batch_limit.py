"""Keeps the batches that Spark hands to Python under Arrow's limit, which is 1 GiB a column on Spark 3.5."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from oasis_spark.runtime.driver import size_in_bytes
from oasis_spark.runtime.session import with_settings
from oasis_spark.runtime.shards.packing import FRAME_BYTES

_ROWS, _BYTES = "spark.sql.execution.arrow.maxRecordsPerBatch", "spark.sql.execution.arrow.maxBytesPerBatch"
MOST_BYTES = 500_000_000
_UNCOUNTED = 2**31 - 1  # as a limit in bytes, this spares Spark from counting them


@contextmanager
def bounded_batches(spark: SparkSession, widest_row: int | None = None) -> Iterator[None]:
    """Lowers the session's rows in a batch for a while, if its own settings would let such rows pass the limit.

    Rows are taken to be at least as wide as the frames that packed tables and zipped text travel in.
    Spark 4 also has a limit in bytes, for which it measures the batch again after every row. That nearly doubles the
    cost of sending one, so it is turned off where the widest row is known.
    """
    before = {key: str(spark.conf.get(key)) for key in ([_ROWS] if spark.version.startswith("3.") else [_ROWS, _BYTES])}
    wanted = {_BYTES: _UNCOUNTED} if _BYTES in before and widest_row is not None else {}
    by_bytes = widest_row is None and 0 < size_in_bytes(before.get(_BYTES, "")) <= MOST_BYTES
    most = max(MOST_BYTES // max(widest_row or 0, FRAME_BYTES), 1)
    if not by_bytes and not 0 < int(before[_ROWS]) <= most:
        wanted[_ROWS] = min(most, 10_000)
    with with_settings(spark, wanted):
        yield
