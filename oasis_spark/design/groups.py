"""Who is in which group: from the hash, or from the user's table of members."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.cells import POOL, REST
from oasis_spark.config import Config
from oasis_spark.errors import InputError, counted
from oasis_spark.tables.cache import Cache, look_up
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.sniff import Expect
from oasis_spark.tables.store import literal
from oasis_spark.tables.table import Check, Table, any_of

_LISTED = ("_oasis_member", "_oasis_cell", "_oasis_cluster")


def hashed(*columns: Column | str) -> Column:
    """The top 53 bits of the columns' XXH64 with seed 42, as a number in [0, 1)."""
    return F.shiftrightunsigned(F.xxhash64(*columns), 11) / float(2**53)


def uniform(name: str, text: Column) -> Column:
    return hashed(F.concat(F.lit(f"{name}:"), text))


def jitter_draw(config: Config, member: Column) -> Column:
    """From -1 to 1, the same in every run, and independent of the member's group. `estimate` works it out again."""
    return 2 * uniform(f"jitter:{config.name}", member) - 1


def hashed_cell(config: Config, text: Column) -> Column:
    """Counts the boundaries below u. In a chain of conditions, Spark would work the hash out again for each."""
    u, ends = uniform(config.name, text), config.boundaries
    first, *others = [(u >= end).cast("int") for end in [*ends, max(ends[-1], 1 - config.pool_width)]]
    return F.array(*map(F.lit, [*range(len(ends)), REST, POOL]))[sum(others, first)]


def member_text(config: Config, raw: Column, side: str) -> Column:
    """A producer's or consumer's id as the `member` columns have it."""
    text = raw.cast("string")
    return F.concat(F.lit(f"{side[0]}:"), text) if config.edges.bipartite else text


def is_measured(cell: Column) -> Column:
    return (cell >= 0) & (cell % 2 == 0)


def arm_index(cell: Column) -> Column:
    """-1 outside the arms."""
    return F.shiftright(cell, 1)


def arm_name(config: Config, cell: Column) -> Column:
    name = F.when(cell < 0, F.lit(None).cast("string"))
    for k, arm in enumerate(config.arms):
        name = name.when(arm_index(cell) == k, arm.name)
    return name


def group_name(cell: Column, pool: str) -> Column:
    return F.when(cell == POOL, pool).when(cell == REST, "rest").when(cell % 2 == 0, "measured").otherwise("shadow")


def cell_of(config: Config, group: Column, arm: Column) -> Column:
    """The inverse of `group_name` and `arm_name`. Null for a group or an arm that is not known."""
    index = F.when(arm.isNull(), F.lit(None).cast("int"))
    for k, name in enumerate(config.arm_names):
        index = index.when((arm == name) | (F.lower(arm) == name.strip().lower()), k)
    return (
        F.when(group == "measured", 2 * index)
        .when(group == "shadow", 2 * index + 1)
        .when(group.isin("pool", "compensating"), POOL)
        .when(group == "rest", REST)
    )


@dataclass(frozen=True)
class Roster:
    """The user's `--members`."""

    frame: DataFrame  # member, given_cell, cluster: one row for each member
    size: int
    has_groups: bool
    has_clusters: bool
    counts: dict[str, int]


def side_check(config: Config, member: Column) -> list[Check]:
    cure = "In a bipartite graph a member is written p:7 for producer 7, and c:7 for consumer 7."
    return [
        Check(~member.rlike("^[pc]:"), 'column "member" does not start with p: or c:', cure)
    ] * config.edges.bipartite


def _given_cell(table: Table, config: Config) -> tuple[Column, list[Check]]:
    group = F.lower(F.trim(table.typed("group")[0].cast("string")))
    arm = F.nullif(F.trim(table.typed("arm")[0].cast("string")), F.lit(""))
    cell, in_arm = cell_of(config, group, arm), F.coalesce(group.isin("measured", "shadow"), F.lit(False))
    stray = (cell < 0) & arm.isNotNull() & ~cell_of(config, F.lit("measured"), arm).eqNullSafe(0)
    groups = "Groups are measured, shadow, pool (or compensating) and rest."
    arms = f"The arms in the settings are: {', '.join(config.arm_names)}."
    return cell, [
        Check(cell.isNull() & ~in_arm, 'column "group" is not a group', groups, group),
        Check(cell.isNull() & in_arm, 'column "arm" is not an arm', arms, arm),
        Check(stray, 'column "arm" is set for a member outside the arms', "Leave it empty, or change the group.", arm),
    ]


