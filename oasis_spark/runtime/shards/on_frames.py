"""Shards on Spark's public DataFrame API alone, so that they work on any session, Spark Connect included.

Spark cannot know that Python left a shard in its partition. So bringing shards of one number together takes a
shuffle here, which `on_rdds` is spared.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema

from oasis_spark.common.arrays import Floats
from oasis_spark.errors import InputError
from oasis_spark.runtime.batches import for_spark, gathered
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.platforms import release
from oasis_spark.runtime.shards import packing
from oasis_spark.runtime.shards.interface import Shards, as_schema
from oasis_spark.runtime.shards.packing import Contents, Group, Record, Shard

Step = Callable[[int, Iterable[Record]], Iterable[Record]]
_SHARED_BYTES = 100_000_000  # a query travels to a Connect server as one message, of at most 128 MB


@dataclass(frozen=True)
class _InTheQuery:
    value: Floats

    def destroy(self) -> None:
        """Do nothing, since the value goes with the query."""


def _scanned(
    batches: Iterable[pa.RecordBatch], function: Callable[[pa.Table], Contents], schema: pa.Schema
) -> Iterator[Group]:
    task = TaskContext.get()
    assert task is not None
    chunks = gathered((pa.record_batch(batch.columns, schema=schema) for batch in batches), packing.CHUNK_ROWS)
    yield task.partitionId(), (record for chunk in chunks for record in function(chunk).items())


def _together(rows: DataFrame, count: int) -> DataFrame:
    """Bring each shard's rows together.

    Before Spark 4.1 a hash picks each shard's partition, so some partitions get several and some none.
    """
    by_id = hasattr(type(rows), "repartitionById") and release(rows.sparkSession.version) >= (4, 1)
    moved = rows.repartitionById(count, "shard") if by_id else rows.repartition(count, "shard")
    return moved.sortWithinPartitions("shard", "origin", "place")


@dataclass(frozen=True)
class FrameShards(Shards):
    """The `steps` are put off until the contents must leave Python, so that they run in one task."""

    spark: SparkSession
    source: DataFrame  # rows as `packing.to_rows` has them, with each shard's together, unless this is a scan
    count: int
    read: Callable[[Iterable[pa.RecordBatch]], Iterator[Group]] = packing.groups
    steps: tuple[Step, ...] = ()

    @classmethod
    def scan(
        cls, frame: DataFrame, function: Callable[[pa.Table], Contents], mean_bytes: float, most_bytes: float
    ) -> Self:
        """Apply the function to each chunk of the frame's rows.

        The session sizes the batches, within the limit that `bounded_batches` sets.
        """
        return cls(
            frame.sparkSession, frame, 0, partial(_scanned, function=function, schema=to_arrow_schema(frame.schema))
        )

    def _written(self, write: Callable[[int, Iterable[Record]], Iterable[pa.RecordBatch]], schema: Any) -> DataFrame:
        read, steps = self.read, self.steps

        def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for number, records in read(batches):
                for step in steps:
                    records = step(number, records)
                yield from write(number, records)

        return self.source.mapInArrow(run, schema)

    def _rows(self) -> DataFrame:
        is_as_stored = not self.steps and self.read is packing.groups
        return self.source if is_as_stored else self._written(packing.staying, packing.SCHEMA)

    def _of_rows(self, rows: DataFrame, count: int) -> Self:
        return type(self)(self.spark, rows, count)

    def map(self, function: Callable[[Shard], Contents]) -> Self:
        return replace(self, steps=(*self.steps, packing.apply(function)))

    def select(self, *names: str) -> Self:
        return replace(self, steps=(*self.steps, lambda _, records: (each for each in records if each[0] in names)))

    def zip_with(self, *others: Self) -> Self:
        sides = [self, *others]
        assert all(each.count == self.count for each in others)
        rows = [each._rows().withColumn("origin", F.col("origin") * len(sides) + k) for k, each in enumerate(sides)]
        return self._of_rows(_together(reduce(lambda one, other: one.union(other), rows), self.count), self.count)

    def shuffle(self, count: int) -> Self:
        rows = self._written(partial(packing.leaving, count=count), packing.SCHEMA)
        every_shard = self.spark.range(0, count, 1, 1).select(
            F.col("id").cast("int"), F.lit(-1).cast("long"), F.lit(0).cast("long"), F.lit(bytearray())
        )
        return self._of_rows(_together(rows.union(every_shard), count), count)

    def persist(self, cache: Cache) -> Self:
        """Keep the contents, as a local checkpoint.

        A checkpoint keeps later queries short. It has no lineage, so a lost executor fails the job.

        Spark frees it once nothing refers to it. Spark Connect has no checkpoints before Spark 4.
        """
        rows = self._rows()
        return self._of_rows(
            cache.persist(rows) if self.spark.version.startswith("3.") else rows.localCheckpoint(), self.count
        )

    def checkpoint(self, path: str) -> Self:
        return self

    def collect(self, function: Callable[[Shard], Any]) -> list[Any]:
        def write(number: int, records: Iterable[Record]) -> Iterator[pa.RecordBatch]:
            result = pickle.dumps(function(Shard(number, records)), pickle.HIGHEST_PROTOCOL)
            yield pa.record_batch(
                [pa.array([number], pa.int64()), pa.array([result], pa.binary())], ["shard", "result"]
            )

        return [
            pickle.loads(result) for _, result in sorted(self._written(write, "shard long, result binary").collect())
        ]

    def frame(
        self, function: Callable[[Shard], pa.Table], types: Mapping[str, T.DataType], parts: int = 0
    ) -> DataFrame:
        schema = to_arrow_schema(as_schema(types))
        rows = self._written(
            lambda number, records: for_spark(function(Shard(number, records)), schema), as_schema(types)
        )
        return rows.coalesce(parts) if parts else rows

    def share(self, vector: Floats) -> _InTheQuery:
        if vector.nbytes > _SHARED_BYTES:
            raise InputError(
                f"The exposures of {len(vector):,} producers are too many to send with a query. Run on a classic"
                " session, or lower the measured shares."
            )
        return _InTheQuery(vector)
