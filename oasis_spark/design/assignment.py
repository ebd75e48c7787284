"""`assign`: members' groups before any edge is known."""

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.common import progress
from oasis_spark.config import Config
from oasis_spark.errors import InputError, counted
from oasis_spark.groups.columns import arm_name, group_name
from oasis_spark.notices import enforce
from oasis_spark.runtime.files import literal
from oasis_spark.runtime.memory import Cache
from oasis_spark.tables.reader import Source
from oasis_spark.tables.roster import read_roster, roster_cells


def assign(spark: SparkSession, members: Source, config: Config, cache: Cache) -> DataFrame:
    roster = read_roster(spark, members, config, cache)
    progress.warn(enforce(roster.warnings, config.accept))
    cell = F.col("cell")
    assigned = roster_cells(roster, config).select(
        "member", group_name(cell, "pool").alias("group"), arm_name(config, cell).alias("arm"), "cluster"
    )
    return assigned if roster.has_clusters else assigned.drop("cluster")


def require_replaceable(spark: SparkSession, path: str, assigned: DataFrame) -> None:
    """Refuse to replace an assignment that differs from this one.

    An earlier assignment may gain members, but none of its own may be moved or lost.
    """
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
