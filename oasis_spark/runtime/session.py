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

from oasis_spark.runtime.cache import cleaning_up
from oasis_spark.runtime.driver import local_cores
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
    """PySpark takes the session too, for its tags, except in a classic session before Spark 4."""
    takes_session = not has_context(spark) or not spark.version.startswith("3.")
    wrap: Any = inheritable_thread_target(spark) if takes_session else inheritable_thread_target
    # Without pinned threads there is nothing to inherit, and PySpark hands back what it was given.
    return work if wrap is spark else wrap(work)


def side_by_side(spark: SparkSession, works: list[Callable[[], Result]]) -> list[Result]:
    """Run each piece of work in a thread whose jobs keep the caller's job group, tags and scheduler pool."""
    with ThreadPoolExecutor(_THREADS) as threads:
        running = [threads.submit(_inheriting(spark, work)) for work in works]
        return [each.result() for each in running]
