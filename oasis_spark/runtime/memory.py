"""What a job keeps in memory, and how much the driver and a task have."""

import os
import re
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from types import TracebackType
from typing import Self

import pyarrow as pa
from pyspark import RDD, StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.errors import InputError
from oasis_spark.runtime.store import has_context

# ----------------------------------------------------------------------------------------------------------------------
# Keeps a job's DataFrames, and releases them when it ends.


def cleaning_up(error: BaseException | None) -> AbstractContextManager[None]:
    """Return a context in which to clean up after a job.

    If the job has failed, Spark may be gone. A failure to clean up must then not hide the cause.
    """
    return suppress(Exception) if error else nullcontext()


class Cache:
    def __init__(self) -> None:
        self._kept: list[DataFrame | RDD] = []

    def persist(self, frame: DataFrame) -> DataFrame:
        self._kept.append(frame)
        return frame.persist(StorageLevel.MEMORY_AND_DISK)

    def track_rdd(self, persisted: RDD) -> None:
        self._kept.append(persisted)

    def adopt(self, other: "Cache") -> None:
        self._kept += other._kept

    def release(self) -> None:
        while self._kept:
            self._kept.pop().unpersist()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with cleaning_up(error):
            self.release()


# ----------------------------------------------------------------------------------------------------------------------
# How much memory the driver and a task have, and so what may be brought to the driver or broadcast from it.

_BYTES_PER_BROADCAST_ROW = 1_000  # a few such tables are alive at once, each built and then serialised


def collect(frame: DataFrame) -> pa.Table:
    """Bring a DataFrame to the driver as an Arrow table. This is for samples of a fixed size."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    return pa.Table.from_pandas(frame.toPandas())  # Spark 3.5


def machine_bytes() -> int:
    """Return this machine's memory, or its container's limit."""
    total = 8 * 2**30  # a modest laptop's, where the system has no such call, as on Windows
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path(limit).read_text()))
    return total


def local_cores(spark: SparkSession) -> int:
    """Return how many tasks a local session runs at once, and 0 for any other session."""
    if not has_context(spark) or not spark.sparkContext._jsc.sc().isLocal():
        return 0
    return int(spark.sparkContext._jsc.sc().schedulerBackend().totalCores())


def heap_for_each_core(spark: SparkSession) -> tuple[int, str]:
    """Return the JVM memory that one task can count on, and the setting that raises it."""
    if not has_context(spark):
        return 2**30, "the server's spark.executor.memory"
    context, conf = spark.sparkContext, spark.sparkContext.getConf()
    if cores := local_cores(spark):
        return driver_bytes(spark) // cores, "spark.driver.memory"
    memory, cores = context._jsc.sc().executorMemory() * 2**20, int(conf.get("spark.executor.cores") or 1)
    return memory // cores, "spark.executor.memory"


def driver_bytes(spark: SparkSession) -> int:
    if has_context(spark):
        return int(spark._jvm.Runtime.getRuntime().maxMemory())  # type: ignore[union-attr]
    return 2**30  # Spark's default, since a Spark Connect client cannot ask


def broadcast_if_small(frame: DataFrame, rows: int, row_bytes: float = 0) -> DataFrame:
    """Mark a table with a row for each member for broadcast, if it fits. Then joining it shuffles no edges."""
    room = min(driver_bytes(frame.sparkSession), 20 * 10**9)
    fits = rows * max(_BYTES_PER_BROADCAST_ROW, 8 * row_bytes) <= room
    return F.broadcast(frame) if fits else frame


def size_in_bytes(setting: str) -> int:
    """Return the bytes in a Spark setting such as 1g, or 0 if there is no such limit."""
    size = re.fullmatch(r"(\d+)([kmgt]?)b?", setting.lower())
    return int(size[1]) * 1024 ** " kmgt".index(size[2] or " ") if size else 0


def require_driver_memory(spark: SparkSession, collected: int, what: str, cure: str = "", held: int = 0) -> None:
    """Refuse work that brings `collected` bytes to the driver at once, if the driver could not take them.

    `held` is what its Python needs. We cannot see Python's limit, so twice the JVM's memory stands for it.
    """
    if held > machine_bytes() * 3 // 4:
        raise InputError(f"{what} will not fit the driver. Run it on a machine with {held // 2**29 + 1} GB{cure}.")
    if not has_context(spark):
        return
    result_bytes = size_in_bytes(spark.sparkContext.getConf().get("spark.driver.maxResultSize", "1g") or "1g")
    needs = [
        ("spark.driver.memory", max(3 * collected, held // 2), driver_bytes(spark)),
        ("spark.driver.maxResultSize", collected * 11 // 10, result_bytes),
    ]
    # A JVM can use only about eight ninths of the memory that it is given.
    problems = [
        f"{what} will not fit the driver. Raise {setting} to at least {needed * 9 // 8 // 2**30 + 1}g{cure}."
        for setting, needed, allowed in needs
        if 0 < allowed < needed
    ]
    if problems:
        raise InputError(*problems)
