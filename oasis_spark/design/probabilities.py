"""From rows of scores to one row for each edge, with its probability under every arm.

The full table is shuffled once, as bare pairs of ids, to count distinct neighbours. After that it is only scanned:
once to add up each consumer's scores, and once to pick out the edges that matter.
"""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.cells import REST
from oasis_spark.config import Config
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
from oasis_spark.design.groups import Roster, arm_index, hashed_cell, member_text, with_cells
from oasis_spark.design.neighbours import count_neighbours, pack_pairs
from oasis_spark.errors import InputError
from oasis_spark.tables.cache import Cache, fits_broadcast, look_up
from oasis_spark.tables.table import Value, any_of, not_finite

_BUCKET_BYTES = 64_000_000  # of the stored table
_CELL = {"producer": "_oasis_producer_cell", "consumer": "_oasis_consumer_cell"}
_ID = {"producer": PRODUCER, "consumer": CONSUMER}


@dataclass(frozen=True)
class Graph:
    """A checked edge table, with everything known about its members."""

    source: EdgeTable
    config: Config
    members: DataFrame  # member, id, producer_degree, consumer_degree, cell, cluster
    totals: DataFrame  # CONSUMER, and the sum of its scores under each arm
    by_cell: dict[int, int]
    counts: dict[str, Any]
    roster: Roster | None

    @property
    def size(self) -> int:
        return sum(self.by_cell.values())


