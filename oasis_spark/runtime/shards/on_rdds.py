"""Shards as RDDs, with one for each partition. This is the quick path, for a classic session.

Shards of the same number are brought together with no shuffle, which a DataFrame cannot promise once Python has
touched it. This is the only module that reaches under PySpark's RDDs. Should a release of Spark change what it finds
there, setting spark.oasis.engine to "dataframe" avoids it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial, reduce
from typing import Any, Self

import pyarrow as pa
from pyspark import RDD, Broadcast, StorageLevel
from pyspark.serializers import NoOpSerializer
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema

from oasis_spark.common.arrays import Floats
from oasis_spark.runtime.files import literal
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards import packing
from oasis_spark.runtime.shards.interface import Shards, as_schema
from oasis_spark.runtime.shards.packing import Contents, Record, Shard, Tally

DIRECT_SHARDS = 500  # with more than this, a shuffle goes through relays, and a total through a tree
_SCAN_ROWS = 65_536
_SCAN_MEAN_BYTES, _SCAN_MOST_BYTES = 16_000_000, 256_000_000  # of a batch with ordinary rows, and with the widest
_FRAMES = T.StructType([T.StructField("frame", T.BinaryType())])


def _as_bytes(records: RDD, function: Callable[[int, Iterable[Record]], Iterable[Any]], staying: bool) -> Any:
    """Return the JVM's RDD of the byte strings that the function gives.

    Spark never shuffles those that are `staying`.
    """
    encoded = records.mapPartitionsWithIndex(function, preservesPartitioning=staying)
    encoded._bypass_serializer = True  # type: ignore[attr-defined]
    return encoded._jrdd


@contextmanager
def _sessions_settings(spark: SparkSession) -> Iterator[None]:
    """Hand the session's settings to the tasks of this thread's jobs, as Spark does for a query.

    An RDD's tasks would otherwise run the user's own plan under the defaults, and could read other rows than it does.
    A job's properties go into the event log. So, like Spark, we leave out Hadoop's settings, which hold secret keys.
    """
    context = spark.sparkContext._jsc.sc()
    before = context.getLocalProperties().clone()
    jvm: Any = spark._jvm
    settings = jvm.java.util.TreeMap(
        jvm.scala.collection.JavaConverters.mapAsJavaMap(spark._jsparkSession.conf().getAll())
    )
    settings.subMap("spark.hadoop.", "spark.hadoop/").clear()  # a slash is the character that follows a dot
    context.getLocalProperties().putAll(settings.subMap("spark.", "spark/"))
    try:
        yield
    finally:
        context.setLocalProperties(before)


class RddShards(Shards):
    def __init__(self, spark: SparkSession, records: RDD) -> None:
        self.spark, self._records = spark, records

    @cached_property
    def _bytes(self) -> Any:
        return _as_bytes(self._records, lambda _, records: packing.encode(records), staying=True)

    def _of_bytes(self, encoded: Any) -> Self:
        raw: RDD = RDD(encoded, self.spark.sparkContext, NoOpSerializer())
        shards = type(self)(self.spark, raw.mapPartitions(packing.decode, preservesPartitioning=True))
        shards._bytes = encoded
        return shards

    @classmethod
    def scan(
        cls, frame: DataFrame, function: Callable[[pa.Table], Contents], mean_bytes: float, most_bytes: float
    ) -> Self:
        spark = frame.sparkSession
        rows = min(_SCAN_ROWS, _SCAN_MEAN_BYTES // mean_bytes, _SCAN_MOST_BYTES // most_bytes)
        own = spark._jsparkSession.newSession()  # so that the batches are ours to size
        own.conf().set("spark.sql.execution.arrow.maxRecordsPerBatch", str(max(int(rows), 1)))
        own.conf().set("spark.sql.execution.arrow.useLargeVarTypes", "false")
        with _sessions_settings(spark):  # this already runs the plan's broadcasts, and any stages before a shuffle
            planned = frame._jdf.queryExecution().toRdd()
        moved = own.internalCreateDataFrame(planned, frame._jdf.schema(), False)
        batches: RDD = RDD(moved.toArrowBatchRdd().toJavaRDD(), spark.sparkContext, NoOpSerializer())
        schema = to_arrow_schema(frame.schema)

        def records(encoded: Iterable[bytes]) -> Iterator[Record]:
            for chunk in packing.scanned(encoded, schema):
                yield from function(chunk).items()

        return cls(spark, batches.mapPartitions(records))

    def map(self, function: Callable[[Shard], Contents]) -> Self:
        mapped = self._records.mapPartitionsWithIndex(packing.apply(function), preservesPartitioning=True)
        return type(self)(self.spark, mapped)

    def select(self, *names: str) -> Self:
        return type(self)(self.spark, self._records.filter(lambda record: record[0] in names))

    def zip_with(self, *others: Self) -> Self:
        joined = reduce(lambda one, other: one.union(other), (each._bytes for each in (self, *others)))
        assert joined.getNumPartitions() == self._bytes.getNumPartitions()
        return self._of_bytes(joined)

    def _hop(self, records: RDD, send: Callable[..., Iterable[Any]], count: int) -> Self:
        jvm: Any = self.spark._jvm
        pairs = jvm.PairwiseRDD(_as_bytes(records, partial(send, count=count), staying=False).rdd()).asJavaPairRDD()
        return self._of_bytes(jvm.PythonRDD.valueOfPair(pairs.partitionBy(jvm.PythonPartitioner(count, 0))))

    def shuffle(self, count: int) -> Self:
        records = self._records
        if count > DIRECT_SHARDS:
            records = self._hop(records, packing.send_to_relay, count)._records.mapPartitions(packing.regrouped)
        return self._hop(records, packing.send, count)

    def persist(self, cache: Cache) -> Self:
        stored: RDD = RDD(self._bytes, self.spark.sparkContext, NoOpSerializer())
        cache.track_rdd(stored.persist(StorageLevel.MEMORY_AND_DISK_DESER))
        return self._of_bytes(self._bytes)

    def checkpoint(self, path: str) -> Self:
        with _sessions_settings(self.spark):
            self._bytes.saveAsObjectFile(path)
        return self._of_bytes(self.spark.sparkContext._jsc.objectFile(literal(path).replace(",", "?"), 1))

    def _each(self, function: Callable[[Shard], Any]) -> RDD:
        """Return an RDD with one record for each shard."""
        return self._records.mapPartitionsWithIndex(lambda number, records: [function(Shard(number, records))])

    def collect(self, function: Callable[[Shard], Any]) -> list[Any]:
        with _sessions_settings(self.spark):
            return self._each(function).collect()

    def total(self, function: Callable[[Shard], Any], add: Callable[[Any, Any], Any] = packing.add) -> Tally:
        if self._records.getNumPartitions() <= DIRECT_SHARDS:
            return super().total(function, add)
        with _sessions_settings(self.spark):
            return self._each(function).treeReduce(add)

    def share(self, vector: Floats) -> Broadcast:
        return self.spark.sparkContext.broadcast(vector)

    def frame(
        self, function: Callable[[Shard], pa.Table], types: Mapping[str, T.DataType], parts: int = 0
    ) -> DataFrame:
        frames = self._each(function).flatMap(packing.to_frames)
        packed = self.spark.createDataFrame(frames, _FRAMES, verifySchema=False)  # type: ignore[call-overload]
        schema = as_schema(types)
        rows = packed.mapInArrow(partial(packing.from_frames, schema=to_arrow_schema(schema)), schema)
        return rows.coalesce(parts) if parts else rows
