"""What a command needs of the caller's SparkSession while it runs. The session is left as it was found."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from pyspark import inheritable_thread_target
from pyspark.sql import SparkSession

from oasis_spark.runtime.memory import cleaning_up, local_cores, size_in_bytes
from oasis_spark.runtime.shards.packing import FRAME_BYTES
from oasis_spark.runtime.store import has_context

Result = TypeVar("Result")

# Each of these, set the other way, lets Spark read part of a table, or wrong values, and say nothing.
_STRICT_READING = {
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
    "parquet.page.verify-checksum.enabled": "true",
}
# With each query, Spark logs the session's settings. Its own pattern for the secret ones misses Azure's and Google's.
_HIDDEN, _SECRET_NAMES = (
    "spark.sql.redaction.options.regex",
    r"(?i)^(spark\.hadoop\.)?(fs|google)\..*(key|sas|credential)",
)
_THREADS = 8

# For each session, how many commands are running on it, and what puts it back after the last of them.
_running: WeakKeyDictionary[SparkSession, tuple[int, ExitStack]] = WeakKeyDictionary()
_running_lock = threading.Lock()


@contextmanager
def with_settings(spark: SparkSession, settings: Mapping[str, Any]) -> Iterator[None]:
    """Change some of the session's settings for a while."""
    before = {key: spark.conf.get(key, None) for key in settings}
    for key, value in settings.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        with cleaning_up(sys.exception()):
            for key, old in before.items():
                if old is None:
                    spark.conf.unset(key)
                else:
                    spark.conf.set(key, old)


@contextmanager
def _workers_in_this_python(spark: SparkSession) -> Iterator[None]:
    """Start a local session's workers in this Python, unless the user has chosen another.

    Spark would take the first on the PATH, which lacks our packages if their virtual environment is not activated.
    """
    if "PYSPARK_PYTHON" in os.environ or not local_cores(spark):
        yield
        return
    context = spark.sparkContext
    before, context.pythonExec = context.pythonExec, sys.executable
    try:
        yield
    finally:
        context.pythonExec = before


@contextmanager
def prepared(spark: SparkSession) -> Iterator[None]:
    """Make the session fit for a command. Several may run at once, so the last to end puts it back."""
    with _running_lock:
        commands, undo = _running.get(spark, (0, ExitStack()))
        if not commands:
            hidden = f"{spark.conf.get(_HIDDEN)}|{_SECRET_NAMES}"
            undo.enter_context(with_settings(spark, _STRICT_READING | {_HIDDEN: hidden}))
            undo.enter_context(_workers_in_this_python(spark))
        _running[spark] = commands + 1, undo
    try:
        yield
    finally:
        with _running_lock:
            commands, undo = _running.pop(spark)
            if commands > 1:
                _running[spark] = commands - 1, undo
            else:
                undo.close()


def _inheriting(spark: SparkSession, work: Callable[[], Result]) -> Callable[[], Result]:
    """Wrap work for another thread, so that it inherits this one's job group.

    PySpark takes the session too, for its tags, except in a classic session before Spark 4.
    """
    takes_session = not has_context(spark) or not spark.version.startswith("3.")
    wrap: Any = inheritable_thread_target(spark) if takes_session else inheritable_thread_target
    # Without pinned threads there is nothing to inherit, and PySpark hands back what it was given.
    return work if wrap is spark else wrap(work)


def side_by_side(spark: SparkSession, works: list[Callable[[], Result]]) -> list[Result]:
    """Run each piece of work in a thread whose jobs keep the caller's job group, tags and scheduler pool."""
    with ThreadPoolExecutor(_THREADS) as threads:
        running = [threads.submit(_inheriting(spark, work)) for work in works]
        return [each.result() for each in running]


# ----------------------------------------------------------------------------------------------------------------------
# Keeps the batches that Spark hands to Python under Arrow's limit, which is 1 GiB a column on Spark 3.5.

_ROWS, _BYTES = "spark.sql.execution.arrow.maxRecordsPerBatch", "spark.sql.execution.arrow.maxBytesPerBatch"
MOST_BYTES = 500_000_000
_UNCOUNTED = 2**31 - 1  # as a limit in bytes, this spares Spark from counting them


@contextmanager
def bounded_batches(spark: SparkSession, widest_row: int | None = None) -> Iterator[None]:
    """Lower the session's rows in a batch for a while, if its own settings would let such rows pass the limit.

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
