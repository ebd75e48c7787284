"""From rows of scores to one row for each edge, with its probability under every arm.

The table is scanned and shuffled once, and only the edges that matter come out of the shuffle. A `score_sql` that
uses degrees needs one more pass before that, over the bare pairs of ids.
"""

import datetime as dt
import math
import re
from dataclasses import dataclass

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.cells import arm_of
from oasis_spark.config import Config
from oasis_spark.design import buckets
from oasis_spark.design.cell_columns import served_arm_index
from oasis_spark.design.edges import (
    CONSUMER,
    COPY,
    PRODUCER,
    RECENT,
    STATE,
    EdgeTable,
    read_edges,
    recent_days,
    score_label,
    value_checks,
)
from oasis_spark.design.id_checks import id_warnings
from oasis_spark.design.ids import member_text
from oasis_spark.design.roster import Roster, read_roster, with_cell
from oasis_spark.design.row_kinds import RowKind
from oasis_spark.design.shuffle import Shuffled, bucket_count, shuffle_by_consumer
from oasis_spark.errors import InputError, Notice
from oasis_spark.experiment.manifest import Assignment, GraphCounts
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.driver import look_up
from oasis_spark.tables.reader import Source
from oasis_spark.tables.table import Check, Value, any_of

_ID = {"producer": PRODUCER, "consumer": CONSUMER}


@dataclass(frozen=True)
class Request:
    spark: SparkSession
    edges: Source
    members: Source | None
    config: Config
    as_of: dt.date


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
    counts: GraphCounts
    roster: Roster | None
    new_share: float | None  # of the exposure in the window's last days, on pairs that its other days lack
    warnings: list[Notice]

    @property
    def size(self) -> int:
        return sum(self.by_cell.values())

    @property
    def assignment(self) -> Assignment:
        roster = self.roster
        return Assignment(table=bool(roster and roster.has_groups), clusters=bool(roster and roster.has_clusters))

    def arm_size(self, arm: int) -> int:
        return sum(size for cell, size in self.by_cell.items() if arm_of(cell) == arm)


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
            rows.where(F.col(STATE) == RowKind.KEPT.value)
            .select(F.lit(RowKind.KEPT.value), PRODUCER, CONSUMER)
            .toDF("kind", "producer", "consumer")
        )
        degrees = cache.materialise(shuffle_by_consumer(pairs, pieces).degrees())
        size = degrees.count()
        for name in sorted(source.degrees_used):
            end = _ID[name.removesuffix("_degree")]
            rows = rows.join(look_up(degrees.select(F.col("id").alias(end), name), size), end, "left")
    return rows


def _scored(rows: DataFrame, source: EdgeTable, roster: Roster | None, config: Config) -> tuple[DataFrame, list[Check]]:
    """Adds both ends' cells and clusters and each arm's score, and returns every check that a row must pass."""
    for side, end in _ID.items():
        rows = with_cell(rows, member_text(config, F.col(end), side), roster, config, prefix=f"_oasis_{side}_")
    serves, checks, scores = served_arm_index(F.col("_oasis_consumer_cell")), list(source.checks), {}
    for k, (arm, score) in enumerate(zip(config.arms, source.scores, strict=True)):
        # After a pilot, an arm's score counts only on the rows of consumers that it serves.
        needed = (F.col(STATE) == RowKind.KEPT.value) & (serves == k if config.pilot else F.lit(True))
        scores[f"_oasis_score_{k}"] = F.when(needed, score.column)
        checks += value_checks(Value(F.col(f"_oasis_score_{k}"), score.checks), needed, score_label(arm), "Scores")
    return rows.withColumns(scores), source.table.checks(checks)


def _to_shuffle(rows: DataFrame, checks: list[Check], source: EdgeTable, config: Config, clustered: bool) -> DataFrame:
    def both(name: str) -> list[Column]:
        return [F.col(f"_oasis_{side}_{name}") for side in _ID]

    cells, clusters = both("cell"), both("cluster")
    kind = (
        F.when(any_of([check.failed for check in checks]), RowKind.FAULT.value)
        .when(source.table.is_skipped, RowKind.SKIPPED.value)
        .when(F.col(COPY), RowKind.MIRROR.value)
        .otherwise(F.col(STATE))
    )
    columns = [kind.cast("byte").alias("kind"), *(F.col(end).alias(side) for side, end in _ID.items())]
    columns += [cell.cast("byte").alias(f"{side}_cell") for side, cell in zip(_ID, cells, strict=True)]
    if clustered:
        columns.append(((clusters[0] == clusters[1]) & (cells[0] == cells[1])).alias("same_cluster"))
    if recent_days(config):
        columns.append(F.coalesce(RECENT, F.lit(False)).alias("recent"))
    if config.edges.strength:
        columns.append(source.strength.alias("strength"))
    return rows.select(*columns, *(F.col(f"_oasis_score_{k}").alias(f"score_{k}") for k in range(len(config.arms))))


