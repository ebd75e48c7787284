"""The profile of a graph: its degrees, components and clusters, and the design that fits."""

from dataclasses import replace
from itertools import count
from typing import Any

from graphframes import GraphFrame
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.boosts.design.graph import read_graph
from oasis_spark.common import progress
from oasis_spark.design.plan import Request
from oasis_spark.graph.clusters import Checkpoint, checkpointing, find_clusters
from oasis_spark.graph.jars import require_loaded
from oasis_spark.groups.columns import member_text
from oasis_spark.notices import enforce
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.session import bounded_batches
from oasis_spark.runtime.store import has_context
from oasis_spark.stats.specification import FEW_CLUSTERS

# ----------------------------------------------------------------------------------------------------------------------
# Which design fits a graph. The thresholds come from the table in docs/choosing-a-design.md.

CLUSTER_CUT = 0.15  # up to here, the leak biases even an uncorrected comparison by only a few percent of the effect
HYBRID_CUT = 0.50  # up to here, the hybrid disturbs consumers under half as much as OASIS
MEASURED_CLUSTERS = FEW_CLUSTERS * 3 // 4  # in each arm, for intervals that hold


def default_cap(members: int) -> int:
    """Return the default cap on a cluster's size.

    It is a fiftieth of the members, or 200 if that is more, but never over a fifth.
    """
    return max(1, min(members // 5, max(200, members // 50)))


def recommend(cut_share: float, effective_clusters: float, measured_share: float) -> tuple[str, str]:
    """Return the design and the reason. `effective_clusters` discounts clusters of uneven size."""
    cut, measured = f"{cut_share:.1%} of the exposure crosses between clusters", effective_clusters * measured_share
    if cut_share > HYBRID_CUT:
        return "oasis", f"{cut}, so assigning whole clusters would contain little of it."
    if measured < MEASURED_CLUSTERS:
        return (
            "oasis",
            (
                f"Only {cut}, but each arm would measure the equivalent of {measured:.0f} clusters, and intervals need"
                f" {MEASURED_CLUSTERS}. Larger measured shares or a lower profile.max_cluster_size may change that."
            ),
        )
    if cut_share <= CLUSTER_CUT:
        return "cluster", f"Only {cut}, so whole clusters can be assigned and no ranking needs a nudge."
    return "hybrid", f"{cut}. Assigning whole clusters contains the rest, and the solver need steer only that leak."


_WEIGHT_OF_ONE = 2**24  # a probability of 1, as a whole number


def _numbered(members: DataFrame, checkpoint: Checkpoint) -> DataFrame:
    """Number the members.

    GraphFrames gets a hash of each id, which does not depend on the order of rows, as its own numbering would.
    """
    for salt in count():
        numbered = checkpoint(members.select("member", F.xxhash64("member", F.lit(salt)).alias("id")))
        if numbered.groupBy("id").count().where(F.col("count") > 1).isEmpty():
            return numbered
    raise AssertionError


def _histogram(frame: DataFrame, value: Column) -> list[dict[str, int]]:
    """Count the rows in bands that double: 1, 2 to 3, 4 to 7 and so on."""
    bands = frame.groupBy(F.length(F.bin(value)).alias("bits")).agg(F.count("*"), F.max(value)).collect()
    return [{"from": 2 ** (bits - 1), "to": most, "count": size} for bits, size, most in sorted(bands)]


def profile(request: Request, scratch: str | None) -> tuple[DataFrame, dict[str, Any]]:
    """Return the clusters, and the content of `profile.json`. `scratch` is a folder that every executor can reach."""
    require_loaded(request.spark)
    with checkpointing(request.spark, scratch) as checkpoint, bounded_batches(request.spark):
        return _profile(request, checkpoint)


def _profile(request: Request, checkpoint: Checkpoint) -> tuple[DataFrame, dict[str, Any]]:
    spark, config = request.spark, request.config
    # Only the control's scores matter here, so the treatments' need not exist yet.
    arms = [config.arms[0], config.arms[1].model_copy(update={"score": None, "score_sql": None})]
    base_only = config.model_copy(
        update={"arms": arms, "compensation": config.compensation.model_copy(update={"targets": "full"})}
    )
    with Cache() as cache:
        progress.stage("Reading and checking the edges")
        graph = read_graph(replace(request, members=None, config=base_only), cache, everything=True)
        of_the_graph = [each for each in graph.warnings if each.code not in ("arms_identical", "arm_without_score")]
        progress.warn(enforce(of_the_graph, request.config.accept))
        members = _numbered(graph.members, checkpoint)
        edges = graph.edges
        for side, end in (("producer", "src"), ("consumer", "dst")):
            ids = members.toDF(side, end)
            edges = edges.withColumn(side, member_text(config, F.col(side), side)).join(ids, side, "inner")
        edges = checkpoint(edges.select("src", "dst", F.col("p_0").alias("base")))

    progress.stage("Finding degrees and components")
    frame = GraphFrame(members.select("id"), edges)
    degrees = {
        "producer": _histogram(frame.outDegrees, F.col("outDegree")),
        "consumer": _histogram(frame.inDegrees, F.col("inDegree")),
    }
    found = frame.connectedComponents(
        use_local_checkpoints=not has_context(spark) or spark.sparkContext.getCheckpointDir() is None,
        broadcastThreshold=-1,
    )
    components = checkpoint(found.select("id", "component"))
    found.unpersist()

    progress.stage("Finding clusters")
    weight = (F.round(F.col("base") * _WEIGHT_OF_ONE).cast("long") + 1).alias("weight")
    both = edges.select("src", "dst", weight).union(edges.select("dst", "src", weight))
    links = checkpoint(both.groupBy("src", "dst").agg(F.sum("weight").alias("weight")))
    cap = config.profile.max_cluster_size or default_cap(graph.size)
    labelled = checkpoint(members.join(find_clusters(components, links, cap, checkpoint), "id", "inner"))
    # A cluster takes the name of its least member.
    named = checkpoint(labelled.groupBy("label").agg(F.min("member").alias("cluster"), F.count("*").alias("size")))

    cut = F.sum(F.when(F.col("src.label") != F.col("dst.label"), F.col("edge.base")).otherwise(0.0)) / F.sum(
        "edge.base"
    )
    cut_share = GraphFrame(labelled, edges).triplets.agg(cut).collect()[0][0]
    clusters, largest, squares = named.agg(F.count("*"), F.max("size"), F.sum(F.col("size") ** 2)).collect()[0]
    effective = graph.size**2 / squares
    recommendation, why = recommend(cut_share, effective, min(arm.measured for arm in config.arms))
    return labelled.join(named, "label", "inner").select("member", "cluster"), {
        "name": config.name,
        "members": graph.size,
        "edges": graph.counts.edges,
        "components": components.agg(F.count_distinct("component")).collect()[0][0],
        "clusters": clusters,
        "cut_share": cut_share,
        "recommendation": recommendation,
        "reason": why,
        "max_cluster_size": cap,
        "largest_cluster": largest,
        "effective_clusters": effective,
        "degrees": degrees,
        "cluster_sizes": _histogram(named, F.col("size")),
        "counts": graph.counts.to_dict(),
    }
