"""The user's table of members, and each member's cell with or without it."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.common.words import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, counted
from oasis_spark.groups.cells import REST, in_arm
from oasis_spark.groups.columns import assignment_hash, cell_of, cell_of_hash, hashed_cell
from oasis_spark.notices import Notice
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.memory import Cache, broadcast_if_small
from oasis_spark.tables.likely import id_cure
from oasis_spark.tables.named import Named
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.spellings import NULLS
from oasis_spark.tables.table import Check, InputTable, any_of
from oasis_spark.tables.text.sniff import Expect

_LISTED = ("_oasis_member", "_oasis_cell", "_oasis_cluster")


@dataclass(frozen=True)
class Roster:
    """The user's `--members`."""

    frame: DataFrame  # member, given_cell, cluster: one row for each member
    size: int
    mean_bytes: float  # of a row
    most_bytes: int
    has_groups: bool
    has_clusters: bool
    rows_read: int
    lines_skipped: int
    warnings: tuple[Notice, ...]


def _given_cell(table: InputTable, config: Config) -> tuple[Column, list[Check]]:
    group = F.lower(F.trim(table.typed("group")[0].cast("string")))
    arm = F.trim(table.typed("arm")[0].cast("string"))
    arm = F.when(~F.lower(arm).isin(*(set(NULLS) - {fold(name) for name in config.arm_names})), arm)
    cell, needs_arm = cell_of(config, group, arm), F.coalesce(group.isin("measured", "shadow"), F.lit(False))
    stray = ~in_arm(cell) & arm.isNotNull() & ~cell_of(config, F.lit("measured"), arm).eqNullSafe(0)
    groups = "Groups are measured, shadow, pool (or compensating) and rest."
    arms = f"The arms in the settings are: {', '.join(config.arm_names)}."
    return cell, [
        Check(cell.isNull() & ~needs_arm, 'column "group" is not a group', groups, group),
        Check(cell.isNull() & needs_arm, 'column "arm" is not an arm', arms, arm),
        Check(stray, 'column "arm" is set for a member outside the arms', "Leave it empty, or change the group.", arm),
    ]


def _require_the_hash(label: str, has_groups: bool, has_clusters: bool, config: Config) -> None:
    if has_groups and (config.traffic < 1 or config.layer):
        raise InputError(
            f"{label}: gives the groups, but traffic and [layer] act on the hash. Leave out the columns"
            ' "group" and "arm", or else unset those settings.'
        )
    if has_clusters and config.layer:
        raise InputError(
            f"{label}: gives clusters, but a layer divides single members between experiments, and so would split"
            ' every cluster. Leave out the column "cluster", or else [layer].'
        )


def read_roster(spark: SparkSession, source: Source, config: Config, cache: Cache) -> Roster:
    given = config.members.member or "member"
    ids, named = (given, "member", "group", "arm", "cluster"), Named.of([[given, "member"]])
    table = read_table(spark, source, Expect("members", ids, config.members, named=named))
    name = "member" if table.find("member") and not table.find(given) else given  # as in what `assign` writes
    has_groups, has_clusters = bool(table.find("group") or table.find("arm")), bool(table.find("cluster"))
    both = dict.fromkeys(("group", "arm"), 'Columns "group" and "arm" go together.') if has_groups else {}
    table.require({name: id_cure("members", "member", table.names), **both})

    _require_the_hash(table.label, has_groups, has_clusters, config)

    member = table.id(name)
    text = member.column.cast("string")
    cell, checks = _given_cell(table, config) if has_groups else (F.lit(None).cast("int"), [])
    checks += member.checks + side_check(config, text, name)
    cluster = F.lit(None).cast("string")
    if has_clusters:
        value = table.id("cluster", required=False)
        cluster, checks = value.column.cast("string"), checks + value.checks
    checks = table.checks(checks)

    placed = F.when(table.is_row, F.struct(cell.alias("given_cell"), cluster.alias("cluster")))
    merged = cache.persist(
        table.frame.groupBy(text.alias("member")).agg(
            F.min(placed).alias("least"),
            F.max(placed).alias("most"),
            F.count_if(table.is_row).alias("rows"),
            F.count_if(table.is_skipped).alias("skipped"),
            F.count_if(any_of([check.failed for check in checks])).alias("faults"),
        )
    )
    conflict = F.when(~F.col("least").eqNullSafe(F.col("most")), F.col("member"))
    sums = [F.coalesce(F.sum(name), F.lit(0)) for name in ("rows", "skipped", "faults")]
    width = 20 + F.octet_length("member") + F.octet_length(F.coalesce("least.cluster", "member"))
    rows, skipped, faults, members, conflicts, example, mean_bytes, most_bytes = merged.agg(
        *sums, F.count("member"), F.count(conflict), F.min(conflict), F.avg(width), F.max(width)
    ).collect()[0]
    require_all_read(table.label, rows, table.rows)
    problems = table.diagnose(table.frame, checks, [name]) if faults else []
    if conflicts:
        problems.append(
            f"{table.label}: rows disagree about the group, arm or cluster of {counted(conflicts, 'member')} "
            f"(first: member {example}). Keep one row for each member."
        )
    if problems or not members:
        raise InputError(*problems or [f"{table.label}: has no members."])
    listed = merged.where(F.col("member").isNotNull()).select("member", "least.*")
    return Roster(listed, members, mean_bytes, most_bytes, has_groups, has_clusters, rows, skipped, table.warnings)


def with_cell(frame: DataFrame, member: Column, roster: Roster | None, config: Config, prefix: str = "") -> DataFrame:
    """Add the member's `hash`, `cell` and `cluster`, after the prefix. One in no cluster is a cluster of its own."""
    frame = frame.withColumn(f"{prefix}hash", assignment_hash(config.name, member))
    cell, cluster = cell_of_hash(config, member, F.col(f"{prefix}hash")), F.lit(None).cast("string")
    if roster and (roster.has_groups or roster.has_clusters):
        listed = roster.frame.toDF(*_LISTED)
        frame = frame.join(
            broadcast_if_small(listed, roster.size, roster.mean_bytes), member == F.col(_LISTED[0]), "left"
        )
        unit = F.coalesce(_LISTED[2], member)
        cell = F.coalesce(_LISTED[1], F.lit(REST)) if roster.has_groups else hashed_cell(config, unit)
        cluster = unit if roster.has_clusters else cluster
    return frame.withColumns({f"{prefix}cell": cell, f"{prefix}cluster": cluster}).drop(*_LISTED)


def roster_cells(roster: Roster, config: Config) -> DataFrame:
    return with_cell(roster.frame.select("member"), F.col("member"), roster, config).drop("hash")


def side_check(config: Config, member: Column, name: str) -> list[Check]:
    if not config.edges.bipartite:
        return []
    cure = "In a bipartite graph a member is written p:7 for producer 7, and c:7 for consumer 7."
    return [Check(~member.rlike("^[pc]:"), f'column "{name}" does not start with p: or c:', cure)]
