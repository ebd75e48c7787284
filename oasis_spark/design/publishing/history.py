"""A redesign against the runs before it: what may not change, and how much has."""

import math

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.config import Config
from oasis_spark.design.inputs.graph import Graph
from oasis_spark.errors import InputError, counted
from oasis_spark.experiment.manifest import Drift
from oasis_spark.experiment.runs import Run, require_whole
from oasis_spark.groups.cell_columns import cell_of
from oasis_spark.groups.cells import POOL, is_measured
from oasis_spark.notices import Notice, warn
from oasis_spark.settings import frozen_changes
from oasis_spark.tables.table import col


def require_same_experiment(run: Run, config: Config) -> None:
    if changes := frozen_changes(run.manifest.config, config):
        cure = "That would move members or change the treatment in mid-experiment. Restore it, or use a new folder."
        raise InputError(*(f"{run.path}: {change}. {cure}" for change in changes))


def as_begun(config: Config, first: Run) -> Config:
    """Keep the first run's cap on new pairs, unless the settings give another or change the risk bounds."""
    begun = first.manifest.config.risk
    if config.risk.new_edge_cap is not None or config.risk.bounds != begun.bounds:
        return config
    return config.model_copy(update={"risk": begun})


def require_same_arms(runs: list[Run], graph: Graph) -> None:
    """The hash cannot move a member, but a new `--members` can."""
    kinds = [graph.assignment, *(run.manifest.assignment for run in runs)]
    if not runs or all(kind.by_member_hash for kind in kinds):
        return
    if len({kind.clusters for kind in kinds}) > 1:
        raise InputError(
            f"{runs[0].path}: only one of that run and this has clusters in --members. Pass the same table to every"
            " run."
        )
    spark, outside = graph.members.sparkSession, F.lit(-1)
    require_whole(spark, runs)
    before = spark.read.parquet(*(run.pattern("members") for run in runs)).select(
        "member", F.greatest(cell_of(graph.config, F.col("group"), F.col("arm")), outside).alias("before")
    )
    moved = graph.members.join(before, "member", "inner").where(F.greatest("cell", outside) != F.col("before"))
    count, example = moved.agg(F.count_distinct("member"), F.min("member")).collect()[0]
    if count:
        raise InputError(
            f"--members would change the group or arm of {counted(count, 'member')} in mid-experiment "
            f"(first: member {example}). Pass the assignment that the earlier runs used."
        )


def drift(previous: Run, graph: Graph, producers: DataFrame) -> tuple[Drift, list[Notice]]:
    spark = producers.sparkSession
    stayed = previous.table(spark, "members").join(graph.members, "member", "left_semi").agg(F.count("*"))
    targets = (
        previous.table(spark, "producers")
        .select("member", F.col("target").alias("before"))
        .join(producers, "member", "full")
        .fillna(0.0, ["before", "target"])
        .agg(F.sum(F.abs(F.col("target") - F.col("before"))), F.sum("before"))
    )
    # Scores logged after boosting would have moved the way the last boosts pushed them.
    keys = ["producer", "consumer"]
    steered = previous.table(spark, "edges").where(
        (F.col("consumer_cell") == POOL) & is_measured(F.col("producer_cell"))
    )
    old_base = steered.select(*keys, col(f"p_{graph.config.arms[0].name}").alias("before"))
    new_base = graph.measured_pool.select(*keys, "p_0").where(F.col("p_0") > 0)
    pushed, moved = F.log("boost"), F.log(F.col("p_0") / F.col("before"))
    echo = (
        previous.table(spark, "boosts")
        .where(F.col("boost") > 0)
        .join(old_base, keys, "inner")
        .join(new_base, keys, "inner")
        .agg(F.count("*"), F.covar_pop(pushed, moved), F.var_pop(pushed), F.var_pop(moved))
    )
    kept, change, before, boosted, covariance, push, move = stayed.crossJoin(targets).crossJoin(echo).collect()[0]
    slope = covariance / push if boosted and push else None
    notices = []
    if slope and slope > 0.3 and covariance / math.sqrt(push * move) * math.sqrt(boosted) > 4:
        message = (
            f"The base scores track the boosts of {previous.as_of} (slope {slope:.2f}), so they were probably"
            " logged after boosting, and each run will feed on the last."
        )
        notices.append(warn("scores_track_boosts", message))
    counts = previous.manifest.counts
    found = Drift(
        since=previous.manifest.as_of,
        edges_before=counts.edges,
        members_joined=graph.size - kept,
        members_left=counts.members - kept,
        target_change=change / before if before else None,
        boost_echo=slope,
    )
    return found, notices
