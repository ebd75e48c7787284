"""The one shuffle of the edge table, by consumer, and the three tables that come out of it.

A Spark stage has a single output. So the three travel in one frame, each in columns of its own, and are told apart
here and nowhere else.
"""

from collections import defaultdict
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import ByteType, DataType, DoubleType, LongType, StringType, StructField, StructType

from oasis_spark.design import buckets
from oasis_spark.design.row_kinds import RowKind
from oasis_spark.runtime.cache import Cache

BUCKET_ROWS = 4_000_000  # what one Python worker unpacks at a time. No result depends on it


def bucket_count(rows: int) -> int:
    return min(1 + rows // BUCKET_ROWS, 2**16)


@dataclass(frozen=True)
class Shuffled:
    _records: DataFrame
    _edge_columns: list[str]

    def _of_kind(self, kind: int) -> DataFrame:
        return self._records.where(F.col("record") == kind)

    def kept(self, cache: Cache) -> "Shuffled":
        return Shuffled(cache.keep(self._records), self._edge_columns)

    def edges(self) -> DataFrame:
        """One row for each edge: the columns carried, consumer_degree, strength and p_0, p_1, …"""
        return self._of_kind(buckets.EDGE).select(self._edge_columns)

    def degrees(self) -> DataFrame:
        """id, producer_degree and consumer_degree, where in a bipartite graph an id stands for two members."""
        sums = F.sum("out_degree").alias("producer_degree"), F.sum("in_degree").alias("consumer_degree")
        return self._of_kind(buckets.DEGREES).groupBy("id").agg(*sums)

    def tallies(self) -> defaultdict[str, float]:
        """By the name of each `RowKind`, and by those that `buckets` gives to its own sums."""
        totals = self._of_kind(buckets.TALLY).groupBy("tally").agg(F.sum("tally_amount")).collect()
        return defaultdict(float, {name: amount for name, amount in totals})


def shuffle_by_consumer(rows: DataFrame, pieces: int, everything: bool = False) -> Shuffled:
    """`rows` has kind, producer and consumer. For edges to come out it also needs both cells and score_0, score_1, …

    Unless `everything` is set, an edge is dropped if its consumer is `rest` and its producer is in no arm.
    """
    probabilities = [name.replace("score", "p") for name in rows.columns if name.startswith("score_")]
    edge: dict[str, DataType] = {field.name: field.dataType for field in rows.schema if field.name in buckets.CARRIED}
    edge |= {"consumer_degree": LongType(), "strength": DoubleType(), **dict.fromkeys(probabilities, DoubleType())}
    degrees = {"id": edge["producer"], "out_degree": LongType(), "in_degree": LongType()}  # within one bucket
    tally = {"tally": StringType(), "tally_amount": DoubleType()}
    columns = {"record": ByteType(), **edge, **degrees, **tally}
    schema = StructType([StructField(name, kind) for name, kind in columns.items()])
    arrow = to_arrow_schema(schema)

    is_edge = F.col("kind").isin(RowKind.KEPT.value, RowKind.MIRROR.value)
    bucket = F.when(is_edge, F.pmod(F.xxhash64("consumer"), F.lit(pieces)).cast("int")).otherwise(buckets.COUNTED_ONLY)
    records = (
        rows.withColumn("bucket", bucket)
        .mapInArrow(buckets.pack, "bucket int, rows binary")
        .repartition(pieces, "bucket")
        .mapInArrow(lambda batches: buckets.unpack(batches, arrow, everything), schema)
    )
    return Shuffled(records, list(edge))