def _buckets(pairs: DataFrame) -> int:
    """How many pieces to count the pairs in, so that each fits a Python worker. No result depends on it."""
    leaves = pairs._jdf.queryExecution().optimizedPlan().collectLeaves()
    size = sum(int(str(leaves.apply(k).stats().sizeInBytes())) for k in range(leaves.size()))
    if size >= 2**62:  # Spark's figure for unknown
        return min(int(pairs.sparkSession.conf.get("spark.sql.shuffle.partitions") or 200), 2**16)
    return min(1 + size // _BUCKET_BYTES, 2**16)


def degrees(rows: DataFrame, config: Config) -> DataFrame:
    pairs = rows.where(F.col(STATE) == KEPT).select(PRODUCER, CONSUMER)
    buckets, kind = _buckets(pairs), pairs.schema[PRODUCER].dataType.simpleString()
    counted = (
        pairs.select(F.pmod(F.xxhash64(CONSUMER), F.lit(buckets)).cast("int").alias("bucket"), "*")
        .mapInArrow(pack_pairs, f"bucket int, producers array<{kind}>, consumers array<{kind}>")
        .repartition(buckets, "bucket")
        .mapInArrow(count_neighbours, f"id {kind}, out long, into long")
        .groupBy("id")
        .agg(F.sum("out").alias("out"), F.sum("into").alias("into"))
    )
    out, into = F.col("out"), F.col("into")

    def members(side: str, producer_degree: Column, consumer_degree: Column) -> Column:
        member = member_text(config, F.col("id"), side).alias("member")
        return F.struct(member, producer_degree.alias("producer_degree"), consumer_degree.alias("consumer_degree"))

    if config.edges.bipartite:
        zero = F.lit(0).cast("long")
        both = F.array(members("producer", out, zero), members("consumer", zero, into))
        return counted.select("id", F.inline(both)).where(F.col("producer_degree") + F.col("consumer_degree") > 0)
    return counted.select("id", members("producer", out, into).alias("m")).select("id", "m.*")


def _side(members: DataFrame, side: str) -> DataFrame:
    return members.where(F.col(f"{side}_degree") > 0).select(
        F.col("id").alias(_ID[side]),
        f"{side}_degree",
        F.col("cell").alias(_CELL[side]),
        F.col("cluster").alias(f"_oasis_{side}_cluster"),
    )


def _scored(config: Config, arm: int) -> Column:
    """The rows on which an arm's score counts. After a pilot, those are the rows of consumers that it serves."""
    kept = F.col(STATE) == KEPT
    return kept & (F.greatest(arm_index(F.col(_CELL["consumer"])), F.lit(0)) == arm) if config.pilot else kept


def _with_scores(rows: DataFrame, source: EdgeTable, config: Config) -> DataFrame:
    scores = {f"_oasis_score_{k}": F.when(_scored(config, k), score.column) for k, score in enumerate(source.scores)}
    return rows.withColumns(scores)


def _totals(
    source: EdgeTable, members: DataFrame, size: int, config: Config, cache: Cache
) -> tuple[DataFrame, list[int]]:
    """Each consumer's sums of scores. The same scan checks and counts every row."""
    rows, table, arms = source.rows, source.table, range(len(config.arms))
    for side in ("producer", "consumer"):
        if f"{side}_degree" in source.degrees_used or (config.pilot and side == "consumer"):
            rows = rows.join(look_up(_side(members, side), size), _ID[side], "left")
    rows = _with_scores(rows, source, config)
    checks = list(source.checks)
    for k, (arm, score) in enumerate(zip(config.arms, source.scores, strict=True)):
        checks += value_checks(
            Value(F.col(f"_oasis_score_{k}"), score.checks), _scored(config, k), score_label(arm), "Scores"
        )
    checks = table.checks(checks)

    original, state = ~F.col(COPY), F.col(STATE)
    tallies = [
        any_of([check.failed for check in checks]),
        table.is_row & original,
        table.is_skipped,
        state == OUTSIDE,
        state == SELF_LOOP,
        state == KEPT,
    ]
    totals = rows.groupBy(CONSUMER).agg(
        *(F.sum(f"_oasis_score_{k}").alias(f"_oasis_total_{k}") for k in arms),
        *(F.sum(F.when(tally, 1).otherwise(0)).alias(f"tally_{k}") for k, tally in enumerate(tallies)),
    )
    sums = [F.col(f"_oasis_total_{k}") for k in arms]
    try:
        totals = cache.settle(totals)
        faults, *counts, overflows = totals.agg(
            *(F.coalesce(F.sum(f"tally_{k}"), F.lit(0)) for k in range(len(tallies))),
            *(F.count_if(total == 0) for total in sums),
            F.count_if(any_of([not_finite(total) for total in sums])),
        ).collect()[0]
    except (PySparkException, Py4JJavaError) as error:
        # Under ANSI mode, an expression that would otherwise give no value raises an error.
        found = re.search(
            r"\[(DIVIDE_BY_ZERO|REMAINDER_BY_ZERO|\w*OVERFLOW\w*|CAST_INVALID_INPUT|INVALID_ARRAY\w*)\][^.\n]*",
            str(error),
        )
        labels = " or ".join(score_label(arm) for arm in config.arms if arm.score_sql)
        if found and labels:
            raise InputError(
                f"{table.label}: {labels} fails on some row: {found[0]}. Make it give a number on every row."
            ) from None
        raise
    if faults:
        keys = [config.edges.producer, config.edges.consumer]
        raise InputError(
            *dict.fromkeys(table.diagnose(rows.where(original), checks, keys) or table.diagnose(rows, checks, keys))
        )
    if overflows:
        raise InputError(f"{table.label}: a consumer's scores add up to more than a number can hold. Scale them down.")
    return totals.select(CONSUMER, *sums), counts


def survey(source: EdgeTable, roster: Roster | None, config: Config, as_of: dt.date, cache: Cache) -> Graph:
    """Count degrees, assign members and check every row."""
    members = cache.settle(
        with_cells(degrees(source.rows, config), roster, config).fillna(0, ["producer_degree", "consumer_degree"])
    )
    cells = members.groupBy("cell").agg(F.count("*"), F.sum("producer_degree")).collect()
    by_cell, edges = {cell: size for cell, size, _ in cells}, sum(count for _, _, count in cells)
    totals, (read, skipped, outside, loops, kept, *even) = _totals(
        source, members, sum(by_cell.values()), config, cache
    )
    if not edges:
        start = as_of - dt.timedelta(days=config.edges.window_days)
        window = f" in the window from {start} up to {as_of}" if config.edges.time else ""
        cure = "Check --as-of, edges.time and edges.window_days." if window else "Check the file."
        raise InputError(
            f"{source.table.label}: has no edges{window} ({read:,} rows read, {outside:,} outside the window, "
            f"{loops:,} self-loops). {cure}"
        )
    counts = {
        "rows_read": read,
        "lines_skipped": skipped,
        "rows_outside_window": outside,
        "self_loops": loops,
        "rows_merged": kept - edges,
        "edges": edges,
        "members": sum(by_cell.values()),
        "arm_edges": {
            name: sum(n for cell, _, n in cells if cell // 2 == k) for k, name in enumerate(config.arm_names)
        },
        "even_consumers": dict(zip(config.arm_names, even, strict=True)),
        **(roster.counts if roster else {}),
    }
    return Graph(source, config, members, totals, by_cell, counts, roster)


def probabilities(graph: Graph, everything: bool = False) -> DataFrame:
    """Edges whose consumer is outside `rest` or whose producer is in an arm, or else `everything`.

    Columns: producer, consumer, each one's cell and degree, same_cluster, strength, and p_0, p_1, … for the arms.
    """
    config, arms = graph.config, range(len(graph.config.arms))
    rows = graph.source.rows.where(F.col(STATE) == KEPT)

    def matters(producer_cell: Column, consumer_cell: Column) -> Column:
        return F.lit(everything) | (consumer_cell != REST) | (producer_cell >= 0)

    if graph.roster is None and not fits_broadcast(rows.sparkSession, graph.size):
        # The joins below will shuffle, so the hash first drops what they would.
        rows = rows.where(matters(*(hashed_cell(config, member_text(config, F.col(_ID[side]), side)) for side in _ID)))
    consumers = _side(graph.members, "consumer").join(graph.totals, CONSUMER, "inner")
    rows = (
        rows.join(look_up(_side(graph.members, "producer"), graph.size), PRODUCER, "inner")
        .join(look_up(consumers, graph.size), CONSUMER, "inner")
        .where(matters(*map(F.col, _CELL.values())))
    )
    cells = [F.col(name) for name in _CELL.values()]
    together = (F.col("_oasis_producer_cluster") == F.col("_oasis_consumer_cluster")) & (cells[0] == cells[1])
    keys = [
        "producer",
        "consumer",
        "producer_cell",
        "consumer_cell",
        "producer_degree",
        "consumer_degree",
        "same_cluster",
    ]
    edges = (
        _with_scores(rows, graph.source, config)
        .select(
            *(PRODUCER, CONSUMER, *cells, "producer_degree", "consumer_degree"),
            F.coalesce(together, F.lit(False)),
            graph.source.strength,
            *(
                F.when(F.col(f"_oasis_total_{k}") > 0, F.col(f"_oasis_score_{k}") / F.col(f"_oasis_total_{k}"))
                for k in arms
            ),
        )
        .toDF(*keys, "strength", *(f"p_{k}" for k in arms))
    )
    if graph.counts["rows_merged"]:
        # Shuffled first: repeats are few or far apart, so merging before the shuffle would only cost time.
        edges = (
            edges.repartition("consumer")
            .groupBy(*keys)
            .agg(F.avg("strength").alias("strength"), *(F.sum(f"p_{k}").alias(f"p_{k}") for k in arms))
        )
    serves = F.greatest(arm_index(F.col("consumer_cell")), F.lit(0))
    even = [F.when(F.lit(not config.pilot) | (serves == k), 1 / F.col("consumer_degree")) for k in arms]
    return edges.withColumns({f"p_{k}": F.coalesce(f"p_{k}", even[k]) for k in arms})
