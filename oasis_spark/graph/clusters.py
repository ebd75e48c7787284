"""Repeatable clusters under a cap on their size."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from graphframes import GraphFrame
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from oasis_spark.common import progress
from oasis_spark.graph.leiden import merge_clusters
from oasis_spark.runtime.files import literal
from oasis_spark.runtime.store import has_context

# ----------------------------------------------------------------------------------------------------------------------
# Where `profile` cuts its long lineages. Files outlive an executor, and local checkpoints do not.

Checkpoint = Callable[[DataFrame], DataFrame]  # stores a frame and cuts its lineage


@contextmanager
def checkpointing(spark: SparkSession, scratch: str | None) -> Iterator[Checkpoint]:
    """Yield a function that checkpoints a DataFrame.

    `scratch` is a folder that every executor can reach. Meanwhile it is the context's too, for GraphFrames.
    """
    numbers = count()

    def checkpoint(frame: DataFrame) -> DataFrame:
        path = f"{scratch}/{next(numbers)}"
        frame.write.parquet(path)
        return spark.read.schema(frame.schema).parquet(literal(path))

    if not has_context(spark):
        yield checkpoint if scratch else lambda frame: frame.localCheckpoint()
        return
    context = spark.sparkContext
    before = context._jsc.sc().getCheckpointDir()
    if scratch is None:
        if before.isEmpty() and not str(context.master).startswith("local"):
            progress.note(
                "With no `out` and no checkpoint folder, this profile fails if an executor is lost. Set either."
            )
        yield lambda frame: frame.localCheckpoint() if before.isEmpty() else frame.checkpoint()
        return

    context.setCheckpointDir(f"{scratch}/graphframes")
    try:
        yield checkpoint
    finally:
        getattr(context._jsc.sc(), "checkpointDir_$eq")(before)  # the public setter cannot unset it


# ----------------------------------------------------------------------------------------------------------------------
# Repeatable clusters under a cap on their size.
#
# Plain label propagation oscillates and can collapse into one cluster. Here only a hashed half of the members may move
# in a round, a move must raise modularity, and a cluster admits only as many as fit. Those rounds coarsen the graph
# until one task can run Leiden on it, and then tidy the borders. Weights are integers, so no sum depends on its order.

TASK_LINKS = 4_000_000  # the most that one task is given for Leiden
_COARSENING_ROUNDS, _TIDYING_ROUNDS, _MOST_LEVELS = 4, 2, 8


def _round(nodes: DataFrame, links: DataFrame, number: int, total: float, cap: int) -> DataFrame:
    """Run one round of moves between clusters.

    `nodes` has id, size, volume and label. `links` has src, dst and weight, in both directions.
    """
    clusters = nodes.groupBy("label").agg(F.sum("size").alias("held"), F.sum("volume").alias("mass"))
    # Each pair of rounds gives every node one turn.
    turn = F.pmod(F.xxhash64("dst", F.lit(number // 2)), F.lit(2)) == number % 2
    heard = (
        GraphFrame(nodes, links.where(turn))
        .triplets.groupBy(
            *(F.col(f"dst.{name}").alias(name) for name in ("id", "size", "volume")),
            F.col("dst.label").alias("own"),
            F.col("src.label").alias("label"),
        )
        .agg(F.sum("edge.weight").alias("weight"))
    )
    staying, volume = F.col("label") == F.col("own"), F.col("volume").cast("double")
    gain = F.col("weight") - volume * (F.col("mass") - F.when(staying, volume).otherwise(0.0)) / total
    choice = F.struct(gain.alias("gain"), staying.alias("staying"), F.xxhash64("label").alias("tie"), "label", "held")
    wishes = (
        heard.join(clusters, "label", "inner")
        .where(staying | (F.col("held") + F.col("size") <= cap))
        .groupBy("id", "size")
        .agg(F.max(choice).alias("best"))
        .select("id", "size", "best.*")
        .where(~F.col("staying") & (F.col("gain") > 0))
    )
    queue = Window.partitionBy("label").orderBy(F.desc("gain"), "id")
    admitted = wishes.withColumn("then", F.col("held") + F.sum("size").over(queue)).where(F.col("then") <= cap)
    moved = nodes.join(admitted.select("id", F.col("label").alias("new")), "id", "left")
    return moved.select("id", "size", "volume", F.coalesce("new", "label").alias("label"))


def _contract(nodes: DataFrame, links: DataFrame) -> tuple[DataFrame, DataFrame]:
    """Return the graph whose nodes are the clusters."""
    ends = [F.col(f"{end}.label").alias(end) for end in ("src", "dst")]
    between = GraphFrame(nodes, links).triplets.groupBy(*ends).agg(F.sum("edge.weight").alias("weight"))
    merged = nodes.groupBy("label").agg(F.sum("size").alias("size"), F.sum("volume").alias("volume"))
    return merged.withColumn("id", F.col("label")), between.where(F.col("src") != F.col("dst"))


def _relabel(members: DataFrame, merges: DataFrame) -> DataFrame:
    return members.join(merges, "label", "left").select(
        "id", "size", "volume", F.coalesce("merged", "label").alias("label")
    )


def find_clusters(components: DataFrame, links: DataFrame, cap: int, checkpoint: Checkpoint) -> DataFrame:
    """Return each member's id and the label of its cluster.

    `components` has id and component. A component that fits the cap is one cluster.
    """
    sized = components.join(components.groupBy("component").agg(F.count("*").alias("members")), "component", "inner")
    whole = sized.where(F.col("members") <= cap).select("id", F.col("component").alias("label"))
    volumes = links.groupBy(F.col("src").alias("id")).agg(F.sum("weight").alias("volume"))
    large = sized.where(F.col("members") > cap).join(volumes, "id", "inner")
    members = checkpoint(large.select("id", F.lit(1).cast("long").alias("size"), "volume", F.col("id").alias("label")))
    total = members.agg(F.sum(F.col("volume").cast("decimal(38, 0)"))).collect()[0][0]
    if not total:
        return whole
    total, links = float(total), checkpoint(links.join(members.select(F.col("id").alias("src")), "src", "left_semi"))

    nodes, between = members, links
    for level in range(_MOST_LEVELS):
        if between.count() <= TASK_LINKS:
            break
        for number in range(_COARSENING_ROUNDS):
            progress.step(f"coarsening: level {level + 1}, round {number + 1}")
            nodes = checkpoint(_round(nodes, between, level * _COARSENING_ROUNDS + number, total, cap))
        members = checkpoint(
            _relabel(members, nodes.select(F.col("id").alias("label"), F.col("label").alias("merged")))
        )
        nodes, between = map(checkpoint, _contract(nodes, between))
    if between.count() <= TASK_LINKS:
        progress.step("merging with Leiden")
        rows = between.join(nodes.select(F.col("id").alias("src"), "size", "volume"), "src", "inner").repartition(1)
        members = checkpoint(
            _relabel(
                members, rows.mapInArrow(lambda batches: merge_clusters(batches, total, cap), "label long, merged long")
            )
        )
    for number in range(_TIDYING_ROUNDS):
        progress.step(f"tidying: round {number + 1}")
        members = checkpoint(_round(members, links, number, total, cap))
    return whole.union(members.select("id", "label"))
