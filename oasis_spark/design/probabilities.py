"""From rows of scores to one row for each edge, with its probability under every arm.

The table is scanned and shuffled once, and only the edges that matter come out of the shuffle. A `score_sql` that
uses degrees needs one more pass before that, over the bare pairs of ids.
"""

import datetime as dt
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import ByteType, DataType, DoubleType, LongType, StructField, StructType

from oasis_spark.config import Config
from oasis_spark.design import buckets
from oasis_spark.design.edges import (
    CONSUMER,
    COPY,
    KEPT,
    OUTSIDE,
    PRODUCER,
    SELF_LOOP,
    STATE,
    EdgeTable,
    score_label,
    value_checks,
)
from oasis_spark.design.groups import Roster, arm_index, member_text, with_cell
from oasis_spark.errors import InputError
from oasis_spark.tables.cache import Cache, look_up
from oasis_spark.tables.table import Check, Value, any_of

BUCKET_ROWS = 4_000_000  # what one Python worker unpacks at a time. No result depends on it
_ID = {"producer": PRODUCER, "consumer": CONSUMER}
_FAULT, _SKIPPED, _MIRROR = 8, 9, 10  # kinds of row, beside the states


@dataclass(frozen=True)
class Graph:
    """A checked edge table.

    `edges` has those whose consumer is outside `rest` or whose producer is in an arm, or else all of them: producer,
    consumer, each one's cell, consumer_degree, strength, p_0, p_1, … for the arms, and with clusters same_cluster.
    """

    config: Config
    edges: DataFrame
    members: DataFrame  # member, id, producer_degree, consumer_degree, cell, cluster
    by_cell: dict[int, int]
    counts: dict[str, Any]
    roster: Roster | None

    @property
    def size(self) -> int:
        return sum(self.by_cell.values())


def _shuffled(rows: DataFrame, pieces: int, everything: bool = False) -> DataFrame:
    """`rows` has kind, producer, consumer and whatever else `buckets` takes. Returns its rows of several parts."""
    kept = F.col("kind").isin(KEPT, _MIRROR)
    bucket = F.when(kept, F.pmod(F.xxhash64("consumer"), F.lit(pieces)).cast("int")).otherwise(-1)
    columns: dict[str, DataType] = {"part": ByteType(), "producer_cell": ByteType(), "count": LongType()}
    columns |= {field.name: field.dataType for field in rows.schema if field.name in buckets.CARRIED}
    numbers = ["strength", *(name.replace("score", "p") for name in rows.columns if name.startswith("score_"))]
    schema = StructType(
        [StructField(name, kind) for name, kind in (columns | dict.fromkeys(numbers, DoubleType())).items()]
    )
    arrow = to_arrow_schema(schema)
    return (
        rows.withColumn("bucket", bucket)
        .mapInArrow(buckets.pack, "bucket int, rows binary")
        .repartition(pieces, "bucket")
        .mapInArrow(lambda batches: buckets.unpack(batches, arrow, everything), schema)
    )


def _degrees(shuffled: DataFrame) -> DataFrame:
    """id, producer_degree and consumer_degree, where in a bipartite graph an id stands for two members."""
    part = F.col("part")
    sums = {"producer_degree": buckets.OUT_DEGREE, "consumer_degree": buckets.IN_DEGREE}
    return (
        shuffled.where(part.isin(*sums.values()))
        .groupBy(F.col("producer").alias("id"))
        .agg(*(F.sum(F.when(part == value, F.col("count")).otherwise(0)).alias(name) for name, value in sums.items()))
    )


def _members(degrees: DataFrame, roster: Roster | None, config: Config) -> DataFrame:
    members = degrees.withColumn("member", F.col("id").cast("string"))
    if config.edges.bipartite:
        producers, consumers = (
            degrees.where(F.col(f"{side}_degree") > 0).withColumns(
                {"member": member_text(config, F.col("id"), side), f"{other}_degree": F.lit(0)}
            )
            for side, other in (("producer", "consumer"), ("consumer", "producer"))
        )
        members = producers.unionByName(consumers)
    if roster:
        members = members.join(roster.frame.select("member"), "member", "full").fillna(
            0, ["producer_degree", "consumer_degree"]
        )
    return with_cell(members, F.col("member"), roster, config)


def _with_degrees(source: EdgeTable, pieces: int, cache: Cache) -> DataFrame:
    rows = source.rows
    if source.degrees_used:
        pairs = (
            rows.where(F.col(STATE) == KEPT)
            .select(F.lit(KEPT), PRODUCER, CONSUMER)
            .toDF("kind", "producer", "consumer")
        )
        degrees = cache.settle(_degrees(_shuffled(pairs, pieces)))
        size = degrees.count()
        for name in sorted(source.degrees_used):
            end = _ID[name.removesuffix("_degree")]
            rows = rows.join(look_up(degrees.select(F.col("id").alias(end), name), size), end, "left")
    return rows


