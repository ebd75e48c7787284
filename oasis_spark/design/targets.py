"""What each producer in an arm should get, and what it gets before any steering."""

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, StructField, StructType

from oasis_spark.arrays import Floats
from oasis_spark.cells import POOL, in_arm, is_measured
from oasis_spark.config import Config
from oasis_spark.design import pooling_tasks
from oasis_spark.design.cell_columns import arm_index, served_arm_index
from oasis_spark.design.graph import Graph
from oasis_spark.design.hashing import jitter_draw
from oasis_spark.design.ids import member_text
from oasis_spark.inference.doses import ranking_shares
from oasis_spark.runtime.cache import Cache
from oasis_spark.solver.pooling import SIZE_CLASSES, Pooling


def under_arm(cell: str, arms: int) -> Column:
    """An edge's probability under the arm of this cell. Outside the arms, that is the base."""
    p = F.when(arm_index(F.col(cell)) <= 0, F.col("p_0"))
    for k in range(1, arms):
        p = p.when(arm_index(F.col(cell)) == k, F.col(f"p_{k}"))
    return p


def is_variable() -> Column:
    """An edge whose strength or base is 0 cannot move anyone's exposure, so it stays at the base."""
    steerable = is_measured(F.col("producer_cell")) & (F.col("consumer_cell") == POOL)
    return steerable & (F.col("strength") * F.col("p_0") > 0)


def aim_of(producers: DataFrame) -> Column:
    """What a run's producers were steered toward. Without jitter that is the target, and has no column of its own."""
    return F.col("aim" if "aim" in producers.columns else "target")


def _jitter(config: Config) -> Column:
    """What is added to a producer's target, where it has a variable to serve it."""
    if not config.compensation.jitter:
        return F.lit(0.0)
    draw = jitter_draw(config, member_text(config, F.col("producer"), "producer"))
    return F.when(F.col("variables") > 0, config.compensation.jitter * draw * F.col("target")).otherwise(0.0)


def _ranking_shares(graph: Graph) -> Floats:
    return ranking_shares(np.array([graph.arm_size(k) for k in range(len(graph.config.arms))]), graph.size)


def _readings(graph: Graph) -> list[Column]:
    """What `solver.pooling` needs of each producer: its degree, and its exposure under each arm."""
    readings = []
    for k, share in enumerate(_ranking_shares(graph)):
        exposure = F.col("strength") * F.col(f"p_{k}")
        if graph.config.pilot:
            exposure = F.when(served_arm_index(F.col("consumer_cell")) == k, exposure / float(share)).otherwise(0.0)
        readings.append(F.sum(exposure).alias(f"reading_{k}"))
    return [F.count("*").cast("double").alias("degree"), *readings]


def _sum_exposures(graph: Graph, with_readings: bool) -> DataFrame:
    arms, strength = len(graph.config.arms), F.col("strength")
    wanted, unsteered = under_arm("producer_cell", arms), under_arm("consumer_cell", arms)
    totals = [F.col(f"p_{k}") for k in range(arms)]
    if graph.config.pilot:
        # An arm's consumers are a random sample of everyone, so scale up what they give.
        consumer_arm, wanted = arm_index(F.col("consumer_cell")), F.lit(0.0)
        for k in range(arms):
            share = graph.arm_size(k) / graph.size
            totals[k] = F.when(consumer_arm == k, totals[k] / share).otherwise(0.0)
            wanted = F.when(arm_index(F.col("producer_cell")) == k, totals[k]).otherwise(wanted)
    return (
        graph.edges.where(in_arm(F.col("producer_cell")))
        .groupBy("producer", "producer_cell")
        .agg(
            F.sum(strength * wanted).alias("target"),
            F.sum(strength * unsteered).alias("unsteered"),
            # Summed edge by edge, so that equal arms give exactly 0.
            F.sum(strength * (wanted - unsteered)).alias("gap"),
            F.count_if(is_variable()).alias("variables"),
            F.sum(F.when(is_variable(), strength * F.col("p_0")).otherwise(0.0)).alias("mass"),
            *(F.sum(total).alias(f"total_{k}") for k, total in enumerate(totals)),
            *(_readings(graph) if with_readings else []),
        )
    )


def _pooling(sums: DataFrame, graph: Graph) -> Pooling:
    arms = len(graph.config.arms)
    size_class = F.length(F.bin(F.col("degree").cast("long"))) - 1  # as in `solver.pooling`
    class_sums = np.zeros((SIZE_CLASSES, arms))
    for number, *readings in sums.groupBy(size_class).agg(*(F.sum(f"reading_{k}") for k in range(arms))).collect():
        class_sums[number] = readings
    return Pooling(class_sums, _ranking_shares(graph), graph.config.pilot)


def _with_pooled_targets(sums: DataFrame, pooling: Pooling) -> DataFrame:
    schema = StructType([*sums.schema, StructField("pooled", DoubleType())])
    pooled = sums.mapInArrow(lambda batches: pooling_tasks.add_pooled(batches, pooling), schema)
    return pooled.withColumns({"target": F.col("pooled"), "gap": F.col("pooled") - F.col("unsteered")}).drop("pooled")


def exposure_targets(graph: Graph, cache: Cache) -> tuple[DataFrame, Pooling | None]:
    """For each producer in an arm: target, aim, unsteered, the gap to the aim, variables, mass, total_0, total_1, …

    Where the settings call for pooling, it is returned too, and the producers also have their `_readings`.
    """
    compensation, jitter, pooling = graph.config.compensation, _jitter(graph.config), None
    pooled = compensation.targets == "pooled"
    sums = _sum_exposures(graph, with_readings=pooled or bool(compensation.new_edges))
    if pooled or compensation.new_edges:
        sums = cache.materialise(sums)
        pooling = _pooling(sums, graph)
        sums = _with_pooled_targets(sums, pooling) if pooled else sums
    sums = sums.withColumn("gap", F.when(F.abs("gap") > 1e-13 * F.col("target"), F.col("gap")).otherwise(0.0))
    return cache.materialise(sums.withColumns({"aim": F.col("target") + jitter, "gap": F.col("gap") + jitter})), pooling