def read_roster(spark: SparkSession, source: Source, config: Config, cache: Cache) -> Roster:
    table = read_table(spark, source, Expect("members", ("member", "group", "arm", "cluster"), config.members))
    has_groups, has_clusters = bool(table.find("group") or table.find("arm")), bool(table.find("cluster"))
    both = dict.fromkeys(("group", "arm"), 'Columns "group" and "arm" go together.') if has_groups else {}
    table.require({"member": "A table of members needs it.", **both})

    member = table.id("member")
    text = member.column.cast("string")
    cell, checks = _given_cell(table, config) if has_groups else (F.lit(None).cast("int"), [])
    checks += member.checks + side_check(config, text)
    cluster = F.lit(None).cast("string")
    if has_clusters:
        value = table.id("cluster", required=False)
        cluster, checks = value.column.cast("string"), checks + value.checks
    checks = table.checks(checks)

    placed = F.when(table.is_row, F.struct(cell.alias("given_cell"), cluster.alias("cluster")))
    merged = cache.keep(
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
    rows, skipped, faults, members, conflicts, example = merged.agg(
        *sums, F.count("member"), F.count(conflict), F.min(conflict)
    ).collect()[0]
    problems = table.diagnose(table.frame, checks, ["member"]) if faults else []
    if conflicts:
        problems.append(
            f"{table.label}: rows disagree about the group, arm or cluster of {counted(conflicts, 'member')} "
            f"(first: member {example}). Keep one row for each member."
        )
    if problems or not members:
        raise InputError(*problems or [f"{table.label}: has no members."])
    counts = {"member_rows_read": rows, "member_rows_merged": rows - members, "member_lines_skipped": skipped}
    return Roster(
        merged.where(F.col("member").isNotNull()).select("member", "least.*"), members, has_groups, has_clusters, counts
    )


def with_cell(frame: DataFrame, member: Column, roster: Roster | None, config: Config, prefix: str = "") -> DataFrame:
    """Adds the member's `cell` and `cluster`, after the prefix. A member in no cluster is a cluster of its own."""
    cell, cluster = hashed_cell(config, member), F.lit(None).cast("string")
    if roster and (roster.has_groups or roster.has_clusters):
        listed = roster.frame.toDF(*_LISTED)
        frame = frame.join(look_up(listed, roster.size), member == F.col(_LISTED[0]), "left")
        unit = F.coalesce(_LISTED[2], member)
        cell = F.coalesce(_LISTED[1], F.lit(REST)) if roster.has_groups else hashed_cell(config, unit)
        cluster = unit if roster.has_clusters else cluster
    return frame.withColumns({f"{prefix}cell": cell, f"{prefix}cluster": cluster}).drop(*_LISTED)


def roster_cells(roster: Roster, config: Config) -> DataFrame:
    return with_cell(roster.frame.select("member"), F.col("member"), roster, config)


def group_sizes(by_cell: dict[int, int], config: Config) -> dict[str, dict[str, int]]:
    """Each arm's sizes. An arm with nobody to measure is refused."""
    sizes = {
        name: {"measured": by_cell.get(2 * k, 0), "shadow": by_cell.get(2 * k + 1, 0)}
        for k, name in enumerate(config.arm_names)
    }
    total = counted(sum(by_cell.values()), "member")
    if empty := [name for name, size in sizes.items() if not size["measured"]]:
        cure = "Raise its measured share, or give it members in --members."
        raise InputError(*(f'arm "{name}" has no measured members, of {total}. {cure}' for name in empty))
    return sizes


def assign(spark: SparkSession, members: Source, config: Config, cache: Cache) -> DataFrame:
    roster = read_roster(spark, members, config, cache)
    cell = F.col("cell")
    return roster_cells(roster, config).select(
        "member",
        group_name(cell, "pool").alias("group"),
        arm_name(config, cell).alias("arm"),
        *["cluster"] * roster.has_clusters,
    )


def require_replaceable(spark: SparkSession, path: str, assigned: DataFrame) -> None:
    """An earlier assignment may gain members, but none of its own may be moved or lost."""
    try:
        before = spark.read.parquet(literal(path)).select("member", "group", "arm")
        changed = before.exceptAll(assigned.select("member", "group", "arm")).count()
    except Exception:  # whatever is there, it is not ours to delete
        raise InputError(f"{path}: exists, and is not an earlier assignment. Choose another --out.") from None
    if changed:
        raise InputError(
            f"{path}: holds an assignment, and this one would move or drop {counted(changed, 'member')} of it. "
            "Choose another --out, or remove that folder first."
        )