def _tallies(shuffled: Shuffled, label: str, config: Config) -> dict[str, float]:
    try:
        return shuffled.tallies()
    except (PySparkException, Py4JJavaError) as error:
        # Under ANSI mode, an expression that would otherwise give no value raises an error.
        cause = re.search(r"\[(\w+_BY_ZERO|\w*OVERFLOW\w*|CAST_INVALID_INPUT|INVALID_ARRAY\w*)\][^.\n]*", str(error))
        labels = " or ".join(score_label(arm) for arm in config.arms if arm.score_sql)
        if cause and labels:
            raise InputError(
                f"{label}: {labels} fails on some row: {cause[0]}. Make it give a number on every row."
            ) from None
        raise


def _new_share(tally: dict[str, float]) -> float | None:
    if tally[buckets.EARLY_ROWS] and 0 < tally[buckets.RECENT_EXPOSURE] < math.inf:
        return tally[buckets.NEW_EXPOSURE] / tally[buckets.RECENT_EXPOSURE]
    return None


def build_graph(
    source: EdgeTable, roster: Roster | None, config: Config, as_of: dt.date, cache: Cache, everything: bool
) -> Graph:
    """Check every row, assign members, count degrees, and turn scores into probabilities."""
    label, pieces = source.table.label, bucket_count(source.rows.count())
    rows, checks = _scored(_with_degrees(source, pieces, cache), source, roster, config)
    clustered = bool(roster and roster.has_clusters)
    shuffled = shuffle_by_consumer(_to_shuffle(rows, checks, source, config, clustered), pieces, everything).kept(cache)
    tally = _tallies(shuffled, label, config)
    kinds = {kind: int(tally[kind.name]) for kind in RowKind}
    if kinds[RowKind.FAULT]:
        keys = [config.edges.producer, config.edges.consumer]
        as_written = source.table.diagnose(rows.where(~F.col(COPY)), checks, keys)
        raise InputError(*dict.fromkeys(as_written or source.table.diagnose(rows, checks, keys)))
    if tally[buckets.OVERFLOW]:
        raise InputError(f"{label}: a consumer's scores add up to more than a number can hold. Scale them down.")
    kept, outside, loops = kinds[RowKind.KEPT], kinds[RowKind.OUTSIDE_WINDOW], kinds[RowKind.SELF_LOOP]
    if not kept:
        start = as_of - dt.timedelta(days=config.edges.window_days)
        window = f" in the window from {start} up to {as_of}" if config.edges.time else ""
        cure = "Check --as-of, edges.time and edges.window_days." if window else "Check the file."
        raise InputError(
            f"{label}: has no edges{window} ({outside + loops:,} rows read, {outside:,} outside the window, "
            f"{loops:,} self-loops). {cure}"
        )

    members = cache.materialise(_members(shuffled.degrees(), roster, config))
    cells = members.groupBy("cell").agg(F.count("*"), F.sum("producer_degree")).collect()
    by_cell, edges = {cell: size for cell, size, _ in cells}, sum(count for _, _, count in cells)
    arms = dict(enumerate(config.arm_names))
    counts = GraphCounts(
        rows_read=kept + outside + loops,
        lines_skipped=kinds[RowKind.SKIPPED],
        rows_outside_window=outside,
        self_loops=loops,
        rows_merged=kept + kinds[RowKind.MIRROR] - edges,
        edges=edges,
        members=sum(by_cell.values()),
        arm_edges={name: sum(n for cell, _, n in cells if arm_of(cell) == arm) for arm, name in arms.items()},
        even_consumers={name: int(tally[buckets.even_tally(arm)]) for arm, name in arms.items()},
    )
    if roster:
        counts = GraphCounts(
            **counts.to_dict(),
            member_rows_read=roster.rows_read,
            member_rows_merged=roster.rows_read - roster.size,
            member_lines_skipped=roster.lines_skipped,
        )
    cell_columns = {f"{side}_cell": F.col(f"{side}_cell").cast("int") for side in _ID}
    warnings = [
        *source.table.warnings,
        *(roster.warnings if roster else ()),
        *id_warnings(members, roster, config, label),
    ]
    return Graph(
        config,
        shuffled.edges().withColumns(cell_columns),
        members,
        by_cell,
        counts,
        roster,
        _new_share(tally),
        warnings,
    )


def read_graph(request: Request, cache: Cache, everything: bool = False) -> Graph:
    """Read and check both tables, and report the problems of both together."""
    spark, config, roster = request.spark, request.config, None
    problems: list[str] = []
    try:
        roster = read_roster(spark, request.members, config, cache) if request.members is not None else None
    except InputError as error:
        if config.pilot:
            raise  # which scores may be missing depends on the groups
        problems += error.problems
    try:
        source = read_edges(spark, request.edges, config, request.as_of, cache)
        graph = build_graph(source, roster, config, request.as_of, cache, everything)
    except InputError as error:
        problems += error.problems
    if problems:
        raise InputError(*problems)
    return graph
