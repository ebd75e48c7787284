"""Keeps a job's DataFrames, and releases them when it ends."""

from types import TracebackType
from typing import Self

from pyspark import RDD, StorageLevel
from pyspark.sql import DataFrame

from oasis_spark.runtime.store import has_context


class Cache:
    def __init__(self) -> None:
        self._kept: list[DataFrame | RDD] = []

    def keep(self, frame: DataFrame) -> DataFrame:
        self._kept.append(frame)
        return frame.persist(StorageLevel.MEMORY_AND_DISK)

    def materialise(self, frame: DataFrame) -> DataFrame:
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
        self.release()
