"""The one place that keeps DataFrames, releases them, and decides what is small enough for the driver."""

import re
from types import TracebackType
from typing import Self

import pyarrow as pa
from pyspark import RDD, StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.errors import InputError
from oasis_spark.tables.store import has_context

_BYTES_PER_BROADCAST_ROW = 1_000  # a few such tables are alive at once, each built and then serialised


class Cache:
    def __init__(self) -> None:
        self._kept: list[DataFrame | RDD] = []

    def keep(self, frame: DataFrame) -> DataFrame:
        self._kept.append(frame)
        return frame.persist(StorageLevel.MEMORY_AND_DISK)

    def settle(self, frame: DataFrame) -> DataFrame:
        """Keep a frame, and hide its plan from later queries, which would otherwise repeat it at every use.

        Unlike a local checkpoint this keeps the RDD's lineage, so a lost executor's share is computed again.
        """
        kept, spark = self.keep(frame), frame.sparkSession
        if not has_context(spark):
            return kept
        rows = kept.alias("kept")._jdf.queryExecution().toRdd()
        return DataFrame(spark._jsparkSession.internalCreateDataFrame(rows, kept._jdf.schema(), False), spark)

    def keep_rdd(self, persisted: RDD) -> None:
        self._kept.append(persisted)

    def release(self) -> None:
        while self._kept:
            self._kept.pop().unpersist()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.release()


def collect(frame: DataFrame) -> pa.Table:
    """For samples of a fixed size."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    return pa.Table.from_pandas(frame.toPandas())  # Spark 3.5


def driver_bytes(spark: SparkSession) -> int:
    if has_context(spark):
        return int(spark._jvm.Runtime.getRuntime().maxMemory())  # type: ignore[union-attr]
    return 2**30  # Spark's default, since a Spark Connect client cannot ask


def look_up(frame: DataFrame, rows: int) -> DataFrame:
    """A table with a row for each member, marked for broadcast if it fits. Then joining it shuffles no edges."""
    fits = rows <= min(driver_bytes(frame.sparkSession) // _BYTES_PER_BROADCAST_ROW, 20_000_000)
    return F.broadcast(frame) if fits else frame


def require_driver_memory(spark: SparkSession, collected: int, what: str, cure: str = "") -> None:
    """Refuse work that brings `collected` bytes to the driver at once, if the driver could not take them."""
    if not has_context(spark):
        return
    limit = spark.sparkContext.getConf().get("spark.driver.maxResultSize", "1g") or "1g"
    size = re.fullmatch(r"(\d+)([kmgt]?)b?", limit.lower())
    result_bytes = int(size[1]) * 1024 ** " kmgt".index(size[2] or " ") if size else 0
    needs = [
        ("spark.driver.memory", 3 * collected, driver_bytes(spark)),
        ("spark.driver.maxResultSize", collected * 11 // 10, result_bytes),
    ]
    problems = [
        f"{what} will not fit the driver. Raise {setting} to at least {needed // 2**30 + 1}g{cure}."
        for setting, needed, allowed in needs
        if 0 < allowed < needed
    ]
    if problems:
        raise InputError(*problems)