def _scored(rows: DataFrame, source: EdgeTable, roster: Roster | None, config: Config) -> tuple[DataFrame, list[Check]]:
    """Adds both ends' cells and clusters and each arm's score, and returns every check that a row must pass."""
    for side, end in _ID.items():
        rows = with_cell(rows, member_text(config, F.col(end), side), roster, config, prefix=f"_oasis_{side}_")
    serves, checks, scores = F.greatest(arm_index(F.col("_oasis_consumer_cell")), F.lit(0)), list(source.checks), {}
    for k, (arm, score) in enumerate(zip(config.arms, source.scores, strict=True)):
        # After a pilot, an arm's score counts only on the rows of consumers that it serves.
        needed = (F.col(STATE) == KEPT) & (serves == k if config.pilot else F.lit(True))
        scores[f"_oasis_score_{k}"] = F.when(needed, score.column)
        checks += value_checks(Value(F.col(f"_oasis_score_{k}"), score.checks), needed, score_label(arm), "Scores")
    return rows.withColumns(scores), source.table.checks(checks)


def _to_shuffle(rows: DataFrame, checks: list[Check], source: EdgeTable, config: Config, clustered: bool) -> DataFrame:
    def both(name: str) -> list[Column]:
        return [F.col(f"_oasis_{side}_{name}") for side in _ID]

    cells, clusters = both("cell"), both("cluster")
    kind = F.when(any_of([check.failed for check in checks]), _FAULT).when(source.table.is_skipped, _SKIPPED)
    return rows.select(
        kind.when(F.col(COPY), _MIRROR).otherwise(F.col(STATE)).cast("byte").alias("kind"),
        *(F.col(end).alias(side) for side, end in _ID.items()),
        *(cell.cast("byte").alias(f"{side}_cell") for side, cell in zip(_ID, cells, strict=True)),
        *[((clusters[0] == clusters[1]) & (cells[0] == cells[1])).alias("same_cluster")] * clustered,
        *[source.strength.alias("strength")] * bool(config.edges.strength),
        *(F.col(f"_oasis_score_{k}").alias(f"score_{k}") for k in range(len(config.arms))),
    )


def _tallies(shuffled: DataFrame, label: str, config: Config) -> Counter[int]:
    try:
        found = shuffled.where(F.col("part") == buckets.TALLY).groupBy("producer_cell").agg(F.sum("count")).collect()
    except (PySparkException, Py4JJavaError) as error:
        # Under ANSI mode, an expression that would otherwise give no value raises an error.
        cause = re.search(r"\[(\w+_BY_ZERO|\w*OVERFLOW\w*|CAST_INVALID_INPUT|INVALID_ARRAY\w*)\][^.\n]*", str(error))
        labels = " or ".join(score_label(arm) for arm in config.arms if arm.score_sql)
        if cause and labels:
            raise InputError(
                f"{label}: {labels} fails on some row: {cause[0]}. Make it give a number on every row."
            ) from None
        raise
    return Counter({number: count for number, count in found})


def survey(
    source: EdgeTable, roster: Roster | None, config: Config, as_of: dt.date, cache: Cache, everything: bool
) -> Graph:
    """Check every row, assign members, count degrees, and turn scores into probabilities."""
    label = source.table.label
    pieces = min(1 + source.rows.count() // BUCKET_ROWS, 2**16)
    rows, checks = _scored(_with_degrees(source, pieces, cache), source, roster, config)
    shuffled = cache.keep(
        _shuffled(_to_shuffle(rows, checks, source, config, bool(roster and roster.has_clusters)), pieces, everything)
    )
    tally = _tallies(shuffled, label, config)
    if tally[_FAULT]:
        keys = [config.edges.producer, config.edges.consumer]
        found = source.table.diagnose(rows.where(~F.col(COPY)), checks, keys) or source.table.diagnose(
            rows, checks, keys
        )
        raise InputError(*dict.fromkeys(found))
    if tally[buckets.OVERFLOW]:
        raise InputError(f"{label}: a consumer's scores add up to more than a number can hold. Scale them down.")
    read = tally[KEPT] + tally[OUTSIDE] + tally[SELF_LOOP]
    if not tally[KEPT]:
        start = as_of - dt.timedelta(days=config.edges.window_days)
        window = f" in the window from {start} up to {as_of}" if config.edges.time else ""
        cure = "Check --as-of, edges.time and edges.window_days." if window else "Check the file."
        raise InputError(
            f"{label}: has no edges{window} ({read:,} rows read, {tally[OUTSIDE]:,} outside the window, "
            f"{tally[SELF_LOOP]:,} self-loops). {cure}"
        )

    members = cache.settle(_members(_degrees(shuffled), roster, config))
    cells = members.groupBy("cell").agg(F.count("*"), F.sum("producer_degree")).collect()
    by_cell, edges = {cell: size for cell, size, _ in cells}, sum(count for _, _, count in cells)
    counts = {
        "rows_read": read,
        "lines_skipped": tally[_SKIPPED],
        "rows_outside_window": tally[OUTSIDE],
        "self_loops": tally[SELF_LOOP],
        "rows_merged": tally[KEPT] + tally[_MIRROR] - edges,
        "edges": edges,
        "members": sum(by_cell.values()),
        "arm_edges": {
            name: sum(n for cell, _, n in cells if cell // 2 == k) for k, name in enumerate(config.arm_names)
        },
        "even_consumers": {name: tally[buckets.EVEN + k] for k, name in enumerate(config.arm_names)},
        **(roster.counts if roster else {}),
    }
    kept = shuffled.where(F.col("part") == buckets.EDGE).drop("part").withColumnRenamed("count", "consumer_degree")
    cell_columns = {f"{side}_cell": F.col(f"{side}_cell").cast("int") for side in _ID}
    return Graph(config, kept.withColumns(cell_columns), members, by_cell, counts, roster)
